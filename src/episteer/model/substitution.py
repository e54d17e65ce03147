"""Loops in an expression replaced by numbers, or by other loops."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from episteer.model.expressions import (
    Data,
    Expr,
    Index,
    Lookup,
    LoopValue,
    Number,
    Ref,
    Sum,
    add_all,
    call,
    rewrite,
)
from episteer.model.parts import Variable


class IrregularError(Exception):
    """An index that is looked up cannot serve as a number, or be added to another index."""


def looked_up(values: np.ndarray, place: Index) -> Index:
    """The entry of `values` at `place`, with no lookup if none is needed."""
    if place.lookup is not None:
        values, place = values[place.lookup.values], replace(place, lookup=None)
    if not place.terms:
        return Index(int(values[place.offset]))
    if (np.diff(values) == 1).all():
        return replace(place, offset=place.offset + int(values[0]))
    return replace(place, lookup=Lookup(values))


def substitute(expr: Expr, loops: Mapping[str, Index]) -> Expr:
    """`expr` with each of `loops` given that value. A fixed entry of a table becomes a number."""

    def move(index: Index) -> Index:
        result = Index(index.offset)
        for name, factor in index.terms:
            result = combine(result, loops.get(name, Index(0, ((name, 1),))), factor)
        return result if index.lookup is None else looked_up(index.lookup.values, result)

    def rule(node: Expr) -> Expr:
        if isinstance(node, LoopValue) and node.name in loops:
            return as_number(loops[node.name])
        if isinstance(node, Ref | Data):
            node = replace(node, indices=tuple(map(move, node.indices)))
        if isinstance(node, Data) and not any(index.terms for index in node.indices):
            return Number(float(node.values[tuple(index.offset for index in node.indices)]))
        return node

    return rewrite(expr, rule)


def with_own_loops(expr: Expr, mark: str) -> Expr:
    """`expr` with `mark` in the names of its sums' loops, so that it can stand within any other."""

    def rule(node: Expr) -> Expr:
        if not isinstance(node, Sum):
            return node
        loop = replace(node.loop, name=f"{node.loop.name}#{mark}")
        body = substitute(node.body, {node.loop.name: Index(0, ((loop.name, 1),))})
        return replace(node, loop=loop, body=body)

    return rewrite(expr, rule)


def written_out(variable: Variable, ref: Ref, mark: str) -> Expr | None:
    """The definition of the element `ref`, if one formula serves all elements of `variable`."""
    piece, *others = variable.definition
    places = piece.target.indices
    if others or any([factor for _, factor in place.terms] not in ([], [1]) for place in places):
        return None
    loops = {
        place.terms[0][0]: combine(index, Index(place.offset), -1)
        for place, index in zip(places, ref.indices, strict=True)
        if place.terms
    }
    try:
        return substitute(with_own_loops(piece.value, mark), loops)
    except IrregularError:
        return None


def on_turn(expr: Expr, turn: Mapping[str, int]) -> Expr:
    return substitute(expr, {name: Index(value) for name, value in turn.items()})


def combine(left: Index, right: Index, factor: int = 1) -> Index:
    """`left` plus `factor` times `right`."""
    if left.lookup is not None and not right.terms:
        return replace(left, lookup=Lookup(left.lookup.values + factor * right.offset))
    if right.lookup is not None and not left.terms:
        return replace(right, lookup=Lookup(left.offset + factor * right.lookup.values))
    if left.lookup or right.lookup:
        raise IrregularError
    terms = dict(left.terms)
    for name, weight in right.terms:
        terms[name] = terms.get(name, 0) + factor * weight
    return Index(left.offset + factor * right.offset, tuple((n, w) for n, w in terms.items() if w))


def as_number(index: Index) -> Expr:
    if index.lookup is not None:
        raise IrregularError
    terms: list[Expr] = [
        LoopValue(name) if factor == 1 else call("mul", factor, LoopValue(name))
        for name, factor in index.terms
    ]
    if index.offset or not terms:
        terms.append(Number(float(index.offset)))
    return add_all(terms)
