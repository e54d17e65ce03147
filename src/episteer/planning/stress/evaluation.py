"""One plan, run in a batch of cases and judged: by the engine, or by runs with chance."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import NumericalError, UsageError
from episteer.model.expressions import Number, call
from episteer.model.model import Model
from episteer.model.parts import Kind, Limit, Measure, Reduction
from episteer.planning.feedback.mpc import Controller, stuck_warnings
from episteer.planning.feedback.threshold import with_rule
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import NothingToPlan, elements_of
from episteer.planning.problem.policies import Replanning, Rule
from episteer.planning.problem.problem import Cases, Problem
from episteer.planning.problem.rules import with_level_rules
from episteer.planning.storage import StoredPlan
from episteer.planning.verify.replay import (
    REPLAY_RTOL,
    Extremes,
    bounds_of,
    replay,
    signs,
    time_measure,
    worst_measure,
)
from episteer.simulation.aftermath import LIMIT_SLACK, rebound_warning, released
from episteer.simulation.experiment import Experiment, one_number, whole_number
from episteer.simulation.measure import measure_experiment

DEFAULT_RUNS = 500
_MOST_NUMBERS = 60_000_000


class Chance(NamedTuple):
    """The settings of runs with chance."""

    method: str
    runs: int
    dt: float | None
    seed: int
    risk: float


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Each array has an entry for each case. `applied` runs them again.

    `lasting` says that the case is kept and nothing rebounds. With chance, `extremes` is that of
    each case's worst run, and `broken_runs` counts the runs that break a limit.
    """

    applied: Problem
    extremes: Extremes
    kept: np.ndarray
    lasting: np.ndarray
    breaks_at: np.ndarray
    warnings: tuple[str, ...]
    chance: Chance | None = None
    broken_runs: np.ndarray | None = None
    # Whether the last case was found between the others.
    between: bool = False

    @property
    def excess(self) -> np.ndarray:
        return self.extremes.excess.max(axis=1)


class Evaluation:
    def __init__(
        self,
        problem: Problem,
        plan: StoredPlan,
        converted: Collection[str],
        seed: int,
        method: str,
        runs: Any,
        dt: Any,
        risk: Any,
    ) -> None:
        model, self._feedback, self._converted = problem.model, plan.feedback, converted
        self._moved = [element for name in plan.schedule for element in elements_of(model, name)]
        if both := [name for name in self._moved if name in problem.inputs]:
            raise UsageError(f"'{both[0]}' has a schedule, and the plan moves it too")
        self.problem = problem if self._feedback else problem.given(inputs=plan.schedule)
        self.chance = _read_chance(method, runs, dt, seed, risk)
        self._controller: Controller | None = None
        if isinstance(rule := self._feedback, Replanning):
            if self.chance is not None:
                raise UsageError("mpc cannot be tested on runs with chance; a threshold rule can")
            planning = replace(problem, aftermath=plan.aftermath)
            planning = formulation.with_controls(
                planning, rule.minimize, rule.move, None, converted
            )
            planning = with_level_rules(planning, rule.max_change, rule.round)
            self._controller = Controller(planning, rule)

    def refuse_varied(self, names: Collection[str]) -> None:
        for name in names:
            if set(elements_of(self.problem.model, name)) & set(self._moved):
                raise UsageError(f"'{name}' cannot be varied and also be moved by the plan")

    def open_problem(self, varied: Collection[str], aftermath: bool) -> Problem | None:
        """The problem of finding another plan with the same inputs, if any can be moved."""
        model, given = self.problem.model, [*self._moved, *self.problem.inputs]
        variables = {name: model.locate(name)[0] for name in given}
        move = [name for name, v in variables.items() if v.kind is Kind.INPUT and v.bounds]
        problem = replace(self.problem, aftermath=aftermath)
        try:
            return formulation.with_controls(
                problem, None, move or None, None, self._converted, varied
            )
        except NothingToPlan:
            return None

    def _applied(self, cases: Cases) -> tuple[Problem, list[str]]:
        if isinstance(self._feedback, Rule):
            return with_rule(self._feedback, self.problem, cases), []
        if self._controller is None:
            return self.problem.given(cases), []
        loops = self._controller.loops(cases)
        stuck = stuck_warnings(self.problem.model, [loop.stuck for loop in loops])
        return self._controller.scheduled(cases, loops), stuck

    def _looks_beyond(self, applied: Problem) -> bool:
        """As in `simulate`, there is no rebound to warn of unless an input was moved."""
        kinds = (applied.model.locate(name)[0].kind for name in (*applied.inputs, *applied.values))
        return self.problem.aftermath or self._feedback is not None or Kind.INPUT in kinds

    def extremes(self, cases: Cases) -> Extremes:
        experiment, problem = self._applied(cases)[0].experiment(), self.problem
        return replay(experiment, problem.limits, (), int(problem.aftermath)).overall

    def verdicts(self, cases: Cases) -> Verdicts:
        applied, warnings = self._applied(cases)
        if self.chance is not None:
            return self._by_chance(applied, self.chance)
        experiment, problem = applied.experiment(), self.problem
        found = replay(experiment, problem.limits, (), int(self._looks_beyond(applied)))
        if found.measured.failed.all():
            raise found.measured.error()
        extremes = found.judged(problem.aftermath)
        warnings += [*found.cautions(), *(() if problem.aftermath else found.rebounds())]
        if problem.aftermath and (np.isnan(extremes.worst).any(1) & ~found.measured.failed).any():
            warnings.append("a run that fails after the horizon counts as breaking its limits")
        breaks_at = np.full(len(extremes.worst), np.nan)
        if not extremes.holds.all():
            judged = released(experiment) if problem.aftermath else experiment
            judged = replace(judged, runs=len(breaks_at), rtol=REPLAY_RTOL)
            onsets = measure_experiment(judged, list(map(_onset, problem.limits))).values
            breaks_at = _first_break(extremes, onsets)
        lasting = found.overall.holds
        return Verdicts(applied, extremes, extremes.holds, lasting, breaks_at, tuple(warnings))

    def _by_chance(self, applied: Problem, chance: Chance) -> Verdicts:
        experiment, aftermath = applied.experiment(), self.problem.aftermath
        judged = released(experiment) if aftermath else experiment
        each, onsets, warnings = _drawn(applied, judged, chance)
        shape = (experiment.runs or 1, chance.runs)
        if np.isnan(each.worst).any(axis=1).all():
            raise NumericalError(next(iter(warnings[-1:]), "every run failed"))
        broken = ~each.holds.reshape(shape)
        if self._looks_beyond(applied) and not aftermath:
            after = _drawn(applied, released(experiment), chance)[0]
            rebounding = each.holds & np.isfinite(after.worst).all(axis=1) & ~after.holds
            warnings += _chance_rebounds(applied.model, applied.end, after, rebounding)
        worst = np.nan_to_num(each.excess, posinf=-np.inf).reshape(*shape, -1).argmax(axis=1)
        rows = worst + chance.runs * np.arange(shape[0])[:, None]
        picked = (np.take_along_axis(x, rows, 0) for x in (each.bound, each.worst, each.time))
        counts = broken.sum(axis=1)
        kept = counts <= chance.risk * chance.runs * (1 + 1e-12)
        first = np.fmin.reduce(_first_break(each, onsets).reshape(shape), axis=1)
        extremes = Extremes(each.limits, *picked)
        return Verdicts(applied, extremes, kept, kept, first, tuple(warnings), chance, counts)


