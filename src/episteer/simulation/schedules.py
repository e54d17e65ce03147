"""Schedules: the levels that an input or a param takes over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from episteer.dates import as_time
from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.model.values import as_numbers, batch_size, fixed_size

_FORMS = "give a schedule such as {0: 0.8, 65: 0.7, 90: 0}"


@dataclass(frozen=True, eq=False, init=False)
class Schedule:
    """Each of `levels` holds from its time in `times` on; before the first, the default does.

    Both have shape (switches,), or (runs, switches) to give each run of a batch its own.
    Of several levels at one time, the last counts.
    """

    times: np.ndarray
    levels: np.ndarray

    def __init__(self, times: ArrayLike, levels: ArrayLike) -> None:
        for name, given in (("times", times), ("levels", levels)):
            array = np.ascontiguousarray(as_numbers(given, f"a schedule's {name}"))
            if array.ndim > 2 or not array.size:
                raise UsageError(f"a schedule's {name} must have shape (k,) or (runs, k), k >= 1")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if self.times.shape[-1] != self.levels.shape[-1]:
            raise UsageError(
                f"a schedule has {self.times.shape[-1]} times but {self.levels.shape[-1]} levels"
            )
        if (self.times[..., 1:] < self.times[..., :-1]).any():
            raise UsageError("a schedule's times must not decrease")
        _ = self.runs

    @property
    def runs(self) -> int | None:
        parts = {"times": self.times, "levels": self.levels}
        return batch_size({name: len(part) for name, part in parts.items() if part.ndim == 2})

    def only(self, runs: Any) -> Schedule:
        """The schedule of one run, or of a slice of runs."""
        return Schedule(*(a[runs] if a.ndim == 2 else a for a in (self.times, self.levels)))

    def at(self, times: np.ndarray, before: Any) -> np.ndarray:
        """The levels at `times`, with shape (runs or 1, len(times)); `before` until the first."""
        switches = np.atleast_2d(self.times)
        if len(switches) == 1:
            passed = np.searchsorted(switches[0], times, side="right")[None]
        else:
            passed = np.zeros((len(switches), len(times)), dtype=np.intp)
            for column in switches.T:
                passed += column[:, None] <= times
        levels = np.take_along_axis(np.atleast_2d(self.levels), np.maximum(passed - 1, 0), axis=1)
        return np.where(passed > 0, levels, before)


def read_schedules(model: Model, inputs: Mapping[str, Any] | None) -> dict[str, Schedule]:
    """One schedule for each element named in `inputs`; a group's name covers all its elements."""
    if inputs is None:
        return {}
    if not hasattr(inputs, "items"):
        raise UsageError("inputs must map names to schedules, such as {'u': {0: 0.8, 90: 0}}")
    whole: dict[str, Schedule] = {}
    single: dict[str, Schedule] = {}
    for name, given in inputs.items():
        variable, position = model.locate(name)
        if variable.kind not in (Kind.INPUT, Kind.PARAM):
            raise UsageError(
                f"'{name}' is declared with '{variable.kind}', so it cannot follow a schedule",
                hint="a schedule moves an input or a param; an event can set a state",
            )
        if variable.name in model.sizes:
            raise fixed_size(variable.name)
        schedule = _as_schedule(model, name, given)
        if position is None:
            whole.update(dict.fromkeys(variable.elements, schedule))
        else:
            single[variable.element(position)] = schedule
    return whole | single


def as_times(given: Any, unit: str, what: str) -> Any:
    """`given`, which is one thing or a sequence, with each date in it as a time."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "fiu":
        return given
    if isinstance(given, list | tuple) or np.ndim(given) == 1:
        return [
            as_times(each, unit, what)
            if isinstance(each, list | tuple)
            else as_time(each, unit, what)
            for each in given
        ]
    return as_time(given, unit, what)


def _as_schedule(model: Model, name: str, given: Any) -> Schedule:
    if isinstance(given, Schedule):
        return given
    what = f"the schedule of '{name}'"
    if callable(given):
        raise UsageError(f"{what} is a function", hint=f"{_FORMS}, or use t in the model")
    if hasattr(given, "items"):
        keys = as_times([time for time, _ in given.items()], model.time_unit, f"a time in {what}")
        times = as_numbers(keys, f"each time in {what}")
        each = [as_numbers(level, f"each level in {what}") for _, level in given.items()]
        if not each or times.ndim != 1 or any(level.ndim > 1 for level in each):
            raise UsageError(f"{what} needs a level for each of its times", hint=_FORMS)
        batch_size({f"{name} at {t:g}": len(x) for t, x in zip(times, each, strict=True) if x.ndim})
        levels = np.stack(np.broadcast_arrays(*each), axis=-1)
    else:
        pairs = as_numbers(as_times(given, model.time_unit, f"a time in {what}"), what)
        if pairs.ndim == 0:
            return Schedule([model.start], [pairs])
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
            raise UsageError(f"{what} must be pairs of a time and a level", hint=_FORMS)
        times, levels = pairs.T
    order = np.argsort(times, kind="stable")
    return Schedule(times[order], levels[..., order])
