"""Maximum likelihood: a scale for each unknown, a spread, differential evolution, and a polish."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from episteer.errors import NumericalError
from episteer.fitting.likelihood.likelihood import Likelihood
from episteer.fitting.likelihood.unknowns import Unknown
from episteer.optimize.differential_evolution import evolve
from episteer.optimize.goal import UNCONSTRAINED
from episteer.optimize.levenberg_marquardt import levenberg_marquardt
from episteer.optimize.multistart import best_apart, latin_hypercube, multistart
from episteer.progress import announce
from episteer.tables.cells import quoted

# Most of the cube is a plateau on which nothing spreads, so the first look must be a wide one.
_SPREAD_PER_UNKNOWN = 200
# The evolution need only find the basin, since the polish finds its floor.
_MEMBERS_PER_UNKNOWN, _FEWEST_MEMBERS = 10, 40
_GENERATIONS_PER_UNKNOWN, _MOST_GENERATIONS = 12, 150
# From the evolution, and as many from the first spread, which has the basins that it left.
_STARTS = 8
# Descents that end this far behind the best, in log-likelihood, are not finished.
_HOPELESS = 20.0
# The finest share of a range that reaches zero which is searched.
_SMALLEST = 1e-12
# In log-likelihood. A value that does this much better than zero and than the guess's scale counts.
_DECISIVE = 10.0
# Searches go on until two agree on the best within this log-likelihood, which moves no interval.
_AGREEING, _MOST_SEARCHES = 0.05, 8


@dataclass(frozen=True)
class Optimum:
    """The best point, and the covariance that its curvature implies.

    `others` and `other_costs` are where the other descents ended. It is `confirmed` if
    independent searches agree on it.
    """

    point: np.ndarray
    cost: float
    mean: np.ndarray
    spreads: np.ndarray
    covariance: np.ndarray
    settled: bool
    others: np.ndarray
    other_costs: np.ndarray
    confirmed: bool = True


def maximize(likelihood: Likelihood, rng: np.random.Generator) -> Optimum:
    """Independent searches, until the best optimum has been reached by most of them."""
    if not likelihood.unknowns:
        return _evaluated(likelihood)
    found = [_search(likelihood, rng, from_guess=True)]
    confirmed = False
    while not confirmed and len(found) < _MOST_SEARCHES:
        found.append(_search(likelihood, rng, from_guess=False))
        costs = np.array([each.cost for each in found])
        confirmed = bool(2 * (costs < costs.min() + _AGREEING).sum() > len(found))
    return replace(
        min(found, key=lambda each: each.cost if each is found[0] else each.cost + 1e-6),
        others=np.vstack([each.others for each in found]),
        other_costs=np.concatenate([each.other_costs for each in found]),
        confirmed=confirmed or (costs < costs.min() + _AGREEING).sum() > 2,
    )


def roughly(likelihood: Likelihood, rng: np.random.Generator) -> Optimum:
    """One evolution with no polish, as the start of another search."""
    points, costs = _evolve(likelihood, *_spread(likelihood, rng), rng)
    if not np.isfinite(costs).any():
        raise NumericalError("no values in the ranges give a finite likelihood")
    best, covariance = points[costs.argmin()], np.atleast_2d(np.cov(points.T))
    mean = likelihood.mean(best[None])
    spreads = likelihood.best_spreads(mean)
    return Optimum(best, costs.min(), mean[0], spreads[0], covariance, False, points, costs, False)


def _evaluated(likelihood: Likelihood) -> Optimum:
    points = np.zeros((1, 0))
    mean = likelihood.mean(points)
    spreads = likelihood.best_spreads(mean)
    cost = likelihood.cost(mean, spreads)
    if not np.isfinite(cost[0]):
        raise NumericalError(f"with these values, {_impossible(likelihood, points)}")
    covariance = np.zeros((0, 0))
    return Optimum(points[0], float(cost[0]), mean[0], spreads[0], covariance, True, points, cost)


def _impossible(likelihood: Likelihood, points: np.ndarray) -> str:
    """Names the first report that has no finite likelihood at the one point."""
    mean = likelihood.mean(points)
    for reports, part, spread in likelihood.scatter(mean, likelihood.best_spreads(mean)):
        noise, observed = reports.noise, reports.observed
        for at in np.flatnonzero(~np.isfinite(noise.log_density(observed, part, spread))):
            second = np.broadcast_to(spread, part.shape)[0, at].round(12)
            given = f" with {noise.spread_name or 'n'} {second:g}" * bool(reports.match.spread)
            return (
                f"{quoted(reports.column)} cannot be {observed[at]:g} at the model's time "
                f"{reports.rows.at[at]:g}, where {part[0, at].round(9):g} is expected{given}"
            )
    return "the likelihood is too small to compute"


def _search(likelihood: Likelihood, rng: np.random.Generator, from_guess: bool) -> Optimum:
    points, costs = _spread(likelihood, rng)
    points, costs = (points, costs) if from_guess else (points[1:], costs[1:])
    if not from_guess and not np.isfinite(costs).any():
        return _search(likelihood, rng, from_guess=True)
    if not np.isfinite(costs).any():
        # On its own, a run that fails says where and why.
        first = {unknown.name: unknown.guess for unknown in likelihood.unknowns}
        likelihood.run(first, np.unique(np.concatenate([r.rows.end for r in likelihood.series])))
        hint = (
            "check the matched expressions, and the ranges of the unknowns; with the model's own "
            f"values, {_impossible(likelihood, points[:1])}"
        )
        raise NumericalError("no values in the ranges give a finite likelihood", hint=hint)
    evolved = _evolve(likelihood, points, costs, rng)
    starts = [points[0], *_best_apart(*evolved), *_best_apart(points, costs)]
    return polish(likelihood, np.array(starts))


def rescaled(likelihood: Likelihood, rng: np.random.Generator) -> Likelihood:
    """`likelihood`, with a new guess for each unknown that the data want far closer to zero.

    A rate per pair of people, declared `in [0, 1]`, can be 1e-6. Even steps would never find it.
    """
    fine = replace(likelihood, unknowns=tuple(map(_over_all_magnitudes, likelihood.unknowns)))
    if fine.unknowns == likelihood.unknowns:
        return likelihood
    points, costs = _evolve(fine, *_spread(fine, rng), rng)
    best, unknowns = points[costs.argmin()], list(likelihood.unknowns)
    for at, (own, wide) in enumerate(zip(likelihood.unknowns, fine.unknowns, strict=True)):
        value = float(wide.value(best[at]))
        if own != wide and abs(value) < own.knee:
            ends = np.tile(best, (2, 1))
            ends[:, at] = wide.position(np.array([0, np.copysign(own.knee, value)]))
            if fine.rough_cost(ends).min() > costs.min() + _DECISIVE:
                unknowns[at] = replace(own, guess=value)
    return replace(likelihood, unknowns=tuple(unknowns))


def _over_all_magnitudes(unknown: Unknown) -> Unknown:
    if not unknown.low <= 0 <= unknown.high:
        return unknown
    return replace(unknown, guess=min(unknown.knee, _SMALLEST * (unknown.high - unknown.low)))


def _spread(likelihood: Likelihood, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The guess and a Latin hypercube, with their rough costs."""
    announce("searching")
    size = len(likelihood.unknowns)
    points = latin_hypercube(_SPREAD_PER_UNKNOWN * size, size, rng)
    points[0] = [unknown.position(unknown.guess) for unknown in likelihood.unknowns]
    return points, likelihood.rough_cost(points)


