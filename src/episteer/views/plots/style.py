"""The look that all plots share. matplotlib is imported when a figure is first needed."""

from __future__ import annotations

import html
import io
import itertools
import os
import re
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from episteer.dates import calendar_of
from episteer.errors import UsageError
from episteer.files import write_whole
from episteer.model.parts import Kind
from episteer.text import number, printable, time_heading
from episteer.views.documents import blocks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.model.model import Model

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is too pale for
# a line, so a wine red and an indigo follow instead.
BLUE, ORANGE, VERMILION, PINK = "#0072b2", "#e69f00", "#d55e00", "#cc79a7"
GREEN, SKY, WINE, INDIGO = "#009e73", "#56b4e9", "#882255", "#332288"
INK, SLATE, MUTED, GRID = "#1f2933", "#4a5460", "#66727f", "#e4e8ec"
PALETTE = (BLUE, VERMILION, GREEN, SLATE, ORANGE, PINK, SKY, WINE)
KEPT, BROKEN = BLUE, VERMILION
INPUT = INDIGO
HEAT_MAP = "viridis"
# From early to late.
RAMP = ("#e69f00", "#5ec962", "#21918c", "#3b528b", "#440154")

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
WIDTH, NARROW_WIDTH = 7.6, 4.0
DASHES = ("solid", "dashed", "dotted", "dashdot")
LIMIT_DASHES = (0, (5, 3))
LIMIT_LINE: dict[str, Any] = {"color": INK, "linestyle": LIMIT_DASHES, "linewidth": 1.1}
_UNDATED = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
# matplotlib's settings are global, and a caller may draw from several threads.
_drawing = threading.RLock()


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def palette_places(model: Model) -> dict[str, int]:
    """An index for `colour` for each state and output. The infected states get the warm ones."""
    names = [variable.name for variable in model.of_kind(Kind.STATE)]
    ill = [name for name in names if name in model.infected]
    warm = (VERMILION,) if len(ill) == 1 else (ORANGE, VERMILION, WINE, PINK)
    places = {name: PALETTE.index(hue) for name, hue in zip(ill, warm, strict=False)}
    taken = set(places.values())
    free = (at for at in itertools.count() if at not in taken)
    names += [variable.name for variable in model.of_kind(Kind.OUTPUT)]
    return {name: places[name] if name in places else next(free) for name in names}


def literal(text: str) -> str:
    """A user's text, such that matplotlib neither typesets it nor leaves it out of a legend."""
    text = printable(text).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def time_label(model: Model) -> str:
    return literal(time_heading(model.time_unit))


def label_time(ax: Axes, model: Model, named: bool = True) -> None:
    """Dates along the axis if the model has a calendar. The axis gets its name if `named`."""
    from episteer.views.plots.figure import DateLabels, DateTicks

    calendar = calendar_of(model.time_unit)
    if calendar is None or not calendar.ticks(*ax.get_xlim())[0]:
        ax.set_xlabel(time_label(model) if named else "")
        return
    ticks = DateTicks(calendar)
    ax.set_xlabel("date" if named else "")
    ax.xaxis.set_major_locator(ticks)
    ax.xaxis.set_major_formatter(DateLabels(ticks))


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    ax: Axes | None = None,
    heights: Sequence[float] | None = None,
    share_x: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. `heights` are in inches.

    With `ax`, that is the only panel, so the caller must draw just its main one.
    """
    from matplotlib.axes import Axes

    from episteer.views.plots.figure import Picture

    if ax is not None:
        if not isinstance(ax, Axes):
            raise UsageError(f"ax must be one matplotlib Axes, not {ax!r:.60}")
        whole: Any = ax.figure.figure
        return whole, [ax]
    heights = heights or [3.6 if rows == 1 else 2.4] * rows
    figure = Picture(figsize=(WIDTH, sum(heights) + 0.6), layout="constrained", facecolor="white")
    grid = figure.subplots(rows, columns, sharex=share_x, squeeze=False, height_ratios=heights)
    panels = list(grid.ravel())
    for panel in panels:
        dress(panel)
    return figure, panels


def dress(ax: Axes) -> None:
    from episteer.views.plots.figure import Thousands

    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(Thousands())
    ax.set_prop_cycle(color=PALETTE)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(color=MUTED, labelcolor=INK, labelsize=9, length=3)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 7))
    ax.grid(color=GRID, linewidth=0.8)
    ax.set_axisbelow(True)


def set_title(ax: Axes, text: str) -> None:
    """A heading at the top left of a panel, above its legend."""
    from episteer.views.plots.figure import arrange

    ax.set_title(literal(text), loc="left", fontsize=11, fontweight="bold", color=INK)
    arrange(ax)


def legend(ax: Axes) -> None:
    """The labelled lines, in rows above the panel, where they hide no data."""
    from episteer.views.plots.figure import arrange

    arrange(ax, with_legend=True)


def draw_limit(ax: Axes, bound: float, label: str = "") -> None:
    text = literal(label or f"limit {number(bound, 4)}")
    ax.axhline(bound, label=text, **LIMIT_LINE)


def render(figure: Figure, kind: str, **settings: Any) -> bytes:
    """The figure as "png", "svg" or "pdf". The same figure gives the same bytes."""
    import matplotlib

    content = io.BytesIO()
    fixed: Any = {"svg.hashsalt": "episteer", "agg.path.chunksize": 10_000, **settings}
    with _drawing, matplotlib.rc_context(fixed), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not|constrained_layout")
        figure.savefig(content, format=kind, dpi=160, metadata=_UNDATED.get(kind))
    return content.getvalue()


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in PICTURE_SUFFIXES:
        raise UsageError(f"cannot draw to {path}", hint="end it in .png, .svg or .pdf")
    write_whole(path, render(figure, suffix[1:]))


def illustration(figure: Figure, caption: str) -> blocks.Figure:
    return blocks.Figure(inline_svg(figure, caption), caption)


def inline_svg(figure: Figure, label: str = "") -> str:
    """SVG for a page. A figure with one column comes twice, for wide and for narrow screens."""
    from episteer.views.plots.figure import narrowed

    wide = _svg_element(figure, label)
    with narrowed(figure, NARROW_WIDTH) as fits:
        if not fits:
            return f'<div class="scroll only">{wide}</div>'
        narrow = _svg_element(figure, label)
    return f'<div class="wide">{wide}</div><div class="narrow" hidden>{narrow}</div>'


def _svg_element(figure: Figure, label: str) -> str:
    # Ids are hashes of what they name, and one in a hidden twin must not stand in for ours.
    settings = {"svg.fonttype": "none", "svg.hashsalt": f"{label} {figure.get_figwidth()}"}
    svg = render(figure, "svg", **settings).decode()
    svg = re.sub(r"(?s)<metadata>.*?</metadata>|<style.*?</style>", "", svg[svg.index("<svg") :])
    svg = re.sub(r'<g id="[^"]*"', "<g", re.sub(r"\s*\n\s*", " ", svg))
    box = re.findall(r'viewBox="[^"]*"', svg)[0]
    name = html.escape(printable(label))
    opening = f'<svg {box} role="img" aria-label="{name}" stroke-linejoin="round">'
    return opening + svg[svg.index(">") + 1 :]
