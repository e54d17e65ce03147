"""A run as JSON, and for pandas and xarray."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.extras import require
from episteer.model.parts import Kind

if TYPE_CHECKING:
    from episteer.simulation.run import LimitCheck, Run


def plain(numbers: Any) -> Any:
    """A number or an array as JSON can hold it: lists, with None for what is not finite."""
    array = np.asarray(numbers)
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array, np.array(None))).tolist()


def plain_checks(checks: tuple[LimitCheck, ...]) -> list[dict[str, Any]]:
    return [
        {key: x if key == "label" else plain(x) for key, x in check._asdict().items()}
        for check in checks
    ]


def columns(run: Run, *kinds: Kind) -> dict[str, np.ndarray]:
    """Each element of the variables of `kinds`, with shape (times,) or (runs, times)."""
    found: dict[str, np.ndarray] = {}
    for kind in kinds:
        for variable in run.model.of_kind(kind):
            array = run[variable.name]
            array = array.reshape(*array.shape[: array.ndim - len(variable.axes)], variable.size)
            found.update(zip(variable.elements, np.moveaxis(array, -1, 0), strict=True))
    return found


def to_dict(run: Run) -> dict[str, Any]:
    result = {
        "time": plain(run.time),
        "values": {name: plain(x) for name, x in columns(run, Kind.STATE, Kind.OUTPUT).items()},
        "inputs": {name: plain(x) for name, x in columns(run, Kind.INPUT).items()},
        "peaks": {
            name: {"value": plain(peak.value), "time": plain(peak.time)}
            for name, peak in run.peaks.items()
        },
        "limits": plain_checks(run.limits),
        "warnings": list(run.warnings),
    }
    return result if run.runs is None else result | {"failed": run.failed.tolist()}


def to_pandas(run: Run) -> Any:
    pandas = require("pandas", "frames", "to_pandas")
    index = pandas.Index(run.time, name="time")
    if run.runs is not None:
        index = pandas.MultiIndex.from_product([range(run.runs), run.time], names=["run", "time"])
    flat = {name: x.ravel() for name, x in columns(run, Kind.STATE, Kind.OUTPUT).items()}
    return pandas.DataFrame(flat, index=index)


def to_xarray(run: Run) -> Any:
    xarray = require("xarray", "frames", "to_xarray")
    variables = run.model.of_kind(Kind.STATE, Kind.OUTPUT)
    taken = {variable.name for variable in variables}

    def free(name: str, used: list[str]) -> str:
        return free(name + "_", used) if name in taken or name in used else name

    leading = [free(name, []) for name in (["time"] if run.runs is None else ["run", "time"])]
    coordinates: dict[str, Any] = {leading[-1]: run.time}
    data = {}
    for variable in variables:
        dimensions = list(leading)
        for axis in variable.axes:
            labels: list[Any] = list(axis.labels if axis.first is None else map(int, axis.labels))
            clashing = [name for name, known in coordinates.items() if list(known) != labels]
            dimensions.append(free(axis.name, dimensions + clashing))
            coordinates[dimensions[-1]] = labels
        data[variable.name] = (dimensions, run[variable.name], {"long_name": variable.description})
    return xarray.Dataset(data, coords=coordinates)
