"""`episteer data`, and the flags with which `fit` reads its file too."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import typer

from episteer import text
from episteer.cli import options, output
from episteer.cli.options import flag
from episteer.results import RESULT_SUFFIXES
from episteer.tables.data import Data
from episteer.tables.series import read_data
from episteer.tables.times import show

File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="A CSV, TSV or xlsx file, or simulated-counts.", show_default=False
    ),
]
Column = Annotated[
    list[str] | None, flag("--column", "COLUMN", "Read only this series. Repeatable.")
]

_MOST_SERIES_SHOWN = 40
_MOST_LINES_SHOWN = 8


def reading(
    time: Annotated[
        str | None, flag("--time", "COLUMN", "The column of dates or times, or two: year,week.")
    ] = None,
    where: Annotated[
        list[str] | None, flag("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable.")
    ] = None,
    by: Annotated[
        str | None, flag("--by", "COLUMN", "Make a series for each label in this column.")
    ] = None,
    add_up: Annotated[bool, flag("--sum", None, "Add up the rows that share a time.")] = False,
    cumulative: Annotated[
        list[str] | None,
        flag("--cumulative", "COLUMN", "Turn this running total into new cases. Repeatable."),
    ] = None,
    first: Annotated[str | None, flag("--from", "DATE", "Leave out earlier rows.")] = None,
    last: Annotated[str | None, flag("--to", "DATE", "Leave out later rows.")] = None,
    dates: Annotated[
        str | None, flag("--dates", "FORM", "dmy, mdy, ymd, week, serial or number.")
    ] = None,
    decimal: Annotated[str | None, flag("--decimal", "MARK", "point or comma.")] = None,
    missing: Annotated[
        list[str] | None, flag("--missing", "TEXT", "Read this as a missing value. Repeatable.")
    ] = None,
    separator: Annotated[
        str | None, flag("--separator", "NAME", "comma, semicolon, tab, bar or space.")
    ] = None,
    encoding: Annotated[
        str | None, flag("--encoding", "NAME", "The code page, such as cp1250.")
    ] = None,
    sheet: Annotated[str | None, flag("--sheet", "NAME", "The sheet of a workbook.")] = None,
) -> dict[str, Any]:
    """The keywords for `read_data`."""
    return locals()


@options.with_flags(keywords=reading)
def command(
    file: File,
    keywords: dict[str, Any],
    columns: Column = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Show how a data file is read, and what series it has. --out writes them as a plain table."""
    data = read_data(file, columns=columns, **keywords)
    options.check_outputs(out, RESULT_SUFFIXES)
    if out is not None:
        if out.suffix.lower() == ".json":
            output.write_json(out, data.to_dict())
        else:
            data.save(out)
        output.wrote(out)
    output.show(data, as_json, _describe)


def _describe(data: Data) -> str:
    span = f"{len(data.time):,} times from {show(data.time[0])} to {show(data.time[-1])}"
    rows = [_row(data, name) for name in list(data.values)[:_MOST_SERIES_SHOWN]]
    series = text.table(("series", "values", "missing", "first", "last", "largest", "at"), rows)
    more = len(data.values) - len(rows)
    parts = [f"{data.name}: {span}", series + f"\n  and {more:,} more" * bool(more)]
    return "\n\n".join([*parts, f"Read as\n{text.table(None, _facts(data))}"])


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
