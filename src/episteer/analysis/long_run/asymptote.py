"""What becomes of one state in the long run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from episteer.results import Record


@dataclass(frozen=True)
class Asymptote(Record):
    """`kind` is "settles", "grows", "cycles", "swings" (ever wider) or "undetermined".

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


UNDETERMINED = Asymptote("undetermined", math.nan)
