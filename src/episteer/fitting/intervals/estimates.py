"""Values with 95% intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from episteer.fitting.intervals.profile_likelihood import LEVEL
from episteer.results import Record

TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)


@dataclass(frozen=True)
class Estimate(Record):
    """A value and its 95% interval. An open end was set by a range, and not by the data."""

    value: float
    low: float
    high: float
    low_open: bool = False
    high_open: bool = False

    @staticmethod
    def of_draws(draws: np.ndarray) -> Estimate:
        """The median, and the central interval."""
        low, median, high = np.nanquantile(draws, [TAILS[0], 0.5, TAILS[1]]).tolist()
        return Estimate(median, low, high)

    @property
    def relative_width(self) -> float:
        return (self.high - self.low) / max(abs(self.low) + abs(self.high), 1e-300) * 2

    @property
    def undetermined(self) -> bool:
        """Whether the value says more about the ranges than about the data."""
        return self.low_open and self.high_open

    def digits(self) -> int:
        """Enough significant digits to tell the ends apart."""
        return int(np.clip(np.ceil(2 - np.log10(max(self.relative_width, 1e-9))), 4, 7))

    def interval(self) -> str:
        """The two ends, with a star on an open one."""
        low, high = (short(end, self.digits()) for end in (self.low, self.high))
        return f"{low}{'*' * self.low_open} to {high}{'*' * self.high_open}"

    def __str__(self) -> str:
        return f"{short(self.value, self.digits())} (95%: {self.interval()})"


def short(number: float, digits: int = 4) -> str:
    """`number` rounded, and without an exponent if it is a head count."""
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:.0f}" if 10**digits <= abs(rounded) < 1e10 else f"{number:.{digits}g}"
