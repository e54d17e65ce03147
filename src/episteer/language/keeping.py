"""Limits: what is watched, and its bound."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial

from episteer.errors import ModelError
from episteer.language.costs import LINEAR, addends, define_totals, has_total, is_total
from episteer.language.declarations import declared_indices, description_of
from episteer.language.indexing import Scope, unbracketed
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node, Source
from episteer.model.expressions import Call, Expr, Number, Ref, reads_clock, walk
from episteer.model.parts import COMPUTED, HorizonLimit, Kind, Limit, Variable

_NUMBERS, _PARAMS, _MOVING = range(3)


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
