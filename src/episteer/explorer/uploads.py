"""An uploaded table: how it was read, and what there is to choose from to correct that."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from episteer.errors import EpisteerError, UsageError
from episteer.explorer.tasks import MOST_TABLE_BYTES
from episteer.explorer.view import Request
from episteer.files import decode
from episteer.language import examples
from episteer.tables.cells import Holds, as_text, holds
from episteer.tables.data import Data
from episteer.tables.labels import label_text
from episteer.tables.reader import Upload, read_table
from episteer.tables.series import read_data
from episteer.tables.table import Table
from episteer.tables.times import show
from episteer.tables.workbooks import sheet_names
from episteer.text import describe_error, printable
from episteer.views.documents import blocks
from episteer.views.documents.html import as_html
from episteer.views.registry import summary
from episteer.views.report.command_line import command_line
from episteer.views.report.outlook import usual_backtest

_OF_CELLS = {"sheet": str, "encoding": str, "separator": str, "decimal": str, "missing": list}
_READING = {
    **dict.fromkeys(("time", "by", "first", "last", "dates"), str),
    "where": list,
    "cumulative": list,
    "add_up": bool,
    "replicates": bool,
    **_OF_CELLS,
}
_EXAMPLE = "simulated-counts"
_LONGEST_NAME, _FEWEST_RISES = 200, 5
# What the page shows,
_ROWS, _COLUMNS, _CHARACTERS, _DRAWN, _POINTS = 6, 12, 40, 12, 1000
# and what it offers in a list.
_MOST_COLUMNS, _MOST_LABELS, _MOST_SERIES, _MOST_TIMES = 100, 4000, 1000, 100


def table_of(request: Request) -> Upload:
    table = request.part("table")
    name = re.split(r"[/\\]", table.get("name", str))[-1][-_LONGEST_NAME:]
    name = re.sub(r"[\t\n\r]", " ", printable(name)) or "table"
    content = table.upload()
    if len(content) > MOST_TABLE_BYTES:
        raise UsageError(
            f"{name} is larger than the explorer's limit of {MOST_TABLE_BYTES / 1e6:g} MB",
            hint="the other commands take larger tables",
        )
    return Upload(name, content)


def reading_of(request: Request) -> dict[str, Any]:
    """The keywords for `read_data`."""
    return request.part("reading").options(_READING)


def example_table(request: Request) -> dict[str, Any]:
    content = (examples.folder() / f"{_EXAMPLE}.csv").read_bytes()
    return {"name": _EXAMPLE, "content": base64.b64encode(content).decode()}


def read(request: Request) -> dict[str, Any]:
    """A table that cannot be read has a `problem`, and still as much as is known of it."""
    file, keywords = table_of(request), reading_of(request)
    if columns := request.part("reading").texts("columns"):
        keywords["columns"] = list(dict.fromkeys([*columns, *keywords.get("cumulative", ())]))
    of_cells = json.dumps({name: keywords[name] for name in _OF_CELLS if name in keywords})
    answer = _cells(file, of_cells) | {"command": command_line("data", file.name, **keywords)}
    try:
        return answer | _series(read_data(file, **keywords))
    except EpisteerError as error:
        return answer | {"problem": describe_error(error)}


@lru_cache(maxsize=1)
def _cells(file: Upload, keywords: str) -> dict[str, Any]:
    """Most corrections leave this as it is. `keywords` are JSON."""
    found: dict[str, Any] = {"sheets": [], "columns": [], "cells": ""}
    try:
        if file.content.startswith(b"PK"):
            with suppress(EpisteerError):
                found["sheets"] = sheet_names(file.content, file.name)
        table = read_table(file, **json.loads(keywords))
    except EpisteerError:
        with suppress(EpisteerError):
            lines = decode(file.content, file.name)[0].split("\n", 2 * _ROWS)[: 2 * _ROWS]
            text = "\n".join(line[: _COLUMNS * _CHARACTERS] for line in lines)
            found["cells"] = as_html([blocks.Code(text)])
        return found
    rows = [[str(table.line(at)), *map(as_text, table.row(at))] for at in range(len(table))[:_ROWS]]
    cells = _corner(["line", *table.names], rows, len(table))
    return found | {
        "columns": list(_columns(table)),
        "cells": cells,
        "readAs": table.account.read_as,
    }


def _columns(table: Table) -> Iterator[dict[str, Any]]:
    """Without those of a wide table that are each one time. `labels` is None for too many."""
    named = [at for at, name in enumerate(table.names) if holds(name) is not Holds.DATE]
    for at in named[:_MOST_COLUMNS]:
        cells, _ = table.distinct(at)
        labels = list(dict.fromkeys(map(label_text, cells))) if len(cells) <= _MOST_LABELS else None
        yield {"name": table.names[at], "numeric": table.kind(at) is Holds.NUMBER, "labels": labels}


def _series(data: Data) -> dict[str, Any]:
    names = list(data.values)
    some = (data.values[name][:_ROWS].tolist() for name in names[: _COLUMNS + 1])
    rows = list(zip(map(show, data.time[:_ROWS]), *some, strict=True))
    header = [f"{data.period} from" if data.period else "date" if data.dated else "time", *names]
    elapsed = (data.time - data.time[0]).astype(float)
    every, since = 1 + len(elapsed) // _POINTS, usual_backtest(data)
    return {
        "series": [_kind(data, name) for name in names[:_MOST_SERIES]],
        "rows": _corner(header, rows, len(data.time)),
        "summary": as_html(summary(data)),
        "readAs": dict(data.read_as),
        "warnings": data.warnings,
        "times": [show(time) for time in np.unique(data.time)[-_MOST_TIMES:]],
        "replayed": 0 if since is None else int((np.unique(data.time) > since).sum()),
        "elapsed": elapsed[::every],
        "drawn": [{"name": name, "values": data.values[name][::every]} for name in names[:_DRAWN]],
    }


def _kind(data: Data, name: str) -> dict[str, Any]:
    """Whether a series looks like counts, a few corrections apart, and like a running total."""
    present = data.values[name][~np.isnan(data.values[name])]
    rises, differenced = np.diff(present), name in data.read_as.get("differenced", ())
    return {
        "name": name,
        "counts": not (present % 1).any() and 5 * (present < 0).sum() <= len(present),
        "rising": not differenced and (rises >= 0).all() and (rises > 0).sum() >= _FEWEST_RISES,
    }


def _corner(header: list[str], rows: list[Any], count: int) -> str:
    """The first rows and columns of a table that has `count` rows."""

    def cut(row: Any) -> list[Any]:
        cells = row[: _COLUMNS + 1]
        long = (isinstance(x, str) and len(x) > _CHARACTERS for x in cells)
        return [f"{x[:_CHARACTERS]}…" if too else x for x, too in zip(cells, long, strict=True)]

    more = [(count - len(rows), "row"), (len(header) - _COLUMNS - 1, "column")]
    said = " and ".join(f"{n:,} more {what}{'s' * (n > 1)}" for n, what in more if n > 0)
    table = blocks.Table(cut(header), list(map(cut, rows)), note=said and f"and {said}", digits=12)
    return as_html([table])
