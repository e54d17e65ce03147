"""The past replayed: a forecast from each row, made from the rows up to it alone, and scored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from episteer.dates import singular
from episteer.errors import EpisteerError, UsageError
from episteer.fitting.fit import fit
from episteer.fitting.forecasting.outlook import Outlook, outlooks
from episteer.fitting.forecasting.scoring import baseline, covers, weighted_interval_score
from episteer.fitting.observations.reports import Reports
from episteer.fitting.result import Fit
from episteer.model.model import Model
from episteer.progress import announce, watching
from episteer.results import Record
from episteer.simulation.cluster import in_order, stretches
from episteer.tables.data import Data
from episteer.tables.times import read_moment, show

MAX_ORIGINS = 500
_CLOSE = 1e-6
_DAYS_IN = {"hour": 1 / 24, "day": 1, "week": 7}


@dataclass(frozen=True)
class Score(Record):
    """Means over `count` forecast reports.

    The baseline says "the same as last week" if `weekly`, and else "as the report before".
    """

    _hidden: ClassVar[tuple[str, ...]] = ("weekly",)

    wis: float
    baseline_wis: float
    coverage_50: float
    coverage_95: float
    count: int
    weekly: bool


@dataclass(frozen=True)
class _Replay:
    """The work of a backtest, of which any machine can do any part."""

    model: Model
    data: Data
    keywords: Mapping[str, Any]
    steps: Sequence[tuple[str, Any]]
    origins: Sequence[Any]
    ahead: int

    def __call__(self, part: range) -> dict[str, Outlook]:
        origin, data = self.origins[part.start], self.data
        seen = data.time <= origin
        values, since = (
            {n: x[seen] for n, x in each.items()} for each in (data.values, data.since)
        )
        known = replace(data, time=data.time[seen], values=values, since=since)
        steps: dict[str, list[str]] = {}
        for name, time in self.steps:
            if time < origin:
                steps.setdefault(name, []).append(show(time))
        try:
            with watching(lambda *_: None):
                past = fit(self.model, known, **{**self.keywords, "steps": steps or None})
                return outlooks(past, self.ahead)[0]
        except EpisteerError as error:
            # Leaving out the rows from which no forecast came would flatter the score.
            problem = f"the backtest cannot forecast from {show(origin)}: {error.message}"
            raise type(error)(problem, error.span, "begin it later") from None


def origins_from(data: Data, first: Any) -> list[Any]:
    """The times of the rows from `first` on that have a later row to be scored on."""
    since = read_moment(first, data.dated, "the backtest's start")
    origins = np.unique(data.time)[:-1]
    origins, start = origins[origins >= since], f"a backtest from {show(since)}"
    hint = f"the rows run from {show(data.time[0])} to {show(data.time[-1])}"
    if since < data.time[0]:
        raise UsageError(f"{start} begins before the first row", hint=hint)
    if not len(origins):
        raise UsageError(f"{start} has 0 forecasts to score, as no later row follows", hint=hint)
    if len(origins) > MAX_ORIGINS:
        problem = f"{start} has {len(origins):,} forecasts to score; the limit is {MAX_ORIGINS}"
        raise UsageError(problem, hint="begin it later")
    return list(origins)


def replayed(
    whole: Fit, origins: Sequence[Any], ahead: int, scheduler: Any
) -> dict[str, tuple[Outlook, ...]]:
    setup = whole.setup
    steps = [(step.target, whole.steps[step.level]) for step in setup.steps]
    task = _Replay(setup.model, setup.data, setup.keywords, steps, origins, ahead)
    found: dict[str, dict[Any, Outlook]] = {x.column: {} for x in setup.likelihood.series}
    for done, part in enumerate(in_order(task, stretches(len(origins), 1), scheduler), 1):
        announce("replaying the past", done / len(origins))
        # A series with longer intervals than the file's has no new forecast from each row.
        for column, outlook in part.items():
            found[column].setdefault(outlook.origin, outlook)
    return {column: tuple(each.values()) for column, each in found.items()}


def scored(whole: Fit, past: Mapping[str, Sequence[Outlook]]) -> dict[str, Score]:
    setup, scores = whole.setup, {}
    rng = np.random.default_rng(whole.seed)
    for reports in setup.likelihood.series:
        days = reports.spacing * _DAYS_IN.get(singular(setup.model.time_unit), np.nan)
        known = (reports.rows.end < past[reports.column][0].rows.end[0] - _CLOSE).sum()
        # Daily reports have a weekly rhythm, once there are enough to show its changes.
        season = 7 if abs(days - 1) < _CLOSE and known > 14 else 1
        pairs = list(_outcomes(reports, past[reports.column], season, rng))
        if pairs:
            ours, theirs, observed = (np.array(each).T for each in zip(*pairs, strict=True))
            wis, naive = (
                float(weighted_interval_score(x, observed).mean()) for x in (ours, theirs)
            )
            half, most = (float(covers(ours, observed, share).mean()) for share in (0.5, 0.95))
            weekly = bool(abs(season * days - 7) < _CLOSE)
            scores[reports.column] = Score(wis, naive, half, most, len(observed), weekly)
    return scores


def _outcomes(
    reports: Reports, past: Sequence[Outlook], season: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """For each report that was forecast: our quantiles, the baseline's, and what came."""
    rows = reports.rows
    for outlook in past:
        before = reports.observed[rows.end < outlook.rows.end[0] - _CLOSE]
        naive, ours = baseline(before, len(outlook.time), season, rng), outlook.table
        for at, (begin, end) in enumerate(zip(outlook.rows.begin, outlook.rows.end, strict=True)):
            same = (np.abs(rows.begin - begin) < _CLOSE) & (np.abs(rows.end - end) < _CLOSE)
            yield from ((ours[:, at], naive[:, at], x) for x in reports.observed[same])
