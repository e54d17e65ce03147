"""A model with the values, schedules and horizon that the user asked about."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from episteer.analysis.dynamics.casadi_form import column, jacobian
from episteer.analysis.dynamics.system import Compiled, System, system_of
from episteer.analysis.dynamics.totals import name_in
from episteer.errors import NumericalError, UsageError
from episteer.model.arrays import flatten
from episteer.model.limits import MAX_STEPS
from episteer.model.model import Model, require_model
from episteer.model.parts import SETTABLE, Kind
from episteer.model.values import starting_values
from episteer.simulation.experiment import DEFAULT_STEPS, one_number
from episteer.simulation.run import Run
from episteer.simulation.schedules import Schedule, read_schedules
from episteer.simulation.simulate import simulate

# How often rows are added around a crossing, to find its moment.
MOST_ZOOMS = 6


@dataclass(frozen=True)
class Setting:
    """`time` is the moment whose rates and input levels the analysis uses, if one was given."""

    model: Model
    values: Mapping[str, Any]
    schedules: Mapping[str, Schedule]
    until: float | None = None
    time: float | None = None

    @cached_property
    def system(self) -> System:
        return self.system_at(self.time or 0.0)

    def system_at(self, time: float) -> System:
        """The system with the levels that the schedules have at `time`."""
        levels = {name: s.at(np.array([time]), np.nan)[0, 0] for name, s in self.schedules.items()}
        begun = {name: level for name, level in levels.items() if not math.isnan(level)}
        return system_of(self.model, {**self.values, **begun}, time)

    @property
    def horizon(self) -> float:
        return self.until or self.model.until or DEFAULT_STEPS * (self.model.dt or 1.0)

    @cached_property
    def switch_times(self) -> np.ndarray:
        """When a schedule, a timed event or a test on t changes something, after the start."""
        system, form = self.system, self.system.graphs.form
        moments = column(form.expression(e.trigger) for e in system.model.events if e.timed)
        tests = system.graphs.switches[np.flatnonzero(~system.graphs.state_switches).tolist(), :]
        roots = form.time - tests / casadi.densify(jacobian(tests, form.time))
        times = [Compiled(form, column([moments, roots]))(system, system.start)[:, 0]]
        found = np.unique(np.concatenate([*times, *(s.times for s in self.schedules.values())]))
        return found[np.isfinite(found) & (found > 0)]

    def grid(self, points: int, end: float | None = None) -> np.ndarray:
        """About `points` times up to `end` or the horizon, and one on each side of a switch."""
        end, dt = end or self.horizon, self.model.dt
        if dt:
            steps = math.floor(end / dt + 1e-9)
            return dt * np.union1d(np.arange(0, steps, max(1, math.ceil(steps / points))), steps)
        switches = self.switch_times[self.switch_times < end][:points]
        return np.unique([*np.linspace(0, end, points + 1), *switches, *switches * (1 - 1e-9)])

    def on_steps(self, times: np.ndarray) -> np.ndarray:
        """In discrete time, the step at or before each of `times`."""
        dt = self.model.dt
        return dt * np.floor(times / dt + 1e-9) if dt else times

    def run(self, times: Any, rtol: float | None = None) -> Run:
        values, inputs = self.values or None, self.schedules or None
        if self.model.dt and times[-1] > MAX_STEPS * self.model.dt:
            raise NumericalError(f"a run to {times[-1]:g} needs more than {MAX_STEPS:,} steps")
        return simulate(self.model, times=times, values=values, inputs=inputs, rtol=rtol)

    def states_of(self, run: Run) -> np.ndarray:
        """The system's states along `run`, with shape (times, states)."""
        return series_of(self.system, run, Kind.STATE)


def series_of(system: System, run: Run, kind: Kind) -> np.ndarray:
    names = (variable.name for variable in system.model.of_kind(kind))
    arrays = {name: np.moveaxis(run[name_in(run.model, name)], 0, -1) for name in names}
    flat = flatten(system.model, arrays, kind)
    return np.broadcast_to(flat, (len(flat), len(run.time))).T


def systems_along(system: System, run: Run, rows: slice = slice(None)) -> list[System]:
    """The system as it is at each time of a run of its model."""
    names = (v.name for v in system.model.of_kind(*SETTABLE))
    arrays = {
        name: np.moveaxis(run[name_in(run.model, name)][rows], 0, -1)
        for name in names
        if name not in system.graphs.form.constants
    }
    return system.cases(arrays, run.time[rows])


def setting_of(
    model: Model,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: float | None = None,
    time: float | None = None,
) -> Setting:
    require_model(model)
    starting_values(model, values)
    schedules = read_schedules(model, inputs)
    if any(schedule.runs for schedule in schedules.values()):
        raise UsageError("an analysis takes one schedule for each name, not a batch")
    until = None if until is None else one_number(until, "until")
    if until is not None and until <= 0:
        raise UsageError(f"until must be positive, not {until:g}")
    time = None if time is None else one_number(time, "the time")
    return Setting(model, dict(values or {}), schedules, until, time)


def crossing(time: np.ndarray, excess: np.ndarray, row: int, discrete: bool) -> float:
    """When `excess` passes zero on its way to `row`."""
    if discrete or row == 0 or not np.isfinite(excess[row]):
        return float(time[row])
    return float(np.interp(0.0, excess[row - 1 : row + 1], time[row - 1 : row + 1]))
