"""The phrases, tables and matrices that the parts of an analysis share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from episteer.analysis.exact import messages
from episteer.model.model import Model
from episteer.text import abridged, number, plural
from episteer.views.documents.blocks import (
    Block,
    Formula,
    Matrix,
    Table,
    aside,
)

MOST_ROWS = 12
MOST_COLUMNS = 10


def short(value: complex | None, digits: int = 6) -> str:
    if value is None or math.isnan(value.real):
        return "-"
    if value.imag:
        return f"{short(value.real, digits)} ± {short(abs(value.imag), digits)}i"
    return number(value.real, digits)


def roots(values: np.ndarray) -> str:
    upper = [short(value) for value in values[values.imag >= 0].tolist()]
    more = f", and {len(upper) - MOST_ROWS} more" * (len(upper) > MOST_ROWS)
    return ", ".join(upper[:MOST_ROWS]) + more if upper else "none"


def point(state: Mapping[str, float]) -> str:
    present = [f"{name} = {short(value)}" for name, value in state.items() if value]
    if not present:
        return "every state at 0" if len(state) > 1 else f"{next(iter(state))} = 0"
    shown = ", ".join(present) if len(present) <= MOST_COLUMNS else abridged(present)
    return shown + ", the rest 0" * (len(present) < len(state))


def matrix(
    name: str, values: np.ndarray, rows: Sequence[str], columns: Sequence[str]
) -> list[Block]:
    fits = 0 < len(rows) <= MOST_COLUMNS and 0 < len(columns) <= MOST_COLUMNS
    return [Matrix(name, values.tolist(), rows, columns)] if fits else []


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Block]:
    """A long table keeps a spread of its rows."""
    if len(rows) <= MOST_ROWS:
        return [Table(header, rows)] if rows else []
    kept = np.unique(np.linspace(0, len(rows) - 1, MOST_ROWS).round().astype(int))
    return [
        Table(header, [rows[at] for at in kept]),
        aside(f"{len(kept)} of {len(rows)} rows; analyze --json has all."),
    ]


def remarks(notes: Sequence[str]) -> list[Block]:
    return [aside(sentence(note)) for note in notes if note]


def sentence(text: str) -> str:
    """A reason, which begins in lower case and has no full stop, as a sentence."""
    first, gap, rest = text.partition(" ")
    first = first.capitalize() if first in ("a", "the", "there", "no", "it", "longer") else first
    return f"{first}{gap}{rest}".removesuffix(".") + "."


def per_time(model: Model) -> str:
    return f"per {model.time_unit or 'unit of time'}"


def duration(model: Model, time: float, digits: int = 4) -> str:
    unit = model.time_unit if model.time_unit not in ("", "time") else ""
    text = short(time, digits)
    return f"{text} {unit if text == '1' else plural(unit)}".strip()


def overview(model: Model) -> str:
    time = f"steps of {duration(model, model.dt)}" if model.dt else "continuous time"
    time = "discrete time" if model.time_unit == "step" and model.dt == 1 else time
    count = len(model.states)
    return f"{model.title or model.name}: {count:,} state{'s' * (count != 1)}, {time}"


def formulas(found: Iterable[messages.Formula]) -> list[Block]:
    return [Formula(each.name, each.text, each.latex) for each in found]
