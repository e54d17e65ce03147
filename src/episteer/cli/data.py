"""`episteer data`, and the flags with which `fit` reads its file too."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from episteer.cli import options, output
from episteer.cli.options import flag
from episteer.results import RESULT_SUFFIXES
from episteer.tables.series import read_data

File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="A CSV, TSV or xlsx file, or simulated-counts.", show_default=False
    ),
]
Column = Annotated[
    list[str] | None, flag("--column", "COLUMN", "Read only this series. Repeatable.")
]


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
    replicates: Annotated[
        bool, flag("--replicates", None, "Keep rows that share a time, as separate measurements.")
    ] = False,
    cumulative: Annotated[
        list[str] | None,
        flag("--cumulative", "COLUMN", "Turn this running total into new cases. Repeatable."),
    ] = None,
    first: Annotated[str | None, flag("--from", "DATE", "Leave out earlier rows.")] = None,
    last: Annotated[str | None, flag("--to", "DATE", "Leave out later rows.")] = None,
    dates: Annotated[
        str | None, flag("--dates", "FORM", "dmy, mdy, ymd, week, mmwr, month, serial or number.")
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
    output.tabulate(data, out)
    output.show(data, as_json)
