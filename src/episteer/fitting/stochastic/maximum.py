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
from episteer.fitting.stochastic.metamodel import Metamodel, terms
from episteer.progress import announce
from episteer.text import listed

_POINTS_A_TERM, _FEWEST_POINTS = 6, 96
_WANTED_EFFECTIVE, _FEWEST_EFFECTIVE = 50, 15
_MOST_ROUNDS, _MOST_WIDENINGS = 8, 2
# With more of the likelihood's weight than this beyond one end, the metamodel has missed a tail.
_TAIL = 0.15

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
    for widenings in range(_MOST_WIDENINGS + 1):
        if widenings:
            wider = [Mode(x.centre, x.root * 2, x.log_mass) for x in sample.proposal.each]
            sample.grow(target.batch, Modes(wider, True))
        metamodel = Metamodel(sample.points, sample.heights)
        found = [_interval(metamodel, sample, quantity) for _, quantity in named]
        if all(sound for _, sound in found):
            break
    top = _confirmed(target, metamodel.top, sample.weights @ sample.points)
    estimates = []
    for (_, quantity), (x, _) in zip(named, found, strict=True):
        value = float(quantity(top[None])[0])
        low, high = min(x.low, value), max(x.high, value)
        estimates.append(Estimate(value, low, high, x.low_open, x.high_open))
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
    return Maximum(top, estimates, sample, warnings)


def _value(unknown: Unknown, at: int, points: np.ndarray) -> np.ndarray:
    return unknown.value(points[:, at])


def _interval(metamodel: Metamodel, sample: Sample, quantity: Quantity) -> tuple[Estimate, bool]:
    """Also whether the weighted points, which assume no shape, bear it out."""
    centre, spread = sample.weights @ sample.points, sample.points.std(axis=0)
    steps = np.diag(1e-3 * spread)
    values = quantity(np.vstack([centre, centre + steps]))
    direction = np.nan_to_num(values[1:] - values[0]) / np.diag(steps)
    if not direction.any():
        fixed = float(values[0])
        return Estimate(fixed, fixed, fixed), True
    ends = [metamodel.farthest(sign * direction) for sign in (-1, 1)]
    low, high = quantity(np.array([end.point for end in ends])).tolist()
    pull = np.abs(direction) * spread
    bounded = [bool((abs(x.point - 0.5) > 0.5 - 1e-4)[pull > pull.max() / 5].any()) for x in ends]
    sound = all(end.reached or bound for end, bound in zip(ends, bounded, strict=True))
    drawn = quantity(sample.points[sample.draws(100)])
    if max((drawn < low).mean(), (drawn > high).mean()) > _TAIL + 1 / sample.effective:
        whole, sound = Estimate.of_draws(drawn), False
        low, high = min(low, whole.low), max(high, whole.high)
    return Estimate(float(values[0]), low, high, *bounded), sound


def _confirmed(target: Target, top: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The metamodel's summit, unless fresh filters clearly prefer the centre of the sample."""
    ours, theirs = target.heights(np.repeat([top, centre], 8, axis=0)).reshape(2, -1)
    error = np.sqrt((min(ours.var(ddof=1), 4) + min(theirs.var(ddof=1), 4)) / len(ours))
    return centre if np.median(theirs) - np.median(ours) > 0.2 + 3 * error else top
