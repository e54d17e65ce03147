"""One plan for a whole set of cases: the worst one joins the search, until none is worse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episteer.planning.forms import Form
from episteer.planning.problem import Cases, Problem, pick_cases
from episteer.planning.replay import Replay
from episteer.planning.search import Candidate, Search
from episteer.planning.spread import Spread, joined
from episteer.planning.trials import FAILED, Trials
from episteer.progress import announce

_ROUNDS = 16
_ADDED_A_ROUND = 3
# A case matters once it is this much worse than those searched: for a limit that they keep, and
# for a cost or a limit that they break.
_BREAKS, _COSTS = 2e-7, 1e-4
_GLOBAL_ROUNDS, _LATER_EFFORT = 3, 0.2


@dataclass(frozen=True, eq=False)
class Design:
    """`replay` is of `best` in the cases of `checked`."""

    best: Candidate
    checked: Cases
    replay: Replay


def design(
    problem: Problem,
    form: Form,
    spread: Spread,
    rng: np.random.Generator,
    seeds: Sequence[np.ndarray] = (),
    effort: float = 1.0,
) -> Design:
    """The cost is the largest over the cases. If no plan keeps the limits, the nearest one."""
    if not spread.columns:
        best = Search(Trials(problem, form, {}), rng).plan(seeds, effort)
        return Design(best, {}, best.replay)
    chosen, reach = _opening(problem, spread), None
    for done in range(_ROUNDS):
        trials = Trials(problem, form, spread.cases(chosen), reach)
        share = effort if done < _GLOBAL_ROUNDS else min(effort, _LATER_EFFORT)
        best = Search(trials, rng).plan(seeds, share)
        announce("looking for a worse case")
        worst, excess = _worst_cases(trials, best, spread, rng)
        if excess[0] <= 0 or best.scores.max() >= FAILED:
            break
        added = pick_cases(worst, np.flatnonzero(excess > 0)[:_ADDED_A_ROUND])
        chosen, seeds, reach = joined(chosen, added), [best.point], trials.reach
    checked = joined(spread.columns, chosen, worst) if spread.ranges else spread.columns
    return Design(best, checked, trials.replay(best.settings, spread.cases(checked)))


def _opening(problem: Problem, spread: Spread) -> Cases:
    """The cases that are the worst and the mildest when nothing is done."""
    idle = problem.given(spread.cases()).replay()
    badness = idle.during.excess.max(axis=1) if problem.limits else problem.costs(idle)
    return pick_cases(spread.columns, np.unique([badness.argmax(), badness.argmin()]))


def _worst_cases(
    trials: Trials, best: Candidate, spread: Spread, rng: np.random.Generator
) -> tuple[Cases, np.ndarray]:
    reached = best.scores[: trials.effort]
    ceilings = reached + _COSTS * np.maximum(np.abs(reached), _COSTS)
    kept = np.flatnonzero(reached[: trials.limits] <= _BREAKS)
    ceilings[kept] = _BREAKS
    # A cost that is the same in every case must not hide which one is nearest to a limit.
    weights = np.append(np.ones(trials.limits), 1 / _COSTS)

    def badness(columns: Cases) -> np.ndarray:
        scores = trials.replayed_scores(trials.replay(best.settings, spread.cases(columns)))
        return ((scores[:, : trials.effort] - ceilings) * weights).max(axis=1)

    return spread.climbed(badness, badness(spread.columns), rng)
