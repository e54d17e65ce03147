"""Replanning on noisy, late reports, in many simulated outbreaks at once.

In each outbreak a filter estimates the state from the reports alone. The controller then tries
changes to its last plan on that estimate, and applies the first step of the cheapest that is safe.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.arrays import ArrayEvaluator
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import Control
from episteer.planning.problem.parameterization import Hold, merged
from episteer.planning.problem.policies import Replanning
from episteer.planning.problem.problem import Problem
from episteer.planning.risk.doubt import Doubt
from episteer.planning.risk.futures import (
    Futures,
    Lived,
    Outcomes,
    Schedules,
    as_batch,
    asked_of,
    watched,
)
from episteer.planning.risk.search import PLAIN
from episteer.planning.search.sturdy import in_plain_steps
from episteer.progress import announce
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.particles import Particles, Paths
from episteer.simulation.filtering.series import Series, slack
from episteer.simulation.schedules import Schedule

_PARTICLES, _LOOKS = 200, 40
_MOST_DECISIONS = 120


@dataclass(frozen=True)
class Estimating(Replanning):
    """It sees reports that are `delay` old, and never the state."""

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"kind": "mpc on reports"}


class Outbreaks:
    """The true systems have the values `truth`, of which the controller knows nothing."""

    def __init__(
        self, problem: Problem, doubt: Doubt, rule: Replanning, truth: Mapping[str, Any], seed: int
    ) -> None:
        formulation.true_case(problem, truth)
        self._problem, self._doubt, self._rule, self._seed = problem, doubt, rule, seed
        times = formulation.interval_starts(problem, rule.hold)
        if len(times) > _MOST_DECISIONS:
            message = f"observe allows {_MOST_DECISIONS} decisions, not {len(times):,}"
            raise UsageError(message, hint="give a longer --hold")
        controls = [in_plain_steps(control, PLAIN) for control in problem.controls]
        self._form = Hold(controls, problem.end, problem.model.dt, times)
        self._series = _series(problem, rule.hold)
        self._filter = Filter(
            problem.model,
            self._series,
            method=doubt.method,
            dt=doubt.dt,
            threads=problem.threads,
            **asked_of(problem, doubt.dt),
        )
        self._truths = self._begun(1, doubt.runs, seed + 1, truth)
        self.warnings: tuple[str, ...] = ()

    def _begun(self, count: int, filters: int, seed: int, truth: Mapping[str, Any]) -> Particles:
        values, inputs = {**self._problem.values, **truth} or None, self._problem.inputs
        return self._filter.start(count, values=values, inputs=inputs, filters=filters, seed=seed)

    def believed(self) -> Futures:
        """The futures at the start, by the model."""
        return Futures(self._problem, self._filter, self._begun(1, 1, self._seed, {}))

    def under(self, plan: Schedules) -> Lived:
        inputs = as_batch([plan] * self._truths.filters)
        return self._lived([self._filter.ahead(self._truths, self._problem.end, inputs=inputs)])

    def steered(self, first: Schedules) -> tuple[Lived, list[Schedules]]:
        """Also gives what was applied in each outbreak. All begin with the plan `first` in mind."""
        form, count, truths = self._form, self._truths.filters, self._truths
        point = form.averaged({name: Schedule(*zip(*x, strict=True)) for name, x in first.items()})
        shares = form.shares(point[None]).repeat(count, axis=0)
        away = shares[0] - form.rest()
        furthest = np.take_along_axis(away, np.abs(away).argmax(axis=1)[:, None], axis=1)
        strongest = np.where(furthest == 0, form.rest() < 0.5, furthest > 0).astype(float)
        reports = {each.name: np.full((count, len(each.end)), np.nan) for each in self._series}
        belief, legs = self._begun(_PARTICLES, count, self._seed + 2, {}), []
        spent = np.zeros((count, 1, 1))
        for step, (now, following) in enumerate(zip(form.times, form.edges[1:], strict=True)):
            announce("replanning in simulated outbreaks", step / len(form.times))
            applied = self._inputs(shares)
            belief = self._informed(belief, now - self._rule.delay, reports, applied)
            present = belief.sample(_LOOKS, self._seed + step)
            if now > present.time:
                present = self._filter.ahead(present, now, inputs=applied, stops=False).particles
            options = _changes(shares, step, form.rest(), strongest)
            shares = self._chosen(present, options, step, spent)
            applied = self._inputs(shares)
            # What has gone of a budget is the controller's estimate, like the state.
            expected = self._filter.ahead(present, following, inputs=applied, stops=False)
            spent = spent + np.nan_to_num(expected.measures).mean(axis=1, keepdims=True)
            legs.append(self._filter.ahead(truths, following, inputs=applied))
            truths = legs[-1].particles
            for name, drawn in legs[-1].reports.items():
                reports[name][:, drawn.rows] = drawn.draws[:, 0]
        if lost := int(np.isinf(belief.log_likelihood).sum()):
            self.warnings = (
                f"in {lost} of {count} outbreaks the filter met a report that it could not explain",
            )
        times, levels = form.times.tolist(), self._inputs(shares).items()
        return self._lived(legs), [
            {name: merged(times, x.levels[at].tolist(), form.end) for name, x in levels}
            for at in range(count)
        ]

    def _inputs(self, shares: np.ndarray) -> dict[str, Schedule]:
        return self._form.settings(shares.reshape(len(shares), -1))[1]

    def _informed(
        self,
        belief: Particles,
        until: float,
        reports: Mapping[str, np.ndarray],
        applied: Mapping[str, Schedule],
    ) -> Particles:
        if until <= belief.time:
            return belief
        first, last = (time + slack(time) for time in (belief.time, until))
        due = {each.name: (first < each.end) & (each.end <= last) for each in self._series}
        known = {name: reports[name][:, rows] for name, rows in due.items() if rows.any()}
        return self._filter.assimilate(belief, until, reports=known, inputs=applied)

    def _chosen(
        self, present: Particles, options: np.ndarray, step: int, spent: np.ndarray
    ) -> np.ndarray:
        """Of each outbreak's `options`: the cheapest that is safe, or else the safest."""
        count, each = options.shape[:2]
        copies = present.select(np.arange(count).repeat(each), same_luck=True)
        inputs = self._inputs(options.reshape(count * each, *options.shape[2:]))
        futures = Futures(self._problem, self._filter, present)
        found = futures.onward(copies, inputs, self._seed + 3 + step, spent.repeat(each, axis=0))
        margins = [self._rule.margin * self._problem.on_states(x) for x in self._problem.limits]
        found = found._replace(bound=found.bound - margins * np.abs(found.bound))
        # Each decision takes a risk anew, so none may spend all of it.
        over = np.maximum(found.overshoot(self._doubt.risk / 2), 0).reshape(count, each)
        cost, effort = (x.reshape(count, each) for x in (found.mean_cost(), found.effort.mean(1)))
        best = np.lexsort((effort, cost, over), axis=1)[:, 0]
        # As they are applied, so that no later change of mind can rewrite the past.
        levels = self._form.levels(options[np.arange(count), best].reshape(count, -1))
        return np.stack(list(map(Control.share, self._form.controls, levels)), axis=1)

    def _lived(self, legs: list[Paths]) -> Lived:
        problem, last = self._problem, legs[-1].particles
        futures = replace(self.believed(), particles=last)
        found = futures.concluded([leg.measures for leg in legs], last)
        values = {
            name: np.concatenate([leg[name][:, 0] for leg in legs], axis=1)
            for name in watched(problem)
        }
        time = np.concatenate([leg.time for leg in legs])
        return Lived(Outcomes(*(part.swapaxes(0, 1) for part in found)), time, values)


