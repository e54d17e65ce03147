"""Limits and costs: what is watched, its bound, and sums of what a whole run comes to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from episteer.errors import ModelError
from episteer.language.constants import constant_value
from episteer.language.declarations import declared_indices, description_of
from episteer.language.indexing import Scope, unbracketed
from episteer.language.lowering import Lowering
from episteer.language.sugar import negate
from episteer.language.syntax.source import Node, Source
from episteer.model.expressions import (
    Call,
    Expr,
    Number,
    Ref,
    Sum,
    add_all,
    call,
    reads_clock,
    walk,
)
from episteer.model.parts import COMPUTED, HorizonLimit, Kind, Limit, Measure, Reduction, Variable

_NUMBERS, _PARAMS, _MOVING = range(3)
LINEAR = (Reduction.INTEGRAL, Reduction.FINAL)
# A sign and a measure. Only an extreme needs the sign, since the others take in any weight.
Addend = tuple[float, Measure]


def each_scope(lowering: Lowering, statement: Node) -> list[Scope]:
    """One scope for each turn of the `[a in age]:` that opens a limit or an event."""
    each = statement.part("each")
    items = each.parts[0].parts[0].parts if each else ()
    bindings = declared_indices(lowering.source, lowering.indexer, items)
    return lowering.each_turn(statement, {}, bindings)


def read_limits(lowering: Lowering, statement: Node) -> Iterator[Limit]:
    """The limits of a `keep` statement. The variables of `lowering` must have definitions."""
    items = statement.part("items")
    assert items is not None
    define_totals(lowering, LINEAR)
    for scope in each_scope(lowering, statement):
        for test in _comparisons(lowering.source, items):
            for sign, left, right in zip(test.signs, test.parts, test.parts[1:], strict=False):
                if sign.text in ("==", "!="):
                    hint = "give a band, such as 0.9 <= x <= 1.1"
                    raise lowering.source.error(sign, "a limit uses <= or >=", hint)
                label, value, bound, upper = _oriented(lowering, left, right, sign.text, scope)
                span = lowering.source.span(test)
                limit = Limit(label, value, bound, upper, description_of(statement), span)
                yield _at_horizon(lowering, limit) if has_total(value) else limit


def _at_horizon(lowering: Lowering, limit: Limit) -> HorizonLimit:
    (_, taken), *others = addends(limit.value, partial(is_constant, lowering))
    if others:
        hint = "write two limits, or keep the constant on the other side"
        raise ModelError("a limit is on integrals or on final values, not both", limit.span, hint)
    rest = limit.bound, limit.upper, limit.description, limit.span
    return HorizonLimit(limit.label, taken.value, *rest, taken.reduction)


def is_constant(lowering: Lowering, expr: Expr) -> bool:
    return _rank(expr, lowering.variables) != _MOVING


def _comparisons(source: Source, node: Node) -> Iterator[Node]:
    node = unbracketed(node)
    if node.kind in ("items", "all"):
        for part in node.parts:
            yield from _comparisons(source, part)
    elif node.kind == "comparison":
        yield node
    else:
        stray = "write numbers with a decimal point and no other marks, such as 1234.5"
        after_comma = source.text[: node.start].endswith(",") and node.kind == "NUMBER"
        hint = stray if after_comma else "write it like: I <= 0.1"
        raise source.error(node, "a limit is a comparison", hint)


def _oriented(
    lowering: Lowering, left: Node, right: Node, sign: str, scope: Scope
) -> tuple[str, Expr, Expr, bool]:
    labels = [_label(lowering.source, side, scope) for side in (left, right)]
    first, second = (lowering.lower(side, scope) for side in (left, right))
    ranks = [_rank(side, lowering.variables) for side in (first, second)]
    upper = sign.startswith("<")
    if min(ranks) == _MOVING:
        subtracted = f"({labels[1]})" if right.kind == "sum" else labels[1]
        gap = Call("sub", (first, second), first.span)
        return f"{labels[0]} - {subtracted}", gap, Number(0.0), upper
    if ranks[0] < ranks[1]:
        return labels[1], second, first, not upper
    return labels[0], first, second, upper


def _rank(expr: Expr, variables: Mapping[str, Variable]) -> int:
    seen: set[str] = set()
    pending = [expr]
    while pending:
        for node in walk(pending.pop()):
            if reads_clock(node) or is_total(node):
                return _MOVING
            if not isinstance(node, Ref) or node.name in seen:
                continue
            seen.add(node.name)
            variable = variables.get(node.name)
            if variable is None or variable.kind in (Kind.STATE, Kind.INPUT, Kind.TOTAL):
                return _MOVING
            if variable.kind in COMPUTED:
                pending.extend(piece.value for piece in variable.definition)
    return _PARAMS if seen else _NUMBERS


def _label(source: Source, node: Node, scope: Scope) -> str:
    """The text of `node`, with each index replaced by its label on this turn."""
    pieces, at = [], node.start
    for part in node.walk():
        if part.kind == "NAME" and part.text in scope:
            pieces += [source.text[at : part.start], scope[part.text].labels[0]]
            at = part.end
    return " ".join("".join([*pieces, source.text[at : node.end]]).split())


def define_totals(lowering: Lowering, reductions: Iterable[Reduction]) -> None:
    """Let them be read as functions, unless the model has its own. `addends` takes them out."""
    for reduction in reductions:
        lowering.forms.setdefault(reduction, partial(_total, lowering))


def _total(lowering: Lowering, node: Node, scope: Scope) -> Expr:
    name, args = node.parts[0].text, node.parts[1].parts
    if len(args) != 1:
        hint = "it goes from the start to the horizon" * (name == Reduction.INTEGRAL)
        raise lowering.source.error(node, f"'{name}' takes 1 value, not {len(args)}", hint)
    if has_total(value := lowering.lower(args[0], scope)):
        raise lowering.source.error(node, f"'{name}' cannot take what a whole run comes to")
    return call(name, value)


def is_total(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.function in tuple(Reduction)


def has_total(expr: Expr) -> bool:
    return any(map(is_total, walk(expr)))


def addends(expr: Expr, is_constant: Callable[[Expr], bool]) -> list[Addend]:
    """Each extreme, and then at most one integral and one final value."""
    found = list(_addends(expr, is_constant))
    joined = [each for each in found if each[1].reduction not in LINEAR]
    for reduction in LINEAR:
        if values := [x.value for _, x in found if x.reduction is reduction]:
            joined.append((1.0, Measure(reduction, add_all(values))))
    return joined


def _addends(expr: Expr, is_constant: Callable[[Expr], bool]) -> Iterator[Addend]:
    if not has_total(expr):
        if not is_constant(expr):
            hint = "put it inside, as in final(S/N) or integral(u*S)"
            raise ModelError("this changes in time, but the rest is one number", expr.span, hint)
        yield 1.0, Measure(Reduction.FINAL, expr)
    elif isinstance(expr, Sum):
        for sign, each in _addends(expr.body, is_constant):
            if each.reduction not in LINEAR:
                raise ModelError("a sum over a group cannot hold peaks", expr.span, "list them")
            yield sign, replace(each, value=replace(expr, body=each.value))
    else:
        assert isinstance(expr, Call)
        yield from _of_call(expr, is_constant)


def _of_call(expr: Call, is_constant: Callable[[Expr], bool]) -> Iterator[Addend]:
    function, args = expr.function, expr.args
    if function == "mul" and has_total(args[1]):
        args = args[::-1]
    if is_total(expr):
        yield 1.0, Measure(Reduction(function), args[0])
    elif function in ("add", "sub", "neg"):
        for at, arg in enumerate(args):
            minus = function != "add" and at == len(args) - 1
            yield from (negated(x) if minus else x for x in _addends(arg, is_constant))
    elif function in ("mul", "div") and not has_total(args[1]) and is_constant(args[1]):
        yield from (_weighed(x, function, args[1]) for x in _addends(args[0], is_constant))
    else:
        hint = "weights must be constant; put anything else inside, as in final(S/N)"
        raise ModelError("what a run comes to can only be added up with weights", expr.span, hint)


def negated(addend: Addend) -> Addend:
    sign, each = addend
    if each.reduction in LINEAR:
        return sign, replace(each, value=negate(each.value))
    return -sign, each


def _weighed(addend: Addend, function: str, weight: Expr) -> Addend:
    sign, each = addend
    if each.reduction not in LINEAR:
        if (number := constant_value(weight)) is None:
            hint = f"put a param inside, as in {each.reduction}(w*I)"
            raise ModelError("the weight of an extreme must be a plain number", weight.span, hint)
        sign, weight = (-sign, negate(weight)) if number < 0 else (sign, weight)
    return sign, replace(each, value=call(function, each.value, weight))
