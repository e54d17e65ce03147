"""Series over time, from a plain, long or wide table."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from episteer.errors import DataError
from episteer.files import explaining_garbled_text
from episteer.tables.cells import Cell, Holds, as_text, clean, holds, listed, positions_of, quoted
from episteer.tables.data import Data, find_series
from episteer.tables.dates import month_number
from episteer.tables.grid import MAX_CELLS, Account
from episteer.tables.labels import are_positions, label_text, open_end, span_of
from episteer.tables.numbers import either_reading, notation
from episteer.tables.reader import read_table
from episteer.tables.selection import as_list, read_conditions, select, several_rows
from episteer.tables.sums import parts_of_sums
from episteer.tables.table import Table
from episteer.tables.times import (
    DAY,
    Times,
    column_times,
    find_time_columns,
    is_dated,
    read_moment,
    read_times,
    show,
)
from episteer.tables.totals import may_be_total

_EXAMPLES = Path(__file__).parent.parent / "examples"
_FEWEST_TIMES_IN_A_ROW = 3
_CORRECTIONS_LISTED = 5
_CODE = re.compile(r"\d+[A-Z]\w*|[A-Z]+\d\w*")


@dataclass(frozen=True)
class Records:
    """The values at each of `times`, and the row of `table` that each came from.

    `columns` has the column of each series, and `labels` all columns that are not times.
    """

    table: Table
    times: Times
    values: dict[str, np.ndarray]
    rows: np.ndarray
    labels: Sequence[int]
    columns: Sequence[int]


@explaining_garbled_text()
def read_data(
    source: Any,
    *,
    time: str | None = None,
    where: Any = None,
    columns: str | Sequence[str] | None = None,
    by: str | None = None,
    add_up: bool = False,
    replicates: bool | None = False,
    cumulative: str | Sequence[str] | None = None,
    first: Any = None,
    last: Any = None,
    dates: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read series from a CSV, TSV or xlsx file, a pandas frame or a dict of columns.

    `where` keeps the rows that have these values, as in `{"Region": "Berlin"}`. Rows that still
    share a time are an error, unless `by` names the column that tells them apart or `add_up` is
    set, or they are `replicates` (None: with a warning, unless labels tell them apart). The
    `cumulative` columns become their rise from one report to the next. `first` and `last` bound
    the times. The other options settle what a file may leave in doubt.
    """
    table = read_table(
        _example_or(source),
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        missing=as_list(missing),
    )
    require_rows(table)
    conditions = read_conditions(where)
    table, across = _time_headings(table) if time is None else (table, [])
    table = select(table, conditions, long=not across)
    besides = [table.find(name) for name in (*conditions, *as_list(by))]
    if across:
        records = _wide(table, across, dates)
    else:
        records = long_records(table, time, besides, as_list(columns), dates)
    if replicates and (add_up or cumulative):
        raise DataError("replicates can neither be added up nor be running totals")
    times, values = _by_time(records, by, add_up, False if cumulative else replicates)
    table.account.read_as["rows"] = len(records.table)
    _warn_of_gaps(np.unique(times), records.times.period, table.account)
    distinct, which = np.unique(times, return_inverse=True)
    since = dict.fromkeys(values, _times_before(distinct, np.ones(len(distinct), bool))[which])
    for name in _with_parts(as_list(cumulative), list(values), table.name):
        values[name], since[name] = _differences(times, values[name])
        table.account.read_as.setdefault("differenced", []).append(name)
    kept = _between(times, first, last, table.name)
    values = {name: series[kept] for name, series in values.items()}
    since = {name: before[kept] for name, before in since.items()}
    _report_corrections(times[kept], values, table.account)
    read_as, warnings = table.account.read_as, tuple(table.account.warnings)
    return Data(table.name, times[kept], values, since, records.times.period, read_as, warnings)


def _example_or(source: Any) -> Any:
    """The file of a built-in example of this name, unless the user has such a file."""
    if isinstance(source, str) and not os.path.exists(source):
        return {path.stem: path for path in _EXAMPLES.glob("*.csv")}.get(source, source)
    return source


def require_rows(table: Table) -> None:
    if len(table) <= (table.header is None):
        raise DataError(f"{table.name} has no rows of data below a header")
    if not any(table.kind(at) in (Holds.NUMBER, Holds.DATE) for at in range(table.width)):
        hint = "if it has, say what separates its fields with --separator"
        raise DataError(f"{table.name} has no column of numbers or dates", hint=hint)


