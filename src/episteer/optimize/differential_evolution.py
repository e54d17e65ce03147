"""Differential evolution on many separate islands, with each generation run as one batch.

SciPy's has one population, which settles in one basin. Islands give the local search a start in
each of several, and can each work on a case of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from episteer.optimize.goal import Goal
from episteer.optimize.settings import CROSSOVER, ELITE_SHARE, MUTATION
from episteer.progress import announce

# The scores of points, each with the number of its island.
Scorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Population(NamedTuple):
    """`points` is (islands, members, coordinates), and `scores` (islands, members, scores)."""

    points: np.ndarray
    scores: np.ndarray

    def best(self, goal: Goal) -> np.ndarray:
        """Each island's best point."""
        return self.points[np.arange(len(self.points)), goal.order(self.scores)[:, 0]]


def evolve(
    score: Scorer,
    goal: Goal,
    points: np.ndarray,
    generations: int,
    rng: np.random.Generator,
    *,
    scores: np.ndarray | None = None,
    until: Callable[[np.ndarray], np.ndarray] | None = None,
    interior: bool = False,
    stage: str = "",
) -> Population:
    """The last generation that descends from `points`, whose `scores` may be known already.

    `until` says from all the scores which islands are done. A step out of the cube ends on its
    face, where a plan's optimum often lies, or with `interior` halfway there. Progress is
    announced under the name `stage`, if there is one.
    """
    points = points.copy()
    islands, members, size = points.shape

    def scored(some: np.ndarray, which: np.ndarray) -> np.ndarray:
        flat = score(some.reshape(-1, size), np.repeat(which, members))
        return flat.reshape(len(which), members, -1)

    live = np.arange(islands)
    scores = scored(points, live) if scores is None else scores.copy()
    for generation in range(generations):
        if until and not (live := np.flatnonzero(~until(scores))).size:
            break
        if stage:
            announce(stage, generation / generations)
        old, old_scores = points[live], scores[live]
        new = _offspring(old, goal.order(old_scores), rng)
        faces = np.clip(new, 0, 1)
        new = np.where(new == faces, new, (old + faces) / 2) if interior else faces
        new_scores = scored(new, live)
        wins = _no_worse(goal, new_scores, old_scores)[..., None]
        points[live] = np.where(wins, new, old)
        scores[live] = np.where(wins, new_scores, old_scores)
    return Population(points, scores)


def _no_worse(goal: Goal, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    before, after = goal.violation(old), goal.violation(new)
    return (after < before) | ((after == before) & (goal.value(new) <= goal.value(old)))


def _offspring(population: np.ndarray, order: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each member steps towards one of its island's best, and along the gap between two others."""
    islands, members, _ = population.shape
    island, shape = np.arange(islands)[:, None], (islands, members)
    elite = order[island, rng.integers(max(2, int(ELITE_SHARE * members)), size=shape)]
    first = rng.integers(members, size=shape)
    second = (first + rng.integers(1, members, size=shape)) % members
    pull = population[island, elite] - population
    gap = population[island, first] - population[island, second]
    mutants = population + rng.uniform(*MUTATION, (*shape, 1)) * (pull + gap)
    return np.where(rng.random(population.shape) < CROSSOVER, mutants, population)
