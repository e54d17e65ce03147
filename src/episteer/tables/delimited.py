"""Text files: which character separates the fields, and the rows that it gives."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

from episteer.errors import DataError
from episteer.files import decode
from episteer.tables.cells import Holds, clean, holds
from episteer.tables.comments import COMMENT, without_comments
from episteer.tables.grid import Account, Grid, collect

# In order of preference. A file of one column is split at a character that it cannot contain.
_ONE_COLUMN = "\0"
SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
_NAMES = {mark: name for name, mark in SEPARATORS.items()} | {_ONE_COLUMN: "none"}
# Eurostat joins its labels with commas, and the header's last one with the time: unit,geo\time.
_EUROSTAT = re.compile(r"\w+(?:,\w+)*(\\\w+)\t")
_DECLARED = re.compile(r'"?sep=(.)"?[ ,;\t]*\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: \d\d?:\d\d\S*)?)')
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 200_000
_LONGEST_FIELD = csv.field_size_limit()
_PIECE = 1_000_000
_AS_UNICODE = "save it as UTF-8 (data and fit also take --encoding)"


class _Trial(NamedTuple):
    """How well a separator does. `values` counts the characters that become numbers or dates."""

    separator: str
    values: int
    header_agrees: bool
    even: bool


def read_text(content: bytes, name: str, encoding: str | None, separator: str | None) -> Grid:
    try:
        text, found_encoding = decode(content, name, encoding)
    except DataError as error:
        raise DataError(error.message, hint=_AS_UNICODE) from None
    account = Account({"format": "text", "encoding": found_encoding})
    if encoding is None and found_encoding == "cp1252":
        _refuse_stray_bytes(content, name)
        account.warn(
            f"{name} is not Unicode, so it was read as Windows-1252; if its letters look wrong, "
            + _AS_UNICODE
        )
    mark = SEPARATORS[separator] if separator else None
    if declared := _DECLARED.match(text):
        mark, text = mark or declared[1], text[declared.end() - 1 :]
    if found := _EUROSTAT.match(text):
        text = re.sub(r"(?m)^[^\t\n]+", lambda key: key[0].replace(",", "\t"), text)
        text = text.replace(found[1], "", 1)
    sample, comment = _sample(text), ""
    mark = mark or _find_separator(sample)
    if "#" in text or "```" in text:
        text, comment = without_comments(text, sample, partial(_fields, mark), name, account)
    separator = account.read_as["separator"] = _NAMES.get(mark, mark)
    heading = _fields(mark, comment)
    grid = collect(name, _rows(_lines(text), mark, name), account, separator, heading)
    if '"' in text:
        _check_quotes(grid, mark)
    return grid


def _refuse_stray_bytes(content: bytes, name: str) -> None:
    """One stray byte would garble all other letters of UTF-8, and split one label into two."""
    text = content.decode(errors="replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        problem = f"{name}, line {line}: a byte is not UTF-8, though most of the file is"
        raise DataError(problem, hint=f"retype that line, or {_AS_UNICODE}")


def _fields(mark: str, line: str) -> list[str]:
    return [field for row, _ in _rows([line[:_LONGEST_FIELD]], mark, "") for field in row]


def _lines(text: str) -> Iterator[str]:
    # In pieces, because StringIO takes four bytes a character.
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _rows(lines: Iterable[str], mark: str, name: str) -> Iterator[tuple[list[str], int]]:
    if mark == " ":
        for number, line in enumerate(lines, 1):
            yield [inside or word for inside, word in _WORD.findall(line)], number
        return
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            yield row, done + 1
            done = reader.line_num
    except csv.Error as error:
        hint = "look there for a quotation mark that is not closed"
        raise DataError(f"{name}, line {done + 1}: {error}", hint=hint) from None


def _sample(text: str) -> list[str]:
    """The first lines that are neither empty nor comments."""
    sample, size = [], 0
    lines = (line for line in _lines(text) if line.strip() and not COMMENT.match(line))
    for line in itertools.islice(lines, _SAMPLE_LINES):
        sample.append(line[:_SAMPLE_CHARACTERS])
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(sample) > 10:
            break
    # Cases may all be numbered: #1, #2.
    return (
        sample if len(sample) > 1 else sample + re.findall(r"(?m)^#\w.*\n?", text)[:_SAMPLE_LINES]
    )


def _find_separator(sample: list[str]) -> str:
    trials = [trial for mark in _NAMES if (trial := _try(sample, mark))]
    most = max((trial.values for trial in trials), default=0)
    if not most:
        return next((t.separator for t in trials if t.even and t.separator != " "), _ONE_COLUMN)
    near = [trial for trial in trials if 3 * trial.values >= most]
    return max(near, key=lambda trial: (trial.header_agrees, trial.values)).separator


def _try(sample: list[str], mark: str) -> _Trial | None:
    try:
        rows = [row for row, _ in _rows(sample, mark, "")]
    except DataError:
        return None
    values = [_value_characters(row) for row in rows]
    weights: Counter[int] = Counter()
    for row, value in zip(rows, values, strict=True):
        if len(row) > 1 or mark == _ONE_COLUMN:
            weights[len(row)] += 1 + value
    if not weights or (mark == " " and 2 * sum(len(row) > 1 for row in rows) < len(rows)):
        return None
    width = weights.most_common(1)[0][0]
    fitting = [at for at, row in enumerate(rows) if len(row) == width]
    first = next((at for at in fitting if values[at]), 0)
    agrees = first == 0 or len(rows[first - 1]) == width
    if mark == _ONE_COLUMN and first:
        # 8,6 may be one number, but 2,4.5 shows that the comma parts two.
        unread = (rows[at][0] for at in fitting if at >= first - 1 and not values[at])
        parted = (_value_characters(text.split(",")) and "," in text for text in unread)
        agrees = not any(sign in rows[first - 1][0] for sign in ",;\t") and not any(parted)
    # A ragged row is no reason to prefer another separator: it gets its own message later.
    counted = fitting if mark == " " else [at for at, row in enumerate(rows) if len(row) > 1]
    total = sum(values[at] for at in counted or fitting)
    return _Trial(mark, total, agrees, 2 * len(fitting) > len(rows))


def _value_characters(row: list[str]) -> int:
    valued = (field for field in row if holds(clean(field)) in (Holds.NUMBER, Holds.DATE))
    return sum(len(field.replace(" ", "").strip()) + 1 for field in valued)


def _check_quotes(grid: Grid, mark: str) -> None:
    """Refuse a stray quotation mark that has drawn whole rows into one cell."""
    width = int(grid.widths[0]), int(grid.widths.max())
    for code, cell in enumerate(grid.cells):
        if isinstance(cell, str) and "\n" in cell:
            rows = [line.split(mark) for line in cell.split("\n")[1:]]
            if any(len(row) in width and _value_characters(row) for row in rows):
                line = grid.lines[(grid.codes == code).any(axis=1).argmax()]
                raise DataError(
                    f"{grid.name}, line {line}: a quotation mark is not closed on its line, and "
                    "takes the rows after it into one cell",
                    hint="close it or remove it",
                )
