"""A linear model as a square matrix in a table: a column is the state now, a row the state next."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from episteer.errors import DataError, ModelError, UsageError
from episteer.model.linear import linear
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.model.scalars import Expansion, Floats
from episteer.model.values import starting_values
from episteer.sheets import write_table
from episteer.tables.lookup import read_matrix

_MOST_STATES = 2_000
_FLOATS = Floats()
# The weight of each state by its number; the key None holds the constant.
_Affine = dict[int | None, float]


def read_matrix_model(path: str | os.PathLike[str], time: str | None) -> Model:
    """The model next x = A x, or x' = A x, from a start of 1 in every state."""
    if time not in ("discrete", "continuous"):
        raise UsageError(
            "a matrix does not say whether it gives the next state or the rate of change",
            hint="add --time discrete or --time continuous",
        )
    rows, columns, matrix, warnings = read_matrix(path)
    name = Path(path).name
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(
            f"{name} has {matrix.shape[0]} rows and {matrix.shape[1]} columns of numbers",
            hint="a model's matrix is square",
        )
    discrete = time == "discrete"
    states = _state_names(rows or columns)
    model = linear(matrix, dt=1 if discrete else None, states=states, start=1)
    warnings += (*_label_warnings(name, rows, columns), *_layout_warnings(name, matrix, discrete))
    unit = "step" if discrete else model.time_unit
    return replace(model, name=Path(path).stem, time_unit=unit, warnings=warnings)


def _state_names(labels: Sequence[str] | None) -> list[str] | None:
    if labels is None:
        return None
    own_names = all(label.partition("[")[0].isidentifier() for label in labels)
    grouped = all(label.isidentifier() or label.endswith("]") for label in labels)
    return list(labels) if own_names and grouped else [f"x[{label}]" for label in labels]


def _label_warnings(
    name: str, rows: Sequence[str] | None, columns: Sequence[str] | None
) -> list[str]:
    if rows and columns and tuple(rows) != tuple(columns):
        return [f"the rows and columns of {name} have different labels; they are matched in order"]
    return []


def _layout_warnings(name: str, matrix: np.ndarray, discrete: bool) -> list[str]:
    """Markov chains are often written with a row for the state now, and so are some life cycles."""

    def is_chain(matrix: np.ndarray) -> bool:
        return np.allclose(matrix.sum(axis=0), discrete, rtol=0, atol=1e-6)

    def is_life_cycle(matrix: np.ndarray) -> bool:
        grows_up = matrix.diagonal(-1).all() and not np.triu(matrix, 1)[1:].any()
        return bool(discrete and grows_up and (matrix[1:].sum(axis=0) <= 1).all())

    if is_chain(matrix.T) and not is_chain(matrix):
        sign = f"its rows add up to {int(discrete)} and its columns do not"
    elif is_life_cycle(matrix.T) and not is_life_cycle(matrix):
        sign = "its births seem to be in the first column"
    else:
        return []
    return [
        f"{name} may be transposed: {sign}. It was read with a column for the state now, and a "
        "row for the state next"
    ]


class _NotLinear(Exception):
    pass


class _AffineAlgebra:
    def number(self, value: float) -> _Affine:
        return {None: value}

    def call(self, function: str, args: list[_Affine]) -> _Affine:
        constants = [arg.get(None, 0.0) if arg.keys() <= {None} else None for arg in args]
        match function, constants:
            case _ if None not in constants:
                return {None: _FLOATS.call(function, [x for x in constants if x is not None])}
            case "add", _:
                return self.sum(args)
            case "sub", _:
                return self.sum([args[0], _scaled(args[1], "mul", -1.0)])
            case "neg", _:
                return _scaled(args[0], "mul", -1.0)
            case "mul", [float(factor), None]:
                return _scaled(args[1], "mul", factor)
            case "mul" | "div", [None, float(factor)]:
                return _scaled(args[0], function, factor)
            case "if", [float(test), *_]:
                return args[1] if test else args[2]
        raise _NotLinear

    def sum(self, terms: list[_Affine]) -> _Affine:
        total: _Affine = {}
        for term in terms:
            for state, weight in term.items():
                total[state] = total.get(state, 0.0) + weight
        return total


def _scaled(value: _Affine, function: str, factor: float) -> _Affine:
    if function == "mul":
        return {state: weight * factor for state, weight in value.items() if factor}
    return {state: _FLOATS.call(function, [weight, factor]) for state, weight in value.items()}


def _matrix_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """A and b of A x + b. Time and totals count as one more state, which must have no weight."""
    size, arrays = len(model.states), starting_values(model).arrays
    numbers = {name: at for at, name in enumerate(model.states)}

    def given(variable: Variable) -> list[_Affine] | None:
        if variable.kind in (Kind.STATE, Kind.TOTAL):
            return [{numbers.get(name, size): 1.0} for name in variable.elements]
        if variable.name in arrays:
            return [{None: value} for value in arrays[variable.name].ravel().tolist()]
        return None

    time: _Affine = {size: 1.0}
    rows = Expansion(model, _AffineAlgebra(), given, time).dynamics()
    if any(size in row for row in rows):
        raise _NotLinear
    matrix = np.zeros((size, size + 1))
    for entries, row in zip(matrix, rows, strict=True):
        entries[[size if state is None else state for state in row]] = list(row.values())
    return matrix[:, :size], matrix[:, size]


def write_matrix(model: Model, path: str | os.PathLike[str]) -> tuple[str, ...]:
    """Write the matrix of a linear model. The result says what the matrix leaves out."""
    if not 0 < len(model.states) <= _MOST_STATES:
        raise ModelError(f"a matrix needs from 1 to {_MOST_STATES:,} states")
    try:
        matrix, inflow = _matrix_of(model)
    except _NotLinear:
        raise ModelError(
            "the model is not linear with constant rates, so it has no matrix",
            hint="write its linear form with: episteer analyze MODEL --out linear.csv",
        ) from None
    if not np.isfinite(matrix).all():
        raise ModelError("the model's matrix has an entry that is not a finite number")
    extras = {
        "inputs and inflows": inflow.any() or model.inputs,
        "events": model.events,
        "clamps": model.clamped,
    }
    left_out = [f"the matrix leaves out the model's {what}" for what, has in extras.items() if has]
    corner = "state"
    while corner in model.states:
        corner += "_"
    write_table(path, {corner: model.states, **dict(zip(model.states, matrix.T, strict=True))})
    return tuple(left_out)
