"""What one cell holds, and when two spellings name the same thing."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum

from episteer.sheets import FORMULA_SIGNS
from episteer.tables.dates import looks_like_date
from episteer.tables.numbers import either_reading, notation, readings

# A float is a number that a workbook or a frame stored as one, so its marks are not in doubt.
Cell = str | float

SPREADSHEET_ERROR = r"#(?:N/A|NV|NA|[A-ZÄÖÜ¡/0]+[!?])"
_MISSING = re.compile(
    r"|na|n/a|n\.a\.?|nan|nat|<na>|null|none|missing|k\.a\.|n\.d\.|\?|\.{1,3}|…|[-–—−]{1,3}|"
    r":(?: ?@?[a-z]{1,3})?|\[[cuwxz]\]|" + SPREADSHEET_ERROR,
    re.IGNORECASE,
)
_PLAIN_FORMS = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | dict.fromkeys(
    (0x200B, 0x200E, 0x200F, 0xFEFF)
)
_GAPS = re.compile(r"[\s_\-‐‑–—−]+")


class Holds(IntEnum):
    NOTHING = 0
    NUMBER = 1
    DATE = 2
    TEXT = 3


def clean(cell: Cell) -> Cell:
    """The cell without stray spaces, typographic variants, or the guard against formulas."""
    if isinstance(cell, float):
        return cell
    if not cell.isascii():
        # Not NFKC, which would read the footnote in 12² as a digit.
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN_FORMS).replace("\xa0", " ")
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and cell[1:2] in FORMULA_SIGNS else cell


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def holds(cell: Cell) -> Holds:
    if isinstance(cell, float) or readings(cell) is not None:
        return Holds.NUMBER
    if is_missing(cell):
        return Holds.NOTHING
    if looks_like_date(cell):
        return Holds.DATE
    return Holds.NUMBER if notation(cell) else Holds.TEXT


def as_text(cell: Cell) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else cell


def quoted(cell: Cell) -> str:
    """The cell as a message shows it: short, and without control characters."""
    text = "".join(char if char.isprintable() else " " for char in as_text(cell)[:61])
    return f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'"


def listed(cells: Sequence[Cell], most: int = 8) -> str:
    more = f" and {len(cells) - most:,} more" if len(cells) > most else ""
    return ", ".join(map(quoted, cells[:most])) + more


def folded(cell: Cell) -> str:
    """A key that is the same for `In Bed` and `in_bed`, and for `5` and `5.0`."""
    cell = clean(cell)
    number = either_reading(cell)
    if number is not None:
        return repr(number)
    return _GAPS.sub(" ", as_text(cell).casefold().replace("’", "'")).strip()


def positions_of(name: str, names: Sequence[str], all_spellings: bool = False) -> list[int]:
    """Where `name` is among `names`: as it is spelt if possible, else loosely."""
    exact = [] if all_spellings else [at for at, known in enumerate(names) if known == name]
    key = folded(name)
    return exact or [at for at, known in enumerate(names) if folded(known) == key]
