"""A section of the report, and the pieces to build one from. All text given here is escaped."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from episteer.text import cells_of, printable
from episteer.views.plots.style import inline_svg

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """`html` has headings from <h3> down. `findings` are sentences for the report's opening."""

    title: str
    html: str
    findings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def escaped(text: str) -> str:
    return html.escape(printable(text))


def heading(text: str) -> str:
    return f"<h3>{escaped(text)}</h3>"


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>"


def remark(text: str) -> str:
    return f'<p class="note">{escaped(text)}</p>'


def code(text: str) -> str:
    return f"<pre><code>{escaped(text)}</code></pre>"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 4) -> str:
    """Cells are texts or numbers. Columns of numbers are aligned to the right."""
    cells, numeric = cells_of(rows, digits)
    if not cells:
        return ""

    def line(tag: str, texts: Sequence[str]) -> str:
        opening = (f'<{tag} class="number">' if right else f"<{tag}>" for right in numeric)
        pairs = zip(opening, texts, strict=True)
        return f"<tr>{''.join(f'{start}{escaped(text)}</{tag}>' for start, text in pairs)}</tr>"

    body = "".join(line("td", row) for row in cells)
    return (
        f'<div class="scroll"><table><thead>{line("th", header)}</thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def picture(figure: Figure, caption: str) -> str:
    drawn = inline_svg(figure, caption)
    return f"<figure>{drawn}<figcaption>{escaped(caption)}</figcaption></figure>"
