"""A model with the values, schedules and horizon that the user asked about."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.casadi_form import jacobian
from episteer.analysis.dynamics.system import Compiled, Snapshot, System, system_of
from episteer.analysis.dynamics.totals import state_for
from episteer.errors import NumericalError, UsageError
from episteer.language.reader import resized
from episteer.model.arrays import ArrayEvaluator, flatten
from episteer.model.limits import MAX_STEPS
from episteer.model.model import Model, require_model
from episteer.model.moving import with_moving
from episteer.model.parts import COMPUTED, SETTABLE, Kind, stages_name
from episteer.model.values import starting_values
from episteer.results import chosen
from episteer.simulation.experiment import DEFAULT_STEPS, horizon, one_time
from episteer.simulation.run import Run
from episteer.simulation.schedules import Schedule, read_schedules
from episteer.simulation.simulate import simulate

# How often rows are added around a crossing, to find its moment.
MOST_ZOOMS = 6
_MOST_REPEATS = 1000
_LEVELS = (Kind.PARAM, Kind.INPUT)


@dataclass(frozen=True)
class Setting:
    """`time` is the moment whose rates and input levels the analysis uses, if one was given.

    Runs begin at the time `resumed`, if that is set.
    """

    model: Model
    values: Mapping[str, Any]
    schedules: Mapping[str, Schedule]
    until: float | None = None
    time: float | None = None
    resumed: float | None = None

    @property
    def start(self) -> float:
        return self.model.start

    @cached_property
    def system(self) -> System:
        return self.system_at(self.moment)

    @property
    def moment(self) -> float:
        return self.start if self.time is None else self.time

    def system_at(self, time: float) -> System:
        return system_of(self.model, self.values_at(time), time)

    def values_at(self, time: float) -> dict[str, Any]:
        """The values, with the levels that the schedules have at `time`."""
        levels = {name: s.at(np.array([time]), np.nan)[0, 0] for name, s in self.schedules.items()}
        return {**self.values, **{name: x for name, x in levels.items() if not math.isnan(x)}}

    def varied(self, name: str, value: float) -> Setting:
        schedules = {key: schedule for key, schedule in self.schedules.items() if key != name}
        return replace(self, values={**self.values, name: value}, schedules=schedules)

    @property
    def horizon(self) -> float:
        usual = self.start + DEFAULT_STEPS * (self.model.dt or 1.0)
        given = (end for end in (self.until, self.model.until) if end is not None)
        return next((end for end in given if end > self.start), usual)

    @cached_property
    def switch_times(self) -> np.ndarray:
        """When a schedule, a timed event or a test on t changes something, after the start.

        An event that repeats is followed up to the horizon.
        """
        system, form = self.system, self.system.graphs.form
        tests = system.graphs.switches[np.flatnonzero(~system.graphs.state_switches).tolist(), :]
        roots = form.time - tests / casadi.densify(jacobian(tests, form.time))
        times = [Compiled(form, roots)(system, system.start)[:, 0]]
        value = ArrayEvaluator(system.model, system.arrays, at_start=True).expression
        for event in (event for event in system.model.events if event.timed):
            times.append(value(event.trigger))
            if event.period is not None:
                last = self.horizon if event.last is None else value(event.last)
                repeats = times[-1] + value(event.period) * np.arange(_MOST_REPEATS)
                times.append(repeats[repeats <= last])
        found = np.unique(np.concatenate([*times, *(s.times for s in self.schedules.values())]))
        return found[np.isfinite(found) & (found > self.start)]

    def grid(self, points: int, end: float | None = None) -> np.ndarray:
        """About `points` times up to `end` or the horizon, and one on each side of a switch."""
        start, end, dt = self.start, self.horizon if end is None else end, self.model.dt
        if dt:
            steps = math.floor((end - start) / dt + 1e-9)
            every = max(1, math.ceil(steps / points))
            return start + dt * np.union1d(np.arange(0, steps, every), steps)
        switches = self.switch_times[self.switch_times < end][:points]
        before = switches - 1e-9 * (switches - start)
        return np.unique([*np.linspace(start, end, points + 1), *switches, *before])

    def on_steps(self, times: np.ndarray) -> np.ndarray:
        """In discrete time, the step at or before each of `times`."""
        dt = self.model.dt
        return self.start + dt * np.floor((times - self.start) / dt + 1e-9) if dt else times

    def run(self, times: Any, rtol: float | None = None, atol: float | None = None) -> Run:
        values, inputs, dt = self.values or None, self.schedules or None, self.model.dt
        if dt and times[-1] - self.start > MAX_STEPS * dt:
            raise NumericalError(f"a run to {times[-1]:g} needs more than {MAX_STEPS:,} steps")
        start = self.start if self.resumed is None else self.resumed
        return simulate(
            self.model, times=times, values=values, inputs=inputs, rtol=rtol, atol=atol, start=start
        )

    def states_of(self, run: Run) -> np.ndarray:
        """The system's states along `run`, with shape (times, states)."""
        return series_of(self.system, run, Kind.STATE)

    @property
    def plain(self) -> Model:
        """The model as the engine runs it, with the stages of a stay as states."""
        return with_moving(self.model, self.schedules, self.values)


