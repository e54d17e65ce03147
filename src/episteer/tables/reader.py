"""The one way in for every table: a text file, a workbook, a pandas frame or a dict of columns."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from episteer.errors import DataError, UsageError
from episteer.files import read_bytes
from episteer.tables.cells import as_text, clean
from episteer.tables.delimited import SEPARATORS, read_text
from episteer.tables.grid import MAX_BYTES, Account, Grid, collect, stored_cell
from episteer.tables.layout import find_layout
from episteer.tables.numbers import MARKS
from episteer.tables.table import Table

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
    b"<!doctype html": "a web page",
    b"<html": "a web page",
}


@dataclass(frozen=True)
class Upload:
    """A file that is held in memory. Its `name` is only for messages, and is never opened."""

    name: str
    content: bytes = field(repr=False)


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] = (),
) -> Table:
    decimal = _choice("decimal", decimal, MARKS)
    separator = _choice("separator", separator, SEPARATORS)
    if isinstance(source, str | os.PathLike):
        source = _loaded(source)
    if isinstance(source, Upload):
        grid = _read_file(source.content, source.name, sheet, encoding, separator)
        layout = find_layout(grid)
        header, rows, columns = layout.names, layout.rows, layout.columns
    else:
        header, grid = _read_frame(source)
        rows, columns = np.arange(len(grid.codes)), np.arange(len(header))
    spellings = frozenset(as_text(clean(stored_cell(spelling))) for spelling in missing)
    return Table(grid, header, rows, columns, rows, decimal, spellings)


def _choice(option: str, given: str | None, marks: Mapping[str, str]) -> str | None:
    """The name of a mark that was given by name or as itself."""
    if given is None:
        return None
    for name, mark in marks.items():
        if given in (name, mark):
            return name
    raise UsageError(f"{option} cannot be {given!r}", hint=f"give one of {', '.join(marks)}")


def _loaded(path: str | os.PathLike[str]) -> Upload:
    name = os.fspath(path)
    if os.path.isfile(name) and os.path.getsize(name) > MAX_BYTES:
        raise DataError(f"{name} is larger than the limit of {MAX_BYTES / 1e6:g} MB")
    return Upload(name, read_bytes(path, MAX_BYTES))


def _read_file(
    content: bytes, name: str, sheet: str | None, encoding: str | None, separator: str | None
) -> Grid:
    if content.startswith(b"PK\x03\x04"):
        from episteer.tables.workbooks import read_workbook

        return read_workbook(content, name, sheet)
    for start, what in _OTHER_FORMATS.items():
        if content.startswith(start) or content[:100].lstrip().lower().startswith(start):
            raise DataError(f"{name} is {what}", hint="save the table as CSV or as .xlsx")
    if sheet is not None:
        raise UsageError(f"{name} is not a workbook, so it has no sheets")
    return read_text(content, name, encoding, separator)


def _read_frame(frame: Any) -> tuple[tuple[str, ...], Grid]:
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if hasattr(frame, "reset_index"):
        # An index of row numbers, even a filtered one, is not data.
        if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
            frame = frame.reset_index(allow_duplicates=True)
    elif not isinstance(frame, Mapping):
        kind = type(frame).__name__
        raise UsageError(f"a table must be a path, a pandas frame or a dict of columns, not {kind}")
    header, columns = [], []
    for name, column in frame.items():
        if np.ndim(column) != 1:
            raise UsageError(f"the column {name!r} must be a list of values")
        header.append(as_text(clean(stored_cell(name))))
        columns.append([stored_cell(value) for value in column])
    if len(set(map(len, columns))) > 1:
        raise UsageError("the columns of a table must have the same length")
    rows = ((row, line) for line, row in enumerate(zip(*columns, strict=True), 1))
    account = Account({"format": "frame"})
    for comment in getattr(frame, "comments", ()) if isinstance(frame, Mapping) else ():
        account.note(comment, "the table")
    return tuple(header), collect("the table", rows, account)
