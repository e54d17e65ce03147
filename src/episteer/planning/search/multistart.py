"""The best plan for a fixed list of cases: starts, descents, and tightening until it replays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from episteer.model.parts import Kind, Reduction
from episteer.optimize.goal import Goal
from episteer.optimize.multistart import LocalOptimum, multistart, one_by_one
from episteer.optimize.settings import FAILED
from episteer.planning import tuning
from episteer.planning.problem.controls import without_levels
from episteer.planning.problem.parameterization import Hold, Settings, Stepped
from episteer.planning.search import branch_and_bound
from episteer.planning.search.global_search import explore, rearranged
from episteer.planning.search.local_search import local_search
from episteer.planning.search.shooting import Shooting
from episteer.planning.search.sqp import Sqp
from episteer.planning.verify.replay import Replay
from episteer.progress import announce


class LocalSearch(Protocol):
    @property
    def gave_up(self) -> bool:
        """Whether the last `improve` stopped short of an optimum."""

    def improve(self, point: np.ndarray, goal: Goal) -> np.ndarray: ...

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        """Watch the limits also near their peaks from now on. False if that cannot be done."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan as it would be announced, and its scores in the replay.

    `exhaustive` says that no plan of its form is better, and `gave_up` that the local search
    stopped short.
    """

    point: np.ndarray
    settings: Settings
    replay: Replay
    scores: np.ndarray
    exhaustive: bool = False
    gave_up: bool = False


class PlanSearch:
    def __init__(self, shooting: Shooting, rng: np.random.Generator) -> None:
        self.shooting, self._rng = shooting, rng

    def keeps(self, candidate: Candidate) -> bool:
        return bool(candidate.replay.judged(self.shooting.problem.aftermath).holds.all())

    def plan(self, seeds: Sequence[np.ndarray] = (), effort: float = 1.0) -> Candidate:
        """The best plan that keeps the limits, or else the best of those that come nearest."""
        shooting, goal = self.shooting, self.shooting.goal()
        best = self.best(goal, seeds, effort)
        if not self.keeps(best) and not best.exhaustive:
            best, goal = self._nearest(best)
        problem = shooting.problem
        integrals = (term for term in problem.terms if term.reduction is Reduction.INTEGRAL)
        if any(problem.reads(term.value, Kind.INPUT) for term in integrals):
            return best
        goal = goal.allowing(shooting.objective, _eased(best.scores[shooting.objective]))
        return self._then(
            best, Goal((shooting.effort,), np.maximum(goal.allowed, _met(goal, best)))
        )

    def _nearest(self, best: Candidate) -> tuple[Candidate, Goal]:
        """Give up as few limits as possible, by as little as possible, and then at least cost."""
        shooting, problem, goal = self.shooting, self.shooting.problem, self.shooting.goal()
        announce("finding the tightest limit that can be held")
        broken = [int(at) for at in np.argsort(-best.scores[: shooting.limits], kind="stable")]
        broken = [at for at in broken if best.scores[at] > tuning.STRICT]
        if len(broken) > 1:
            # Limits on the inputs alone are the rules of the game, so they give way last.
            broken.sort(key=lambda at: not problem.on_states(problem.limits[at]))
            for at in broken[: tuning.MOST_LIMITS_TRIED_ALONE]:
                alone = Goal((at,), goal.allowing(at, np.inf).allowed)
                found = self.best(alone, [best.point], 0.3)
                if not alone.violation(found.scores):
                    best = found
                    break
        worst = best.scores[: shooting.limits]
        eased = np.where(worst > tuning.STRICT, worst + tuning.TIE * (1 + np.abs(worst)), 0.0)
        goal = goal.allowing(slice(shooting.limits), eased)
        return self._then(best, goal), goal

    def _then(self, best: Candidate, goal: Goal) -> Candidate:
        """The best for a further goal that `best` already meets."""
        if best.scores.max() >= FAILED:
            return best
        found = self.best(goal, [best.point], 0.0 if self.shooting.form.smooth.any() else 0.3)
        return replace(
            _first(goal, [best, found]), exhaustive=best.exhaustive, gave_up=best.gave_up
        )

    def best(self, goal: Goal, seeds: Sequence[np.ndarray] = (), effort: float = 1.0) -> Candidate:
        """With no `effort`, only the neighbourhood of `seeds` is searched."""
        shooting = self.shooting
        best = self._best(goal, seeds, effort)
        if shooting.reach < shooting.full_reach and self._rebounds_late(best):
            self._reach_further()
            return self._best(goal, [*seeds, best.point], effort)
        return best

    def _reach_further(self) -> None:
        self.shooting.price *= 3
        self.shooting.reach = self.shooting.full_reach

    def _rebounds_late(self, best: Candidate) -> bool:
        late = self.shooting.replayed_scores(best.replay).max(axis=0)
        seen = self.shooting.scores(best.point[None], exact=True)[0]
        seen[: self.shooting.limits] = np.maximum(seen[: self.shooting.limits], 0.0)
        later = best.replay.overall.time > self.shooting.reach
        broken_later = (later & ~best.replay.overall.kept).any()
        return bool(broken_later or (late > seen + tuning.ROUGH)[: self.shooting.watched].any())

    def _best(self, goal: Goal, seeds: Sequence[np.ndarray], effort: float) -> Candidate:
        shooting, form = self.shooting, self.shooting.form
        announce("searching")
        points = np.reshape(seeds, (-1, form.size))
        if effort and isinstance(form, Stepped) and _is_rounded(form):
            seeds = [*seeds, *self._guided(form, goal, seeds, effort)]
            points, effort = np.array(seeds), effort * tuning.QUICK_EFFORT
        if effort:
            points = np.concatenate([points, explore(shooting, goal, self._rng, effort)])
        if isinstance(form, Hold) and not form.smooth.any():
            return self._best_of_levels(form, goal, points, effort)
        scores = shooting.scores(points, exact=True)
        ranked = points[goal.order(scores)]
        count = max(
            1, min(self._affordable(), round(effort * (2 if isinstance(form, Hold) else 16)))
        )
        starts = [*seeds, *ranked[:count]] if effort else list(ranked)
        if effort and isinstance(form, Hold) and not form.smooth.all():
            # The free levels can make up for a rounding, so it need not hold as it stands.
            rounded = self._rounded(form, goal, effort)
            order = np.argsort(goal.value(shooting.scores(rounded)), kind="stable")
            starts += list(rounded[order[:: -(-len(order) // tuning.ROUNDINGS_POLISHED)]])
        safe = self.candidate(ranked[0])
        if goal.violation(scores).min() > 0:
            limits = tuple(np.flatnonzero(np.isfinite(goal.allowed)).tolist())
            nearest = Goal(limits, np.full_like(goal.allowed, np.inf), goal.allowed)
            safe = _first(nearest, [safe, self._polished(nearest, starts[: max(2, count // 2)])])
            if goal.violation(safe.scores) > 0:
                return safe
            starts.append(safe.point)
        rearrange = effort >= 1 and not shooting.slides
        polished = self._polished(goal, starts, rearrange)
        best = _first(goal, [safe, polished])
        value = goal.value(best.scores)
        unsettled = goal.value(polished.scores) < value - tuning.ROUGH * abs(value) - tuning.TIE
        return replace(best, gave_up=bool(form.smooth.all() and (polished.gave_up or unsettled)))

    def _guided(
        self, form: Stepped, goal: Goal, seeds: Sequence[np.ndarray], effort: float
    ) -> list[np.ndarray]:
        """Plans in round numbers near the best plan in any numbers."""
        controls = [without_levels([x])[0] if x.finely_listed else x for x in form.controls]
        relaxed = form.remade(controls, None)
        search = PlanSearch(self.shooting.on(relaxed), self._rng)
        guide = search.best(goal, [relaxed.carried(form, seed) for seed in seeds], effort)
        self.shooting.reach, self.shooting.price = search.shooting.reach, search.shooting.price
        nearest = form.carried(relaxed, guide.point)
        return [nearest, branch_and_bound.climbed(self.shooting, goal, nearest, self._rng)]

    def _affordable(self) -> int:
        """How many local searches the budget allows."""
        runs = tuning.RUNS_PER_DESCENT * (self.shooting.form.size + 1)
        return max(1, int(tuning.MULTISTART_BUDGET / (runs * self.shooting.price)))

    def _polished(
        self, goal: Goal, starts: Sequence[np.ndarray], rearrange: bool = False
    ) -> Candidate:
        found = self._descended(goal, np.unique(starts, axis=0) if len(starts) > 1 else starts)
        for _ in range(self.shooting.form.size if rearrange else 0):
            before = found[0].key
            moves = rearranged(self.shooting, goal, found[0].point)[: self._affordable()]
            found = sorted([*found, *self._descended(goal, moves)], key=lambda end: end.key)
            if found[0].key > (before[0], before[1] - tuning.ROUGH * abs(before[1])):
                break
        best = self.candidate(self._shifted(goal, found[0].point))
        short = self.shooting.reach < self.shooting.full_reach and best.scores.max() < FAILED
        if short and self._rebounds_late(best):
            # No tightening of what the search sees would mend that, so it must see more.
            self._reach_further()
            return self._polished(goal, [*starts, best.point], rearrange)
        return self.settled(goal, best, found[0].state)

    def _descended(
        self, goal: Goal, starts: Sequence[np.ndarray] | np.ndarray
    ) -> list[LocalOptimum[LocalSearch]]:
        """Where the local search leads from each start, best first."""

        def descend(start: np.ndarray) -> LocalOptimum[LocalSearch]:
            local = self._local()
            point = local.improve(start, goal)
            if self._key(goal, point)[0] and local.look_closer(point, np.empty(0), goal):
                point = local.improve(point, goal)
            ends = (LocalOptimum(x, self._key(goal, x), local) for x in (point, start))
            return min(ends, key=lambda end: end.key)

        return multistart(starts, one_by_one(descend, "refining"))

    def _key(self, goal: Goal, point: np.ndarray) -> tuple[float, float]:
        scores = self.shooting.scores(point[None], exact=True)[0]
        return float(goal.violation(scores, tuning.ROUGH)), float(goal.value(scores))

    def _local(self) -> LocalSearch:
        if isinstance(self.shooting.form, Hold):
            return local_search(self.shooting)
        return Sqp(self.shooting) if isinstance(self.shooting.form, Stepped) else _Unmoved()

    def _shifted(self, goal: Goal, point: np.ndarray) -> np.ndarray:
        """Move the switches on a grid, and rounded levels, by whole steps while that helps."""
        form = self.shooting.form
        if not isinstance(form, Stepped) or isinstance(form, Hold) or form.smooth.all():
            return point
        if _is_rounded(form) and not form.smooth.any():
            return branch_and_bound.climbed(self.shooting, goal, point, self._rng)
        rungs = form.rungs * (_is_rounded(form) | (np.arange(form.size) >= form.first_time))
        if not rungs.any():
            return point
        key, stride = self._key(goal, point), 2 ** int(np.log2(max(1.0, 0.03 / rungs.max())))
        for _ in range(4 * self._affordable()):
            moves = list(_moves(point, stride * rungs))
            moved = self._descended(goal, moves)[0]
            if moved.key < (key[0], key[1] - 1e-6 * abs(key[1])):
                point, key = moved.point, moved.key
            elif (stride := stride // 2) < 1:
                break
        return point

    def settled(self, goal: Goal, first: Candidate, local: LocalSearch) -> Candidate:
        """Replay, and tighten what the local search aims for, until the replay keeps the limits."""
        announce("replaying")
        tried, aim = [first], goal
        for done in range(tuning.SETTLING_ROUNDS if self.shooting.form.smooth.any() else 0):
            last = tried[-1]
            excess = last.scores - goal.allowed
            if last.scores.max() >= FAILED or (done and excess.max() <= tuning.STRICT):
                break
            extremes = last.replay.judged(self.shooting.problem.aftermath)
            closer = local.look_closer(last.point, extremes.time.ravel(), aim)
            if not closer or done >= 3 or (done and excess.max() < 5e-6):
                extra = np.where(excess > tuning.STRICT, 1.2 * excess + 1e-7 * 2.0**done, 0.0)
                aim = replace(aim, allowed=aim.allowed - extra)
            tried.append(self.candidate(local.improve(last.point, aim)))
        return replace(_first(goal, tried), gave_up=len(tried) > 1 and local.gave_up)

    def candidate(self, point: np.ndarray) -> Candidate:
        settings = self.shooting.form.announced(point)
        found = self.shooting.replay(settings)
        return Candidate(point, settings, found, self.shooting.replayed_scores(found).max(axis=0))

    def _rounded(self, form: Hold, goal: Goal, effort: float) -> np.ndarray:
        """Plans in the listed levels that follow the best plan with any levels."""
        relaxed = Hold(without_levels(form.controls), form.end, form.dt, form.times)
        guide = PlanSearch(self.shooting.on(relaxed), self._rng).best(goal, effort=effort / 2)
        return branch_and_bound.roundings(form, relaxed, guide.point)

    def _best_of_levels(
        self, form: Hold, goal: Goal, points: np.ndarray, effort: float
    ) -> Candidate:
        if effort and not branch_and_bound.is_small(self.shooting):
            points = np.concatenate([points, self._rounded(form, goal, effort)])
        point, exhaustive = branch_and_bound.search(self.shooting, goal, points, self._rng)
        return replace(self.candidate(point), exhaustive=exhaustive)


class _Unmoved:
    """For a form whose outcome has no derivatives."""

    gave_up = False

    def improve(self, point: np.ndarray, goal: Goal) -> np.ndarray:
        return point

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        return False


def _is_rounded(form: Stepped) -> bool:
    """Whether a form with free times has them on a grid of its own, or has rounded levels."""
    fine = any(control.finely_listed for control in form.controls)
    return not isinstance(form, Hold) and (fine or form.grid != form.dt)


def _moves(point: np.ndarray, strides: np.ndarray) -> Iterator[np.ndarray]:
    for at in np.flatnonzero(strides):
        for sign in (-1, 1):
            moved = point.copy()
            moved[at] = np.clip(moved[at] + sign * strides[at], 0, 1)
            yield moved


def _first(goal: Goal, candidates: Sequence[Candidate]) -> Candidate:
    return candidates[goal.order(np.array([each.scores for each in candidates]), tuning.STRICT)[0]]


def _eased(score: float) -> float:
    return score + tuning.TIE * abs(score)


def _met(goal: Goal, candidate: Candidate) -> np.ndarray:
    return np.where(np.isfinite(goal.allowed), candidate.scores, np.inf)
