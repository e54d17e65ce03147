"""From the syntax of an expression to the model's expression tree."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from episteer.dates import as_time
from episteer.errors import ModelError, UsageError
from episteer.language import guesses, sugar
from episteer.language.constants import constant_value
from episteer.language.indexing import (
    Binding,
    Indexer,
    Scope,
    as_subscript,
    count_turns,
    extent,
    label_of,
    over,
    unbracketed,
    unrolled,
)
from episteer.language.syntax.source import Node, Source
from episteer.model import limits
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Loop,
    LoopValue,
    Number,
    Ref,
    Sum,
    Time,
    call,
    walk,
)
from episteer.model.parts import Group, Kind, Variable, counted_name, leaving_name, total_name
from episteer.model.substitution import as_number
from episteer.progress import checkpoint

OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "and": "and", "or": "or"}
OPERATORS |= {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "nan": math.nan, "true": 1, "false": 0}
_JOINERS = {"sum": "add", "product": "mul", "all": "and", "any": "or", "power": "pow"}
_REDUCERS = {"sum": "add", "mean": "add", "prod": "mul", "min": "min", "max": "max"}
_WITHOUT_MOVING = {
    "mean": "divide a sum by the number of its terms",
    "prod": "take the whole group, and use if({} <= ..., ..., 1)",
    "min": "take the whole group, and use if({} <= ..., ..., inf)",
    "max": "take the whole group, and use if({} <= ..., ..., -inf)",
}
OF_A_NAME = {"total": "infection", "start": "S", "leaving": "I"}
SPECIAL = (*_REDUCERS, *OF_A_NAME, "position", "table")


def start_name(name: str) -> str:
    """The param that holds the value of `name` at the start."""
    return f"start({name})"


class Lowering:
    """Needs only the name, kind and axes of each of `variables`.

    `array` gives the meaning of a list or a table, where a statement allows one. `started` collects
    the variables of which `start(...)` is used. `forms` gives the meaning of further functions, and
    `unit` that of dates.
    """

    def __init__(self, source: Source, variables: Mapping[str, Variable], indexer: Indexer) -> None:
        self.source = source
        self.variables = variables
        self.indexer = indexer
        self.array: Callable[[Node, Scope], Expr] | None = None
        self.started: dict[str, Node] = {}
        self.forms: dict[str, Callable[[Node, Scope], Expr]] = {}
        self.arguments: Mapping[str, Expr] = {}
        self.unit = "day"
        self.columns: dict[str, Ref] | None = None  # unknown names, where those are data columns
        self._size = 0

    def lower(self, node: Node, scope: Scope) -> Expr:
        node = unbracketed(node)
        self._size += 1
        span = self.source.span(node)
        match node.kind:
            case "NUMBER":
                return Number(float(node.text), span)
            case "DATE":
                return Number(self.time_of(node), span)
            case "NAME":
                return self._name(node, scope)
            case "element":
                return self.element(node, scope)
            case "signed":
                result = self.lower(node.parts[0], scope)
                result = sugar.negate(result) if node.keyword == "-" else result
            case "negation":
                result = call("not", self.lower(node.parts[0], scope))
            case "comparison":
                result = self._comparison(node, scope)
            case "call":
                result = self._call(node, scope)
            case kind if kind in _JOINERS:
                operands = [self.lower(part, scope) for part in node.parts]
                functions = [OPERATORS[sign.text] for sign in node.signs]
                result = sugar.chain(operands, functions, _JOINERS[kind])
            case "list" | "NUMBERS":
                result = self._array(node, scope)
            case _:
                raise self._not_a_value(node)
        return replace(result, span=span)

    def time_of(self, date: Node) -> float:
        try:
            return as_time(date.text, self.unit, "this")
        except UsageError as error:
            raise self.source.error(date, error.message, error.hint) from None

    def number(self, node: Node, what: str) -> float:
        text = self.source.excerpt(node)
        # A flow is often named inf, which cannot be meant here.
        value = float(text) if text in ("inf", "-inf") else constant_value(self.lower(node, {}))
        if value is None or math.isnan(value):
            raise self.source.error(node, f"{what} must be a plain number", "write out its value")
        return value

    def each_turn(self, node: Node, scope: Scope, bindings: Sequence[Binding]) -> list[Scope]:
        """The scopes in which to write out `node` once for each turn of `bindings`."""
        checkpoint()
        self._require_room(node, count_turns(bindings) * self._weight(node))
        return list(unrolled(scope, bindings))

    def _require_room(self, node: Node, more: int) -> None:
        if self._size + more > limits.MAX_NODES:
            message = f"written out, the model has more than {limits.MAX_NODES:,} operations"
            raise self.source.error(node, message, "use a smaller range, a sum, a table or 'let'")

    def _count_repeats(self, node: Node, parts: Sequence[Expr]) -> None:
        self.grow(node, sum(1 for part in parts for _ in walk(part)))

    def grow(self, node: Node, operations: int) -> None:
        """Count what writing out `node` adds to the model."""
        self._size += operations
        self._require_room(node, 0)

    def _weight(self, node: Node) -> int:
        """The size of `node`, of which a list adds only one entry to each turn."""
        return 1 if node.kind == "list" else 1 + sum(map(self._weight, node.parts))

    def _not_a_value(self, node: Node) -> ModelError:
        if node.kind == "TEXT":
            hint = "put a number or an expression here; a description comes after it"
            return self.source.error(node, "a quoted text is not a value", hint)
        hint = "an index is declared on the left of a statement, or in sum(a in group, ...)"
        return self.source.error(node, "a range cannot stand here", hint)

    def _array(self, node: Node, scope: Scope) -> Expr:
        if self.array is None:
            hint = "declare it as a param with a group, such as: param N[age] = ..."
            raise self.source.error(node, "a list or a table cannot stand here", hint)
        return self.array(node, scope)

    def _name(self, node: Node, scope: Scope) -> Expr:
        name, span = node.text, self.source.span(node)
        if name in scope:
            if name in self.variables:
                message = f"'{name}' is both an index and a {self.variables[name].kind}"
                raise self.source.error(node, message, "give the index another name")
            return replace(self._label_value(node, scope[name]), span=span)
        if name in self.arguments:
            return self.arguments[name]
        if _is_time(node):
            return Time(span)
        if name in CONSTANTS and name not in self.variables:
            return Number(float(CONSTANTS[name]), span)
        if self.columns is not None and unicodedata.normalize("NFKC", name) not in self._by_look:
            return self.columns.setdefault(name, Ref(name, span=span))
        return self.element(node, scope)

    def _label_value(self, node: Node, binding: Binding) -> Expr:
        """An index as a number: that which its label spells."""
        if binding.group is None:
            return _counter(binding)
        try:
            numbers = [float(label) for label in binding.labels]
        except ValueError:
            message = f"'{node.text}' runs over the labels of '{binding.group.name}', not numbers"
            hint = f"compare it with a label, or use position({node.text})"
            raise self.source.error(node, message, hint) from None
        self._size += 5 * len(numbers)
        self._require_room(node, 0)
        pairs = zip(binding.values, numbers, strict=True)
        return sugar.fold(
            "add", [call("if", call("eq", _counter(binding), at), x, 0) for at, x in pairs]
        )

    def variable(self, node: Node) -> Variable:
        """The variable that a name means. Letters that look alike, such as µ and μ, are one."""
        if node.kind != "NAME":
            raise self.source.error(node, "a name must stand here")
        name = node.text
        if name in self.arguments:
            hint = "pass the function one number, such as I[a] or total(infection)"
            raise self.source.error(node, f"'{name}' stands for one number here", hint)
        found = self.variables.get(name) or self._by_look.get(unicodedata.normalize("NFKC", name))
        if found is None:
            hint = guesses.for_name(name, self.variables, self.indexer.groups)
            raise self.source.error(node, f"unknown name '{name}'", hint)
        return found

    @cached_property
    def _by_look(self) -> dict[str, Variable]:
        return {unicodedata.normalize("NFKC", name): v for name, v in self.variables.items()}

    def element(self, node: Node, scope: Scope) -> Ref:
        """`x`, `x[a]`, `total(f[a])` or `total(f)[a]`."""
        name, axes, subscripts = self._array_named(node)
        if len(subscripts) != len(axes):
            raise self.wrong_subscripts(node, name, axes, len(subscripts))
        pairs = zip(subscripts, axes, strict=True)
        indices = tuple([self.indexer.index(item, axis, scope) for item, axis in pairs])
        return Ref(name, indices, self.source.span(node))

    def wrong_subscripts(self, node: Node, name: str, axes: Sequence[Group], n: int) -> ModelError:
        if not axes:
            return self.source.error(node, f"'{name}' has no group", "remove the index")
        groups = ", ".join(axis.name for axis in axes)
        given = f"{n} indices" if n > 1 else f"{n or 'no'} index"
        message = f"'{name}' is declared over [{groups}], but has {given} here"
        example = ", ".join(as_subscript(axis.labels[0]) for axis in axes)
        hint = f"write {name}[{example}] or an index for one element, or sum({name}) for all"
        return self.source.error(node, message, hint)

    def _array_named(self, node: Node) -> tuple[str, tuple[Group, ...], tuple[Node, ...]]:
        """The variable's name in the model, its axes, and the subscripts that `node` gives."""
        if node.kind == "element":
            name, axes, inner = self._array_named(node.parts[0])
            return name, axes, inner + node.parts[1].parts
        if node.kind != "call":
            named = self.variable(node)
            return named.name, named.axes, ()
        function, args = node.parts[0].text, node.parts[1].parts
        if function not in OF_A_NAME:
            raise self.source.error(node, "only a declared name can take an index")
        if len(args) != 1 or not _is_reference(args[0]) or _is_time(args[0]):
            example = f"{function}({OF_A_NAME[function]})"
            raise self.source.error(node, f"'{function}' takes one name", f"such as {example}")
        name, axes, subscripts = self._array_named(args[0])
        variable = self.variables.get(name)
        if function == "start" and variable is not None:
            self.started.setdefault(name, node)
            return start_name(name), axes, subscripts
        if function == "leaving":
            if leaving_name(name) not in self.variables:
                hint = f"give it one, as in: stay {name} = 5 in 3 stages"
                raise self.source.error(args[0], f"'{name}' has no stay", hint)
            return leaving_name(name), axes, subscripts
        if variable is None or variable.kind is not Kind.FLOW:
            hint = (
                f"to add up a group, write sum({name})" if axes else "name a flow: flow name: ..."
            )
            raise self.source.error(args[0], f"'{name}' is not a flow", hint)
        counted = counted_name(name) in self.variables
        return (counted_name if counted else total_name)(name), axes, subscripts

    def _comparison(self, node: Node, scope: Scope) -> Expr:
        sides = self._as_positions(node, scope) or [self.lower(part, scope) for part in node.parts]
        self._count_repeats(node, [sugar.repeatable(middle) for middle in sides[1:-1]])
        span = self.source.span(node)
        pairs = zip(node.signs, sides, sides[1:], strict=False)
        return sugar.fold("and", [Call(OPERATORS[sign.text], (a, b), span) for sign, a, b in pairs])

    def _as_positions(self, node: Node, scope: Scope) -> list[Expr] | None:
        """The sides of `a == child` or `a < b`, which compare places in a group."""
        bindings = [scope.get(part.text) if part.kind == "NAME" else None for part in node.parts]
        groups = [binding.group for binding in bindings if binding and binding.group]
        if not groups or any(part.kind not in ("NAME", "TEXT") for part in node.parts):
            return None
        group = max(groups, key=lambda group: len(group.labels))
        labels = self.indexer.positions(group)
        for part, binding in zip(node.parts, bindings, strict=True):
            if binding and not binding.group:
                return None
            if not binding and part.text in self.variables and label_of(part) not in labels:
                return None
        return [as_number(self.indexer.index(part, group, scope)) for part in node.parts]

    def _call(self, node: Node, scope: Scope) -> Expr:
        name, args = node.parts[0].text, node.parts[1].parts
        if name in self.forms:
            return self.forms[name](node, scope)
        if name in OF_A_NAME:
            return self.element(node, scope)
        if name == "table":
            return self._array(node, scope)
        if name == "position":
            return self._position(node, scope)
        ranges = len(args) == 1 or self.indexer.binds(args[0], scope)
        if name in _REDUCERS and (ranges or name not in sugar.FORMS):
            return self._reduction(node, scope)
        form, values = self._form(node), [self.lower(arg, scope) for arg in args]
        self._count_repeats(node, values if form.repeats else ())
        if name == "delay":
            self.check_lag(args[1], values[1], "a lag")
        return form.build(*values)

    def check_lag(self, node: Node, lag: Expr, what: str) -> None:
        value = constant_value(lag)
        if node.kind == "DATE" or (value is not None and not 0 <= value < math.inf):
            hint = "write how long, as a positive number; a model cannot see its future"
            raise self.source.error(node, f"{what} must be a length of time, not negative", hint)

    def _form(self, node: Node) -> sugar.Form:
        head, count = node.parts[0], len(node.parts[1].parts)
        name = head.text
        form = sugar.FORMS.get(name)
        if form is None:
            hint = guesses.for_function(name, self.variables, [*SPECIAL, *self.forms])
            raise self.source.error(head, f"unknown function '{name}'", hint)
        if name == "if" and (count < 3 or count % 2 == 0):
            hint = "write if(test, a, b), or if(test, a, test, b, otherwise)"
            raise self.source.error(node, f"'if' cannot take {count} values", hint)
        if not form.least <= count <= form.most:
            wanted = f"{form.least}" if form.least == form.most else f"{form.least} or {form.most}"
            values = "value" if wanted == "1" else "values"
            raise self.source.error(node, f"'{name}' takes {wanted} {values}, not {count}")
        return form

    def _position(self, node: Node, scope: Scope) -> Expr:
        args = node.parts[1].parts
        binding = scope.get(args[0].text) if len(args) == 1 else None
        if binding is None or binding.whole is None:
            raise self.source.error(node, "'position' takes one index over a group")
        first = binding.whole.first
        return call("sub", _counter(binding), first) if first else _counter(binding)

    def _reduction(self, node: Node, scope: Scope) -> Expr:
        """`sum(a in age, b in age, ...)`, `sum(I)`, and the same with mean, prod, min or max."""
        name, (*heads, body) = node.parts[0].text, node.parts[1].parts
        if name == "sum" and not heads and body.kind == "call" and body.parts[0].text == "new":
            # sum(new(f, 7)) is new(sum(f), 7).
            flow, *window = body.parts[1].parts
            summed = replace(node, parts=(node.parts[0], replace(node.parts[1], parts=(flow,))))
            args = replace(body.parts[1], parts=(summed, *window))
            return self.lower(replace(body, parts=(body.parts[0], args)), scope)
        inner, tests = dict(scope), []
        for head in heads:
            if not self.indexer.binds(head, {}):
                hint = f"write {name}(a in group, expression)"
                raise self.source.error(head, "an index must be declared here", hint)
            binding, test = self._bind(head, inner, name)
            inner[binding.loop.name] = binding
            tests += test
        whole = None if heads else self._whole_array(body, name, inner)
        bindings = list(inner.values())[len(scope) :]
        if _REDUCERS[name] != "add":
            terms = []
            for turn in self.each_turn(body, inner, bindings):
                terms.append(element_at(whole, turn) if whole else self.lower(body, turn))
            self._size += len(terms)
            return sugar.fold(_REDUCERS[name], terms)
        result = whole or self.lower(body, inner)
        if tests:
            result = call("if", sugar.fold("and", tests), result, 0)
        for binding in reversed(bindings):
            result = Sum(binding.loop, result, self.source.span(node))
        return call("div", result, count_turns(bindings)) if name == "mean" else result

    def _bind(self, head: Node, scope: Scope, function: str) -> tuple[Binding, list[Expr]]:
        """A sum's index. If its range moves with another index, tests pick the turns that count."""
        spare, domain = f"#{len(scope)}", head.parts[-1] if head.parts else head
        moving = any(part.kind == "NAME" and part.text in scope for part in domain.walk())
        if head.kind == "NAME" and moving:
            hint = f"name this one, as in 'b in {head.text}'"
            raise self.source.error(head, f"'{head.text}' is already an index here", hint)
        if not (moving and domain.kind == "range" and head.kind == "binder"):
            return self.indexer.bind(head, scope, spare), []
        name = head.parts[0].text
        if function != "sum":
            hint = _WITHOUT_MOVING[function].format(name)
            raise self.source.error(head, "only the range of a sum can move with an index", hint)
        first, last = (self.indexer.affine(end, scope) for end in domain.parts)
        if name in scope or any(scope[n.text].group for n in domain.walk() if n.kind == "NAME"):
            hint = f"sum over the whole group with a new index, and use if({name} <= ..., ..., 0)"
            raise self.source.error(head, "this range cannot move with that index", hint)
        start = extent(first, scope)[0]
        loop = Loop(name, start, max(start, extent(last, scope)[1]) + 1)
        inside = [(as_number(first), LoopValue(name)), (LoopValue(name), as_number(last))]
        return Binding(loop), [Call("le", pair) for pair in inside]

    def _whole_array(self, node: Node, function: str, scope: dict[str, Binding]) -> Ref:
        """The element that a bare grouped name stands for, with its new indices put in `scope`."""
        name, axes, subscripts = self._array_named(node) if _is_reference(node) else ("", (), ())
        if subscripts or not axes:
            hint = f"write {function}(a in group, expression), or {function}(x) for a grouped x"
            raise self.source.error(
                node, f"there is nothing here for '{function}' to run over", hint
            )
        indices = []
        for axis in axes:
            binding = over(f"#{len(scope)}", axis)
            scope[binding.loop.name] = binding
            indices.append(Index.along(binding.loop))
        return Ref(name, tuple(indices), self.source.span(node))


def _is_time(node: Node) -> bool:
    return node.text == "t" and not node.quoted


def _is_reference(node: Node) -> bool:
    if node.kind == "call":
        return node.parts[0].text in OF_A_NAME
    return node.kind in ("NAME", "element")


def _counter(binding: Binding) -> Expr:
    return LoopValue(binding.loop.name) if binding.fixed is None else Number(float(binding.fixed))


def element_at(ref: Ref, scope: Scope) -> Ref:
    bound = {name: binding.values.start for name, binding in scope.items()}
    return replace(ref, indices=tuple(Index(index.at(bound)) for index in ref.indices))
