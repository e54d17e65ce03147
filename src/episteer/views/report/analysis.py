"""An analysis as a section of the report."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from episteer.analysis.result import Analysis
from episteer.views.documents.blocks import Block, Heading
from episteer.views.plots.analysis import available, plot_analysis
from episteer.views.plots.style import illustration
from episteer.views.report.section import Section
from episteer.views.words.analysis.analysis import findings, summary

# For each heading's key, the pictures that follow it and their captions.
_PICTURES = {
    "r0": {"effective": "The epidemic shrinks while the effective R is below 1."},
    "linear": {"linear": "The linear form beside the true run, from the same start."},
    "growth": {
        "structure": "The structure that the population tends to, and what each state is worth.",
    },
    "transfer": {"bode": "The response to each frequency.", "step": "The response over time."},
    "bifurcations": {"bifurcations": "Stable equilibria are solid, and unstable ones dashed."},
    "pole_path": {"poles": "How the poles move."},
    "conversion": {"conversion": "The original run beside that of the converted model."},
}


def analysis_section(analysis: Analysis) -> Section:
    said = summary(analysis, typeset=True)[1:]
    keys = {at: block.key for at, block in enumerate(said) if isinstance(block, Heading)}
    blocks: list[Block] = []
    for start, stop in itertools.pairwise([*keys, len(said)]):
        blocks += [*said[start:stop], *_pictures(analysis, keys[start])]
    return Section("Analysis", blocks, findings(analysis), analysis.warnings)


def _pictures(analysis: Analysis, key: str) -> Iterator[Block]:
    captions = _PICTURES.get(key, {})
    for name in available(analysis):
        if name in captions:
            yield illustration(plot_analysis(analysis, show=name), captions[name])
