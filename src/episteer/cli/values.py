"""Numbers, settings, schedules and ranges as they are typed after a flag."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from episteer.dates import as_time, is_date
from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.simulation.schedules import Schedule, read_schedules
from episteer.text import DECIMAL_COMMA

_MOST_GRID_POINTS = 10_000_000
_POINT = "write decimals with a point, as in 0.25"
_SCHEDULE = "write u=0:0.8,65:0.7 (each level holds from its time on), or u=plan.csv"


def read_number(text: str, where: str) -> float:
    """A decimal or a fraction, such as 0.25, 0,25, 1e-3 or 1/14. `where` names the flag."""
    top, slash, bottom = map(_with_point, text.replace("−", "-").partition("/"))
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        hint = f"{_POINT}, and no thousands marks" if "," in text else ""
        raise UsageError(f"{where}: '{text.strip()[:60]}' is not a finite number", hint=hint)
    return value


def read_time(model: Model, text: str, where: str) -> float:
    return as_time(text, model.time_unit, where) if is_date(text) else read_number(text, where)


def _with_point(text: str) -> str:
    return text.replace(",", ".") if DECIMAL_COMMA.match(text.strip()) else text


def read_count(text: str, where: str) -> int:
    """A whole number, such as 1000, 1e6 or 1,000,000."""
    if re.fullmatch(r"[-+]?(\d{1,100}|[1-9]\d{0,2}(,\d{3}){1,9})", text.strip()):
        return int(text.replace(",", ""))
    if "," in text or not (value := read_number(text, where)).is_integer():
        raise UsageError(f"{where}: '{text.strip()[:60]}' is not a whole number")
    return int(value)


def read_names(texts: Sequence[str] | None) -> list[str]:
    """Names or expressions from a flag that is repeated, or that lists them with commas."""
    return [part.strip() for text in texts or () for part in _split(text, ",") if part.strip()]


def read_numbers(text: str, where: str) -> list[float]:
    """A list such as 0,0.3,0.6."""
    return [read_number(part, where) for part in text.split(",")]


def split_pair(text: str, flag: str, form: str = "NAME=VALUE") -> tuple[str, str]:
    """The two sides of the first `=` outside brackets."""
    name, *rest = _split(text, "=")
    value = "=".join(rest).strip()
    if not name.strip() or not value:
        raise UsageError(f"{flag} takes {form}, not '{text[:60]}'")
    return name.strip().strip("`"), value


def _split(text: str, separator: str) -> list[str]:
    parts, depth, first = [], 0, 0
    for at, char in enumerate(text):
        depth += (char in "[(") - (char in "])")
        if char == separator and depth <= 0:
            parts.append(text[first:at])
            first = at + 1
    return [*parts, text[first:]]


def _pairs(texts: Sequence[str] | None, flag: str) -> Iterator[tuple[str, str]]:
    """One flag may hold several, as in S=1,I=0; a part with no `=` continues the one before."""
    for text in texts or ():
        joined: list[str] = []
        for part in _split(text, ","):
            if joined and "=" not in part:
                joined[-1] += f",{part}"
            else:
                joined.append(part)
        yield from (split_pair(each, flag) for each in joined)


def read_values(model: Model, texts: Sequence[str] | None, flag: str = "--set") -> dict[str, Any]:
    """NAME=VALUE for one number, or NAME=[1,2] for a group. The last one of a name counts."""
    values: dict[str, Any] = {}
    for name, text in _pairs(texts, flag):
        variable, position = model.locate(name)
        where = f"{flag} {name}"
        if position is not None or not variable.axes or not re.search(r"[,\[]", text):
            values[name] = read_number(text, where)
        else:
            values[name] = _read_array(text, variable.shape, where)
    return values


def _read_array(text: str, shape: tuple[int, ...], where: str) -> list[Any]:
    inside = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    parts = [part.strip() for part in _split(inside, ",")]
    if len(parts) != shape[0]:
        raise UsageError(
            f"{where}: '{text[:60]}' has {len(parts)} entries, but the group has {shape[0]}",
            hint="write a list such as [1,2], or [[1,2],[3,4]] for a matrix",
        )
    if len(shape) == 1:
        return [read_number(part, where) for part in parts]
    return [_read_array(part, shape[1:], where) for part in parts]


def read_inputs(model: Model, texts: Sequence[str] | None) -> dict[str, Schedule]:
    """NAME=TIME:LEVEL,..., NAME=LEVEL, NAME=FILE, or FILE for every schedule in it."""
    schedules: dict[str, Schedule] = {}
    for text in texts or ():
        found = read_schedules(model, _read_input(model, text))
        if twice := [name for name in found if name in schedules]:
            raise UsageError(f"--input gives '{twice[0]}' more than one schedule")
        schedules |= found
    return schedules


def _read_input(model: Model, text: str) -> dict[str, Any]:
    from episteer.cli.schedule_files import read_schedule_file

    if os.path.isfile(text) or ("=" not in text and _is_file_name(text)):
        return read_schedule_file(model, text)
    name, given = split_pair(text, "--input", "NAME=SCHEDULE, such as u=0:0.8,65:0.7")
    model.locate(name)
    if _is_file_name(given):
        return read_schedule_file(model, os.path.expanduser(given), name)
    return {name: _read_steps(model, given, f"--input {name}")}


def _is_file_name(text: str) -> bool:
    named = re.search(r"\.(?![eE][-+]?\d+$)[A-Za-z]\w*$", text)
    return bool(named) or (os.path.isfile(text) and not re.fullmatch(r"[-+\d.:,/eE]+", text))


def _read_steps(model: Model, text: str, where: str) -> float | dict[float, float]:
    if ":" not in text and "," not in _with_point(text):
        return read_number(text, where)
    steps: dict[float, float] = {}
    for part in text.split(","):
        time, colon, level = part.rpartition(":")
        if not colon:
            raise UsageError(f"{where}: '{part[:60]}' is not TIME:LEVEL", hint=_SCHEDULE)
        if (moment := read_time(model, time, where)) in steps:
            raise UsageError(f"{where}: there are two levels for time {moment:g}")
        steps[moment] = read_number(level, where)
    return steps


def read_ranges(texts: Sequence[str] | None, flag: str = "--vary") -> dict[str, Any]:
    """None for a bare name, a tuple for LOW..HIGH[:log], a list for A,B,C or LOW..HIGH:COUNT."""
    ranges: dict[str, Any] = {}
    for text in texts or ():
        bare = [(name.strip(), "") for name in _split(text, ",")]
        for name, given in _pairs([text], flag) if "=" in text else bare:
            if name in ranges:
                raise UsageError(f"{flag} names '{name}' twice")
            ranges[name] = _read_range(given, f"{flag} {name}") if given else None
    return ranges


def _read_range(text: str, where: str) -> tuple[Any, ...] | list[float]:
    if ".." not in text:
        if re.search(r"\d[-–:]\d", text):
            raise UsageError(
                f"{where}: cannot read '{text[:60]}'", hint="write a range as 0.1..0.5"
            )
        return read_numbers(text, where)
    if "..." in text:
        raise UsageError(f"{where}: '{text[:60]}' is ambiguous", hint="write a range as 0..0.5")
    ends, colon, count = text.partition(":")
    low, high = (read_number(end, where) for end in ends.split("..", 1))
    if low > high:
        raise UsageError(f"{where}: the range falls", hint=f"write {high:g}..{low:g}")
    if not colon:
        return low, high
    if count.strip() == "log":
        return low, high, "log"
    points = read_number(count, where)
    if not points.is_integer() or not 2 <= points <= _MOST_GRID_POINTS:
        raise UsageError(f"{where}: the count must be whole, from 2 to {_MOST_GRID_POINTS:,}")
    return np.linspace(low, high, int(points)).tolist()
