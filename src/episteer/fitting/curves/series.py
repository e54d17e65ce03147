"""A series beside its fitted curve and forecast, and all of them as one table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from episteer.results import Record
from episteer.tables.times import written

_BAND = ("expected", "low", "high", "report_low", "report_high")


class _Timed(Record):
    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"time": written(self.time)}  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Curve(_Timed):
    """What the model expects, with 95% bounds on that and on a single report."""

    time: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    report_low: np.ndarray
    report_high: np.ndarray


@dataclass(frozen=True)
class Series(_Timed):
    """One column beside its fit. `spread` is the noise's sd or size, if it has just one."""

    _hidden: ClassVar[tuple[str, ...]] = ("curve",)

    match: str
    noise: str
    spread: float | None
    time: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    curve: Curve
    forecast: Curve | None


def curve_columns(every: Mapping[str, Series]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {name: [] for name in ("series", "time", "observed", *_BAND)}
    for name, series in every.items():
        # Replicates share a time, but may differ in the other columns that the curve reads.
        own = np.array_equal(series.curve.time, series.time)
        reported = slice(None) if own else np.searchsorted(series.curve.time, series.time)
        for curve, rows in ((series.curve, reported), (series.forecast, slice(None))):
            if curve is not None:
                times = written(curve.time[rows])
                past = curve is series.curve
                columns["series"] += [name] * len(times)
                columns["time"] += times
                columns["observed"] += series.observed.tolist() if past else [None] * len(times)
                for part in _BAND:
                    columns[part] += getattr(curve, part)[rows].tolist()
    return columns
