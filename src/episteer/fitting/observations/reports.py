"""A series as the fit sees it: each report's value, its time, and the interval that it covers."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from episteer.dates import calendar_of, singular
from episteer.errors import DataError, UsageError
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.matching import Match
from episteer.fitting.observations.noise import Noise
from episteer.model.model import Model
from episteer.tables.cells import quoted
from episteer.tables.data import Data
from episteer.tables.times import period_end, read_moment

COVERS = ("before", "after")
GAPS = ("carry", "lost")
_CLOSE = 1e-9
# Months and years differ a little in length, and that is not unevenness.
_EVEN = 0.12


@dataclass(frozen=True)
class Rows:
    """In the model's time. Each row is about the moment `at`, or the interval `begin` to `end`.

    `columns` are those that an `observe` line reads. `assumed` says which the file does not have.
    """

    at: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()

    @property
    def times(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.at, self.begin, self.end

    def __getitem__(self, kept: Any) -> Rows:
        columns = {name: values[kept] for name, values in self.columns.items()}
        return Rows(self.at[kept], self.begin[kept], self.end[kept], columns, self.assumed)


@dataclass(frozen=True)
class Reports:
    """`spacing` is the usual time from one report to the next, and `length` that of a report."""

    match: Match
    noise: Noise
    rows: Rows
    observed: np.ndarray
    spacing: float
    length: float

    @property
    def column(self) -> str:
        return self.match.column

    @property
    def spread_name(self) -> str:
        """That of the noise's spread, if the model has no formula for it."""
        return self.noise.spread_name if self.match.spread is None else ""


@dataclass(frozen=True)
class Reporting:
    """The user's word on what a row covers: a length in the model's time, and which side.

    `gaps` says whether the cases of a row with no value are in the next report, or in none.
    """

    interval: float | None = None
    covers: str | None = None
    gaps: str | None = None

    def __post_init__(self) -> None:
        if self.covers not in (None, *COVERS):
            raise UsageError(f"covers must be 'before' or 'after', not {self.covers!r}")
        if self.gaps not in (None, *GAPS):
            raise UsageError(f"gaps must be 'carry' or 'lost', not {self.gaps!r}")
        if self.interval is not None and not self.interval > 0:
            raise UsageError(f"the interval must be positive, not {self.interval}")


def find_clock(
    model: Model, data: Data, matches: Sequence[tuple[Match, Reporting]], start: Any
) -> Clock:
    """The model starts at `start`, or by its calendar, or with the first date reported on."""
    unit, calendar = model.time_unit, calendar_of(model.time_unit)
    if calendar is not None and data.dated:
        if start is not None and read_moment(start, True, "the start") != calendar.origin:
            hint = "leave out --start, or change the date in its time line"
            raise UsageError(f"the model's calendar starts on {calendar.spoken(0)}", hint=hint)
        return Clock(calendar.origin, unit)
    if start is not None:
        opening = read_moment(start, data.dated, "the start")
    elif not data.dated:
        opening = model.start
    elif model.start and singular(unit) == "year":
        return Clock(np.datetime64("0000-01-01", "s"), unit, model.start)
    else:
        clock, firsts = Clock(data.time[0], unit), []
        for match, reporting in matches:
            once, _ = _one_a_time(data, match)
            firsts += _rows(once, match, clock, reporting).begin[_present(once, match)][:1].tolist()
        opening = clock.to_data(min(firsts, default=0.0))[()]
    return Clock(Clock(opening, unit).to_data(-model.start)[()], unit, model.start)


