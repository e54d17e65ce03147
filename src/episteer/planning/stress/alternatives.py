"""For each of many cases, whether some plan of its own keeps the limits."""

from __future__ import annotations

import numpy as np

from episteer.planning.problem.parameterization import Phases
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.search.evolution import evolve
from episteer.planning.search.shooting import Shooting
from episteer.progress import announce

_PHASES = 4
_DRAWN, _MEMBERS, _GENERATIONS = 20, 16, 60
_ROUNDS, _MOST_ISLANDS = 10, 48
# In the seconds of `Shooting.price`.
_BUDGET = 4.0


def could_hold(problem: Problem, cases: Cases, rng: np.random.Generator) -> np.ndarray:
    """True only where a plan was found and the replay confirms it.

    Neighbouring cases need much the same plan, so each plan that is found is tried on them all.
    """
    form = Phases(problem.controls, problem.end, problem.model.dt, _PHASES)
    shooting = Shooting(problem, form, cases)
    shooting.reach = shooting.full_reach
    count, goal = case_count(cases), shooting.goal()
    runs = _BUDGET * count / shooting.price
    held, searched = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    nearest, least = np.zeros((count, form.size)), np.full(count, np.inf)

    def offer(pool: np.ndarray) -> None:
        for point in pool:
            if (left := np.flatnonzero(~held)).size:
                scores = shooting.paired(np.tile(point, (len(left), 1)), left)
                excess = goal.violation(scores)
                better = left[excess < least[left]]
                nearest[better], least[left] = point, np.minimum(least[left], excess)
                if (hopeful := left[excess == 0]).size:
                    found = shooting.replay(form.announced(point), pick_cases(cases, hopeful))
                    held[hopeful] = found.judged(problem.aftermath).holds

    def search(picks: np.ndarray) -> np.ndarray:
        population = form.draw(rng, len(picks) * _MEMBERS).reshape(len(picks), _MEMBERS, -1)
        population[:, 0] = nearest[picks]
        lowering = goal.allowing(slice(shooting.limits), -1e-4)

        def score(points: np.ndarray, islands: np.ndarray) -> np.ndarray:
            return shooting.paired(points, picks[islands])

        return evolve(score, lowering, population, _GENERATIONS, rng, until_kept=True)[0]

    announce("looking for other plans", 0.0)
    offer(np.array([form.constant(share) for share in (1.0, 0.0, 0.75, 0.5, 0.25)]))
    offer(form.draw(rng, int(np.clip(runs / (4 * count), 0, _DRAWN))))
    islands = int(np.clip(runs / (_ROUNDS * (_MEMBERS * _GENERATIONS + count)), 1, _MOST_ISLANDS))
    for done in range(_ROUNDS):
        announce("looking for other plans", (done + 1) / (_ROUNDS + 1))
        left = np.flatnonzero(~held & ~searched)
        if not left.size:
            break
        # At first from all over the cases, and then from those that come nearest.
        order = rng.permutation(left) if done < 2 else left[np.argsort(least[left], kind="stable")]
        searched[order[:islands]] = True
        offer(search(order[:islands]))
    return held
