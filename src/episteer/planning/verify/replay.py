"""The judge of every plan: the engine at tight tolerance, on the continuous solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from episteer.model.expressions import Time
from episteer.model.parts import Limit, Measure, Reduction
from episteer.planning.problem.problem import Problem
from episteer.simulation.aftermath import bound_of, is_kept, rebound_warning, released, worse
from episteer.simulation.cautions import cautions
from episteer.simulation.experiment import Experiment
from episteer.simulation.measure import Measured, measure_experiment
from episteer.simulation.run import LimitCheck

REPLAY_RTOL = 1e-11


@dataclass(frozen=True, eq=False)
class Extremes:
    """How runs stand against limits. Arrays have shape (runs, limits); a failed run's are NaN."""

    limits: tuple[Limit, ...]
    bound: np.ndarray
    worst: np.ndarray
    time: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return is_kept(self.worst * signs(self.limits), self.bound * signs(self.limits), True)

    @property
    def holds(self) -> np.ndarray:
        """For each run, whether it keeps every limit."""
        return np.asarray(self.kept.all(axis=1))

    @property
    def excess(self) -> np.ndarray:
        """How far each limit is broken, as a share of any bound but 0; huge for a failed run."""
        gap = (self.worst - self.bound) * signs(self.limits)
        return np.nan_to_num(gap / np.where(self.bound == 0, 1.0, np.abs(self.bound)), nan=np.inf)

    def tightest(self) -> tuple[int, int]:
        """The run and the limit that are the most broken, or the nearest to it."""
        run, limit = np.unravel_index(self.excess.argmax(), self.worst.shape)
        return int(run), int(limit)

    def checks(self) -> tuple[LimitCheck, ...]:
        """Each limit in the run that is worst for it."""
        kept, runs = np.asarray(self.kept.all(axis=0)).tolist(), self.excess.argmax(0).tolist()
        return tuple(self.check(run, at, kept[at]) for at, run in enumerate(runs))

    def check(self, run: int, at: int, kept: bool) -> LimitCheck:
        """The limit `at` in one run, with the caller's verdict."""
        bound, worst, time = (float(x[run, at]) for x in (self.bound, self.worst, self.time))
        return LimitCheck(self.limits[at].label, self.limits[at].upper, bound, worst, time, kept)


@dataclass(frozen=True, eq=False)
class Replay:
    """`during` is up to the horizon, and `overall` takes in the aftermath.

    `measures` has a column for each one asked for, up to the horizon, and `later` likewise up to
    the end of the aftermath.
    """

    during: Extremes
    overall: Extremes
    measures: np.ndarray
    later: np.ndarray
    measured: Measured

    def judged(self, aftermath: bool) -> Extremes:
        return self.overall if aftermath else self.during

    def costs(self, problem: Problem) -> np.ndarray:
        """The cost in each run. A peak counts also if it comes in the aftermath."""
        total = np.zeros(len(self.measures))
        terms = [(0, (1.0, problem.objective)), *enumerate(problem.addends, 2)]
        for at, (sign, term) in terms:
            value = self.measures[:, at]
            lasts = problem.aftermath and term.reduction is Reduction.PEAK
            total += sign * (np.maximum(value, self.later[:, at]) if lasts else value)
        return total

    def cautions(self) -> tuple[str, ...]:
        """What `simulate` would warn of up to the horizon."""
        experiment = self.measured.experiment
        single = experiment.only(0) if experiment.runs == 1 else experiment
        return cautions(single, self.measured.solution)

    def rebounds(self) -> list[str]:
        """A warning for each limit that a run keeps up to the horizon and breaks after it."""
        experiment, after, found = self.measured.experiment, self.overall, []
        rebounding = self.during.kept & ~after.kept & np.isfinite(after.worst)
        for at in np.flatnonzero(rebounding.any(axis=0)):
            run = np.where(rebounding[:, at], after.excess[:, at], -np.inf).argmax()
            worst, time = after.worst[run, at], after.time[run, at]
            text = rebound_warning(experiment.model, after.limits[at], experiment.end, worst, time)
            among = f"in {rebounding[:, at].sum():,} of {len(rebounding):,} cases, "
            found.append(among + text if len(rebounding) > 1 else text)
        return found