def make_reports(
    model: Model,
    data: Data,
    match: Match,
    noise: Noise,
    clock: Clock,
    reporting: Reporting,
    warnings: list[str],
) -> Reports:
    name, observed = quoted(match.column), data.values[match.column]
    columns, kept = {each: data[each] for each in match.columns}, ~np.isnan(observed)
    data, which = _one_a_time(data, match)
    rows = replace(_rows(data, match, clock, reporting)[which], columns=columns)
    if not kept.any():
        raise DataError(f"{name} has no values in {data.name}")
    first, start = clock.first, clock.show(clock.first)
    early = kept & (rows.end - first <= _CLOSE if match.rises else rows.at - first < -_CLOSE)
    if early.sum() == kept.sum():
        raise UsageError(f"every report of {name} is from before the start, {start}")
    if early.any():
        count = f"{early.sum()} of the reports of {name}"
        warnings.append(f"{count} came before the start, {start}, and were left out")
    rows, observed = rows[kept & ~early], observed[kept & ~early]
    if match.rises:
        warnings += _gap_warnings(data, match, reporting)
        warnings += _interval_warnings(data, match, rows, observed, clock, reporting)
    else:
        warnings += _prevalence_warnings(data, match)
    length = _usual(rows.end - rows.begin)
    spacing = _usual(np.diff(np.unique(rows.at))) or length
    if match.rises and reporting.interval is None:
        spacing = length
    times = np.maximum(rows.times, first)
    at, begin, end = times if model.dt is None else _on_steps(times, model, clock)
    rows = Rows(at, begin, end, rows.columns)
    return Reports(match, noise, rows, observed, spacing or 1.0, length)


def _one_a_time(data: Data, match: Match) -> tuple[Data, np.ndarray]:
    """The matched column with its replicates as one row, and which of those each row is in."""
    name = match.column
    times, firsts, which = np.unique(data.time, return_index=True, return_inverse=True)
    values, since = np.fmax.reduceat(data.values[name], firsts), data.since[name][firsts]
    return replace(data, time=times, values={name: values}, since={name: since}), which


