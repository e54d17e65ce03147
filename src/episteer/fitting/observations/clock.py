"""Between the data's times and the model's."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.dates import MONTHS, UNITS, Calendar, singular
from episteer.errors import UsageError
from episteer.tables.cells import folded, quoted
from episteer.tables.data import Data
from episteer.tables.times import is_dated, read_moment, show

_LATE = 100


@dataclass(frozen=True)
class Clock:
    """`start` is the data's time at the model's time 0. Months and years follow the calendar."""

    start: Any
    unit: str
    # The time at which the model starts, which is seldom other than 0.
    first: float = 0.0

    def __post_init__(self) -> None:
        if self.dated and self._unit not in UNITS:
            raise UsageError(
                f"the data has dates, but the model's time is in '{self.unit}'",
                hint=f"declare it in one of {', '.join(UNITS)}",
            )

    @property
    def dated(self) -> bool:
        return is_dated(np.asarray(self.start))

    @property
    def by_calendar(self) -> bool:
        return self.dated and self._unit in MONTHS

    @property
    def _unit(self) -> str:
        return singular(self.unit)

    def to_model(self, times: Any) -> np.ndarray:
        if self.dated:
            return Calendar(self.unit, self.start).time_of(times)
        return np.asarray(times) - self.start

    def to_data(self, times: Any) -> np.ndarray:
        if self.dated:
            return np.asarray(Calendar(self.unit, self.start).date_of(times))
        return np.asarray(times, dtype=float) + self.start

    def show(self, time: float) -> str:
        return show(self.to_data(time)[()])

    def read(self, given: Any, what: str) -> float:
        """A time as the data write them. Beside dates, a number is already the model's time."""
        if self.dated:
            with suppress(UsageError):
                return float(read_moment(given, False, what))
        return float(self.to_model(read_moment(given, self.dated, what)))

    def doubts(self, data: Data, start_given: bool) -> Iterator[str]:
        """Signs that times which are plain numbers do not count as the model's do."""
        if self.dated:
            return
        column = data.read_as.get("time", "")
        named = {word.removesuffix("s") for word in re.findall(r"[a-z]+", folded(column))} & {
            *UNITS
        }
        if len(named) == 1 and self._unit in {*UNITS} - named:
            yield (
                f"the column {quoted(column)} was read as {self._unit}s, the model's unit of time; "
                f"if it counts {min(named)}s, declare the model's time and its rates in those"
            )
        first, last = data.time[[0, -1]]
        if not start_given and first - self.first > max(_LATE, 10 * (last - first)):
            yield (
                f"the data begin at {show(first)}, and the model was run from {self.first:g}; "
                f"if it should start with them, give --start {show(first)}"
            )
