"""A document as plain text. Blocks stand apart, except in a section, where they are indented."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from episteer.text import table
from episteer.views.documents.blocks import Block, Code, Formula, Heading, Matrix, Paragraph, Table

_SECTION_WIDTH = 96


def as_text(document: Iterable[Block]) -> str:
    pieces, in_section = [], False
    for block in document:
        opens = isinstance(block, Heading)
        in_section |= opens
        if text := _text(block, in_section):
            pieces.append("\n" * (opens or not in_section) + text)
    return "\n".join(pieces).strip("\n")


def _text(block: Block, in_section: bool) -> str:
    indent = 4 if in_section else 2
    match block:
        case Heading():
            return block.text
        case Paragraph():
            return _lines(*(_wrapped(each, block.width, in_section) for each in block.sentences))
        case Table() if block.rows:
            return _lines(block.caption, table(block.header, block.rows, indent), block.note)
        case Code():
            return _lines(block.caption, textwrap.indent(block.text, " " * indent))
        case Matrix():
            rows = zip(block.rows, block.values, strict=True)
            cells = [[f"  {name}", *row] for name, row in rows]
            return table([f"{block.name} =", *block.columns], cells, indent)
        case Formula():
            opening = f"  {block.name} = "
            return opening + block.text.replace("], [", f"],\n{' ' * len(opening)} [")
    return ""


def _lines(*texts: str) -> str:
    return "\n".join(filter(None, texts))


def _wrapped(sentence: str, width: int | None, in_section: bool) -> str:
    if in_section:
        return textwrap.fill(
            sentence,
            _SECTION_WIDTH,
            initial_indent="  ",
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )
    return textwrap.fill(sentence, width, break_on_hyphens=False) if width else sentence
