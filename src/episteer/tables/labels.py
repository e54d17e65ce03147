"""Labels in a file, matched to the labels of a group."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import Cell, as_text, folded, listed
from episteer.tables.numbers import either_reading

_NUMBERED = re.compile(r"(?:[VX]|col(?:umn)? ?)?(\d+)(?:\.0+)?", re.IGNORECASE)
_RANGE = re.compile(
    r"(?:a|y|ages?|aged)? ?(?:(?P<low>\d+)(?: | to | a )[ay]?(?P<high>\d+)"
    r"|(?:<|under|less than) ?(?P<below>\d+)"
    r"|(?:≥|>=|ge) ?(?P<least>\d+)|(?P<open>\d+)(?: years| ans| jahre)? ?"
    r"(?:\+|plus|(?:and|or) (?:over|older|above|more)|et plus|und (?:älter|mehr)|y más))"
    r"(?: ?(?:years?|yrs?|y))?"
)
_OLDEST = 130


def span_of(cell: Cell) -> tuple[float, float] | None:
    """The ends of a range of ages, such as 5-9, <1 or 85+."""
    found = _RANGE.fullmatch(folded(cell)) if isinstance(cell, str) and len(cell) < 40 else None
    if found is None:
        return None
    low = float(found["low"] or found["least"] or found["open"] or 0)
    high = float(found["high"] or found["below"] or math.inf)
    return (low, high) if low < high and low <= _OLDEST else None


def open_end(cell: Cell) -> float | None:
    """The 85 of 85+."""
    span = span_of(cell)
    return span[0] if span and span[1] == math.inf else None


def label_text(cell: Cell) -> str:
    """A cell as a label, where 5.000000 is 5 but the code 05 stays as it is."""
    text = as_text(cell)
    number = either_reading(cell)
    if number is not None and number.is_integer() and not text.isdigit():
        return str(int(number))
    return text


def are_positions(cells: Sequence[Cell]) -> bool:
    """Whether the cells only count, as 0, 1, 2 or V1, V2, V3 do, and so name nothing."""
    found = [_NUMBERED.fullmatch(label_text(cell)) for cell in cells]
    numbers = [int(match[1]) for match in found if match]
    return numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def overlap(cells: Sequence[Cell], labels: Sequence[str]) -> int:
    """How many of `labels` are among `cells`."""
    present = set(map(folded, set(cells)))
    return sum(folded(label) in present for label in labels)


def locate(
    cells: Sequence[Cell], labels: Sequence[str], what: str, whole: bool = True
) -> np.ndarray:
    """The position in `labels` of each cell. With `whole`, every label must be used."""
    exact = {label: at for at, label in enumerate(labels)}
    keys = Counter(map(folded, labels))
    loose = {folded(label): at for label, at in exact.items() if keys[folded(label)] == 1}
    found = {cell: exact.get(as_text(cell), loose.get(folded(cell), -1)) for cell in cells}
    unknown = [cell for cell, at in found.items() if at < 0]
    used = set(found.values())
    absent = [label for label, at in exact.items() if whole and at not in used]
    if unknown or absent:
        problems = [f"lack {listed(absent)}"] if absent else []
        problems += [f"have {listed(unknown)}, which the group does not"] if unknown else []
        raise DataError(
            f"{what} {', and '.join(problems)}",
            hint="use the same labels in both, or take the group from the file with table(...)",
        )
    return np.array([found[cell] for cell in cells])


def require_distinct(cells: Sequence[Cell], what: str) -> None:
    repeated = [label for label, count in Counter(map(label_text, cells)).items() if count > 1]
    if repeated:
        raise DataError(f"{what} have {listed(repeated)} more than once")


def order_of(cells: Sequence[Cell], labels: Sequence[str], what: str) -> np.ndarray:
    """For each of `labels`, the position of the one cell that has it."""
    require_distinct(cells, what)
    positions = locate(cells, labels, what)
    require_distinct([labels[at] for at in positions], what)
    return np.argsort(positions)
