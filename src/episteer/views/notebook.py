"""Models and runs as a notebook shows them."""

from __future__ import annotations

import base64

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.simulation.run import Run
from episteer.views.diagram.diagram import diagram
from episteer.views.documents import section
from episteer.views.documents.blocks import Block, paragraph
from episteer.views.documents.html import as_html
from episteer.views.plots import style
from episteer.views.plots.runs import plot_run
from episteer.views.words import runs as summary

_MOST_CHARACTERS = 20_000
# Showing a result should cost next to nothing; es.plot draws any batch on request.
_MOST_RUNS_DRAWN = 200


def model_html(model: Model) -> str:
    """The flow diagram, with the text folded away below it."""
    parts = [section.paragraph(repr(model)[1:-1][:_MOST_CHARACTERS])]
    if svg := diagram(model)._repr_svg_():
        parts.append(_image(svg.encode(), "svg+xml", "The flows"))
    if 0 < len(model.text) <= _MOST_CHARACTERS:
        parts.append(f"<details><summary>Text</summary>{section.code(model.text)}</details>")
    return _with_warnings(parts, model.warnings)


def run_html(run: Run) -> str:
    """The plot; and for a single run, its final values, peaks and limits."""
    parts = [section.paragraph(repr(run)[1:-1] if run.runs else summary.headline(run))]
    if (run.runs or 1) <= _MOST_RUNS_DRAWN:
        parts.append(_plot(run))
    if run.runs is None:
        rows, remark = summary.rows(run)
        parts.append(section.table(summary.HEADING, rows, digits=6))
        sentences = [remark, *(verdict.sentence for verdict in summary.verdicts(run))]
        parts += map(section.paragraph, filter(None, sentences))
    return _with_warnings(parts, run.warnings)


def _plot(run: Run) -> str:
    try:
        figure = plot_run(run, title="")
    except UsageError:
        return ""
    return _image(style.render(figure, "png"), "png", "The run", width=640)


def _image(content: bytes, kind: str, label: str, width: int | None = None) -> str:
    """Notebooks strip inline SVG from output that they do not trust, but keep images."""
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    size = f' width="{width}"' if width else ""
    return f'<div><img src="{source}" alt="{label}"{size} style="max-width:100%"></div>'


def _with_warnings(parts: list[str], warnings: tuple[str, ...]) -> str:
    return "".join([*parts, *(section.paragraph(f"Warning: {each}") for each in warnings)])


def as_cell(thing: object, summary: list[Block]) -> str:
    warnings = (paragraph(f"Warning: {each}") for each in getattr(thing, "warnings", ()))
    return as_html([*summary, *warnings])
