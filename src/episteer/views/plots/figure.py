"""Figures that need no pyplot, and whose legends and titles fit their width."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, Locator, ScalarFormatter

from episteer.dates import Calendar

_LEGEND_POINTS = 9
_ROW_POINTS = 13.5
# Inches: beside a panel for its labels, of a letter in a legend and a title, and of a line sample.
_MARGIN, _LETTER, _TITLE_LETTER, _SAMPLE = 0.8, 0.068, 0.1, 0.5

_with_legend: WeakSet[Axes] = WeakSet()


class Picture(Figure):
    """pyplot does not track it, so it is freed like any object and safe to draw in a server."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open a window."""
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=(self.get_figwidth(), self.get_figheight())).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()


class Thousands(ScalarFormatter):
    """Ticks such as 100,000, as the tables write them."""

    def format_ticks(self, values: list[float]) -> list[str]:
        texts = super().format_ticks(values)
        if not any(re.fullmatch(r"−?\d{5,}", text) for text in texts):
            return texts
        return [re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", text) for text in texts]


class DateTicks(Locator):
    """On an axis that stays in the model's time, so that users can draw on it."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self.labels: dict[float, str] = {}

    def __call__(self) -> list[float]:
        axis: Any = self.axis
        most = min(8, max(3, axis.get_tick_space()))
        first, last = sorted(axis.get_view_interval())
        times, labels = self._calendar.ticks(first, last, most)
        self.labels = dict(zip(times, labels, strict=True))
        return times


class DateLabels(Formatter):
    def __init__(self, ticks: DateTicks) -> None:
        self._ticks = ticks

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._ticks.labels.get(x, "")


def arrange(ax: Axes, with_legend: bool = False) -> None:
    """Lay out the title and the legend above `ax` for its present width."""
    if with_legend:
        _with_legend.add(ax)
    figure: Any = ax.figure.figure
    grid = ax.get_gridspec()
    room = figure.get_figwidth() / (grid.ncols if grid else 1) - _MARGIN
    rows = _lay_out_legend(ax, room) if ax in _with_legend else 0
    if title := ax.get_title("left"):
        wrapped = textwrap.fill(title, max(12, int(room / _TITLE_LETTER)), max_lines=3)
        font: dict[str, Any] = {"fontsize": 11, "fontweight": "bold"}
        ax.set_title(wrapped, loc="left", y=1, pad=8 + rows * _ROW_POINTS, **font)


def _lay_out_legend(ax: Axes, room: float) -> int:
    handles, labels = ax.get_legend_handles_labels()
    if not labels:
        return 0
    longest = max(8, int((room - _SAMPLE) / _LETTER))
    labels = [text if len(text) <= longest else text[: longest - 1] + "…" for text in labels]
    widths = [_SAMPLE + _LETTER * len(text) for text in labels]

    def needed(columns: int) -> float:
        return sum(max(widths[column::columns]) for column in range(columns))

    columns = next((n for n in range(len(labels), 1, -1) if needed(n) <= room), 1)
    # matplotlib fills a legend by columns, and people read it by rows.
    order = sorted(range(len(labels)), key=lambda at: at % columns)
    ax.legend(
        [handles[at] for at in order],
        [labels[at] for at in order],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=_LEGEND_POINTS,
        borderaxespad=0.3,
        borderpad=0,
        columnspacing=1.3,
        handlelength=1.7,
        handletextpad=0.5,
    )
    return math.ceil(len(labels) / columns)


@contextmanager
def narrowed(figure: Figure, width: float) -> Iterator[bool]:
    """The figure at `width` inches for a while. Yields False, unchanged, if it would not fit."""
    grids = [ax.get_gridspec() for ax in figure.axes if ax.get_label() != "<colorbar>"]
    if figure.legends or any(grid is not None and grid.ncols > 1 for grid in grids):
        yield False
        return
    before = figure.get_figwidth()
    try:
        _resize(figure, width)
        yield True
    finally:
        _resize(figure, before)


def _resize(figure: Figure, width: float) -> None:
    figure.set_figwidth(width)
    for ax in figure.axes:
        arrange(ax)
