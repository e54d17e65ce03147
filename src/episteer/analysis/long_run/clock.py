"""The times that are written into a model: its periods, and when its last change is over."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.setting import Setting
from episteer.errors import ModelError
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    Ref,
    Sum,
    Time,
    call,
    children,
    is_delay,
    names_in,
)
from episteer.model.functions import COMPARISONS
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0, "ceil": 1.0}
_MOST_PERIODS = 6
# How an expression depends on t: not at all, along a straight line, or in some other way.
_FIXED, _STRAIGHT, _OTHER = range(3)


class Clock(NamedTuple):
    """`changes` are times since the start. `periods` begins with their common multiple, if any."""

    changes: np.ndarray
    periods: tuple[float, ...]

    @property
    def reach(self) -> float:
        """A run that is shorter than this has not met all that the model does."""
        return float(max([0.0, *self.changes, *self.periods]))


def clock_of(setting: Setting) -> Clock:
    """A straight line in t sets a period where a sine or a floor takes it. Anywhere else it makes
    a change, which is over a few of its own units after the line passes zero."""
    system = setting.system
    model, start = system.model, setting.start
    value = ArrayEvaluator(model, system.arrays, start + np.arange(2.0), at_start=True).expression
    changes = [np.concatenate([[0.0], *(s.times - start for s in setting.schedules.values())])]
    periods, waits = [np.empty(0)], [np.zeros(1)]
    for function, line, loops in _Lines(model).found():
        try:
            first, second = np.moveaxis(value(line, loops) * np.ones(2), -1, 0).reshape(2, -1)
        except ModelError:
            continue
        slope = second - first
        if function == "delay":
            waits.append(first)
        elif function in _TURNS:
            periods.append(_TURNS[function] / np.abs(slope))
        else:
            changes.append(-first / slope + (function not in COMPARISONS) * 2 / np.abs(slope))
    for event in model.events:
        if event.period is not None:
            periods.append(value(event.period)[:1] * (event.last is None or np.nan))
        moments = (event.trigger, event.last) if event.timed else ()
        changes += [value(moment)[:1] - start for moment in moments if moment is not None]
    last = np.concatenate(changes)
    last = np.unique(last[np.isfinite(last)]) + 2 * np.nanmax(np.concatenate(waits))
    return Clock(last[last > 0], _with_multiple(np.concatenate(periods), model.dt))


def _with_multiple(periods: np.ndarray, dt: float | None) -> tuple[float, ...]:
    periods = periods[np.isfinite(periods) & (periods > 0)]
    own = sorted({float(f"{period:.11g}") for period in periods}, reverse=True)[:_MOST_PERIODS]
    common = own[0] if own else 0.0
    for period in [*own[1:], dt] if dt and own else own[1:]:
        ratio = Fraction(common / period).limit_denominator(400)
        if not math.isclose(ratio, common / period, rel_tol=1e-9):
            return tuple(own)
        common *= ratio.denominator
    return tuple(dict.fromkeys([common, *own])) if own else ()


class _Lines:
    """The straight lines in t, and the lags and waits, on which the states depend."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._shapes: dict[str, int] = {}
        for variable in model.order:
            if variable.kind in COMPUTED:
                self._shapes[variable.name] = max(self._shape(p.value) for p in variable.definition)
            else:
                self._shapes[variable.name] = _OTHER * (variable.kind in (Kind.STATE, Kind.TOTAL))

    def _shape(self, expr: Expr) -> int:
        if isinstance(expr, Time | Ref):
            return self._shapes.get(expr.name, _OTHER) if isinstance(expr, Ref) else _STRAIGHT
        shapes = [self._shape(child) for child in children(expr)]
        function = expr.function if isinstance(expr, Call) else "add"
        if function in ("add", "sub", "neg"):
            return max(shapes, default=_FIXED)
        if function == "mul" or (function == "div" and shapes[1] == _FIXED):
            return min(sum(shapes), _OTHER)
        return _OTHER * any(shapes)

    def found(self) -> Iterator[tuple[str, Expr, tuple[Loop, ...]]]:
        """Each with the function that takes it, and the loops around it."""
        model = self._model
        pieces = [*model.equations, *(piece for e in model.events for piece in e.assignments)]
        roots = [(piece.value, piece.loops) for piece in pieces]
        roots += [(event.trigger, ()) for event in model.events]
        read = {flow.name for flow in model.flows}.union(*(names_in(root) for root, _ in roots))
        lags = {memory.lag for memory in memories_of(model)}
        for name in sorted(model.needs(read)):
            if (variable := model.by_name[name]).kind in COMPUTED:
                roots += [(piece.value, piece.loops) for piece in variable.definition]
                if name in lags:
                    yield from (("delay", p.value, p.loops) for p in variable.definition)
        yield from (("delay", e.wait, ()) for e in model.events if e.wait is not None)
        for root, loops in roots:
            yield from self._within("", root, loops)

    def _within(
        self, function: str, expr: Expr, loops: tuple[Loop, ...]
    ) -> Iterator[tuple[str, Expr, tuple[Loop, ...]]]:
        shape = self._shape(expr)
        if shape == _STRAIGHT:
            yield function, expr, loops
        elif shape == _OTHER and isinstance(expr, Sum):
            yield from self._within("", expr.body, (*loops, expr.loop))
        elif shape == _OTHER and isinstance(expr, Call):
            if is_delay(expr):
                yield "delay", expr.args[1], loops
            compares = expr.function in (*COMPARISONS, "min", "max")
            if compares and self._shape(gap := call("sub", *expr.args)) == _STRAIGHT:
                yield "lt", gap, loops
                return
            for arg in expr.args:
                yield from self._within(expr.function, arg, loops)
