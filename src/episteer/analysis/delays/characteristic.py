"""The roots of the characteristic equation of a linear system with delays.

The history of each delayed value is held at Chebyshev points (pseudospectral collocation), which
gives a matrix whose rightmost eigenvalues are the roots. In discrete time the history is the last
steps, and the matrix is exact.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

_SPARE_POINTS = 20
# Of these points, so many fewer measure the largest |root| x lag that can be trusted.
_MARGIN = 10
_FREQUENCIES = 60


class Lagged(NamedTuple):
    """A Jacobian in which the last `len(lags)` states are memories; see `memory`."""

    slopes: np.ndarray
    lags: np.ndarray
    windows: np.ndarray
    dt: float | None

    @property
    def size(self) -> int:
        return len(self.slopes) - len(self.lags)

    def values(self) -> np.ndarray:
        """The derivatives of what each memory holds, by the states and the memories."""
        dt = self.dt or 0.0
        means = np.where(self.windows, (self.lags + dt) / 2, self.lags) / (dt or 1.0)
        rows = self.slopes[self.size :] * np.where(self.lags > 0, means, 1.0)[:, None]
        rows[:, self.size :] += np.eye(len(rows))
        own = rows[:, self.size :]
        own[np.eye(len(rows), dtype=bool) & (np.abs(own) < 1e-14)] = 0.0
        return rows


class _History(NamedTuple):
    """The past u of a value v changes by `flow` @ (v, u), and the memory is `reading` @ (v, u)."""

    flow: np.ndarray
    reading: np.ndarray


def history_sizes(lagged: Lagged) -> list[int]:
    if lagged.dt:
        return [round(lag / lagged.dt) for lag in lagged.lags]
    fastest = _fastest_turn(lagged)
    return [_SPARE_POINTS + math.ceil(fastest * lag) if lag > 0 else 0 for lag in lagged.lags]


def _fastest_turn(lagged: Lagged) -> float:
    """A frequency above which the gain around the delays is too small to sustain a swing."""
    size, values = lagged.size, lagged.values()
    own, effects = lagged.slopes[:size, :size], lagged.slopes[:size, size:]
    if not (lagged.lags > 0).any():
        return 0.0
    bounds = np.abs(own) + np.abs(effects) @ np.abs(values[:, :size])
    highest = 2 * np.abs(np.linalg.eigvals(bounds)).max(initial=0.0)
    lowest = 1 / lagged.lags.max()
    if highest <= 4 * lowest:
        return highest
    resonances = 1.001 * np.abs(np.linalg.eigvals(own).imag)
    tried = np.union1d(np.geomspace(lowest, highest, _FREQUENCIES), resonances[resonances > lowest])
    for frequency in tried[::-1]:
        response = np.linalg.solve(1j * frequency * np.eye(size) - own, effects)
        gain = np.abs(values[:, :size] @ response + values[:, size:])
        if np.abs(np.linalg.eigvals(gain)).max() > 0.7:
            return 1.25 * frequency
    return lowest


def generator(lagged: Lagged, sizes: list[int]) -> np.ndarray:
    """The matrix of the change in the states and their histories."""
    size, values = lagged.size, lagged.values()
    histories = [
        _history(count, lag, window, lagged.dt)
        for count, lag, window in zip(sizes, lagged.lags, lagged.windows, strict=True)
    ]
    now = np.array([history.reading[0] for history in histories])
    past = scipy.linalg.block_diag(*(history.reading[None, 1:] for history in histories))
    memories = np.linalg.solve(
        np.eye(len(now)) - now[:, None] * values[:, size:],
        np.hstack([now[:, None] * values[:, :size], past]),
    )
    both = np.vstack([np.eye(size, size + sum(sizes)), memories])
    entering = scipy.linalg.block_diag(*(history.flow[:, :1] for history in histories))
    rows = entering @ values @ both
    rows[:, size:] += scipy.linalg.block_diag(*(history.flow[:, 1:] for history in histories))
    return np.vstack([lagged.slopes[:size] @ both, rows])


def _history(count: int, lag: float, window: bool, dt: float | None) -> _History:
    oldest = np.eye(count + 1)[-1]
    if not count:
        return _History(np.empty((0, 1)), oldest)
    if dt:
        shift = np.eye(count, count + 1) - np.eye(count, count + 1, 1)
        return _History(shift, np.append(0.0, np.full(count, 1 / count)) if window else oldest)
    points = lag * (np.cos(np.pi * np.arange(count + 1) / count) - 1) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.r_[0.5, np.ones(count - 1), 0.5]
    slopes = weights / weights[:, None] / (points[:, None] - points + np.eye(count + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    if not window:
        return _History(slopes[1:], oldest)
    # The integral is the function that is 0 at present, and whose slopes are the values.
    return _History(slopes[1:], np.append(0.0, -np.linalg.inv(slopes[1:, 1:])[-1] / lag))


def resolved(roots: np.ndarray, lagged: Lagged, sizes: list[int]) -> np.ndarray:
    """Which eigenvalues are true roots. The others belong to the points, and lie far left."""
    trusted = np.ones(len(roots), dtype=bool)
    for count, lag in zip(sizes, lagged.lags, strict=True) if not lagged.dt else ():
        if count:
            trusted &= (np.abs(roots) * lag <= count - _MARGIN) | (roots.real * lag > -1)
    return trusted
