"""Emits the search for crossings and peaks of a polynomial over one step.

In Bernstein's basis a polynomial lies within the range of its coefficients, and has no more
roots than they have changes of sign. So halving the step until the coefficients settle the
question finds every crossing and peak, however many share a step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce
from itertools import pairwise

import numpy as np

from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, VOID, Array, Code, Value, combine

DEGREE = 8
POINTS = DEGREE + 1
NEVER = 2.0
_NARROWEST = 1e-15
_MOST_PIECES = 1000
_MOST_NEWTON_STEPS = 64


def node(number: int) -> float:
    """Chebyshev's points on [0, 1], ends included."""
    return (1 - math.cos(math.pi * number / DEGREE)) / 2


@cache
def _from_samples() -> list[list[float]]:
    basis = [
        [math.comb(DEGREE, k) * x**k * (1 - x) ** (DEGREE - k) for k in range(POINTS)]
        for x in map(node, range(POINTS))
    ]
    return np.linalg.inv(basis).tolist()


def coefficients(samples: Sequence[Value]) -> list[Value]:
    """Of the polynomial through `samples`. Working from the first keeps a constant exact."""
    rises = [sample - samples[0] for sample in samples[1:]]
    inner = [samples[0] + combine(row[1:], rises) for row in _from_samples()[1:-1]]
    return [samples[0], *inner, samples[-1]]


def misfit(samples: Sequence[Value]) -> Value:
    """The top Chebyshev coefficient, which estimates how far the polynomial is off."""
    weights = [(-1) ** k / DEGREE / (2 if k in (0, DEGREE) else 1) for k in range(POINTS)]
    return abs(combine(weights, samples))


def largest(values: Sequence[Value]) -> Value:
    return reduce(Value.at_least, values)


def first_positive(code: Code, polynomial: Array) -> Value:
    """The least x in [0, 1] past which one lane's polynomial is positive, or NEVER."""
    name = f"first_positive.{polynomial.stride}"
    if name not in code.module:
        callee = code.module.function(name, REAL, [POINTER])
        _first_positive(callee, Array(callee.args[0], REAL, polynomial.stride))
    return code.call(name, REAL, polynomial.pointer)


def raise_summit(code: Code, polynomial: Array, summit: Array) -> None:
    """If the polynomial exceeds summit[0], make that its top, and summit[1] where that is."""
    name = f"raise_summit.{polynomial.stride}"
    if name not in code.module:
        callee = code.module.function(name, VOID, [POINTER, POINTER])
        given, result = callee.args
        _raise_summit(callee, Array(given, REAL, polynomial.stride), Array(result, REAL))
    code.call(name, VOID, polynomial.pointer, summit.pointer)


def _split(points: Sequence[Value], at: Value) -> tuple[list[Value], list[Value]]:
    """De Casteljau's rule: the coefficients on [0, at] and on [at, 1]."""
    left, right = [points[0]], [points[-1]]
    while len(points) > 1:
        points = [at.times_plus(b - a, a) for a, b in pairwise(points)]
        left.append(points[0])
        right.append(points[-1])
    return left, right[::-1]


def _rises_once(points: Sequence[Value]) -> Value:
    """Whether no positive coefficient is followed by one that is not."""
    falls = [(a > 0.0) & (b <= 0.0) for a, b in pairwise(points)]
    return ~reduce(lambda a, b: a | b, falls)


def _root(code: Code, points: Sequence[Value]) -> Value:
    """The only root, by Newton's method kept inside a bracket. The polynomial rises there."""
    low, high = code.cell(0.0), code.cell(1.0)
    x = code.cell((points[0] / (points[0] - points[-1])).at_least(0.01).at_most(0.99))
    steps = code.cell(0, INTEGER)
    with code.forever() as loop:
        at = x.get()
        left, right = _split(points, at)
        value, slope = left[-1], (right[1] - left[-2]) * float(len(points) - 1)
        low.set(at, value <= 0.0)
        high.set(at, value > 0.0)
        newton = at - value / slope
        inside = (newton >= low.get()) & (newton <= high.get())
        x.set(inside.choose(newton, (low.get() + high.get()) * 0.5))
        steps.set(steps.get() + 1)
        loop.leave_if((abs(x.get() - at) < _NARROWEST) | (steps.get() >= _MOST_NEWTON_STEPS))
    return x.get()


class _Piece:
    """The coefficients on [start, start + width]. Whoever looks at it sets the two flags."""

    def __init__(self, code: Code, points: list[Value], start: Value, width: Value) -> None:
        self.points, self.start, self.width = points, start, width
        self.narrowest = width < _NARROWEST
        self.settled = self.last = code.constant(False, start.type.of("i1"))


@contextmanager
def _pieces(code: Code, polynomial: Array) -> Iterator[_Piece]:
    """Go through [0, 1] from the left, halving each piece until it is settled."""
    rest = [code.cell(polynomial[k]) for k in range(POINTS)]
    start, share, count = code.cell(0.0), code.cell(1.0), code.cell(0, INTEGER)
    with code.forever() as loop:
        taken = share.get()
        left, right = _split([cell.get() for cell in rest], taken)
        piece = _Piece(code, left, start.get(), taken * (1.0 - start.get()))
        yield piece
        settled = piece.settled | piece.narrowest
        count.set(count.get() + 1)
        loop.leave_if(piece.last | (settled & (taken >= 1.0)) | (count.get() >= _MOST_PIECES))
        for cell, point in zip(rest, right, strict=True):
            cell.set(point, settled)
        start.set(piece.start + piece.width, settled)
        share.set(settled.choose((taken * 2.0).at_most(1.0), taken * 0.5))


def _first_positive(code: Code, polynomial: Array) -> None:
    found = code.cell(NEVER)
    with _pieces(code, polynomial) as piece:
        points = piece.points
        piece.settled = ~(largest(points) > 0.0)
        already = points[0] > 0.0
        crosses = (points[-1] > 0.0) & (_rises_once(points) | piece.narrowest)
        found.set(piece.start, already)
        with code.when(crosses & ~already):
            found.set(_root(code, points).times_plus(piece.width, piece.start))
        piece.last = already | crosses
    code.give(found.get())


def _raise_summit(code: Code, polynomial: Array, summit: Array) -> None:
    def offer(value: Value, where: Value) -> None:
        higher = value > summit[0]
        summit.set(value, higher)
        summit.after(1).set(where, higher)

    with _pieces(code, polynomial) as piece:
        points = piece.points
        offer(points[-1], piece.start + piece.width)
        drops = [a - b for a, b in pairwise(points)]
        low_enough = ~(largest(points) > with_slack(summit[0]))
        one_hump = _rises_once(drops)
        with code.when(~low_enough & one_hump):
            top = _root(code, drops)
            offer(_split(points, top)[0][-1], top.times_plus(piece.width, piece.start))
        piece.settled = low_enough | one_hump
    code.give()


def with_slack(summit: Value) -> Value:
    """What a coefficient must exceed to be more than round-off above `summit`."""
    return abs(summit).times_plus(1e-14, summit)
