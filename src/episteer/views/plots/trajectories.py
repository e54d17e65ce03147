"""The panels of an analysis that follow a run or a population."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.text import moment, number
from episteer.views.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from episteer.analysis.linear.comparison import Comparison
    from episteer.analysis.long_run.limit import Profile
    from episteer.analysis.r0.effective import EffectiveR
    from episteer.analysis.result import Analysis

_MOST_LINES = 8
_MOST_PROFILES = 3
_MOST_TICKS = 12
_MOST_MARKERS = 60
# The linear run is drawn for this many times as long as it holds.
_BEYOND_PARTING = 6


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]
    height: float = 3.0


def linear(analysis: Analysis) -> list[Panel]:
    found = analysis.comparison
    if found is None:
        return []
    end = min(found.time[-1], _BEYOND_PARTING * (found.parts_at or np.inf))
    draw = partial(_draw_comparison, model=analysis.model, found=found, end=end)
    return [Panel("The linear form against the true run", draw, 3.4)]


def conversion(analysis: Analysis) -> list[Panel]:
    found = analysis.conversion
    if found is None or found.comparison is None:
        return []
    runs = found.comparison
    dotted = 1 if found.dt else 0
    draw = partial(
        _draw_comparison, model=analysis.model, found=runs, end=runs.time[-1], dotted=dotted
    )
    return [Panel(f"The model in {found.description}", draw, 3.4)]


def _draw_comparison(
    ax: Axes, model: Model, found: Comparison, end: float, dotted: int | None = None
) -> None:
    """`dotted` is the run that exists only at its steps."""
    runs = [(found.time, found.reference), (found.other_time, found.other)]
    looks: list[dict[str, Any]] = [{"linewidth": 1.8}, {"linewidth": 1.6, "linestyle": "dashed"}]
    if dotted is not None and len(runs[dotted][0]) <= 2 * _MOST_MARKERS:
        looks = [looks[0], looks[0]]
        looks[dotted] = {"linestyle": "none", "marker": "o", "markersize": 3}
    places, shown = style.palette_places(model), []
    for at, (name, columns) in enumerate(_lines(found).items()):
        hue = style.colour(places.get(name, at) if len(places) <= _MOST_LINES else at)
        label = f"{name} (sum)" if len(columns) > 1 else name
        ax.plot([], [], color=hue, linewidth=1.8, label=style.literal(label))
        for (time, values), look in zip(runs, looks, strict=True):
            line = np.clip(values[:, columns], -1e150, 1e150).sum(axis=1)
            ax.plot(time, line, color=hue, **look)
            shown.append(line[time <= end])
    for label, look in zip(found.labels, looks, strict=True):
        ax.plot([], [], color=style.MUTED, label=label, **look)
    ax.set_xlim(0, end or None)
    if found.parts_at is not None:
        _mark_time(ax, found.parts_at, f"10% apart {moment(model.time_unit, found.parts_at, 3)}")
    _frame(ax, np.concatenate(shown[::2]), np.concatenate(shown))
    style.label_time(ax, model)
    ax.set_ylabel("states")


def _lines(found: Comparison) -> dict[str, list[int]]:
    """The columns that each line adds up: single states, whole groups, or those that move most."""
    single = {name: [at] for at, name in enumerate(found.states)}
    grouped: dict[str, list[int]] = {}
    for at, name in enumerate(found.states):
        grouped.setdefault(name.partition("[")[0], []).append(at)
    lines = single if len(single) <= _MOST_LINES else grouped
    moves = {name: np.ptp(found.reference[:, own].sum(axis=1)) for name, own in lines.items()}
    kept = sorted(lines, key=lambda name: (name != found.parts_in, -moves[name]))[:_MOST_LINES]
    return {name: own for name, own in lines.items() if name in kept}


def _frame(ax: Axes, reference: np.ndarray, both: np.ndarray) -> None:
    """A run that flies off leaves the picture, so that the other stays readable."""
    low, high = min(reference.min(), 0.0), reference.max()
    room = high - low or 1.0
    low = max(min(np.nanmin(both), low), low - 0.1 * room)
    high = min(np.nanmax(both), high + 0.25 * room)
    ax.set_ylim(low - 0.03 * room, high + 0.1 * room)


def _mark_time(ax: Axes, time: float, label: str) -> None:
    ax.axvline(time, color=style.INK, linestyle="dotted", linewidth=1.1)
    side = 1 if time < 0.55 * ax.get_xlim()[1] else -1
    ax.annotate(
        style.literal(label),
        (time, 1),
        (4 * side, -3),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="top",
        fontsize=9,
        bbox={"color": "white", "alpha": 0.8, "pad": 1},
    )


def effective(analysis: Analysis) -> list[Panel]:
    found = analysis.effective_r
    if found is None or not np.isfinite(found.values).any():
        return []
    return [Panel("Effective R", partial(_draw_effective, model=analysis.model, found=found), 2.4)]


def _draw_effective(ax: Axes, model: Model, found: EffectiveR) -> None:
    ax.plot(found.time, found.values, color=style.VERMILION, linewidth=1.8)
    style.draw_limit(ax, 1.0, "R = 1")
    if found.below_one_at is not None:
        when = moment(model.time_unit, found.below_one_at, 3)
        _mark_time(ax, found.below_one_at, f"falls below 1 {when}")
    ax.set_ylim(0, 1.15 * max(1.0, np.nanmax(found.values)))
    ax.margins(x=0)
    style.label_time(ax, model)
    ax.set_ylabel("new cases for each case")


class _Stretch(NamedTuple):
    """States that share a horizontal axis."""

    name: str
    axis: str
    labels: Sequence[str]
    columns: slice


def _stretches(model: Model) -> list[_Stretch]:
    """The states over one group, such as age; or else all the states in a row."""
    variables, found, first = model.of_kind(Kind.STATE), [], 0
    for variable in variables:
        if len(variable.axes) == 1:
            group, own = variable.axes[0], slice(first, first + variable.size)
            axis = group.name if group.name.isidentifier() else "state"
            found.append(_Stretch(variable.name, axis, group.labels, own))
        first += variable.size
    if 0 < len(found) <= _MOST_PROFILES:
        return found
    return [_Stretch("number", "state", model.states, slice(0, first))]


def _along(ax: Axes, stretch: _Stretch, values: np.ndarray, **look: Any) -> None:
    labels = stretch.labels
    numbered = all(label.isdecimal() for label in labels) and len(labels) > _MOST_TICKS
    places = np.array(labels, dtype=float) if numbered else np.arange(len(labels))
    marker = "o" if len(labels) <= 2 * _MOST_TICKS else ""
    ax.plot(places, values[stretch.columns], marker=marker, markersize=4, linewidth=1.8, **look)
    ax.margins(x=0.02 if marker else 0)
    ax.set_xlabel(style.literal(stretch.axis))
    if not numbered:
        ticks = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
        texts = [style.literal(labels[at][:20]) for at in ticks]
        ax.set_xticks(ticks, texts)
        if max(map(len, texts)) * len(texts) > 40:
            ax.set_xticks(ticks, texts, rotation=30, ha="right", rotation_mode="anchor")


def ages(analysis: Analysis) -> list[Panel]:
    model, found = analysis.model, analysis.profile
    if found is None:
        return []
    return [
        Panel(
            f"The population by {stretch.axis}" * (at == 0),
            partial(_draw_profile, model=model, found=found, stretch=stretch),
        )
        for at, stretch in enumerate(_stretches(model))
    ]


def _draw_profile(ax: Axes, model: Model, found: Profile, stretch: _Stretch) -> None:
    for time, row, hue in zip(found.time, found.values, style.RAMP, strict=False):
        label = style.literal(f"{model.time_unit or 'time'} {number(time)}")
        _along(ax, stretch, row, color=hue, label=label)
    variable, peaks = model.by_name.get(stretch.name), found.values[:, stretch.columns].max(axis=1)
    ax.set_ylabel(style.literal((variable and variable.description[:36]) or stretch.name))
    if peaks.max() > 50 * peaks.min() > 0:
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(bottom=0)


def structure(analysis: Analysis) -> list[Panel]:
    growth, found = analysis.growth, analysis.profile
    if growth is None or found is None:
        return []
    stable, worth, start = growth.stable_structure, growth.reproductive_value, found.values[0]
    if stable is None or worth is None:
        return []
    stretches = _stretches(analysis.model)

    def draw(ax: Axes, label: str, curves: dict[str, np.ndarray]) -> None:
        for at, stretch in enumerate(stretches):
            for (name, values), dashes in zip(curves.items(), style.DASHES, strict=False):
                text = ", ".join(filter(None, (stretch.name * (len(stretches) > 1), name)))
                look = {"color": style.colour(at), "linestyle": dashes}
                _along(ax, stretch, values, label=style.literal(text), **look)
        ax.set_ylim(bottom=0)
        ax.set_ylabel(label)

    shares = {"stable": stable} | ({"at the start": start / start.sum()} if start.sum() else {})
    return [
        Panel("Stable structure", partial(draw, label="share", curves=shares), 2.3),
        Panel("Reproductive value", partial(draw, label="relative worth", curves={"": worth}), 2.1),
    ]
