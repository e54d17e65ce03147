"""Bounds that every plan's run stays within, which can show that no plan exists.

Each state gets a lower and an upper curve. A curve moves at the most extreme rate that its state
could have there, with the inputs and the other states anywhere in their ranges (Müller's
comparison theorem). The bounds widen with time, so they settle only what happens early.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from episteer.model.expressions import Expr
from episteer.model.functions import FUNCTIONS
from episteer.model.parts import SETTABLE, Kind, Variable
from episteer.model.scalars import Expansion
from episteer.planning.problem.problem import Problem

Interval = tuple[Any, Any]
_ANYTHING = (-np.inf, np.inf)
_RISING = {"exp", "log", "log10", "sqrt", "tanh", "sinh", "atan", "asinh", "min", "max", "add"}
_MOST_STATES = 60
# Operations on intervals, in all: about a second.
_BUDGET = 200_000
_STEPS = 40


class Intervals:
    """Arithmetic on pairs of a low and a high end, each a number or an array."""

    def __init__(self) -> None:
        self.operations = 0

    def number(self, value: float) -> Interval:
        return np.float64(value), np.float64(value)

    def sum(self, terms: list[Interval]) -> Interval:
        return sum(low for low, _ in terms), sum(high for _, high in terms)

    def call(self, function: str, args: list[Interval]) -> Interval:
        self.operations += 1
        low, high = self._ends(function, args)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def _ends(self, function: str, args: list[Interval]) -> Interval:
        apply, (lows, highs) = FUNCTIONS[function].apply, zip(*args, strict=True)
        if function in _RISING:
            return apply(*lows), apply(*highs)
        if function == "neg":
            return -highs[0], -lows[0]
        if function == "sub":
            return lows[0] - highs[1], highs[0] - lows[1]
        if function == "abs":
            return np.maximum(np.maximum(lows[0], -highs[0]), 0), np.maximum(-lows[0], highs[0])
        if function == "pow" and np.all((lows[1] == highs[1]) & (lows[1] % 2 == 0)):
            args = [self._ends("abs", args[:1]), args[1]]
            lows, highs = zip(*args, strict=True)
        valid = np.all(np.broadcast_arrays(*map(np.equal, lows, highs)), axis=0)
        corners = [apply(*lows)]
        if function in ("mul", "div", "pow"):
            corners = [apply(left, right) for left in args[0] for right in args[1]]
            apart = {"mul": True, "div": lows[1] * highs[1] > 0, "pow": lows[0] >= 0}
            valid = valid | apart[function]
        stacked = np.array(np.broadcast_arrays(*corners))
        return np.where(valid, stacked.min(0), -np.inf), np.where(valid, stacked.max(0), np.inf)


def least_peak(problem: Problem, value: Expr, until: float) -> float:
    """A number that `value` reaches by `until` under every plan; -inf if nothing is known."""
    model = problem.model
    moved = {model.locate(control.name)[0].name for control in problem.controls}
    starts = model.needs((state.name for state in model.of_kind(Kind.STATE)), tuple(Kind))
    awkward = (
        model.events
        or model.stays
        or model.delays
        or problem.jumps()
        or (model.clamped and not model.discrete)
    )
    if awkward or len(model.states) > _MOST_STATES or moved & starts:
        return -np.inf
    bounds = _Bounds(problem)
    with np.errstate(all="ignore"):
        return max(bounds.lowest(value, time, box) for time, box in bounds.boxes(until))


class _Bounds:
    """A box has the states' lower bounds, and then their upper ones."""

    def __init__(self, problem: Problem) -> None:
        spans: dict[str, Any] = {
            control.name: [control.low, control.high] for control in problem.controls
        }
        self._experiment = problem.experiment(inputs={x.name: x.default for x in problem.controls})
        spans |= {name: schedule.levels.ravel() for name, schedule in problem.inputs.items()}
        self._model, self._algebra = self._experiment.model, Intervals()
        self._held: dict[str, list[Interval]] = {}
        for variable in self._model.of_kind(*SETTABLE):
            usual = zip(variable.elements, self._experiment.arrays[variable.name].flat, strict=True)
            levels = [np.append(spans.get(element, []), level) for element, level in usual]
            self._held[variable.name] = [(each.min(), each.max()) for each in levels]

    def _expansion(self, time: float, lows: np.ndarray, highs: np.ndarray) -> Expansion[Interval]:
        states, known = zip(lows, highs, strict=True), dict(self._held)
        for state in self._model.of_kind(Kind.STATE):
            known[state.name] = [next(states) for _ in range(state.size)]

        def given(variable: Variable) -> list[Interval] | None:
            total = variable.kind is Kind.TOTAL
            return [_ANYTHING] * variable.size if total else known.get(variable.name)

        return Expansion(self._model, self._algebra, given, self._algebra.number(time))

    def lowest(self, value: Expr, time: float, box: np.ndarray) -> float:
        return float(self._expansion(time, *np.split(box, 2)).expression(value)[0])

    def _rates(self, time: float, box: np.ndarray) -> np.ndarray:
        """Each bound's rate on its own face of the box. Column k is the face of bound k."""
        size, faces = len(box) // 2, np.arange(len(box))
        lows, highs = (np.repeat(half[:, None], len(box), axis=1) for half in np.split(box, 2))
        lows[faces % size, faces] = highs[faces % size, faces] = box
        rates = self._expansion(time, lows, highs).dynamics()
        return np.array([np.broadcast_to(rates[k % size][k // size], len(box))[k] for k in faces])

    def boxes(self, until: float) -> Iterator[tuple[float, np.ndarray]]:
        states = self._model.of_kind(Kind.STATE)
        box = np.transpose([ends for state in states for ends in self._held[state.name]]).ravel()
        yield 0.0, box
        later = self._stepped(box, until) if self._model.discrete else self._integrated(box, until)
        for time, box in later if until > 0 else ():
            if self._algebra.operations > _BUDGET or not np.isfinite(box).all():
                return
            yield time, box

    def _stepped(self, box: np.ndarray, until: float) -> Iterator[tuple[float, np.ndarray]]:
        model, dt = self._model, self._model.dt or 1.0
        states = model.of_kind(Kind.STATE)
        floors = [0 if v.name in model.clamped else -np.inf for v in states for _ in v.elements]
        for step in range(round(until / dt)):
            following = self._expansion(step * dt, *np.split(box, 2)).dynamics()
            box = np.maximum(np.transpose(following), floors).ravel()
            yield (step + 1) * dt, box

    def _integrated(self, box: np.ndarray, until: float) -> Iterator[tuple[float, np.ndarray]]:
        from scipy.integrate import RK45

        if not np.isfinite(self._rates(0.0, box)).all():
            return
        tolerance = 1e-13 * (np.abs(box).max() or 1.0)
        solver = RK45(self._rates, 0, box, until, until / _STEPS, rtol=1e-8, atol=tolerance)
        while solver.status == "running":
            solver.step()
            yield solver.t, solver.y
