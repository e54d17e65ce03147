"""Between the data's times and the model's."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.tables.cells import folded, quoted
from episteer.tables.data import Data
from episteer.tables.times import MONTH, is_dated, read_moment, show

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_UNITS = {*_SECONDS, *_MONTHS}
_LATE = 100
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Clock:
    """`start` is the data's time at the model's time 0. Months and years follow the calendar."""

    start: Any
    unit: str

    def __post_init__(self) -> None:
        if self.dated and self._unit not in _SECONDS | _MONTHS:
            raise UsageError(
                f"the data has dates, but the model's time is in '{self.unit}'",
                hint=f"declare it in one of {', '.join(_SECONDS | _MONTHS)}",
            )

    @property
    def dated(self) -> bool:
        return is_dated(np.asarray(self.start))

    @property
    def by_calendar(self) -> bool:
        return self.dated and self._unit in _MONTHS

    @property
    def _unit(self) -> str:
        return self.unit.casefold().removesuffix("s")

    def to_model(self, times: Any) -> np.ndarray:
        times = np.asarray(times)
        if not self.dated:
            return times - self.start
        if self.by_calendar:
            return (_months(times) - _months(np.asarray(self.start))) / _MONTHS[self._unit]
        return (times - self.start) / _SECOND / _SECONDS[self._unit]

    def to_data(self, times: Any) -> np.ndarray:
        times = np.asarray(times, dtype=float)
        if not self.dated:
            return times + self.start
        if not self.by_calendar:
            return self.start + np.round(times * _SECONDS[self._unit]).astype("timedelta64[s]")
        months = _months(np.asarray(self.start)) + times * _MONTHS[self._unit]
        begin, length = _month_bounds(np.floor(months).astype(int).astype("datetime64[M]"))
        return begin + np.round(months % 1 * length).astype("timedelta64[s]")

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
        named = {word.removesuffix("s") for word in re.findall(r"[a-z]+", folded(column))} & _UNITS
        if len(named) == 1 and self._unit in _UNITS - named:
            yield (
                f"the column {quoted(column)} was read as {self._unit}s, the model's unit of time; "
                f"if it counts {min(named)}s, declare the model's time and its rates in those"
            )
        first, last = data.time[[0, -1]]
        if not start_given and first > max(_LATE, 10 * (last - first)):
            yield (
                f"the data begin at {show(first)}, and the model was run from 0; if it should "
                f"start with them, give --start {show(first)}"
            )


def _month_bounds(month: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    begin, end = month.astype("datetime64[s]"), (month + MONTH).astype("datetime64[s]")
    return begin, (end - begin) / _SECOND


def _months(times: np.ndarray) -> np.ndarray:
    month = times.astype("datetime64[M]")
    begin, length = _month_bounds(month)
    return month.astype(float) + (times - begin) / _SECOND / length
