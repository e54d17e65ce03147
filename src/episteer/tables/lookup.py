"""The tables that models, schedules and scenarios are made from. None may have a gap."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import Holds, as_text, folded, holds, listed, positions_of, quoted
from episteer.tables.labels import (
    are_positions,
    label_text,
    locate,
    open_end,
    order_of,
    overlap,
    require_distinct,
)
from episteer.tables.layout import names_labels
from episteer.tables.numbers import either_reading
from episteer.tables.reader import read_table
from episteer.tables.table import Table
from episteer.tables.totals import (
    warn_of_double_counts,
    without_footing,
    without_total_columns,
    without_totals,
)

Labels = tuple[str, ...]
Warnings = tuple[str, ...]
_FOR_WORDS = re.compile("note|remark|comment|description|name|label|scenario", re.IGNORECASE)
# In the heading of a column of numbers, and not in what someone writes for want of a number.
_FOR_NUMBERS = re.compile(
    r"_|%|\b(?:[nxy]|size|numbers?|counts?|values?|total|share|rates?|weight|people|persons?|cases"
    r"|deaths|po[pb]\w*|\w*habitant\w*|einwohner\w*|bev[oö]lkerung|anzahl)\b",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"-?\d+[.,]\d+ \S+")


def read_labels(path: Any, name: str | None = None) -> tuple[Labels, Warnings]:
    """The row labels of a table, or the different labels in its column `name`."""
    table = read_table(path)
    if name is not None:
        table = _headed(table)
        table = without_totals(table, [table.find(name)])
        labels = _labels_in(table, table.find(name))
        return tuple(dict.fromkeys(labels)), tuple(table.account.warnings)
    if table.header is None and _has_header(table):
        table = table.with_first_row_as_header()
    table = without_totals(table, _leading_labels(table))
    column = _label_column(table)
    if column is not None:
        labels = _labels_in(table, column)
        warn_of_double_counts(table, column)
        _warn_of_doubtful_header(table, column)
    elif table.header is not None and len(table) in (
        1,
        (bare := without_total_columns(table)).width,
    ):
        labels = bare.names
    else:
        hint = "add a first column of labels, or declare the group as a range such as 0..17"
        raise DataError(f"{table.name} has no row labels", hint=hint)
    require_distinct(labels, f"the rows of {table.name}")
    return labels, tuple(table.account.warnings)


def read_array(
    path: Any, axes: Sequence[Sequence[str]], column: str | None = None
) -> tuple[np.ndarray, Warnings]:
    """The numbers for each element of `axes`, in the order of their labels."""
    table = _open(path)
    group = [label for axis in axes for label in axis]
    if len(axes) > 1 and _is_long(table, axes):
        table = without_totals(table, _axis_columns(table, axes), group)
    else:
        table = without_totals(table, _leading_labels(table), group)
    if len(axes) == 1:
        array = _vector(table, axes[0], column)
    elif len(axes) == 2 and column is None and not _is_long(table, axes):
        array = _matched_matrix(table, axes[0], axes[1])
    else:
        array = _long(table, axes, column)
    return array, tuple(table.account.warnings)


def read_pairs(
    path: Any,
    row: str,
    column: str,
    value: str,
    row_labels: Sequence[str],
    column_labels: Sequence[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Warnings]:
    """The entries of a sparse matrix, in row order: their rows, their columns and their values."""
    table = _open(path)
    table = without_totals(table, [*map(table.find, (row, column))], [*row_labels, *column_labels])
    sides = []
    for name, labels in ((row, row_labels), (column, column_labels)):
        cells, which = table.distinct(table.find(name))
        what = f"the labels in the column {quoted(name)} of {table.name}"
        sides.append(locate(cells, labels, what, whole=False)[which])
    values = table.numbers([table.find(value)], complete=True)[:, 0]
    order = np.lexsort(sides[::-1])
    down, across = sides[0][order], sides[1][order]
    repeated = (np.diff(down) == 0) & (np.diff(across) == 0)
    if repeated.any():
        at = int(repeated.argmax())
        pair = listed([row_labels[down[at]], column_labels[across[at]]])
        lines = f"lines {table.line(order[at])} and {table.line(order[at + 1])}"
        problem = f"{table.name} has more than one row for {pair} ({lines})"
        raise DataError(problem, hint="keep one, or add them up")
    return down, across, values[order], tuple(table.account.warnings)


def read_matrix(path: Any) -> tuple[Labels | None, Labels | None, np.ndarray, Warnings]:
    """Row labels, column labels and numbers. Columns that have the rows' labels get their order."""
    table = _open(path)
    rows, columns, array = _matrix(without_totals(table, _leading_labels(table)))
    if rows and columns and len(rows) == len(columns) == overlap(columns, rows):
        columns, array = rows, array[:, order_of(columns, rows, f"the columns of {table.name}")]
    return rows, columns, array, tuple(table.account.warnings)


