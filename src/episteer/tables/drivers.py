"""A measured series that drives a model. It may have no gap, and no time twice."""

from __future__ import annotations

from typing import Any

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import quoted
from episteer.tables.reader import read_table
from episteer.tables.series import long_records, require_rows
from episteer.tables.times import show

# Months differ in length by a tenth.
_SAME_STEP = 0.12


def read_series(
    path: Any, column: str, even: bool = True
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Rising times (numbers or datetime64), the column's values, and warnings.

    With `even`, times that are evenly spaced may not skip a row.
    """
    table = read_table(path)
    require_rows(table)
    try:
        records = long_records(table, None, [table.find(column)], [column], None)
    except DataError as error:
        if "--" in error.hint:
            error.hint = "give it one column 'date' (as 2020-03-21) or 'time', and plain numbers"
        raise DataError(error.message, hint=error.hint) from None
    table, (values,) = records.table, records.values.values()
    order = np.argsort(records.times.values, kind="stable")
    times, values = records.times.values[order], values[order]
    if np.isnan(values).any():
        place = table.place(order[np.isnan(values).argmax()], table.find(column))
        raise DataError(f"{place}: the series has a gap", hint="fill in a value")
    steps = np.diff(times).astype(float)
    if (steps == 0).any():
        at = int((steps == 0).argmax())
        lines = f"lines {table.line(order[at])} and {table.line(order[at + 1])}"
        problem = f"{table.name} has {show(times[at])} more than once ({lines})"
        raise DataError(problem, hint="keep one row for each time")
    if even and (hole := _hole(steps)) is not None:
        raise DataError(
            f"{table.name}, line {table.line(order[hole + 1])}: {quoted(column)} has a gap "
            f"from {show(times[hole])} to {show(times[hole + 1])}",
            hint="add the rows in between",
        )
    return times, values, tuple(table.account.warnings)


def _hole(steps: np.ndarray) -> int | None:
    """The first long step among steps of which most are the shortest."""
    if len(steps) < 3 or 3 * (steps <= (1 + _SAME_STEP) * steps.min()).sum() < 2 * len(steps):
        return None
    long = steps > 1.5 * steps.min()
    return int(long.argmax()) if long.any() else None