def _changes(shares: np.ndarray, step: int, rest: np.ndarray, strongest: np.ndarray) -> np.ndarray:
    """Plans near `shares` that differ from `step` on, as (outbreaks, options, inputs, steps)."""
    plan = shares[..., step:] - rest
    none, ahead = np.zeros_like(plan[..., :1]), np.arange(plan.shape[-1])
    later = np.concatenate([none, plan[..., :-1]], axis=-1)
    sooner = np.concatenate([plan[..., 1:], none], axis=-1)
    push = strongest - rest
    options = [
        *(factor * plan for factor in (1, 0, 0.7, 0.88, 1.15)),
        later,
        sooner,
        np.where(np.abs(later) > np.abs(plan), later, plan),
        np.where(np.abs(sooner) < np.abs(plan), sooner, plan),
        plan + 0.2 * push * (ahead < 1),
        plan + 0.2 * push * (ahead < 4),
        plan + 0.5 * push * (ahead < 2),
    ]
    whole = shares[:, None].repeat(len(options), axis=1)
    whole[..., step:] = np.clip(rest + np.stack(options, axis=1), 0, 1)
    return whole


def _series(problem: Problem, hold: float) -> list[Series]:
    """Each `observe` line reports every `hold`, or more often if its `over` is shorter."""
    model, series = problem.model, []
    if not model.observations:
        hint = "add a line such as: observe cases = poisson(new(infection))"
        raise UsageError("the model has no observe line, so there are no reports", hint=hint)
    values = ArrayEvaluator(model, problem.experiment().arrays)
    for seen in model.observations:
        if seen.columns:
            raise UsageError(f"reports of '{seen.column}' need the column '{seen.columns[0]}'")
        length = hold if seen.over is None else float(values.expression(seen.over)[0])
        spacing = min(length, hold)
        count = int((problem.end - problem.start) / spacing + 1e-9)
        end = problem.start + spacing * np.arange(1, count + 1)
        series.append(Series(seen.column, seen.noise, seen.args, end - length, end, end * np.nan))
    return series