def polish(likelihood: Likelihood, starts: np.ndarray) -> Optimum:
    announce("polishing")
    rough, fine = (
        levenberg_marquardt(likelihood, 1e-3, 25),
        levenberg_marquardt(likelihood, 1e-10, 150),
    )
    ends = multistart(starts, rough, fine, hopeless=_HOPELESS)
    if not ends:
        raise NumericalError("the model cannot be solved accurately at the best values found")
    descents, best = ends[0].state
    found = descents.now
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
    likelihood: Likelihood, points: np.ndarray, costs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One island of the best `points`, until the data can no longer tell its members apart."""
    size = points.shape[1]
    members = costs.argsort()[: max(_FEWEST_MEMBERS, _MEMBERS_PER_UNKNOWN * size)]
    last = evolve(
        lambda trials, _: likelihood.rough_cost(trials),
        UNCONSTRAINED,
        points[None, members],
        min(_GENERATIONS_PER_UNKNOWN * size, _MOST_GENERATIONS),
        rng,
        scores=costs[None, members, None],
        until=lambda scores: scores.max(axis=(1, 2)) < scores.min(axis=(1, 2)) + 1,
        interior=True,
        stage="searching",
    )
    return last.points[0], last.scores[0, :, 0]


def _best_apart(points: np.ndarray, costs: np.ndarray) -> list[np.ndarray]:
    return best_apart(points[costs.argsort()[: np.isfinite(costs).sum()]], _STARTS)
