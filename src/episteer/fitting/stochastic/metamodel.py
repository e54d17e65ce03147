"""A smooth stand-in for noisy log-likelihoods: its summit, and the ends of its profiles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from episteer.fitting.intervals.profile_likelihood import LEVEL

_DROP = special.chdtri(1, 1 - LEVEL) / 2
_RIDGE, _CUBIC_RIDGE = 1e-2, 10.0
_STEP = 1e-6
_MOST_CROSSED = 8


class End(NamedTuple):
    """It is `bounded` by a range, or `lost` if the profile is still high where the points end."""

    point: np.ndarray
    bounded: bool
    lost: bool


def terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2 + len(_cubic_pairs(size)[0])


def _cubic_pairs(size: int) -> tuple[np.ndarray, ...]:
    """Of a squared unknown and a plain one: a drift's sd sets how sharply the others are known."""
    return np.nonzero(np.ones((size, size)) if size <= _MOST_CROSSED else np.eye(size))


class Metamodel:
    """A quadratic, with cubic terms for its skew, fitted to the points near the top.

    The fit is a gamma regression of the likelihoods: they are unbiased, their logarithms are not,
    and a filter that collapsed then counts as one low value and no more.
    """

    def __init__(self, points: np.ndarray, heights: np.ndarray) -> None:
        size = points.shape[1]
        depth = special.chdtri(size, 0.01) / 2 + 2
        self._pairs, self._cubic = np.triu_indices(size), _cubic_pairs(size)
        heights = heights - np.quantile(heights, 0.95)
        lowest = min(-depth, np.sort(heights)[::-1][: 3 * terms(size)][-1])
        kept = heights >= lowest
        self._fit(points[kept], heights[kept])
        # Chosen by their own heights alone, the outer points would be the lucky ones.
        kept = (heights >= lowest + 2) | (
            (self.height(points) >= lowest) & (self._room(self._whitened(points)) >= 0).all(axis=1)
        )
        if kept.sum() >= 2 * terms(size):
            self._fit(points[kept], heights[kept])

        def assured(white: np.ndarray) -> np.ndarray:
            basis = self._basis(white)
            return basis @ self._weights - np.sqrt(((basis @ self._errors) * basis).sum(axis=1))

        inside = self._whitened(points[kept])
        self._top = self._highest(assured, inside[assured(inside).argmax()], self._room)
        self.top = self._point(self._top)

    def height(self, points: np.ndarray) -> np.ndarray:
        return self._basis(self._whitened(points)) @ self._weights

    def farthest(self, direction: np.ndarray, further: float = 0.0) -> End:
        """The end of the 95% interval of `direction @ point`.

        The drop is widened by its own Monte Carlo error, as by Ionides and others (2017), and
        by `further`.
        """
        if not direction.any():
            return End(self.top, False, False)
        along, pull = direction @ self._root, np.abs(direction) * np.linalg.norm(self._root, axis=1)
        along, top = along / np.linalg.norm(along), self._basis(self._top[None])
        end, drop = self._top + 0.5 * along, _DROP + further

        def room(white: np.ndarray) -> np.ndarray:
            above = (self._basis(white) - top) @ self._weights + drop
            return np.column_stack([above, self._room(white)])

        for _ in range(2):
            end = self._highest(lambda white: white @ along, end, room)
            spare, change = room(end[None])[0, 0], (self._basis(end[None]) - top)[0]
            drop = _DROP + further + change @ self._errors @ change / 2
        point = self._point(end)
        bounded = bool((np.abs(point - 0.5) > 0.5 - 1e-4)[pull > pull.max() / 5].any())
        return End(point, bounded, not (bounded or spare < 0.05))

    def _fit(self, points: np.ndarray, heights: np.ndarray) -> None:
        size, low, high = points.shape[1], points.min(axis=0), points.max(axis=0)
        self._centre = points.mean(axis=0)
        self._root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-20 * np.eye(size))
        self._axes = self._root / np.linalg.norm(self._root, axis=1, keepdims=True)
        margin = 0.1 * (high - low)
        self._low, self._high = np.where(low < margin, 0, low), np.where(1 - high < margin, 1, high)
        white = self._whitened(points)
        self._reach = 1.2 * (white**2).sum(axis=1).max()
        basis = self._basis(white)
        cubic = len(self._cubic[0])
        ridge = np.diag([0.0, *[_RIDGE] * (terms(size) - cubic - 1), *[_CUBIC_RIDGE] * cubic])
        plain = basis.T @ basis + ridge

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            misses = heights - basis @ weights
            # Beyond this miss the loss goes on straight, so that one lucky filter cannot rule.
            capped = np.minimum(misses, 4.0)
            ratios, pull = np.exp(capped), ridge @ weights
            value = (ratios * (1 + misses - capped) + basis @ weights).sum() + weights @ pull / 2
            return value, basis.T @ (1 - ratios) + pull

        first = np.linalg.solve(plain, basis.T @ np.maximum(heights, np.median(heights) - 30))
        self._weights = optimize.minimize(loss, first, jac=True, method="L-BFGS-B").x
        scores = basis * np.expm1(np.minimum(heights - basis @ self._weights, 4.0))[:, None]
        bread = np.linalg.solve(plain, scores.T)
        self._errors = bread @ bread.T * len(points) / max(1, len(points) - terms(size))

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._root, (points - self._centre).T).T

    def _point(self, white: np.ndarray) -> np.ndarray:
        return np.clip(self._centre + self._root @ white, 0, 1).round(9)

    def _basis(self, white: np.ndarray) -> np.ndarray:
        squares = white[:, self._pairs[0]] * white[:, self._pairs[1]]
        own = white @ self._axes.T
        cubes = own[:, self._cubic[0]] ** 2 * own[:, self._cubic[1]]
        return np.column_stack([np.ones(len(white)), white, squares, cubes])

    def _room(self, white: np.ndarray) -> np.ndarray:
        """All positive among the points, where alone the polynomial means anything."""
        points, span = self._centre + white @ self._root.T, self._high - self._low
        within = 1 - (white**2).sum(axis=1) / self._reach
        return np.column_stack([within, (points - self._low) / span, (self._high - points) / span])

    @staticmethod
    def _highest(
        goal: Callable[[np.ndarray], Any], start: np.ndarray, room: Callable[[np.ndarray], Any]
    ) -> np.ndarray:
        steps = _STEP * np.vstack([np.zeros(len(start)), np.eye(len(start))])

        def slopes(function: Callable[[np.ndarray], Any], white: np.ndarray) -> np.ndarray:
            values = function(white + steps)
            return (values[1:] - values[0]).T / _STEP

        return optimize.minimize(
            lambda x: -goal(x[None])[0],
            start,
            jac=lambda x: -slopes(goal, x),
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda x: room(x[None])[0],
                "jac": lambda x: slopes(room, x),
            },
            options={"ftol": 1e-4},
        ).x
