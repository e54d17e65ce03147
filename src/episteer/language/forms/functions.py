"""`function f(a, b) = …`: a named formula, which is written out wherever it is used."""

from __future__ import annotations

import graphlib
import itertools
from collections import Counter
from collections.abc import Sequence

from episteer.language.indexing import Scope
from episteer.language.lowering import SPECIAL, Lowering
from episteer.language.sugar import FORMS
from episteer.language.syntax.source import Node, Source
from episteer.language.syntax.tokens import too_deep
from episteer.model import limits
from episteer.model.expressions import Expr, Ref, children, replaced, walk
from episteer.model.functions import FUNCTIONS, WITH_MEMORY
from episteer.model.substitution import with_own_loops

_OF_FILES = ("series", "steps", "table")


def define_functions(lowering: Lowering, statements: Sequence[Node]) -> None:
    """Add them to the `forms` of `lowering`."""
    source = lowering.source
    named: dict[str, Node] = {}
    for statement in statements:
        name = statement.parts[0].parts[0]
        # The others, such as `logistic`, are never written back, so a model may have its own.
        if name.text in (*SPECIAL, *_OF_FILES, *WITH_MEMORY, *(FORMS.keys() & FUNCTIONS.keys())):
            raise source.error(name, f"'{name.text}' is built in", "choose another name")
        if (first := named.setdefault(name.text, statement)) is not statement:
            hint = f"it is first defined on line {source.span(first).line}"
            raise source.error(name, f"the function '{name.text}' is defined twice", hint)
    copies = itertools.count()
    for each in _in_order(source, named):
        lowering.forms[each] = _Function(lowering, named[each], copies)


def _calls(statement: Node) -> dict[str, Node]:
    return {n.parts[0].text: n for n in statement.parts[1].walk() if n.kind == "call"}


def _in_order(source: Source, named: dict[str, Node]) -> list[str]:
    graph = {name: [used for used in _calls(s) if used in named] for name, s in named.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        name, second, *_ = error.args[1][::-1]
        way = "" if second == name else f", by way of '{second}'"
        raise source.error(
            _calls(named[name])[second],
            f"the function '{name}' calls itself{way}",
            "write the formula out, or use a sum or a product over a range",
        ) from None


class _Function:
    def __init__(self, lowering: Lowering, statement: Node, copies: itertools.count[int]) -> None:
        self._lowering, self._copies, source = lowering, copies, lowering.source
        head, body = statement.parts[:2]
        self._head = source.excerpt(head)
        self._arguments: dict[str, Expr] = {}
        for name in head.parts[1].parts:
            if name.kind != "NAME" or name.text in self._arguments:
                hint = "write it like: function hill(x, k) = x^2/(k^2 + x^2)"
                raise source.error(name, "each value of a function needs a name of its own", hint)
            self._arguments[name.text] = Ref(f"#argument {len(self._arguments)}")
        for called, node in _calls(statement).items():
            if called in _OF_FILES:
                hint = "name it on a line of its own, and use the name here"
                raise source.error(node, f"'{called}' cannot stand in a function", hint)
        lowering.arguments = self._arguments
        self._body = lowering.lower(body, {})
        lowering.arguments = {}
        self._uses = Counter(n.name if isinstance(n, Ref) else "" for n in walk(self._body))

    def __call__(self, node: Node, scope: Scope) -> Expr:
        lowering, args = self._lowering, node.parts[1].parts
        if len(args) != len(self._arguments):
            wanted = f"{len(self._arguments)} value{'s' * (len(self._arguments) > 1)}"
            message = f"'{node.parts[0].text}' takes {wanted}, not {len(args)}"
            raise lowering.source.error(node, message, f"it is {self._head}")
        values = {f"#argument {at}": lowering.lower(arg, scope) for at, arg in enumerate(args)}
        sizes = (self._uses[name] * sum(1 for _ in walk(value)) for name, value in values.items())
        lowering.grow(node, self._uses.total() + sum(sizes))
        body = with_own_loops(self._body, str(next(self._copies)))
        result = replaced(body, {Ref(name): value for name, value in values.items()})
        if _depth(result) > limits.MAX_DEPTH:
            raise too_deep(lowering.source, node)
        return result


def _depth(expr: Expr) -> int:
    level, depth = [expr], 0
    while level := [child for node in level for child in children(node)]:
        depth += 1
    return depth
