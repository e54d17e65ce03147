"""Single shooting: plans run on the batch engine, and scored in numbers of order one."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from episteer.kernels.frame import Results
from episteer.kernels.lowering import lower
from episteer.model.expressions import names_in
from episteer.model.parts import Measure, Reduction
from episteer.optimize.goal import Goal
from episteer.optimize.settings import FAILED
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Form, Settings
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.verify.replay import Replay, bounds_of, replay_plan, signs
from episteer.progress import checkpoint
from episteer.simulation.aftermath import released, worse
from episteer.simulation.experiment import Experiment
from episteer.simulation.measure import request_for
from episteer.simulation.solving import Solution, solve

_NUMBERS_PER_BATCH = 4_000_000


class Shooting:
    """A plan's scores are each limit's excess, then the objective, and then the effort.

    Each is the worst over `cases`, divided by its scale. The first `watched` are peaks over time.
    The runs go on to `reach`, which may stop short of the end of the aftermath.
    """

    def __init__(self, problem: Problem, form: Form, cases: Cases, reach: float | None = None):
        self.problem, self.form, self.cases = problem, form, cases
        self.reach = reach or (2 * problem.end if problem.aftermath else problem.end)
        self.limits, self.margin = len(problem.limits), 0.0
        self.objective, self.effort = self.limits, self.limits + 1
        self.watched = self.limits + (problem.objective.reduction is Reduction.PEAK)
        peaks = [Measure(Reduction.PEAK, worse(limit)) for limit in problem.limits]
        self.measures = [*peaks, problem.objective, problem.effort]
        self._request, self._numbers = request_for(self.measures)
        self.scales = np.ones(len(self.measures))
        self.price = self._pilot()

    def on(self, form: Form) -> Shooting:
        """The same runs, with the same scales, for plans of another form."""
        other = copy.copy(self)
        other.form = form
        return other

    def up_to(self, time: float) -> Shooting:
        """The same runs, stopped at `time`."""
        other = copy.copy(self)
        other.problem, other.reach = replace(self.problem, end=time, aftermath=False), time
        return other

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
        system = lower(experiment.model, self._request)
        operations = (system.work + 20 * system.moving) * (1 if experiment.model.discrete else 16)
        steps = float(solution.results[:, Results.STEPS].mean())
        self.handed_over = (len(solution.stiff) + len(solution.sliding)) / tuning.PILOT_RUNS
        price = tuning.PRICE_OF_OPERATION * operations * (steps + 20)
        return case_count(self.cases) * (price + tuning.PRICE_OF_HAND_OVER * self.handed_over)

    def _experiment(
        self, points: np.ndarray, picks: np.ndarray, rtol: float = tuning.SEARCH_RTOL
    ) -> Experiment:
        checkpoint()
        values, inputs = self.form.settings(points)
        experiment = self.problem.experiment(pick_cases(self.cases, picks) | values, inputs, rtol)
        if self.reach > self.problem.end:
            experiment = replace(released(experiment), end=self.reach)
        return experiment

    def _raw(self, experiment: Experiment) -> tuple[np.ndarray, Solution]:
        times = np.array([self.problem.end])
        solution = solve(experiment, self._request, times)
        peaks = self._peaks(solution)
        peaks[:, : self.limits] -= self._signed_bounds(experiment)
        ends = self._series(experiment, solution, times, self.watched)[:, :, 0]
        return np.column_stack([peaks, ends]), solution

    def _peaks(self, solution: Solution) -> np.ndarray:
        return solution.results[:, solution.columns.peaks :][:, self._numbers[: self.watched]]

    def _signed_bounds(self, experiment: Experiment) -> np.ndarray:
        return bounds_of(experiment, self.problem.limits) * signs(self.problem.limits)

    def _series(
        self, experiment: Experiment, solution: Solution, times: np.ndarray, first: int = 0
    ) -> np.ndarray:
        """What each measure from `first` on reduces, with shape (runs, measures, times)."""
        recorded = solution.unpack(solution.trajectory)
        integrals = [recorded[name] for name in recorded if name not in experiment.model.by_name]
        measures = self.measures[first:]
        plain = [each.value for each in measures if each.reduction is not Reduction.INTEGRAL]
        evaluator = experiment.evaluator(set().union(*map(names_in, plain)), times, recorded)
        runs = experiment.runs or 1
        series = np.empty((runs, len(measures), len(times)))
        for at, each in enumerate(measures):
            if each.reduction is Reduction.INTEGRAL:
                series[:, at] = integrals[self._numbers[first + at]]
            else:
                flat = np.broadcast_to(evaluator.expression(each.value), runs * len(times))
                series[:, at] = flat.reshape(runs, len(times))
        series[solution.failed] = np.nan
        return series

    def paired(self, points: np.ndarray, picks: np.ndarray, exact: bool = False) -> np.ndarray:
        """The scores of each point in its own case."""
        size = max(16, _NUMBERS_PER_BATCH // (len(self.problem.model.states) + self.form.size + 50))
        rtol = tuning.GRADIENT_RTOL if exact else tuning.SEARCH_RTOL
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

    def sampled(self, points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores before any maximum is taken, at each point's own row of `times`.

        The watched ones have shape (points, watched, cases, times + 1), with the peak last. The
        others have (points, others, cases).
        """
        count = case_count(self.cases)
        numbers = count * times.shape[1] * (len(self.problem.model.states) + len(self.scales))
        size = max(1, _NUMBERS_PER_BATCH // numbers)
        parts = [
            self._sampled(
                points[at : at + size], times if len(times) == 1 else times[at : at + size]
            )
            for at in range(0, len(points), size)
        ]
        series = _tamed(np.concatenate(parts) / self.scales[:, None])
        series = series.reshape(len(points), count, *series.shape[1:]).swapaxes(1, 2)
        return series[:, : self.watched], series[:, self.watched :, :, -1]

    def _sampled(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        experiment = self._experiment(*self._crossed(points), tuning.GRADIENT_RTOL)
        wanted = np.column_stack([times, np.full(len(times), self.problem.end)])
        shared, where = np.unique(wanted, return_inverse=True)
        solution = solve(experiment, self._request, shared)
        series, where = self._series(experiment, solution, shared), where.reshape(wanted.shape)
        if len(where) == 1:
            series = series[:, :, where[0]]
        else:
            where = np.repeat(where, case_count(self.cases), axis=0)
            series = np.take_along_axis(series, where[:, None, :], axis=2)
        series[:, : self.watched, -1] = self._peaks(solution)
        series[:, : self.limits] -= self._signed_bounds(experiment)[:, :, None]
        return series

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
