"""A model's text, and the syntax tree whose nodes point into it."""

from __future__ import annotations

import bisect
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from episteer.errors import ModelError, Span

_CALENDAR = re.compile(r"^[^\w\n#]*+time\b[^\n#]*\bfrom[^\S\n]++\d{1,4}[^\w\s.#]\d", re.MULTILINE)


@dataclass(slots=True, eq=False)
class Node:
    """A token or a rule of the grammar, which covers the text from `start` up to `end`.

    A token's `kind` is NAME, NUMBER, NUMBERS, DATE, TEXT or SIGN, and `text` is what it says. A
    rule's `kind` is its name, `parts` its operands and `signs` its keywords and punctuation.
    """

    kind: str
    start: int
    end: int
    text: str = ""
    parts: tuple[Node, ...] = ()
    signs: tuple[Node, ...] = ()
    depth: int = 0
    quoted: bool = False

    @property
    def keyword(self) -> str:
        return self.signs[0].text

    def part(self, kind: str) -> Node | None:
        return next((part for part in self.parts if part.kind == kind), None)

    def walk(self) -> Iterator[Node]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.parts))


class Source:
    """Only if it is `dated` is 2020-03-10 a date. Otherwise `undated` collects its like."""

    def __init__(self, text: str, file: str, dated: bool | None = None) -> None:
        self.text = text
        self.dated = bool(_CALENDAR.search(text)) if dated is None else dated
        self.undated: list[Node] = []
        self.file = file
        self._lines = text.split("\n")
        self._starts = [0, *itertools.accumulate(len(line) + 1 for line in self._lines[:-1])]

    def span(self, node: Node) -> Span:
        row = bisect.bisect_right(self._starts, node.start) - 1
        column = node.start - self._starts[row] + 1
        return Span(self.file, row + 1, column, node.end - node.start, self._lines[row])

    def excerpt(self, node: Node) -> str:
        """What the user wrote for `node`, on one line."""
        return " ".join(self.text[node.start : node.end].split())

    def error(self, node: Node, message: str, hint: str = "") -> ModelError:
        return ModelError(message, self.span(node), hint)


def plain_lines(text: str) -> str:
    """`text` without a byte-order mark, and with every kind of line end as a newline."""
    for ending in ("\r\n", "\r", "\v", "\f", "\x85", "\u2028", "\u2029"):
        text = text.replace(ending, "\n")
    return text.lstrip("\ufeff")
