"""The best fit with the profile interval of everything that is reported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from episteer.errors import NumericalError
from episteer.fitting.intervals.estimates import Estimate
from episteer.fitting.intervals.identifiability import (
    WIDE,
    Combination,
    Diagnosis,
    combinations,
    diagnose,
)
from episteer.fitting.intervals.profile_likelihood import (
    BetterPoint,
    Profile,
    critical_height,
    profile,
)
from episteer.fitting.likelihood.likelihood import Likelihood
from episteer.fitting.likelihood.maximum import Optimum, polish
from episteer.optimize.levenberg_marquardt import Quantity

_MOST_RESTARTS = 8


@dataclass(frozen=True)
class Intervals:
    """`derived` follows the order of the functions asked for. The data allow all of `inside`."""

    best: Optimum
    estimates: dict[str, Estimate]
    derived: list[Estimate]
    combinations: dict[str, Estimate]
    inside: np.ndarray
    diagnosis: Diagnosis
    warnings: tuple[str, ...]


def find_intervals(likelihood: Likelihood, best: Optimum, derived: Sequence[Quantity]) -> Intervals:
    """`derived` are positive functions of the points, such as R0."""
    if not likelihood.unknowns:
        known = [Estimate(*[function(best.others).item()] * 3) for function in derived]
        return Intervals(best, {}, known, {}, best.others, Diagnosis((), (), {}), ())
    for _ in range(_MOST_RESTARTS):
        try:
            return _around(likelihood, best, derived)
        except BetterPoint as better:
            found = polish(likelihood, np.vstack([better.point, best.others]))
            best = replace(found, confirmed=best.confirmed)
    raise NumericalError(
        "the search keeps finding better fits, so it has no intervals",
        hint="narrow the ranges, or free fewer names",
    )


def _around(likelihood: Likelihood, best: Optimum, derived: Sequence[Quantity]) -> Intervals:
    unknowns = likelihood.unknowns
    rivals = best.others[best.other_costs < best.cost + critical_height(likelihood) ** 2 / 2]
    own = profile(likelihood, best, range(len(unknowns)), rivals)
    inside = np.vstack([found.inside for found in own])
    estimates = {
        unknown.name: _estimate(partial(_value_of, likelihood, at), own[at], best)
        for at, unknown in enumerate(unknowns)
    }
    diagnosis = diagnose(likelihood, best, estimates, own, rivals)
    candidates = combinations(likelihood, diagnosis, estimates, inside)
    # Walks start from the best points, unless the region is a ridge whose ends are far from them.
    known = inside if diagnosis.tangled else rivals
    walked: list[Quantity] = [*(partial(_log, function) for function in derived), *candidates]
    others = profile(likelihood, best, walked, known) if walked else []
    shown: list[Quantity] = [*derived, *candidates]
    found = [_estimate(f, p, best) for f, p in zip(shown, others, strict=True)]
    for at in range(len(derived)):
        found[at] = _opened(found[at], others[at], likelihood, diagnosis)
    determined = _determined(candidates, found[len(derived) :], estimates)
    warnings = []
    if not all(each.finished for each in (*own, *others)):
        warnings.append("the search for an interval's end did not settle, so it may be too narrow")
    # Along a ridge there is no point to settle on, and that has a warning of its own.
    if not best.settled and not diagnosis.tangled:
        warnings.append("the search stopped before it had settled; the estimates may be inexact")
    inside = np.vstack([inside, *(each.inside for each in others)])
    return Intervals(
        best, estimates, found[: len(derived)], determined, inside, diagnosis, tuple(warnings)
    )


def _value_of(likelihood: Likelihood, at: int, points: np.ndarray) -> np.ndarray:
    return likelihood.unknowns[at].value(points[:, at])


def _log(function: Quantity, points: np.ndarray) -> np.ndarray:
    """Nearly the logarithm, on whose scale a ratio of unknowns is linear; but finite at 0."""
    return np.arcsinh(100 * function(points))


def _estimate(
    function: Callable[[np.ndarray], np.ndarray], found: Profile, best: Optimum
) -> Estimate:
    value, low, high = function(np.array([best.point, found.low.point, found.high.point])).tolist()
    return Estimate(value, min(low, value), max(high, value), found.low_open, found.high_open)


def _opened(
    estimate: Estimate, found: Profile, likelihood: Likelihood, diagnosis: Diagnosis
) -> Estimate:
    """A wide interval that ends where a ridge leaves the ranges is open there."""
    tangled = [any(u.name in group for group in diagnosis.tangled) for u in likelihood.unknowns]
    low, high = (
        bool((np.minimum(end.point, 1 - end.point)[tangled] < 1e-9).any())
        and estimate.relative_width > WIDE
        for end in (found.low, found.high)
    )
    return replace(
        estimate, low_open=estimate.low_open or low, high_open=estimate.high_open or high
    )


def _determined(
    candidates: Sequence[Combination], found: Sequence[Estimate], estimates: dict[str, Estimate]
) -> dict[str, Estimate]:
    return {
        candidate.text: replace(estimate, low_open=False, high_open=False)
        for candidate, estimate in zip(candidates, found, strict=True)
        if candidate.is_determined(estimate.relative_width, estimates)
    }
