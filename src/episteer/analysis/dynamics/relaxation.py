"""Finding the equilibrium that some dynamics tend to, and knowing one when it is found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.digraph import block, downstream
from episteer.progress import checkpoint

AT_REST = 1e-11
_VANISHED = 1e-13
_MOST_STEPS = 150
_STEP_GROWTH = 2.5
_RUNAWAY = 1e40


@dataclass(frozen=True)
class Field:
    """A change and its Jacobian. Only `moving` states move; `counted` ones stay at 0 or above."""

    change: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    moving: np.ndarray
    counted: np.ndarray

    def magnitude(self, states: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The size of the terms that must cancel in each state's change."""
        nearby = np.nan_to_num(self.change(0.9 * states), posinf=0.0, neginf=0.0)
        return np.abs(nearby) + np.nan_to_num(np.abs(slopes), posinf=0.0) @ np.abs(states)

    def rests(self, states: np.ndarray, tolerance: float = AT_REST) -> bool:
        change = np.abs(self.change(states)[self.moving])
        if not change.any():
            return True
        magnitude = self.magnitude(states, self.jacobian(states))
        return bool((change <= tolerance * magnitude[self.moving]).all())

    def snapped(self, states: np.ndarray, size: float) -> np.ndarray | None:
        """`states` if they rest, with those that have all but vanished set to zero if possible."""
        zeroed = np.where(self.moving & (np.abs(states) < _VANISHED * size), 0.0, states)
        if self.rests(zeroed):
            return zeroed
        return states if (zeroed != states).any() and self.rests(states) else None


def settle(field: Field, start: np.ndarray) -> np.ndarray | None:
    """Follow the field with ever longer implicit steps. Linear totals are kept exactly."""
    if field.rests(start, AT_REST / 100):
        return start
    with np.errstate(all="ignore"):
        direct = _solve_linear(field, start)
        return direct if direct is not None else _follow(field, start)


def _solve_linear(field: Field, start: np.ndarray) -> np.ndarray | None:
    slopes = block(field.jacobian(start), field.moving)
    if not np.isfinite(slopes).all() or np.linalg.cond(slopes, 1) > 1e10:
        return None
    end = start.copy()
    end[field.moving] -= np.linalg.solve(slopes, field.change(start)[field.moving])
    if not np.array_equal(slopes, block(field.jacobian(end), field.moving)):
        return None
    attracts = np.linalg.eigvals(slopes).real.max() < 0
    return field.snapped(end, np.abs(start).max()) if attracts else None


def _implicit_step(
    field: Field, states: np.ndarray, slopes: np.ndarray, step: float
) -> np.ndarray | None:
    """None if the step is so long that it would turn growth into decay."""
    change = field.change(states)[field.moving]
    # A mode that nothing excites, such as an absent strain, has no say in that.
    excited = downstream(slopes != 0, change != 0)
    implicit = np.eye(excited.sum()) / step - block(slopes, excited)
    if np.linalg.slogdet(implicit)[0] <= 0:
        return None
    ahead = states.copy()
    ahead[np.flatnonzero(field.moving)[excited]] += np.linalg.solve(implicit, change[excited])
    return ahead


def _follow(field: Field, start: np.ndarray) -> np.ndarray | None:
    states, size = start, np.abs(start).max()
    positive = field.counted | (start > 0)
    step, found = None, None
    for _ in range(_MOST_STEPS):
        checkpoint()
        slopes = block(field.jacobian(states), field.moving)
        if not np.isfinite(slopes).all() or not np.abs(states).max() < _RUNAWAY:
            break
        step = step or 0.1 / (np.abs(slopes.diagonal()).max() or np.abs(slopes).max() or 1.0)
        ahead = _implicit_step(field, states, slopes, step)
        if ahead is None or (ahead[positive] < -_VANISHED * size).any():
            step /= 2 * _STEP_GROWTH
            continue
        states, step = np.where(positive, np.maximum(ahead, 0.0), ahead), step * _STEP_GROWTH
        size = max(size, np.abs(states).max())
        rested = field.snapped(states, size)
        if rested is not None and found is not None:
            return rested
        found = rested
    return found