def standing(problem: Problem, found: Replay) -> tuple[float, float]:
    """By how much a plan breaks its limits, and then its cost: the less, the better."""
    extremes = found.judged(problem.aftermath)
    broken = 0.0 if extremes.holds.all() else float(extremes.excess.max())
    return broken, float(np.nan_to_num(found.costs(problem).max(), nan=np.inf))


def worst_measure(limit: Limit) -> Measure:
    """What gives the limit's worst value, negated for a lower limit."""
    return Measure(limit.reduction if limit.at_horizon else Reduction.PEAK, worse(limit))


def time_measure(limit: Limit) -> Measure:
    """What gives the time of that value."""
    if limit.at_horizon:
        return Measure(Reduction.FINAL, Time())
    return Measure(Reduction.PEAK_TIME, worse(limit))


def signs(limits: Sequence[Limit]) -> np.ndarray:
    return np.array([1.0 if limit.upper else -1.0 for limit in limits])


def bounds_of(experiment: Experiment, limits: Sequence[Limit]) -> np.ndarray:
    """Shape (runs, limits)."""
    bounds = np.empty((experiment.runs or 1, len(limits)))
    for at, limit in enumerate(limits):
        bounds[:, at] = bound_of(experiment, limit)
    return bounds


def watch(
    experiment: Experiment, limits: Sequence[Limit], measures: Sequence[Measure] = ()
) -> tuple[Extremes, np.ndarray, Measured]:
    """Run `experiment` to its end. Also gives the values of `measures`."""
    peaks = [measure(limit) for limit in limits for measure in (worst_measure, time_measure)]
    measured = measure_experiment(experiment, [*peaks, *measures])
    found, others = np.split(measured.values, [len(peaks)], axis=1)
    worst = found[:, ::2] * signs(limits) + 0.0
    extremes = Extremes(tuple(limits), bounds_of(experiment, limits), worst, found[:, 1::2])
    return extremes, others, measured


def replay_plan(problem: Problem) -> Replay:
    """The runs with what `problem` fixes. It measures the objective, effort and addends."""
    running = not all(limit.at_horizon for limit in problem.limits)
    patience = problem.patience if problem.aftermath or running else 0
    measures = [problem.objective, problem.effort, *problem.terms[1:]]
    return replay(problem.experiment(), problem.limits, measures, patience)


def replay(
    experiment: Experiment,
    limits: Sequence[Limit],
    measures: Sequence[Measure] = (),
    patience: int = 1,
) -> Replay:
    """The aftermath lasts `patience` times as long as usual, which may be 0."""
    # A single run counts as a batch here, to share the kernel that a search has compiled.
    experiment = replace(experiment, runs=experiment.runs or 1, rtol=REPLAY_RTOL)
    during, values, measured = watch(experiment, limits, measures)
    if not patience:
        return Replay(during, during, values, values, measured)
    freed = released(experiment)
    freed = replace(freed, end=freed.end + (patience - 1) * (freed.end - experiment.end))
    after, later, _ = watch(freed, limits, measures)
    # The two runs take different steps, so up to the horizon the first one counts.
    worse_after = (after.time >= experiment.end) & ~(after.excess <= during.excess)
    worse_after |= np.isnan(after.worst)
    worse_after &= ~np.isnan(during.worst) & np.array([not x.at_horizon for x in limits], bool)
    worst = np.where(worse_after, after.worst, during.worst)
    time = np.where(worse_after, after.time, during.time)
    return Replay(
        during, Extremes(during.limits, during.bound, worst, time), values, later, measured
    )
