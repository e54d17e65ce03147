"""Confidence and prediction bands, from the profile likelihood or from posterior draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.intervals.estimates import TAILS
from episteer.fitting.intervals.intervals import Intervals
from episteer.fitting.intervals.profile_likelihood import critical_height
from episteer.fitting.likelihood.likelihood import Likelihood, Timetable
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


def _split(array: np.ndarray, wanted: Sequence[tuple[int, Rows]]) -> list[np.ndarray]:
    return np.split(array, np.cumsum([len(rows.at) for _, rows in wanted])[:-1], axis=-1)


def _timetable(likelihood: Likelihood, wanted: Sequence[tuple[int, Rows]]) -> Timetable:
    return Timetable([(likelihood.series[at].match, rows) for at, rows in wanted])


def profile_bands(
    likelihood: Likelihood, intervals: Intervals, wanted: Sequence[tuple[int, Rows]]
) -> list[Band]:
    """The range of each expected value over the values that the data allow.

    `wanted` pairs the position of a series with rows.
    """
    best, timetable = intervals.best, _timetable(likelihood, wanted)
    points = np.vstack([best.point, intervals.inside, _rim(likelihood, intervals, timetable)])
    bands = []
    for (at, rows), curves in zip(
        wanted, _split(likelihood.predict(points, timetable), wanted), strict=True
    ):
        noise = likelihood.series[at].noise
        mean, low, high = curves[0], np.fmin.reduce(curves), np.fmax.reduce(curves)
        below, above = (noise.quantile(q, noise.admit(mean), best.spreads[at]) for q in TAILS)
        # The doubt about the curve and the noise around it are independent.
        below = mean - np.hypot(mean - low, mean - below)
        above = mean + np.hypot(high - mean, above - mean)
        bands.append(Band(rows, mean, low, high, noise.admit(below).round(9), above))
    return bands


def _rim(likelihood: Likelihood, intervals: Intervals, timetable: Timetable) -> np.ndarray:
    """Points on the rim of the allowed region, in the directions that move each row the most."""
    best, critical = intervals.best, critical_height(likelihood)
    slopes = likelihood.predict_slopes(best.point[None], timetable)[1][0].T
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
    wanted: Sequence[tuple[int, Rows]],
    rng: np.random.Generator,
) -> list[Band]:
    """Quantiles over posterior draws, of the expected values and of simulated reports."""
    means = likelihood.predict(points, _timetable(likelihood, wanted))
    finite = np.isfinite(means).all(axis=1)
    if not finite.all():
        hint = "ask for a shorter forecast"
        raise UsageError(f"{(~finite).sum()} posterior draws cannot be run so far", hint=hint)
    bands = []
    for (at, rows), curves in zip(wanted, _split(means, wanted), strict=True):
        noise = likelihood.series[at].noise
        low, median, high = np.quantile(curves, [TAILS[0], 0.5, TAILS[1]], axis=0)
        spread, tails = np.tile(spreads[:, [at]], (_REPORTS_A_DRAW, 1)), []
        for some in np.array_split(curves, 1 + len(rows.at) // _ROWS_AT_ONCE, axis=1):
            checkpoint()
            simulated = noise.draw(np.tile(noise.admit(some), (_REPORTS_A_DRAW, 1)), spread, rng)
            tails.append(np.quantile(simulated, TAILS, axis=0))
        bands.append(Band(rows, median, low, high, *np.hstack(tails)))
    return bands