def _time_headings(table: Table) -> tuple[Table, list[int]]:
    """The columns of a wide table that are each one time; none if the table is not wide."""
    heading = table.row(0) if table.header is None else table.header
    kinds = [holds(cell) for cell in heading]
    across = [at for at, kind in enumerate(kinds) if kind is Holds.DATE]
    months = [at for at, cell in enumerate(heading) if month_number(as_text(cell))]
    if len(months) >= _FEWEST_TIMES_IN_A_ROW and {*map(table.kind, range(months[0]))} == {
        Holds.TEXT
    }:
        across = months
    elif len(across) < 2:
        across = [at for at, kind in enumerate(kinds) if kind is Holds.NUMBER]
        steps = np.diff([_heading_number(heading[at]) for at in across])
        even = len(across) >= _FEWEST_TIMES_IN_A_ROW and (steps == steps[0]).all() and steps[0]
        labels = range(across[0] if across else 0)
        if not even or not labels or any(table.kind(at) is Holds.DATE for at in labels):
            return table, []
        if not any(table.kind(at) is Holds.TEXT for at in labels):
            return table, []
    if table.header is not None:
        return table, across
    return table.with_first_row_as_header(), across


def _heading_number(cell: Cell) -> float:
    """A year that is provisional has a flag."""
    found = notation(cell)
    plain = as_text(cell).removesuffix(found.sign) if found and found.form == "flag" else cell
    return either_reading(clean(plain)) or 0.0


def _wide(table: Table, across: list[int], dates: str | None) -> Records:
    for at in range(across[0], across[-1]):
        if at not in across and table.kind(at) is Holds.NUMBER:
            problem = f"the heading {quoted(table.names[at])} stands among dates but is not one"
            raise DataError(f"{table.name}: {problem}", hint="correct it, or remove the column")
    beyond = [at for at in range(across[-1] + 1, table.width) if table.kind(at) is Holds.NUMBER]
    if beyond := [at for at in beyond if not may_be_total(table.names[at])]:
        names = listed([table.names[at] for at in beyond])
        table.account.warn(f"the last columns are no times, and were left out: {names}")
    cells = [table.names[at] for at in across]
    numbers = None
    if holds(cells[0]) is Holds.NUMBER:
        numbers = np.array(list(map(_heading_number, cells)))

    def place(at: int) -> str:
        return f"{table.name}, heading of column {across[at] + 1}"

    times = read_times(cells, numbers, "the header", dates, place, table.account)
    if len(np.unique(times.values)) < len(across):
        repeated = times.values[[(times.values == t).sum() > 1 for t in times.values]][0]
        raise DataError(f"{table.name} has more than one column for {show(repeated)}")
    table.account.read_as.update(layout="wide", times=times.form)
    every = Times(np.tile(times.values, len(table)), times.form, times.period)
    rows = np.repeat(np.arange(len(table)), len(across))
    labels = sorted(set(range(table.width)) - set(across))
    return Records(table, every, {"value": table.numbers(across).ravel()}, rows, labels, across[:1])


def long_records(
    table: Table, time: str | None, besides: list[int], wanted: list[str], dates: str | None
) -> Records:
    if table.header is None:
        table.account.warn(f"{table.name} has no header, so its columns are {listed(table.names)}")
    time_columns = find_time_columns(table, time, besides)
    table = _without_undated_end(
        table, max(time_columns, key=lambda at: np.count_nonzero(table.codes(at)))
    )
    times = column_times(table, time_columns, dates)
    others = [at for at in range(table.width) if at not in time_columns]
    chosen = [_wanted_column(table, name) for name in wanted]
    if not chosen:
        repeats = len(np.unique(times.values)) < len(table)
        chosen = _series_columns(table, [at for at in others if at not in besides], repeats)
    values, uses = {}, Counter(table.names)
    for at in chosen:
        if uses[table.names[at]] > 1:
            raise table.repeated(table.names[at], uses[table.names[at]])
        values[table.names[at]] = table.numbers([at])[:, 0]
    name = ",".join(table.names[at] for at in time_columns)
    table.account.read_as.update(layout="long" if besides else "plain", time=name, times=times.form)
    return Records(table, times, values, np.arange(len(table)), others, list(dict.fromkeys(chosen)))


def _wanted_column(table: Table, name: str) -> int:
    """The column for a series' name, which `by` may have given a label: `cases[child]`."""
    whole = positions_of(name, table.names) or not name.endswith("]")
    return table.find(name if whole else name.partition("[")[0])


def _are_codes(table: Table, column: int) -> bool:
    """Whether numbers are labels, as 01, 02, 2A and 0, 1, 85+ are. A slip would not recur."""
    cells, which = table.distinct(column)
    uses = np.bincount(which)
    if np.median(uses) < 2:
        return False
    odd = [at for at, cell in enumerate(cells) if holds(cell) is Holds.TEXT]
    odd = [at for at in odd if not table.is_missing(cells[at])]
    coded = all(
        _CODE.fullmatch(as_text(cell)) or span_of(cell) or may_be_total(cell)
        for cell in (cells[at] for at in odd)
    )
    # <5 also stands for a count that was suppressed.
    sure = any(not as_text(cells[at]).startswith("<") for at in odd)
    return coded and sure and bool(2 * uses[odd].max() >= np.median(uses))