def _read_chance(method: Any, runs: Any, dt: Any, seed: int, risk: Any) -> Chance | None:
    if isinstance(method, str) and method == "ode" and runs is dt is risk is None:
        return None
    from episteer.simulation.stochastic.trial import is_stochastic

    is_stochastic(method, runs=runs, dt=dt, risk=risk)
    share = 0.0 if risk is None else one_number(risk, "risk")
    if not 0 <= share < 1:
        raise UsageError(f"the risk is a share of the runs, from 0 to below 1, not {share:g}")
    count = DEFAULT_RUNS if runs is None else whole_number(runs, "runs")
    return Chance(method, count, dt, seed, share)


def _onset(limit: Limit) -> Measure:
    if limit.at_horizon:
        return Measure(Reduction.ONSET, Number(-1.0))
    slack = call("mul", LIMIT_SLACK, call("abs", limit.bound))
    return Measure(Reduction.ONSET, call("sub", limit.excess, slack))


def _first_break(extremes: Extremes, onsets: np.ndarray) -> np.ndarray:
    """A limit that is only grazed may show no crossing, and then breaks at its peak."""
    times = np.where(extremes.kept, np.nan, np.fmin(onsets, extremes.time))
    return np.fmin.reduce(np.where(np.isfinite(times), times, np.nan), axis=1)


def _drawn(
    applied: Problem, experiment: Experiment, chance: Chance
) -> tuple[Extremes, np.ndarray, list[str]]:
    """How each run of each case stands, and when it first breaks each limit."""
    from episteer.simulation.stochastic.measure import measure_draws

    limits, count = applied.limits, (experiment.runs or 1) * chance.runs
    if 3 * count * len(limits) > _MOST_NUMBERS:
        raise UsageError(f"{count:,} runs in all are too many", hint="take fewer runs or cases")
    measures = [measure(limit) for measure in (worst_measure, time_measure) for limit in limits]
    draws = measure_draws(
        applied.model,
        [*measures, *map(_onset, limits)],
        method=chance.method,
        runs=chance.runs,
        seed=chance.seed,
        dt=chance.dt,
        until=experiment.end,
        values=applied.values or None,
        inputs=experiment.schedules,
        threads=applied.threads,
    )
    peaks, times, onsets = np.split(draws.values.reshape(count, -1), 3, axis=1)
    bounds = np.repeat(bounds_of(experiment, limits), chance.runs, axis=0)
    worst, closing = peaks * signs(limits) + 0.0, [limit.at_horizon for limit in limits]
    if any(closing) and experiment.end > applied.end:
        # The same luck gives the same runs, which now stop at the horizon.
        during = _drawn(applied, applied.experiment(), chance)[0]
        worst, times = np.where(closing, during.worst, worst), np.where(closing, during.time, times)
    return Extremes(limits, bounds, worst, times), onsets, [*draws.warnings]


def _chance_rebounds(
    model: Model, end: float, after: Extremes, rebounding: np.ndarray
) -> list[str]:
    if not rebounding.any():
        return []
    excess = np.where(rebounding[:, None], after.excess, -np.inf)
    run, at = np.unravel_index(excess.argmax(), excess.shape)
    text = rebound_warning(model, after.limits[at], end, after.worst[run, at], after.time[run, at])
    return [f"in {rebounding.sum():,} of {len(rebounding):,} runs, {text}"]
