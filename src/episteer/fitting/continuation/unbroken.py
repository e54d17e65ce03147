"""The runs that are to be continued, and what is carried over from them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from episteer.errors import NumericalError, UsageError
from episteer.kernels.loop.events import GRID_SLACK
from episteer.language.forms.pairs import without_absent_pairs
from episteer.model.declarations import Declarations
from episteer.model.expressions import Data, Expr, Index, Loop, Number, Ref
from episteer.model.labels import make_group
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Assignment, Event, Group, Kind, Variable
from episteer.simulation.run import Run
from episteer.simulation.schedules import Schedule
from episteer.simulation.simulate import simulate

RTOL = 1e-11


@dataclass(frozen=True, eq=False)
class Unbroken:
    """Runs of `model` up to `end`, with `known` values and a row of `cases` each.

    If chance took part, `reached` has the values at `end`, and the runs tell nothing of them.
    """

    model: Model
    known: Mapping[str, Any]
    cases: Mapping[str, np.ndarray]
    schedules: Mapping[str, Schedule]
    end: float
    reached: Mapping[str, np.ndarray] | None = None

    @property
    def count(self) -> int:
        return max(map(len, self.cases.values()), default=1)

    @property
    def slack(self) -> float:
        """What is due within this time after the end has happened."""
        return (self.model.dt or 0.0) * GRID_SLACK

    @cached_property
    def moved(self) -> set[str]:
        """The params and inputs that may have changed on the way."""
        model = self.model
        names = set_by_events(model) | {model.locate(name)[0].name for name in self.schedules}
        names |= {drift.target.name for drift in model.drifts if self.reached is not None}
        return {name for name in names if model.by_name[name].kind is not Kind.STATE}

    def settings(self, rows: slice = slice(None)) -> dict[str, Any]:
        values = {**self.known, **{name: column[rows] for name, column in self.cases.items()}}
        rtol = None if self.model.discrete else RTOL
        return {"values": values, "inputs": self.schedules, "rtol": rtol}

    @cached_property
    def run(self) -> Run:
        return self.to_end(self.model)

    def to_end(self, model: Model) -> Run:
        run = simulate(model, times=[model.start, self.end], **self.settings())
        if run.failed.any():
            raise NumericalError(f"there is no last report to go on from: {run.warnings[-1]}")
        return run

    def read(self, run: Run, name: str, row: int = -1) -> np.ndarray:
        """With shape (runs, *group)."""
        return np.array(run[name][None, row] if run.runs is None else run[name][:, row])

    def at_end(self, name: str) -> np.ndarray:
        if self.reached is not None and name in self.reached:
            return self.reached[name]
        return self.read(self.run, name)

    def watching(self, variables: Sequence[Variable], events: Sequence[Event] = ()) -> Model:
        """The model with further parts, which only take note of what happens."""
        written = self.model.as_written
        parts = {field.name: getattr(written, field.name) for field in fields(Declarations)}
        parts |= {"variables": (*written.variables, *variables), "text": "", "sizes": ()}
        parts["events"] = (*written.events, *events)
        if self.model.originals:
            parts |= without_absent_pairs(Declarations(**parts))
        return Model(**parts)


class Carried:
    """`values` has each run's value of `params`, which are new, and of names that start anew."""

    def __init__(self, model: Declarations) -> None:
        self.params: list[Variable] = []
        self.values: dict[str, np.ndarray] = {}
        self._taken = {*model.by_name, *(group.name for group in model.groups)}
        self._taken.update(label for group in model.groups for label in group.labels)

    def name(self, wanted: str) -> str:
        stem = re.sub(r"\W+", "_", wanted).strip("_")
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name

    def group(self, wanted: str, size: int, first: int = 0) -> Group:
        return counting(self.name(wanted), size, first)

    def param(self, wanted: str, values: np.ndarray, axes: Sequence[Group], note: str) -> Variable:
        """Its default is the first run's value."""
        param = Variable(self.name(wanted), Kind.PARAM, (), tuple(axes), description=note)
        self.params.append(holding(param, values[0]))
        self.values[param.name] = values
        return self.params[-1]


def holding(variable: Variable, values: np.ndarray) -> Variable:
    """`variable` with these as its default."""
    if values.shape != variable.shape:
        raise cannot_carry(f"'{variable.name}' would have only the pairs of a long table")
    if not np.isfinite(values).all():
        raise cannot_carry(f"'{variable.name}' would not be a finite number")
    loops, element = variable.over_all()
    alike = (values == values.flat[0]).all()
    default = Number(float(values.flat[0])) if alike else Data(values, element.indices)
    return replace(variable, definition=(Assignment(element, default, loops),))


def counting(name: str, size: int, first: int = 0) -> Group:
    return make_group(name, [str(first + at) for at in range(size)])


def as_let(name: str, value: Expr, loops: tuple[Loop, ...] = ()) -> Variable:
    piece = Assignment(Ref(name, tuple(map(Index.along, loops))), value, loops)
    return Variable(name, Kind.LET, (piece,), tuple(counting("turn", x.size) for x in loops))


def cannot_carry(problem: str) -> UsageError:
    hint = "leave out --at-end, and the fitted model and draws begin at the fit's time 0"
    return UsageError(f"the model cannot be restarted at the last report: {problem}", hint=hint)