def values_from(system: System, states: np.ndarray) -> dict[str, Any]:
    """The values that start a system's model at `states`. No param follows the new start."""
    model, arrays = system.model, system.arrays_at(states)
    names = {variable.name for variable in model.of_kind(Kind.STATE)}
    given = {name: system.source.locate(name)[0].kind for name in system.values}
    values = {name: x for name, x in system.values.items() if given[name] in _LEVELS}
    for variable in model.of_kind(*SETTABLE):
        if not names.isdisjoint(model.needs([variable.name], through=(*COMPUTED, *_LEVELS))):
            values[variable.name] = arrays[variable.name][..., 0]
    return values


def _name_in(model: Model, name: str) -> str:
    """What `model` calls a variable of its system, which may stand for one of its totals."""
    totals = (v.name for v in model.of_kind(Kind.TOTAL) if state_for(model, v.name) == name)
    return name if name in model.by_name else next(totals, name)


def _arrays_of(system: System, run: Run, *kinds: Kind) -> dict[str, np.ndarray]:
    """A run has no memories, so each is given the present value of what it remembers."""
    model, memories = system.model, memories_of(system.model)
    arrays = {m.state: system.arrays[m.state] for m in memories}
    for variable in model.of_kind(*(SETTABLE if memories else kinds)):
        if variable.name not in arrays:
            arrays[variable.name] = np.moveaxis(run[_name_in(run.model, variable.name)], 0, -1)
    read = set().union(*(model.reads[memory.value] for memory in memories)) - arrays.keys()
    known = {name: np.moveaxis(run[name], 0, -1) for name in read if name in run.model.by_name}
    for _ in memories:
        present = ArrayEvaluator(model, arrays | known, run.time)
        arrays |= {memory.state: present.variable(memory.value) for memory in memories}
    return arrays


def series_of(system: System, run: Run, kind: Kind) -> np.ndarray:
    flat = flatten(system.model, _arrays_of(system, run, kind), kind)
    return np.broadcast_to(flat, (len(flat), len(run.time))).T


def systems_along(system: System, run: Run, rows: slice = slice(None)) -> list[System]:
    """The system as it is at each time of a run of its model."""
    arrays = {
        name: np.broadcast_to(array, (*array.shape[:-1], len(run.time)))[..., rows]
        for name, array in _arrays_of(system, run, *SETTABLE).items()
        if name not in system.graphs.form.constants
    }
    return system.cases(arrays, run.time[rows])


class Shown:
    """The states as the user knows them: the stages of a stay are summed, and memories left out."""

    def __init__(self, system: Snapshot) -> None:
        key = ("shown", id(system.source))
        # `places` has, for each state of the system, the place of its name, or -1.
        self.names, self.places = system.model.memo(key, lambda: _folding(system))
        self.plain = self.names == system.states

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The last axis of `states` is the system's, and that of the result is `names`."""
        if self.plain:
            return states
        sums = np.zeros((len(self.names) + 1, *states.shape[:-1]))
        np.add.at(sums, self.places, np.moveaxis(states, -1, 0))
        return np.moveaxis(sums[:-1], 0, -1)

    def named(self, states: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, (self(states) + 0.0).tolist(), strict=True))

    def among(self, mask: np.ndarray) -> tuple[str, ...]:
        return tuple(chosen(self.names, self(mask.astype(float)) > 0))


def _folding(system: Snapshot) -> tuple[tuple[str, ...], np.ndarray]:
    hidden = {memory.state for memory in memories_of(system.model)}
    stays = {stages_name(v.name): v for v in system.source.of_kind(Kind.STATE)}
    owners: list[str] = []
    for variable in system.model.of_kind(Kind.STATE):
        names = stays.get(variable.name, variable).elements
        own = [name for name in names for _ in range(variable.size // len(names))]
        owners += [""] * len(own) if variable.name in hidden else own
    names = tuple(dict.fromkeys(filter(None, (*system.source.states, *owners))))
    places = {name: place for place, name in enumerate(names)}
    return names, np.array([places.get(owner, -1) for owner in owners])


def _horizon(model: Model, until: Any) -> float:
    """`until` as a run reads it, except that it may lie between steps, or past any run."""
    if (end := one_time(model, until, "until")) <= 0 == model.start:
        raise UsageError(f"until must be positive, not {end:g}")
    return end if end > model.start else horizon(model, until)


def setting_of(
    model: Model,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: float | None = None,
    time: float | None = None,
) -> Setting:
    require_model(model)
    model = resized(model, values)
    starting_values(model, values)
    schedules = read_schedules(model, inputs)
    if any(schedule.runs for schedule in schedules.values()):
        raise UsageError("an analysis takes one schedule for each name, not a batch")
    until = None if until is None else _horizon(model, until)
    time = None if time is None else one_time(model, time, "the time")
    return Setting(model, dict(values or {}), schedules, until, time)


def crossing(time: np.ndarray, excess: np.ndarray, row: int, discrete: bool) -> float:
    """When `excess` passes zero on its way to `row`."""
    if discrete or row == 0 or not np.isfinite(excess[row]):
        return float(time[row])
    return float(np.interp(0.0, excess[row - 1 : row + 1], time[row - 1 : row + 1]))
