"""Where in a grid the table is: below its titles and header, and above its notes."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import Cell, Holds, as_text, clean, folded, holds, quoted
from episteer.tables.grid import Grid

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 100_000
_MOST_TITLES = 100
_MOST_NAMED_LINES = 2
_UNIT = re.compile(
    r"[(\[].*[)\]]|%|n|units?|(?:day|week|year|count|person|case)s?|people|number|yyyy.*|dd\W.*"
    r"|(?:per|1/) ?.*",
    re.IGNORECASE,
)
_NOTE = re.compile(
    r"[*†©(]|(?:sources?|notes?|quelle|fonte|fuente|stand|updated|copyright)\b", re.IGNORECASE
)
_TIMES = ("t", "time", "day", "week", "month", "year")
_RULE = re.compile(r"[-_=]{3,}")
_REMARK = re.compile(r"\w+: ")
# What people write where a number is not to be had.
_NO_NUMBER = re.compile(
    r"[(\[]?(?:unknown|not (?:yet )?(?:known|available|reported|applicable|stated)|no data"
    r"|n/?k|tb[acd]|pending|suppressed|withheld|confidential|unbekannt|inconnu|desconocido|\?+|\*+"
    r"|(?:about|approx\.?|ca?\.|~) ?\d[\d.,]*)[)\]]?",
    re.IGNORECASE,
)
_HEADING = re.compile(r"(?:.* )?(?:age|group|name|label|region|stage|class|site|patch|place)s?")
_SLIP = re.compile(r"(?:(?:about|approx\.?|ca?\.?) ?)?\W*\d.*|-?inf(?:inity)?", re.IGNORECASE)
_WORDS_IN_A_SENTENCE = 4


@dataclass(frozen=True)
class Layout:
    """`names` is None for a bare table. `rows` and `columns` are positions in the grid."""

    names: tuple[str, ...] | None
    rows: np.ndarray
    columns: np.ndarray


def names_labels(cell: Cell) -> bool:
    """Whether the cell is what people write above a column of labels."""
    return _HEADING.fullmatch(folded(cell)) is not None


class _Shape:
    """What most rows hold in each column, and how single rows compare with that."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._kinds: dict[int, np.ndarray] = {}
        self.count, width = grid.codes.shape
        size = min(self.count, _SAMPLE_ROWS, max(20, _SAMPLE_CELLS // width))
        spread = np.linspace(0, self.count - 1, size).astype(int)
        # 2.5% is a value among percentages, but above plain numbers it is a heading.
        self._plain = np.zeros(width, bool)
        sample = np.array([self.kinds(at) for at in spread])
        percents = np.array([self._percents(at) for at in spread]).sum(axis=0)
        self._plain = (percents == 1) & ((sample == Holds.NUMBER).sum(axis=0) > 1)
        if self._plain.any():
            self._kinds.clear()
        values = np.isin(sample, (Holds.NUMBER, Holds.DATE)).sum(axis=1)
        self.usual_values = float(np.median(values[values > 0])) if values.any() else 0.0
        sample = sample[2 * values >= max(self.usual_values, 1)]
        numbers, dates, texts = ((sample == k).sum(axis=0) for k in tuple(Holds)[1:])
        self.usual = np.where(numbers >= dates, Holds.NUMBER, Holds.DATE)
        self.valued = np.maximum(numbers, dates) >= np.maximum(texts, 1)
        self.dated = bool((self.valued & (self.usual == Holds.DATE)).any())

    def kinds(self, at: int) -> np.ndarray:
        if at not in self._kinds:
            kinds = self._kinds[at] = np.array([holds(cell) for cell in self.grid.row(at)])
            if self._plain.any():
                kinds[self._plain & self._percents(at)] = Holds.TEXT
        return self._kinds[at]

    def _percents(self, at: int) -> np.ndarray:
        return np.array([isinstance(cell, str) and cell[-1:] == "%" for cell in self.grid.row(at)])

    def lacks_values(self, at: int) -> bool:
        """Whether the row is a label with words such as "unknown" in place of its values."""
        label, *cells = (as_text(cell) for cell in self.grid.row(at))
        if self.valued[0] or not label or not any(cells) or self.grid.separator == "space":
            return False
        return all(_NO_NUMBER.fullmatch(cells[k - 1]) for k in np.flatnonzero(self.misfits(at)))

    def matches(self, at: int) -> int:
        return int((self.valued & (self.kinds(at) == self.usual)).sum())

    def misfits(self, at: int) -> np.ndarray:
        kinds = self.kinds(at)
        return self.valued & (kinds != self.usual) & (kinds != Holds.NOTHING)

    def is_data(self, at: int) -> bool:
        return not self.misfits(at).any() and 2 * self.matches(at) > self.usual_values

    def is_heading(self, at: int) -> bool:
        """Whether the row has words, or dates, above the values and no values of its own."""
        misfits = int(self.misfits(at).sum())
        if misfits <= 2 * self.matches(at) or self._starts_with_value(at):
            return False
        return not self.lacks_values(at) or names_labels(self.grid.row(at)[0])

    def _starts_with_value(self, at: int) -> bool:
        return bool(self.valued[0] and self.kinds(at)[0] == self.usual[0])

    def is_header(self, at: int) -> bool:
        if (
            self.grid.separator == "space"
            and self.grid.widths[at] > self.grid.widths[at + 1 :].max()
        ):
            return False
        # The corner above row numbers or dates is often left empty.
        corner = int(self.valued[0] and self.grid.codes[at, 0] == 0)
        below = np.arange(at + 1, min(self.count, at + 1 + _SAMPLE_ROWS))
        corner = corner or int(_lacks_corner(self.grid, at, below))
        named = int((self.valued & (self.grid.codes[at] != 0)).sum())
        return self.is_heading(at) and 2 * named > self.valued.sum() - corner

    def text(self, at: int) -> str:
        return " ".join(as_text(cell) for cell in self.grid.row(at) if cell != "")


def find_layout(grid: Grid) -> Layout:
    shape = _Shape(grid)
    if not shape.valued.any():
        return Layout(None, np.arange(shape.count), np.flatnonzero(grid.codes.any(axis=0)))
    header = _find_header(shape)
    first = _first_row(shape, header)
    last = shape.count
    while last > first + 1 and _is_note(shape, last - 1):
        last -= 1
    rows = np.arange(first, last)
    names = None
    if header is not None:
        grid.account.read_as["header_line"] = int(grid.lines[header])
        rows = rows[(grid.codes[first:last] != grid.codes[header]).any(axis=1)]
        names = _names(shape, header, rows)
    elif len(grid.comment) == grid.widths[first]:
        names = _names_from_comment(grid)
    _report_skipped(shape, header, first, last)
    _check_widths(grid, rows, grid.widths[header] if header is not None else None, names)
    used = grid.codes[first:last].any(axis=0)
    if names is None:
        return Layout(None, rows, np.flatnonzero(used))
    columns = np.flatnonzero(used | np.array([name != "" for name in names]))
    return Layout(tuple(names[at] for at in columns), rows, columns)


def _find_header(shape: _Shape) -> int | None:
    top = range(min(shape.count - 1, _MOST_TITLES))
    data = [at for at in range(min(shape.count, 2 * _MOST_TITLES)) if shape.is_data(at)]
    first_data = data[0] if data else shape.count
    headers = [at for at in top if shape.is_header(at)]
    above = [at for at in headers if at < first_data]
    if not above:
        # Details such as "Year,2020" may look like data, but there are few of them.
        later = (at for at in headers if 2 * np.searchsorted(data, at) < min(len(data), 20))
        return next(later, None)
    header = above[0]
    for at in above[1:]:
        if at > header + 1 or not (_is_units(shape, at) or _is_flawed_data(shape, at)):
            header = at
        elif not _is_units(shape, at):
            break
    return header


def _is_flawed_data(shape: _Shape, at: int) -> bool:
    """Whether a row just below a full header is data with a slip, such as `0-4,about 300`."""
    grid = shape.grid
    above = grid.codes[at - 1, shape.valued]
    if not above.all() or len(set(above.tolist())) < len(above) or shape.is_data(at):
        return False
    cells = [as_text(cell) for cell in grid.row(at)]
    if grid.lines[at] > grid.lines[at - 1] + 1 or Holds.DATE in shape.kinds(at)[shape.valued]:
        return False
    numbered_labels = cells[0][:1].isdigit() and as_text(grid.row(at + 1)[0])[:1].isdigit()
    slips = [_SLIP.fullmatch(cell) for cell in np.array(cells, object)[shape.misfits(at)]]
    # Unlike "Cases by age, 2020", a true heading is short.
    corner = as_text(grid.row(at - 1)[0])
    headed = len(corner.split()) < 3 and names_labels(corner) and not names_labels(cells[0])
    return numbered_labels or all(slips) or (headed and bool(cells[0]) and not shape.valued[0])


def _is_units(shape: _Shape, at: int) -> bool:
    """Whether the row gives the units of a header just above it."""
    if at == 0 or shape.matches(at) or not shape.is_header(at - 1):
        return False
    cells = [as_text(cell) for cell in shape.grid.row(at) if cell != ""]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    dashes = cells.count("-") * (shape.grid.codes.shape[1] > 1)
    return units + dashes == len(cells) or 2 * dashes > len(cells)


def _first_row(shape: _Shape, header: int | None) -> int:
    if header is not None:
        units = _is_units(shape, header + 1) and header + 2 < shape.count
        labelled = shape.grid.codes[header + 1, ~shape.valued].any()
        return header + 1 + int(units and (not labelled or shape.misfits(header + 1).any()))
    filled = (shape.grid.codes[: 2 * _MOST_TITLES] != 0).sum(axis=1)
    usual = np.median(filled)
    for at in range(min(shape.count, _MOST_TITLES)):
        if shape.matches(at) or (shape.grid.separator != "space" and 2 * filled[at] > usual):
            return at
    return 0


def _is_note(shape: _Shape, at: int) -> bool:
    text = shape.text(at)
    if _RULE.fullmatch(text) or (_NOTE.match(text) and _REMARK.match(text)):
        return True
    if shape.is_data(at) or Holds.TEXT not in shape.kinds(at):
        return False
    if shape.lacks_values(at) and not shape.matches(at):
        return False
    if _NOTE.match(text):
        return True
    if shape.matches(at) and shape.grid.separator != "space":
        return False
    if shape.grid.separator == "space" and text[0].isdigit():
        return False
    apart = shape.grid.lines[at] > shape.grid.lines[at - 1] + 1
    return apart or ":" in text or len(text.split()) >= _WORDS_IN_A_SENTENCE


def _names(shape: _Shape, header: int, rows: np.ndarray) -> list[str]:
    grid = shape.grid
    names = [" ".join(as_text(cell).split()) for cell in grid.row(header)]
    if _lacks_corner(grid, header, rows):
        return ["", *names[:-1]]
    if header == 0 or grid.separator == "space" or np.count_nonzero(grid.codes[header - 1]) < 2:
        return names
    # A header of two rows: the upper one tells repeated names apart, and fills empty ones.
    joined, group, uses = [], "", Counter(names)
    for name, upper in zip(names, map(as_text, grid.row(header - 1)), strict=True):
        group = upper or group
        repeated = name and uses[name] > 1
        joined.append(f"{group} {name}".strip() if repeated else name or upper)
    return joined


def _lacks_corner(grid: Grid, header: int, rows: np.ndarray) -> bool:
    """Whether the header has no field above the row labels, as R writes it."""
    width = grid.widths[header]
    if not grid.separator or not rows.size or (grid.widths[rows] != width + 1).any():
        return False
    labels = grid.codes[rows, 0]
    if set(labels.tolist()) == set(grid.codes[header, :width].tolist()):
        return True
    counted = [as_text(grid.cells[code]) for code in labels[:3]] == ["1", "2", "3"][: len(rows)]
    worded = holds(grid.cells[labels[0]]) is Holds.TEXT
    return (
        grid.separator in ("space", "tab") and (counted or worded) and grid.codes[rows, width].any()
    )


def _names_from_comment(grid: Grid) -> list[str] | None:
    names = [as_text(clean(field)) for field in grid.comment]
    if any(holds(name) is Holds.NUMBER or ":" in name for name in names):
        return None
    grid.account.read_as["header_line"] = "the last comment above the table"
    return names + [""] * (grid.codes.shape[1] - len(names))


def _report_skipped(shape: _Shape, header: int | None, first: int, last: int) -> None:
    grid = shape.grid
    skipped = [at for at in (*range(first), *range(last, shape.count)) if at != header]
    if skipped:
        grid.account.read_as["skipped_lines"] = grid.lines[skipped].tolist()
    doubtful = [
        at for at in skipped if shape.matches(at) or _could_be_row(shape, at, header, first)
    ]
    for at in doubtful[:_MOST_NAMED_LINES]:
        rest = len(doubtful) - _MOST_NAMED_LINES
        more = f", as were {rest:,} more" * (rest > 0 and at == doubtful[_MOST_NAMED_LINES - 1])
        grid.account.warn(
            f"{grid.name}, line {grid.lines[at]}: {quoted(shape.text(at))} was taken for a title "
            f"or a note, and left out{more}"
        )
    if header and header - 1 not in doubtful and _could_be_header(shape, header - 1):
        grid.account.warn(
            f"{grid.name}, line {grid.lines[header]}: {quoted(shape.text(header))} was taken for "
            "the header, and the line above for a title; if it is a row, correct it"
        )


def _could_be_row(shape: _Shape, at: int, header: int | None, first: int) -> bool:
    """Whether a line with no values might be data all the same. In a dated table it cannot."""
    grid = shape.grid
    if shape.dated:
        return False
    beside = at + 1 if at < first else at - 1
    touches = abs(grid.lines[at] - grid.lines[beside]) == 1
    if at < first:
        return header is None and not shape.valued[0] and touches
    text, alone = shape.text(at), np.count_nonzero(grid.codes[at]) == 1
    if _RULE.fullmatch(text):
        return False
    if _NOTE.match(text) and (alone or _REMARK.match(text) or grid.separator == "space"):
        return False
    return touches or not alone


def _could_be_header(shape: _Shape, at: int) -> bool:
    """Whether the line above a header of words might be the true one."""
    grid, below = shape.grid, at + 1
    if shape.dated:
        return False
    upper, lower = (
        names_labels(c) or folded(c) in _TIMES for c in (grid.row(at)[0], grid.row(below)[0])
    )
    plain = lower and not upper
    full = ((grid.codes[at] != 0) == (grid.codes[below] != 0)).all() and grid.codes[at, 0]
    return bool(full and not plain and grid.lines[below] == grid.lines[at] + 1)


def _check_widths(
    grid: Grid, rows: np.ndarray, header: int | None, names: list[str] | None
) -> None:
    """Refuse rows whose fields cannot be matched to the columns."""
    if not grid.separator or not rows.size:
        return
    widths = grid.widths[rows]
    usual = int(np.bincount(widths).argmax())
    if header is None or names is None:
        expected = usual
    else:
        expected = max(int(header), 1 + max(at for at, name in enumerate(names) if name))
    long = grid.codes[rows, expected:].any(axis=1)
    # Where every row ends with a separator, a row with one more has its fields shifted.
    long |= (widths > max(usual, expected)) & (grid.separator == "comma")
    short = widths < (expected if grid.separator == "space" else min(expected, usual))
    wrong = long | short if grid.separator == "space" else long
    if wrong.any():
        at = int(wrong.argmax())
        raise DataError(
            f"{grid.name}, line {grid.lines[rows[at]]}: the row has {widths[at]} fields where "
            f"the table has {expected}",
            hint="write NA for a missing value, and put quotes around a cell that has a "
            f"{grid.separator} in it",
        )
    if short.any():
        grid.account.warn(
            f"{grid.name}, line {grid.lines[rows[short.argmax()]]}: the row ends early; the cells "
            "that it lacks are taken to be its last ones, and missing"
        )
