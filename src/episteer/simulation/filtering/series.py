"""Series of reports as plain arrays, and the times at which a filter must stop for them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from episteer.errors import DataError, UsageError
from episteer.model.expressions import Expr
from episteer.model.model import Model
from episteer.model.parts import NOISES
from episteer.simulation.experiment import given_times
from episteer.simulation.failures import when
from episteer.simulation.stochastic.observing import formula_of

COUNTING = ("poisson", "negbin", "binomial")
# Times that differ by less than this share of their size are one time.
_SAME_TIME = 1e-11

# The number of a series, and a row of it.
Report = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Series:
    """Each row is a report about the time from `begin` to `end`. A value of NaN is yet to come.

    `args` are those of an `Observation`. They may use `columns`, which have a number for each row.
    Messages name a report by its time in `at`, or else by its end.
    """

    name: str
    noise: str
    args: tuple[Expr, ...]
    begin: np.ndarray
    end: np.ndarray
    values: np.ndarray
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    at: np.ndarray | None = None

    def __post_init__(self) -> None:
        if len(NOISES.get(self.noise, ())) != len(self.args) or not self.args:
            raise UsageError(f"'{self.noise}' with {len(self.args)} arguments is not a noise")
        columns = {name: np.array(x, dtype=float) for name, x in self.columns.items()}
        object.__setattr__(self, "columns", columns)
        for name in ("begin", "end", "values"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
        arrays = self.begin, self.end, self.values, *columns.values()
        if any(array.shape != (self.end.size,) for array in arrays):
            raise UsageError(f"the arrays of '{self.name}' must have one number for each report")
        if not (np.isfinite(self.begin) & np.isfinite(self.end) & (self.begin <= self.end)).all():
            raise UsageError(f"each report of '{self.name}' needs a beginning, and then an end")

    def report(self, model: Model, row: int) -> str:
        time = (self.end if self.at is None else self.at)[row]
        return f"the report of '{self.name}' for {when(model, time)}"

    def check(self, model: Model, rows: np.ndarray, values: np.ndarray) -> None:
        """Refuse `values`, whose last axis is `rows`, if the noise could never give them."""

        def refuse(wrong: np.ndarray, why: str, hint: str = "") -> None:
            wrong = wrong & ~np.isnan(values)
            if wrong.any():
                at = tuple(np.argwhere(wrong)[0])
                report = self.report(model, rows[at[-1]])
                raise DataError(f"{report} is {values[at]:.12g}, {why}", hint=hint)

        refuse(np.isinf(values), "which is no finite number")
        if self.noise in COUNTING:
            wrong = (values < 0) | (values != np.floor(values))
            refuse(wrong, f"but {self.noise} noise gives whole numbers from 0 up")
        if self.noise == "lognormal":
            hint = "for counts, use poisson or negbin"
            refuse(values <= 0, "but lognormal noise gives only positive numbers", hint)
        for name, column in self.columns.items():
            refuse(~np.isfinite(column[rows]), f"but '{name}' has no value there")
            if self.noise == "binomial" and getattr(self.args[0], "name", None) == name:
                refuse(values > column[rows], f"which is more than '{name}'")


class Timetable:
    """`times` are the stops, of which the first is the start.

    `begins` and `ends` have each row's stop, by series. `due` lists the series and rows that end
    at a stop, and `read_until` the last stop at which a rise since this one is needed.
    """

    def __init__(
        self, model: Model, series: Sequence[Series], start: float, more: np.ndarray
    ) -> None:
        if len({each.name for each in series}) < len(series):
            raise UsageError("two series of reports have the same name")
        self.series = tuple(series)
        self.formulas = [formula_of(model, x.noise, x.args, x.columns) for x in series]
        begins = []
        for each, formula in zip(series, self.formulas, strict=True):
            each.check(model, np.arange(len(each.end)), each.values)
            if (early := each.end < start - slack(start)).any():
                report = each.report(model, int(early.argmax()))
                raise DataError(f"{report} is from before the start, {when(model, start)}")
            begins.append(each.begin if formula.risen else each.end)
        times = np.concatenate([[start], more, *begins, *(each.end for each in series)])
        times = np.unique(np.maximum(times, start))
        firsts = times[np.append(True, np.diff(times) > slack(times[1:]))]
        self.times = given_times(model, firsts, start)

        def stops(times: np.ndarray) -> list[int]:
            return (np.searchsorted(firsts, np.maximum(times, start), "right") - 1).tolist()

        self.begins, self.ends = list(map(stops, begins)), [stops(each.end) for each in series]
        self.due: dict[int, list[Report]] = defaultdict(list)
        self.read_until: dict[int, int] = {}
        for number, formula in enumerate(self.formulas):
            for row, (begin, end) in enumerate(
                zip(self.begins[number], self.ends[number], strict=True)
            ):
                self.due[end].append((number, row))
                if formula.risen:
                    self.read_until[begin] = max(end, self.read_until.get(begin, 0))
        self.due = dict(self.due)

    @property
    def reported(self) -> np.ndarray:
        """The stops' times at which some report has a value."""
        return self.times[np.unique(np.concatenate([[], *self._known_ends()])).astype(int)]

    def _known_ends(self) -> list[np.ndarray]:
        both = zip(self.series, self.ends, strict=True)
        return [np.array(ends, int)[~np.isnan(each.values)] for each, ends in both]

    @property
    def last_report(self) -> float:
        """The time of the last that has a value."""
        known = (x.end[~np.isnan(x.values)].max(initial=-np.inf) for x in self.series)
        return float(max(self.times[0], *known, -np.inf))

    @property
    def spacing(self) -> float | None:
        """The usual time from one report to the next, in the series that has them most often.

        Rows to come count only if there are no others, so a forecast moves as its fit did.
        """
        every = self._known_ends() if len(self.reported) else self.ends
        gaps = [np.diff(self.times[np.unique([0, *ends])]) for ends in every]
        return min((float(np.sort(x)[(len(x) - 1) // 2]) for x in gaps if len(x)), default=None)

    def stops_by(self, time: float) -> int:
        """How many stops there are up to and including `time`."""
        return int(np.searchsorted(self.times, time + slack(time), "right"))


def slack(time: Any) -> Any:
    return abs(time) * _SAME_TIME