def read_columns(
    source: Any, known: Collection[str] = ()
) -> tuple[dict[str, np.ndarray], Warnings]:
    """The columns of numbers, by name. Columns of words, such as remarks, are left out.

    A column with one of the `known` names, in any letter case, takes that spelling and must
    hold numbers.
    """
    table = without_footing(_open(source), cases=True)
    if table.header is None:
        raise DataError(f"{table.name} has no header", hint="name the columns in a first line")
    spellings, columns = list(known), {}
    for at, name in enumerate(table.header):
        found = positions_of(name, spellings)
        if not found and not _holds_values(table, at):
            continue
        if not name and are_positions(table.cells(at)):
            continue
        name = spellings[found[0]] if len(found) == 1 else table.names[at]
        if name in columns:
            raise DataError(f"{table.name} has more than one column called {quoted(name)}")
        columns[name] = table.numbers([at], complete=True)[:, 0]
    if not columns:
        raise DataError(f"{table.name} has no column of numbers")
    return columns, tuple(table.account.warnings)


def _open(source: Any) -> Table:
    table = read_table(source)
    if not any(holds(cell) is Holds.NUMBER for cell in table.grid.cells):
        raise DataError(f"{table.name} has no rows of numbers")
    return table


def _leading_labels(table: Table) -> list[int]:
    """The columns in which a total would have its label."""
    worded = (at for at in range(min(table.width, 4)) if table.kind(at) is Holds.TEXT)
    return sorted({0, next(worded, 0)})


def _headed(table: Table) -> Table:
    """A table of words alone shows no header, but has one if a column is asked for by name."""
    return table.with_first_row_as_header() if table.header is None else table


def _labels_in(table: Table, column: int) -> Labels:
    labels = tuple(map(label_text, table.cells(column)))
    if "" in labels:
        raise DataError(f"{table.place(labels.index(''), column)}: a label is missing")
    return labels


def _holds_values(table: Table, column: int) -> bool:
    """Whether the column is meant to hold numbers, even if it fails to."""
    cells, _ = table.distinct(column)
    if all(map(table.is_missing, cells)):
        return not _FOR_WORDS.search(table.names[column])
    return table.kind(column) is not Holds.DATE and any(
        holds(cell) is Holds.NUMBER or _WITH_UNIT.fullmatch(as_text(cell)) for cell in cells
    )


def _has_header(table: Table) -> bool:
    """Whether a first row that looks like the others is a header after all."""
    if len(table) < 2:
        return False
    corner, *others = table.row(0)
    if all(table.kind(at) is not Holds.NUMBER for at in range(table.width)):
        below = table.cells(0)[1:]
        if names_labels(corner) and not any(map(names_labels, below)):
            return True
        numbered = all(as_text(cell)[:1].isdigit() for cell in below)
        if not others and (not numbered or re.search(r"\d", as_text(corner))):
            return False
        table.account.warn(
            f"{table.name}, line {table.line(0)}: {quoted(corner)} was taken for a heading; if it "
            "is a label, write 'name' on a line above it"
        )
        return True
    if holds(corner) is Holds.NUMBER or not others:
        return False
    return sorted(map(folded, others)) == sorted(map(folded, table.cells(0)[1:]))


def _warn_of_doubtful_header(table: Table, column: int) -> None:
    """Above labels and their numbers, `infants,lots` may as well be a row. Only its words tell."""
    line = table.account.read_as.get("header_line")
    if table.header is None or table.width != 2 or not isinstance(line, int):
        return
    label, value = table.header[column], table.header[1 - column]
    if not label or table.kind(column) is not Holds.TEXT or names_labels(label):
        return
    if not _FOR_NUMBERS.search(value) and "_" not in label:
        table.account.warn(
            f"{table.name}, line {line}: {quoted(label)} was taken for a heading; if it is a "
            f"label, write a number in place of {quoted(value)}, and if not, call the column 'name'"
        )


