"""Pictures of plans and of stress tests."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.errors import UsageError, did_you_mean
from episteer.kernels.system import Probe
from episteer.model.expressions import Expr
from episteer.model.model import Model
from episteer.model.parts import Reduction
from episteer.planning.plan import FOUND, IDLE, OWN
from episteer.planning.problem import Problem
from episteer.simulation.run import Run
from episteer.simulation.simulate import simulate
from episteer.text import number
from episteer.views.plan_text import map_labels
from episteer.views.plots import style
from episteer.views.plots.curves import smoothed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.planning.plan import Plan
    from episteer.planning.stress.result import Stress

_LOOKS: dict[str, dict[str, Any]] = {
    IDLE: {"color": style.BROKEN, "linewidth": 1.4},
    OWN: {"color": style.GREEN, "linewidth": 1.4, "linestyle": "dashdot"},
    FOUND: {"color": style.KEPT, "linewidth": 2.0},
}
_MOST_PANELS, _MOST_INPUTS, _MOST_RUNS = 3, 8, 24
_LONGEST_COST = 18
_PLAN_PARTS = ("course", "trade_off")


def plot_plan(
    plan: Plan, ax: Axes | None = None, *, show: str | None = None, title: str | None = None
) -> Figure:
    """What is limited, with and without the plan; the inputs; and any trade-off curve.

    `show` is "course" or "trade_off" for only that. With `ax`, only the first panel is drawn.
    """
    if show is not None and show not in _PLAN_PARTS:
        hint = did_you_mean(str(show), _PLAN_PARTS) or "choose course or trade_off"
        raise UsageError(f"a plan has no picture called {show!r}", hint=hint)
    if show == "trade_off" and plan.trade_off is None:
        raise UsageError("this plan has no trade-off curve", hint="ask control for one")
    watched = [] if show == "trade_off" else _watched(plan)
    inputs = _input_groups(plan) if watched else []
    curve = [2.4] * (plan.trade_off is not None and show != "course")
    heights = [2.9, *[1.8] * (len(watched) - 1)][: len(watched)] + [1.3] * len(inputs) + curve
    figure, axes = style.new_figure(len(heights), ax=ax, heights=heights)
    runs = {name: smoothed(outcome.run) for name, outcome in plan.comparison.items()}
    for panel, quantity in zip(axes, watched, strict=False):
        _draw_quantity(panel, runs, *quantity, keyed=panel is axes[0])
    timed = axes[: len(watched) + len(inputs)]
    for panel, names in zip(timed[len(watched) :], inputs, strict=False):
        _draw_inputs(panel, plan, runs, names)
    for panel in timed:
        panel.set_xlim(0, plan.until)
        panel.tick_params(labelbottom=panel is timed[-1])
    if timed:
        timed[-1].set_xlabel(style.time_label(plan.model))
    if len(axes) > len(timed):
        _draw_trade_off(axes[-1], plan)
    return _finished(figure, axes, plan.model.title if title is None and ax is None else title)


def _finished(figure: Figure, axes: Sequence[Axes], title: str | None) -> Figure:
    if title:
        style.set_title(axes[0], title)
    figure.align_ylabels(axes)
    return figure


def _watched(plan: Plan) -> list[tuple[str, Expr, list[float]]]:
    """Each quantity worth a panel, with the bounds on it."""
    problem = plan._problem
    found: dict[str, tuple[str, Expr, list[float]]] = {}
    pairs = sorted(
        zip(plan.model.limits, plan.limits, strict=True),
        key=lambda pair: (pair[1] != plan._tightest, not problem.on_states(pair[0])),
    )
    for limit, check in pairs:
        found.setdefault(limit.label, (limit.label, limit.value, []))[2].append(check.bound)
    aim = problem.objective
    if not found or aim.reduction is not Reduction.INTEGRAL:
        label = aim.label.partition("(")[2][:-1]
        found.setdefault(label, (label, aim.value, []))
    return list(found.values())[:_MOST_PANELS]


def _axis_label(model: Model, name: str, width: int = 24) -> str:
    variable = model.by_name.get(name)
    described = f"{name}: {variable.description}" if variable and variable.description else name
    return style.literal(textwrap.fill(described, width, max_lines=2, placeholder="…"))


def _series(run: Run, value: Expr) -> np.ndarray:
    """Shape (runs, times)."""
    return run._series(Probe(value))


def _draw_quantity(
    ax: Axes, runs: dict[str, Run], label: str, value: Expr, bounds: list[float], keyed: bool
) -> None:
    for name, run in runs.items():
        ax.plot(run.time, _series(run, value)[0], label=name if keyed else None, **_LOOKS[name])
        ax.set_ylabel(_axis_label(run.model, label))
    for bound in bounds:
        style.draw_limit(ax, bound)
    _from_zero(ax)
    style.legend(ax)


def _from_zero(ax: Axes) -> None:
    if 0 <= ax.dataLim.y0 < 0.7 * ax.dataLim.y1:
        ax.update_datalim([(ax.dataLim.x0, 0.0)])
        ax.autoscale_view()


def _input_groups(plan: Plan) -> list[list[str]]:
    """Inputs of one size share a panel."""
    groups: dict[int, list[str]] = {}
    for lever in plan._problem.levers[:_MOST_INPUTS]:
        size = max(abs(lever.low), abs(lever.high)) or 1.0
        near = next((k for k in groups if abs(k - np.log2(size)) <= 2.5), round(np.log2(size)))
        groups.setdefault(near, []).append(lever.name)
    return list(groups.values())[:_MOST_PANELS]


def _draw_inputs(ax: Axes, plan: Plan, runs: dict[str, Run], names: list[str]) -> None:
    levers = [lever for lever in plan._problem.levers if lever.name in names]
    for at, lever in enumerate(levers):
        times, levels = np.array(plan.schedule[lever.name]).T
        times, levels = np.append(times, plan.until), np.append(levels, levels[-1])
        look = _LOOKS[FOUND]
        if len(names) > 1:
            look = {"color": style.colour(at), "linestyle": style.DASHES[at % len(style.DASHES)]}
            look |= {"linewidth": 1.8, "label": style.literal(lever.name)}
        else:
            ax.fill_between(times, lever.default, levels, step="post", color=style.KEPT, alpha=0.1)
        ax.plot(times, levels, drawstyle="steps-post", **look)
        if OWN in runs and len(names) == 1:
            ax.plot(runs[OWN].time, runs[OWN][lever.name], drawstyle="steps-post", **_LOOKS[OWN])
        ax.update_datalim([(0, lever.low), (0, lever.high)])
    ax.autoscale_view()
    ax.set_ylabel(_axis_label(plan.model, names[0], 16) if len(names) == 1 else "inputs")
    style.legend(ax)


def _draw_trade_off(ax: Axes, plan: Plan) -> None:
    curve = plan.trade_off
    assert curve is not None
    ax.plot(curve.caps, curve.costs, "o-", color=style.SLATE, markersize=4, label="best found")
    own = next(x for x in plan.limits if (x.label, x.upper) == (curve.label, curve.upper))
    if plan.feasible:
        ax.plot(own.bound, plan.cost, "o", color=style.KEPT, markersize=9, label=FOUND)
    else:
        ax.axvline(own.bound, color=style.BROKEN, linestyle=style.LIMIT_DASHES, label="asked for")
    ax.set_xlabel(style.literal(f"{'cap' if curve.upper else 'floor'} on {curve.label}"))
    ax.xaxis.set_major_formatter(lambda value, _: number(value))
    named = len(plan.objective) <= _LONGEST_COST
    ax.set_ylabel(style.literal(f"cost: {plan.objective}") if named else "cost")
    _from_zero(ax)
    style.legend(ax)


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
    return _finished(figure, axes, stress.model.title if title is None and ax is None else title)


def _tightest(stress: Stress) -> tuple[int, str]:
    """The limit of the worst case, and what to call its extreme."""
    at = int(stress._tightest[stress.worst_case])
    limit = stress.model.limits[at]
    return at, style.literal(f"{'highest' if limit.upper else 'lowest'} {limit.label}")


def _draw_along(ax: Axes, stress: Stress) -> None:
    ((name, values),) = stress.values.items()
    order, (at, label) = np.argsort(values, kind="stable"), _tightest(stress)
    standing, chances = stress._found.standing, stress.chance_broken
    x, kept, y = values[order], stress.kept[order], standing.worst[order, at]
    if chances is None:
        bound = standing.bound[order, at]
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
    ax.set(xlabel=_axis_label(stress.model, name, 50), ylabel=label)


def _scale(set_scale: Any, stress: Stress, name: str) -> None:
    if getattr(stress._axes.get(name), "log", False):
        set_scale("log")


def _draw_nearby(ax: Axes, stress: Stress) -> None:
    (at, label), standing = _tightest(stress), stress._found.standing
    worst, kept = standing.worst[:, at].reshape(-1, 2), stress.kept.reshape(-1, 2)
    order = np.argsort(np.nan_to_num(np.ptp(worst, axis=1)), kind="stable")
    rows = np.argsort(order)
    ax.hlines(rows, *worst.T, color=style.MUTED, linewidth=1.0)
    for side, (marker, text) in enumerate((("v", "10% lower"), ("^", "10% higher"))):
        colours = np.where(kept[:, side], style.KEPT, style.BROKEN)
        ax.scatter(worst[:, side], rows, c=colours, marker=marker, s=55, zorder=3)
        ax.plot([], [], marker, color=style.MUTED, label=text)
    bound = standing.bound[0, at]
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
    xlabel, ylabel = (_axis_label(stress.model, name, 50) for name in (across, up))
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
        ax.plot(run.time, _series(run, limit.value)[0], label=named.pop(holds, None), **look)
    style.draw_limit(ax, check.bound)
    _from_zero(ax)
    ax.set(xlim=(0, stress.until), xlabel=style.time_label(stress.model))
    ax.set_ylabel(_axis_label(stress.model, limit.label))


def _rerun(problem: Problem, picks: np.ndarray, chance: Any = None) -> list[Any]:
    experiment = problem.experiment()
    runs: list[Any] = []
    for pick in picks.tolist():
        one = experiment.only(pick)
        located = {name: problem.model.locate(name) for name in problem.values}
        values = {n: one.arrays[v.name][at or ...][..., 0] for n, (v, at) in located.items()}
        given: Any = {"until": problem.end, "values": values or None, "inputs": one.schedules}
        if chance is None:
            runs.append(smoothed(simulate(problem.model, times=[0, problem.end], **given)))
        else:
            given |= {"method": chance.method, "dt": chance.dt}
            runs += [simulate(problem.model, seed=seed, **given) for seed in range(_MOST_RUNS)]
    return runs
