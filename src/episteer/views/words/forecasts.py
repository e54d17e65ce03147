"""A forecast in words: what is likely next, and whether such forecasts have earned trust."""

from __future__ import annotations

from collections.abc import Iterator

from episteer.fitting.forecasting.backtest import Score
from episteer.fitting.forecasting.outlook import Outlook
from episteer.fitting.forecasting.result import Forecast
from episteer.tables.times import show
from episteer.text import listed, number, percent
from episteer.views.documents.blocks import Block, Table, paragraph

_WIDTH = 100
_MOST_ROWS = 30
# With fewer scored reports, luck decides.
_FEWEST_SCORED = 8
# Forecast errors come in runs, so sound 95% bands can hold this few in one backtest.
LEAST_COVERAGE = 0.85


def caption(forecast: Forecast) -> str:
    model = forecast.fit.setup.model
    return f"Forecast of {listed(list(forecast.forecast))} by {model.title or model.name!r}"


def summary(forecast: Forecast) -> Iterator[Block]:
    model = forecast.fit.setup.model
    yield paragraph(model.title or model.name)
    yield paragraph(*findings(forecast), width=_WIDTH)
    yield from tables(forecast)


def findings(forecast: Forecast) -> list[str]:
    found = [_coming(column, outlook) for column, outlook in forecast.forecast.items()]
    if bands := forecast.effective_r:
        low, median, high = (bands.quantiles[level][-1] for level in (0.025, 0.5, 0.975))
        found.append(
            f"At the last report, the effective R is about {median:.2f} "
            f"(95%: {low:.2f} to {high:.2f})."
        )
    found += [trust(column, score) for column, score in forecast.scores.items()]
    if not forecast.scores:
        found.append("This forecast has no track record; --backtest DATE replays the past for one.")
    return found


def tables(forecast: Forecast) -> Iterator[Table]:
    for column, outlook in forecast.forecast.items():
        rows = [
            (
                show(time),
                _short(outlook.quantiles[0.5][at]),
                *(_band(outlook, at, x) for x in (0.25, 0.025)),
            )
            for at, time in enumerate(outlook.time[:_MOST_ROWS])
        ]
        more = len(outlook.time) - len(rows)
        note = f"{more:,} more rows are in --out and --json." * bool(more)
        yield Table(("", "median", "50% of reports", "95% of reports"), rows, f"{column}:", note)
    scores = [
        (
            column,
            x.count,
            _short(x.wis),
            _short(x.baseline_wis),
            *map(percent, (x.coverage_50, x.coverage_95)),
        )
        for column, x in forecast.scores.items()
    ]
    header = ("series", "reports", "score", "baseline", "in the 50% band", "in the 95% band")
    yield Table(header, scores, "Backtest, by the weighted interval score (lower is better):")


def _short(value: float) -> str:
    return number(float(f"{value:.3g}"))


def _band(outlook: Outlook, at: int, tail: float) -> str:
    return " to ".join(_short(outlook.quantiles[level][at]) for level in (tail, round(1 - tail, 3)))


def _coming(column: str, outlook: Outlook) -> str:
    return (
        f"For {show(outlook.time[-1])}, expect a report of about "
        f"{_short(outlook.quantiles[0.5][-1])} for {column} (95%: {_band(outlook, -1, 0.025)})."
    )


def trust(column: str, score: Score) -> str:
    better = score.wis < score.baseline_wis
    naive = "same as last week" if score.weekly else "same as the report before"
    record = (
        f'its error was {_short(score.wis)} against {_short(score.baseline_wis)} for "{naive}", '
        f"and its 95% bands held {percent(score.coverage_95, 0)} of {score.count:,} "
        f"report{'s' * (score.count > 1)}."
    )
    if score.count < _FEWEST_SCORED:
        return f"For {column}, the backtest is too short to earn trust: {record}"
    if not better:
        return f"For {column}, this model has not earned trust: {record}"
    if score.coverage_95 < LEAST_COVERAGE:
        return f"For {column}, this model beats a naive guess but is too sure of itself: {record}"
    return f"For {column}, this model has earned trust so far: {record}"
