"""For each of many cases, whether some plan of its own keeps the limits."""

from __future__ import annotations

import numpy as np

from episteer.optimize.differential_evolution import evolve
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Phases
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.search.shooting import Shooting
from episteer.progress import announce


def could_hold(problem: Problem, cases: Cases, rng: np.random.Generator) -> np.ndarray:
    """True only where a plan was found and the replay confirms it.

    Neighbouring cases need much the same plan, so each plan that is found is tried on them all.
    """
    form = Phases(
        problem.controls, problem.end, problem.model.dt, tuning.ALTERNATIVE_PHASES, problem.start
    )
    shooting = Shooting(problem, form, cases)
    shooting.reach = shooting.full_reach
    count, goal = case_count(cases), shooting.goal()
    runs = tuning.ALTERNATIVES_BUDGET * count / shooting.price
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
        population = form.draw(rng, len(picks) * tuning.ALTERNATIVE_MEMBERS).reshape(
            len(picks), tuning.ALTERNATIVE_MEMBERS, -1
        )
        population[:, 0] = nearest[picks]
        lowering = goal.allowing(slice(shooting.limits), -1e-4)

        def score(points: np.ndarray, islands: np.ndarray) -> np.ndarray:
            return shooting.paired(points, picks[islands])

        def kept(scores: np.ndarray) -> np.ndarray:
            return lowering.violation(scores).min(axis=1) == 0

        return evolve(
            score, lowering, population, tuning.ALTERNATIVE_GENERATIONS, rng, until=kept
        ).best(lowering)

    announce("looking for other plans", 0.0)
    offer(np.array([form.constant(share) for share in (1.0, 0.0, 0.75, 0.5, 0.25)]))
    offer(form.draw(rng, int(np.clip(runs / (4 * count), 0, tuning.ALTERNATIVES_DRAWN))))
    islands = int(
        np.clip(
            runs
            / (
                tuning.ALTERNATIVE_ROUNDS
                * (tuning.ALTERNATIVE_MEMBERS * tuning.ALTERNATIVE_GENERATIONS + count)
            ),
            1,
            tuning.MOST_ALTERNATIVE_ISLANDS,
        )
    )
    for done in range(tuning.ALTERNATIVE_ROUNDS):
        announce("looking for other plans", (done + 1) / (tuning.ALTERNATIVE_ROUNDS + 1))
        left = np.flatnonzero(~held & ~searched)
        if not left.size:
            break
        # At first from all over the cases, and then from those that come nearest.
        order = rng.permutation(left) if done < 2 else left[np.argsort(least[left], kind="stable")]
        searched[order[:islands]] = True
        offer(search(order[:islands]))
    return held
