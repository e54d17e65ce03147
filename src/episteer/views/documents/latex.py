"""A document as LaTeX."""

from __future__ import annotations

from collections.abc import Iterable

from episteer.formats.latex import escape
from episteer.text import cells_of
from episteer.views.documents.blocks import Block, Code, Formula, Heading, Matrix, Paragraph, Table

_PREAMBLE = (
    "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n\\usepackage{amsmath}\n"
    "\\setcounter{MaxMatrixCols}{32}\n\\setlength{\\parindent}{0pt}\n\\setlength{\\parskip}{4pt}\n"
)


def as_latex(document: Iterable[Block]) -> str:
    body = "\n\n".join(filter(None, map(_latex, document)))
    return f"{_PREAMBLE}\\begin{{document}}\n\n{body}\n\n\\end{{document}}\n"


def _latex(block: Block) -> str:
    match block:
        case Heading():
            return rf"\{'sub' * (block.level - 1)}section*{{{escape(block.text)}}}"
        case Paragraph() if block.sentences:
            text = escape(" ".join(block.sentences))
            return rf"\emph{{{text}}}" if block.aside else text
        case Table() if block.rows:
            parts = escape(block.caption), _tabular(block), escape(block.note)
            return "\n\n".join(filter(None, parts))
        case Code():
            lines = (rf"\texttt{{{escape(line)}}}" for line in block.text.splitlines())
            return "\n\n".join(filter(None, [escape(block.caption), *lines]))
        case Matrix():
            return rf"\[ {latex_matrix(block)} \]" + "\n" + rf"\emph{{{escape(matrix_key(block))}}}"
        case Formula():
            return rf"\[ {block.latex} \]"
    return ""


def _tabular(block: Table) -> str:
    cells, _ = cells_of(block.rows, block.digits)
    # The braces keep a cell that begins with [ or * from being read as an option of \\.
    header, *rows = ("{}" + " & ".join(map(escape, row)) + r" \\" for row in (block.header, *cells))
    opening = rf"\begin{{tabular}}{{{'l' * len(cells[0])}}}"
    return "\n".join([opening, header, r"\hline", *rows, r"\end{tabular}"])


def latex_number(value: float, digits: int = 6) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


def latex_matrix(block: Matrix) -> str:
    rows = (" & ".join(latex_number(x, 4) for x in row) for row in block.values)
    return rf"{block.name} = \begin{{bmatrix}} " + r" \\ ".join(rows) + r" \end{bmatrix}"


def matrix_key(block: Matrix) -> str:
    rows, columns = ", ".join(block.rows), ", ".join(block.columns)
    return f"Rows and columns: {rows}." if rows == columns else f"Rows: {rows}. Columns: {columns}."
