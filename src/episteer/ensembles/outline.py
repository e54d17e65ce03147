"""What a sweep is, apart from its numbers. It is stored beside them, and needs no model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episteer.simulation.cluster import stretches
from episteer.simulation.stochastic.troubles import Troubles

# No name in a model has a space.
FAILED = "run failed"
Columns = dict[str, np.ndarray]


class Part(NamedTuple):
    """Consecutive runs: a column for each measure and `FAILED`, and perhaps each varied name."""

    columns: Columns
    troubles: Troubles


class Bound(NamedTuple):
    """A limit of the model whose worst value is one of the measures."""

    label: str
    measure: str
    upper: bool
    bound: float


@dataclass(frozen=True)
class Outline:
    """`design` is grid, sample, sobol or table. Each case is run `repeats` times in a row.

    `shape` is that of a grid. `noise` is the relative error of the solver. `notes` are the
    warnings that concern no run in particular.
    """

    title: str
    design: str
    runs: int
    part_size: int
    names: tuple[str, ...]
    logarithmic: tuple[str, ...]
    shape: tuple[int, ...]
    repeats: int
    measures: tuple[str, ...]
    bounds: tuple[Bound, ...]
    method: str
    dt: float | None
    seed: int
    noise: float
    notes: tuple[str, ...]

    @property
    def parts(self) -> list[range]:
        return stretches(self.runs, self.part_size)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.names, *self.measures, FAILED)
