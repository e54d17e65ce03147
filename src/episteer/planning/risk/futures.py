"""What may happen from now on: plans run through equally likely futures, with the same luck."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from episteer.model.expressions import Expr
from episteer.model.parts import Kind, Measure, Reduction
from episteer.planning.problem.policies import Steps
from episteer.planning.problem.problem import Problem
from episteer.planning.risk.totals import gathering, summed
from episteer.planning.verify.replay import signs, worst_measure
from episteer.simulation.aftermath import is_kept, released
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.particles import Particles
from episteer.simulation.schedules import Schedule
from episteer.simulation.stochastic.chances import chance_of
from episteer.simulation.stochastic.trial import DEFAULT_DT

Schedules = Mapping[str, Steps]
_PLOTTED_TIMES = 80
_RUNS_AT_ONCE = 20_000
_BATCHES = 25
_FAR_BROKEN = 1e6


class Risk(NamedTuple):
    """The share of `runs` in which a limit broke, with Wilson's 95% interval."""

    chance: float
    low: float
    high: float
    runs: int

    @staticmethod
    def of(broken: np.ndarray, related: bool = False) -> Risk:
        """Neighbours are `related` if they can share a draw of the values, and then count less."""
        chance, worth = float(broken.mean()), float(broken.size)
        if related:
            means = [each.mean() for each in np.array_split(broken, _BATCHES)]
            if variance := float(np.var(means, ddof=1)) / _BATCHES:
                worth = min(worth, chance * (1 - chance) / variance)
        _, low, high = chance_of(chance * worth, worth)
        return Risk(chance, low, high, broken.size)


class Outcomes(NamedTuple):
    """Arrays begin with the axes (plans, runs). `worst` and `bound` are negated for a floor.

    `worst_during` is without the aftermath.
    """

    worst: np.ndarray
    worst_during: np.ndarray
    bound: np.ndarray
    cost: np.ndarray
    effort: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """By limit. A run that fails keeps none."""
        return is_kept(self.worst, self.bound, True)

    @property
    def broken(self) -> np.ndarray:
        return np.asarray(~self.kept.all(axis=-1))

    @property
    def broken_during(self) -> np.ndarray:
        return self._replace(worst=self.worst_during).broken

    @property
    def failed(self) -> np.ndarray:
        return np.asarray(np.isnan(self.worst).any(axis=-1))

    def mean_cost(self) -> np.ndarray:
        """For each plan, over the runs that did not fail."""
        known = np.isfinite(self.cost)
        total = np.where(known, self.cost, 0.0).sum(axis=1)
        return np.where(known.any(axis=1), total / np.maximum(known.sum(axis=1), 1), np.nan)

    def overshoot(self, risk: float) -> np.ndarray:
        """For each plan, about how far the limits are passed in the worst share `risk` of runs.

        It averages the runs around that rank, which is steadier than the quantile itself.
        """
        gap = (self.worst - self.bound) / np.where(self.bound == 0, 1.0, np.abs(self.bound))
        gap = np.where(self.kept, np.minimum(gap, 0.0), np.nan_to_num(gap, nan=_FAR_BROKEN))
        ranked, width = np.sort(np.arcsinh(3 * gap.max(axis=-1))), min(risk, 1 - risk)
        runs = ranked.shape[1]
        first = min(int((1 - risk - width) * runs), runs - 1)
        last = max(round((1 - risk + 0.75 * width) * runs), first + 1)
        return np.asarray(ranked[:, first:last].mean(axis=1))


class Lived(NamedTuple):
    """The runs of one plan. Each of the `values` that are `watched` has the axes (runs, times)."""

    outcomes: Outcomes
    time: np.ndarray
    values: dict[str, np.ndarray]


def watched(problem: Problem) -> dict[str, Expr]:
    totals = {name: summed(problem.model, x) for name, x in gathering(problem.model).items()}
    return totals | {limit.label: limit.value for limit in problem.limits}


def _measures(problem: Problem) -> list[Measure]:
    bounds = (Measure(Reduction.FINAL, limit.bound) for limit in problem.limits)
    return [*map(worst_measure, problem.limits), *bounds, problem.effort, *problem.terms]


