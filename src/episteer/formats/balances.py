"""A model's flows gathered by state, as the terms of that state's equation."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from episteer.model.checks import positions
from episteer.model.declarations import Declarations
from episteer.model.expressions import Expr, Index, Loop, Ref, Sum, turns
from episteer.model.parts import Flow, Term, Variable
from episteer.model.substitution import on_turn, substitute


@dataclass(frozen=True)
class Balance:
    """On each turn of `loops`, `element` gains the sum of each count times its rate."""

    element: Ref
    loops: tuple[Loop, ...]
    gains: list[tuple[float, Expr]]


def balances(model: Declarations, state: Variable) -> Iterator[Balance]:
    """One balance for each block of `state` whose elements the flows treat alike."""
    moves = [(f, term) for f in model.flows for term in f.changes if term.state.name == state.name]
    names = _index_names(moves, len(state.axes))
    cuts = [{0, size} for size in state.shape]
    for flow, term in moves:
        for axis, stretch in enumerate(_stretches(flow, term, state)):
            cuts[axis] |= (
                {stretch.start, stretch.stop} if _is_direct(term) else {*range(state.shape[axis])}
            )
    for block in itertools.product(*(itertools.pairwise(sorted(ends)) for ends in cuts)):
        loops = [Loop(name, *ends) for name, ends in zip(names, block, strict=True)]
        at = [Index(0, ((loop.name, 1),)) if loop.size > 1 else Index(loop.start) for loop in loops]
        gains = [
            (t.count, rate) for f, t in moves for rate in _rates(model, f, t, state, loops, at)
        ]
        yield Balance(Ref(state.name, tuple(at)), tuple(l for l in loops if l.size > 1), gains)


def _is_direct(term: Term) -> bool:
    """Whether each subscript is a label, or an index of its own plus a number."""
    terms = [index.terms for index in term.state.indices if index.terms]
    return len(set(terms)) == len(terms) and all(len(t) == 1 and t[0][1] == 1 for t in terms)


def _index_names(moves: list[tuple[Flow, Term]], count: int) -> list[str]:
    """The user's names for the indices where they will do, and else ones that no loop has."""
    for flow, term in moves:
        if _is_direct(term) and len(flow.loops) == count:
            names = [name for index in term.state.indices for name, _ in index.terms]
            if len(names) == count:
                return [f"{name}#" for name in names]
    return [f"#{axis}#" for axis in range(count)]


def _stretches(flow: Flow, term: Term, state: Variable) -> list[range]:
    ends = [{loop.name: end(loop) for loop in flow.loops} for end in (_first, _last)]
    return (
        [range(index.at(ends[0]), index.at(ends[1]) + 1) for index in term.state.indices]
        if _is_direct(term)
        else [range(size) for size in state.shape]
    )


def _first(loop: Loop) -> int:
    return loop.start


def _last(loop: Loop) -> int:
    return loop.stop - 1


def _rates(
    model: Declarations, flow: Flow, term: Term, state: Variable, block: list[Loop], at: list[Index]
) -> Iterator[Expr]:
    """The rates at which `flow` moves the element `at` of `block`."""
    rate = flow.rate if flow.loops and flow.named else model.by_name[flow.name].definition[0].value
    if not _is_direct(term):
        place = positions(Ref(state.name, tuple(at)), (), state.shape)[0]
        moved = positions(term.state, flow.loops, state.shape)
        for turn, position in zip(turns(flow.loops), moved, strict=True):
            if position == place:
                yield on_turn(rate, turn)
        return
    stretches = _stretches(flow, term, state)
    if any(loop.start not in stretch for loop, stretch in zip(block, stretches, strict=True)):
        return
    bound: Mapping[str, Index] = {
        index.terms[0][0]: Index(place.offset - index.offset, place.terms)
        for index, place in zip(term.state.indices, at, strict=True)
        if index.terms
    }
    rate = substitute(rate, bound)
    for loop in reversed(flow.loops):
        if loop.name not in bound:
            rate = Sum(loop, rate)
    yield rate
