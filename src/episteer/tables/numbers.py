"""Numbers written with either decimal mark."""

from __future__ import annotations

import math
import re

MARKS = {"point": ".", "comma": ","}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = f"[{thousands} '’\u2009\u202f]"
    # The second form is the Indian grouping, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:,\d\d)+{thousands}\d{{3}}"
    plain = rf"(?:\d*{decimal}\d+|\d+{'' if decimal == ',' else '[.]?'})(?:[eE][-+−]?\d+)?"
    return re.compile(rf"[-+−–]?(?:{plain}|(?:{grouped})(?:{decimal}\d+)?)", re.ASCII)


_WITH_POINT = _pattern(r"\.", ",")
_WITH_COMMA = _pattern(",", r"\.")
_SIGNS = {"−": "-", "–": "-"} | dict.fromkeys(" '’\u2009\u202f")
_FROM_POINT = str.maketrans(_SIGNS | {",": None})
_FROM_COMMA = str.maketrans(_SIGNS | {".": None, ",": "."})


def readings(cell: str | float) -> tuple[float, float] | None:
    """The value if the decimal mark is a point, and if it is a comma; NaN where it cannot be."""
    if isinstance(cell, float):
        return cell, cell
    if cell.isascii() and cell.isdigit():
        value = float(cell)
        return value, value
    point, comma = _WITH_POINT.fullmatch(cell), _WITH_COMMA.fullmatch(cell)
    if not point and not comma:
        return None
    return (
        float(cell.translate(_FROM_POINT)) if point else math.nan,
        float(cell.translate(_FROM_COMMA)) if comma else math.nan,
    )


def either_reading(cell: str | float) -> float | None:
    """A value for telling labels apart, where the size of the number does not matter."""
    both = readings(cell)
    if both is None:
        return None
    return both[1] if math.isnan(both[0]) else both[0]
