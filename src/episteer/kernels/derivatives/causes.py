"""Why a continuous run stops to settle: each cause is an expression that has just reached zero."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Position, Value
from episteer.kernels.loop.events import GRID_SLACK
from episteer.kernels.scope import Scope
from episteer.kernels.system import Probe, System, total_size
from episteer.model.expressions import Expr, Time, call

# A stop for `t > 5` is at the next number after 5, and a repeated one is the result of a sum.
_FEW_ROUNDINGS = 1e-15


class Cause(NamedTuple):
    """`present` tests whether `distance` has just reached zero, on the same loops."""

    distance: Probe
    present: Probe
    timed: bool


def causes_in(system: System) -> list[Cause]:
    """All but the switches of schedules."""
    causes = []
    for (distance, loops), latch in system.gaps:
        stale = call("ne", latch, system.blocks[latch.name].pieces[0].value)
        present = call("and", stale, call("ge", distance, 0))
        causes.append(Cause(Probe(distance, loops), Probe(present, loops), False))
    times = [timer.probe for timer in system.timers]
    times += [Probe(_nearest(e.trigger, e.period)) for e in system.events if e.timed]
    for time, loops in times:
        distance = call("sub", Time(), time)
        slack = call("add", call("mul", call("abs", Time()), _FEW_ROUNDINGS), 1e-300)
        present = call("le", call("abs", distance), slack)
        causes.append(Cause(Probe(distance, loops), Probe(present, loops), True))
    return causes


def _nearest(first: Expr, period: Expr | None) -> Expr:
    if period is None:
        return first
    repeats = call("floor", call("add", call("div", call("sub", Time(), first), period), 0.5))
    return call("add", first, call("mul", repeats, period))


def present(frame: Frame, causes: Sequence[Cause]) -> Iterator[tuple[Cause, Position, Value]]:
    """Loop over the elements of `causes`, numbered from 0, with the lanes that each has stopped.

    At the start, no latch has a value yet that could go out of date.
    """
    scope, first = Scope(frame, frame.time.get(), frame.slots), 0
    marks = frame.reals("causes", total_size(cause.present for cause in causes))
    for at, value in scope.probes([cause.present for cause in causes]):
        marks[at] = value
    for cause in causes:
        lanes = frame.running() if cause.timed else frame.running() & ~is_starting(frame)
        for at in frame.code.each(first, first + cause.present.size, unrolled=False):
            yield cause, at, lanes & (marks[at] > 0.0)
        first += cause.present.size


def is_starting(frame: Frame) -> Value:
    return frame.time.get() <= frame.job("start")


def is_switching(frame: Frame) -> Value:
    """The lanes in which a schedule is about to switch, or to take its first level."""
    now, dt = frame.time.get(), frame.system.dt
    by = now if dt is None else now + dt * GRID_SLACK
    return frame.running() & (frame.reals("next switch").get() <= by)
