"""The chance of something, from how many runs had it."""

from __future__ import annotations

import math
from typing import NamedTuple

Z_95 = 1.959963984540054


class Chance(NamedTuple):
    """An estimate, and its 95% interval."""

    chance: float
    low: float
    high: float


def chance_of(count: float, runs: float) -> Chance:
    """With Wilson's interval, which is still honest when no run had it, or all did."""
    count, runs = float(count), float(runs)
    centre = count + Z_95**2 / 2
    reach = Z_95 * math.sqrt(count * (runs - count) / runs + Z_95**2 / 4)
    low, high = ((centre + side * reach) / (runs + Z_95**2) for side in (-1, 1))
    return Chance(count / runs, low if count else 0.0, high if count < runs else 1.0)
