"""The files that `--input` takes: a table with a column of times, or a stored plan."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from episteer.cli import output
from episteer.dates import calendar_of
from episteer.errors import DataError, did_you_mean
from episteer.model.model import Model
from episteer.text import listed


def read_schedule_file(model: Model, path: str, name: str | None = None) -> dict[str, Any]:
    """The schedule of `name`, or every schedule in the file."""
    found = _from_plan(model, path) if path.lower().endswith(".json") else _from_table(model, path)
    return _all_of(model, found, path) if name is None else _one_of(model, found, path, name)


def _from_plan(model: Model, path: str) -> dict[str, Any]:
    from episteer.planning.storage import load_plan

    plan = load_plan(path).on_calendar_of(model.time_unit)
    if plan.feedback is not None:
        output.caution(
            f"{path} holds a feedback rule, and only the schedule that it once applied is "
            "replayed here; the command 'stress' runs the rule itself"
        )
    return dict(plan.schedule)


def _from_table(model: Model, path: str) -> dict[str, np.ndarray]:
    from episteer.tables.lookup import read_columns

    names = {*model.by_name, *model.inputs, *model.params}
    clocks = [word for word in ("time", "t", model.time_unit) if word not in names]
    dated = _dated(model, path)
    columns, warnings = dated or read_columns(path, known=[*names, *dict.fromkeys(clocks)])
    for warning in warnings:
        output.caution(warning)
    plural = f"{model.time_unit}s".casefold()
    clock = next((c for c in columns if c in clocks or c.casefold() == plural), None)
    if clock is None:
        raise DataError(
            f"{path} has no column of times",
            hint=f"call one 'time', and give it numbers in the model's unit ({model.time_unit})",
        )
    times = columns.pop(clock)
    distinct, counts = np.unique(times, return_counts=True)
    if (counts > 1).any():
        raise DataError(f"{path} has more than one row for time {distinct[counts > 1][0]:g}")
    if not columns:
        raise DataError(f"{path} has times, but no column of levels")
    return {name: np.column_stack([times, levels]) for name, levels in columns.items()}


def _dated(model: Model, path: str) -> tuple[dict[str, np.ndarray], tuple[str, ...]] | None:
    """The columns of a table that has one of dates, which becomes the column of times."""
    from episteer.tables.reader import read_table
    from episteer.tables.series import read_data

    if (calendar := calendar_of(model.time_unit)) is None:
        return None
    header = [name for name in read_table(path).header or () if name not in model.by_name]
    if (heading := next((name for name in header if name.casefold() == "date"), None)) is None:
        return None
    data = read_data(path, time=heading)
    if not data.dated:
        return None
    times, columns = calendar.time_of(data.time), dict(data.values)
    clock = "t" if "time" in model.by_name else "time"
    given = columns.pop(clock, times)
    if np.abs(calendar.date_of(given) - data.time).max() > np.timedelta64(1, "s"):
        hint = f"remove the column '{clock}' to go by the dates"
        raise DataError(f"the times and the dates in {path} disagree for this model", hint=hint)
    if gapped := [name for name, levels in columns.items() if np.isnan(levels).any()]:
        raise DataError(f"{path} has a gap in '{gapped[0]}'")
    return {clock: given, **columns}, data.warnings


def _all_of(model: Model, found: Mapping[str, Any], path: str) -> dict[str, Any]:
    """States and outputs are passed over, so that a table from `simulate --out` will do."""
    reported = {*model.states, *model.outputs}
    movable = {*model.inputs, *model.params, *model.by_name} - reported
    for name in found:
        if name not in movable and name not in reported:
            hint = did_you_mean(name, movable) or "say which input it is for, as in u=FILE"
            raise DataError(f"{path} has '{name}', which is no input or param", hint=hint)
    if not movable & found.keys():
        raise DataError(f"{path} has no schedule for an input or a param")
    return {name: steps for name, steps in found.items() if name in movable}


def _one_of(model: Model, found: Mapping[str, Any], path: str, name: str) -> dict[str, Any]:
    variable, position = model.locate(name)
    if name in found:
        return {name: found[name]}
    if position is None and (own := [each for each in variable.elements if each in found]):
        return {element: found[element] for element in own}
    if len(found) == 1 and next(iter(found)).partition("[")[0] not in model.by_name:
        return {name: next(iter(found.values()))}
    raise DataError(f"{path} has no schedule for '{name}'", hint=f"it has {listed([*found][:8])}")
