"""A series as the fit sees it: each report's value, its time, and the interval that it covers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    """In the model's time. Each row is about the moment `at`, or the interval `begin` to `end`."""

    at: np.ndarray
    begin: np.ndarray
    end: np.ndarray

    def __getitem__(self, kept: Any) -> Rows:
        return Rows(self.at[kept], self.begin[kept], self.end[kept])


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
    model: Model, data: Data, matches: Sequence[Match], start: Any, reporting: Reporting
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
        for match in matches:
            rows = _rows(data, match, clock, reporting)
            firsts += rows.begin[~np.isnan(data.values[match.column])][:1].tolist()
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
    rows, kept = _rows(data, match, clock, reporting), ~np.isnan(observed)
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
    spacing = _usual(np.diff(rows.at)) or length
    if match.rises and reporting.interval is None:
        spacing = length
    rows = Rows(*(np.maximum(times, first) for times in (rows.at, rows.begin, rows.end)))
    if model.dt is not None:
        rows = _on_steps(rows, model, clock)
    reports = Reports(match, noise, rows, observed, spacing or 1.0, length)
    return _as_counts(reports, clock, warnings) if noise.counts else reports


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
        begin[present[1:]] = end[present[:-1]]
        if own:
            begin[present[0]] = 2 * end[present[0]] - end[present[1]]
    return Rows(rows.at, begin, end)


def _present(data: Data, match: Match) -> np.ndarray:
    return np.flatnonzero(~np.isnan(data.values[match.column]))


def _open_to_gaps(data: Data, match: Match, reporting: Reporting) -> bool:
    """Whether nothing says what became of the new cases of a row that has no value."""
    differenced = match.column in data.read_as.get("differenced", ())
    return match.rises and not differenced and reporting.gaps is None and reporting.interval is None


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
        return Rows(at, *(clock.to_model(period_end(t, data.period)) for t in (since, data.time)))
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
    if not differenced and _looks_cumulative(observed):
        found.append(f"{name} never falls; if it is a running total, give --cumulative")
    return found


def _looks_cumulative(observed: np.ndarray) -> bool:
    """Whether the series keeps rising while its rises die down, as new cases seldom do."""
    rises = np.diff(observed)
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


def _on_steps(rows: Rows, model: Model, clock: Clock) -> Rows:
    assert model.dt is not None
    steps = (np.array([rows.at, rows.begin, rows.end]) - clock.first) / model.dt
    off = np.abs(steps - np.round(steps)) > 1e-6
    if off.any():
        raise UsageError(
            f"the time {clock.show(clock.first + steps[off][0] * model.dt)} falls between the "
            f"model's steps, which are {model.dt:g} {model.time_unit} apart from "
            + clock.show(clock.first),
            hint="choose --start so that the reports fall on steps",
        )
    return Rows(*(clock.first + np.round(steps) * model.dt))


def _as_counts(reports: Reports, clock: Clock, warnings: list[str]) -> Reports:
    if reports.match.rises and (reports.observed < 0).any():
        count = int((reports.observed < 0).sum())
        reports = _pool_corrections(reports)
        warnings.append(
            f"{quoted(reports.column)} has {count} negative {'count' if count == 1 else 'counts'}; "
            "each was pooled with as many reports before it as it takes back"
        )
    observed = reports.observed
    wrong = (observed < 0) | (np.abs(observed - np.round(observed)) > 1e-6)
    if wrong.any():
        at = int(wrong.argmax())
        raise DataError(
            f"{reports.noise.name} noise is for counts, but {quoted(reports.column)} is "
            f"{observed[at]:g} at {clock.show(reports.rows.at[at])}",
            hint="fit the counts themselves, or give --noise normal",
        )
    return replace(reports, observed=np.round(observed))


def _pool_corrections(reports: Reports) -> Reports:
    """Join each negative count to the reports before it, so that no case is counted twice."""
    rows = reports.rows
    pooled: list[tuple[float, float, float, float]] = []
    for at, begin, end, count in zip(rows.at, rows.begin, rows.end, reports.observed, strict=True):
        while count < 0 and pooled and abs(pooled[-1][2] - begin) < _CLOSE:
            _, begin, _, earlier = pooled.pop()
            count += earlier
        # What is still negative corrects reports that the fit does not have.
        if count >= 0:
            pooled.append((at, begin, end, count))
    if not pooled:
        raise DataError(f"{quoted(reports.column)} only falls, so it is not a count of new cases")
    *times, observed = np.array(pooled).T
    return replace(reports, rows=Rows(*times), observed=observed)
