"""The posterior density: the likelihood times a prior for each unknown and each noise's spread."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from episteer.errors import UsageError, did_you_mean
from episteer.fitting.bayes.priors import Prior
from episteer.fitting.likelihood.likelihood import Likelihood
from episteer.fitting.likelihood.unknowns import Unknown, values_at

# Walkers compare densities and take no slopes, so they need fewer digits than a polish.
_RTOL = 1e-7
_NEAR_A_BOUND = 0.02


class Posterior:
    """The density over a unit cube: the likelihood's unknowns, then the spread of each noise."""

    def __init__(self, likelihood: Likelihood, priors: Mapping[str, Prior]) -> None:
        self.likelihood = likelihood
        self._with_spread = [at for at, name in enumerate(likelihood.spread_names) if name]
        self.unknowns = (*likelihood.unknowns, *likelihood.spread_unknowns)
        self.priors = self._complete(priors)

    def _complete(self, given: Mapping[str, Prior]) -> dict[str, Prior]:
        """A prior for each unknown. One for `size` serves each `size[column]`."""
        names = [unknown.name for unknown in self.unknowns]
        stems = [name.partition("[")[0] for name in names]
        for name in given.keys() - {*names, *stems}:
            hint = did_you_mean(name, names) or f"the unknowns are {', '.join(names)}"
            raise UsageError(f"'{name}' has a prior, but is not estimated", hint=hint)
        sizes = {
            name
            for name, reports in zip(
                self.likelihood.spread_names, self.likelihood.series, strict=True
            )
            if reports.noise.counts
        }
        priors = {}
        for unknown, stem in zip(self.unknowns, stems, strict=True):
            prior = given.get(unknown.name) or given.get(stem)
            priors[unknown.name] = prior or _default_prior(unknown, unknown.name in sizes)
        return priors

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's own points, and the spreads as it takes them."""
        size = len(self.likelihood.unknowns)
        spreads = np.ones((len(points), len(self.likelihood.series)))
        for offset, at in enumerate(self._with_spread, size):
            spreads[:, at] = self.unknowns[offset].value(points[:, offset])
        return points[:, :size], spreads

    def joined(self, points: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        own = self.unknowns[len(self.likelihood.unknowns) :]
        extra = [u.position(spreads[at]) for u, at in zip(own, self._with_spread, strict=True)]
        return np.hstack([points, np.tile(extra, (len(points), 1))])

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """For each unknown, the prior as a density of its position; shape (unknowns, points)."""
        values = values_at(self.unknowns, points)
        parts = [
            self.priors[u.name].log_density(values[u.name]) + u.log_stretch(values[u.name])
            for u in self.unknowns
        ]
        return np.where((points.T > 0) & (points.T < 1), parts, -np.inf)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        density = self.log_prior(points).sum(axis=0)
        possible = np.isfinite(density)
        if possible.any():
            own, spreads = self.split(points[possible])
            density[possible] -= self.likelihood.cost(self.likelihood.mean(own, _RTOL), spreads)
        return density


def _default_prior(unknown: Unknown, is_size: bool) -> Prior:
    if is_size:
        # About a half-normal on the extra relative scatter, 1/sqrt(size): Poisson is not ruled out.
        return Prior("gamma", (0.5, 0.5), inverted=True)
    by_ratio = not unknown.declared and unknown.low > 0
    return Prior("loguniform" if by_ratio else "uniform", (unknown.low, unknown.high))


def cut_off(posterior: Posterior, every: np.ndarray) -> Iterator[str]:
    """The unknowns whose posterior is still high where their range ends."""
    for unknown, positions in zip(posterior.likelihood.unknowns, every.T, strict=False):
        values = unknown.value(positions)
        low, high = np.quantile(values, [0.01, 0.99])
        for end, bound in (("lower", unknown.low), ("upper", unknown.high)):
            near = np.abs(values - bound) < _NEAR_A_BOUND * (high - low)
            if bound != 0 and near.mean() > _NEAR_A_BOUND / 2:
                yield (
                    f"the posterior of {unknown.name} is cut off by the {end} bound of its range, "
                    f"{bound:g}; if values beyond it make sense, widen it"
                )
