"""What becomes of one state in the long run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from episteer.results import Record


@dataclass(frozen=True)
class Asymptote(Record):
    """`kind` is "settles", "grows", "cycles", "swings" (ever wider), "collapses" (through zero, at
    the time `zero_at`, and on without bound) or "undetermined".

    `value` is the limit: infinite for what grows, and NaN where there is none. Growth is by
    `slope`, or by `factor`, in each unit of time. A cycle stays between `low` and `high`, where
    a run showed those; one with no `period` is irregular.
    """

    kind: str
    value: float
    slope: float | None = None
    factor: float | None = None
    period: float | None = None
    low: float | None = None
    high: float | None = None
    zero_at: float | None = None


UNDETERMINED = Asymptote("undetermined", math.nan)


def summed(parts: Sequence[Asymptote]) -> Asymptote:
    """The asymptote of a sum, as far as those of its parts tell it."""
    moving = [part for part in parts if part.kind != "settles"]
    if not moving:
        return Asymptote("settles", sum(part.value for part in parts))
    if len(parts) == 1:
        return parts[0]
    if all(part.kind == "grows" and part.value == moving[0].value for part in moving):
        slope = sum(part.slope or math.nan for part in moving)
        factor = max(part.factor or 0.0 for part in moving) or None
        return replace(moving[0], slope=None if math.isnan(slope) else slope, factor=factor)
    return UNDETERMINED
