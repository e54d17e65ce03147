"""Pictures of runs."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.simulation.run import Run
from episteer.text import number
from episteer.views.plots import style
from episteer.views.plots.curves import Curve, Panel, is_log_spaced, panels, smoothed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEIGHTS = {"inputs": 0.9, "profile": 2.2}
_MAIN_HEIGHT, _OTHER_HEIGHT, _LEGEND_HEIGHT = 2.9, 1.5, 0.35
_MOST_RUNS_DRAWN = 20
_MOST_TICKS = 12
_MOST_MARKERS = 40


def plot_run(
    run: Run,
    ax: Axes | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    title: str | None = None,
) -> Figure:
    """The states, and below them the outputs, each limit and the inputs.

    `show` names what to draw instead. With `ax`, only the first panel is drawn, with the limits
    on its lines. A large batch is drawn as its median and the middle 90%.
    """
    return plot_runs({"": run}, ax, show=show, log=log, title=title)


def plot_runs(
    runs: Mapping[str, Run],
    ax: Axes | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    title: str | None = None,
) -> Figure:
    """Named runs in one picture: a colour for each quantity, and dashes for each run."""
    if not 0 < len(runs) <= len(style.DASHES):
        raise UsageError(f"one picture takes 1 to {len(style.DASHES)} runs, not {len(runs)}")
    show = [show] if isinstance(show, str) else show
    layers = {str(name): panels(smoothed(run), show) for name, run in runs.items()}
    return _figure(layers, list(runs.values()), ax, log, title)


def plot_course(run: Run) -> Figure:
    """For a page that has its own title, and lists the inputs that never move."""
    layout = [
        panel
        for panel in panels(smoothed(run))
        if panel.kind != "inputs" or any(np.ptp(curve.y) for curve in panel.curves)
    ]
    return _figure({"": layout}, [run], None, False, "")


def _figure(
    layers: Mapping[str, Sequence[Panel]],
    runs: Sequence[Run],
    ax: Axes | None,
    log: bool,
    title: str | None,
) -> Figure:
    layout, model = next(iter(layers.values())), runs[0].model
    if not layout:
        raise UsageError("this model has no state or output to draw")
    if ax is not None:
        layout = [_with_bounds(layout[0], layout)]
    figure, axes = style.new_figure(len(layout), ax=ax, heights=_heights(layout))
    for panel, each in zip(layout, axes, strict=True):
        _draw_panel(each, panel, model.discrete, log)
        _draw_others(each, panel, layers, keyed=each is axes[0])
        style.legend(each)
    _label_time(layout, axes, model, runs)
    if title := (model.title if title is None and ax is None else title):
        style.set_title(axes[0], title)
    figure.align_ylabels(axes)
    return figure


def _with_bounds(panel: Panel, layout: Sequence[Panel]) -> Panel:
    bounds = {c.name: c.bound for each in layout for c in each.curves if c.bound is not None}
    return replace(panel, curves=tuple(replace(c, bound=bounds.get(c.name)) for c in panel.curves))


def _heights(layout: Sequence[Panel]) -> list[float]:
    first = _MAIN_HEIGHT if layout[-1].kind != "profile" else _OTHER_HEIGHT
    inner = [first, *(_HEIGHTS.get(panel.kind, _OTHER_HEIGHT) for panel in layout[1:])]
    return [height + _LEGEND_HEIGHT for height in inner]


def _draw_panel(ax: Axes, panel: Panel, discrete: bool, log: bool) -> None:
    for curve in {curve.name: curve for curve in panel.curves}.values():
        look = _look(panel, curve)
        if discrete and panel.kind != "inputs" and len(curve.x) <= _MOST_MARKERS:
            look |= {"marker": "o", "markersize": 3}
        _draw_curve(ax, curve, look, style.literal(curve.label))
    _draw_bounds(ax, panel)
    label = textwrap.fill(panel.label, 12) if panel.kind == "inputs" else panel.label
    ax.set_ylabel(style.literal(label))
    if panel.span is not None:
        ax.update_datalim([(panel.curves[0].x[0], end) for end in panel.span])
        ax.autoscale_view()
    if log and panel.kind != "inputs" and any((curve.y > 0).any() for curve in panel.curves):
        ax.set_yscale("log", nonpositive="mask")
    elif not any((curve.y < 0).any() for curve in panel.curves):
        ax.update_datalim([(panel.curves[0].x[0], 0.0)])
        ax.autoscale_view()
    if panel.kind == "profile":
        _label_groups(ax, panel)


def _look(panel: Panel, curve: Curve) -> dict[str, Any]:
    return {
        "color": panel.colour(curve),
        "linestyle": panel.dashes(curve),
        "linewidth": 1.8,
        "drawstyle": "steps-post" if panel.kind == "inputs" else "default",
    }


def _draw_curve(ax: Axes, curve: Curve, look: dict[str, Any], label: str | None = None) -> None:
    rows = np.atleast_2d(curve.y)
    rows = rows[~np.isnan(rows).all(axis=1)] if len(rows) > 1 else rows
    if len(rows) > _MOST_RUNS_DRAWN:
        low, middle, high = np.quantile(rows, [0.05, 0.5, 0.95], axis=0)
        step: Any = "post" if look["drawstyle"] != "default" else None
        ax.fill_between(curve.x, low, high, color=look["color"], alpha=0.18, lw=0, step=step)
        rows = middle[None]
    elif len(rows) > 1:
        look = look | {"linewidth": 1.0, "alpha": 0.7}
    for at, row in enumerate(rows):
        ax.plot(curve.x, row, label=None if at else label, **look)


def _draw_bounds(ax: Axes, panel: Panel) -> None:
    bounded = {curve.bound: curve for curve in panel.curves if curve.bound is not None}
    one_quantity = len({curve.name for curve in panel.curves}) == 1
    for bound, curve in bounded.items():
        if one_quantity or (len(bounded) == 1 and panel.kind == "limit"):
            style.draw_limit(ax, bound)
        elif len(bounded) == 1:
            style.draw_limit(ax, bound, f"limit on {curve.name}: {number(bound, 4)}")
        else:
            ax.axhline(bound, **style.LIMIT_LINE).set_color(panel.colour(curve))
    if len(bounded) > 1 and not one_quantity:
        ax.plot([], [], label="limits", **style.LIMIT_LINE)


def _draw_others(
    ax: Axes, panel: Panel, layers: Mapping[str, Sequence[Panel]], keyed: bool
) -> None:
    """The later runs' lines of the same names, and in the first panel a key to the dashes."""
    for at, (name, layer) in enumerate(layers.items()):
        dashes = style.DASHES[at]
        alike = [p for p in layer if (p.kind == "profile") == (panel.kind == "profile")]
        theirs = {curve.name: curve for each in alike for curve in each.curves}
        for curve in panel.curves if at else ():
            if curve.name in theirs:
                _draw_curve(ax, theirs[curve.name], _look(panel, curve) | {"linestyle": dashes})
        if keyed and len(layers) > 1:
            ax.plot([], [], color=style.MUTED, linestyle=dashes, label=style.literal(name))


def _label_groups(ax: Axes, panel: Panel) -> None:
    ax.set_xlabel(style.literal(panel.axis))
    ax.margins(x=0)
    if panel.ticks:
        places = range(0, len(panel.ticks), -(-len(panel.ticks) // _MOST_TICKS))
        labels = [style.literal(panel.ticks[at][:20]) for at in places]
        ax.set_xticks(places, labels, rotation=40, ha="right", rotation_mode="anchor")


def _label_time(
    layout: Sequence[Panel], axes: Sequence[Axes], model: Model, runs: Sequence[Run]
) -> None:
    timed = [ax for panel, ax in zip(layout, axes, strict=True) if panel.kind != "profile"]
    first, last = min(run.time[0] for run in runs), max(run.time[-1] for run in runs)
    for ax in timed:
        if last > first:
            ax.set_xlim(first, last)
        style.label_time(ax, model, named=ax is timed[-1])
        if all(map(is_log_spaced, runs)):
            ax.set_xscale("log")
            ax.set_xlim(min(run.time[1] for run in runs), last)
        if ax is not timed[-1]:
            ax.tick_params(labelbottom=False)
