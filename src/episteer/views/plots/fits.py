"""A fit as a picture: for each series its data, fit and bands, and its residuals below."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.errors import UsageError
from episteer.tables.data import find_series
from episteer.tables.selection import as_list
from episteer.tables.times import is_dated
from episteer.text import number
from episteer.views.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.fitting.curves.series import Curve, Series
    from episteer.fitting.result import Bands, Fit

_MOST_SERIES, _MOST_STATES = 12, 6
_MANY_REPORTS = 120


def plot_fit(fit: Fit, ax: Axes | None = None, *, show: Any = None, log: bool = False) -> Figure:
    """`show` names the columns to draw. With `ax`, the first is drawn there, without residuals."""
    names = chosen_series(fit, show, ax)
    heights = [3.2 if len(names) == 1 else 2.4, 0.9] * len(names)
    hidden = _hidden(fit) if ax is None else {}
    heights += [1.5] * len(hidden)
    figure, panels = style.new_figure(len(heights), ax=ax, heights=heights, share_x=True)
    for at, (name, panel) in enumerate(zip(names, panels[::2], strict=False)):
        series = fit.series[name]
        _draw_series(panel, series, name, log)
        if ax is None:
            _draw_residuals(panels[2 * at + 1], series)
    for panel, (name, every) in zip(panels[2 * len(names) :], hidden.items(), strict=True):
        _draw_bands(panel, name, every)
    for panel in panels:
        for at, time in enumerate(sorted(set(fit.steps.values()))):
            label = "step" if at == 0 and panel is panels[0] else None
            panel.axvline(time, color=style.INPUT, linewidth=1, linestyle=(0, (2, 2)), label=label)
    for name, panel in zip(names, panels[::2], strict=False):
        style.set_title(panel, f"{name}, fitted as {fit.series[name].match}")
    style.legend(panels[0])
    label_time(panels[-1], fit)
    return figure


def _hidden(fit: Fit) -> dict[str, dict[str, Bands]]:
    """By panel, what no report shows. Of many states, only the smallest."""
    states = {name: x for name, x in fit.states.items() if name in fit.setup.model.states}
    ranked = sorted(states, key=lambda name: states[name].quantiles[0.5].max())[:_MOST_STATES]
    panels = {"states": {name: x for name, x in states.items() if name in ranked}}
    panels["effective R"] = {"": fit.effective_r} if fit.effective_r else {}
    return {name: every for name, every in panels.items() if every}


def _draw_bands(ax: Axes, name: str, every: dict[str, Bands]) -> None:
    for label, bands in every.items():
        levels = bands.quantiles
        (line,) = ax.plot(bands.time, levels[0.5], linewidth=1.6, label=style.literal(label))
        for low, high in ((0.025, 0.975), (0.25, 0.75)):
            hue = line.get_color()
            ax.fill_between(bands.time, levels[low], levels[high], color=hue, alpha=0.18, lw=0)
    ax.set_ylabel(name)
    ax.margins(x=0.015)
    if name == "states":
        medians = np.abs([bands.quantiles[0.5] for bands in every.values()]).max(axis=1)
        if medians.max() > 20 * medians.min() > 0:
            ax.set_yscale("symlog", linthresh=medians.min() / 30, linscale=0.3)
            ax.set_ylim(bottom=max(ax.get_ylim()[0], min(0, ax.dataLim.y0)))
            ax.yaxis.set_major_formatter(lambda value, _: number(value))
        style.legend(ax)
    else:
        ax.axhline(1, color=style.MUTED, linewidth=0.8)


def chosen_series(fit: Fit, show: Any, ax: Axes | None) -> list[str]:
    names = [find_series(name, list(fit.series), "the fit") for name in as_list(show)]
    names = names or list(fit.series)
    if len(names) > _MOST_SERIES and ax is None:
        raise UsageError(
            f"a picture has room for {_MOST_SERIES} series, not {len(names)}",
            hint="choose some with es.plot(fit, show=[...]), or write --curves",
        )
    return names


def _draw_series(ax: Axes, series: Series, name: str, log: bool) -> None:
    ax.plot(series.time, series.observed, **dots(series), label="data")
    _draw_curve(ax, series.curve, style.BLUE, "fit")
    if series.forecast is not None:
        _draw_curve(ax, series.forecast, style.VERMILION, "forecast", after=series.curve)
    scale_counts(ax, series, name, log)


def scale_counts(ax: Axes, series: Series, name: str, log: bool) -> None:
    ax.set_ylabel(style.literal(name if len(name) < 28 else f"{name[:25]}..."))
    ax.margins(x=0.015)
    positive = series.observed[series.observed > 0]
    if log and positive.size:
        # Counts of zero have a place on a scale that is linear below one.
        if series.noise != "normal" and positive.size < series.observed.size:
            ax.set_yscale("symlog", linthresh=1, linscale=0.3)
            ax.set_ylim(bottom=-0.3)
        else:
            ax.set_yscale("log")
            ax.set_ylim(bottom=positive.min() / 3)
        ax.yaxis.set_major_formatter(lambda value, _: number(value))
    elif series.observed.min() >= 0:
        ax.set_ylim(bottom=-0.025 * ax.get_ylim()[1])


def _draw_curve(ax: Axes, curve: Curve, hue: str, label: str, after: Curve | None = None) -> None:
    def joined(part: str) -> np.ndarray:
        before = [] if after is None else [getattr(after, part)[-1:]]
        return np.concatenate([*before, getattr(curve, part)])

    time = joined("time")
    ax.plot(time, joined("expected"), color=hue, linewidth=1.8, label=label)
    for low, high, alpha, meaning in (
        ("low", "high", 0.3, "95% interval"),
        ("report_low", "report_high", 0.12, "95% of reports"),
    ):
        named = meaning if after is None else None
        ax.fill_between(time, joined(low), joined(high), color=hue, alpha=alpha, lw=0, label=named)


def dots(series: Series) -> dict[str, Any]:
    size = 3.6 if len(series.time) < _MANY_REPORTS else 2.4
    return {"marker": "o", "linestyle": "none", "markersize": size, "color": style.INK, "zorder": 3}


def _draw_residuals(ax: Axes, series: Series) -> None:
    ax.axhspan(-2, 2, color=style.GRID, alpha=0.6, lw=0, zorder=0)
    ax.axhline(0, color=style.MUTED, linewidth=0.8)
    ax.plot(series.time, series.residuals, **dots(series))
    reach = max(3.0, 1.15 * float(np.abs(series.residuals).max()))
    ax.set_ylim(-reach, reach)
    ax.locator_params(axis="y", nbins=4)
    ax.set_ylabel("residual")
    ax.margins(x=0.015)


def label_time(ax: Axes, fit: Fit) -> None:
    if not is_dated(np.asarray(fit.start)):
        ax.set_xlabel(style.time_label(fit.model))
        return
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=4, maxticks=8, interval_multiples=False)
    formats = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    zero_formats = ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    offsets = ["", "", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(
            locator, formats=formats, zero_formats=zero_formats, offset_formats=offsets
        )
    )
