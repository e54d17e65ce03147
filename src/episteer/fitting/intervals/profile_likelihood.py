"""Profile-likelihood intervals, of the unknowns and of any quantity computed from them.

Each end of an interval is a walk away from the best point. At each stop the quantity is held (an
unknown exactly, anything else by a stiff spring), and all else is fitted again. A stop's `height`
is the root of twice the loss in log-likelihood, which rises about linearly along the walk.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from episteer.fitting.likelihood.likelihood import Likelihood
from episteer.fitting.likelihood.maximum import Optimum
from episteer.optimize.levenberg_marquardt import Descents, Pull, Quantity, differentiate
from episteer.progress import announce

LEVEL = 0.95
# Ends are shown to four digits.
_HEIGHT_TOLERANCE = 5e-5
_MOST_STOPS = 50
# Each stop starts from the one before, so a long or fast-growing stride would leave the valley.
_LONGEST_STRIDE = 0.2
_GROWTH = 3.0
# The spring is this many times narrower than the first stride, so the data hardly stretch it.
_SPRING = 100.0
# In log-likelihood: a smaller gain over the best fit may be the solver's error.
_BETTER = 1e-3
# The correlation above which an unknown counts as making up for the quantity.
_COUPLED = 0.7


class Stop(NamedTuple):
    """`goal` is where the quantity was held, and `reached` its value there."""

    goal: float
    reached: float
    height: float
    point: np.ndarray


@dataclass(frozen=True)
class Profile:
    """The two ends of an interval. `inside` has every point met that the data allow.

    An end is open if the edge of the cube decided where it is.
    """

    low: Stop
    high: Stop
    low_open: bool
    high_open: bool
    inside: np.ndarray
    finished: bool


class BetterPoint(Exception):
    """A walk came upon a better fit than the search had found."""

    def __init__(self, point: np.ndarray) -> None:
        self.point = point


def critical_height(likelihood: Likelihood) -> float:
    """The height at which an interval ends.

    Where the noise's spread is estimated too, few reports make it look too small. The limit then
    comes from Student's t, which is exact for a linear model with normal noise.
    """
    share = (1 + LEVEL) / 2
    of_noise = frozenset[str]().union(*likelihood.noise_unknowns)
    if not of_noise and not any(likelihood.spread_names):
        return float(special.ndtri(share))
    count = len(likelihood.observed)
    freedom = max(1, count - len(likelihood.unknowns) + len(of_noise))
    return math.sqrt(count * math.log1p(special.stdtrit(freedom, share) ** 2 / freedom))


def profile(
    likelihood: Likelihood, best: Optimum, quantities: Sequence[int | Quantity], known: np.ndarray
) -> list[Profile]:
    """The interval of each quantity; an integer stands for that unknown's position in the cube.

    `known` are points that the data allow. Each walk starts at the one furthest on its side, so
    that an interval spans separate optima.
    """
    critical = critical_height(likelihood)
    heights = _heights(likelihood.least_cost(known), best)
    walks = [
        _Walk(quantity, side, best, known, heights, critical)
        for quantity in quantities
        for side in (-1, 1)
    ]
    for _ in range(_MOST_STOPS):
        going = [walk for walk in walks if walk.end is None]
        if not going:
            break
        announce("profiling", 1 - len(going) / len(walks))
        _advance(likelihood, best, going)
    return [
        Profile(
            low.end or low.inner[-1],
            high.end or high.inner[-1],
            low.is_open(best),
            high.is_open(best),
            np.array([stop.point for stop in (*low.inner, *high.inner)]),
            low.end is not None and high.end is not None,
        )
        for low, high in zip(walks[::2], walks[1::2], strict=True)
    ]


def _heights(costs: np.ndarray, best: Optimum) -> np.ndarray:
    return np.sqrt(2 * np.maximum(costs - best.cost, 0))


def _advance(likelihood: Likelihood, best: Optimum, walks: list[_Walk]) -> None:
    goals = np.array([walk.next_goal() for walk in walks])
    starts = np.array([walk.start(goal) for walk, goal in zip(walks, goals, strict=True)])
    held = np.array([walk.held for walk in walks])
    springs = [None if isinstance(walk.quantity, int) else walk.quantity for walk in walks]
    pull = Pull(springs, goals, np.array([walk.stiffness for walk in walks]))
    found = Descents(likelihood, starts, pull).run(tolerance=1e-5, rounds=40, held=held)
    if found.cost.min() < best.cost - _BETTER:
        raise BetterPoint(found.points[found.cost.argmin()])
    heights = np.where(np.isfinite(found.total), _heights(found.cost, best), np.inf)
    for at, walk in enumerate(walks):
        walk.arrive(Stop(goals[at], found.mean[at, -1], heights[at], found.points[at]))


class _Walk:
    def __init__(
        self,
        quantity: int | Quantity,
        side: int,
        best: Optimum,
        known: np.ndarray,
        heights: np.ndarray,
        critical: float,
    ) -> None:
        self.quantity, self._side, self._critical = quantity, side, critical
        size = len(best.point)
        if isinstance(quantity, int):
            slope, values = np.eye(size)[quantity], known[:, quantity]
            self.held = slope > 0
        else:
            slope, values = differentiate(quantity, best.point[None])[0, :, 0], quantity(known)
            self.held = np.zeros(size, bool)
        variance = max(float(slope @ best.covariance @ slope), 1e-300)
        self._spread, self._moves = math.sqrt(variance), bool(slope.any())
        self._direction = best.covariance @ slope / variance
        self._longest = _LONGEST_STRIDE * max(float(np.abs(slope).sum()), 1e-150)
        self._stride = min(critical * math.sqrt(variance), self._longest / 2)
        self.stiffness = 0.0 if self.held.any() else (_SPRING / self._stride) ** 2
        at = int(np.nan_to_num(side * values, nan=-np.inf).argmax())
        self.inner = [Stop(values[at], values[at], heights[at], known[at])]
        self._outer: Stop | None = None
        self._streak, self._retried = 0, False
        self.end = self.inner[0] if not self._moves or self._at_edge(self.inner[0]) else None

    def _at_edge(self, stop: Stop) -> bool:
        return bool(self.held.any()) and stop.goal == max(self._side, 0)

    def is_open(self, best: Optimum) -> bool:
        """Whether the walk ran out of room, or the unknowns that made up for it did."""
        last = self.inner[-1]
        if last.height < self._critical / 2 and self._outer is None:
            return self._moves
        # An unknown that merely drifts to a bound has not been making up for this quantity.
        cornered = np.minimum(last.point, 1 - last.point) < 1e-9
        spread = np.sqrt(np.diag(best.covariance))
        coupled = np.abs(self._direction) * self._spread > _COUPLED * spread
        return bool((cornered & coupled).any())

    def next_goal(self) -> float:
        inner, outer = self.inner[-1], self._outer
        if outer is None:
            goal = inner.goal + self._side * self._stride
            return min(max(goal, 0.0), 1.0) if self.held.any() else goal
        share = (self._critical - inner.height) / (outer.height - inner.height)
        # Interpolation can creep up on the end from one side; halving cannot.
        if not math.isfinite(outer.height) or abs(self._streak) >= 3:
            share, self._streak = 0.5, 0
        elif outer.height > 3 * self._critical:
            share = max(share, 0.25)
        return inner.goal + share * (outer.goal - inner.goal)

    def start(self, goal: float) -> np.ndarray:
        """A first guess at the best point for `goal`, in line with the stops so far."""
        inner, outer, direction = self.inner[-1], self._outer, self._direction
        other = self.inner[-2] if len(self.inner) > 1 else None
        if outer is not None and outer.height < 2 * self._critical:
            other = outer
        if other is not None and other.goal != inner.goal:
            direction = (other.point - inner.point) / (other.goal - inner.goal)
        step = direction * (goal - inner.goal)
        point = np.clip(inner.point + step / max(1, np.abs(step).max() / _LONGEST_STRIDE), 0, 1)
        return np.where(self.held, goal, point)

    def arrive(self, stop: Stop) -> None:
        before = self.inner[-1]
        if stop.height <= self._critical + _HEIGHT_TOLERANCE:
            self.inner.append(stop)
            self._streak = max(self._streak, 0) + 1
            self._lengthen(before, stop)
            # A quantity that no longer follows its spring has met the edge of the cube.
            stalled = abs(stop.reached - before.reached) < 1e-3 * abs(stop.goal - before.goal)
            arrived = stop.height >= self._critical - _HEIGHT_TOLERANCE
            if arrived or self._at_edge(stop) or (stalled and self._outer is None):
                self.end = stop
        else:
            self._outer, self._streak = stop, min(self._streak, 0) - 1
        if self.end is None and self._outer is not None:
            self._close_in(self.inner[-1], self._outer)

    def _lengthen(self, before: Stop, stop: Stop) -> None:
        rise, stride = stop.height - before.height, abs(stop.goal - before.goal)
        needed = (self._critical - stop.height) / rise if rise > 0 else math.inf
        self._stride = min(stride * min(needed, _GROWTH), self._longest)

    def _close_in(self, inner: Stop, outer: Stop) -> None:
        gap = abs(outer.goal - inner.goal)
        if gap > 1e-4 * abs(outer.goal - self.inner[0].goal) + 1e-12 * self._longest:
            return
        # A jump: either the profile has one, or the outer stop was not fitted well. Try past it.
        if self._retried or not math.isfinite(outer.height):
            self.end = inner
        self._retried, self._outer, self._stride = True, None, 100 * gap
