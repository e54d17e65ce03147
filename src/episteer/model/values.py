"""The values of all params, inputs and states at the start, after the user's overrides."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from episteer.dates import as_time
from episteer.errors import ModelError, UsageError
from episteer.model.aligning import aligned
from episteer.model.arrays import ArrayEvaluator
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind, Variable, stages_name, unspread_name

_STORED = (*SETTABLE, Kind.TOTAL)
_MOST_SOURCES_NAMED = 6
Overrides = dict[str, dict[tuple[int, ...] | None, np.ndarray]]


class Start(NamedTuple):
    """`arrays` is laid out for `ArrayEvaluator`. `runs` is None unless a value was a batch."""

    arrays: Mapping[str, np.ndarray]
    runs: int | None = None


def starting_values(
    model: Model, values: Mapping[str, Any] | None = None, time: float | None = None
) -> Start:
    """Apply `values`, and recompute every default that is written in terms of them."""
    defaults = model.memo("defaults", lambda: _defaults(model))
    if values is None:
        return Start(defaults)
    overrides, runs = _read_overrides(model, values)
    for name in model.sizes:
        if name in overrides and (overrides[name][None] != defaults[name]).any():
            raise fixed_size(name)
    stale = model.memo(("stale", *overrides), lambda: _stale(model, overrides))
    evaluator = ArrayEvaluator(model, defaults, time, at_start=True)
    for variable in stale:
        given = overrides.get(variable.name, {})
        array = given[None] if None in given else evaluator.define(variable)
        for position, element in given.items():
            if position is not None:
                cases = max(array.shape[-1], len(element))
                array = np.array(np.broadcast_to(array, (*variable.shape, cases)))
                array[position] = element
        evaluator.known[variable.name] = array
    return Start(evaluator.known, runs)


def fixed_size(name: str) -> UsageError:
    return UsageError(
        f"'{name}' decides how many elements or stages the model has, so it cannot vary here",
        hint="give it one value, or change it in the model's text",
    )


def _defaults(model: Model) -> dict[str, np.ndarray]:
    evaluator = ArrayEvaluator(model, {}, at_start=True)
    arrays = {v.name: evaluator.variable(v.name) for v in model.order if v.kind in _STORED}
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def _stale(model: Model, overrides: Overrides) -> list[Variable]:
    changed = set(overrides)
    for variable in model.order:
        if not changed.isdisjoint(model.reads[variable.name]):
            changed.add(variable.name)
    return [v for v in model.order if v.name in changed and v.kind in _STORED]


def _read_overrides(model: Model, values: Mapping[str, Any]) -> tuple[Overrides, int | None]:
    if not hasattr(values, "items"):
        raise UsageError("values must map names to numbers, such as {'beta': 0.3}")
    overrides: Overrides = {}
    batches: dict[str, int] = {}
    for name, value in values.items():
        variable, position = model.locate(name)
        variable = model.by_name.get(unspread_name(variable.name), variable)
        stages = model.by_name.get(stages_name(variable.name))
        if variable.kind not in _STORED and stages is None:
            raise UsageError(
                f"'{name}' is computed, so it cannot be set", hint=_set_instead(model, variable)
            )
        shape = variable.shape if position is None else ()
        if not isinstance(value, float):
            value = as_time(value, model.time_unit, f"the value of '{name}'")
        if not shape and isinstance(value, float) and math.isfinite(value):
            array = np.array([value])
        elif (array := as_numbers(value, f"the value of '{name}'")).shape in ((), shape):
            whole = aligned(value, array, variable) if array.shape else np.full(shape, array)
            array = whole[..., None]
        elif array.shape[1:] == shape and len(array):
            batches[name] = len(array)
            array = np.moveaxis(aligned(value, array, variable) if shape else array, 0, -1)
        else:
            wanted = f"an array of shape {shape}, " if shape else ""
            raise UsageError(
                f"the value of '{name}' has shape {array.shape}",
                hint=f"give one number, {wanted}or one of shape {('runs', *shape)} for a batch",
            )
        if stages is not None and variable.kind not in _STORED:
            # Those who are there at the start are in the first stage of their stay.
            if position is None:
                first = np.arange(stages.shape[-1]) == 0
                array = array[..., None, :] * first[:, None]
            variable, position = stages, position and (*position, 0)
        overrides.setdefault(variable.name, {})[position] = array
    return overrides, batch_size(batches)


def _set_instead(model: Model, computed: Variable) -> str:
    used = model.needs([computed.name])
    sources = [f"'{v.name}'" for v in model.of_kind(*SETTABLE) if v.name in used]
    if 0 < len(sources) <= _MOST_SOURCES_NAMED:
        return f"set what it is computed from: {', '.join(sources)}"
    return "set a param, an input or a starting value"


def batch_size(lengths: Mapping[str, int]) -> int | None:
    """The number of runs on which all of `lengths` must agree."""
    if not lengths:
        return None
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise UsageError(f"a batch needs the same number of values for each name, but {listed}")
    return next(iter(lengths.values()))


def as_numbers(value: Any, what: str) -> np.ndarray:
    """A private copy of `value` as an array of finite floats."""
    try:
        given = np.asarray(value)
        if given.dtype.kind in "cmM":  # complex numbers, durations and dates
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise UsageError(f"{what} must be a number or an array of numbers: {value!r:.60}") from None
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise UsageError(f"{what} must be finite, not {array[~np.isfinite(array)].flat[0]}")
    return array


def require_finite(model: Model, start: Start, names: set[str]) -> None:
    """Refuse a start at which one of `names` is not a number, and point at its line."""
    for variable in model.order:
        if variable.name in names and variable.name in start.arrays:
            bad = ~np.isfinite(start.arrays[variable.name].reshape(variable.size, -1)).all(axis=1)
            if bad.any():
                element = variable.elements[int(bad.argmax())]
                raise ModelError(f"'{element}' is not a finite number at the start", variable.span)
