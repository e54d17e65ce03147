"""A table with its header found, whose columns can be read as text or as numbers."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from episteer.errors import DataError, did_you_mean
from episteer.progress import checkpoint
from episteer.tables.cells import (
    SPREADSHEET_ERROR,
    Cell,
    Holds,
    as_text,
    holds,
    is_missing,
    listed,
    positions_of,
    quoted,
)
from episteer.tables.grid import Account, Grid
from episteer.tables.numbers import MARKS, notation, readings

_SAMPLE_ROWS = 2000
_CELLS_BETWEEN_CHECKS = 100_000
_NO_NUMBER = (math.nan, math.nan)


@dataclass(frozen=True)
class Table:
    """`header` is None for a bare table. `rows` and `columns` are positions in `grid`.

    `body` is all of the table's rows: those filtered out of `rows` still show how the file
    writes its numbers. `decimal` is the mark that the user stated, and `missing` their own
    spellings of a missing value.
    """

    grid: Grid
    header: tuple[str, ...] | None
    rows: np.ndarray
    columns: np.ndarray
    body: np.ndarray
    decimal: str | None = None
    missing: Collection[str] = ()

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return self.grid.name

    @property
    def account(self) -> Account:
        return self.grid.account

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The header, with `column3` for a third column that has no name."""
        given = self.header or ("",) * self.width
        return tuple(name or f"column{at}" for at, name in enumerate(given, 1))

    def keeping(self, rows: np.ndarray | slice) -> Table:
        return replace(self, rows=self.rows[rows])

    def with_first_row_as_header(self) -> Table:
        header = tuple(map(as_text, self.row(0)))
        self.account.read_as["header_line"] = self.line(0)
        return replace(self, header=header, rows=self.rows[1:], body=self.body[1:])

    def line(self, row: int) -> int:
        return int(self.grid.lines[self.rows[row]])

    def place(self, row: int, column: int) -> str:
        """A cell's whereabouts, to begin a message."""
        word = "line" if self.grid.separator else "row"
        name = quoted(self.header[column]) if self.header and self.header[column] else column + 1
        return f"{self.name}, {word} {self.line(row)}, column {name}"

    def find(self, name: str) -> int:
        """The position of the column called `name`, whatever its letter case and spacing."""
        found = positions_of(name, self.names)
        if len(found) > 1:
            raise self.repeated(name, len(found))
        if not found:
            hint = did_you_mean(name, self.names) or f"it has {listed(self.names, 30)}"
            raise DataError(f"{self.name} has no column {quoted(name)}", hint=hint)
        return found[0]

    def repeated(self, name: str, count: int) -> DataError:
        problem = f"{self.name} has {count} columns called {quoted(name)}"
        return DataError(problem, hint="rename all but one")

    def codes(self, column: int) -> np.ndarray:
        return self.grid.codes[self.rows, self.columns[column]]

    def row(self, row: int) -> list[Cell]:
        codes = self.grid.codes[self.rows[row], self.columns]
        return [self.grid.cells[code] for code in codes.tolist()]

    def cells(self, column: int) -> list[Cell]:
        return [self.grid.cells[code] for code in self.codes(column).tolist()]

    def distinct(self, column: int) -> tuple[list[Cell], np.ndarray]:
        """The column's different cells, and which of them each row has."""
        codes, which = np.unique(self.codes(column), return_inverse=True)
        return [self.grid.cells[code] for code in codes.tolist()], which

    def is_missing(self, cell: Cell) -> bool:
        return is_missing(cell) or as_text(cell) in self.missing

    def kind(self, column: int) -> Holds:
        """What most of the column's filled cells hold."""
        codes = self.codes(column)
        codes = codes[codes != 0]
        sample = Counter(codes[:: 1 + len(codes) // _SAMPLE_ROWS].tolist())
        counts: Counter[Holds] = Counter()
        for code, count in sample.items():
            if not self.is_missing(self.grid.cells[code]):
                counts[holds(self.grid.cells[code])] += count
        return max(Holds, key=counts.__getitem__)

    def numbers(self, columns: Sequence[int], complete: bool = False) -> np.ndarray:
        """The numbers in `columns`, of shape (rows, columns), with NaN where one is missing.

        The columns must agree on the decimal mark. With `complete`, none may be missing.
        """
        block = _Block(self, self.rows, columns)
        block.check(complete)
        block.check_notations()
        return block.values[:, list(MARKS).index(self._mark(block))][block.which]

    def roughly(self, columns: Sequence[int]) -> np.ndarray:
        """Like `numbers`, for comparing rows: NaN for whatever is no number, and no complaint."""
        found = np.empty((len(self), len(columns)))
        for at, column in enumerate(columns):
            block = _Block(self, self.rows, [column])
            commas = self.grid.separator == "semicolon" or "comma" in block.marks()
            commas = self.decimal == "comma" or (commas and "point" not in block.marks())
            found[:, at] = block.values[block.which[:, 0], int(commas)]
        return np.where(np.isfinite(found), found, np.nan)

    def _mark(self, block: _Block) -> str:
        shown = block.marks()
        if self.decimal is not None:
            other = next(mark for mark in MARKS if mark != self.decimal)
            if other in shown:
                problem = f"is not a number with a decimal {self.decimal}"
                raise block.error(shown[other], problem, "check --decimal")
            mark = self.decimal
        elif len(shown) > 1:
            place, cell = block.locate(shown["point"])
            problem = f"has a decimal comma, but {cell} ({place}) has a decimal point"
            raise block.error(shown["comma"], problem, "write all numbers the same way")
        elif shown:
            mark = next(iter(shown))
        elif block.doubtful.any():
            mark = self._settle(block)
        else:
            return "point"
        stated = self.account.read_as.get("decimal", mark)
        self.account.read_as["decimal"] = mark if stated == mark else "point and comma"
        return mark

    def _settle(self, block: _Block) -> str:
        """The decimal mark for numbers like 4.040, from the rest of the file."""
        marks = set(_Block(self, self.body, block.columns).marks())
        if len(marks) == 1:
            return marks.pop()
        marks = marks or set(self._marks_elsewhere)
        shown = bool(marks)
        if not marks and self.grid.separator == "semicolon" and self._has_thousands_points:
            self.account.warn(
                f"{self.name} has semicolons, and numbers like 304 beside 4.040, so its points "
                "were read as thousands marks; if they are not, write a fourth decimal (data and "
                "fit also take --decimal point)"
            )
            return "comma"
        if not marks and self.grid.separator in ("comma", "none"):
            doubtful = [as_text(block.cells[at]) for at in np.flatnonzero(block.doubtful)]
            if self.grid.separator == "comma" or not any("," in cell for cell in doubtful):
                marks = {"point"}
        if len(marks) == 1 and not block.counts_in_thousands(next(iter(marks)), shown):
            return next(iter(marks))
        point, comma = block.values[block.which[block.doubtful[block.which]][0]]
        raise block.error(
            block.doubtful,
            f"could be {point:g} or {comma:g}, and the file does not settle which",
            "write thousands without a mark, and decimals with a fourth digit (data and fit also "
            "take --decimal point or --decimal comma)",
        )

    @cached_property
    def _numeric(self) -> list[int]:
        whole = replace(self, rows=self.body)
        return [at for at in range(self.width) if whole.kind(at) is Holds.NUMBER]

    @cached_property
    def _marks_elsewhere(self) -> frozenset[str]:
        return frozenset(_Block(self, self.body, self._numeric).marks())

    @cached_property
    def _has_thousands_points(self) -> bool:
        blocks = (_Block(self, self.body, [at]) for at in self._numeric)
        return any(block.counts_in_thousands("point", shown=False) for block in blocks)


class _Block:
    """The different cells of some rows and columns, each read with both decimal marks."""

    def __init__(self, table: Table, rows: np.ndarray, columns: Sequence[int]) -> None:
        self.table, self.columns = table, list(columns)
        codes = table.grid.codes[np.ix_(rows, table.columns[self.columns])]
        distinct, which = np.unique(codes, return_inverse=True)
        self.which = which.reshape(codes.shape)
        self.cells = [table.grid.cells[code] for code in distinct.tolist()]
        self.values = np.empty((len(self.cells), 2))
        for start in range(0, len(self.cells), _CELLS_BETWEEN_CHECKS):
            checkpoint()
            some = self.cells[start : start + _CELLS_BETWEEN_CHECKS]
            self.values[start : start + len(some)] = [readings(c) or _NO_NUMBER for c in some]
        unread = np.flatnonzero(np.isnan(self.values).all(axis=1)).tolist()
        self.notations = {at: found for at in unread if (found := notation(self.cells[at]))}
        for at, found in self.notations.items():
            self.values[at] = found.readings
        if table.missing:
            self.values[[as_text(cell) in table.missing for cell in self.cells]] = math.nan
        self.readable = ~np.isnan(self.values)
        self.doubtful = self.readable.all(axis=1) & (self.values[:, 0] != self.values[:, 1])

    def marks(self) -> dict[str, np.ndarray]:
        """Each decimal mark that some cell cannot do without, and those cells."""
        only = self.readable & ~self.readable[:, ::-1]
        return {mark: only[:, at] for at, mark in enumerate(MARKS) if only[:, at].any()}

    def counts_in_thousands(self, mark: str, shown: bool) -> bool:
        """Whether a column goes from 304 to 4.040, which decimals would hardly do.

        If the file has `shown` that `mark` is its decimal mark, only a last zero is suspicious.
        """
        marked = [
            at for at in np.flatnonzero(self.doubtful) if MARKS[mark] in as_text(self.cells[at])
        ]
        whole = self.values[self.readable.all(axis=1) & ~self.doubtful, 0]
        if not marked or not whole.size or np.abs(whole).max() >= 1000:
            return False
        padded = any(as_text(self.cells[at]).endswith("0") for at in marked)
        largest, smallest = np.abs(whole).max(), np.abs(self.values[marked]).min()
        return bool(largest >= 10 if padded else not shown and largest >= max(100, 20 * smallest))

    def check(self, complete: bool) -> None:
        unread = np.flatnonzero(~self.readable.any(axis=1))
        missing = np.zeros(len(self.cells), bool)
        missing[unread] = [self.table.is_missing(self.cells[at]) for at in unread]
        wrong = ~missing & ~np.isfinite(self.values).any(axis=1)
        if wrong.any():
            hint = "correct it" if complete else "correct it, or name it with --missing"
            raise self.error(wrong, "is not a number", hint)
        if complete and missing.any():
            place, _ = self.locate(missing)
            raise DataError(f"{place}: a number is missing", hint="if it is zero, write 0")
        for at in np.flatnonzero(missing):
            if re.fullmatch(SPREADSHEET_ERROR, as_text(self.cells[at])):
                place, cell = self.locate(np.arange(len(missing)) == at)
                self.table.account.warn(f"{place}: {cell} is a spreadsheet error, read as missing")

    def check_notations(self) -> None:
        forms: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(self.cells), bool))
        for at, found in self.notations.items():
            forms[found.form][at] = self.readable[at].any()
        account = self.table.account
        if forms["flag"].any():
            signs = sorted({self.notations[int(at)].sign for at in np.flatnonzero(forms["flag"])})
            place, cell = self.locate(forms["flag"])
            account.warn(
                f"{place}: flags were dropped from numbers, as in {cell} ({listed(signs)})"
            )
        if forms["percent"].any():
            bare = ~forms["percent"] & (np.abs(self.values) > 1).any(axis=1)
            if bare.any():
                problem = f"stands among percentages such as {self.locate(forms['percent'])[1]}"
                raise self.error(bare, problem, "write all of them with %, or all as shares")
            account.read_as["percentages"] = "shares, so that 12% is 0.12"
        if forms["fraction"].any():
            account.read_as["fractions"] = "divided out"

    def locate(self, chosen: np.ndarray) -> tuple[str, str]:
        """The place and the text of the first of the `chosen` cells."""
        row, column = divmod(int(chosen[self.which].argmax()), len(self.columns))
        cell = self.cells[self.which[row, column]]
        return self.table.place(row, self.columns[column]), quoted(cell)

    def error(self, chosen: np.ndarray, problem: str, hint: str) -> DataError:
        place, cell = self.locate(chosen)
        return DataError(f"{place}: {cell} {problem}", hint=hint)
