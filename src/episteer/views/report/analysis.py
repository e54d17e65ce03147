"""An analysis as a section of the report."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from episteer.analysis.wording import outline
from episteer.analysis.wording.blocks import Block, Heading, Matrix, Remark, Sentence, Table
from episteer.analysis.wording.rendering import latex_matrix, matrix_key
from episteer.views.documents import section
from episteer.views.documents.mathml import mathml
from episteer.views.documents.section import Section
from episteer.views.plots.analysis import available, plot_analysis

if TYPE_CHECKING:
    from episteer.analysis.result import Analysis

# For each part of the outline, the pictures that follow it and their captions.
_PICTURES = {
    "r0": {"effective": "The epidemic shrinks while the effective R is below 1."},
    "linear": {"linear": "The linear form beside the true run, from the same start."},
    "growth": {
        "structure": "The structure that the population tends to, and what each state is worth.",
    },
    "transfer": {"bode": "The response to each frequency.", "step": "The response over time."},
    "pole_path": {"poles": "How the poles move."},
    "conversion": {"conversion": "The original run beside that of the converted model."},
}


def analysis_section(analysis: Analysis) -> Section:
    blocks = outline.outline(analysis, typeset=True)[1:]
    starts = [at for at, block in enumerate(blocks) if isinstance(block, Heading)]
    pieces = []
    for start, stop in itertools.pairwise([*starts, len(blocks)]):
        pieces += [*map(_html, blocks[start:stop]), *_pictures(analysis, blocks[start])]
    return Section("Analysis", "".join(pieces), outline.findings(analysis), analysis.warnings)


def _pictures(analysis: Analysis, heading: Block) -> Iterator[str]:
    captions = _PICTURES.get(heading.part, {}) if isinstance(heading, Heading) else {}
    for name in available(analysis):
        if name in captions:
            yield section.picture(plot_analysis(analysis, show=name), captions[name])


def _html(block: Block) -> str:
    match block:
        case Heading():
            return section.heading(block.text)
        case Sentence():
            return section.paragraph(block.text)
        case Remark():
            return section.remark(block.text)
        case Table():
            return section.table(block.header, block.rows)
        case Matrix():
            return _formula(latex_matrix(block)) + section.remark(matrix_key(block))
    return _formula(block.latex)


def _formula(latex: str) -> str:
    return f'<div class="scroll formula" style="padding:.4em 0">{mathml(latex)}</div>'