def asked_of(problem: Problem, dt: float | None = None) -> dict[str, Any]:
    """The keywords of a `Filter` that can judge plans for `problem`."""
    model = problem.model
    moved = [*(control.name for control in problem.controls), *problem.inputs]
    variables = (model.locate(name)[0] for name in moved)
    span = problem.end - problem.start
    tick = model.dt or dt or (DEFAULT_DT if span > _PLOTTED_TIMES * DEFAULT_DT else span / 800)
    step = tick * max(1, round(span / _PLOTTED_TIMES / tick))
    return {
        "measures": _measures(problem),
        "steered": tuple(dict.fromkeys(x.name for x in variables if x.kind is Kind.INPUT)),
        "watch": watched(problem),
        "times": problem.start + step * np.arange(1, int(span / step + 1e-9) + 1),
    }


@dataclass(frozen=True, eq=False)
class Futures:
    """`filter` was made with the keywords of `asked_of`, and `particles` are one filter's, now."""

    problem: Problem
    filter: Filter
    particles: Particles

    @staticmethod
    def from_the_start(problem: Problem, method: str, dt: float | None, seed: int) -> Futures:
        asked = asked_of(problem, dt)
        made = Filter(problem.model, (), method=method, dt=dt, threads=problem.threads, **asked)
        start = made.start(1, values=problem.values or None, inputs=problem.inputs, seed=seed)
        return Futures(problem, made, start)

    def level_now(self, name: str) -> float:
        """Of an input's element, in the middle future."""
        variable, position = self.problem.model.locate(name)
        return float(
            np.nanmedian(np.moveaxis(self.particles[variable.name][0], 0, -1)[position or ()])
        )

    @property
    def last_time(self) -> float:
        """Over ten horizons a drift could go anywhere, so with one the aftermath is one horizon."""
        problem = self.problem
        if problem.model.drifts:
            return min(problem.last_time, 2 * problem.end - problem.start)
        return problem.last_time

    @property
    def idle(self) -> dict[str, Steps]:
        return {x.name: ((self.problem.start, x.default),) for x in self.problem.controls}

    def judge(self, plans: Sequence[Schedules], runs: int, seed: int) -> Outcomes:
        """Each plan meets the same `runs` futures, which `seed` picks."""
        drawn, size, parts = self.particles.sample(runs, seed), max(1, _RUNS_AT_ONCE // runs), []
        for first in range(0, len(plans), size):
            some = plans[first : first + size]
            copies = drawn.select(np.zeros(len(some), int), same_luck=True)
            parts.append(self.onward(copies, as_batch(some), seed))
        return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))

    def onward(
        self, particles: Particles, inputs: Mapping[str, Schedule], seed: int, spent: Any = 0.0
    ) -> Outcomes:
        """`spent` has the measures so far, of which only the integrals count."""
        paths = self.filter.ahead(
            particles, self.problem.end, inputs=inputs, seed=seed, stops=False
        )
        measures = paths.measures + np.where(self._taken(Reduction.INTEGRAL), spent, 0.0)
        return self.concluded([measures], paths.particles)

    def _taken(self, reduction: Reduction) -> np.ndarray:
        return np.array([each.reduction is reduction for each in _measures(self.problem)])

    def concluded(self, legs: Sequence[np.ndarray], particles: Particles) -> Outcomes:
        """From the measures of each stretch up to the horizon, and the particles there."""
        problem, count = self.problem, len(self.problem.limits)
        peaks, sums = self._taken(Reduction.PEAK), self._taken(Reduction.INTEGRAL)
        found = np.where(peaks, np.max(legs, 0), np.where(sums, np.sum(legs, 0), legs[-1]))
        during = found[..., :count]
        if self.last_time > problem.end and peaks.any():
            later = self.filter.ahead(particles, self.last_time, inputs=self._lifted(), stops=False)
            found = np.where(peaks, np.maximum(found, later.measures), found)
        worst, bound, effort, costs = np.split(found, [count, 2 * count, 2 * count + 1], axis=-1)
        cost = costs @ np.array([1.0, *(weight for weight, _ in problem.addends)])
        return Outcomes(worst, during, bound * signs(problem.limits), cost, effort[..., 0])

    def _lifted(self) -> dict[str, Schedule]:
        problem = self.problem
        lifted = {x.name: Schedule([problem.end], [x.default]) for x in problem.controls}
        for name in problem.inputs:
            if problem.model.locate(name)[0].kind is Kind.INPUT:
                lifted[name] = released(problem.experiment()).schedules[name]
        return lifted


def as_batch(plans: Sequence[Schedules]) -> dict[str, Schedule]:
    """A short schedule repeats its last step."""
    batch = {}
    for name in plans[0]:
        most = max(len(plan[name]) for plan in plans)
        steps = np.array([[*x[name], *x[name][-1:] * (most - len(x[name]))] for x in plans])
        batch[name] = Schedule(steps[..., 0], steps[..., 1])
    return batch
