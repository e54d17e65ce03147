"""An outline as plain text, or as a LaTeX document."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from episteer.analysis.wording.blocks import Block, Heading, Matrix, Remark, Sentence, Table
from episteer.formats.latex import escape
from episteer.text import table

_WIDTH = 96


def as_text(outline: Sequence[Block]) -> str:
    return "\n".join(map(_text, outline)).strip("\n")


def _text(block: Block) -> str:
    match block:
        case Heading():
            return f"\n{block.text}"
        case Sentence() | Remark():
            return textwrap.fill(
                block.text,
                _WIDTH,
                initial_indent="  ",
                subsequent_indent="    ",
                break_on_hyphens=False,
                break_long_words=False,
            )
        case Table():
            return table(block.header, block.rows, indent=4)
        case Matrix():
            rows = zip(block.rows, block.values.tolist(), strict=True)
            cells = [[f"  {name}", *row] for name, row in rows]
            return table([f"{block.name} =", *block.columns], cells, indent=4)
    opening = f"  {block.name} = "
    return opening + block.text.replace("], [", f"],\n{' ' * len(opening)} [")


def latex_number(value: float, digits: int = 6) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


def latex_matrix(block: Matrix) -> str:
    rows = (" & ".join(latex_number(x, 4) for x in row) for row in block.values.tolist())
    return rf"{block.name} = \begin{{bmatrix}} " + r" \\ ".join(rows) + r" \end{bmatrix}"


def matrix_key(block: Matrix) -> str:
    rows, columns = ", ".join(block.rows), ", ".join(block.columns)
    return f"Rows and columns: {rows}." if rows == columns else f"Rows: {rows}. Columns: {columns}."


def as_latex(outline: Sequence[Block]) -> str:
    preamble = (
        "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n\\usepackage{amsmath}\n"
        "\\setcounter{MaxMatrixCols}{32}\n\\setlength{\\parindent}{0pt}\n\\setlength{\\parskip}{4pt}\n"
    )
    return (
        preamble
        + "\\begin{document}\n\n"
        + "\n\n".join(map(_latex, outline))
        + "\n\n\\end{document}\n"
    )


def _latex(block: Block) -> str:
    match block:
        case Heading():
            return rf"\{'subsection' if block.part else 'section'}*{{{escape(block.text)}}}"
        case Sentence():
            return escape(block.text)
        case Remark():
            return rf"\emph{{{escape(block.text)}}}"
        case Table():
            # The braces keep a cell that begins with [ or * from being read as an option of \\.
            header, *rows = (
                "{}" + " & ".join(map(escape, row)) + r" \\" for row in (block.header, *block.rows)
            )
            opening = rf"\begin{{tabular}}{{{'l' * len(block.header)}}}"
            return "\n".join([opening, header, r"\hline", *rows, r"\end{tabular}"])
        case Matrix():
            return rf"\[ {latex_matrix(block)} \]" + "\n" + _latex(Remark(matrix_key(block)))
    return rf"\[ {block.latex} \]"
