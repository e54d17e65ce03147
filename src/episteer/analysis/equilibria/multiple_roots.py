"""An equilibrium at which several meet, located to full precision.

Newton's method finds a double root to half the digits, where the slope already has a sign. So the
equations are reduced to one, along the direction in which they are flat, and fitted there by a
polynomial. Rounding scatters its roots, but leaves their mean in place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from episteer.analysis.dynamics.digraph import block
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.spectra import EPSILON
from episteer.analysis.equilibria.search import Search

_FLAT = 1e-3
_REACHES = (3e-2, 2e-3)
_NODES = np.cos(np.pi * np.arange(13) / 12)
_DEGREE = 9
_MOST_REPEATS = 4
_ROUNDING = 40 * EPSILON
_MOST_STATES = 200


class Root(NamedTuple):
    point: np.ndarray
    multiplicity: int = 1
    note: str = ""


class _Reduction:
    """The equations in relative changes of the states, each over the size of its terms."""

    def __init__(self, search: Search, states: np.ndarray) -> None:
        self._search, self._states, self.free = search, states, search.moving & (states != 0)
        field, totals = search.field, search.totals
        terms = [np.abs(field.change(share * states)) for share in (0.1, 0.5, 1.5)]
        terms.append(np.abs(np.nan_to_num(field.jacobian(states))) @ np.abs(states))
        sizes = np.nan_to_num(terms, posinf=0.0).max(axis=0)
        self._rows = np.append(sizes[search.moving], np.abs(totals) @ np.abs(states))
        self._rows[self._rows == 0] = 1.0
        left, values, right = np.linalg.svd(np.nan_to_num(self._slopes(states)), False)
        self.flatness, self.direction, self._left = values[-1], right[-1], left[:, -1]
        own = self.free[search.moving]
        # Whether a positive remainder drives the states forwards along the direction.
        self.sense = np.sign((self._left / self._rows)[: len(own)][own] @ self.along)

    @property
    def along(self) -> np.ndarray:
        return self.direction * self._states[self.free]

    def _slopes(self, states: np.ndarray) -> np.ndarray:
        search = self._search
        slopes = block(search.field.jacobian(states), search.moving, self.free)
        rows = np.vstack([slopes, search.totals[:, self.free]])
        return rows * self._states[self.free] / self._rows[:, None]

    def at(self, distance: float) -> tuple[np.ndarray, float]:
        """The point at `distance` that solves all but one equation, and what is left of that."""
        search, shifts, states = self._search, distance * self.direction, self._states.copy()
        for _ in range(8):
            states[self.free] = self._states[self.free] * (1 + shifts)
            drift = search.totals @ (states - self._states)
            gaps = np.append(search.field.change(states)[search.moving], drift) / self._rows
            bordered = np.block([[self._slopes(states), self._left[:, None]], [self.direction, 0]])
            if not (np.isfinite(bordered).all() and np.isfinite(gaps).all()):
                break
            step = np.linalg.lstsq(bordered, np.append(gaps, 0.0), rcond=None)[0]
            if np.abs(step[:-1]).max() < 1e-13:
                return states, float(step[-1])
            shifts = shifts - step[:-1]
        return states, np.nan


def located(search: Search, states: np.ndarray) -> Root | None:
    """The root at or next to `states`. None if the change only comes very near to zero there."""
    if not 0 < np.count_nonzero(states[search.moving]) <= _MOST_STATES:
        return Root(states)
    with np.errstate(all="ignore"):
        reduction = _Reduction(search, states)
        for reach in _REACHES if reduction.flatness < _FLAT else ():
            left = np.array([reduction.at(reach * node)[1] for node in _NODES])
            if np.isfinite(left).all() and np.abs(left).max() > 1e3 * _ROUNDING:
                curve = Polynomial.fit(reach * _NODES, left, _DEGREE)
                if np.abs(curve(reach * _NODES) - left).max() < _ROUNDING:
                    return _nearest_root(search, reduction, curve, reach, states)
    return Root(states)


def _nearest_root(
    search: Search, reduction: _Reduction, curve: Polynomial, reach: float, states: np.ndarray
) -> Root | None:
    roots = np.array(sorted(curve.roots().tolist(), key=abs))
    for count in range(_MOST_REPEATS, 1, -1):
        middle = float(roots[:count].mean().real)
        # The terms of lower order are rounding errors if these roots are one.
        lower = [abs(curve.deriv(order)(middle)) * reach**order for order in range(count - 1)]
        if np.abs(roots[:count]).max() < reach / 3 and max(lower) < _ROUNDING:
            pushes = reduction.sense * np.sign(curve(np.array([-reach, reach]) / 2))
            return Root(reduction.at(middle)[0], count, _sides(search, reduction, *pushes))
    if abs(roots[0]) > reach / 3:
        return Root(states)
    return None if roots[0].imag else Root(reduction.at(float(roots[0].real))[0])


def _sides(search: Search, reduction: _Reduction, behind: float, ahead: float) -> str:
    opening = "Several equilibria meet here"
    if behind != ahead:
        verb = "are drawn in" if ahead < 0 else "drift away"
        return f"{opening}. Along the neutral direction, states {verb}, ever more slowly near it."
    shown, step = Shown(search.system), np.zeros(len(reduction.free))
    step[reduction.free] = reduction.along
    leading = int(np.abs(shown(step)).argmax())
    side = "above" if ahead * shown(step)[leading] < 0 else "below"
    return f"{opening}: a tipping point, which attracts {shown.names[leading]} from {side} only."
