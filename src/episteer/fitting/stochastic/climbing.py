"""From the deterministic fit to where the noisy likelihood is high, with enough particles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from episteer.fitting.bayes.modes import Mode, Modes, over_priors
from episteer.fitting.likelihood.maximum import Optimum
from episteer.fitting.stochastic.importance import Target, refitted, tempered
from episteer.progress import announce

FEWEST_PARTICLES, MOST_PARTICLES = 48, 2000
_FEWEST_GUIDED, _REHEARSALS = 8, 3
# The sd of the log-likelihood at which particles and draws are in balance (Doucet and others 2015).
_NOISE = 1.0
_REPLICATES = 6
_MOST_ROUNDS = 30
# A t distribution is wider than its scale, and would grow with each round.
_SCALE = 0.7
_ARRIVED, _ARRIVED_SMOOTHLY = 0.5, 0.95
# A quadratic that leaves no more than this share of the heights' sd can stand in for the filter.
# Its draws cost nothing, so a round can rest on a small share of them, and go further.
_UNEXPLAINED, _FREE_DRAWS, _LEAST_SHARE = 0.5, 2000, 0.05
# In the unit cube: chance moves the optimum, and the guess is only a guess.
_NEAR_THE_FIT, _NEAR_THE_GUESS, _WIDEST = 0.05, 0.12, 0.25


def first_look(target: Target, best: Optimum | None) -> Mode:
    """The best of points about the deterministic fit, about the guess, and over the priors."""
    announce("searching with the filter")
    posterior, rng, count = target.noisy.posterior, target.rng, target.batch
    parts = [over_priors(posterior, count, rng)]
    if best is not None:
        guess = np.array([each.position(each.guess) for each in posterior.likelihood.unknowns])
        widths, axes = np.linalg.eigh(best.covariance)
        steps = rng.standard_normal((count, len(guess))) * np.sqrt(widths.clip(0, _WIDEST**2))
        fitted = posterior.joined(best.point + steps @ axes.T, best.spreads)
        guessed = posterior.joined(np.tile(guess, (count // 2, 1)), best.spreads)
        parts = [
            parts[0][: count // 2],
            fitted + _NEAR_THE_FIT * rng.random((count, 1)) * rng.standard_normal(fitted.shape),
            guessed + _NEAR_THE_GUESS * rng.standard_normal(guessed.shape),
        ]
    points = np.clip(1 - np.abs(1 - np.abs(np.vstack(parts))), 1e-9, 1 - 1e-9)
    top = points[np.argsort(-try_guide(target, points) - target.log_prior(points))[: count // 4]]
    spread = np.atleast_2d(np.cov(top.T))
    spread = 0.9 * spread + np.diag(0.1 * np.diag(spread) + 1e-12)
    return Mode(top.mean(axis=0), np.linalg.cholesky(spread))


def try_guide(target: Target, points: np.ndarray) -> np.ndarray:
    """Give the target a guide, if that does better at `points`. Gives their heights.

    Both kinds of filter are unbiased, so the logarithms of the noisier one are lower.
    """
    plain, count = target.noisy, target.particles
    target.noisy = plain.with_first_guide()
    if target.noisy is plain:
        return target.heights(points)
    target.particles = 2 * _FEWEST_GUIDED
    first, *_, last = (target.explored(points) for _ in range(_REHEARSALS))
    if np.quantile(last, 0.75) > np.quantile(first, 0.75) - _NOISE / 2:
        target.particles = plain.chance.particles or _FEWEST_GUIDED
        return last
    target.noisy, target.particles = plain, count
    return target.heights(points)


def drop_guide(target: Target) -> None:
    target.noisy = replace(target.noisy, guide=None)
    _choose_particles(target, 1)


def climb(target: Target, mode: Mode) -> tuple[Mode, bool]:
    """Each round moves toward the target as far as its draws can tell. Also whether it arrived."""
    lost_in_noise = 0
    for _ in range(_MOST_ROUNDS):
        announce("searching with the filter")
        points, _ = target.possible(Modes([mode], True), target.batch)
        heights = target.explored(np.vstack([points, np.tile(mode.centre, (_REPLICATES, 1))]))
        heights, noise = heights[: len(points)], heights[len(points) :].std(ddof=1)
        wanted, arrived = len(points) / 4, _ARRIVED
        if smooth := _quadratic(mode, points, heights):
            points, _ = target.possible(Modes([mode], True), _FREE_DRAWS)
            heights, wanted, arrived = smooth(points), _LEAST_SHARE * len(points), _ARRIVED_SMOOTHLY
        log_weights = heights + target.log_prior(points) - mode.log_density(points)
        weights, power = tempered(log_weights, wanted)
        mode = refitted(mode, points, weights, _SCALE)
        if power > arrived:
            break
        # Only when noise is what holds the search back are more particles worth their cost.
        if power * noise > 0.7 and not _choose_particles(target, 2):
            lost_in_noise += 1
            if lost_in_noise > 3:
                break
    else:
        return mode, False
    return Mode(mode.centre, mode.root / np.sqrt(_SCALE)), True


def _quadratic(
    mode: Mode, points: np.ndarray, heights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A concave one through the higher points, if it fits them well."""
    size, kept = points.shape[1], np.argsort(-heights)[: 3 * len(points) // 4]
    pairs = np.triu_indices(size)

    def whitened(points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(mode.root, (points - mode.centre).T).T

    white, heights = whitened(points[kept]), heights[kept]
    basis = np.column_stack([white[:, pairs[0]] * white[:, pairs[1]], white, np.ones(len(kept))])
    weights, misses, *_ = np.linalg.lstsq(basis, heights)
    spare = len(kept) - len(weights)
    if spare < len(weights) or not np.sqrt(misses.sum() / spare) < _UNEXPLAINED * heights.std():
        return None
    upper = np.zeros((size, size))
    upper[pairs] = weights[: -size - 1]
    bends, axes = np.linalg.eigh((upper + upper.T) / 2)
    slopes = weights[-size - 1 : -1]
    return lambda x: (whitened(x) @ axes) ** 2 @ np.minimum(bends, 0) + whitened(x) @ slopes


def balance_particles(target: Target, point: np.ndarray) -> None:
    """The variance of the log-likelihood falls about as one over their number."""
    for _ in range(3 if target.noisy.chance.particles is None else 0):
        excess = target.heights(np.tile(point, (4 * _REPLICATES, 1))).var(ddof=1) / _NOISE**2
        if not _choose_particles(target, float(np.clip(excess, 0.5, 4))) or 0.5 < excess < 4:
            return


def _choose_particles(target: Target, factor: float) -> bool:
    before = target.particles
    if target.noisy.chance.particles is None:
        wanted = 8 * round(before * factor / 8)
        fewest = _FEWEST_GUIDED if target.noisy.guide else FEWEST_PARTICLES
        target.particles = min(max(wanted, fewest), MOST_PARTICLES)
    return target.particles != before
