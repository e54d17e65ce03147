"""A sweep as a curve, a heat map, scatter plots, or bars of Sobol indices."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.errors import UsageError
from episteer.text import number
from episteer.views.plots import style
from episteer.views.words.ensembles import counted_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.ensembles.result import Sweep

_MOST_MEASURES = 4
_MOST_SCATTERS, _SCATTER_COLUMNS = 9, 3
_MOST_BARS = 15
_MOST_DOTS, _MANY_DOTS, _FEWEST_FOR_SURFACE = 4096, 300, 200
_MOST_GRID_POINTS, _MOST_GRID_RUNS = 400, 1 << 22
_MOST_MARKERS = 30


def plot_sweep(
    sweep: Sweep,
    ax: Axes | None = None,
    *,
    show: str | Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """The measures in `show`, or else the first, against what was varied."""
    asked = sweep.measures[:1] if show is None else [show] if isinstance(show, str) else show
    measures = [sweep._spelt(label, sweep.measures) for label in asked]
    if not 0 < len(measures) <= _MOST_MEASURES:
        raise UsageError(f"a picture takes 1 to {_MOST_MEASURES} measures, not {len(measures)}")
    count, outline = len(sweep.names), sweep._outline
    if outline.design != "sobol" and count > 2:
        figure, panels = _scatter_plots(sweep, measures, ax)
    else:
        draw, height = (_draw_curve, 3.0) if count == 1 else (_draw_map, 4.2)
        if outline.design == "sobol":
            draw, height = _draw_bars, 1.1 + 0.42 * min(count, _MOST_BARS)
        figure, panels = style.new_figure(len(measures), ax=ax, heights=[height] * len(measures))
        for measure, panel in zip(measures, panels, strict=False):
            draw(panel, sweep, measure)
            if panel is panels[0] or draw is not _draw_bars:
                style.legend(panel)
    if title is None and ax is None:
        title = f"{outline.title}: {counted_runs(sweep.runs)}"
    if title and len(panels) > len(measures):
        heading: Any = {"x": 0.01, "ha": "left", "fontsize": 11, "fontweight": "bold"}
        figure.suptitle(style.literal(title), color=style.INK, **heading)
    elif title:
        style.set_title(panels[0], title)
    return figure


def _some_runs(sweep: Sweep, measures: Sequence[str]) -> dict[str, np.ndarray]:
    """Few enough to draw as dots. The first points of a sample fill its ranges evenly."""
    count = min(sweep.runs, _MOST_DOTS)
    runs = np.arange(count)
    if sweep._outline.design != "sample" or sweep._outline.repeats > 1:
        runs = np.sort(np.random.default_rng(0).choice(sweep.runs, count, replace=False))
    return _finite(sweep._columns([*sweep.names, *measures], runs))


def _finite(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.where(np.isfinite(x), x, np.nan) for name, x in columns.items()}


def _on_grid(sweep: Sweep, measure: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The rising points along each name, and the measure with a last axis for the repeats."""
    outline = sweep._outline
    picks = [np.unique(np.linspace(0, n - 1, _MOST_GRID_POINTS).round()) for n in outline.shape]
    cases = np.ravel_multi_index(np.ix_(*(x.astype(int) for x in picks)), outline.shape)
    repeats = min(outline.repeats, _MOST_GRID_RUNS // cases.size)
    runs = cases[..., None] * outline.repeats + np.arange(repeats)
    columns = _finite(sweep._columns([*sweep.names, measure], runs.ravel()))
    values, points = columns[measure].reshape(runs.shape), []
    for axis, name in enumerate(sweep.names):
        along = np.moveaxis(columns[name].reshape(runs.shape), axis, 0).reshape(
            len(picks[axis]), -1
        )
        rising, order = np.unique(along[:, 0], return_index=True)
        points.append(rising)
        values = values.take(order, axis=axis)
    return points, values


def _over_repeats(reduce: Any, values: np.ndarray, *args: Any) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about cases in which every run failed
        return reduce(values, *args, axis=-1)


def _label_name(ax: Axes, sweep: Sweep, name: str, side: str) -> None:
    ax.set(**{f"{side}label": style.literal(name)})
    if name in sweep._outline.logarithmic:
        ax.set(**{f"{side}scale": "log"})
        axis = getattr(ax, f"{side}axis")
        axis.set_major_formatter(lambda value, _: number(value))
        axis.set_minor_formatter(lambda value, _: _minor_label(value, *axis.get_view_interval()))


def _minor_label(value: float, low: float, high: float) -> str:
    """A short logarithmic axis has too few powers of ten to be read by."""
    return number(value) if high < 100 * low and f"{value:.0e}"[0] in "25" else ""


def _bounds(sweep: Sweep, measure: str) -> list[float]:
    return [limit.bound for limit in sweep.limits if limit.measure == measure]


def _draw_curve(ax: Axes, sweep: Sweep, measure: str) -> None:
    name, outline = sweep.names[0], sweep._outline
    if outline.design != "grid" or (outline.method != "ode" and outline.repeats == 1):
        _draw_dots(ax, sweep, _some_runs(sweep, [measure]), name, measure)
        return
    (x,), values = _on_grid(sweep, measure)
    look: Any = {"color": style.BLUE, "marker": "o" * (len(x) <= _MOST_MARKERS), "markersize": 4}
    low, middle, high = _over_repeats(np.nanquantile, values, [0.025, 0.5, 0.975])
    ax.plot(x, middle, linewidth=1.8, label="median" if outline.repeats > 1 else None, **look)
    if outline.repeats > 1:
        ax.fill_between(x, low, high, color=style.BLUE, alpha=0.18, lw=0, label="95% of runs")
    _label_measure(ax, sweep, name, measure)


def _draw_dots(
    ax: Axes, sweep: Sweep, some: dict[str, np.ndarray], name: str, measure: str
) -> None:
    many = len(some[name]) > _MANY_DOTS
    look: Any = {"s": 5, "alpha": 0.35, "rasterized": True} if many else {"s": 16}
    ax.scatter(some[name], some[measure], color=style.BLUE, linewidths=0, **look)
    _label_measure(ax, sweep, name, measure)


def _label_measure(ax: Axes, sweep: Sweep, name: str, measure: str) -> None:
    for bound in _bounds(sweep, measure):
        style.draw_limit(ax, bound)
    _label_name(ax, sweep, name, "x")
    ax.set_ylabel(_measure_label(sweep, measure))


def _measure_label(sweep: Sweep, measure: str) -> str:
    partial = sweep._spread.moments.finite[sweep.measures.index(measure)] < sweep.runs
    return style.literal(measure + ", where it has a value" * bool(partial))


def _scatter_plots(
    sweep: Sweep, measures: Sequence[str], ax: Axes | None
) -> tuple[Figure, list[Axes]]:
    some, names = _some_runs(sweep, measures), sweep.names[:_MOST_SCATTERS]
    columns = 2 if len(names) == 4 else _SCATTER_COLUMNS
    rows = -(-len(names) // columns)
    heights = [2.4] * rows * len(measures)
    figure, panels = style.new_figure(len(heights), columns, ax=ax, heights=heights)
    for at, panel in enumerate(panels):
        measure, place = divmod(at, rows * columns)
        if place >= len(names):
            panel.set_visible(False)
            continue
        _draw_dots(panel, sweep, some, names[place], measures[measure])
        if names[place] not in sweep._outline.logarithmic:
            panel.locator_params(axis="x", nbins=4)
        if place % columns:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
    return figure, panels


def _draw_map(ax: Axes, sweep: Sweep, measure: str) -> None:
    label, outline = _measure_label(sweep, measure), sweep._outline
    for name, side in zip(sweep.names, "xy", strict=True):
        _label_name(ax, sweep, name, side)
    ax.grid(False)
    look: Any = {"cmap": style.HEAT_MAP, "rasterized": True}
    if outline.design == "grid":
        (x, y), values = _on_grid(sweep, measure)
        means = _over_repeats(np.nanmean, values).T
        label = label if outline.repeats == 1 else f"mean of {label}"
        edges = map(_edges, (x, y), (name in outline.logarithmic for name in sweep.names))
        colours: Any = ax.pcolormesh(*edges, means, **look)
        for bound in _bounds(sweep, measure) if min(means.shape) > 1 else ():
            if (means < bound).any() and (means > bound).any():
                _draw_border(ax, ax.contour, (x, y, means), bound)
    else:
        colours = _draw_sample(ax, sweep, measure, look)
    bar = ax.figure.colorbar(colours, ax=ax, label=label, pad=0.02)
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.ax.tick_params(labelsize=9, color=style.MUTED)
    for bound in _bounds(sweep, measure):
        if colours.norm.vmin is not None and colours.norm.vmin < bound < colours.norm.vmax:
            bar.ax.axhline(bound, color="white", linewidth=1.5)


def _edges(points: np.ndarray, log: bool) -> np.ndarray:
    """Of the cells around `points`."""
    if log:
        return np.exp(_edges(np.log(points), False))
    if len(points) == 1:
        return points + np.array([-0.5, 0.5]) * (abs(points[0]) or 1.0)
    between = (points[1:] + points[:-1]) / 2
    return np.array([2 * points[0] - between[0], *between, 2 * points[-1] - between[-1]])


def _draw_sample(ax: Axes, sweep: Sweep, measure: str, look: dict[str, Any]) -> Any:
    """A surface through a sample that fills both ranges, and else a dot for each run."""
    from matplotlib.tri import Triangulation

    some, outline = _some_runs(sweep, [measure]), sweep._outline
    x, y, values = (some[name] for name in (*sweep.names, measure))
    smooth = outline.design == "sample" and outline.method == "ode" and np.isfinite(values).all()
    if not smooth or min(len(np.unique(x)), len(np.unique(y))) < max(len(x), _FEWEST_FOR_SURFACE):
        return ax.scatter(x, y, c=values, s=18 if len(x) > _MANY_DOTS else 50, lw=0, **look)
    # Neighbours are found by rank, since the two names have units of their own.
    triangles = Triangulation(x.argsort().argsort(), y.argsort().argsort()).triangles
    mesh = Triangulation(x, y, triangles)
    colours = ax.tripcolor(mesh, values, antialiased=False, **look)
    for bound in _bounds(sweep, measure):
        if values.min() < bound < values.max():
            _draw_border(ax, ax.tricontour, (mesh, values), bound)
    ax.margins(0)
    return colours


def _draw_border(ax: Axes, contour: Any, surface: tuple[Any, ...], bound: float) -> None:
    contour(*surface, [bound], colors="white", linewidths=3)
    contour(*surface, [bound], colors=style.INK, linewidths=1.1, linestyles=[style.LIMIT_DASHES])
    key = f"limit {number(bound, 4)}"
    ax.plot([], [], label=key, **style.LIMIT_LINE)


def _draw_bars(ax: Axes, sweep: Sweep, measure: str) -> None:
    ranked = sorted(sweep.sobol[measure].items(), key=lambda pair: -pair[1].total)[:_MOST_BARS]
    places = np.arange(len(ranked))
    for part, label, colour, shift in (
        ("first", "alone (first order)", style.SKY, -0.19),
        ("total", "with interactions (total)", style.BLUE, 0.19),
    ):
        ends = (part, f"{part}_low", f"{part}_high")
        value, low, high = (np.array([getattr(x, end) for _, x in ranked]) for end in ends)
        ax.barh(places + shift, value, 0.36, color=colour, label=label)
        key = "95% interval" if part == "total" else ""
        ax.hlines(places + shift, low, high, color=style.INK, linewidth=1.2, label=key)
    ax.set_yticks(places, [style.literal(name) for name, _ in ranked])
    ax.set_ylim(len(ranked) - 0.45, -0.55)
    ax.set_xlim(0, max(1.0, ax.get_xlim()[1]))
    ax.grid(False, axis="y")
    ax.set_xlabel(style.literal(f"share of the variance of {measure}"))
