"""Series over time, as read from a file."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from types import MappingProxyType
from typing import Any

import numpy as np

from episteer.errors import DataError, did_you_mean
from episteer.extras import require
from episteer.results import Result
from episteer.tables.cells import listed, positions_of, quoted
from episteer.tables.times import is_dated, written

_MAPPINGS = ("values", "since", "read_as")


@dataclass(frozen=True, eq=False, repr=False)
class Data(Result):
    """Get one from `read_data`. `data[name]` is a series, with NaN where a value is missing.

    `time` rises, except among replicates, and holds numbers or datetime64 dates. With a `period`
    of "week", "month" or "quarter", each date is the first day of one. `since[name]` has the time
    of the report before each value, which may lie outside the times that were kept.
    """

    name: str
    time: np.ndarray
    values: Mapping[str, np.ndarray]
    since: Mapping[str, np.ndarray]
    period: str = ""
    read_as: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for array in (self.time, *self.values.values(), *self.since.values()):
            array.flags.writeable = False
        for name in _MAPPINGS:
            object.__setattr__(self, name, MappingProxyType(getattr(self, name)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: dict(getattr(self, name)) for name in _MAPPINGS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def dated(self) -> bool:
        return is_dated(self.time)

    def find(self, name: str) -> str:
        """The series' own spelling of `name`."""
        return find_series(name, list(self.values), self.name)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[self.find(name)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "time": written(self.time),
            "values": {name: _plain(series) for name, series in self.values.items()},
            "read_as": copy.deepcopy(dict(self.read_as)),
            "warnings": list(self.warnings),
        }

    def to_pandas(self) -> Any:
        pandas = require("pandas", "frames", "a pandas frame")
        index = pandas.Index(self.time, name="date" if self.dated else "time")
        return pandas.DataFrame(dict(self.values), index=index, copy=True)

    def to_columns(self) -> dict[str, Any]:
        heading = self.period or ("date" if self.dated else "time")
        times = written(self.time)
        if self.period:
            days = self.time.tolist()
            sundays = self.period == "week" and days[0].weekday() == 6
            heading = "mmwr_week" if sundays else heading
            times = [_period_name(day, self.period) for day in days]
        while heading in self.values:
            heading += "_"
        return {heading: times} | {name: _plain(series) for name, series in self.values.items()}


def _period_name(first_day: datetime, period: str) -> str:
    if period == "quarter":
        return f"{first_day.year}-Q{(first_day.month + 2) // 3}"
    if period == "month":
        return f"{first_day:%Y-%m}"
    # In both calendars, a week belongs to the year of its fourth day.
    middle = first_day + timedelta(3)
    return f"{middle.year}-W{(middle.timetuple().tm_yday + 6) // 7:02}"


def find_series(name: str, names: list[str], source: str) -> str:
    found = positions_of(str(name), names)
    if len(found) != 1:
        hint = did_you_mean(str(name), names) or f"it has {listed(names, 30)}"
        raise DataError(f"{source} has no series {quoted(str(name))}", hint=hint)
    return names[found[0]]


def _plain(series: np.ndarray) -> list[float | None]:
    whole = not np.nan_to_num(series % 1).any() and not (np.abs(series) > 2**53).any()
    return [None if x != x else int(x) if whole else x for x in series.tolist()]
