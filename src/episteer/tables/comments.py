"""Lines that begin with #, which are comments unless they are rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence

from episteer.tables.cells import SPREADSHEET_ERROR, Holds, clean, holds, quoted
from episteer.tables.grid import Account

COMMENT = re.compile(rf"^[ \t]*(?!{SPREADSHEET_ERROR}|#\d+[,;\t])(?:#|```)(.*)", re.MULTILINE)
_UNCOMMENTED = re.compile(r"^[ \t]*[^#`\s]", re.MULTILINE)
_MOST_WARNINGS = 3
_VALUES = {Holds.NUMBER, Holds.DATE}


def without_comments(
    text: str, sample: Sequence[str], split: Callable[[str], list[str]], name: str, account: Account
) -> tuple[str, str]:
    """The text with its comment lines emptied, and the last comment above the table.

    `sample` has the first lines that are no comments, and `split` gives a line's fields.
    """

    def kinds(line: str) -> tuple[Holds, ...]:
        return tuple(holds(clean(field)) for field in split(line))

    def agree(own: tuple[Holds, ...], usual: tuple[Holds, ...]) -> bool:
        pairs = [pair for pair in zip(own, usual, strict=False) if pair[1] in _VALUES]
        same = any(a == b for a, b in pairs)
        return len(own) == len(usual) and same and all(a != Holds.TEXT for a, _ in pairs)

    shapes = Counter(shape for shape in map(kinds, sample) if set(shape) & _VALUES)
    usual = next(iter(shapes.most_common(1)), ((), 0))[0]
    top = found.start() if (found := _UNCOMMENTED.search(text)) else len(text)
    # Whatever stands above a header is no row.
    begin = 0 if sample and agree(kinds(sample[0]), usual) else top
    leading, count, doubts = "", 0, 0

    def judged(comment: re.Match[str]) -> str:
        nonlocal leading, count, doubts
        like_row = comment.start() >= begin and agree(kinds(comment[1].lstrip("# ")), usual)
        is_row = like_row and usual[0] is Holds.TEXT and comment[1][:1].isalnum()
        doubts += like_row
        if like_row and doubts <= _MOST_WARNINGS:
            line = text.count("\n", 0, comment.start()) + 1
            fate = (
                "was read as a row; to make it a comment, put a space after the #"
                if is_row
                else "looks like a row, but was left out as a comment"
            )
            account.warn(f"{name}, line {line}: {quoted(comment[0].strip())} {fate}")
        if is_row:
            return comment[0]
        count += 1
        account.note(comment[1], name)
        leading = comment[1].strip(" ") if comment.start() < top else leading
        return ""

    kept = COMMENT.sub(judged, text)
    if doubts > _MOST_WARNINGS:
        account.warn(f"{name} has {doubts:,} such lines that begin with #")
    account.read_as["comment_lines"] = count
    return kept, leading
