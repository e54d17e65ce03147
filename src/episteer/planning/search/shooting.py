"""Single shooting: plans run on the batch engine, and scored in numbers of order one."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from episteer.kernels.frame import Results
from episteer.kernels.lowering import lower
from episteer.model.expressions import names_in
from episteer.model.parts import SETTABLE, Reduction
from episteer.optimize.goal import Goal
from episteer.optimize.settings import FAILED
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Form, Settings, Stepped
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.search.stretching import Stretching
from episteer.planning.verify.replay import Replay, bounds_of, replay_plan, signs, worst_measure
from episteer.progress import checkpoint
from episteer.simulation.aftermath import released
from episteer.simulation.derivatives.directions import Directions
from episteer.simulation.derivatives.readings import Measures, read, take_readings
from episteer.simulation.derivatives.slopes import differentiate
from episteer.simulation.experiment import Experiment
from episteer.simulation.schedules import Schedule
from episteer.simulation.solving import Solution

_NUMBERS_PER_BATCH = 4_000_000


class Shooting:
    """A plan's scores are each limit's excess, then the objective, and then the effort.

    Each is the worst over `cases`, divided by its scale. The first `watched` are peaks over time,
    unless they are `at_end`.
    The runs go on to `reach`, which may stop short of the end of the aftermath.
    """

    def __init__(self, problem: Problem, form: Form, cases: Cases, reach: float | None = None):
        self.problem, self.form, self.cases = problem, form, cases
        self.span = problem.end - problem.start
        self.reach = problem.end + self.span * problem.aftermath if reach is None else reach
        self.limits, self.margin = len(problem.limits), 0.0
        self.objective, self.effort = self.limits, self.limits + 1
        self.watched = self.limits + (problem.objective.reduction is Reduction.PEAK)
        self.measures = [*map(worst_measure, problem.limits), problem.objective, problem.effort]
        self.at_end = np.array([each.reduction is not Reduction.PEAK for each in self.measures])
        taken = [*self.measures, *problem.terms[1:]]
        self._measures = problem.model.memo(("measures", *taken), lambda: Measures(taken))
        # The column in which each addend is read: that of the whole run, or of the horizon.
        self._columns = [-1 if x.reduction is Reduction.PEAK else -2 for x in problem.terms[1:]]
        self._latest: tuple[Any, bytes, Experiment] | None = None
        moved = {problem.model.locate(control.name)[0].name for control in problem.controls}
        stored = [v.name for v in problem.model.of_kind(*SETTABLE)]
        starts = problem.model.needs(set().union(*map(problem.model.reads.__getitem__, stored)))
        bounds = problem.model.needs(set().union(*(names_in(x.bound) for x in problem.limits)))
        # Whether the first levels count for more than the schedules. A delay sees them early.
        self._moves_start = bool(moved & (starts | bounds) or problem.model.delays)
        self._stretching: Stretching | None = None
        self.scales = np.ones(len(self.measures))
        self.price = self._pilot()

    def on(self, form: Form) -> Shooting:
        """The same runs, with the same scales, for plans of another form."""
        other = copy.copy(self)
        other.form, other._stretching = form, None
        return other

    def up_to(self, time: float) -> Shooting:
        """The same runs, stopped at `time`."""
        other = copy.copy(self)
        other.problem, other.reach = replace(self.problem, end=time, aftermath=False), time
        return other

    @property
    def stretching(self) -> Stretching:
        if self._stretching is None:
            assert isinstance(self.form, Stepped)
            self._stretching = Stretching(self.form, partial(self.scores, exact=True))
        return self._stretching

    @property
    def full_reach(self) -> float:
        return self.problem.last_time

    def goal(self) -> Goal:
        """The least objective with every limit kept, and those on the states by `margin`."""
        margins = [self.margin * self.problem.on_states(limit) for limit in self.problem.limits]
        return Goal((self.objective,), np.append(np.negative(margins), [np.inf, np.inf]))

    def _pilot(self) -> float:
        """Set the scales from a few plans, and give the price of trying one on all the cases."""
        points = self.form.draw(np.random.default_rng(0), tuning.PILOT_RUNS)
        experiment = self._experiment(points, np.arange(tuning.PILOT_RUNS) % case_count(self.cases))
        raw, solution = self._raw(experiment)
        sizes = np.where(np.isfinite(raw), np.abs(raw), 0.0).max(axis=0)
        bounds = np.abs(bounds_of(experiment, self.problem.limits)).min(axis=0)
        sizes[: self.limits] = np.where(bounds > 0, bounds, sizes[: self.limits])
        self.scales = np.where(sizes > 0, sizes, 1.0)
        system = lower(experiment.model, self._measures.request)
        operations = (system.work + 20 * system.moving) * (1 if experiment.model.discrete else 16)
        steps, stiff = solution.results[:, [Results.STEPS, Results.STIFF_STEPS]].mean(axis=0)
        self.slides = bool(solution.sliding)
        steps += tuning.PRICE_OF_STIFF_STEP * stiff + 20
        return case_count(self.cases) * tuning.PRICE_OF_OPERATION * operations * float(steps)

    def _experiment(
        self, points: np.ndarray, picks: np.ndarray, rtol: float = tuning.SEARCH_RTOL
    ) -> Experiment:
        checkpoint()
        values, inputs = self.form.settings(points)
        experiment = self.problem.experiment(pick_cases(self.cases, picks) | values, inputs, rtol)
        if self.reach > self.problem.end:
            experiment = replace(released(experiment), end=self.reach)
        if self.problem.origin is not None:
            # What the run has reached by then no longer follows the levels that it starts with.
            fixed = sorted(self.problem.origin[1].keys() & experiment.model.by_name.keys())
            experiment = replace(experiment, overridden=(*experiment.overridden, *fixed))
        return experiment

    def _raw(self, experiment: Experiment) -> tuple[np.ndarray, Solution]:
        taken = take_readings(experiment, self._measures, np.array([self.problem.end]))
        values = self._added(taken.values(self._measures, self._measures.probes))
        raw = np.where(self.at_end, values[:, :, 0], values[:, :, 1])
        raw[:, : self.limits] -= self._signed_bounds(experiment)
        return raw, taken.solution

    def _added(self, values: np.ndarray) -> np.ndarray:
        """Readings or their slopes, with the addends in the objective. The last time is the end."""
        count = len(self.measures)
        for at, (sign, _) in enumerate(self.problem.addends):
            values[:, self.objective] += sign * values[:, count + at, self._columns[at]][:, None]
        return values[:, :count]

    def _signed_bounds(self, experiment: Experiment) -> np.ndarray:
        return bounds_of(experiment, self.problem.limits) * signs(self.problem.limits)

    def paired(self, points: np.ndarray, picks: np.ndarray, exact: bool = False) -> np.ndarray:
        """The scores of each point in its own case."""
        size = max(16, _NUMBERS_PER_BATCH // (len(self.problem.model.states) + self.form.size + 50))
        rtol = tuning.EXACT_RTOL if exact else tuning.SEARCH_RTOL
        parts = (slice(first, first + size) for first in range(0, len(points), size))
        raw = [self._raw(self._experiment(points[at], picks[at], rtol))[0] for at in parts]
        return _tamed(np.concatenate(raw) / self.scales)

    def scores(self, points: np.ndarray, exact: bool = False) -> np.ndarray:
        """Shape (points, scores)."""
        each = self.paired(*self._crossed(points), exact)
        return each.reshape(len(points), case_count(self.cases), -1).max(axis=1)

    def _crossed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = case_count(self.cases)
        return np.repeat(points, count, axis=0), np.tile(np.arange(count), len(points))

    def _in_all_cases(self, point: np.ndarray) -> Experiment:
        """The last one is kept: slopes are wanted where values were, and little else changes."""
        setting = self.form, self.problem, self.reach
        if self._latest is None or self._latest[0] != setting:
            return self._keep(setting, point, None)
        return (
            self._latest[2]
            if self._latest[1] == point.tobytes()
            else self._keep(setting, point, self._latest[2])
        )

    def _keep(self, setting: Any, point: np.ndarray, last: Experiment | None) -> Experiment:
        if last is None or self._moves_start:
            experiment = self._experiment(*self._crossed(point[None]), tuning.EXACT_RTOL)
            self._bounds = self._signed_bounds(experiment)[:, :, None]
        else:
            checkpoint()
            schedules = dict(last.schedules)
            for name, new in self.form.settings(point[None])[1].items():
                old, count = schedules[name], new.times.shape[-1]
                times, levels = old.times.copy(), old.levels.copy()
                times[..., :count], levels[..., :count] = new.times, new.levels
                schedules[name] = Schedule(times, levels)
            experiment = replace(last, schedules=schedules)
        self._latest = setting, point.tobytes(), experiment
        return experiment

    def sampled(self, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The scores before any maximum is taken, with shape (scores, cases, times + 1).

        A column is at one of `times`, and the last is of the whole run, up to `reach`.
        """
        experiment = self._in_all_cases(point)
        values = self._added(read(experiment, self._measures, times))
        values[:, : self.limits] -= self._bounds
        return _tamed(values / self.scales[:, None]).swapaxes(0, 1)

    def slopes(
        self,
        point: np.ndarray,
        times: np.ndarray,
        moves: np.ndarray | None,
        scores: np.ndarray,
        cases: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        """Those of `sampled[scores, cases, columns]`, with a column for each smooth coordinate.

        The last of `times` is the horizon, and `moves` has the slopes of `times` themselves.
        """
        experiment = replace(self._in_all_cases(point), rtol=tuning.SEARCH_RTOL)
        directions = self._directions(point, experiment)
        found = np.empty((len(scores), directions.count))
        # With many coordinates, each case goes alone: it has few rows, which the adjoint takes.
        size = 1 if directions.count > tuning.FEW_LEVELS else case_count(self.cases)
        for first in np.unique(cases // size * size).tolist():
            own = np.flatnonzero(cases // size * size == first)
            taken = np.union1d(columns[own], [len(times) - 1, len(times)])
            places = taken.searchsorted(columns[own])
            wanted = np.zeros((len(self.measures) + len(self._columns), len(taken)), bool)
            wanted[scores[own], places] = True
            addends = len(self.measures) + np.arange(len(self._columns))
            wanted[addends, np.array(self._columns, int)] = self.objective in scores[own]
            rows = None if moves is None else moves[self.form.smooth][:, taken[:-1]]
            each = differentiate(
                experiment.only(slice(first, first + size)),
                self._measures,
                times[taken[:-1]],
                replace(directions, rows=rows),
                wanted,
            )
            found[own] = self._added(each.slopes)[cases[own] - first, scores[own], places]
        return np.where(np.isfinite(found), found / self.scales[scores, None], 0.0)

    def _directions(self, point: np.ndarray, experiment: Experiment) -> Directions:
        form, smooth = self.form, self.form.smooth
        assert isinstance(form, Stepped)
        shifts, levels, switches = form.start_slopes(point), {}, {}
        for control, slopes in zip(form.controls, form.level_slopes, strict=True):
            # The release at the horizon is one more switch, which no plan moves.
            released = experiment.schedules[control.name].times.shape[-1] - slopes.shape[1]
            still = np.zeros((np.count_nonzero(smooth), released))
            levels[control.name] = np.hstack([slopes[smooth], still])
            if shifts is not None:
                switches[control.name] = np.hstack([shifts[smooth], still])
        return Directions(len(still), {}, levels, switches)

    def replay(self, settings: Settings, cases: Cases | None = None) -> Replay:
        """One plan in each of `cases`, or of the usual ones, to the end of the aftermath."""
        problem, (values, inputs) = self.problem, settings
        cases = self.cases if cases is None else cases
        return replay_plan(problem.given({**cases, **values}, inputs))

    def replayed_scores(self, found: Replay) -> np.ndarray:
        """Shape (cases, scores)."""
        extremes = found.judged(self.problem.aftermath)
        measures = np.column_stack([found.costs(self.problem), found.measures[:, 1]])
        excess = (extremes.worst - extremes.bound) * signs(extremes.limits)
        return _tamed(np.column_stack([excess, measures]) / self.scales)


def _tamed(scores: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(scores), FAILED, np.clip(scores, -FAILED, FAILED))
