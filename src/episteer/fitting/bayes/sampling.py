"""The posterior, sampled by emcee with each half of its walkers as one batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.errors import NumericalError, UsageError
from episteer.extras import require
from episteer.fitting.bayes.diagnostics import Convergence, assess
from episteer.fitting.bayes.modes import find_modes, mode_warnings
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.intervals.intervals import Intervals
from episteer.progress import announce

DEFAULT_ITERATIONS = 20_000
MAX_ITERATIONS = 200_000
_FEWEST_WALKERS, _WALKERS_PER_UNKNOWN = 64, 6
_WARM_UP_ROUNDS, _WARM_UP_ITERATIONS = 3, 100
_FIRST_CHECK, _CHECK_GROWTH = 1000, 1.5
_BURN_IN = 0.2
_MOST_KEPT = 4000


@dataclass(frozen=True)
class Chains:
    """`points` has shape (iterations, walkers, unknowns), after warm-up and thinning."""

    points: np.ndarray
    log_density: np.ndarray
    convergence: Convergence
    warnings: tuple[str, ...] = ()

    def draws(self, count: int) -> np.ndarray:
        """`count` points, as far apart along and across the chains as they can be."""
        iterations, walkers, _ = self.points.shape
        count = min(count, iterations * walkers)
        order = np.arange(count)
        rounds = math.ceil(count / walkers)
        along = np.linspace(iterations - 1, 0, rounds).round().astype(int)
        return self.points[along[order // walkers], order % walkers]


def sample(
    posterior: Posterior, intervals: Intervals, most: int, rng: np.random.Generator
) -> Chains:
    """Run until the diagnostics pass, or for `most` iterations."""
    emcee = require("emcee", "bayes", "a Bayesian fit")
    size = len(posterior.unknowns)
    walkers = max(_FEWEST_WALKERS, 32 * math.ceil(_WALKERS_PER_UNKNOWN * size / 32))
    from episteer.fitting.bayes.moves import jump, mixture

    modes = find_modes(posterior, intervals.best, rng)
    moves = mixture(posterior.likelihood.unknowns, size) + [jump(modes, rng)] * modes.needed
    sampler = emcee.EnsembleSampler(walkers, size, posterior, moves=moves, vectorize=True)
    # emcee's wrapper around it prints a traceback for any exception, Ctrl-C included.
    sampler.log_prob_fn = posterior
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    points = _first_points(posterior, intervals, walkers, rng)
    for _ in range(_WARM_UP_ROUNDS):
        points, densities = _advance(sampler, points, _WARM_UP_ITERATIONS, "warming up")
        points = _without_stragglers(points[-1], densities[len(densities) // 2 :].mean(axis=0), rng)
    names = [unknown.name for unknown in posterior.unknowns]
    chain, density = points[None], posterior(points)[None]
    while True:
        goal = min(most, max(_FIRST_CHECK, int(len(chain) * _CHECK_GROWTH)))
        points, densities = _advance(sampler, chain[-1], goal + 1 - len(chain), "sampling")
        chain, density = np.concatenate([chain, points]), np.concatenate([density, densities])
        first = int(_BURN_IN * len(chain))
        convergence = assess(chain[first:], names, goal)
        if convergence.converged or goal == most:
            thin = math.ceil((len(chain) - first) / _MOST_KEPT)
            kept = chain[first::thin].copy()
            warnings = tuple(mode_warnings(posterior, modes, kept))
            return Chains(kept, density[first::thin].copy(), convergence, warnings)


def centre_of(
    posterior: Posterior, chains: Chains, every: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The medians, unless together they make an unlikely point, as on a curved ridge."""
    medians = np.median(every, axis=0)
    if posterior(medians[None])[0] >= np.quantile(chains.log_density, 0.05):
        return medians, []
    warning = "the medians do not fit the data together, so the fitted model has the best draw"
    return every[chains.log_density.argmax()], [warning]


def _advance(
    sampler: Any, points: np.ndarray, iterations: int, stage: str
) -> tuple[np.ndarray, np.ndarray]:
    chain, densities = np.empty((iterations, *points.shape)), np.empty((iterations, len(points)))
    states = sampler.sample(
        points, iterations=iterations, store=False, skip_initial_state_check=True
    )
    for at, state in enumerate(states):
        chain[at], densities[at] = state.coords, state.log_prob
        if at % 20 == 0:
            announce(stage, at / iterations)
    return chain, densities


def _first_points(
    posterior: Posterior, intervals: Intervals, walkers: int, rng: np.random.Generator
) -> np.ndarray:
    """Points spread over what the likelihood allows, moved where a prior rules them out."""
    best, count = intervals.best, 4 * walkers
    near = intervals.inside[rng.integers(len(intervals.inside), size=count)]
    near = near + 0.1 * rng.multivariate_normal(
        0 * best.point, best.covariance, count, method="eigh"
    )
    points = posterior.joined(near, best.spreads)
    points[:, len(best.point) :] += 0.005 * rng.standard_normal(
        (count, points.shape[1] - len(best.point))
    )
    points = 1 - np.abs(1 - np.abs(points))
    _move_into_priors(posterior, points, rng)
    points = points[np.isfinite(posterior(points))]
    if len(points) < walkers:
        raise NumericalError("the model cannot be run at the values that the priors allow")
    return points[:walkers]


def _move_into_priors(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> None:
    ruled_out: Sequence[np.ndarray] = ~np.isfinite(posterior.log_prior(points))
    for at, (unknown, rows) in enumerate(zip(posterior.unknowns, ruled_out, strict=True)):
        if rows.any():
            prior = posterior.priors[unknown.name]
            values = prior.quantile(rng.random(10_000))
            values = 1 / values if prior.inverted else values
            values = values[(values > unknown.low) & (values < unknown.high)]
            if not values.size:
                raise UsageError(
                    f"the prior {prior.text(unknown.name)} lies outside the range "
                    f"[{unknown.low:g}, {unknown.high:g}]"
                )
            points[rows, at] = unknown.position(rng.choice(values, rows.sum()))


def _without_stragglers(
    points: np.ndarray, densities: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Walkers that are stuck far below the others start again beside one of those."""
    middle = np.median(densities)
    stuck = densities < middle - 5 - points.shape[1]
    points = points.copy()
    points[stuck] = points[rng.choice(np.flatnonzero(densities >= middle), stuck.sum())]
    return points
