"""The best plan for a fixed list of cases: starts, descents, and tightening until it replays."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from episteer.model.parts import Kind, Reduction
from episteer.optimize.goal import Goal
from episteer.optimize.multistart import LocalOptimum, multistart, one_by_one
from episteer.optimize.settings import FAILED
from episteer.planning import tuning
from episteer.planning.problem.controls import without_levels
from episteer.planning.problem.parameterization import Hold, Settings, Stepped
from episteer.planning.search import branch_and_bound
from episteer.planning.search.global_search import explore, rearranged, scattered
from episteer.planning.search.local_search import (
    LocalSearch,
    collocation,
    local_search,
    suits_collocation,
)
from episteer.planning.search.shooting import Shooting
from episteer.planning.verify.replay import Replay
from episteer.progress import announce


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
        seeds, form = [best.point], self.shooting.form
        if form.smooth.all():
            further, value = self._descended(goal, seeds)[0], goal.value(best.scores)
            if further.key[1] > value - tuning.NO_TIE * abs(value):
                return best
            seeds = [further.point]
        local = form.smooth.any() or (isinstance(form, Stepped) and _is_rounded(form))
        found = self.best(goal, seeds, 0.0 if local else 0.3)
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
        count = max(1, min(self._affordable(), round(effort * self._usual_starts())))
        starts = [*seeds, *ranked[:count]] if effort else list(ranked)
        if effort and isinstance(form, Hold):
            # The best of few phases mostly lead to one optimum, so only one of them is taken.
            starts = [*seeds, ranked[0], *scattered(form, self._rng, count - 1)]
        if effort and isinstance(form, Hold) and not form.smooth.all():
            # The free levels can make up for a rounding, so it need not hold as it stands.
            rounded = self._rounded(form, goal, effort)
            order = np.argsort(goal.value(shooting.scores(rounded)), kind="stable")
            starts += list(rounded[order[:: -(-len(order) // tuning.ROUNDINGS_POLISHED)]])
        safe, thorough = self.candidate(ranked[0]), effort >= 1 and not shooting.slides
        near = goal.violation(scores).min() < tuning.MENDABLE
        polished = self._polished(goal, starts, thorough) if near else safe
        if goal.violation((best := _last(goal, [safe, polished])).scores) > 0:
            limits = tuple(np.flatnonzero(np.isfinite(goal.allowed)).tolist())
            nearest = Goal(limits, np.full_like(goal.allowed, np.inf), goal.allowed)
            safe = _first(nearest, [best, self._polished(nearest, starts[: max(2, count // 2)])])
            if goal.violation(safe.scores) > 0:
                return safe
            polished = self._polished(goal, [*([] if near else starts), safe.point], thorough)
            best = _last(goal, [safe, polished])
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

    def _usual_starts(self) -> int:
        form = self.shooting.form
        if not isinstance(form, Hold):
            return tuning.STARTS
        return 2 if form.size <= tuning.FEW_LEVELS // 2 else tuning.HOLD_STARTS

    def _affordable(self) -> int:
        """How many local searches the budget allows."""
        size = self.shooting.form.size
        price = tuning.RUNS_PER_DESCENT * (size + 1) * self.shooting.price
        price += tuning.PRICE_OF_LEVEL_PAIR * size**2
        return max(1, int(tuning.MULTISTART_BUDGET / price))

    def _polished(
        self, goal: Goal, starts: Sequence[np.ndarray], thorough: bool = False
    ) -> Candidate:
        found = self._descended(goal, np.unique(starts, axis=0) if len(starts) > 1 else starts)
        form = self.shooting.form
        if thorough and isinstance(form, Hold) and not _agree(found):
            count = min(tuning.MOST_HOLD_STARTS, 3 * self._affordable()) - len(found)
            more = self._descended(goal, scattered(form, self._rng, count + 1)[1:])
            if suits_collocation(self.shooting):
                other = self._descended(goal, [form.constant(0.5)], collocation)[0]
                more.append(replace(other, state=local_search(self.shooting)))
            found = sorted([*found, *more], key=lambda end: end.key)
        for _ in range(form.size if thorough else 0):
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
            return self._polished(goal, [*starts, best.point], thorough)
        return self.settled(goal, best, found[0].state)

    def _descended(
        self,
        goal: Goal,
        starts: Sequence[np.ndarray] | np.ndarray,
        method: Callable[[Shooting], LocalSearch] = local_search,
    ) -> list[LocalOptimum[LocalSearch]]:
        """Where the local search leads from each start, best first."""

        def descend(start: np.ndarray) -> LocalOptimum[LocalSearch]:
            local = method(self.shooting)
            point = local.improve(start, goal, rough=True)
            if self._key(goal, point)[0] and local.look_closer(point, np.empty(0), goal):
                point = local.improve(point, goal, rough=True)
            ends = (LocalOptimum(x, self._key(goal, x), local) for x in (point, start))
            return min(ends, key=lambda end: end.key)

        return multistart(starts, one_by_one(descend, "refining"))

    def _key(self, goal: Goal, point: np.ndarray) -> tuple[float, float]:
        scores = self.shooting.scores(point[None], exact=True)[0]
        return float(goal.violation(scores, tuning.ROUGH)), float(goal.value(scores))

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
        tried, aim, before = [first], goal, np.inf
        peaked = max(goal.lowered) < self.shooting.watched
        for done in range(tuning.SETTLING_ROUNDS if self.shooting.form.smooth.any() else 0):
            last = tried[-1]
            excess = last.scores - goal.allowed
            if last.scores.max() >= FAILED:
                break
            if done and excess.max() <= tuning.STRICT:
                # A peak that is lowered may still hide between the moments.
                if not peaked or done > 1:
                    break
            elif aim is not goal and excess.max() >= before and self._misses(aim, last.point):
                # More is asked than any plan near here can give.
                break
            extremes, before = last.replay.judged(self.shooting.problem.aftermath), excess.max()
            slight = done and tuning.STRICT < excess.max() < tuning.SLIGHT
            if slight or not local.look_closer(last.point, extremes.time.ravel(), aim) or done >= 3:
                extra = np.where(excess > tuning.STRICT, 1.2 * excess + 1e-7 * 4.0**done, 0.0)
                aim = replace(aim, allowed=aim.allowed - extra)
            tried.append(self.candidate(local.improve(last.point, aim)))
        return replace(_last(goal, tried), gave_up=len(tried) > 1 and local.gave_up)

    def _misses(self, aim: Goal, point: np.ndarray) -> bool:
        return bool(aim.violation(self.shooting.scores(point[None], exact=True)[0], tuning.SLIGHT))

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


def _agree(found: Sequence[LocalOptimum[LocalSearch]]) -> bool:
    """Whether the descents that keep the limits all converged on much the same value."""
    kept = [end for end in found if not end.key[0]]
    values = [end.key[1] for end in kept] or [0.0]
    same = np.ptp(values) <= tuning.ROUGH * abs(values[0]) + tuning.TIE
    return bool(same and not any(end.state.gave_up for end in kept))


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


def _last(goal: Goal, candidates: Sequence[Candidate]) -> Candidate:
    """The last that is as good as any, since an earlier one may only have been rounded luckily."""
    best = _first(goal, candidates)
    value = goal.value(best.scores)
    kept = (x for x in reversed(candidates) if not goal.violation(x.scores, tuning.STRICT))
    return next((x for x in kept if goal.value(x.scores) <= value + tuning.TIE * abs(value)), best)


def _eased(score: float) -> float:
    return score + tuning.TIE * abs(score)


def _met(goal: Goal, candidate: Candidate) -> np.ndarray:
    return np.where(np.isfinite(goal.allowed), candidate.scores, np.inf)
