"""The global search: a spread of points, differential evolution, and a polish of the best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from episteer.errors import NumericalError
from episteer.fitting.polish import Descents
from episteer.fitting.problem import Problem
from episteer.progress import announce

_SPREAD_PER_UNKNOWN = 200
_MEMBERS_PER_UNKNOWN, _FEWEST_MEMBERS = 12, 48
_GENERATIONS_PER_UNKNOWN, _MOST_GENERATIONS = 12, 150
_CROSSOVER = 0.9
_STARTS = 8
_APART = 0.05
# Descents that end this far behind the best, in log-likelihood, are not finished.
_HOPELESS = 20.0


@dataclass(frozen=True)
class Optimum:
    """The best point, and the covariance that its curvature implies.

    `others` and `other_costs` are where the other descents ended.
    """

    point: np.ndarray
    cost: float
    mean: np.ndarray
    spreads: np.ndarray
    covariance: np.ndarray
    settled: bool
    others: np.ndarray
    other_costs: np.ndarray


def search(problem: Problem, rng: np.random.Generator) -> Optimum:
    points, costs = _spread(problem, rng)
    if not np.isfinite(costs).any():
        # On its own, a run that fails says where and why.
        first = {unknown.name: unknown.guess for unknown in problem.unknowns}
        problem.run(first, np.unique(np.concatenate([r.rows.end for r in problem.series])))
        hint = "check the matched expressions, and the ranges of the unknowns"
        raise NumericalError("no values in the ranges give a finite likelihood", hint=hint)
    evolved = _evolve(problem, points, costs, rng)
    starts = [points[0], *_best_apart(*evolved), *_best_apart(points, costs)]
    return polish(problem, np.array(starts))


def explore(problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Good points and their rough costs, without a polish."""
    return _evolve(problem, *_spread(problem, rng), rng)


def _spread(problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The guess and a Latin hypercube, with their rough costs."""
    announce("searching")
    size = len(problem.unknowns)
    count = _SPREAD_PER_UNKNOWN * size
    points = (rng.random((count, size)).argsort(axis=0) + rng.random((count, size))) / count
    points[0] = [unknown.position(unknown.guess) for unknown in problem.unknowns]
    return points, problem.rough_cost(points)


def polish(problem: Problem, starts: np.ndarray) -> Optimum:
    announce("polishing")
    first = Descents(problem, starts).run(tolerance=1e-3, rounds=25)
    if not np.isfinite(first.cost).any():
        raise NumericalError("the model cannot be solved accurately at the best values found")
    descents = Descents(problem, first.points[first.cost < first.cost.min() + _HOPELESS])
    found = descents.run(tolerance=1e-10, rounds=150)
    best = int(found.cost.argmin())
    jacobian, _, bends = descents.linearise(np.array([best]))
    return Optimum(
        found.points[best],
        float(found.cost[best]),
        found.mean[best, :-1],
        found.spreads[best],
        _inverse((jacobian[0] * bends) @ jacobian[0].T),
        bool(descents.settled[found.cost < found.cost[best] + 1e-3].any()),
        found.points,
        found.cost,
    )


def _inverse(curvature: np.ndarray) -> np.ndarray:
    """The covariance, in which no direction is much wider than the cube."""
    heights, directions = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
    return (directions / np.maximum(heights, 1.0)) @ directions.T


def _evolve(
    problem: Problem, points: np.ndarray, costs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    members = costs.argsort()[: max(_FEWEST_MEMBERS, _MEMBERS_PER_UNKNOWN * points.shape[1])]
    points, costs = points[members], costs[members]
    count, size = points.shape
    generations = min(_GENERATIONS_PER_UNKNOWN * size, _MOST_GENERATIONS)
    for generation in range(generations):
        announce("searching", generation / generations)
        leaders = points[rng.choice(costs.argsort()[: count // 4], count)]
        one, two = points[rng.integers(count, size=(2, count))]
        reach = rng.uniform(0.4, 1.0, (count, 1))
        moved = points + reach * (leaders - points + one - two)
        moved = np.where(moved < 0, points / 2, np.where(moved > 1, (points + 1) / 2, moved))
        trials = np.where(rng.random((count, size)) < _CROSSOVER, moved, points)
        trial_costs = problem.rough_cost(trials)
        points = np.where((trial_costs <= costs)[:, None], trials, points)
        costs = np.minimum(costs, trial_costs)
        if costs.max() < costs.min() + 1:
            break
    return points, costs


def _best_apart(points: np.ndarray, costs: np.ndarray) -> list[np.ndarray]:
    """The best points of which no two are close."""
    left, chosen = points[costs.argsort()[: np.isfinite(costs).sum()]], list[np.ndarray]()
    while len(left) and len(chosen) < _STARTS:
        chosen.append(left[0])
        left = left[np.abs(left - left[0]).max(axis=1) > _APART]
    return chosen
