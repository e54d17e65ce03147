"""What to draw of a run: which lines share a panel. The plots and the explorer both follow it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.expressions import Ref, names_in
from episteer.model.model import Model
from episteer.model.parts import Kind, Limit, Variable
from episteer.simulation.aftermath import bound_of
from episteer.simulation.experiment import horizon
from episteer.simulation.run import Run
from episteer.simulation.schedules import Schedule
from episteer.simulation.simulate import simulate
from episteer.text import date, number
from episteer.views.plots import style
from episteer.views.words.series import MOST_LINES, adds_up

_MOST_SCALAR_LINES = 16
_MOST_LIMIT_PANELS = 3
_POINTS, _MOST_POINTS, _MOST_NUMBERS = 600, 4000, 4_000_000
# A line this much smaller than the largest in its panel would lie flat on the axis.
_DWARFED = 1 / 40
_SCALES = 3
_LONGEST_AXIS_LABEL = 21


@dataclass(frozen=True, eq=False)
class Curve:
    """`y` has shape (points,) or (runs, points). `place` picks the colour and the dashes."""

    name: str
    description: str
    x: np.ndarray
    y: np.ndarray
    place: int = 0
    bound: float | None = None

    @property
    def label(self) -> str:
        plain = self.description in ("", self.name)
        return self.name if plain else f"{self.name}: {self.description}"

    @property
    def axis_label(self) -> str:
        """A lone letter on its side is hard to read."""
        if 0 < len(self.description) <= _LONGEST_AXIS_LABEL:
            return self.description
        return self.name if len(self.name) <= _LONGEST_AXIS_LABEL else "value"

    @property
    def size(self) -> float:
        return float(np.abs(self.y[np.isfinite(self.y)]).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Panel:
    """`kind` is states, outputs, groups, limit, inputs or profile. A profile is along `axis`."""

    kind: str
    label: str
    curves: tuple[Curve, ...]
    span: tuple[float, float] | None = None
    axis: str = ""
    ticks: tuple[str, ...] = ()

    def colour(self, curve: Curve) -> str:
        if self.kind == "profile":
            return style.RAMP[curve.place]
        return (
            style.INPUT if self.kind == "inputs" and not curve.place else style.colour(curve.place)
        )

    def dashes(self, curve: Curve) -> str:
        # Inputs often have equal levels, and one would hide the other.
        turn = curve.place if self.kind == "inputs" else curve.place // len(style.PALETTE)
        return style.DASHES[turn % len(style.DASHES)]


def smooth_run(
    model: Model,
    *,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: float | None = None,
) -> Run:
    """A run that is reported often enough to draw."""
    if model.by_row:  # What it reports depends on the rows, so they stay the usual ones.
        return simulate(model, until=until, values=values, inputs=inputs)
    times = _drawing_times(
        model, model.start, horizon(model, until), len(model.states), model.start
    )
    return simulate(model, times=times, values=values, inputs=inputs)


def smoothed(run: Run) -> Run:
    """The same run, also between its reported times."""
    numbers = len(run.model.states) * (run.runs or 1)
    times = _drawing_times(run.model, run.time[0], run.time[-1], numbers, run._experiment.start)
    if is_log_spaced(run):
        times = np.append(0.0, np.geomspace(run.time[1], run.time[-1], min(len(times), _POINTS)))
    # A run with chance is a subclass, and has no smooth solution.
    if len(times) <= len(run.time) or type(run) is not Run or run.model.by_row:
        return run
    return run.resampled(times)


def is_log_spaced(run: Run) -> bool:
    """Such rows ask for a logarithmic axis of time."""
    if run.model.discrete or run.time[0] != 0 or len(run.time) < 4 or run.time[1] <= 0:
        return False
    factors = run.time[2:] / run.time[1:-1]
    return bool(run.time[-1] >= 100 * run.time[1] and np.allclose(factors, factors[0]))


def _drawing_times(
    model: Model, first: float, last: float, numbers: int, start: float = 0.0
) -> np.ndarray:
    most = max(20, min(_MOST_POINTS, _MOST_NUMBERS // max(1, numbers)))
    if model.dt is None:
        # Long runs get more, so that a yearly wave does not turn into a slow beat.
        wanted = min(most, max(_POINTS, int(last - first)))
        return np.unique(np.linspace(first, last, wanted + 1))
    steps = np.rint((np.array([first, last]) - start) / model.dt)
    # An odd stride keeps a cycle of two steps in view.
    stride = int((steps[1] - steps[0]) // most) | 1
    return start + np.append(np.arange(steps[0], steps[1], stride), steps[1]) * model.dt


def panels(run: Run, show: Sequence[str] | None = None) -> list[Panel]:
    """From top to bottom. `show` names states, outputs or expressions to draw instead of all."""
    limits = list(_limit_panels(run))
    if show is not None:
        return [*_chosen(run, show, limits), *_input_panels(run)]
    model = run.model
    aside = [curve for panel in limits for curve in panel.curves]
    states = _lines(run, model.of_kind(Kind.STATE))
    outputs = _lines(run, model.of_kind(Kind.OUTPUT))
    outputs = [curve for curve in outputs if not _repeats(curve, [*states, *aside])]
    by_group = list(_group_panels(run, {curve.name for curve in states}))
    return [
        *_by_scale("states", states, aside),
        *(panel for panel in by_group if panel.kind == "groups"),
        *_by_scale("outputs", outputs, []),
        *(_coloured_like(panel, states) for panel in limits),
        *_input_panels(run),
        *(panel for panel in by_group if panel.kind == "profile"),
    ]


def _coloured_like(panel: Panel, others: Sequence[Curve]) -> Panel:
    places = {curve.name: curve.place for curve in others}
    if not all(curve.name in places for curve in panel.curves):
        return panel
    return replace(panel, curves=tuple(replace(c, place=places[c.name]) for c in panel.curves))


def _flat(run: Run, variable: Variable) -> np.ndarray:
    """Shape (elements, times), or (elements, runs, times)."""
    array = run[variable.name]
    array = array.reshape(*array.shape[: array.ndim - len(variable.axes)], variable.size)
    return np.moveaxis(array, -1, 0)


def _lines(run: Run, variables: Sequence[Variable]) -> list[Curve]:
    places = style.palette_places(run.model)
    if any(v.axes for v in variables) and sum(v.size for v in variables) <= MOST_LINES:
        each = [curve for variable in variables for curve in _elements(run, variable)]
        return [replace(curve, place=at) for at, curve in enumerate(each)]
    lines = []
    for variable in variables:
        name, description, flat = variable.name, variable.description, _flat(run, variable)
        if not variable.axes:
            lines.append(Curve(name, description, run.time, flat[0], places[name]))
        elif adds_up(run, variable):
            total = flat.sum(axis=0)
            lines.append(Curve(f"sum({name})", description, run.time, total, places[name]))
        elif variable.size <= MOST_LINES:
            lines += [replace(c, place=len(lines) + c.place) for c in _elements(run, variable)]
        else:
            lines.append(Curve(f"highest {name}", description, run.time, flat.max(0), places[name]))
            lines.append(
                Curve(f"lowest {name}", "", run.time, flat.min(0), places[name] + MOST_LINES)
            )
    return lines


def _elements(run: Run, variable: Variable) -> list[Curve]:
    description = "" if variable.axes else variable.description
    pairs = zip(variable.elements, _flat(run, variable), strict=True)
    return [Curve(name, description, run.time, y, at) for at, (name, y) in enumerate(pairs)]


def _repeats(curve: Curve, others: Sequence[Curve]) -> bool:
    alike = (np.allclose(curve.y, other.y, rtol=1e-12, atol=0) for other in others)
    return any(curve.name == other.name for other in others) or any(alike)


def _by_scale(kind: str, curves: Sequence[Curve], aside: Sequence[Curve]) -> Iterator[Panel]:
    """Lines that would be too small to see get a panel of their own, unless they have one."""
    elsewhere, left = {curve.name for curve in aside}, list(curves)
    for turn in range(_SCALES):
        if not left:
            return
        least = 0.0 if turn == _SCALES - 1 else _DWARFED * max(curve.size for curve in left)
        small = [c for c in left if 0 < c.size < least and c.name not in elsewhere]
        here = [curve for curve in left if curve not in small]
        largest = sorted(here, key=lambda curve: -curve.size)[:_MOST_SCALAR_LINES]
        label = here[0].axis_label if len(here) == 1 else kind
        if len(largest) < len(here):
            label = f"{len(largest)} largest of {len(here):,}"
        yield Panel(kind, label, tuple(curve for curve in here if curve in largest))
        left = small


def _group_panels(run: Run, drawn: set[str]) -> Iterator[Panel]:
    """How the state of most interest is spread over its group."""
    model = run.model
    grouped = [v for v in model.of_kind(Kind.STATE) if v.axes and v.elements[0] not in drawn]
    if not grouped:
        return
    limited = model.needs(name for limit in model.limits for name in names_in(limit.value))
    variable = max(grouped, key=lambda v: (v.name in limited, v.name in model.infected))
    yield _spread(run, variable)


def _spread(run: Run, variable: Variable) -> Panel:
    axis = " and ".join(group.name for group in variable.axes)
    if variable.size <= MOST_LINES:
        return Panel("groups", f"{variable.name} by {axis}", tuple(_elements(run, variable)))
    flat = _flat(run, variable)
    first = variable.axes[0].first if len(variable.axes) == 1 else None
    x = np.arange(variable.size) + (first or 0)
    rows = np.unique(np.linspace(0, len(run.time) - 1, len(style.RAMP)).round().astype(int))
    unit = run.model.time_unit or "time"
    profiles = tuple(
        Curve(
            date(unit, run.time[row]) or f"{unit} {number(run.time[row], 4)}",
            "",
            x,
            flat[..., row].T,
            at,
        )
        for at, row in enumerate(rows)
    )
    labels = (element[len(variable.name) + 1 : -1] for element in variable.elements)
    ticks = tuple(labels) if first is None else ()
    return Panel("profile", f"{variable.name} by {axis}", profiles, axis=axis, ticks=ticks)


def _limit_panels(run: Run) -> Iterator[Panel]:
    """One for each `keep` line, or for each limited quantity."""
    together: dict[Any, list[Limit]] = {}
    for limit in (x for x in run.model.limits if not x.at_horizon):
        line = limit.span.line if limit.span and "[" in limit.label else None
        together.setdefault(line or limit.label, []).append(limit)
    for limits in list(together.values())[:_MOST_LIMIT_PANELS]:
        curves = [_limited(run, limit) for limit in limits]
        if len({curve.name for curve in curves}) > 1:
            nearest = sorted(curves, key=lambda c: -c.size / (abs(c.bound or 0) or 1))[:MOST_LINES]
            curves = [
                replace(c, place=at) for at, c in enumerate(c for c in curves if c in nearest)
            ]
        label = curves[0].axis_label if curves[0].name == curves[-1].name else "limited"
        yield Panel("limit", label, tuple(curves))


def _limited(run: Run, limit: Limit) -> Curve:
    model, bounds = run.model, np.unique(bound_of(run._experiment, limit))
    name = limit.value.name if isinstance(limit.value, Ref) and not limit.value.indices else ""
    description = model.by_name[name].description if name else ""
    bound = float(bounds[0]) if len(bounds) == 1 else None
    y = run[limit.label]
    return Curve(
        limit.label, description, run.time, y, style.palette_places(model).get(name, 1), bound
    )


def _input_panels(run: Run) -> Iterator[Panel]:
    model, schedules = run.model, run.schedules
    names = list(dict.fromkeys([*schedules, *model.inputs]))[:MOST_LINES]
    set_by_events = {a.target.name for event in model.events for a in event.assignments}
    curves, ranges = [], []
    for at, name in enumerate(names):
        variable = model.locate(name)[0]
        x, y = run.time, run[name]
        if name in schedules and variable.name not in set_by_events and run.runs is None:
            x, y = _exact_steps(schedules[name], x, y[0]) if not model.discrete else (x, y)
        curves.append(Curve(name, "" if variable.axes else variable.description, x, y, at))
        ranges.append(variable.bounds if variable.kind is Kind.INPUT else None)
    for panel in _by_scale("inputs", curves, []):
        spans = {span for curve, span in zip(curves, ranges, strict=True) if curve in panel.curves}
        span = spans.pop() if len(spans) == 1 else None
        yield replace(panel, span=span if span and np.isfinite(span).all() else None)


def _exact_steps(schedule: Schedule, times: np.ndarray, first: float) -> tuple[Any, Any]:
    inside = schedule.times[(schedule.times > times[0]) & (schedule.times < times[-1])]
    x = np.unique([times[0], *inside, times[-1]])
    return x, schedule.at(x, first)[0]


def _chosen(run: Run, show: Sequence[str], limits: Sequence[Panel]) -> Iterator[Panel]:
    if not show:
        raise UsageError("show must name at least one state, output or expression")
    model, curves, profiles = run.model, [], []
    for name in show:
        variable = model.by_name.get(name)
        if variable is None:
            curves.append(Curve(name, "", run.time, run[name]))
        elif variable.size <= MOST_LINES:
            curves += _elements(run, variable)
        else:
            profiles.append(_spread(run, variable))
    places = style.palette_places(model)
    own = all(curve.name in places for curve in curves)
    bounds = {curve.name: curve.bound for panel in limits for curve in panel.curves}
    curves = [
        replace(curve, place=places[curve.name] if own else at, bound=bounds.get(curve.name))
        for at, curve in enumerate(curves)
    ]
    if curves:
        yield Panel("states", curves[0].axis_label if len(curves) == 1 else "value", tuple(curves))
    yield from profiles