def _series_columns(table: Table, among: list[int], repeats: bool) -> list[int]:
    kinds = {at: table.kind(at) for at in among}
    codes = [at for at in among if repeats and kinds[at] >= Holds.NUMBER and _are_codes(table, at)]
    kinds |= dict.fromkeys(codes, Holds.TEXT)
    chosen = [at for at, kind in kinds.items() if kind in (Holds.NUMBER, Holds.NOTHING)]
    if table.header is not None and not table.header[0] and are_positions(table.cells(0)):
        chosen = [at for at in chosen if at != 0]
    worded = [table.names[at] for at, kind in kinds.items() if kind in (Holds.TEXT, Holds.DATE)]
    if worded:
        table.account.read_as["text_columns"] = worded
    for at, kind in kinds.items():
        cells, _ = table.distinct(at) if kind is Holds.TEXT and at not in codes else ([], None)
        odd = next((c for c in cells if holds(c) is Holds.TEXT), "")
        if any(holds(cell) is Holds.NUMBER for cell in cells[:100]):
            name = quoted(table.names[at])
            table.account.warn(f"{name} was left out: most of it is words such as {quoted(odd)}")
    if not chosen:
        shown = (f"{quoted(table.names[at])} has {quoted(table.row(0)[at])}" for at in among[:3])
        hint = ", ".join(shown)
        raise DataError(f"{table.name} has no column of numbers beside the time", hint=hint)
    return chosen


def _without_undated_end(table: Table, column: int) -> Table:
    """The table without last rows that have a word, or nothing, in place of a time."""
    codes, end = table.codes(column), len(table)
    if table.kind(column) not in (Holds.DATE, Holds.NUMBER):
        return table
    while end > 1:
        cell = table.grid.cells[codes[end - 1]]
        timed = as_text(cell)[:1].isdigit() or open_end(cell) is not None
        if timed or holds(cell) not in (Holds.TEXT, Holds.NOTHING):
            break
        end -= 1
    if end < len(table):
        problem = "has no time, so the rows from there to the end were left out"
        table.account.warn(f"{table.place(end, column)} {problem}")
    return table.keeping(slice(end))


