"""The rows of a long or wide file that make up one series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from episteer import shell
from episteer.errors import DataError, UsageError, did_you_mean
from episteer.tables.cells import Cell, Holds, as_text, clean, listed, positions_of, quoted
from episteer.tables.grid import stored_cell
from episteer.tables.labels import label_text
from episteer.tables.table import Table
from episteer.tables.totals import may_be_total, without_footing

Conditions = dict[str, list[str]]


def read_conditions(where: Any) -> Conditions:
    """From `{"Region": "Berlin"}`, where a list means any of its values, or `["Region=Berlin"]`."""
    pairs: list[tuple[Any, Any]] = []
    if isinstance(where, Mapping):
        for name, wanted in where.items():
            pairs += [(name, value) for value in as_list(wanted) or [""]]
    else:
        for text in as_list(where):
            if not isinstance(text, str) or "=" not in text:
                raise UsageError(f"a condition is COLUMN=VALUE, not {text!r:.60}")
            name, _, value = text.partition("=")
            pairs.append((name.strip(), value))
    conditions: Conditions = {}
    for name, value in pairs:
        conditions.setdefault(str(name), []).append(as_text(clean(stored_cell(value))))
    return conditions


def as_list(given: Any) -> list[Any]:
    """One thing, several or none, as a list."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)


def select(table: Table, conditions: Conditions, long: bool) -> Table:
    if not any(may_be_total(value) for values in conditions.values() for value in values):
        table = without_footing(table)
    for name, values in conditions.items():
        column = table.find(name)
        cells, which = table.distinct(column)
        texts = list(map(as_text, cells))
        wanted = []
        for value in values:
            found = positions_of(value, texts, all_spellings=True)
            if not found:
                hint = did_you_mean(value, texts) or f"it has {listed(texts, 12)}"
                others = " in the rows that the other conditions leave" * (len(conditions) > 1)
                problem = f"the column {quoted(name)} of {table.name} has no {quoted(value)}"
                raise DataError(problem + others, hint=hint)
            wanted += found
        kept = np.isin(which, wanted)
        if long:
            _warn_of_blanks(table, column, kept)
        table = table.keeping(kept)
    return table


def _warn_of_blanks(table: Table, column: int, kept: np.ndarray) -> None:
    """A label written once for a block of rows, as in merged cells, selects only the first."""
    blank = table.codes(column) == 0
    follows = kept[:-1] & ~kept[1:] & blank[1:]
    if follows.any() and not blank[0] and follows.sum() == kept.sum():
        table.account.warn(
            f"{table.place(int(follows.argmax()) + 1, column)} is empty, so the row was left out; "
            "if it continues the row above, fill the label down"
        )


def several_rows(
    table: Table, rows: np.ndarray, what: str, labels: Sequence[int], in_fit: bool = False
) -> DataError:
    """The message for `rows` that compete for one place, with the conditions that would help."""
    left, flags, differing = table.keeping(rows), [], []
    for column in labels:
        cells = list(dict.fromkeys(left.cells(column)))
        if len(cells) > 1 and table.kind(column) is not Holds.NUMBER:
            differing.append(f"{quoted(table.names[column])} ({listed(cells, 4)})")
            flags.append(f"--where {_argument(table.names[column], cells[0])}")
            left = left.keeping(left.codes(column) == left.codes(column)[0])
    lines = f"lines {table.line(rows[0])} and {table.line(rows[1])}"
    problem = (
        f"{table.name} has {len(rows):,} rows {what} ({lines}{', and more' * (len(rows) > 2)})"
    )
    also = "; if each measures the same thing, give --replicates" * in_fit
    if not flags:
        hint = "remove the repeats, choose rows with --where COLUMN=VALUE, or add them with --sum"
        return DataError(problem, hint=hint + also)
    return DataError(
        f"{problem}, which differ in {' and '.join(differing)}",
        hint=f"choose as in {' '.join(flags)}, make a series of each with --by, or add them "
        f"with --sum{also}",
    )


def _argument(name: str, cell: Cell) -> str:
    return shell.quoted(
        "".join(c if c.isprintable() else " " for c in f"{name}={label_text(cell)}")
    )
