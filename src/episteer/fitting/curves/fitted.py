"""Each series with its fitted curve, its bands and its forecast."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.curves.bands import Band, posterior_bands, profile_bands
from episteer.fitting.curves.series import Curve, Series
from episteer.fitting.intervals.intervals import Intervals
from episteer.fitting.observations.reports import Rows
from episteer.fitting.setup import Setup


def at_optimum(
    setup: Setup, intervals: Intervals, rows: Sequence[tuple[int, Rows]]
) -> dict[str, Series]:
    best = intervals.best
    return _series(setup, best.mean, best.spreads, profile_bands(setup.likelihood, intervals, rows))


def over_draws(
    setup: Setup,
    posterior: Posterior,
    centre: np.ndarray,
    draws: np.ndarray,
    rows: Sequence[tuple[int, Rows]],
    seed: int,
) -> dict[str, Series]:
    """The bands are those of `draws`, and the residuals those of the point `centre`."""
    rng = np.random.default_rng(seed)
    bands = posterior_bands(setup.likelihood, *posterior.split(draws), rows, rng)
    point, spreads = posterior.split(centre[None])
    return _series(setup, setup.likelihood.mean(point)[0], spreads[0], bands)


def _series(
    setup: Setup, mean: np.ndarray, spreads: np.ndarray, found: Sequence[Band]
) -> dict[str, Series]:
    def curve(band: Band) -> Curve:
        return Curve(setup.clock.to_data(band.rows.at), *band[1:])

    series = {}
    for at, (reports, expected, spread) in enumerate(setup.likelihood.scatter(mean, spreads)):
        past, future, noise = found[2 * at], found[2 * at + 1], reports.noise
        series[reports.column] = Series(
            reports.match.text,
            noise.name,
            float(spread[0]) if noise.spread_name and np.ptp(spread) == 0 else None,
            setup.clock.to_data(reports.rows.at),
            reports.observed,
            expected,
            noise.residuals(reports.observed, expected, spread),
            curve(past),
            curve(future) if len(future.expected) else None,
        )
    return series