def _by_time(
    records: Records, by: str | None, add_up: bool, replicates: bool | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    table = records.table
    times, slots = np.unique(records.times.values, return_inverse=True)
    suffixes, parts = [""], np.zeros(len(slots), int)
    if by is not None:
        cells, which = table.distinct(table.find(by))
        suffixes, parts = [f"[{label_text(cell)}]" for cell in cells], which[records.rows]
    size = len(times) * len(suffixes)
    if size * len(records.values) > MAX_CELLS or len(set(suffixes)) < len(suffixes):
        raise DataError(
            f"the column {quoted(by or '')} has too many labels, or two that look alike"
        )
    slots = parts * len(times) + slots
    counts = np.bincount(slots, minlength=size)
    if counts.max() > 1 and not add_up:
        first = int((counts[slots] > 1).argmax())
        wide = table.account.read_as["layout"] == "wide"
        what = "of series" if wide else f"for {show(records.times.values[first])}"
        if replicates is False or (replicates is None and (wide or _labelled(records, slots))):
            rows = records.rows[slots == slots[first]]
            raise several_rows(table, rows, what, records.labels, replicates is None)
        if replicates is None:
            table.account.warn(
                f"{table.name} has {counts[slots[first]]} rows {what}; rows that share a time were "
                "taken for separate measurements of the same thing. If so, give --replicates; if "
                "they are parts of a whole, give --sum or --where"
            )
        return _replicated(records, times, suffixes, slots)
    kept: np.ndarray | slice = slice(None)
    if add_up:
        numbers = dict(zip(records.columns, records.values.values(), strict=True))
        kept = parts_of_sums(table, records.rows, slots, records.labels, numbers)
        counts = np.bincount(slots[kept], minlength=size)
        _report_sums(table.account, counts)
    elif by is None:
        _report_order(records.times.values, table.account)
    values = {}
    for name, series in records.values.items():
        sums = np.where(counts > 0, np.bincount(slots[kept], series[kept], size), np.nan)
        for suffix, part in zip(suffixes, sums.reshape(len(suffixes), -1), strict=True):
            values[name + suffix] = part
    return times, values


def _labelled(records: Records, slots: np.ndarray) -> bool:
    """Whether words, such as the names of regions, tell rows apart that share a slot."""
    table, count = records.table, len(np.unique(slots))
    worded = (at for at in records.labels if table.kind(at) is not Holds.NUMBER)
    pairs = ([slots, table.codes(at)[records.rows]] for at in worded)
    return any(np.unique(pair, axis=1).shape[1] > count for pair in pairs)


def _replicated(
    records: Records, times: np.ndarray, suffixes: list[str], slots: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each time as often as any series has a row for it, in the order of the file."""
    order, ranks = slots.argsort(kind="stable"), np.empty_like(slots)
    ranks[order] = np.arange(len(slots)) - np.searchsorted(slots[order], slots[order])
    parts, moments = np.divmod(slots, len(times))
    repeats = np.zeros(len(times), int)
    np.maximum.at(repeats, moments, ranks + 1)
    if repeats.sum() * len(suffixes) * len(records.values) > MAX_CELLS:
        raise DataError(f"{records.table.name} has too many labels for so many replicates")
    records.table.account.read_as["replicates"] = int(repeats.max())
    values: dict[str, np.ndarray] = {}
    for name, series in records.values.items():
        grid = np.full((len(suffixes), repeats.sum()), np.nan)
        grid[parts, (repeats.cumsum() - repeats)[moments] + ranks] = series
        values |= {name + suffix: part for suffix, part in zip(suffixes, grid, strict=True)}
    return np.repeat(times, repeats), values


def _report_sums(account: Account, counts: np.ndarray) -> None:
    low, high = counts[counts > 0].min(), counts.max()
    account.read_as["rows_added"] = int(high)
    if low < high:
        account.warn(f"the sums are over {high} rows at some times and {low} at others")


def _report_order(times: np.ndarray, account: Account) -> None:
    rising = times[1:] > times[:-1]
    if rising.all():
        return
    account.read_as["order"] = "sorted" if rising.any() else "newest first"
    if rising.any():
        at = int((rising != (2 * rising.sum() >= len(rising))).argmax())
        account.warn(
            f"the rows are out of order ({show(times[at + 1])} follows {show(times[at])}), and "
            "were sorted; check that no time is mistyped or starts again with a new year"
        )


def _warn_of_gaps(times: np.ndarray, period: str, account: Account) -> None:
    if period == "week":
        absent = int((times[-1] - times[0]) / (7 * DAY)) + 1 - len(times)
        if absent:
            account.warn(f"{absent} weeks have no row; they count as missing, not as zero")


def _with_parts(names: list[str], series: list[str], source: str) -> list[str]:
    """The series that `names` mean, where `cases` also stands for each `cases[label]`."""
    stems = [name.partition("[")[0] for name in series]
    found = []
    for name in names:
        parts = [] if positions_of(name, series) else positions_of(name, stems)
        found += [series[at] for at in parts] or [find_series(name, series, source)]
    return list(dict.fromkeys(found))


def _times_before(times: np.ndarray, reported: np.ndarray) -> np.ndarray:
    before = np.full(len(times), "NaT" if is_dated(times) else np.nan, dtype=times.dtype)
    rows = np.flatnonzero(reported)
    before[rows[1:]] = times[rows[:-1]]
    return before


def _differences(times: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rise since the last value that is not missing, and when that was."""
    reported = ~np.isnan(totals)
    rises = np.full(len(totals), np.nan)
    rises[np.flatnonzero(reported)[1:]] = np.diff(totals[reported])
    return rises, _times_before(times, reported)


def _report_corrections(times: np.ndarray, values: dict[str, np.ndarray], account: Account) -> None:
    for name in account.read_as.get("differenced", ()):
        falls = np.flatnonzero(values[name] < 0)
        found = {show(times[at]): float(values[name][at]) for at in falls}
        if not found:
            continue
        account.read_as.setdefault("corrections", {})[name] = found
        some = [f"by {-fall:g} on {day}" for day, fall in found.items()][:_CORRECTIONS_LISTED]
        more = f" and {len(found) - len(some)} more times" * (len(found) > len(some))
        doubt = "; is it really cumulative?" * (len(found) > max(2, len(times) / 5))
        account.warn(f"{quoted(name)} is corrected downwards {', '.join(some)}{more}{doubt}")


def _between(times: np.ndarray, first: Any, last: Any, source: str) -> np.ndarray:
    kept = np.ones(len(times), bool)
    if first is not None:
        kept &= times >= read_moment(first, is_dated(times), "the first time")
    if last is not None:
        end = read_moment(last, is_dated(times), "the last time")
        whole_day = is_dated(times) and end == end.astype("datetime64[D]")
        kept &= times < end + DAY if whole_day else times <= end
    if not kept.any():
        span = f"it runs from {show(times[0])} to {show(times[-1])}"
        raise DataError(f"{source} has no rows in the range of times asked for", hint=span)
    return kept
