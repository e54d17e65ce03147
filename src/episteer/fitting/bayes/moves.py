"""How emcee's walkers propose their next points. Importing this needs emcee."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from emcee.moves import DEMove, MHMove, StretchMove

from episteer.fitting.bayes.modes import Modes
from episteer.fitting.likelihood.unknowns import Unknown


def mixture(unknowns: Sequence[Unknown], size: int) -> list[tuple[Any, float]]:
    """Moves and their shares, for points of `size` numbers that begin with `unknowns`."""
    return [
        (DEMove(sigma=0.1), 0.45),
        (_InValues(unknowns), 0.3),
        # Short steps follow a curved ridge, and full ones jump between separate optima.
        (DEMove(sigma=0.1, gamma0=0.5 / math.sqrt(2 * size)), 0.12),
        (DEMove(gamma0=1.0), 0.05),
        (StretchMove(), 0.08),
    ]


def jump(modes: Modes, rng: np.random.Generator) -> tuple[Any, float]:
    """A fresh draw from the modes, wherever the walker is, and the share of such moves."""

    def proposal(points: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        fresh = modes.draw(len(points), rng)
        return fresh, modes.log_density(points) - modes.log_density(fresh)

    return MHMove(proposal), 0.5


class _InValues(DEMove):
    """A step that is straight in the values, as the ridge of a known beta - gamma is.

    In the cube's logarithmic positions, only the ridges of products and ratios are straight.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        super().__init__(sigma=0.1)
        self._unknowns = unknowns

    def _values(self, points: np.ndarray) -> np.ndarray:
        values = points.copy()
        for at, unknown in enumerate(self._unknowns):
            values[:, at] = unknown.value(points[:, at])
        return values

    def get_proposal(self, s: np.ndarray, c: Any, random: Any) -> tuple[np.ndarray, np.ndarray]:
        before = self._values(s)
        after, log_ratio = super().get_proposal(before, list(map(self._values, c)), random)
        for at, unknown in enumerate(self._unknowns):
            value = np.clip(after[:, at], unknown.low, unknown.high)
            log_ratio += unknown.log_stretch(before[:, at]) - unknown.log_stretch(value)
            # Outside the range is outside the cube, where the density is zero.
            after[:, at] = np.where(value == after[:, at], unknown.position(value), -1)
        return after, log_ratio
