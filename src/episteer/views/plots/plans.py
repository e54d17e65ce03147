"""Pictures of plans."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.errors import UsageError, did_you_mean
from episteer.kernels.system import Probe
from episteer.language.writer import write_expression
from episteer.model.expressions import Call, Expr
from episteer.model.model import Model
from episteer.model.parts import Reduction
from episteer.planning.plan import FOUND
from episteer.planning.verify.rivals import IDLE, OWN
from episteer.simulation.run import Run
from episteer.text import number
from episteer.views.plots import style
from episteer.views.plots.curves import smoothed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.planning.plan import Plan

_LOOKS: dict[str, dict[str, Any]] = {
    IDLE: {"color": style.BROKEN, "linewidth": 1.4},
    OWN: {"color": style.GREEN, "linewidth": 1.4, "linestyle": "dashdot"},
    FOUND: {"color": style.KEPT, "linewidth": 2.0},
}
_MOST_PANELS, _MOST_INPUTS = 3, 8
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
        panel.set_xlim(plan.model.start, plan.until)
        style.label_time(panel, plan.model, named=panel is timed[-1])
        panel.tick_params(labelbottom=panel is timed[-1])
    if len(axes) > len(timed):
        _draw_trade_off(axes[-1], plan)
    return finished(figure, axes, plan.model.title if title is None and ax is None else title)


def plot_beside(plan: Plan, other: Plan, names: tuple[str, str]) -> Figure:
    """The course of `plan`, with that of `other` in thin lines. `names` are theirs in the key."""
    figure = plot_plan(plan, show="course", title="")
    look: dict[str, Any] = {"color": style.SLATE, "linewidth": 1.1, "linestyle": "dotted"}
    run, watched, first = smoothed(other.run), _watched(plan), figure.axes[0]
    for line in first.lines:
        line.set_label(names[0] if line.get_label() == FOUND else line.get_label())
    for panel, (_, value, _) in zip(figure.axes, watched, strict=False):
        label = names[1] if panel is first else None
        panel.plot(run.time, series_of(run, value)[0], label=label, **look)
    for panel, inputs in zip(figure.axes[len(watched) :], _input_groups(plan), strict=False):
        if len(inputs) == 1:
            panel.plot(run.time, run[inputs[0]], drawstyle="steps-post", **look)
    style.legend(first)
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
        if not limit.at_horizon:
            found.setdefault(limit.label, (limit.label, limit.value, []))[2].append(check.bound)
        elif limit.reduction is Reduction.FINAL:
            label = write_expression(plan.model, limit.value)
            found.setdefault(label, (label, limit.value, []))[2].append(check.bound)
    for aim in sorted(problem.terms, key=lambda term: term.reduction is Reduction.INTEGRAL):
        if not found or aim.reduction is not Reduction.INTEGRAL:
            value = aim.value
            value = value.args[0] if isinstance(value, Call) and value.function == "neg" else value
            label = write_expression(plan.model, value)
            found.setdefault(label, (label, value, []))
    return list(found.values())[:_MOST_PANELS]


def _draw_quantity(
    ax: Axes, runs: dict[str, Run], label: str, value: Expr, bounds: list[float], keyed: bool
) -> None:
    for name, run in runs.items():
        ax.plot(run.time, series_of(run, value)[0], label=name if keyed else None, **_LOOKS[name])
        ax.set_ylabel(axis_label(run.model, label))
    for bound in bounds:
        style.draw_limit(ax, bound)
    from_zero(ax)
    style.legend(ax)


def _input_groups(plan: Plan) -> list[list[str]]:
    """Inputs of one size share a panel."""
    groups: dict[int, list[str]] = {}
    for control in plan._problem.controls[:_MOST_INPUTS]:
        size = max(abs(control.low), abs(control.high)) or 1.0
        near = next((k for k in groups if abs(k - np.log2(size)) <= 2.5), round(np.log2(size)))
        groups.setdefault(near, []).append(control.name)
    return list(groups.values())[:_MOST_PANELS]


def _draw_inputs(ax: Axes, plan: Plan, runs: dict[str, Run], names: list[str]) -> None:
    controls = [control for control in plan._problem.controls if control.name in names]
    for at, control in enumerate(controls):
        times, levels = np.array(plan.schedule[control.name]).T
        times, levels = np.append(times, plan.until), np.append(levels, levels[-1])
        look = _LOOKS[FOUND]
        if len(names) > 1:
            look = {"color": style.colour(at), "linestyle": style.DASHES[at % len(style.DASHES)]}
            look |= {"linewidth": 1.8, "label": style.literal(control.name)}
        else:
            ax.fill_between(
                times, control.default, levels, step="post", color=style.KEPT, alpha=0.1
            )
        ax.plot(times, levels, drawstyle="steps-post", **look)
        if OWN in runs and len(names) == 1:
            ax.plot(runs[OWN].time, runs[OWN][control.name], drawstyle="steps-post", **_LOOKS[OWN])
        ax.update_datalim([(plan.until, control.low), (plan.until, control.high)])
    ax.autoscale_view()
    ax.set_ylabel(axis_label(plan.model, names[0], 16) if len(names) == 1 else "inputs")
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
    from_zero(ax)
    style.legend(ax)


def finished(figure: Figure, axes: Sequence[Axes], title: str | None) -> Figure:
    if title:
        style.set_title(axes[0], title)
    figure.align_ylabels(axes)
    return figure


def axis_label(model: Model, name: str, width: int = 24) -> str:
    variable = model.by_name.get(name)
    described = f"{name}: {variable.description}" if variable and variable.description else name
    return style.literal(textwrap.fill(described, width, max_lines=2, placeholder="…"))


def series_of(run: Run, value: Expr) -> np.ndarray:
    """Shape (runs, times)."""
    return run._series(Probe(value))


def from_zero(ax: Axes) -> None:
    if 0 <= ax.dataLim.y0 < 0.7 * ax.dataLim.y1:
        ax.update_datalim([(ax.dataLim.x0, 0.0)])
        ax.autoscale_view()
