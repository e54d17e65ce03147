"""Pictures of stress tests."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.planning.problem.problem import Problem
from episteer.simulation.simulate import simulate
from episteer.text import number
from episteer.views.plots import style
from episteer.views.plots.curves import smoothed
from episteer.views.plots.plans import axis_label, finished, from_zero, series_of
from episteer.views.words.stress import map_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.planning.stress.result import Stress

_MOST_RUNS = 24


def plot_stress(stress: Stress, ax: Axes | None = None, *, title: str | None = None) -> Figure:
    """The worst value along one varied name, or the map for two; and some of the runs."""
    panels: list[tuple[Any, float]] = []
    if stress.map is not None:
        panels.append((_draw_map, 4.4))
    elif stress.nearby:
        panels.append((_draw_nearby, 1.0 + 0.3 * len(stress.values)))
    elif len(stress.values) == 1:
        panels.append((_draw_along, 2.7))
    if stress.map is None:
        panels.append((_draw_runs, 2.7))
    figure, axes = style.new_figure(len(panels), ax=ax, heights=[height for _, height in panels])
    for panel, (draw, _) in zip(axes, panels, strict=False):
        draw(panel, stress)
        style.legend(panel)
    return finished(figure, axes, stress.model.title if title is None and ax is None else title)


def _tightest(stress: Stress) -> tuple[int, str]:
    """The limit of the worst case, and what to call its extreme."""
    at = int(stress._tightest[stress.worst_case])
    limit = stress.model.limits[at]
    which = "" if limit.at_horizon else "highest " if limit.upper else "lowest "
    return at, style.literal(which + limit.label)


def _draw_along(ax: Axes, stress: Stress) -> None:
    ((name, values),) = stress.values.items()
    order, (at, label) = np.argsort(values, kind="stable"), _tightest(stress)
    extremes, chances = stress._found.extremes, stress.chance_broken
    x, kept, y = values[order], stress.kept[order], extremes.worst[order, at]
    if chances is None:
        bound = extremes.bound[order, at]
        text = f"limit {number(bound[0], 4)}" if np.ptp(bound) == 0 else "limit"
        ax.plot(x, bound, label=text, **style.LIMIT_LINE)
    else:
        y, label = 100 * chances[order, 0], "chance of a break (%)"
        low, high = 100 * chances[order, 1:].T
        ax.fill_between(x, low, high, color=style.MUTED, alpha=0.18, lw=0, label="95% interval")
    dense = len(x) > 60 and bool(stress._axes)
    ax.plot(x, y, color=style.MUTED, linewidth=1.0)
    for mask, colour, text in ((kept, style.KEPT, "holds"), (~kept, style.BROKEN, "breaks")):
        if mask.any():
            look: Any = {"linewidth": 2.0} if dense else {"marker": "o", "ms": 4, "ls": "none"}
            ax.plot(x, np.where(mask, y, np.nan), color=colour, label=text, **look)
    for turn, (low, high) in enumerate(stress.safe_stretches or ()):
        ax.axvspan(
            low, high, color=style.KEPT, alpha=0.1, lw=0, label=None if turn else "safe range"
        )
    if (usual := stress.usual[name]) is not None and x[0] <= usual <= x[-1]:
        ax.axvline(usual, color=style.MUTED, linestyle="dotted", label="the model's value")
    _scale(ax.set_xscale, stress, name)
    ax.margins(x=0 if dense else 0.02)
    ax.set(xlabel=axis_label(stress.model, name, 50), ylabel=label)


def _scale(set_scale: Any, stress: Stress, name: str) -> None:
    if getattr(stress._axes.get(name), "log", False):
        set_scale("log")


def _draw_nearby(ax: Axes, stress: Stress) -> None:
    (at, label), extremes = _tightest(stress), stress._found.extremes
    worst, kept = extremes.worst[:, at].reshape(-1, 2), stress.kept.reshape(-1, 2)
    order = np.argsort(np.nan_to_num(np.ptp(worst, axis=1)), kind="stable")
    rows = np.argsort(order)
    ax.hlines(rows, *worst.T, color=style.MUTED, linewidth=1.0)
    for side, (marker, text) in enumerate((("v", "10% lower"), ("^", "10% higher"))):
        colours = np.where(kept[:, side], style.KEPT, style.BROKEN)
        ax.scatter(worst[:, side], rows, c=colours, marker=marker, s=55, zorder=3)
        ax.plot([], [], marker, color=style.MUTED, label=text)
    bound = extremes.bound[0, at]
    ax.axvline(bound, label=f"limit {number(bound, 4)}", **style.LIMIT_LINE)
    ax.set_yticks(rows, [style.literal(name[:20]) for name in stress.values])
    ax.set(xlabel=label, ylim=(-0.6, len(rows) - 0.4))
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(lambda value, _: number(value))


def _draw_map(ax: Axes, stress: Stress) -> None:
    from matplotlib.colors import ListedColormap

    assert stress.map is not None
    (across, xs), (up, ys) = stress.map_axes.items()
    (xs, rows), (ys, columns) = (np.unique(each, return_index=True) for each in (xs, ys))
    colours = (style.KEPT, "#f5d78e", style.BROKEN)
    cells = stress.map[np.ix_(rows, columns)].T
    ax.pcolormesh(_edges(xs), _edges(ys), cells, cmap=ListedColormap(colours), vmin=0, vmax=2)
    for colour, text in zip(colours, map_labels(stress), strict=True):
        ax.plot([], [], "s", color=colour, markersize=9, label=text or None)
    x, y = stress.usual[across], stress.usual[up]
    if x is not None and y is not None and xs[0] <= x <= xs[-1] and ys[0] <= y <= ys[-1]:
        ax.plot(x, y, "o", color="white", markeredgecolor=style.INK, label="the model's values")
    _scale(ax.set_xscale, stress, across)
    _scale(ax.set_yscale, stress, up)
    ax.grid(False)
    xlabel, ylabel = (axis_label(stress.model, name, 50) for name in (across, up))
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1.0)
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def _draw_runs(ax: Axes, stress: Stress) -> None:
    """Cases from the worst to the mildest, or with chance some runs of the worst case."""
    (at, _), found = _tightest(stress), stress._found
    limit, check = stress.model.limits[at], stress.check(stress.worst_case)
    if (chance := found.chance) is None:
        spaced = np.linspace(0, len(found.kept) - 1, min(len(found.kept), _MOST_RUNS))
        picks = stress.ranking[spaced.round().astype(int)]
        runs, kept = _rerun(found.applied, picks), found.kept[picks]
    else:
        runs = _rerun(found.applied, np.array([stress.worst_case]), chance)
        kept = np.array([all(each.kept for each in run.limits) for run in runs])
    named = {True: "holds", False: "breaks"}
    for run, holds in zip(runs, kept.tolist(), strict=True):
        look: Any = {"color": style.KEPT if holds else style.BROKEN, "lw": 1.0, "alpha": 0.75}
        ax.plot(run.time, series_of(run, limit.value)[0], label=named.pop(holds, None), **look)
    if not limit.at_horizon:
        style.draw_limit(ax, check.bound)
    from_zero(ax)
    ax.set_xlim(stress.model.start, stress.until)
    style.label_time(ax, stress.model)
    drawn = limit.label.partition("(")[2][:-1] if limit.at_horizon else limit.label
    ax.set_ylabel(axis_label(stress.model, drawn))


def _rerun(problem: Problem, picks: np.ndarray, chance: Any = None) -> list[Any]:
    experiment = problem.experiment()
    runs: list[Any] = []
    for pick in picks.tolist():
        one = experiment.only(pick)
        located = {name: problem.model.locate(name) for name in problem.values}
        values = {n: one.arrays[v.name][at or ...][..., 0] for n, (v, at) in located.items()}
        given: Any = {"until": problem.end, "values": values or None, "inputs": one.schedules}
        if chance is None:
            runs.append(
                smoothed(simulate(problem.model, times=[problem.start, problem.end], **given))
            )
        else:
            given |= {"method": chance.method, "dt": chance.dt}
            runs += [simulate(problem.model, seed=seed, **given) for seed in range(_MOST_RUNS)]
    return runs
