"""Limits in words, the same for runs, sweeps, plans and stress tests."""

from __future__ import annotations

import math
import re
from typing import Protocol

from episteer.simulation.run import LimitCheck
from episteer.text import number


class Bounded(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def upper(self) -> bool: ...
    @property
    def bound(self) -> float: ...


def stated(limit: Bounded) -> str:
    return f"{limit.label} {'≤' if limit.upper else '≥'} {number(limit.bound)}"


def is_total(limit: Bounded) -> bool:
    """Whether it is on a final value or an integral, and so has no peak to speak of."""
    return re.search(r"\b(final|integral) ?\(", limit.label) is not None


def the_limit(limit: Bounded) -> str:
    """To open a sentence. A bound that differs from run to run is NaN."""
    return (
        f"The limit on {limit.label}" if math.isnan(limit.bound) else f"The limit {stated(limit)}"
    )


def worst_value(check: LimitCheck, digits: int = 6) -> str:
    """With enough digits that a broken limit does not look kept."""
    while not check.kept and digits < 12 and number(check.worst, digits) == number(check.bound):
        digits += 1
    return number(check.worst, digits)
