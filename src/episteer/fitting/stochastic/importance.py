"""Adaptive importance sampling, which stays exact when the likelihood is estimated without bias."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from episteer.errors import NumericalError
from episteer.fitting.bayes.modes import Mode, Modes
from episteer.fitting.stochastic.noisy import Noisy

_OVERSAMPLING = 30
# A rehearsal keeps the past of all its particles.
_MOST_REHEARSING = 64
_MOST_COMPONENTS, _EFFECTIVE_A_COMPONENT = 6, 15


@dataclass
class Target:
    """The likelihood times the priors; or if `flat`, with only those of the noises' spreads."""

    noisy: Noisy
    flat: bool
    particles: int
    rng: np.random.Generator
    scheduler: Any = None

    @property
    def size(self) -> int:
        return len(self.noisy.posterior.unknowns)

    @property
    def batch(self) -> int:
        return 16 * (self.size + 1)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        posterior = self.noisy.posterior
        parts = posterior.log_prior(points)
        if self.flat:
            own = parts[: len(posterior.likelihood.unknowns)]
            own[np.isfinite(own)] = 0.0
        return parts.sum(axis=0)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.noisy.heights(points, self.particles, self.rng, self.scheduler)

    def explored(self, points: np.ndarray) -> np.ndarray:
        """As `heights`, and any guide adapts to these points."""
        if self.noisy.guide is None:
            return self.heights(points)
        count = min(self.particles, _MOST_REHEARSING)
        heights, self.noisy = self.noisy.rehearsed(points, count, self.rng)
        return heights

    def possible(self, proposal: Modes, count: int) -> tuple[np.ndarray, int]:
        """Up to `count` draws that the priors allow, and how many draws that took."""
        points = proposal.draw(_OVERSAMPLING * count, self.rng)
        kept = np.flatnonzero(np.isfinite(self.log_prior(points)))[:count]
        if len(kept) < 2:
            raise NumericalError("the search has left the values that ranges and priors allow")
        return points[kept], int(kept[-1]) + 1


@dataclass
class Sample:
    """Draws from several proposals, weighed as if from their mixture (Cornuet and others 2012)."""

    target: Target
    proposal: Modes
    points: np.ndarray = field(init=False)
    heights: np.ndarray = field(init=False)
    log_weights: np.ndarray = field(init=False)
    _used: list[tuple[Modes, int]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.points, self.heights = np.empty((0, self.target.size)), np.empty(0)
        self.log_weights = np.empty(0)

    def grow(self, count: int, proposal: Modes | None = None) -> slice:
        """Draw more, from the sample's own proposal or this one. Gives their places."""
        proposal, first = proposal or self.proposal, len(self.points)
        points, tries = self.target.possible(proposal, count)
        self._used.append((proposal, tries))
        self.points = np.vstack([self.points, points])
        self.heights = np.append(self.heights, self.target.heights(points))
        drawn = [each.log_density(self.points) + np.log(n) for each, n in self._used]
        self.log_weights = self.log_density - special.logsumexp(drawn, axis=0)
        return slice(first, None)

    @property
    def log_density(self) -> np.ndarray:
        return self.heights + self.target.log_prior(self.points)

    @property
    def weights(self) -> np.ndarray:
        """Truncated as by Ionides (2008), lest one lucky filter stand for all."""
        weights = np.minimum(special.softmax(self.log_weights), len(self.points) ** -0.5)
        return weights / weights.sum()

    @property
    def effective(self) -> float:
        return effective(self.weights)

    def adapt(self) -> None:
        """A step of expectation-maximisation. A large sample can afford a further component."""
        size, each = self.target.size, list(self.proposal.each)
        if len(each) < min(
            _MOST_COMPONENTS, self.effective / (_EFFECTIVE_A_COMPONENT * (size + 2))
        ):
            each += _halves(each.pop(int(self.proposal.shares.argmax())))
        weights = tempered(np.log(self.weights + 1e-300), min(4 * size + 4, len(self.points) / 4))[
            0
        ]
        claims = special.softmax([x.log_density(self.points) + x.log_mass for x in each], axis=0)
        moved = [refitted(x, self.points, weights * c) for x, c in zip(each, claims, strict=True)]
        self.proposal = Modes(moved, True)

    def draws(self, count: int) -> np.ndarray:
        """Equally weighted, in no order."""
        rng = self.target.rng
        picks = np.searchsorted(self.weights.cumsum(), (np.arange(count) + rng.random()) / count)
        return rng.permutation(np.minimum(picks, len(self.points) - 1))


def effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def tempered(log_weights: np.ndarray, wanted: float) -> tuple[np.ndarray, float]:
    """The weights to the highest power up to 1 that leaves `wanted` effective draws; that power."""
    powers = np.geomspace(1, 1e-9, 300)
    weights = special.softmax(powers[:, None] * log_weights, axis=1)
    enough = np.flatnonzero(1 / (weights**2).sum(axis=1) >= wanted)
    at = enough[0] if len(enough) else -1
    return weights[at], float(powers[at])


def refitted(old: Mode, points: np.ndarray, weights: np.ndarray, scale: float = 1.0) -> Mode:
    """The fewer the effective draws, the more is kept of the old shape. A move stretches it."""
    weights, size = weights + 1e-100, len(old.centre)
    centre = np.average(points, axis=0, weights=weights)
    spread = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    spread = spread + 0.5 * np.outer(centre - old.centre, centre - old.centre)
    kept = size / (size + effective(weights))
    shape = (1 - kept) * scale * spread + kept * old.root @ old.root.T + 1e-18 * np.eye(size)
    # No component loses all its draws, or it could never win them back.
    return Mode(centre, np.linalg.cholesky(shape), float(np.log(weights.sum() + 0.01)))


def _halves(mode: Mode) -> list[Mode]:
    axes, lengths, _ = np.linalg.svd(mode.root)
    step, log_mass = 0.6 * lengths[0] * axes[:, 0], mode.log_mass - np.log(2)
    root = np.linalg.cholesky(mode.root @ mode.root.T - np.outer(step, step))
    return [Mode(mode.centre + sign * step, root, log_mass) for sign in (-1, 1)]
