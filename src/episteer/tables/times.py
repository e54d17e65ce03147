"""Which column of a table is its time, and what its cells mean."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from episteer.errors import DataError, UsageError
from episteer.tables.cells import Cell, Holds, as_text, clean, folded, listed, quoted
from episteer.tables.dates import (
    ORDERS,
    DateError,
    month_number,
    read_dates,
    season_years,
    week_one,
    weeks_in,
)
from episteer.tables.grid import Account, stored_cell
from episteer.tables.joined import WEEK_NAME, joined
from episteer.tables.labels import open_end
from episteer.tables.numbers import either_reading, notation
from episteer.tables.table import Table

DATE_FORMS = (*ORDERS, "week", "mmwr", "month", "serial", "number")
DAY = np.timedelta64(86_400, "s")
MONTH = np.timedelta64(1, "M")
MONTHS_IN = {"month": 1, "quarter": 3}

_DATE_NAME = re.compile(r"date|datum|stamp|\b(?:data|fecha)\b")
_TIME_NAME = re.compile(
    r"(?:t|time|times|step|hour|day|week|month|year|generation|zeit|tag|woche|monat|jahr|jour"
    r"|année|giorno|anno|día|año)(?: ?[(\[].*| (?:since|in) .*)?|date|datum|timestamp"
)
_SERIAL_ZEROS = {1900: np.datetime64("1899-12-30", "s"), 1904: np.datetime64("1904-01-01", "s")}
_LIKELY_SERIALS = (10_000, 80_000)
_LIKELY_EPOCHS = (1e8, 4e9)
# Hours count only where several rows a day are the rule; else they are when a report was issued.
_LONGEST_GAP_FOR_HOURS = np.timedelta64(18, "h")


@dataclass(frozen=True)
class Times:
    """Numbers, or dates as datetime64[s]. With a `period`, each is the start of one."""

    values: np.ndarray
    form: str
    period: str = ""


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def period_end(times: np.ndarray, period: str) -> np.ndarray:
    """The end of the week, month or quarter that each of `times` begins."""
    if period in MONTHS_IN:
        return (times.astype("datetime64[M]") + MONTHS_IN[period] * MONTH).astype(times.dtype)
    return times + 7 * DAY if period else times


def written(times: np.ndarray) -> list[Any]:
    """The times as JSON has them: ISO dates, or numbers."""
    if not is_dated(times):
        return [int(time) if time.is_integer() else time for time in times.tolist()]
    whole_days = (times == times.astype("datetime64[D]")).all()
    return np.datetime_as_string(times, "D" if whole_days else "s").tolist()


def show(time: Any) -> str:
    moment = written(np.array([time]))[0]
    return f"{moment:.12g}" if isinstance(moment, float) else str(moment)


def read_moment(given: Any, dated: bool, what: str) -> Any:
    """One time that a user gives, of the same sort as the data's."""
    cell = clean(stored_cell(given.item() if isinstance(given, np.datetime64) else given))
    number = None if isinstance(given, date) else either_reading(cell)
    if not dated:
        if number is None or not math.isfinite(number):
            raise UsageError(f"the data's times are numbers, so {what} cannot be {quoted(cell)}")
        return number
    try:
        return np.datetime64(read_dates([as_text(cell)]).stamps[0], "s")
    except DateError:
        hint = "write it as 2020-03-21"
        raise UsageError(f"{what} must be a date, not {quoted(cell)}", hint=hint) from None


def find_time_columns(table: Table, given: str | None, besides: Sequence[int]) -> list[int]:
    """One column, or several for a time such as `year,week`."""
    if given is not None:
        try:
            return [table.find(given)]
        except DataError:
            if given.count(",") not in (1, 2):
                raise
        return [table.find(part.strip()) for part in given.split(",")]
    kinds = {at: table.kind(at) for at in range(table.width) if at not in besides}
    dated = [at for at, kind in kinds.items() if kind is Holds.DATE]
    varying = [at for at in dated if len(table.distinct(at)[0]) > 1] or dated
    named = [at for at in kinds if _TIME_NAME.fullmatch(folded(table.names[at]))]
    dates_by_name = [at for at in kinds if _DATE_NAME.search(folded(table.names[at]))]
    found = varying or named or dates_by_name or _rising_first_column(table, kinds)
    if len(found) == 1:
        return found
    names = listed([table.names[at] for at in found or kinds], 12)
    problem = "more than one column" if found else "no column"
    joined = ", or two as in --time year,week" if found and not dated else ""
    raise DataError(
        f"{table.name} has {problem} that is plainly the time",
        hint=f"name one of {names} with --time{joined}",
    )


