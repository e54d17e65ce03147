"""The time after which a model's seasons and repeated events come round again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from episteer.analysis.dynamics.lines import Lines, Statement, common_period
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    Sum,
    Time,
    call,
    children,
    is_delay,
    names_in,
    walk,
)
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Event, Kind

_PHASES = (np.arange(1, 200) * (math.sqrt(5) - 1) / 2) % 1
_LATER = (1, 2, 37, 10_007)


class Rhythm(NamedTuple):
    """`events` are those that belong to the cycle, or may: all but the ones that happen once."""

    period: float
    events: tuple[Event, ...]


def rhythm_of(model: Model, arrays: Mapping[str, np.ndarray]) -> Rhythm | None:
    """None if nothing repeats, or if the rates also change with time in a way that does not."""
    clock = _Clock(model, arrays)
    rates: list[Statement] = [(flow.rate, flow.loops) for flow in model.flows]
    rates += [(piece.value, piece.loops) for piece in model.equations]
    gaps, events = [], []
    for event in model.events:
        own = clock.gaps(event)
        if own is not None:
            gaps += own
            events.append(event)
    drivers = clock.drivers(rates)
    period = common_period([*gaps, *clock.periods(drivers)], model.dt)
    if period is None or not clock.repeats(drivers, period):
        return None
    # The square of a cosine comes round in half its time.
    halves = not gaps and not model.dt and clock.repeats(drivers, period / 2)
    return Rhythm(period / 2 if halves else period, tuple(events))


class _Clock:
    def __init__(self, model: Model, arrays: Mapping[str, np.ndarray]) -> None:
        self._model, self._arrays, self._lines = model, arrays, Lines(model, arrays)
        self._timed: set[str] = set()
        self._moving = {v.name for v in model.of_kind(Kind.STATE, Kind.TOTAL)}
        for variable in (v for v in model.order if v.kind in COMPUTED):
            if any(self._reads_time(piece.value) for piece in variable.definition):
                self._timed.add(variable.name)
            if any(self._moves(piece.value) for piece in variable.definition):
                self._moving.add(variable.name)

    def _reads_time(self, expr: Expr) -> bool:
        return bool(names_in(expr) & self._timed) or any(isinstance(n, Time) for n in walk(expr))

    def _moves(self, expr: Expr) -> bool:
        return bool(names_in(expr) & self._moving) or any(map(is_delay, walk(expr)))

    def _at(self, statement: Statement, times: np.ndarray) -> np.ndarray:
        values = ArrayEvaluator(self._model, self._arrays, times).expression(*statement)
        return np.broadcast_to(values, (*values.shape[:-1], len(times))).reshape(-1, len(times))

    def _with_definitions(self, statements: list[Statement]) -> dict[str | None, list[Statement]]:
        used = self._model.needs(set().union(*(names_in(expr) for expr, _ in statements)))
        variables = (self._model.by_name[name] for name in sorted(used & self._timed))
        found: dict[str | None, list[Statement]] = {None: statements}
        found.update((v.name, [(p.value, p.loops) for p in v.definition]) for v in variables)
        return found

    def drivers(self, statements: list[Statement]) -> list[Statement]:
        """The largest parts of `statements` that read the time and no state."""
        every = self._with_definitions(statements)
        pending = [s for name, own in every.items() if name in {None, *self._moving} for s in own]
        found = []
        while pending:
            expr, loops = pending.pop()
            if self._moves(expr):
                pending += _inside(expr, loops)
            elif self._reads_time(expr):
                found.append((expr, loops))
        return found

    def periods(self, drivers: list[Statement]) -> list[float]:
        every = self._with_definitions(drivers).values()
        return self._lines.periods(statement for own in every for statement in own)

    def repeats(self, drivers: list[Statement], period: float) -> bool:
        # Not on whole steps, where rounding would decide on which side of a switch a time falls.
        times = self._model.start + period * _PHASES
        for driver in drivers:
            first = self._at(driver, times)
            for turns in _LATER:
                gaps = np.abs(self._at(driver, times + turns * period) - first)
                if not gaps.max() <= 1e-7 * turns * np.abs(first).max():
                    return False
        return True

    def gaps(self, event: Event) -> list[float] | None:
        """The periods that an event brings in, or None if it is no part of a lasting cycle."""
        if event.timed:
            if event.period is None or event.last is not None:
                return None
            return [float(self._at((event.period, ()), np.zeros(1))[0, 0])]
        if (gap := self._reset(event)) is not None:
            return [gap]
        drivers = self.drivers([(event.trigger, ())])
        period = common_period(self.periods(drivers), None)
        if period is not None and self.repeats(drivers, period):
            return [period]
        return None if drivers else []

    def _reset(self, event: Event) -> float | None:
        """The period of an event that winds its own clock back, as `when t >= due` does."""
        model, test = self._model, event.trigger
        if not isinstance(test, Call) or test.function not in ("lt", "le", "gt", "ge"):
            return None
        read = model.needs(names_in(test))
        clocks = [piece for piece in event.assignments if piece.target.name in read]
        equations = [piece for piece in model.equations if piece.target.name in read]
        flowing = {term.state.name for flow in model.flows for term in flow.changes}
        pieces = (*clocks, *equations)
        if not clocks or read & flowing or any(p.target.indices for p in pieces):
            return None
        if (model.discrete and equations) or any(self._moves(piece.value) for piece in equations):
            return None

        def value(expr: Expr, known: Mapping[str, np.ndarray], time: float) -> np.ndarray:
            return ArrayEvaluator(model, known, time, at_start=True).expression(expr)

        def ahead(known: Mapping[str, np.ndarray], span: float) -> dict[str, np.ndarray]:
            moved = ((p.target.name, value(p.value, known, 0.0)) for p in equations)
            return {**known, **{name: known[name] + span * speed for name, speed in moved}}

        excess, known, time, gaps = call("sub", *test.args), self._arrays, model.start, []
        for _ in range(3):
            now, later = value(excess, known, time), value(excess, ahead(known, 1.0), time + 1)
            if later[0] == now[0]:
                return None
            gaps.append(float(now[0] / (now[0] - later[0])))
            known, time = ahead(known, gaps[-1]), time + gaps[-1]
            known |= {piece.target.name: value(piece.value, known, time) for piece in clocks}
        return _rounded(gaps[2]) if gaps[2] > 0 and math.isclose(*gaps[1:]) else None


def _inside(expr: Expr, loops: tuple[Loop, ...]) -> list[Statement]:
    inner = (*loops, expr.loop) if isinstance(expr, Sum) else loops
    return [(child, inner) for child in children(expr)]


def _rounded(period: float) -> float:
    """A period from a difference has about eight good digits, and was most likely typed."""
    short = float(f"{period:.6g}")
    return short if math.isclose(short, period, rel_tol=1e-8) else period
