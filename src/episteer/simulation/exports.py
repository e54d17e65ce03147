"""A run's series as columns, and for pandas and xarray."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from episteer.dates import calendar_of
from episteer.extras import require
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.results import plain


class Series(Protocol):
    """A run, or a batch of them."""

    @property
    def model(self) -> Model: ...
    @property
    def time(self) -> np.ndarray: ...
    @property
    def runs(self) -> int | None: ...
    def __getitem__(self, name: str) -> np.ndarray: ...


def plain_checks(checks: Iterable[Any]) -> list[dict[str, Any]]:
    return [
        {key: x if key == "label" else plain(x) for key, x in check._asdict().items()}
        for check in checks
    ]


def columns(run: Series, *kinds: Kind) -> dict[str, np.ndarray]:
    """Each element of the variables of `kinds`, with shape (times,) or (runs, times)."""
    found: dict[str, np.ndarray] = {}
    for kind in kinds:
        for variable in run.model.of_kind(kind):
            array = run[variable.name]
            array = array.reshape(*array.shape[: array.ndim - len(variable.axes)], variable.size)
            found.update(zip(variable.elements, np.moveaxis(array, -1, 0), strict=True))
    return found


def dates(run: Series) -> dict[str, list[str | None]]:
    """The reported times as ISO dates under "date", if the model has a calendar."""
    calendar = calendar_of(run.model.time_unit)
    return {} if calendar is None else {"date": calendar.written(run.time)}


def to_pandas(run: Series) -> Any:
    pandas = require("pandas", "frames", "to_pandas")
    index = pandas.Index(run.time, name="time")
    flat = {name: x.ravel() for name, x in columns(run, Kind.STATE, Kind.OUTPUT).items()}
    if (calendar := calendar_of(run.model.time_unit)) is not None:
        index = pandas.DatetimeIndex(calendar.date_of(run.time), name="date")
        flat = {"time": np.tile(run.time, run.runs or 1)} | flat
    if run.runs is not None:
        index = pandas.MultiIndex.from_product([range(run.runs), index], names=["run", index.name])
    return pandas.DataFrame(flat, index=index)


def to_xarray(run: Series) -> Any:
    xarray = require("xarray", "frames", "to_xarray")
    variables = run.model.of_kind(Kind.STATE, Kind.OUTPUT)
    taken = {variable.name for variable in variables}

    def free(name: str, used: list[str]) -> str:
        return free(name + "_", used) if name in taken or name in used else name

    leading = [free(name, []) for name in (["time"] if run.runs is None else ["run", "time"])]
    coordinates: dict[str, Any] = {leading[-1]: run.time}
    if (calendar := calendar_of(run.model.time_unit)) is not None:
        coordinates[free("date", [])] = (leading[-1], calendar.date_of(run.time))
    data = {}
    for variable in variables:
        dimensions = list(leading)
        for axis in variable.axes:
            labels: list[Any] = list(axis.labels if axis.first is None else map(int, axis.labels))
            clashing = [
                name
                for name, known in coordinates.items()
                if isinstance(known, tuple) or list(known) != labels
            ]
            dimensions.append(free(axis.name, dimensions + clashing))
            coordinates[dimensions[-1]] = labels
        data[variable.name] = (dimensions, run[variable.name], {"long_name": variable.description})
    return xarray.Dataset(data, coords=coordinates)
