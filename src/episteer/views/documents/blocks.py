"""A document is a list of these blocks. Their text is plain: each renderer escapes it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple


class Heading(NamedTuple):
    """Opens a section. `key` names it, for those who add pictures to a section."""

    text: str
    key: str = ""
    level: int = 2


class Paragraph(NamedTuple):
    """A terminal gives each sentence a line, broken at `width`. An `aside` is set less boldly."""

    sentences: Sequence[str]
    aside: bool = False
    width: int | None = None


class Table(NamedTuple):
    """Cells are texts or numbers. A terminal shows six digits, and a page `digits`."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    note: str = ""
    digits: int = 4


class Formula(NamedTuple):
    """`name = text`, as a model would write it, and the whole equation in LaTeX."""

    name: str
    text: str
    latex: str


class Matrix(NamedTuple):
    name: str
    values: Sequence[Sequence[float]]
    rows: Sequence[str]
    columns: Sequence[str]


class Code(NamedTuple):
    """Lines to be kept as they are. A page hides them behind the caption if `folded`."""

    text: str
    caption: str = ""
    folded: bool = False


class Figure(NamedTuple):
    """A picture that `plots` or `diagram` has drawn as `markup`. Only a page shows it."""

    markup: str
    caption: str = ""
    kind: str = ""


Block = Heading | Paragraph | Table | Formula | Matrix | Code | Figure


def paragraph(*sentences: str, width: int | None = None) -> Paragraph:
    """Empty sentences are left out, and a paragraph with none is not shown."""
    return Paragraph(tuple(filter(None, sentences)), width=width)


def aside(*sentences: str) -> Paragraph:
    return Paragraph(tuple(filter(None, sentences)), aside=True)
