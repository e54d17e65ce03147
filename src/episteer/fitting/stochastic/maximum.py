"""Maximum likelihood from a filter, with profile intervals that allow for Monte Carlo error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from episteer.fitting.bayes.modes import Mode, Modes
from episteer.fitting.intervals.estimates import Estimate
from episteer.fitting.likelihood.unknowns import Unknown
from episteer.fitting.stochastic.importance import Sample, Target
from episteer.fitting.stochastic.metamodel import End, Metamodel, terms
from episteer.progress import announce
from episteer.simulation.filtering.weights import log_mean
from episteer.text import listed

_POINTS_A_TERM, _FEWEST_POINTS = 3, 96
_WANTED_EFFECTIVE, _FEWEST_EFFECTIVE = 50, 15
_MOST_ROUNDS, _MOST_REFITS, _NEAR_AN_END = 8, 2, 0.7
# With more of the likelihood's weight than this beyond one end, the metamodel has missed a tail.
_TAIL = 0.15
# In log-likelihood: how far off a metamodel may well be at an end, and what moves no interval.
_MISFIT, _SLIGHT, _REPEATS = 0.6, 0.1, 6

Quantity = Callable[[np.ndarray], np.ndarray]


class Maximum(NamedTuple):
    """`estimates` are those of the likelihood's unknowns, and then of the further quantities."""

    point: np.ndarray
    estimates: list[Estimate]
    sample: Sample
    warnings: list[str]


def maximum_near(target: Target, mode: Mode, further: Sequence[tuple[str, Quantity]]) -> Maximum:
    sample = Sample(target, Modes([mode], True))
    wanted = max(_FEWEST_POINTS, _POINTS_A_TERM * terms(target.size))
    for done in range(_MOST_ROUNDS + wanted // target.batch):
        announce("mapping the likelihood", min(0.9, done / _MOST_ROUNDS))
        sample.grow(target.batch)
        sample.adapt()
        if len(sample.points) >= wanted and sample.effective >= _WANTED_EFFECTIVE:
            break
    unknowns = target.noisy.posterior.likelihood.unknowns
    named: list[tuple[str, Quantity]] = [
        (each.name, partial(_value, each, at)) for at, each in enumerate(unknowns)
    ]
    named += further
    directions = np.array([x * _direction(sample, each) for _, each in named for x in (-1, 1)])
    metamodel = Metamodel(sample.points, sample.heights)
    unsure = [metamodel.farthest(direction) for direction in directions]
    for _ in range(_MOST_REFITS):
        announce("finding the intervals")
        # Few of the draws so far lie as far out as an interval's end.
        root = _NEAR_AN_END * sample.proposal.each[int(sample.proposal.shares.argmax())].root
        sample.grow(target.batch, Modes([Mode(end.point, root) for end in unsure], True))
        metamodel = Metamodel(sample.points, sample.heights)
        ends = [metamodel.farthest(direction) for direction in directions]
        top, shortfalls = _checked(target, metamodel, sample.weights @ sample.points, ends)
        unsure = [x for x, by in zip(ends, shortfalls, strict=True) if x.lost or abs(by) > _MISFIT]
        if not unsure:
            break
    for at in np.flatnonzero(shortfalls > _SLIGHT).tolist():
        ends[at] = metamodel.farthest(directions[at], shortfalls[at])._replace(lost=ends[at].lost)
    drawn = sample.points[sample.draws(200)]
    found = [
        _interval(quantity, top, ends[2 * at : 2 * at + 2], drawn, sample.effective)
        for at, (_, quantity) in enumerate(named)
    ]
    warnings = []
    if rough := [name for (name, _), (_, sound) in zip(named, found, strict=True) if not sound]:
        warnings.append(
            f"the likelihood is far from bell-shaped in {listed(rough)}, so those intervals are "
            "rough; --bayes does not assume a shape"
        )
    if sample.effective < _FEWEST_EFFECTIVE:
        warnings.append(
            f"the estimates, intervals and bands rest on only about {sample.effective:.0f} "
            "independent draws, and are unreliable; try more --particles, or fewer unknowns"
        )
    return Maximum(top, [estimate for estimate, _ in found], sample, warnings)


def _value(unknown: Unknown, at: int, points: np.ndarray) -> np.ndarray:
    return unknown.value(points[:, at])


def _direction(sample: Sample, quantity: Quantity) -> np.ndarray:
    centre, steps = sample.weights @ sample.points, 1e-3 * sample.points.std(axis=0)
    values = quantity(np.vstack([centre, centre + np.diag(steps)]))
    return np.nan_to_num(values[1:] - values[0]) / steps


def _interval(
    quantity: Quantity, top: np.ndarray, ends: Sequence[End], drawn: np.ndarray, effective: float
) -> tuple[Estimate, bool]:
    """Also whether the `drawn` points, which assume no shape, bear it out."""
    value, low, high = quantity(np.array([top, *(end.point for end in ends)])).tolist()
    low, high, values = min(low, value), max(high, value), quantity(drawn)
    sound = not any(end.lost for end in ends)
    if max((values < low).mean(), (values > high).mean()) > _TAIL + 1 / effective:
        whole, sound = Estimate.of_draws(values), False
        low, high = min(low, whole.low), max(high, whole.high)
    return Estimate(value, low, high, *(end.bounded for end in ends)), sound


def _checked(
    target: Target, metamodel: Metamodel, centre: np.ndarray, ends: Sequence[End]
) -> tuple[np.ndarray, np.ndarray]:
    """By fresh filters: the summit, and how much less the likelihood has dropped at each end.

    The summit is the metamodel's, unless they clearly prefer the `centre` of the sample.
    """
    points = np.array([metamodel.top, centre, *(end.point for end in ends)])
    heights = target.heights(points.repeat(_REPEATS, axis=0)).reshape(len(points), -1)
    means, errors = log_mean(heights, 1), np.minimum(heights.var(axis=1, ddof=1), 4) / _REPEATS
    errors += errors[0]
    misses = means - metamodel.height(points)
    shortfalls = np.clip(misses - misses[0], -1, 1) * _MISFIT**2 / (_MISFIT**2 + errors)
    beaten = means[1] - means[0] > 0.2 + 3 * np.sqrt(errors[1])
    return points[int(beaten)], shortfalls[2:]
