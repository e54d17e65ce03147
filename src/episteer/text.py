"""Numbers, tables and JSON as plain text, the same in the terminal, the report and the explorer."""

from __future__ import annotations

import html
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from episteer.errors import EpisteerError

# What would move a terminal's cursor, reorder a line, or be refused in XML.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# A typed number with a decimal comma. 1,000 is none: it might be a thousand.
# The explorer shares it.
DECIMAL_COMMA = re.compile(r"^(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?(\d+,\d*|,\d+)([eE][-+]?\d+)?$")
_JSON_PIECE = 5000
_CLOCK_UNITS = ("second", "minute", "hour")
_NUMERIC = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?%?|inf)|-|")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def escaped(text: str) -> str:
    """For a page."""
    return html.escape(printable(text))


def number(value: float | None, digits: int = 6) -> str:
    """`digits` significant digits, or all those before the point; a dash for no number."""
    if value is None or math.isnan(value):
        return "-"
    text = f"{value + 0.0:.{digits}g}"
    if 9_999.5 <= abs(value) < 1e15:
        return f"{value:,.0f}" if "e" in text else f"{float(text):,.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e15 else text


def listed(items: Sequence[str], last: str = "and") -> str:
    """As in "a, b and c"."""
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def abridged(names: Iterable[str], last: str = "and", most: int = 6, shown: int = 4) -> str:
    """Like `listed`, but of more than `most` only the first are `shown`, and the rest counted."""
    names = list(names)
    if len(names) > most:
        names = [*names[:shown], f"{len(names) - shown:,} more"]
    return listed(names, last)


def percent(share: float, decimals: int | None = None) -> str:
    """With three digits, or so many `decimals`; more if it would pass for none or all."""

    def rounded(more: int) -> str:
        if decimals is None:
            return number(100 * share, 3 + more)
        return f"{100 * share:.{0 if share in (0, 1) else decimals + more}f}"

    texts = map(rounded, range(17))
    return next((x for x in texts if not 0 < share < 1 or 0 < float(x) < 100), rounded(0)) + "%"


def called(name: str, description: str) -> str:
    """As in "J (seriously ill)"."""
    return name if description in ("", name) else f"{name} ({description})"


def plural(unit: str) -> str:
    """Days and years, but not symbols such as h."""
    return f"{unit}s" if unit.isalpha() and len(unit) > 2 and not unit.endswith("s") else unit


def time_heading(unit: str) -> str:
    return f"time ({plural(unit)})" if unit and unit != "time" else "time"


def date(unit: str, time: float, weekday: bool = False) -> str:
    """Nothing, unless the unit is a `dates.Calendar`. Importing that would slow `--help`."""
    return unit.spoken(time, weekday) if hasattr(unit, "spoken") else ""


def instant(unit: str, time: float, digits: int = 6) -> str:
    """For a table's cell: the date, or else the number."""
    return date(unit, time) or number(time, max(digits, 5) if _is_year(unit, time) else digits)


def period(unit: str, first: float, last: float) -> str:
    """As in "day 0 to 200", "0 to 2.5 seconds" or "1 May 2020 to 9 June 2020"."""
    if date(unit, first) and date(unit, last):
        return f"{date(unit, first)} to {date(unit, last)}"
    ends = f"{number(first)} to {number(last)}"
    if _is_year(unit, first):
        return ends
    if unit in _CLOCK_UNITS:
        return f"{ends} {plural(unit)}"
    return f"{_counted(unit)} {ends}"


def moment(unit: str, time: float, digits: int = 4) -> str:
    """As in "on day 18.81", "at 1.4 seconds" or "on 9 March 2020"."""
    if date(unit, time):
        return f"on {date(unit, time)}"
    if _is_year(unit, time):
        return f"in {instant(unit, time, digits)}"
    if unit in ("day", "week", "month", "year"):
        return f"{'on' if unit == 'day' else 'in'} {unit} {number(time, digits)}"
    if unit in _CLOCK_UNITS:
        return f"at {number(time, digits)} {unit if time == 1 else plural(unit)}"
    return f"at {_counted(unit)} {number(time, digits)}"


def time_span(unit: str, time: float) -> str:
    """As in "7 days"."""
    if unit in ("", "time"):
        return f"{number(time)} time unit{'s' * (time != 1)}"
    return f"{number(time)} {unit if time == 1 else plural(unit)}"


def _is_year(unit: str, time: float) -> bool:
    return unit == "year" and 1500 <= time < 2500


def _counted(unit: str) -> str:
    """The word before a time's number, as in "step 3". Symbols and phrases will not do."""
    return unit if unit.isalpha() and len(unit) > 2 else "time"


def cells_of(rows: Sequence[Sequence[Any]], digits: int = 6) -> tuple[list[list[str]], list[bool]]:
    """The cells as text, and for each column whether it holds numbers."""
    cells = [[x if isinstance(x, str) else number(x, digits) for x in row] for row in rows]
    columns = zip(*cells, strict=True)
    return cells, [all(_NUMERIC.fullmatch(cell) for cell in column) for column in columns]


def table(header: Sequence[str] | None, rows: Sequence[Sequence[Any]], indent: int = 2) -> str:
    """Aligned columns, with numbers to the right."""
    cells, numeric = cells_of(rows)
    if not cells:
        return ""
    lines = [list(header), *cells] if header else cells
    widths = [max(map(width_of, column)) for column in zip(*lines, strict=True)]

    def padded(cell: str, width: int, right: bool) -> str:
        gap = " " * (width - width_of(cell))
        return gap + cell if right else cell + gap

    return "\n".join(
        (" " * indent + "  ".join(map(padded, line, widths, numeric))).rstrip() for line in lines
    )


def width_of(text: str) -> int:
    """In the cells of a terminal."""
    shown = (char for char in text if not unicodedata.combining(char))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in shown)


def to_json(answer: Any) -> str:
    """Strict JSON in ASCII. Arrays become lists, and what is not finite becomes null."""
    # In pieces, since nothing can interrupt one call of the encoder.
    if isinstance(answer, Mapping):
        pairs = (f"{json.dumps(str(key))}: {to_json(item)}" for key, item in answer.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(answer, list) and len(answer) > _JSON_PIECE:
        pieces = (answer[at : at + _JSON_PIECE] for at in range(0, len(answer), _JSON_PIECE))
        return f"[{', '.join(to_json(piece)[1:-1] for piece in pieces)}]"
    try:
        return json.dumps(answer, allow_nan=False)
    except (TypeError, ValueError):
        return json.dumps(_plain(answer), allow_nan=False)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe_error(error: EpisteerError) -> dict[str, Any]:
    """An error as JSON, with its place in the text if it has one."""
    described: dict[str, Any] = {"message": error.message, "hint": error.hint}
    if (span := error.span) is None:
        return described
    place = {"file": span.file, "line": span.line, "column": span.column, "length": span.length}
    return described | place
