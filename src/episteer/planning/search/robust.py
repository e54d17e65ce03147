"""One plan for a whole set of cases: the worst one joins the search, until none is worse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episteer.optimize.settings import FAILED
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Form, Hold
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.problem.uncertainty import UncertaintySet, joined
from episteer.planning.search.local_search import too_large
from episteer.planning.search.multistart import Candidate, PlanSearch
from episteer.planning.search.shooting import Shooting
from episteer.planning.verify.replay import Extremes, Replay, replay_plan
from episteer.progress import announce


@dataclass(frozen=True, eq=False)
class RobustPlan:
    """`replay` is of `best` in the cases of `checked`. Those of `binding` shaped it.

    It aimed the share `margin` short of the limits.
    """

    best: Candidate
    checked: Cases
    replay: Replay
    binding: Cases
    margin: float = 0.0


def robust_plan(
    problem: Problem,
    form: Form,
    uncertainty: UncertaintySet,
    rng: np.random.Generator,
    seeds: Sequence[np.ndarray] = (),
    effort: float = 1.0,
) -> RobustPlan:
    """The cost is the largest over the cases. If no plan keeps the limits, the nearest one."""
    if not uncertainty.columns:
        best = PlanSearch(Shooting(problem, form, {}), rng).plan(seeds, effort)
        return RobustPlan(best, {}, best.replay, {})
    chosen, reach, quick = _opening(problem, uncertainty), None, min(effort, tuning.QUICK_EFFORT)
    if effort and isinstance(form, Hold) and form.smooth.all() and form.size > tuning.FEW_LEVELS:
        # Much the same cases matter to a plan with longer steps, and that is far quicker to find.
        stride = -(-len(form.times) // max(1, tuning.FEW_LEVELS // 2 // len(form.controls)))
        coarse = Hold(form.controls, form.end, form.dt, form.times[::stride])
        if coarse.size <= tuning.FEW_LEVELS:
            guide = robust_plan(problem, coarse, uncertainty, rng, effort=quick)
            chosen = uncertainty.thinned(guide.binding)
            seeds = [*seeds, form.averaged(guide.best.settings[1])]
            quick = 0.0
    # Quick searches find the cases that matter, and a full one then makes the most of them.
    share, searched_fully = quick, effort <= tuning.QUICK_EFFORT
    margin, many = 0.0, isinstance(form, Hold) and form.size > tuning.FEW_LEVELS
    # Whole steps that suited fewer cases are hard to retrace, so there the first seed stays.
    kept = [] if form.smooth.all() else list(seeds[:1])
    for done in range(tuning.ROBUST_ROUNDS):
        shooting = Shooting(problem, form, uncertainty.cases(chosen), reach)
        shooting.margin = margin
        search = PlanSearch(shooting, rng)
        best = search.plan(seeds, share)
        announce("looking for a worse case")
        judge = _WorstCaseSearch(shooting, best, uncertainty)
        worst, added = judge.worst_cases(rng)
        binding = judge.telling(chosen, tuning.BINDING)
        seeds, reach, share = [best.point, *kept], shooting.reach, quick
        # Many short steps leave few local optima, so there any plan that holds will do.
        enough = searched_fully or (isinstance(form, Hold) and search.keeps(best))
        if best.scores.max() >= FAILED or (added is None and enough):
            break
        most_margin = min(tuning.FIRST_ROBUST_MARGIN * 2**done, tuning.MOST_ROBUST_MARGIN)
        if added is None:
            share, searched_fully = effort, True
        elif many and search.keeps(best) and margin + judge.gap < most_margin:
            margin += 1.2 * judge.gap + tuning.WORSE_COST
        else:
            pruning = done < tuning.PRUNING_ROUNDS
            chosen = joined(judge.telling(chosen, tuning.SPARE) if pruning else chosen, added)
            if too_large(problem, form, case_count(chosen)):
                break
    checked = (
        joined(uncertainty.columns, chosen, worst) if uncertainty.ranges else uncertainty.columns
    )
    replay = shooting.replay(best.settings, uncertainty.cases(checked))
    return RobustPlan(best, checked, replay, binding, margin)


def _opening(problem: Problem, uncertainty: UncertaintySet) -> Cases:
    """When nothing is done: the worst case, the mildest, and those that peak first and last."""
    idle = replay_plan(problem.given(uncertainty.cases()))
    if not problem.limits:
        keys = [idle.costs(problem)]
    else:
        keys = [idle.during.excess.max(axis=1), _worst_times(idle.during)]
    ends = [pick(np.nan_to_num(key)) for key in keys for pick in (np.argmax, np.argmin)]
    return pick_cases(uncertainty.columns, np.unique(ends))


def _worst_times(extremes: Extremes) -> np.ndarray:
    return np.take_along_axis(extremes.time, extremes.excess.argmax(1)[:, None], axis=1)[:, 0]


class _WorstCaseSearch:
    """A case's badness is above 0 if it is worse for the plan than those that were searched.

    `gap` is how far the worst case breaks a limit on the states, if that is all that is worse.
    """

    def __init__(self, shooting: Shooting, best: Candidate, uncertainty: UncertaintySet) -> None:
        self._shooting, self._best, self._uncertainty = shooting, best, uncertainty
        self.gap = np.inf
        reached = best.scores[: shooting.effort]
        self._ceilings = reached + tuning.WORSE_COST * np.maximum(
            np.abs(reached), tuning.WORSE_COST
        )
        self._ceilings[np.flatnonzero(reached[: shooting.limits] <= tuning.WORSE_BREAK)] = (
            tuning.WORSE_BREAK
        )

    def _replay(self, columns: Cases) -> Replay:
        return self._shooting.replay(self._best.settings, self._uncertainty.cases(columns))

    def _badness(self, found: Replay) -> np.ndarray:
        shooting = self._shooting
        gaps = shooting.replayed_scores(found)[:, : shooting.effort] - self._ceilings
        # A cost that is the same in every case must not hide which one is nearest to a limit.
        level = shooting.limits and np.ptp(gaps[:, -1]) < tuning.WORSE_BREAK and gaps[0, -1] <= 0
        return gaps[:, : shooting.limits if level else None].max(axis=1)

    def telling(self, chosen: Cases, spare: float) -> Cases:
        """The cases that the plan does not keep with `spare` room."""
        badness = self._badness(self._best.replay)
        return pick_cases(chosen, np.flatnonzero(badness >= min(-spare, badness.max())))

    def worst_cases(self, rng: np.random.Generator) -> tuple[Cases, Cases | None]:
        """The worst cases, and those to add to the search: ones that break at different times."""
        uncertainty, found = self._uncertainty, self._replay(self._uncertainty.columns)
        known = self._badness(found)
        worst, badness = uncertainty.climbed(lambda x: self._badness(self._replay(x)), known, rng)
        if badness[0] <= 0:
            return worst, None
        shooting, climbed = self._shooting, self._replay(worst)
        gaps = shooting.replayed_scores(climbed)[:, : shooting.effort] - self._ceilings
        on_states = [*map(shooting.problem.on_states, shooting.problem.limits), False]
        self.gap = float(badness[0]) if (on_states | (gaps <= 0)).all() else np.inf
        pool, badness = joined(worst, uncertainty.columns), np.append(badness, known)
        times = np.zeros(len(badness))
        if shooting.limits:
            extremes = (x.judged(shooting.problem.aftermath) for x in (climbed, found))
            times = np.nan_to_num(np.concatenate(list(map(_worst_times, extremes))))
        picks: list[int] = []
        left = np.argsort(-badness, kind="stable")[: (badness > 0).sum()]
        apart = max(np.ptp(times[left]) / (2 * tuning.ADDED_A_ROUND), tuning.SOON * shooting.span)
        while len(left) and len(picks) < tuning.ADDED_A_ROUND:
            picks.append(left[0])
            left = left[np.abs(times[left] - times[left[0]]) > apart]
        return worst, pick_cases(pool, picks)
