"""How candidates are ranked: by their violation of the constraints first, and then by value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.optimize.settings import FAILED, TOLERANCE


@dataclass(frozen=True, eq=False)
class Goal:
    """Make the largest of the scores in `lowered` small, with each score at most `allowed`.

    Each of the lowered scores counts from its entry in `origin`, if that is given.
    """

    lowered: tuple[int, ...]
    allowed: np.ndarray
    origin: np.ndarray | None = None

    @property
    def offsets(self) -> np.ndarray:
        return np.zeros_like(self.allowed) if self.origin is None else self.origin

    def value(self, scores: np.ndarray) -> np.ndarray:
        return (scores - self.offsets)[..., list(self.lowered)].max(axis=-1)

    def violation(self, scores: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        excess = (scores - self.allowed).max(axis=-1)
        excess = np.where(self.value(scores) >= FAILED, FAILED, excess)
        return np.where(excess > tolerance, excess, 0.0)

    def order(self, scores: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """The positions of the candidates, best first."""
        return np.lexsort((self.value(scores), self.violation(scores, tolerance)))

    def allowing(self, columns: Any, allowed: Any) -> Goal:
        changed = self.allowed.copy()
        changed[columns] = allowed
        return replace(self, allowed=changed)


# One score, to be made small, and no constraint.
UNCONSTRAINED = Goal((0,), np.array([FAILED]))
