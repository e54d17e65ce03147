"""Forecasts as the forecast hubs score them, and the baseline that they must beat."""

from __future__ import annotations

import numpy as np

LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
_BASELINE_DRAWS = 20_000


def weighted_interval_score(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Of Bracher, Ray, Gneiting and Reich (2021), which is twice the mean pinball loss.

    `quantiles` has shape (levels, reports). Lower is better, and the unit is that of the reports.
    """
    levels, misses = np.array(LEVELS)[:, None], observed - quantiles
    return 2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=0)


def covers(quantiles: np.ndarray, observed: np.ndarray, share: float) -> np.ndarray:
    """Whether each report lies in the central band that should hold `share` of them."""
    low, high = (quantiles[LEVELS.index(round(x, 3))] for x in ((1 - share) / 2, (1 + share) / 2))
    return (low <= observed) & (observed <= high)


def baseline(past: np.ndarray, ahead: int, season: int, rng: np.random.Generator) -> np.ndarray:
    """The quantiles of "the same as `season` reports ago", with past changes of either sign."""
    changes = past[season:] - past[:-season] if len(past) > 1 else np.zeros(1)
    steps = np.arange(ahead)
    shares = rng.random((_BASELINE_DRAWS, steps[-1] // season + 1))
    walks = np.quantile(np.append(changes, -changes), shares).cumsum(axis=1)
    spread = np.quantile(np.vstack([walks, -walks]), LEVELS, axis=0)
    quantiles = past[-season:][steps % season] + spread[:, steps // season]
    return np.maximum(quantiles, 0) if past.min() >= 0 else quantiles
