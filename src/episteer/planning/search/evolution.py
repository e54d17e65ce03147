"""Differential evolution on many separate islands, with each generation run as one batch.

SciPy's has one population, which settles in one basin. Islands give the local search a start in
each of several, and can each work on a case of their own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from episteer.planning.search.shooting import Goal

# The scores of points, each with the number of its island.
Scorer = Callable[[np.ndarray, np.ndarray], np.ndarray]
_CROSSOVER = 0.9
_ELITE_SHARE = 0.25


def evolve(
    score: Scorer,
    goal: Goal,
    population: np.ndarray,
    generations: int,
    rng: np.random.Generator,
    until_kept: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Each island's best point and its scores. `population` is (islands, members, coordinates).

    With `until_kept`, an island stops as soon as one of its members keeps the limits.
    """
    population = population.copy()
    islands, members, size = population.shape

    def scored(points: np.ndarray, which: np.ndarray) -> np.ndarray:
        return score(points.reshape(-1, size), np.repeat(which, members)).reshape(
            len(which), members, -1
        )

    live = np.arange(islands)
    scores = scored(population, live)
    for _ in range(generations):
        if until_kept:
            live = np.flatnonzero(goal.violation(scores).min(axis=1) > 0)
            if not live.size:
                break
        old, old_scores = population[live], scores[live]
        new = _offspring(old, goal.order(old_scores), rng)
        new_scores = scored(new, live)
        wins = _no_worse(goal, new_scores, old_scores)[..., None]
        population[live] = np.where(wins, new, old)
        scores[live] = np.where(wins, new_scores, old_scores)
    best = np.arange(islands), goal.order(scores)[:, 0]
    return population[best], scores[best]


def _no_worse(goal: Goal, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    before, after = goal.violation(old), goal.violation(new)
    return (after < before) | ((after == before) & (goal.value(new) <= goal.value(old)))


def _offspring(population: np.ndarray, order: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each member steps towards one of its island's best, and along the gap between two others."""
    islands, members, _ = population.shape
    island, shape = np.arange(islands)[:, None], (islands, members)
    elite = order[island, rng.integers(max(2, int(_ELITE_SHARE * members)), size=shape)]
    first = rng.integers(members, size=shape)
    second = (first + rng.integers(1, members, size=shape)) % members
    pull = population[island, elite] - population
    gap = population[island, first] - population[island, second]
    mutants = population + rng.uniform(0.4, 1.0, (*shape, 1)) * (pull + gap)
    crossed = np.where(rng.random(population.shape) < _CROSSOVER, mutants, population)
    return np.clip(crossed, 0, 1)
