"""What travels between the analysis and its worker: plain data, with no CasADi and no SymPy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from episteer.results import Record


class Tape(NamedTuple):
    """A matrix as steps (operation, register written, operands). Slots are those of `Slots`."""

    shape: tuple[int, int]
    steps: list[tuple[str, int, tuple[float, ...]]]


class Slots(NamedTuple):
    """The states, inputs, params and time, in that order, with their values.

    `sides` are the values at which conditions are decided. `derived` gives the definition of each
    param that is written in terms of others. `sizes` are the params that starting values read.
    """

    names: list[str]
    values: list[float]
    sides: list[float]
    states: int
    derived: dict[int, Tape]
    sizes: list[int]


class Rest(NamedTuple):
    """The equations of an equilibrium: `change` is zero, and each total has its level.

    `given` holds some states at a value, and `counted` ones cannot be negative.
    """

    change: Tape
    given: dict[int, float]
    totals: list[tuple[list[float], float]]
    counted: list[int]


class Branch(NamedTuple):
    """A set of equilibria. `fixed` has those `solved` states that are the same all over it."""

    solved: list[int]
    fixed: Mapping[int, float]
    dimension: int


@dataclass(frozen=True)
class Formula(Record):
    """`name = text`, as a model would write it, and the whole equation in LaTeX."""

    name: str
    text: str
    latex: str
