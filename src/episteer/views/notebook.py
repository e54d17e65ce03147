"""A result as a notebook shows it: its summary, with a picture where that is cheap."""

from __future__ import annotations

import base64
from contextlib import suppress

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.simulation.run import Run
from episteer.views.diagram.diagram import diagram
from episteer.views.documents.blocks import Block, Figure, paragraph
from episteer.views.documents.html import as_html
from episteer.views.plots import style
from episteer.views.plots.runs import plot_run

# es.plot draws any batch on request.
_MOST_RUNS_DRAWN = 200


def as_cell(thing: object, summary: list[Block]) -> str:
    warnings = (paragraph(f"Warning: {each}") for each in getattr(thing, "warnings", ()))
    return as_html([*summary[:1], *_pictures(thing), *summary[1:], *warnings])


def _pictures(thing: object) -> list[Figure]:
    if isinstance(thing, Model) and (svg := diagram(thing)._repr_svg_()):
        return [_image(svg.encode(), "svg+xml", "The flows")]
    if isinstance(thing, Run) and (thing.runs or 1) <= _MOST_RUNS_DRAWN:
        with suppress(UsageError):
            return [_image(style.render(plot_run(thing, title=""), "png"), "png", "The run", 640)]
    return []


def _image(content: bytes, kind: str, label: str, width: int | None = None) -> Figure:
    """Notebooks strip inline SVG from output that they do not trust, but keep images."""
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    size = f' width="{width}"' if width else ""
    return Figure(f'<img src="{source}" alt="{label}"{size} style="max-width:100%">')
