"""A file's cells before anything is known about them, held compactly."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time
from typing import Any

import numpy as np

from episteer.errors import DataError
from episteer.progress import checkpoint
from episteer.tables.cells import Cell, clean

MAX_BYTES = 250_000_000
MAX_CELLS = 100_000_000
MAX_COLUMNS = 100_000
MAX_DIFFERENT = 12_000_000
_ROWS_AT_ONCE = 500


@dataclass
class Account:
    """How a table was read: `read_as` states the facts, and `warnings` what may be wrong."""

    read_as: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def note(self, comment: object, name: str) -> None:
        """Pass on a warning that was written with the table, as a fit's are with its draws."""
        if isinstance(comment, str) and (text := comment.strip()).startswith("Warning: "):
            self.warn(f"{name} comes with a warning: {text.removeprefix('Warning: ')}")


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty. `codes` index `cells`, and code 0 is the empty cell.

    A long file repeats few distinct cells, so each is stored and later parsed only once.
    `lines` has each row's line in the file, and `widths` its number of fields. `comment` is the
    last `#` line above the rows, split like them: some programs write the header there.
    """

    name: str
    codes: np.ndarray
    cells: Sequence[Cell]
    lines: np.ndarray
    widths: np.ndarray
    account: Account
    separator: str = ""
    comment: Sequence[str] = ()

    def row(self, at: int) -> list[Cell]:
        return [self.cells[code] for code in self.codes[at].tolist()]


def collect(
    name: str,
    rows: Iterable[tuple[Sequence[Cell], int]],
    account: Account,
    separator: str = "",
    comment: Sequence[str] = (),
) -> Grid:
    """The grid of `rows`, each given with its line number."""
    vocabulary: dict[Cell, int] = defaultdict(itertools.count().__next__)
    _ = vocabulary[""]
    flat, widths, lines = [np.empty(0, np.int32)], [np.empty(0, int)], [np.empty(0, int)]
    count = widest = 0
    rows = iter(rows)
    while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        checkpoint()
        fields, numbered = zip(*chunk, strict=True)
        widths.append(np.fromiter(map(len, fields), int))
        lines.append(np.array(numbered))
        count, widest = count + len(chunk), max(widest, int(widths[-1].max()))
        _check_size(name, count, widest, len(vocabulary))
        coded = map(vocabulary.__getitem__, itertools.chain.from_iterable(fields))
        flat.append(np.fromiter(coded, np.int32))
    cells = list(map(clean, vocabulary))
    # Cells that are the same once cleaned must have one code.
    recoded, cleaned = np.arange(len(cells), dtype=np.int32), dict[Cell, int]()
    for code, (raw, cell) in enumerate(zip(vocabulary, cells, strict=True)):
        if cell != raw:
            recoded[code] = (
                vocabulary[cell] if cell in vocabulary else cleaned.setdefault(cell, code)
            )
    width = np.concatenate(widths)
    codes = np.zeros((count, widest), np.int32)
    codes[np.arange(widest) < width[:, None]] = recoded[np.concatenate(flat)]
    used = codes.any(axis=1)
    if not used.any():
        raise DataError(f"{name} is empty")
    line = np.concatenate(lines)
    return Grid(name, codes[used], cells, line[used], width[used], account, separator, comment)


def _check_size(name: str, rows: int, columns: int, different: int) -> None:
    if different > MAX_DIFFERENT:
        raise DataError(f"{name} has more than the limit of {MAX_DIFFERENT:,} different values")
    if columns > MAX_COLUMNS:
        raise DataError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
    if rows * max(columns, 1) > MAX_CELLS:
        raise DataError(f"{name} has more than the limit of {MAX_CELLS:,} cells")


def stored_cell(value: Any) -> Cell:
    """The cell for a value that a workbook or a frame holds."""
    if isinstance(value, str):
        return str(value)
    if value is None or isinstance(value, bool | np.bool_):
        return "" if value is None else str(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, datetime) and value == value and value.timetz() == time():
        return value.date().isoformat()
    return value.isoformat() if isinstance(value, date) else str(value)
