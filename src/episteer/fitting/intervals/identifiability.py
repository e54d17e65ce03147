"""Which unknowns the data do not pin down, and which simple combinations of them they do."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episteer.fitting.intervals.estimates import Estimate, short
from episteer.fitting.intervals.profile_likelihood import Profile, critical_height
from episteer.fitting.likelihood.likelihood import Likelihood
from episteer.fitting.likelihood.maximum import Optimum
from episteer.fitting.likelihood.unknowns import Unknown, values_at
from episteer.text import abridged

_CORRELATED = 0.9
# An interval is wide if its ends differ by this share of their mean, and vague from 1 to 10.
WIDE, _VAGUE = 0.5, 18 / 11
_MOST_OF_A_RANGE = 0.6
_NARROWER = 3.0
_MOST_COMBINATIONS = 6
_OPERATIONS = {" - ": np.subtract, " + ": np.add, "/": np.divide, "*": np.multiply}


@dataclass(frozen=True)
class Diagnosis:
    """`tangled` are groups that trade off against each other; `loose` names are vague alone.

    `rival` is a separate set of values that fits about as well as the best, if there is one.
    """

    tangled: tuple[tuple[str, ...], ...]
    loose: tuple[str, ...]
    rival: Mapping[str, float]


@dataclass(frozen=True)
class Combination:
    """Such as `beta - gamma`, as a function of points."""

    unknowns: tuple[Unknown, ...]
    names: tuple[str, ...]
    sign: str

    @property
    def text(self) -> str:
        return self.sign.join(self.names)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = values_at(self.unknowns, points)
        with np.errstate(all="ignore"):
            return _OPERATIONS[self.sign].reduce([values[name] for name in self.names])

    def is_determined(self, width: float, estimates: Mapping[str, Estimate]) -> bool:
        narrowest = min(estimates[name].relative_width for name in self.names)
        return width < min(WIDE, narrowest / _NARROWER)


def diagnose(
    likelihood: Likelihood,
    best: Optimum,
    estimates: Mapping[str, Estimate],
    profiles: Sequence[Profile],
    rivals: np.ndarray,
) -> Diagnosis:
    names = list(estimates)
    vague = [at for at, name in enumerate(names) if _is_vague(estimates[name], profiles[at])]
    spread = np.sqrt(np.diag(best.covariance))
    correlation = np.abs(best.covariance / np.outer(spread, spread))
    groups = [{at} for at in vague]
    for one, two in itertools.combinations(vague, 2):
        if correlation[one, two] > _CORRELATED or _drag(profiles, one, two):
            joined = set().union(*(group for group in groups if group & {one, two}))
            groups = [group for group in groups if not group & joined] + [joined]
    tangled = tuple(tuple(names[at] for at in sorted(g)) for g in groups if len(g) > 1)
    loose = tuple(names[at] for group in groups if len(group) == 1 for at in group)
    return Diagnosis(tangled, loose, _rival(likelihood, best, rivals))


def _is_vague(estimate: Estimate, found: Profile) -> bool:
    is_open = estimate.low_open or estimate.high_open
    if is_open and found.high.reached - found.low.reached > _MOST_OF_A_RANGE:
        return True
    around_zero = estimate.low <= 0 <= estimate.high
    return not around_zero and estimate.relative_width > (WIDE if is_open else _VAGUE)


def _drag(profiles: Sequence[Profile], one: int, two: int) -> bool:
    """Whether either unknown, in crossing its interval, takes the other across much of its own."""

    def moved(held: int, other: int) -> float:
        return abs(profiles[held].high.point[other] - profiles[held].low.point[other])

    shares = [moved(a, b) / max(moved(b, b), 1e-300) for a, b in ((one, two), (two, one))]
    return max(shares) > 0.5 and min(shares) > 0.25


def _rival(likelihood: Likelihood, best: Optimum, rivals: np.ndarray) -> dict[str, float]:
    """Another optimum, with a worse fit on the way to it and no ridge that leads there."""
    curvature = np.linalg.inv(best.covariance)
    critical = critical_height(likelihood)
    for point in rivals:
        step = point - best.point
        if np.abs(step).max() > 0.02 and step @ curvature @ step > critical**2:
            between = best.point + np.outer([0.25, 0.5, 0.75], step)
            if likelihood.least_cost(between).max() > best.cost + critical**2 / 2:
                return {name: float(v) for name, v in values_at(likelihood.unknowns, point).items()}
    return {}


def combinations(
    likelihood: Likelihood,
    diagnosis: Diagnosis,
    estimates: Mapping[str, Estimate],
    inside: np.ndarray,
) -> list[Combination]:
    """The combinations that hardly change over the points `inside`, the steadiest first."""
    steady = []
    for names in itertools.chain.from_iterable(map(_subsets, diagnosis.tangled)):
        widths = {}
        for candidate in _candidates(likelihood, names):
            values = candidate(inside)
            if np.isfinite(values).all() and np.median(values) > 0:
                widths[candidate] = float(np.ptp(values) / np.median(values))
        for candidate in sorted(widths, key=widths.__getitem__)[:1]:
            if candidate.is_determined(widths[candidate], estimates):
                steady.append((widths[candidate], candidate))
    return [candidate for _, candidate in sorted(steady, key=lambda s: s[0])][:_MOST_COMBINATIONS]


def _subsets(group: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    yield from itertools.combinations(group, 2)
    if len(group) > 2:
        yield group


def _candidates(likelihood: Likelihood, names: tuple[str, ...]) -> Iterator[Combination]:
    for sign in _OPERATIONS if len(names) == 2 else (" + ", "*"):
        yield Combination(likelihood.unknowns, names, sign)
    if len(names) == 2:
        yield Combination(likelihood.unknowns, names[::-1], " - ")


def explain(
    likelihood: Likelihood,
    diagnosis: Diagnosis,
    determined: Mapping[str, Estimate],
) -> Iterator[str]:
    """The warnings about unknowns that trade off against each other."""
    for group in diagnosis.tangled:
        texts = {c.text for names in _subsets(group) for c in _candidates(likelihood, names)}
        known = [f"{text} = {value}" for text, value in determined.items() if text in texts]
        only = f": only {abridged(known)} {'is' if len(known) == 1 else 'are'} determined"
        yield (
            f"{abridged(group)} cannot be told apart by these data{only if known else ''}; fix one "
            "of them from other knowledge, or add a series that measures something else"
        )
    if diagnosis.rival and not diagnosis.tangled:
        values = ", ".join(f"{name} = {short(value)}" for name, value in diagnosis.rival.items())
        yield f"other values fit about as well ({values}); the intervals span both sets"


def explain_ranges(
    likelihood: Likelihood, diagnosis: Diagnosis, estimates: Mapping[str, Estimate], best: Optimum
) -> Iterator[str]:
    """The warnings about single unknowns that their ranges, not the data, hold in place."""
    tangled = {name for group in diagnosis.tangled for name in group}
    for unknown, position in zip(likelihood.unknowns, best.point, strict=True):
        name, estimate = unknown.name, estimates[unknown.name]
        ends = f"[{short(unknown.low)}, {short(unknown.high)}]"
        ends += "" if unknown.declared else " (chosen because it has none)"
        if name in tangled and estimate.undetermined:
            continue
        if estimate.low <= unknown.low and estimate.high >= unknown.high:
            yield f"{name} is not determined by these data: its whole range {ends} fits"
        elif min(position, 1 - position) < 1e-6:
            yield (
                f"{name} sits on the {'upper' if position > 0.5 else 'lower'} bound of its range "
                f"{ends}; if values beyond it make sense, widen it with --free {name}=LOW..HIGH"
            )
        elif name in diagnosis.loose:
            yield f"{name} is poorly determined by these data: {estimate.interval()}"
