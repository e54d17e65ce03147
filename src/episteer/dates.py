"""A model's calendar: between its times and dates."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from episteer.errors import UsageError

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
UNITS = (*SECONDS, *MONTHS)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d)?)?")
_SECOND = np.timedelta64(1, "s")
# Beyond some 3,000 years, a date says nothing, and soon cannot be written.
_FURTHEST_SECONDS = 1e11
_MONTH_NAMES = (
    "January February March April May June July August September October November December"
)
_DAY_NAMES = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_TICKS = (
    *(("m", stride, "{time}") for stride in (1, 5, 15, 60, 180, 360, 720)),
    *(("D", stride, "{day} {month}") for stride in (1, 2, 7, 14)),
    *(("M", stride, "{month}") for stride in (1, 2, 3, 6)),
    *(("Y", stride, "{year}") for stride in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
)


class Calendar(str):
    """A unit of time, such as "day", that knows the date of time 0.

    It stands as a model's `time_unit`, so whatever is derived from the model keeps its dates.
    Months, quarters and years have their true lengths.
    """

    origin: np.datetime64

    def __new__(cls, unit: str, origin: Any) -> Calendar:
        if singular(unit) not in UNITS:
            hint = f"declare the model's time in one of {', '.join(UNITS)}"
            raise UsageError(f"dates cannot be counted in '{unit}'", hint=hint)
        self = super().__new__(cls, unit)
        self.origin = as_date(origin)
        return self

    def __reduce__(self) -> tuple[type, tuple[str, np.datetime64]]:
        return Calendar, (str(self), self.origin)

    def time_of(self, dates: Any) -> np.ndarray:
        dates, unit = np.asarray(dates, "datetime64[s]"), singular(self)
        if unit in SECONDS:
            return (dates - self.origin) / _SECOND / SECONDS[unit]
        return (_months(dates) - _months(self.origin)) / MONTHS[unit]

    def date_of(self, times: Any) -> np.ndarray:
        """To the second."""
        times, unit = np.asarray(times, dtype=float), singular(self)
        if unit in SECONDS:
            return self.origin + np.round(times * SECONDS[unit]).astype("timedelta64[s]")
        months = _months(self.origin) + times * MONTHS[unit]
        begin, length = _month_bounds(np.floor(months).astype(int).astype("datetime64[M]"))
        return begin + np.round(months % 1 * length).astype("timedelta64[s]")

    def written(self, times: Any) -> Any:
        """ISO dates, with the time of day if any has one. None where there is no date."""
        known = self._in_reach(times)
        dates = self.date_of(np.where(known, times, 0.0))
        whole = (dates == dates.astype("datetime64[D]"))[known].all()
        texts = np.datetime_as_string(dates, "D" if whole else "s")
        return np.where(known, texts, np.array(None)).tolist()

    def spoken(self, time: float, weekday: bool = False) -> str:
        """As in "9 March 2020", or "" if there is no such date."""
        date = self.date_of(time).item() if self._in_reach(time) else None
        if not isinstance(date, datetime.datetime):
            return ""
        text = f"{date.day} {_MONTH_NAMES.split()[date.month - 1]} {date.year}"
        text = f"{_DAY_NAMES.split()[date.weekday()]} {text}" if weekday else text
        return f"{text}, {date:%H:%M}" if self._seconds < SECONDS["day"] else text

    def ticks(self, first: float, last: float, most: int = 7) -> tuple[list[float], list[str]]:
        """Round dates for an axis, as times and labels. Nothing if there are no such dates."""
        if not (self.spoken(first) and self.spoken(last)):
            return [], []
        low, high = self.date_of([first, last])
        for code, stride, form in _TICKS:
            kind = f"datetime64[{code}]"
            begin, end = (int(x.astype(kind).astype(int)) for x in (low, high))
            if end - begin <= most * stride:
                # Weeks begin on a Monday, and NumPy counts from a Thursday in 1970.
                phase = {"D": 4, "Y": -1970}.get(code, 0)
                dates = np.arange(begin + (phase - begin) % stride, end + 1, stride).astype(kind)
                moments = dates[dates >= low].astype("datetime64[s]")
                return self.time_of(moments).tolist(), _labels(moments.tolist(), form)
        return [], []

    @property
    def _seconds(self) -> float:
        unit = singular(self)
        return SECONDS.get(unit) or MONTHS[unit] * 31 * SECONDS["day"]

    def _in_reach(self, times: Any) -> np.ndarray:
        return np.abs(np.asarray(times, dtype=float)) < _FURTHEST_SECONDS / self._seconds


def _labels(dates: list[datetime.datetime], form: str) -> list[str]:
    """A second line gives the year, or the day of a time, where that changes."""
    below = {"{time}": "{day} {month} {year}", "{year}": ""}.get(form, "{year}")
    labels, last = [], ""
    for date in dates:
        month = _MONTH_NAMES.split()[date.month - 1][:3]
        parts = {"time": f"{date:%H:%M}", "day": date.day, "month": month, "year": date.year}
        second = below.format(**parts)
        labels.append(form.format(**parts) + f"\n{second}" * (second != last))
        last = second
    return labels


def calendar_of(unit: str) -> Calendar | None:
    return unit if isinstance(unit, Calendar) else None


def singular(unit: str) -> str:
    return unit.casefold().removesuffix("s")


def is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(ISO_DATE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64)


def as_date(value: Any) -> np.datetime64:
    """From ISO text, or a date of Python, NumPy or pandas."""
    if isinstance(value, datetime.datetime):
        value = value.replace(tzinfo=None)
    try:
        if is_date(value):
            return np.datetime64(value.strip() if isinstance(value, str) else value, "s")
    except ValueError:
        pass
    raise UsageError(f"{value!r:.60} is not a date", hint="write year-month-day, as in 2020-03-10")


def as_time(value: Any, unit: str, what: str) -> Any:
    """A date as the time of a model whose `time_unit` is `unit`. Anything else stays as it is."""
    if not is_date(value):
        return value
    if not isinstance(unit, Calendar):
        hint = f"give it one, as in: time continuous {unit or 'day'} from 2020-02-24"
        raise UsageError(f"{what} is a date, {value}, but the model has no calendar", hint=hint)
    return float(unit.time_of(as_date(value)))


def _month_bounds(month: Any) -> tuple[np.ndarray, np.ndarray]:
    begin, end = month.astype("datetime64[s]"), (month + 1).astype("datetime64[s]")
    return begin, (end - begin) / _SECOND


def _months(dates: Any) -> np.ndarray:
    month = dates.astype("datetime64[M]")
    begin, length = _month_bounds(month)
    return month.astype(float) + (dates - begin) / _SECOND / length