def _usual(lengths: np.ndarray) -> float:
    return float(np.sort(lengths)[(len(lengths) - 1) // 2]) if len(lengths) else 0.0


def _rows(data: Data, match: Match, clock: Clock, reporting: Reporting) -> Rows:
    rows, present = _every_row(data, match, clock, reporting), _present(data, match)
    own = _has_own_interval(data, match, reporting)
    if not match.rises or len(present) < 2 or not (own or reporting.gaps == "carry"):
        return rows
    begin, end = rows.begin.copy(), rows.end.copy()
    if own and reporting.covers == "after":
        end[present] = np.append(begin[present[1:]], 2 * begin[present[-1]] - begin[present[-2]])
    else:
        begin[present[1:]] = np.minimum(begin[present[1:]], end[present[:-1]])
        if own:
            begin[present[0]] = 2 * end[present[0]] - end[present[1]]
    return Rows(rows.at, begin, end)


def _present(data: Data, match: Match) -> np.ndarray:
    return np.flatnonzero(~np.isnan(data.values[match.column]))


def _open_to_gaps(data: Data, match: Match, reporting: Reporting) -> bool:
    """Whether nothing says what became of the new cases of a row that has no value."""
    differenced = match.column in data.read_as.get("differenced", ())
    unsaid = reporting.gaps is None and reporting.interval is None
    return bool(match.rises) and not differenced and unsaid


def _has_own_interval(data: Data, match: Match, reporting: Reporting) -> bool:
    """As weekly counts have in a daily file."""
    strides = np.diff(_present(data, match))
    usual = strides.min() if len(strides) > 1 else 1
    return _open_to_gaps(data, match, reporting) and bool(usual > 1 and (strides == usual).all())


def _gap_warnings(data: Data, match: Match, reporting: Reporting) -> list[str]:
    name, strides = quoted(match.column), np.diff(_present(data, match))
    if _has_own_interval(data, match, reporting):
        return [
            f"{name} has a value in one row of every {strides[0]}, so each was taken to cover "
            f"{strides[0]} rows; if it covers only its own, give --gaps lost"
        ]
    if _open_to_gaps(data, match, reporting) and (missing := int((strides - 1).sum())):
        return [
            f"{name} has no value in {missing:,} of its rows, and their cases were taken to be in "
            "no report; if the next report includes them, as Monday's does a weekend's, the "
            "estimates are off: give --gaps carry, or else --gaps lost"
        ]
    return []


def _every_row(data: Data, match: Match, clock: Clock, reporting: Reporting) -> Rows:
    at = clock.to_model(data.time)
    if not match.rises:
        return Rows(at, at, at)
    since = data.since[match.column]
    known = ~np.isnan(since)
    since = np.where(known, since, data.time)
    if match.column in data.read_as.get("differenced", ()):
        # The difference of two totals covers the time between them, whatever the rows' length.
        begin, end = (clock.to_model(period_end(t, data.period)) for t in (since, data.time))
        return Rows(at, begin, end)
    after = reporting.covers == "after" or (reporting.covers is None and bool(data.period))
    if reporting.interval is not None:
        begin = at if after else at - reporting.interval
        return Rows(at, begin, begin + reporting.interval)
    if data.period and after:
        return Rows(at, at, clock.to_model(period_end(data.time, data.period)))
    usual = _usual(np.diff(at)) or (at - clock.to_model(since))[0]
    if not usual:
        problem = f"one row does not show how long a report of {quoted(match.column)} covers"
        raise UsageError(problem, hint="give --interval")
    if after:
        return Rows(at, at, np.append(at[1:], at[-1] + usual))
    return Rows(at, np.where(known, clock.to_model(since), at - usual), at)


def _interval_warnings(
    data: Data, match: Match, rows: Rows, observed: np.ndarray, clock: Clock, reporting: Reporting
) -> list[str]:
    name, lengths, found = quoted(match.column), rows.end - rows.begin, []
    differenced = match.column in data.read_as.get("differenced", ())
    odd = np.abs(lengths - _usual(lengths)) > _EVEN * _usual(lengths)
    if odd.any() and not differenced and reporting.gaps != "carry":
        found.append(
            f"the rows of {name} are unevenly spaced, so the one for "
            f"{clock.show(rows.at[odd.argmax()])} was taken to cover {lengths[odd.argmax()]:g} "
            f"{clock.unit}s; if rows are absent and each covers {_usual(lengths):g}, give "
            f"--interval {_usual(lengths):g}"
        )
    if rows.begin[0] - clock.first < -_CLOSE:
        found.append(
            f"the first report of {name} reaches back before the start, {clock.show(clock.first)}"
        )
    apart = _usual(np.diff(np.unique(rows.at)))
    if match.line and match.line.over is not None and 0 < apart < (1 - _EVEN) * _usual(lengths):
        found.append(
            f"{name} is observed over {_usual(lengths):g} {clock.unit}s, but its rows are "
            f"{apart:g} apart, so each was taken for a rolling sum; if they are not, add them up"
        )
    if not differenced and _looks_cumulative(match.column, observed):
        found.append(f"{name} never falls; if it is a running total, give --cumulative")
    return found


def _looks_cumulative(column: str, observed: np.ndarray) -> bool:
    """Whether the series keeps rising while its rises die down, as new cases seldom do.

    If its name says so, it need only keep rising.
    """
    rises = np.diff(observed)
    if re.search("total|cum", column, re.IGNORECASE):
        return len(rises) >= 4 and bool(rises.min() >= 0 < rises.max())
    return len(rises) >= 8 and bool(rises.min() >= 0 and rises[-3:].mean() < rises.max() / 3)


def _prevalence_warnings(data: Data, match: Match) -> list[str]:
    name = quoted(match.column)
    if match.column in data.read_as.get("differenced", ()):
        raise UsageError(
            f"{name} now holds the rise from one report to the next, which '{match.text}' is not",
            hint="match it with new(...), or leave out --cumulative",
        )
    if match.reads_rate:
        return [
            f"'{match.text}' is a flow's rate at one moment; if {name} counts what happened "
            f"since the report before, match new({match.text})"
        ]
    return []


def _on_steps(times: np.ndarray, model: Model, clock: Clock) -> np.ndarray:
    assert model.dt is not None
    steps = (times - clock.first) / model.dt
    off = np.abs(steps - np.round(steps)) > 1e-6
    if off.any():
        raise UsageError(
            f"the time {clock.show(clock.first + steps[off][0] * model.dt)} falls between the "
            f"model's steps, which are {model.dt:g} {model.time_unit} apart from "
            + clock.show(clock.first),
            hint="choose --start so that the reports fall on steps",
        )
    return clock.first + np.round(steps) * model.dt
