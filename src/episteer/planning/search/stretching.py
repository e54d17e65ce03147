"""Coordinates in which an input with diminishing returns, as in `sqrt(u)`, has a finite slope.

If a score goes with the power p < 1 of a control's distance from one end of its range, no straight
line fits it there, and a descent stalls. In that power itself, it is smooth.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from episteer.planning.problem.parameterization import Stepped

# The distances from an end at which the power is measured. Each is four times the last.
_DISTANCES = 1e-7 * 4.0 ** np.arange(4)
# A change below the noise says nothing, and a true power shows alike at all distances.
_NOISE, _ALIKE = 1e-8, 0.05
_LEAST_POWER, _MOST_POWER = 0.1, 0.9
# At the very end the slope is no number.
_NEAREST = 1e-14


class Stretching:
    """Maps the smooth coordinates of a point to the `free` ones of a descent, and back."""

    def __init__(self, form: Stepped, scores: Callable[[np.ndarray], np.ndarray]) -> None:
        powers, ends = np.ones(form.size), np.zeros(form.size)
        # The largest change is a linear constraint only in the levels themselves.
        if not form.paced:
            each = _powers(form, scores)
            count = form.first_time // len(form.controls)
            powers[: form.first_time] = np.repeat(each.min(axis=1), count)
            ends[: form.first_time] = np.repeat(each.argmin(axis=1), count)
        self._powers, self._ends = powers[form.smooth], ends[form.smooth]
        self._nearest = _NEAREST * (self._powers < 1)

    def free(self, shares: np.ndarray) -> np.ndarray:
        return np.abs(shares - self._ends) ** self._powers

    def shares(self, free: np.ndarray) -> np.ndarray:
        return np.abs(self._ends - np.maximum(free ** (1 / self._powers), self._nearest))

    def slopes(self, free: np.ndarray) -> np.ndarray:
        """Those of `shares`."""
        distances = np.abs(self.shares(free) - self._ends)
        return (1 - 2 * self._ends) * distances ** (1 - self._powers) / self._powers


def _powers(form: Stepped, scores: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For each control, the least power at its low end and at its high one; 1 if all is smooth."""
    count, near = len(form.controls), np.append(_DISTANCES, 1 - _DISTANCES)
    points = [form.constant(np.where(own[:, None], x, 0.5)) for own in np.eye(count) for x in near]
    changes = np.abs(np.diff(scores(np.array(points)).reshape(count, 2, 4, -1), axis=2))
    powers = np.diff(np.log(np.maximum(changes, _NOISE)), axis=2) / np.log(4)
    plain = (changes.min(axis=2) > _NOISE) & (np.ptp(powers, axis=2) < _ALIKE)
    power = powers.mean(axis=2).round(2)
    return np.where(plain & (power > _LEAST_POWER) & (power < _MOST_POWER), power, 1.0).min(axis=2)