def _label_column(table: Table) -> int | None:
    """The first column that can tell the rows apart, words before counted numbers."""
    columns = range(table.width)
    distinct = [at for at in columns if len(table.distinct(at)[0]) == len(table)]
    worded = [at for at in distinct if _has_words(table, at)]
    counted = [at for at in distinct if _counts_up(table, at) and len(table) > 1]
    unnamed_index = table.header is not None and not table.header[0]
    named = [at for at in columns if table.header and names_labels(table.names[at])]
    rivalled = worded if unnamed_index else 0 not in named and set(named) & set(worded)
    if _has_words(table, 0) or (0 in counted and not rivalled):
        return 0
    return next(iter(named + worded + counted), None)


def _has_words(table: Table, column: int) -> bool:
    """Whether the column has labels. Ages may be numbers up to a last one such as 85+."""
    cells = table.cells(column)
    if table.kind(column) in (Holds.TEXT, Holds.DATE):
        return True
    return any(open_end(cell) is not None for cell in cells)


def _counts_up(table: Table, column: int) -> bool:
    numbers = np.array([either_reading(cell) for cell in table.cells(column)], dtype=float)
    steps = np.diff(numbers)
    return bool((numbers % 1 == 0).all() and (steps > 0).all() and (steps == steps[:1]).all())


def _number_columns(table: Table, besides: Collection[int | None]) -> list[int]:
    return [at for at in range(table.width) if at not in besides and _holds_values(table, at)]


def _value_column(table: Table, column: str | None, labelled: Collection[int | None]) -> int:
    if column is not None:
        if table.header is None:
            hint = "leave out the column's name, or add a header"
            raise DataError(f"{table.name} has no header, so no column {quoted(column)}", hint=hint)
        return table.find(column)
    found = _number_columns(table, labelled)
    if (
        found == [0]
        and len(table) > 2
        and table.grid.widths.max() > 1
        and are_positions(table.cells(0))
    ):
        raise DataError(f"{table.name} has row numbers, but no values beside them")
    if len(found) == 2 and found[0] == 0 and are_positions(table.cells(0)):
        return found[1]
    if len(found) != 1:
        names = listed([table.names[at] for at in found])
        raise DataError(
            f"{table.name} has {len(found)} columns of numbers where one is needed",
            hint=f'name one of {names}, as in table("file.csv", "name")' if found else "",
        )
    return found[0]


def _vector(table: Table, labels: Sequence[str], column: str | None) -> np.ndarray:
    if len(table) == 1 < len(labels) and column is None:
        return _vector_in_a_row(table, labels)
    named = None if column is None else table.find(column)
    others = [at for at in range(table.width) if at != named]
    label_column = _matching_column(table, labels, others if table.width > 1 else [])
    values = table.numbers([_value_column(table, column, [label_column])], complete=True)[:, 0]
    if label_column is not None:
        return values[order_of(table.cells(label_column), labels, f"the rows of {table.name}")]
    if len(values) != len(labels):
        raise DataError(f"{table.name} has {len(values)} rows where the group has {len(labels)}")
    unused = _label_column(table)
    if unused in others and table.width > 1 and not are_positions(table.cells(unused)):
        table.account.warn(
            f"the column {quoted(table.names[unused])} of {table.name} does not have the group's "
            "labels, so the rows were taken in order"
        )
    return values


def _matching_column(table: Table, labels: Sequence[str], among: Sequence[int]) -> int | None:
    """The column that is meant to have `labels`, whether or not it has them all."""
    shared = {at: overlap(table.cells(at), labels) for at in among}
    best = max(shared, key=shared.__getitem__, default=None)
    if best is not None and shared[best] == len(labels):
        return best
    if best is not None and shared[best] and _has_words(table, best):
        return best
    column = _label_column(table)
    if column not in shared:
        return None
    named = table.header is not None and table.header[column] != ""
    near = named and 2 * shared[column] >= len(labels)
    return column if near or (_has_words(table, column) and (column == 0 or named)) else None


def _vector_in_a_row(table: Table, labels: Sequence[str]) -> np.ndarray:
    _, names, array = _matrix(table, labels)
    if names is not None and (overlap(names, labels) == len(labels) or not are_positions(names)):
        return array[0, order_of(names, labels, f"the columns of {table.name}")]
    if array.size != len(labels):
        raise DataError(f"{table.name} has {array.size} numbers where the group has {len(labels)}")
    return array[0]


