"""Signs in the residuals that the intervals rest on a wrong picture of the noise."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from episteer.fitting.intervals.estimates import short
from episteer.fitting.likelihood.likelihood import Likelihood
from episteer.fitting.likelihood.maximum import Optimum
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.reports import Reports
from episteer.tables.cells import quoted

_UNLIKELY = 1e-3
_OVERDISPERSED = 1.5
_CORRELATED = 0.4
_FEWEST = 10
_UNEVEN = 5.0
_OUTLYING = 5.0
_OUT_OF_REACH = 20.0


def doubts(likelihood: Likelihood, best: Optimum, clock: Clock) -> Iterator[str]:
    parts = likelihood.scatter(best.mean, best.spreads)
    for (reports, mean, spread), free in zip(parts, likelihood.noise_unknowns, strict=True):
        noise, observed = reports.noise, reports.observed
        if np.abs(observed - mean).max() <= 1e-4 * np.abs(observed).max():
            continue
        if np.abs(mean).max() < np.abs(observed).max() / _OUT_OF_REACH:
            yield (
                f"{quoted(reports.column)} reaches {np.abs(observed).max():g}, but its fit only "
                f"{np.abs(mean).max():.3g}; check the ranges, and that the model and the data "
                "both count people, or both shares"
            )
            continue
        residuals = noise.residuals(observed, mean, spread)
        yield from _impossible(reports, mean)
        if not free and not reports.spread_name:
            yield from _overdispersion(reports, residuals, len(likelihood.unknowns))
        if len(observed) >= _FEWEST:
            yield from _runs(reports, residuals)
            yield from _outlier(reports, mean, residuals, clock)
            if noise.name == "normal":
                yield from _growing_scatter(reports, mean, residuals)


def _impossible(reports: Reports, mean: np.ndarray) -> Iterator[str]:
    noise, observed = reports.noise, reports.observed
    count = int(((mean < 1e-6 * np.minimum(observed, 1)) & (observed > 0)).sum())
    if count and noise.name != "normal":
        yield (
            f"the model expects nobody in {count} of the reports of {quoted(reports.column)} that "
            "have somebody, and these distort the fit; start earlier, or free a starting value"
        )


def _overdispersion(reports: Reports, residuals: np.ndarray, unknowns: int) -> Iterator[str]:
    freedom, deviance = max(1, len(residuals) - unknowns), float(residuals @ residuals)
    if deviance > _OVERDISPERSED * freedom and special.chdtrc(freedom, deviance) < _UNLIKELY:
        noise, advice = reports.noise, f"try {_negbin(reports)}"
        kind = "Poisson" if noise.name == "poisson" else noise.name
        if noise.name == "binomial":
            advice = "the model may miss something, or those tested may be clustered"
        elif noise.spread_name:
            kind, advice = f"its {kind}", f"let its {noise.spread_name} be estimated"
        yield (
            f"{quoted(reports.column)} scatters {math.sqrt(deviance / freedom):.1f} times as much "
            f"as {kind} noise would, so the intervals are too narrow; {advice}"
        )


def _negbin(reports: Reports) -> str:
    return "negbin in its observe line" if reports.match.line else "--noise negbin"


def _runs(reports: Reports, residuals: np.ndarray) -> Iterator[str]:
    if reports.noise.counts:
        # Long runs of zeros that the model expects all have the same tiny residual.
        residuals = residuals[(reports.observed > 0) | (np.abs(residuals) > 1)]
    if len(residuals) < _FEWEST:
        return
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    if correlation > max(_CORRELATED, -special.ndtri(_UNLIKELY) / math.sqrt(len(residuals))):
        yield (
            f"{quoted(reports.column)} lies above or below the fit in long runs (neighbouring "
            f"residuals correlate at {correlation:.2f}): the model misses something in its shape, "
            "or the series is cumulative, and the intervals are too narrow"
        )


def _outlier(
    reports: Reports, mean: np.ndarray, residuals: np.ndarray, clock: Clock
) -> Iterator[str]:
    """The worst report, if it stands out from the other residuals as well as from the noise."""
    at = int(np.abs(residuals).argmax())
    if abs(residuals[at]) > _OUTLYING * max(1, np.delete(residuals, at).std()):
        yield (
            f"{quoted(reports.column)} is {reports.observed[at]:g} at "
            f"{clock.show(reports.rows.at[at])}, where the fit expects {short(mean[at], 3)}; if "
            "that is a backlog or a slip, it distorts the fit, and is better left out"
        )


def _growing_scatter(reports: Reports, mean: np.ndarray, residuals: np.ndarray) -> Iterator[str]:
    half = len(mean) // 2
    squares = residuals[np.argsort(mean)] ** 2
    small, large = squares[:half].mean(), squares[-half:].mean()
    counts = (reports.observed >= 0).all() and not (reports.observed % 1).any()
    if counts and large > small * max(_UNEVEN, special.fdtri(half, half, 1 - _UNLIKELY)):
        yield (
            f"the large counts of {quoted(reports.column)} scatter more than the small ones, "
            f"which normal noise does not allow for; {_negbin(reports)} gives sounder intervals"
        )