def _rising_first_column(table: Table, kinds: dict[int, Holds]) -> list[int]:
    numeric = [at for at, kind in kinds.items() if kind is Holds.NUMBER]
    if len(numeric) > 2 and table.header is not None and not table.header[numeric[0]]:
        numeric.pop(0)
    if len(numeric) < 2:
        return []
    steps = np.diff(np.array(list(map(either_reading, table.cells(numeric[0]))), dtype=float))
    if not ((steps > 0).all() or (steps < 0).all()):
        return []
    name = quoted(table.names[numeric[0]])
    table.account.warn(f"the column {name} was taken for the time; if it is not, give --time")
    return numeric[:1]


def column_times(table: Table, columns: Sequence[int], form: str | None) -> Times:
    """The time of each row."""
    first = columns[0]
    if len(columns) > 1:
        cells, which = joined(table, columns, form)
    else:
        cells, which = table.distinct(first)

    def place(at: int) -> str:
        return table.place(int((which == at).argmax()), first)

    name = " ".join(table.names[at] for at in columns)
    numbers = None
    if len(columns) == 1 and table.kind(first) is Holds.NUMBER:
        numbers = _counted_times(table, first, cells, which)
    times = read_times(cells, numbers, name, form, place, table.account)
    return Times(times.values[which], times.form, times.period)


def _counted_times(table: Table, column: int, cells: list[Cell], which: np.ndarray) -> np.ndarray:
    """The number in each of the column's different `cells`. The last may be open, as 85+ is."""
    odd = [at for at, cell in enumerate(cells) if either_reading(cell) is None]
    for at in odd:
        if (found := notation(cells[at])) and found.form != "flag":
            place = table.place(int((which == at).argmax()), column)
            hint = "write a date as 2020-03-21, with its year, and a time as a plain number"
            raise DataError(f"{place}: {quoted(cells[at])} is not a date", hint=hint)
    ends = {at: end for at in odd if (end := open_end(cells[at])) is not None}
    numbers, plain = np.empty(len(cells)), ~np.isin(which, list(ends))
    numbers[which[plain]] = table.keeping(plain).numbers([column], complete=True)[:, 0]
    for at, end in ends.items():
        if len(ends) > 1 or end <= numbers[which[plain]].max():
            place = table.place(int((which == at).argmax()), column)
            raise DataError(f"{place}: {quoted(cells[at])} overlaps other rows", hint="remove it")
        numbers[at] = end
        table.account.read_as["open_end"] = f"{cells[at]} as {end:g}"
    return numbers


def read_times(
    cells: Sequence[Cell],
    numbers: np.ndarray | None,
    name: str,
    form: str | None,
    place: Callable[[int], str],
    account: Account,
) -> Times:
    """The times that the different `cells` of the column `name` mean. `numbers` is their value."""
    if form is not None and form not in DATE_FORMS:
        raise UsageError(f"dates cannot be {form!r}", hint=f"give one of {', '.join(DATE_FORMS)}")
    weeks = form if form in ("week", "mmwr") else None
    if form is None and WEEK_NAME.search(folded(name)):
        weeks = "mmwr" if "mmwr" in folded(name) else "week"
    texts = list(map(as_text, cells))
    if numbers is not None:
        texts = _compact_dates(numbers, bool(weeks)) if form not in ("serial", "number") else []
        if not texts:
            return _from_numbers(numbers, name, form, account)
    elif form is None and (named := _named_times(texts, name)):
        return named
    elif form in ("serial", "number"):
        raise DataError(f"{place(0)}: {quoted(cells[0])} is not a number", hint="check --dates")
    try:
        dates = read_dates(texts, form if form in ORDERS else None, weeks)
    except DateError as error:
        problem = f"{quoted(cells[error.at])} {error.reason}" if cells[error.at] else "no date"
        raise DataError(f"{place(error.at)}: {problem}", hint=error.hint) from None
    if form == "mmwr" and "MMWR" not in dates.form:
        raise DataError(f"the times in {quoted(name)} are not weeks", hint="check --dates")
    if form is None and dates.period == "week" and weeks != "mmwr":
        _doubt_iso_weeks(dates.stamps, name, account)
    stamps = np.array(dates.stamps, dtype="datetime64[s]")
    if len(set(dates.offsets)) > 1 and _has_hours(stamps):
        stamps = stamps - np.array(dates.offsets, dtype="timedelta64[s]")
        return Times(stamps, f"{dates.form}, with times of day in UTC")
    return _dated(stamps, dates.form, dates.period)


