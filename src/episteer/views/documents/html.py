"""A document as HTML, for the report, the explorer and notebooks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from episteer.text import cells_of, escaped
from episteer.views.documents.blocks import (
    Block,
    Code,
    Figure,
    Formula,
    Heading,
    Matrix,
    Paragraph,
    Table,
    aside,
)
from episteer.views.documents.latex import latex_matrix, matrix_key
from episteer.views.documents.mathml import mathml


def as_html(document: Iterable[Block]) -> str:
    return "".join(map(_html, document))


def _html(block: Block) -> str:
    match block:
        case Heading():
            return _heading(block.text)
        case Paragraph() if block.sentences:
            opening = '<p class="note">' if block.aside else "<p>"
            return f"{opening}{escaped(' '.join(block.sentences))}</p>"
        case Table() if block.rows:
            return _heading(block.caption) + _table(block) + _html(aside(block.note))
        case Code():
            lines = f"<pre><code>{escaped(block.text)}</code></pre>"
            if block.folded:
                return f"<details><summary>{escaped(block.caption)}</summary>{lines}</details>"
            return _heading(block.caption) + lines
        case Matrix():
            return _formula(latex_matrix(block)) + _html(aside(matrix_key(block)))
        case Formula():
            return _formula(block.latex)
        case Figure():
            opening = f'<figure class="{block.kind}">' if block.kind else "<figure>"
            caption = f"<figcaption>{escaped(block.caption)}</figcaption>" * bool(block.caption)
            return f"{opening}{block.markup}{caption}</figure>"
    return ""


def _heading(text: str) -> str:
    """A caption's colon is for the terminal, which has no bold type."""
    return f"<h3>{escaped(text.removesuffix(':'))}</h3>" if text else ""


def _table(block: Table) -> str:
    cells, numeric = cells_of(block.rows, block.digits)

    def line(tag: str, texts: Sequence[str]) -> str:
        opening = (f'<{tag} class="number">' if right else f"<{tag}>" for right in numeric)
        pairs = zip(opening, texts, strict=True)
        return f"<tr>{''.join(f'{start}{escaped(text)}</{tag}>' for start, text in pairs)}</tr>"

    body = "".join(line("td", row) for row in cells)
    head = f"<thead>{line('th', block.header)}</thead>" if block.header else ""
    return f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'


def _formula(latex: str) -> str:
    return f'<div class="scroll formula" style="padding:.4em 0">{mathml(latex)}</div>'
