"""Tables written so that people, spreadsheets and Episteer all read them the same way."""

from __future__ import annotations

import csv
import io
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from episteer.errors import DataError, UsageError
from episteer.files import TABLE_SUFFIXES, replacing
from episteer.progress import checkpoint

FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_575, 16_384
_CELLS_AT_ONCE = 100_000
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")

Column = Sequence[Any] | np.ndarray


def write_table(
    path: str | os.PathLike[str], columns: Mapping[str, Column], *, comments: Sequence[str] = ()
) -> None:
    """Write CSV, TSV or xlsx, by the extension. NaN and None become empty cells.

    `comments` go above the header of a text file, as `#` lines, or on a sheet called notes.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise UsageError(f"cannot write a table to {path}", hint="end it in .csv, .tsv or .xlsx")
    if len({len(column) for column in columns.values()}) > 1:
        raise UsageError("the columns of a table must have the same length")
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(temporary, columns, comments)
        else:
            _write_text(temporary, columns, _SEPARATORS[suffix], comments)


def _rows(columns: Mapping[str, Column]) -> Iterator[tuple[Any, ...]]:
    yield tuple(columns)
    step = max(1, _CELLS_AT_ONCE // max(1, len(columns)))
    for start in range(0, max(map(len, columns.values()), default=0), step):
        checkpoint()
        pieces = (column[start : start + step] for column in columns.values())
        yield from zip(*(p.tolist() if hasattr(p, "tolist") else p for p in pieces), strict=True)


def _write_text(
    path: Path, columns: Mapping[str, Column], separator: str, comments: Sequence[str]
) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for comment in comments:
            # A separator would start a new cell, which could be a formula.
            file.write(f"# {' '.join(re.sub('[,;]', ' ', comment).split())}\n")
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        quoting = csv.writer(file, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for row in _rows(columns):
            fields = list(map(_field, row))
            (quoting if fields and fields[0].startswith("#") else writer).writerow(fields)


def _field(value: Any) -> str:
    if isinstance(value, float | np.floating):
        text = "" if math.isnan(value) else repr(float(value))
        return f"{text}0" if len(text) < 9 and _LIKE_THOUSANDS.fullmatch(text) else text
    if value is None or isinstance(value, numbers.Real):
        return "" if value is None else str(value)
    text = str(value)
    guarded = text.startswith(FORMULA_SIGNS) or text.lstrip().startswith(FORMULA_SIGNS)
    return f"'{text}" if guarded else text


def _write_workbook(path: Path, columns: Mapping[str, Column], comments: Sequence[str]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(columns) > _SHEET_COLUMNS or any(len(c) > _SHEET_ROWS for c in columns.values()):
        raise DataError("the table is too large for a workbook", hint="write it as .csv")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            value = None if math.isnan(value) else repr(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
        text.data_type = "s"
        return text

    # Saved in memory first, since openpyxl leaves an archive open if writing it fails.
    content = io.BytesIO()
    try:
        for row in _rows(columns):
            sheet.append(list(map(cell, row)))
        if comments:
            notes = book.create_sheet("notes")
            for comment in comments:
                notes.append([cell(comment)])
        book.save(content)
    except BaseException:
        # Left to the garbage collector, the sheet's two streams would each print a traceback.
        for stream in (getattr(sheet, "_rows", None), getattr(sheet._writer, "xf", None)):
            with suppress(Exception):
                stream.close()  # type: ignore[union-attr]
        raise
    path.write_bytes(content.getbuffer())
