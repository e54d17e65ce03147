"""Excel workbooks: which sheet has the table, and its rows."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from episteer.errors import DataError, EpisteerError
from episteer.tables.cells import Cell, Holds, clean, holds, listed, positions_of, quoted
from episteer.tables.grid import MAX_BYTES, Account, Grid, collect, stored_cell

_SAMPLE_ROWS = 200
_MERGE = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_workbook(content: bytes, name: str, sheet: str | None) -> Grid:
    with _unpacking(content, name):
        return _read(content, name, sheet)


def sheet_names(content: bytes, name: str) -> list[str]:
    with _unpacking(content, name):
        return list(_open(content, computed=True))


@contextmanager
def _unpacking(content: bytes, name: str) -> Iterator[None]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                limit = f"{MAX_BYTES / 1e6:g} MB"
                raise DataError(f"{name} unpacks to more than the limit of {limit}")
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions that have no bearing on the values.
            warnings.simplefilter("ignore")
            yield
    except EpisteerError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        hint = "save it again as .xlsx or as CSV"
        raise DataError(f"cannot read {name} as an Excel workbook: {error}", hint=hint) from None


def _read(content: bytes, name: str, wanted: str | None) -> Grid:
    sheets = _open(content, computed=True)
    title = _choose(sheets, name, wanted)
    account = Account({"format": "xlsx", "sheet": title})
    if sheets[title].parent.epoch.year == 1904:
        account.read_as["epoch"] = 1904
    for row in sheets["notes"].iter_rows(max_row=_SAMPLE_ROWS) if "notes" in sheets else ():
        account.note(row[0].value if row else None, name)
    blanks: set[tuple[int, int]] = set()
    merged = _Merged(content, sheets[title])

    def rows() -> Iterator[tuple[list[Cell], int]]:
        for line, row in enumerate(sheets[title].iter_rows(), 1):
            # Only a cell that is present in the file can hold a formula.
            present = (c for c in row if c.value is None and c.data_type == "n")
            blanks.update((c.row, c.column) for c in present if hasattr(c, "row"))
            cells = [stored_cell(cell.value) for cell in row]
            while cells and cells[-1] == "":
                cells.pop()
            yield merged.filled(cells, line), line

    grid = collect(name, rows(), account)
    if blanks:
        _check_formulas(_open(content, computed=False)[title], blanks, name)
    return grid


class _Merged:
    """A label that is merged down several rows belongs to each. A count there would be repeated."""

    def __init__(self, content: bytes, sheet: Any) -> None:
        from openpyxl.utils import range_boundaries

        # A sheet that is read as a stream does not tell its merged cells.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            ranges = _MERGE.findall(archive.read(sheet._worksheet_path))
        self._starts: dict[int, list[tuple[int, int]]] = {}
        for left, top, _, bottom in (range_boundaries(text.decode()) for text in ranges):
            self._starts.setdefault(top, []).append((left - 1, bottom))
        self._running: dict[int, tuple[Cell, int]] = {}

    def filled(self, cells: list[Cell], line: int) -> list[Cell]:
        self._running = {at: run for at, run in self._running.items() if run[1] >= line}
        for column, (cell, _) in self._running.items() if cells else ():
            cells += [""] * (column + 1 - len(cells))
            cells[column] = cell
        for column, bottom in self._starts.get(line, ()):
            leads = all(cell == "" for cell in cells[:column])
            if column < len(cells) and (leads or holds(clean(cells[column])) is not Holds.NUMBER):
                self._running[column] = cells[column], bottom
        return cells


def _open(content: bytes, computed: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
    for sheet in book.worksheets:
        # Some programs state a sheet's size wrongly, and openpyxl would stop there.
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose(sheets: dict[str, Any], name: str, wanted: str | None) -> str:
    titles = list(sheets)
    if wanted is not None:
        found = positions_of(wanted, titles)
        if not found:
            raise DataError(
                f"{name} has no sheet {quoted(wanted)}", hint=f"it has {listed(titles)}"
            )
        return titles[found[0]]
    titles = [title for title in titles if sheets[title].sheet_state == "visible"] or titles
    counts = {title: _rows_with_numbers(sheets[title]) for title in titles}
    tables = [title for title in titles if counts[title] > 1]
    if len(tables) > 1:
        raise DataError(
            f"{name} has tables on several sheets: {listed(tables)}",
            hint="save one as a file of its own (data and fit also take --sheet)",
        )
    return max(titles, key=counts.__getitem__)


def _rows_with_numbers(sheet: Any) -> int:
    rows = sheet.iter_rows(max_row=_SAMPLE_ROWS, values_only=True)
    return sum(any(holds(clean(stored_cell(v))) is Holds.NUMBER for v in row) for row in rows)


def _check_formulas(sheet: Any, blanks: set[tuple[int, int]], name: str) -> None:
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in blanks:
                raise DataError(
                    f"{name}, cell {cell.coordinate}: the formula has never been computed",
                    hint="open the workbook in a spreadsheet program and save it again",
                )
