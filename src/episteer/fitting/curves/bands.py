"""Confidence and prediction bands, from the profile likelihood or from posterior draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.intervals.estimates import TAILS
from episteer.fitting.intervals.intervals import Intervals
from episteer.fitting.intervals.profile_likelihood import critical_height
from episteer.fitting.likelihood.likelihood import Likelihood, Wanted
from episteer.fitting.likelihood.timetable import Timetable
from episteer.fitting.observations.reports import Rows
from episteer.progress import checkpoint

_DIRECTIONS = 150
_REPORTS_A_DRAW = 4
_ROWS_AT_ONCE = 200


class Band(NamedTuple):
    """What the model expects at `rows`, 95% bounds on that, and 95% bounds on a report."""

    rows: Rows
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    report_low: np.ndarray
    report_high: np.ndarray


def profile_bands(likelihood: Likelihood, intervals: Intervals, wanted: Wanted) -> list[Band]:
    """The range of each expected value over the values that the data allow.

    `wanted` pairs the position of a series with rows.
    """
    best, timetable = intervals.best, likelihood.timetable(wanted)
    rim = [_rim(likelihood, intervals, timetable, wanted)] if likelihood.unknowns else []
    predicted = likelihood.predict(np.vstack([best.point, intervals.inside, *rim]), timetable)
    parts, bands = likelihood.scatter(predicted, best.spreads[None], wanted), []
    for (_, rows), (reports, curves, spreads) in zip(wanted, parts, strict=True):
        noise, spread = reports.noise, spreads[0]
        mean, low, high = curves[0], np.fmin.reduce(curves), np.fmax.reduce(curves)
        below, above = (noise.quantile(q, noise.admit(mean), spread) for q in TAILS)
        # The doubt about the curve and the noise around it are independent.
        below = noise.admit(mean - np.hypot(mean - low, mean - below))
        above = np.minimum(mean + np.hypot(high - mean, above - mean), noise.most(spread))
        bands.append(Band(rows, mean, low, high, below.round(9) if noise.counts else below, above))
    return bands


def _rim(
    likelihood: Likelihood, intervals: Intervals, timetable: Timetable, wanted: Wanted
) -> np.ndarray:
    """Points on the rim of the allowed region, in the directions that move each row the most."""
    best, critical = intervals.best, critical_height(likelihood)
    slopes = likelihood.predict_slopes(best.point[None], timetable)[1][0].T
    slopes = slopes[: sum(len(rows.at) for _, rows in wanted)]
    slopes = slopes[np.unique(np.linspace(0, len(slopes) - 1, _DIRECTIONS).astype(int))]
    steps = slopes @ best.covariance
    lengths = np.sqrt(np.maximum(np.einsum("kp,kp->k", steps, slopes), 1e-300))
    steps = np.vstack([steps, -steps]) * np.tile(critical / lengths, 2)[:, None]
    scale = np.ones(len(steps))
    for _ in range(4):
        points = np.clip(best.point + scale[:, None] * steps, 0, 1)
        loss = likelihood.least_cost(points) - best.cost
        height = np.sqrt(2 * np.maximum(loss, 1e-12))
        scale *= np.clip(critical / height, 0.3, 2)
    return points[height < 1.02 * critical]


def posterior_bands(
    likelihood: Likelihood,
    points: np.ndarray,
    spreads: np.ndarray,
    wanted: Wanted,
    rng: np.random.Generator,
) -> list[Band]:
    """Quantiles over posterior draws, of the expected values and of simulated reports."""
    means = likelihood.predict(points, likelihood.timetable(wanted))
    if failed := count_failed(likelihood, means, spreads, wanted):
        hint = "ask for a shorter forecast"
        raise UsageError(f"{failed} posterior draws cannot be run so far", hint=hint)
    parts, bands = likelihood.scatter(means, spreads, wanted), []
    for (_, rows), (reports, curves, spread) in zip(wanted, parts, strict=True):
        noise, tails = reports.noise, []
        low, median, high = np.quantile(curves, [TAILS[0], 0.5, TAILS[1]], axis=0)
        both = np.array(np.broadcast_arrays(noise.admit(curves), spread))
        for some in np.array_split(both, 1 + len(rows.at) // _ROWS_AT_ONCE, axis=2):
            checkpoint()
            mean, scatter = np.tile(some, (1, _REPORTS_A_DRAW, 1))
            tails.append(np.quantile(noise.draw(mean, scatter, rng), TAILS, axis=0))
        bands.append(Band(rows, median, low, high, *np.hstack(tails)))
    return bands


def count_failed(
    likelihood: Likelihood, means: np.ndarray, spreads: np.ndarray, wanted: Wanted
) -> int:
    """How many runs failed, or gave a noise an argument that it cannot have."""
    parts = likelihood.scatter(means, spreads, wanted)
    sums = (m + r.noise.variance(r.noise.admit(m), s) for r, m, s in parts)
    return int((np.isnan(np.hstack(list(sums))).any(axis=1) | np.isinf(means).any(axis=1)).sum())
