"""Everything that decides a run or a batch: model, values, schedules, horizon and tolerances."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.dates import as_time
from episteer.errors import UsageError
from episteer.kernels.discrete import step_ratio
from episteer.kernels.loop.events import GRID_SLACK
from episteer.model import limits
from episteer.model.arrays import ArrayEvaluator
from episteer.model.model import Model, require_model
from episteer.model.moving import with_moving
from episteer.model.parts import SETTABLE, Kind
from episteer.model.stays import with_stages
from episteer.model.values import as_numbers, batch_size, starting_values
from episteer.simulation.schedules import Schedule, as_times, read_schedules
from episteer.text import moment

DEFAULT_RTOL = 1e-9
DEFAULT_STEPS = 100
_RTOL_RANGE = (1e-14, 0.1)
_OFF_GRID = 1e-6


@dataclass(frozen=True, eq=False)
class Experiment:
    """`model` is `declared` with stays in stages, and the followers of moving params as lets.

    `arrays` has the values at `start`, laid out for `ArrayEvaluator`. `runs` is None for a
    single run, and `atol` is None where it follows the model's scale.
    """

    declared: Model
    model: Model
    arrays: Mapping[str, np.ndarray]
    schedules: Mapping[str, Schedule]
    overridden: tuple[str, ...]
    runs: int | None
    start: float
    end: float
    rtol: float
    atol: float | None
    threads: int | None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the model, and one for each series that the run outlasts."""
        found, unit = list(self.model.warnings), self.model.time_unit
        for variable in self.model.series:
            assert variable.series is not None
            first, last = variable.series.times[[0, -1]]
            if self.start < first:
                when = moment(unit, first)
                found.append(f"{variable.name} begins {when}; its first value holds before that")
            if self.end > last:
                when = moment(unit, last)
                found.append(f"{variable.name} ends {when}; its last value holds after that")
        return tuple(found)

    def only(self, runs: int | slice) -> Experiment:
        """One run of a batch as a single run, or a slice of it as a smaller batch."""
        if self.runs is None:
            return self
        part = runs if isinstance(runs, slice) else slice(runs, runs + 1)
        return replace(
            self,
            arrays={n: a if a.shape[-1] == 1 else a[..., part] for n, a in self.arrays.items()},
            schedules={name: schedule.only(runs) for name, schedule in self.schedules.items()},
            runs=len(range(self.runs)[runs]) if isinstance(runs, slice) else None,
        )

    def evaluator(
        self, names: Iterable[str], times: np.ndarray, recorded: Mapping[str, np.ndarray]
    ) -> ArrayEvaluator:
        """An evaluator for `names` whose cases are each run at each of `times`.

        `recorded` has what the kernel carried, with shape (*variable, runs, times).
        """
        model, runs = self.model, self.runs or 1
        known = {}
        for name in model.needs(names):
            variable = model.by_name[name]
            if name in recorded:
                known[name] = recorded[name].reshape(*variable.shape, runs * len(times))
            elif variable.kind in (*SETTABLE, Kind.TOTAL):
                array = self._held(name, times)
                if array.shape[-2:] != (1, 1):
                    array = np.broadcast_to(array, (*variable.shape, runs, len(times)))
                known[name] = array.reshape(*variable.shape, -1)
        return ArrayEvaluator(model, known, np.tile(times, runs), rows=len(times))

    def _held(self, name: str, times: np.ndarray) -> np.ndarray:
        array = self.arrays[name][..., None]
        located = ((self.model.locate(element), s) for element, s in self.schedules.items())
        moved = [(position, s) for (variable, position), s in located if variable.name == name]
        if not moved:
            return array
        array = np.array(np.broadcast_to(array, (*array.shape[:-2], self.runs or 1, len(times))))
        for position, schedule in moved:
            array[position or ...] = schedule.at(_due(self.model, times), array[position or ...])
        return array


def prepare(
    model: Model,
    *,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    start: float | None = None,
) -> Experiment:
    """Check the arguments that all ways of running a model share."""
    require_model(model)
    if model.sizes:
        from episteer.language.reader import resized

        model = resized(model, values)
    start, staged = first_time(model, start), with_stages(model)
    schedules = read_schedules(model, inputs)
    begun = starting_values(staged, values, start)
    overridden = tuple(values) if values is not None else ()
    runs = begun.runs
    if schedules:
        sizes = {"values": runs} | {f"the schedule of {n}": s.runs for n, s in schedules.items()}
        runs = batch_size({name: size for name, size in sizes.items() if size})
        # What is computed from a scheduled name at the start sees the level that it starts at.
        opening = {}
        for name, schedule in schedules.items():
            variable, position = model.locate(name)
            before = begun.arrays[variable.name][position or ...]
            level = schedule.at(_due(model, np.array([start])), before[:, None])[:, 0]
            if np.isfinite(level).all():
                opening[name] = level[0] if len(level) == 1 else level
        begun = starting_values(staged, {**(values or {}), **opening}, start)
    if model.stays and (overridden or schedules):
        from episteer.language.forms.stays import check_values

        check_values(model, begun.arrays, schedules)
    return Experiment(
        model,
        with_moving(model, schedules, overridden),
        begun.arrays,
        schedules,
        overridden,
        runs,
        start,
        horizon(model, until, start),
        DEFAULT_RTOL if rtol is None else _checked_rtol(rtol),
        None if atol is None else _checked_atol(atol),
        None if threads is None else whole_number(threads, "threads"),
    )


