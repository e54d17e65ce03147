"""The times at which curves are given: those of the reports, and on in their rhythm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.reports import Reports, Rows
from episteer.fitting.setup import Setup
from episteer.model.model import Model
from episteer.tables.cells import quoted
from episteer.tables.times import MONTHS_IN

_SMOOTH_POINTS = 150
_MOST_FORECASTS = 20_000
_CLOSE = 1e-6


def rows_to_report(setup: Setup, until: Any) -> list[tuple[int, Rows]]:
    """For each series in turn, the rows of its curve and then those of its forecast."""
    horizon = setup.clock.first if until is None else setup.clock.read(until, "until")
    rows = []
    for at, reports in enumerate(setup.likelihood.series):
        rows.append((at, _past_rows(reports, setup.model)))
        rows.append((at, _coming(setup, reports, horizon)))
    if until is not None and not any(len(future.at) for _, future in rows[1::2]):
        raise UsageError(
            f"a forecast until {setup.clock.show(horizon)} does not reach the next report",
            hint=f"the data end at {setup.clock.show(setup.end)}, the model's time {setup.end:g}",
        )
    return rows


def next_rows(setup: Setup, count: int) -> list[tuple[int, Rows]]:
    """For each series, its first `count` rows after the last report of any."""
    step = setup.model.dt or 0
    # Months differ in length, so the horizon is put well past the last of them.
    return [
        (at, _coming(setup, x, setup.end + 1.2 * count * max(x.spacing, step), count))
        for at, x in enumerate(setup.likelihood.series)
    ]


def latest_row(setup: Setup, reports: Reports) -> float:
    """The time of the one before `next_rows`. A series that lags has no value there."""
    return float(np.append(reports.rows.at, _coming(setup, reports, setup.end).at)[-1])


def assumptions(wanted: Sequence[tuple[int, Rows]]) -> tuple[str, ...]:
    """The warnings about columns whose values the file does not have for these rows."""
    return tuple(dict.fromkeys(text for _, rows in wanted for text in rows.assumed))


def _coming(setup: Setup, reports: Reports, horizon: float, most: int | None = None) -> Rows:
    if setup.data.period in MONTHS_IN and not setup.clock.by_calendar:
        rows = _future_months(reports, horizon, setup.clock, MONTHS_IN[setup.data.period])
    else:
        rows = _future_rows(reports, horizon, setup.model.dt)
    rows = rows if most is None else rows[rows.end > setup.end + _CLOSE][:most]
    return _with_columns(setup, reports, rows)


def _with_columns(setup: Setup, reports: Reports, rows: Rows) -> Rows:
    """Each column has its value from the file's row for that time, or else from the row before."""
    columns, assumed = {}, []
    for name in reports.match.columns:
        known = ~np.isnan(setup.data[name])
        times, values = setup.clock.to_model(setup.data.time)[known], setup.data[name][known]
        latest = np.searchsorted(times, rows.at + _CLOSE) - 1
        columns[name] = values[latest]
        for at in np.flatnonzero(rows.at - times[latest] > _CLOSE)[:1]:
            assumed.append(
                f"the file has no {quoted(name)} for {setup.clock.show(rows.at[at])}, so the "
                f"forecast takes it to stay at {columns[name][at]:g}; to say otherwise, add rows "
                f"that have it, with {quoted(reports.column)} empty"
            )
    return replace(rows, columns=columns, assumed=tuple(assumed))


def _past_rows(reports: Reports, model: Model) -> Rows:
    """The reports' own intervals; for a prevalence, enough moments to draw a smooth line."""
    if reports.match.rises or reports.match.columns or model.discrete:
        return reports.rows
    between = np.linspace(model.start, reports.rows.at[-1], _SMOOTH_POINTS)
    at = np.unique(np.concatenate([between, reports.rows.at]))
    return Rows(at, at, at)


def _future_rows(reports: Reports, horizon: float, step: float | None) -> Rows:
    """Further reports at the usual spacing, up to `horizon`."""
    last, spacing = reports.rows[-1], reports.spacing
    spacing = spacing if step is None else max(1, round(spacing / step)) * step
    count = max(0, math.floor((horizon - last.end) / spacing + 1e-9))
    if count > _MOST_FORECASTS:
        raise UsageError(f"the forecast has {count:,} reports; the limit is {_MOST_FORECASTS:,}")
    end = last.end + spacing * np.arange(1, count + 1)
    if not reports.match.rises:
        return Rows(end, end, end)
    return Rows(end - (last.end - last.at), end - min(spacing, reports.length), end)


def _future_months(reports: Reports, horizon: float, clock: Clock, months: int) -> Rows:
    """Further reports by the calendar, whose months differ in length."""
    monthly = replace(clock, unit="month")

    def in_months(times: Any) -> np.ndarray:
        return monthly.to_model(clock.to_data(times)).round(9)

    at, begin, end = map(in_months, reports.rows[-1:].times)
    last = Rows(at, begin, end)
    length = float(last.end[0] - last.begin[0]) if reports.match.rises else 1.0
    counted = replace(reports, rows=last, spacing=months, length=length)
    rows = _future_rows(counted, float(in_months(horizon)), None)
    at, begin, end = (clock.to_model(monthly.to_data(times)) for times in rows.times)
    return Rows(at, begin, end)
