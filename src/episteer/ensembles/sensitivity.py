"""Sobol indices from the runs of a `Saltelli` design.

The estimators are those of `scipy.stats.sobol_indices`: Saltelli's of 2010 for the first order,
and Jansen's for the total. Each is a ratio of two means, so the delta method gives its interval.
That takes the points to be independent, and errs on the wide side for quasi-random ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from episteer.progress import checkpoint
from episteer.simulation.stochastic.chances import Z_95

# Leaving out more of the groups than this would describe other ranges than those asked for.
_MOST_LEFT_OUT = 0.01
_NOISE_MARGIN = 10
_WIDEST_INTERVAL = 0.25


class Indices(NamedTuple):
    """The share of a measure's variance that a name causes alone, and with its interactions."""

    first: float
    total: float
    first_low: float
    first_high: float
    total_low: float
    total_high: float


_UNDEFINED = Indices(*[math.nan] * len(Indices._fields))


def sobol_indices(
    label: str, values: np.ndarray, names: Sequence[str], noise: float
) -> tuple[dict[str, Indices], list[str]]:
    """The indices of the measure `label`, and warnings. `noise` is its relative error."""
    groups = values.reshape(-1, len(names) + 2)
    whole, warnings = np.isfinite(groups).all(axis=1), []
    undefined = dict.fromkeys(names, _UNDEFINED)
    if left_out := len(groups) - np.count_nonzero(whole):
        points = f"{left_out:,} of {len(groups):,} points"
        if left_out > _MOST_LEFT_OUT * len(groups):
            return undefined, [f"{label} has no Sobol indices, since it has no value at {points}"]
        warnings.append(f"the Sobol indices of {label} leave out {points}, where it has no value")
        groups = groups[whole]
    # Scaled, so that no square overflows.
    groups = groups / (np.abs(groups).max() or 1.0)
    groups -= groups[:, :2].mean()
    a, b = groups[:, 0], groups[:, 1]
    squares = (a * a + b * b) / 2
    if math.sqrt(squares.mean()) <= _NOISE_MARGIN * noise:
        still = f"{label} does not change beyond the solver's error, so it has no Sobol indices"
        return undefined, [*warnings, still]
    found = {}
    for name, mixed in zip(names, groups.T[2:], strict=True):
        checkpoint()
        change = mixed - a
        first, total = _ratio(b * change, squares), _ratio(change * change / 2, squares)
        found[name] = Indices(first[0], total[0], *first[1:], *total[1:])
    widths = [(x.first_high - x.first_low, x.total_high - x.total_low) for x in found.values()]
    if np.max(widths) > _WIDEST_INTERVAL:
        warnings.append(f"the Sobol indices of {label} are too rough to rank by; take more runs")
    return found, warnings


def _ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float, float]:
    ratio = float(top.mean() / bottom.mean())
    error = float(np.std(top - ratio * bottom, ddof=1) / bottom.mean()) / math.sqrt(len(top))
    return ratio, ratio - Z_95 * error, ratio + Z_95 * error
