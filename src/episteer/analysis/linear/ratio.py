"""A ratio of polynomials. It stands alone so that the exact worker need not import CasADi."""

from __future__ import annotations

from typing import NamedTuple


class Ratio(NamedTuple):
    numerator: list[float]
    denominator: list[float]
    zeros: list[complex]
    poles: list[complex]