def _named_times(texts: list[str], name: str) -> Times | None:
    """Seasons, or months with no year. One 2009-10 alone is more likely October."""
    years = season_years(texts)
    if len(years) > 1 or (years and re.search("s[ae][ai]son", folded(name))):
        return Times(np.array(years, dtype=float), "seasons, each as its first year")
    months = list(map(month_number, texts))
    return None if None in months else Times(np.array(months, dtype=float), "months, from 1 to 12")


def _doubt_iso_weeks(mondays: list[datetime], name: str, account: Account) -> None:
    """US weeks begin on Sunday, and have their week 53 in other years."""
    present, signs = set(mondays), []
    for year in sorted({monday.year for monday in present if 1 < monday.year < 9999}):
        around = [week_one(year, "week") + timedelta(weeks=count) for count in (51, 52, 53)]
        skipped = [monday in present for monday in around] == [True, False, True]
        if skipped and weeks_in(year, "week") > weeks_in(year, "mmwr"):
            signs.append(f"{year} ends with week 52, as it does in MMWR weeks")
    if re.search(r"epi\w* ?week", folded(name)):
        signs.append("epidemiological weeks are often MMWR weeks")
    if signs:
        account.warn(
            f"{quoted(name)} was read as ISO weeks, but {signs[0]}; for those, give --dates mmwr"
        )


def _has_hours(stamps: np.ndarray) -> bool:
    gaps = np.diff(np.unique(stamps))
    return bool(gaps.size and 2 * (gaps < _LONGEST_GAP_FOR_HOURS).sum() > gaps.size)


def _dated(stamps: np.ndarray, form: str, period: str = "") -> Times:
    if _has_hours(stamps):
        return Times(stamps, f"{form}, with times of day")
    days = stamps.astype("datetime64[D]").astype("datetime64[s]")
    return Times(days, form if (days == stamps).all() else f"{form}, times of day dropped", period)


def _compact_dates(numbers: np.ndarray, weekly: bool) -> list[str]:
    """20200321 as a date, and 202012 as a week or a month. Other numbers give nothing."""
    if (numbers % 1).any() or not 0 < numbers.max() < 1e8:
        return []
    texts = [str(int(number)) for number in numbers]
    day, month = r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])[0-3]\d", r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])"
    if all(re.fullmatch(day, text) for text in texts):
        return [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    if all(re.fullmatch(month, text) for text in texts):
        return [f"{text[:4]}-{'W' * weekly}{text[4:]}" for text in texts]
    return []


def _from_numbers(numbers: np.ndarray, name: str, form: str | None, account: Account) -> Times:
    def within(bounds: tuple[float, float], scale: float = 1) -> bool:
        return bool(bounds[0] * scale <= numbers.min() and numbers.max() <= bounds[1] * scale)

    if form not in (None, "serial", "number"):
        raise DataError(f"the times in {quoted(name)} are plain numbers", hint="check --dates")
    dated = form is None and _DATE_NAME.search(folded(name)) is not None
    if form == "serial" or (dated and within(_LIKELY_SERIALS)):
        if not within((1, (datetime.max - datetime(1900, 1, 1)).days)):
            raise DataError(f"the numbers in {quoted(name)} cannot be spreadsheet dates")
        seconds = np.round(numbers * 86_400).astype("timedelta64[s]")
        epoch = account.read_as.get("epoch", 1900)
        return _dated(_SERIAL_ZEROS[epoch] + seconds, f"spreadsheet dates, counted from {epoch}")
    for scale, unit in ((1, "seconds"), (1000, "milliseconds")):
        if dated and within(_LIKELY_EPOCHS, scale):
            stamps = np.round(numbers / scale).astype("datetime64[s]")
            return _dated(stamps, f"{unit} since 1970, in UTC")
    if form is None and within(_LIKELY_SERIALS):
        account.warn("the times were read as numbers; for spreadsheet dates, give --dates serial")
    return Times(numbers, "numbers")
