"""A series as a formula in `t`, which all can read, and as schedules, which run quickly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from episteer.errors import Span
from episteer.model.expressions import (
    Data,
    Expr,
    Index,
    Loop,
    Number,
    Ref,
    Sum,
    Time,
    call,
    is_call,
    rewrite,
)
from episteer.model.model import Model
from episteer.model.parts import Assignment, Kind, Series, Variable

_LONG_AGO = -1e300


def series_variable(name: str, series: Series, span: Span | None) -> Variable:
    times, values = series.times, series.values
    loop = Loop("#row", 0, len(times) - 1)
    since, until, level, slope = (
        Data(column, (Index.along(loop),))
        for column in (times[:-1], times[1:], values[:-1], series.slopes[:-1])
    )
    value: Expr = Number(float(values[-1]))
    if loop.size:
        within = call("and", call("ge", Time(), since), call("lt", Time(), until))
        between = Sum(loop, call("if", within, _line(series, level, slope, since), 0))
        value = call("if", call("lt", Time(), float(times[-1])), between, value)
        value = call("if", call("lt", Time(), float(times[0])), float(values[0]), value)
    return replace(Variable.scalar(name, Kind.LET, value), span=span, series=series)


def _line(series: Series, level: Expr, slope: Expr, since: Expr) -> Expr:
    if series.held:
        return level
    return call("add", level, call("mul", slope, call("sub", Time(), since)))


def for_kernel(model: Model) -> Model:
    """Each series reads params that follow `schedules_of` the model.

    A kernel knows no reported rows, so `new(flow)` is not a number there.
    """
    if not (model.series or model.by_row):
        return model
    variables = []
    for variable in model.variables:
        if variable.series is not None:
            names = _names(variable)
            variables += [Variable.scalar(name, Kind.PARAM, Number(0.0)) for name in names]
            line = Assignment(Ref(variable.name), _line(variable.series, *map(Ref, names)))
            variable = replace(variable, definition=(line,), series=None)
        elif variable.name in model.by_row:
            pieces = (replace(p, value=rewrite(p.value, _no_rows)) for p in variable.definition)
            variable = replace(variable, definition=tuple(pieces))
        variables.append(variable)
    return replace(model, variables=tuple(variables))


def _no_rows(node: Expr) -> Expr:
    return Number(np.nan) if is_call(node, "new") else node


def _names(variable: Variable) -> list[str]:
    return [f"{part} of {variable.name}" for part in ("level", "slope", "since")]


def schedules_of(model: Model) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The name, the switching times and the levels of each param that `for_kernel` adds."""
    return model.memo("series schedules", lambda: list(_schedules(model)))


def _schedules(model: Model) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for variable in model.series:
        series = variable.series
        assert series is not None
        columns = (series.values, series.slopes, series.times)
        before = (series.values[0], 0.0, series.times[0])
        for name, first, column in zip(_names(variable), before, columns, strict=True):
            times, levels = np.append(_LONG_AGO, series.times), np.append(first, column)
            changes = np.append(True, np.diff(levels) != 0)
            yield name, times[changes], levels[changes]