def _matrix(
    table: Table, group: Sequence[str] = ()
) -> tuple[Labels | None, Labels | None, np.ndarray]:
    if table.header is None and _has_header(table):
        table = table.with_first_row_as_header()
    table = without_total_columns(table, group)
    label_column = _matrix_label_column(table)
    columns = _number_columns(table, [label_column])
    # Remarks may stand beside the numbers, but a column among them is meant to be one of them.
    ends = (
        (0, table.width - 1) if table.header is None or not columns else (columns[0], columns[-1])
    )
    columns = [at for at in range(ends[0], ends[1] + 1) if at != label_column]
    return (
        None if label_column is None else tuple(map(label_text, table.cells(label_column))),
        None if table.header is None else tuple(label_text(table.names[at]) for at in columns),
        table.numbers(columns, complete=True),
    )


def _matrix_label_column(table: Table) -> int | None:
    if table.header is None:
        return 0 if table.kind(0) is Holds.TEXT else None
    for at in (0, table.width - 1):
        if overlap(table.cells(at), table.header) == len(table) > 1:
            return at
    if table.header[0] == "" or _has_words(table, 0):
        return 0
    if table.width == len(table) + 1 > 2 and _counts_up(table, 0):
        return 0
    worded = (at for at in range(table.width) if _has_words(table, at))
    return next((at for at in worded if len(table.distinct(at)[0]) == len(table)), None)


def _matched_matrix(table: Table, down: Sequence[str], across: Sequence[str]) -> np.ndarray:
    if table.header is None and len(table) == len(down) + 1:
        first = table.row(0)
        if overlap(first, across) == len(across) or are_positions(first[-len(across) :]):
            table = table.with_first_row_as_header()
    rows, columns, array = _matrix(table, across)
    if rows is None and array.shape[1] == len(across) + 1:
        leading = tuple(map(label_text, table.cells(0)))
        if overlap(leading, down) == len(down) or are_positions(leading):
            rows, columns, array = leading, columns and columns[1:], array[:, 1:]
    rows, columns = _meaningful(rows, down), _meaningful(columns, across)
    if list(down) == list(across) and array.shape[0] == array.shape[1]:
        # A square table labelled on one side has the same order on the other.
        rows, columns = rows or columns, columns or rows
    if rows is not None:
        array = array[order_of(rows, down, f"the rows of {table.name}")]
    if columns is not None:
        array = array[:, order_of(columns, across, f"the columns of {table.name}")]
    if array.shape != (len(down), len(across)):
        raise DataError(
            f"{table.name} has {array.shape[0]} rows and {array.shape[1]} columns of numbers, "
            f"where {len(down)} and {len(across)} are needed"
        )
    return array


def _meaningful(found: Labels | None, labels: Sequence[str]) -> Labels | None:
    if found is None or (are_positions(found) and overlap(found, labels) < len(labels)):
        return None
    return found


def _axis_columns(table: Table, axes: Sequence[Sequence[str]]) -> list[int]:
    """For as many of `axes` as have one, the first free column with their labels."""
    taken: list[int] = []
    for labels in axes:
        free = (at for at in range(table.width) if at not in taken)
        full = (at for at in free if overlap(table.distinct(at)[0], labels) == len(labels))
        taken += [next(full, -1)]
    return [at for at in taken if at >= 0]


def _is_long(table: Table, axes: Sequence[Sequence[str]]) -> bool:
    return len(table) > len(axes[0]) + 1 and len(_axis_columns(table, axes)) == len(axes)


def _long(table: Table, axes: Sequence[Sequence[str]], column: str | None) -> np.ndarray:
    """A table with a row for each element, and a column of labels for each index."""
    columns = _axis_columns(table, axes)
    if len(columns) < len(axes):
        raise DataError(
            f"{table.name} needs a column with all the labels of each of the {len(axes)} groups",
            hint="for a matrix with a column a label, leave out the column's name",
        )
    shape = tuple(map(len, axes))
    indices = [
        locate(table.cells(at), labels, f"the rows of {table.name}")
        for at, labels in zip(columns, axes, strict=True)
    ]
    flat = np.ravel_multi_index(indices, shape) if axes else np.zeros(len(table), int)
    counts = np.bincount(flat, minlength=math.prod(shape))
    if (counts != 1).any():
        at = int((counts != 1).argmax())
        element = listed([axes[k][int(i)] for k, i in enumerate(np.unravel_index(at, shape))])
        raise DataError(f"{table.name} has {counts[at]} rows for {element or 'one number'}")
    if len(set(map(tuple, axes))) < len(axes):
        names = listed([table.names[at] for at in columns])
        table.account.warn(f"the indices of {table.name} were taken in the order {names}")
    values = table.numbers([_value_column(table, column, columns)], complete=True)[:, 0]
    return values[np.argsort(flat)].reshape(shape)
