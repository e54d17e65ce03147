"""The continuous solution over one step: a polynomial for each moving slot."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Array, Operand, Position, Value

TERMS = 8
SERIES_TERMS = 15


def storage(frame: Frame) -> Array:
    """Term j of slot i is item j*moving + i."""
    terms = SERIES_TERMS if frame.layout.by_series else TERMS
    return frame.reals("dense", terms * frame.system.moving)


def series_share(frame: Frame) -> Array:
    """A Taylor step's length, in the unit of time that its series is written in."""
    return frame.reals("series share")


def value_at(frame: Frame, terms: Array, slot: Position, x: Value) -> Value:
    """c0 + x(c1 + (1-x)(c2 + x(c3 + ...))), for x from 0 to 1 over the step.

    After a Taylor step, it is a plain power series, for x from 0 to `series_share`.
    """
    count, factors = (SERIES_TERMS, (x, x)) if frame.layout.by_series else (TERMS, (x, 1.0 - x))
    total = terms[slot + (count - 1) * frame.system.moving]
    for term in reversed(range(count - 1)):
        total = factors[term % 2].times_plus(total, terms[slot + term * frame.system.moving])
    return total


def value_within(frame: Frame, slot: Position, share: Operand) -> Value:
    """In every lane, after `share` of the step."""
    x = frame.code.constant(share, frame.real)
    if frame.layout.by_series:
        x *= series_share(frame).get()
    return value_at(frame, storage(frame), slot, x)


def is_monotone(frame: Frame, slot: Position) -> Value:
    """True only if the slot keeps its direction: its first term outweighs the others' slopes."""
    terms, count = storage(frame), frame.system.moving
    if frame.layout.by_series:
        share, bend = series_share(frame).get(), frame.code.constant(0.0, frame.real)
        for order in reversed(range(2, SERIES_TERMS)):
            bend = abs(terms[slot + order * count]).times_plus(float(order), bend) * share
        return abs(terms[slot + count]) >= bend
    bends = [abs(terms[slot + term * count]) for term in range(2, TERMS)]
    return abs(terms[slot + count]) >= reduce(operator.add, bends)


def basis(x: Any) -> list[Any]:
    """What `value_at` multiplies each term by."""
    return [x ** ((term + 1) // 2) * (1 - x) ** (term // 2) for term in range(TERMS)]
