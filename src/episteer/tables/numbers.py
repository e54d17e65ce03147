"""Numbers written with either decimal mark, and as percentages, fractions or with a flag."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

MARKS = {"point": ".", "comma": ","}
_LONGEST = 40


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = f"[{thousands} '’\u2009\u202f]"
    # The second form is the Indian grouping, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:,\d\d)+{thousands}\d{{3}}"
    plain = rf"(?:\d*{decimal}\d+|\d+{'' if decimal == ',' else '[.]?'})(?:[eE][-+−]?\d+)?"
    return re.compile(rf"[-+−–]?(?:{plain}|(?:{grouped})(?:{decimal}\d+)?)", re.ASCII)


_WITH_POINT = _pattern(r"\.", ",")
_WITH_COMMA = _pattern(",", r"\.")
# The letters are statistics offices' own, such as p for provisional. k and m would be factors.
_NOTATION = re.compile(
    r"(?P<number>[-+−–]?[\d.,][\d.,'’\s]*?)(?: ?(?P<percent>[%‰])| ?/ ?(?P<below>[\d.,]+)"
    r"|(?P<flag> ?[*†‡]+| ?[\[(][bcdefinprsuz]{1,3}[\])]| [bcdefinprsuz]{1,3}| [EPR]|[pr]))"
)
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


class Notation(NamedTuple):
    """`form` is "flag", "percent" or "fraction", and `sign` what stands beside the digits."""

    form: str
    sign: str
    readings: tuple[float, float]


def notation(cell: str | float) -> Notation | None:
    """A number that is more than digits: 153 p, 12% or 1/3."""
    if isinstance(cell, float) or len(cell) > _LONGEST:
        return None
    found = _NOTATION.fullmatch(cell)
    if found is None or (number := readings(found["number"])) is None:
        return None
    if found["flag"]:
        return Notation("flag", found["flag"].strip(), number)
    if found["percent"]:
        whole = 100 if found["percent"] == "%" else 1000
        return Notation("percent", found["percent"], (number[0] / whole, number[1] / whole))
    below = readings(found["below"])
    if below is None or 0 in below or re.match(r"0\d", cell):
        return None
    ratios = number[0] / below[0], number[1] / below[1]
    return None if all(map(math.isnan, ratios)) else Notation("fraction", "/", ratios)


def either_reading(cell: str | float) -> float | None:
    """A value for telling labels apart, where the size of the number does not matter."""
    both = readings(cell)
    if both is None:
        return None
    return both[1] if math.isnan(both[0]) else both[0]
