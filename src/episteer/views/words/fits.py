"""A fit as the terminal shows it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from episteer.tables.times import show
from episteer.text import number, table

if TYPE_CHECKING:
    from episteer.fitting.result import Fit


def describe_fit(fit: Fit) -> str:
    header, *rows = fit.rows()
    parts = [fit.title, table(header, rows), "\n".join(fit.notes())]
    if forecast := list(_forecast_rows(fit)):
        header = ("series", "at", "expected", "95% interval", "95% of reports")
        parts.append(f"Forecast\n{table(header, forecast)}")
    return "\n\n".join(parts)


def _forecast_rows(fit: Fit) -> Iterator[tuple[str, ...]]:
    """The next report, the highest and the last."""
    for name, series in fit.series.items():
        if (ahead := series.forecast) is not None:
            for at in sorted({0, int(ahead.expected.argmax()), len(ahead.time) - 1}):
                yield (
                    name,
                    show(ahead.time[at]),
                    number(ahead.expected[at], 3),
                    f"{number(ahead.low[at], 3)} to {number(ahead.high[at], 3)}",
                    f"{number(ahead.report_low[at], 3)} to {number(ahead.report_high[at], 3)}",
                )
