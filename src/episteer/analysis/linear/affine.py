"""A model from matrices and constant terms, with the names and levels of the one it came from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from episteer.model.expressions import Data, Number
from episteer.model.linear import linear
from episteer.model.model import Model
from episteer.model.parts import Assignment, Kind, Variable
from episteer.results import Record


@dataclass(frozen=True)
class Affine(Record):
    """x' (or next x) = dynamics @ (x, u, 1) and y = readout @ (x, u, 1)."""

    like: Model
    start: Mapping[str, float]
    levels: Mapping[str, float]
    outputs: Sequence[str]
    dynamics: np.ndarray
    readout: np.ndarray
    dt: float | None

    def to_model(self, title: str) -> Model:
        size, constant = len(self.start), "one"
        while constant in self.like.by_name:
            constant += "_"
        width = None if self.dynamics[:, -1].any() or self.readout[:, -1].any() else -1
        built = linear(
            self.dynamics[:, :size],
            self.dynamics[:, size:width],
            self.readout[:, :size],
            self.readout[:, size:width],
            self.dt,
            states=list(self.start),
            inputs=[*self.levels, constant][:width],
            outputs=self.outputs,
            start=list(self.start.values()),
        )
        one = Variable.scalar(constant, Kind.PARAM, Number(1.0), description="for constant terms")
        return replace(
            built,
            variables=tuple(one if v.name == constant else self._like(v) for v in built.variables),
            time_unit=self.like.time_unit,
            start=self.like.start,
            until=whole_steps(self.like, self.dt),
            title=f"{self.like.title or self.like.name}: {title}",
            name=self.like.name,
        )

    def _like(self, variable: Variable) -> Variable:
        original = self.like.by_name.get(variable.name)
        if original is None or original.kind is not variable.kind or original.kind is Kind.PARAM:
            return variable
        variable = replace(variable, bounds=original.bounds, description=original.description)
        if variable.kind is not Kind.INPUT:
            return variable
        return with_default(variable, np.array([self.levels[name] for name in variable.elements]))


def whole_steps(model: Model, dt: float | None) -> float | None:
    """The model's horizon, or the next at which a model in steps of `dt` has a value."""
    if model.until is None or dt is None:
        return model.until
    steps = (model.until - model.start) / dt
    return model.until if math.isclose(steps, round(steps)) else model.start + dt * math.ceil(steps)


def with_default(variable: Variable, numbers: np.ndarray) -> Variable:
    loops, element = variable.over_all()
    value = Data(numbers, element.indices) if loops else Number(numbers.item())
    return replace(variable, definition=(Assignment(element, value, loops),))