def first_time(model: Model, start: Any) -> float:
    """`start`, or else the model's own."""
    return model.start if start is None else one_time(model, start, "start")


def one_time(model: Model, value: Any, name: str) -> float:
    """A number, or a date if the model has a calendar."""
    return one_number(
        value if type(value) is float else as_time(value, model.time_unit, name), name
    )


def one_number(value: Any, name: str) -> float:
    if isinstance(value, (float, int)) and abs(value) < 1e308:
        return float(value)
    array = as_numbers(value, name)
    if array.ndim:
        raise UsageError(f"{name} must be one number")
    return float(array)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    number = one_number(value, name)
    if not number.is_integer() or number < least:
        raise UsageError(f"{name} must be a whole number, at least {least}, not {value}")
    return int(value)


def _checked_rtol(value: Any) -> float:
    rtol = one_number(value, "rtol")
    if not _RTOL_RANGE[0] <= rtol <= _RTOL_RANGE[1]:
        raise UsageError(f"rtol must be from {_RTOL_RANGE[0]} to {_RTOL_RANGE[1]}, not {rtol:g}")
    return rtol


def _checked_atol(value: Any) -> float:
    atol = one_number(value, "atol")
    if atol <= 0:
        hint = "leave it out, and it follows the model's scale"
        raise UsageError(f"atol must be positive, not {atol:g}", hint=hint)
    return atol


def _due(model: Model, times: np.ndarray) -> np.ndarray:
    return times if model.dt is None else times + model.dt * GRID_SLACK


def horizon(model: Model, until: Any, start: float | None = None) -> float:
    """`until`, or else the model's own horizon."""
    start = model.start if start is None else start
    if until is None:
        until = start + DEFAULT_STEPS * (model.dt or 1.0) if model.until is None else model.until
    end = one_time(model, until, "until")
    if _counts_from_start(model, start, end, end):
        end += start
    if end < start:
        raise UsageError(f"the horizon, {end:g}, is before the start, {start:g}")
    if model.dt is None:
        return end
    if (end - start) / model.dt > limits.MAX_STEPS:
        raise UsageError(f"a run to {end:g} needs more than {limits.MAX_STEPS:,} steps, the limit")
    return float(_on_grid(model.dt, np.array([end]), start)[0])


def _counts_from_start(model: Model, start: float, first: float, last: float) -> bool:
    """From 2010, a time such as 10 can only be a length."""
    return start == model.start and first >= 0 and last < start / 2


def _on_grid(dt: float, times: np.ndarray, start: float) -> np.ndarray:
    steps = np.rint((times - start) / dt)
    off = np.abs(times - start - steps * dt) > _OFF_GRID * dt
    if off.any():
        raise UsageError(
            f"the model moves in steps of {dt:g}, so it has no value at time {times[off][0]:g}"
        )
    numerator, denominator = step_ratio(dt)
    return start + steps * numerator / denominator


def given_times(model: Model, times: Any, start: float, end: float = math.inf) -> np.ndarray:
    if isinstance(times, range):
        check_result_size(max(0, (times.stop - times.start) // times.step))
        array = np.arange(times.start, times.stop, times.step, dtype=float)
    else:
        array = as_numbers(as_times(times, model.time_unit, "a time"), "times")
        array = array if array.ndim else array[None]
    if array.ndim != 1 or not array.size:
        raise UsageError("times must be a list of at least one number")
    if np.count_nonzero(array[1:] < array[:-1]):
        raise UsageError("times must not decrease")
    if start and _counts_from_start(model, start, array.item(0), array.item(-1)):
        array = array + start
    if array.item(0) < start:
        raise UsageError(f"times begin at {array[0]:g}, before the start, {start:g}")
    array = array if model.dt is None else _on_grid(model.dt, array, start)
    if array.item(-1) > end:
        raise UsageError(f"times go on to {array[-1]:g}, past the horizon, {end:g}")
    array.flags.writeable = False
    return array


def regular_times(model: Model, start: float, end: float, step: float | None) -> np.ndarray:
    """A row every `step`, and one at the end."""
    step = (model.dt or 1.0) if step is None else one_number(step, "step")
    if step <= 0:
        raise UsageError(f"the step must be positive, not {step:g}")
    check_result_size((end - start) / step * max(1, len(model.states)))
    numerator, denominator = step_ratio(step)
    count = max(int(np.ceil((end - start) / step - 1e-9)), int(end > start))
    times = np.append(start + np.arange(count) * numerator / denominator, end)
    return times if model.dt is None else _on_grid(model.dt, times, start)


def check_result_size(numbers: float) -> None:
    if numbers > limits.MAX_RESULT_NUMBERS:
        raise UsageError(
            f"the result would hold {numbers:.3g} numbers; "
            f"the limit is {limits.MAX_RESULT_NUMBERS:,}",
            hint="report fewer times, or use sweep, which keeps no trajectories",
        )
