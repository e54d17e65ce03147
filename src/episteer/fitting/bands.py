"""The fitted curves and their bands, over the reports' times and beyond."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.clock import Clock
from episteer.fitting.estimates import TAILS
from episteer.fitting.intervals import Intervals
from episteer.fitting.problem import Problem, Timetable
from episteer.fitting.profiles import critical_height
from episteer.fitting.reports import Reports, Rows
from episteer.optimize.levenberg_marquardt import differentiate
from episteer.progress import checkpoint

_SMOOTH_POINTS = 150
_DIRECTIONS = 150
_MOST_FORECASTS = 20_000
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


def past_rows(reports: Reports, discrete: bool) -> Rows:
    """The reports' own intervals; for a prevalence, enough moments to draw a smooth line."""
    if reports.match.rises or discrete:
        return reports.rows
    between = np.linspace(0, reports.rows.at[-1], _SMOOTH_POINTS)
    at = np.unique(np.concatenate([between, reports.rows.at]))
    return Rows(at, at, at)


def future_rows(reports: Reports, horizon: float, step: float | None) -> Rows:
    """Further reports at the usual spacing, up to `horizon`."""
    last, spacing = reports.rows[-1], reports.spacing
    spacing = spacing if step is None else max(1, round(spacing / step)) * step
    count = max(0, math.floor((horizon - last.end) / spacing + 1e-9))
    if count > _MOST_FORECASTS:
        raise UsageError(f"the forecast has {count:,} reports; the limit is {_MOST_FORECASTS:,}")
    end = last.end + spacing * np.arange(1, count + 1)
    if not reports.match.rises:
        return Rows(end, end, end)
    return Rows(end - (last.end - last.at), end - min(spacing, reports.length), end)


def future_months(reports: Reports, horizon: float, clock: Clock) -> Rows:
    """Further reports by the calendar, whose months differ in length."""
    monthly = replace(clock, unit="month")

    def in_months(times: Any) -> np.ndarray:
        return monthly.to_model(clock.to_data(times)).round(9)

    last = Rows(*map(in_months, astuple(reports.rows[-1:])))
    length = float(last.end[0] - last.begin[0]) if reports.match.rises else 1.0
    counted = replace(reports, rows=last, spacing=1.0, length=length)
    rows = future_rows(counted, float(in_months(horizon)), None)
    return Rows(*(clock.to_model(monthly.to_data(times)) for times in astuple(rows)))


def _split(array: np.ndarray, wanted: Sequence[tuple[int, Rows]]) -> list[np.ndarray]:
    return np.split(array, np.cumsum([len(rows.at) for _, rows in wanted])[:-1], axis=-1)


def _timetable(problem: Problem, wanted: Sequence[tuple[int, Rows]]) -> Timetable:
    return Timetable([(problem.series[at].match, rows) for at, rows in wanted])


def profile_bands(
    problem: Problem, intervals: Intervals, wanted: Sequence[tuple[int, Rows]]
) -> list[Band]:
    """The range of each expected value over the values that the data allow.

    `wanted` pairs the position of a series with rows.
    """
    best, timetable = intervals.best, _timetable(problem, wanted)
    points = np.vstack([best.point, intervals.inside, _rim(problem, intervals, timetable)])
    bands = []
    for (at, rows), curves in zip(
        wanted, _split(problem.predict(points, timetable), wanted), strict=True
    ):
        noise = problem.series[at].noise
        mean, low, high = curves[0], np.fmin.reduce(curves), np.fmax.reduce(curves)
        below, above = (noise.quantile(q, noise.admit(mean), best.spreads[at]) for q in TAILS)
        # The doubt about the curve and the noise around it are independent.
        below = mean - np.hypot(mean - low, mean - below)
        above = mean + np.hypot(high - mean, above - mean)
        bands.append(Band(rows, mean, low, high, noise.admit(below).round(9), above))
    return bands


def _rim(problem: Problem, intervals: Intervals, timetable: Timetable) -> np.ndarray:
    """Points on the rim of the allowed region, in the directions that move each row the most."""
    best, critical = intervals.best, critical_height(problem)
    slopes = differentiate(lambda points: problem.predict(points, timetable), best.point[None])[0].T
    slopes = slopes[np.unique(np.linspace(0, len(slopes) - 1, _DIRECTIONS).astype(int))]
    steps = slopes @ best.covariance
    lengths = np.sqrt(np.maximum(np.einsum("kp,kp->k", steps, slopes), 1e-300))
    steps = np.vstack([steps, -steps]) * np.tile(critical / lengths, 2)[:, None]
    scale = np.ones(len(steps))
    for _ in range(4):
        points = np.clip(best.point + scale[:, None] * steps, 0, 1)
        loss = problem.least_cost(points) - best.cost
        height = np.sqrt(2 * np.maximum(loss, 1e-12))
        scale *= np.clip(critical / height, 0.3, 2)
    return points[height < 1.02 * critical]


def posterior_bands(
    problem: Problem,
    points: np.ndarray,
    spreads: np.ndarray,
    wanted: Sequence[tuple[int, Rows]],
    rng: np.random.Generator,
) -> list[Band]:
    """Quantiles over posterior draws, of the expected values and of simulated reports."""
    means = problem.predict(points, _timetable(problem, wanted))
    finite = np.isfinite(means).all(axis=1)
    if not finite.all():
        hint = "ask for a shorter forecast"
        raise UsageError(f"{(~finite).sum()} posterior draws cannot be run so far", hint=hint)
    bands = []
    for (at, rows), curves in zip(wanted, _split(means, wanted), strict=True):
        noise = problem.series[at].noise
        low, median, high = np.quantile(curves, [TAILS[0], 0.5, TAILS[1]], axis=0)
        spread, tails = np.tile(spreads[:, [at]], (_REPORTS_A_DRAW, 1)), []
        for some in np.array_split(curves, 1 + len(rows.at) // _ROWS_AT_ONCE, axis=1):
            checkpoint()
            simulated = noise.draw(np.tile(noise.admit(some), (_REPORTS_A_DRAW, 1)), spread, rng)
            tails.append(np.quantile(simulated, TAILS, axis=0))
        bands.append(Band(rows, median, low, high, *np.hstack(tails)))
    return bands
