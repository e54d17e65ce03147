"""A time that is spread over columns, such as a year and a week."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import Cell, folded, quoted
from episteer.tables.dates import looks_like_date, season_years
from episteer.tables.labels import label_text
from episteer.tables.table import Table

WEEK_NAME = re.compile(
    r"(?<!bi)(?<!bi )week|woche|semaine|settimana|semana|vecka|viikko|\b(?:[kc]w|wk|u[gk]e)\b"
)
_UNITS = {
    "week": re.compile(rf"{WEEK_NAME.pattern}|^(?:w|se)$"),
    "month": re.compile(r"mon|m[eoêé]i?s|maand|^mm?$"),
    "quarter": re.compile(r"quart|trimest|kwartaal|^(?:q|qtr)$"),
    "day": re.compile(r"day|tag|jour|giorno|d[ií]a|dag|^(?:dd?|doy)$"),
}
_PATTERNS = {"week": "{}-W{:0>2}", "month": "{}-{:0>2}", "quarter": "{}-Q{}"}
_MOST_MONTHS, _MOST_WEEKS = 12, 53


def joined(table: Table, columns: Sequence[int], form: str | None) -> tuple[list[Cell], np.ndarray]:
    """The different times, each as one text, and which of them each row has."""
    year = next((at for at in columns if _are_years(table, at)), None)
    order = sorted(columns, key=lambda at: (at != year, _unit_named(table, at) == "day"))
    codes = [_filled_down(table, at) if at == year else table.codes(at) for at in order]
    distinct, which = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    rows = [[label_text(table.grid.cells[code]) for code in row] for row in distinct.tolist()]
    if season_years([row[0] for row in rows]):
        problem = f"a season does not say in which year its {quoted(table.names[order[1]])} falls"
        raise DataError(f"{table.name}: {problem}", hint="give a column of calendar years")
    if len(order) == 3:
        named = any(_unit_named(table, at) for at in order[1:])
        # With the year last and no telling names, day and month are as open as in 3/4/2020.
        pattern = "{1}/{2}/{0}" if year == columns[-1] and not named else "{}-{:0>2}-{:0>2}"
        texts = [pattern.format(*row) for row in rows]
    elif year is not None and (counts := [int(row[1]) for row in rows if row[1].isdecimal()]):
        unit = _unit(table, order[1], max(counts), form)
        texts = [_counted(row[0], row[1], unit) for row in rows]
    else:
        texts = [f"{a} {b}" if looks_like_date(f"{a} {b}") else f"{b} {a}" for a, b in rows]
    return list(texts), which.ravel()


def _are_years(table: Table, column: int) -> bool:
    texts = [label_text(cell) for cell in table.distinct(column)[0] if cell != ""]
    return 2 * sum(len(text) == 4 and text.isdecimal() for text in texts) >= len(texts)


def _filled_down(table: Table, column: int) -> np.ndarray:
    """A year is often written only where it changes."""
    codes = table.grid.codes[table.body, table.columns[column]]
    if not codes.all():
        table.account.read_as["filled_down"] = table.names[column]
    above = np.maximum.accumulate(np.where(codes != 0, np.arange(len(codes)), 0))
    return codes[above][np.searchsorted(table.body, table.rows)]


def _unit_named(table: Table, column: int) -> str | None:
    name = folded(table.names[column])
    return next((unit for unit, pattern in _UNITS.items() if pattern.search(name)), None)


def _unit(table: Table, column: int, largest: int, form: str | None) -> str:
    """What a column of numbers beside the year counts."""
    if form in ("week", "mmwr", "month"):
        return "month" if form == "month" else "week"
    name, unit = quoted(table.names[column]), _unit_named(table, column)
    if unit is not None and (unit != "day" or largest > _MOST_WEEKS):
        return unit
    other = unit or re.search("week|fortnight", folded(table.names[column]))
    if other or not _MOST_MONTHS < largest <= _MOST_WEEKS:
        hint = "give --dates week, --dates mmwr or --dates month, or a column of dates"
        raise DataError(f"{table.name} does not show what {name} counts in a year", hint=hint)
    if largest < _MOST_WEEKS - 1:
        table.account.warn(f"{name} was taken to count weeks")
    return "week"


def _counted(year: str, count: str, unit: str) -> str:
    if unit != "day":
        return _PATTERNS[unit].format(year, count)
    try:
        day = date(int(year), 1, 1) + timedelta(int(count) - 1)
    except (ValueError, OverflowError):
        day = date.min
    return day.isoformat() if str(day.year) == year else f"{year}, day {count}"
