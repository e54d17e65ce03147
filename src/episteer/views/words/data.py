"""A data file in words: its series, and how it was read."""

from __future__ import annotations

from typing import Any

import numpy as np

from episteer.tables.cells import listed
from episteer.tables.data import Data
from episteer.tables.times import show
from episteer.views.documents.blocks import Block, Table, paragraph

_MOST_SERIES_SHOWN = 40
_MOST_LINES_SHOWN = 8


def caption(data: Data) -> str:
    return f"Data {data.name!r}: {_span(data)}; {listed(list(data.values))}"


def _span(data: Data) -> str:
    rows, times = len(data.time), len(set(data.time.tolist()))
    replicated = f"{rows:,} rows at " * (rows > times)
    return f"{replicated}{times:,} times from {show(data.time[0])} to {show(data.time[-1])}"


def summary(data: Data) -> list[Block]:
    rows = [_row(data, name) for name in list(data.values)[:_MOST_SERIES_SHOWN]]
    header = ("series", "values", "missing", "first", "last", "largest", "at")
    more = len(data.values) - len(rows)
    return [
        paragraph(f"{data.name}: {_span(data)}"),
        Table(header, rows, note=f"  and {more:,} more" * bool(more), digits=6),
        Table((), _facts(data), "Read as"),
    ]


def _row(data: Data, name: str) -> list[Any]:
    series = data.values[name]
    present = series[~np.isnan(series)]
    if not present.size:
        return [name, 0, len(series), None, None, None, ""]
    counts = [len(present), len(series) - len(present)]
    return [name, *counts, *present[[0, -1]], present.max(), show(data.time[np.nanargmax(series)])]


def _facts(data: Data) -> list[tuple[str, str]]:
    facts = []
    for key, value in data.read_as.items():
        if isinstance(value, list):
            more = ", ..." * (len(value) > _MOST_LINES_SHOWN)
            value = ", ".join(map(str, value[:_MOST_LINES_SHOWN])) + more
        if key != "corrections":
            facts.append((key.replace("_", " "), str(value)))
    return facts
