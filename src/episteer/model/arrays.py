"""Expressions evaluated with NumPy, for many runs or times at once.

A variable's array has the variable's shape and then one more axis, the cases. That axis has
length 1 where all cases agree.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from episteer.errors import ModelError
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    Loop,
    LoopValue,
    Number,
    Ref,
    Sum,
    Time,
    names_in,
)
from episteer.model.functions import FUNCTIONS, WITH_MEMORY
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable

_LARGEST_TEMPORARY = 4_000_000


class ArrayEvaluator:
    """Computes whatever `known` lacks from its definition, and remembers it.

    It has no history, so it knows the value of a `delay` only `at_start`. It knows `new(flow)` if
    its cases are one run after another, each at so many `rows`.
    """

    def __init__(
        self,
        model: Model,
        known: Mapping[str, np.ndarray],
        time: Any = None,
        at_start: bool = False,
        rows: int = 0,
    ) -> None:
        self._model = model
        self._time = model.start if time is None else time
        self._at_start, self._rows = at_start, rows
        self.known = dict(known)

    def variable(self, name: str) -> np.ndarray:
        self._require([name])
        return self.known[name]

    def expression(self, expr: Expr, loops: Iterable[Loop] = ()) -> np.ndarray:
        """The value on each turn of `loops`, with shape (*turns, cases)."""
        self._require(names_in(expr))
        loops = tuple(loops)
        with np.errstate(all="ignore"):
            value = np.atleast_1d(self._evaluate(expr, _grids(loops)))
        return np.broadcast_to(value, (*(loop.size for loop in loops), value.shape[-1]))

    def define(self, variable: Variable) -> np.ndarray:
        """A variable's definition, whether or not `known` has a value for it."""
        if variable.series is not None:
            return variable.series.at(np.atleast_1d(self._time))
        values = [self.expression(piece.value, piece.loops) for piece in variable.definition]
        result = np.empty((*variable.shape, max(value.shape[-1] for value in values)))
        for piece, value in zip(variable.definition, values, strict=True):
            bound = _grids(piece.loops)
            result[tuple(index.at(bound) for index in piece.target.indices)] = value
        return result

    def _require(self, names: Iterable[str]) -> None:
        missing = {name for name in names if name not in self.known}
        if not missing:
            return
        model, pending = self._model, list(missing)
        while pending:
            fresh = {name for name in model.reads[pending.pop()] if name not in self.known}
            pending += fresh - missing
            missing |= fresh
        rank = model.memo("rank", lambda: {v.name: at for at, v in enumerate(model.order)})
        for name in sorted(missing, key=rank.__getitem__):
            self.known[name] = self.define(model.by_name[name])

    def _evaluate(self, expr: Expr, bound: dict[str, Any]) -> Any:
        match expr:
            case Number():
                return np.float64(expr.value)
            case Time():
                return np.asarray(self._time, dtype=float)
            case Ref():
                return self.known[expr.name][tuple(index.at(bound) for index in expr.indices)]
            case Data():
                return expr.values[..., None][tuple(index.at(bound) for index in expr.indices)]
            case LoopValue():
                return np.asarray(bound[expr.name], dtype=float)[..., None]
            case Call() if expr.function in WITH_MEMORY:
                return self._remembered(expr, *(self._evaluate(arg, bound) for arg in expr.args))
            case Call():
                args = [self._evaluate(arg, bound) for arg in expr.args]
                return FUNCTIONS[expr.function].apply(*args)
            case Sum():
                return self._sum(expr, bound)

    def _remembered(self, expr: Call, value: Any, *others: Any) -> Any:
        if expr.function == "new" and self._rows:
            runs = value.reshape(*value.shape[:-1], -1, self._rows)
            return np.diff(runs, prepend=0.0).reshape(value.shape)
        if not self._at_start:
            message = f"'{expr.function}' needs a run's history, and has none here"
            raise ModelError(message, expr.span)
        if expr.function == "delay":
            lag, *before = others
            return np.where(lag > 0, before[0] if before else value, value)
        if expr.function == "leaving":
            mean, stages = others
            return np.where(stages == 1, value / mean, 0.0)
        return value

    def _sum(self, expr: Sum, bound: dict[str, Any]) -> Any:
        loop = expr.loop
        depth = max((np.ndim(grid) for grid in bound.values()), default=0)
        cases = max([np.size(self._time), *(self.known[n].shape[-1] for n in names_in(expr))])
        turns = math.prod(np.size(grid) for grid in bound.values())
        chunk = max(1, _LARGEST_TEMPORARY // (turns * cases))
        total = 0.0
        for first in range(loop.start, loop.stop, chunk):
            # The new axis goes in front, where broadcasting leaves the others in place.
            grid = np.arange(first, min(first + chunk, loop.stop)).reshape(-1, *[1] * depth)
            terms = self._evaluate(expr.body, {**bound, loop.name: grid})
            shape = np.broadcast_shapes(np.shape(terms), (*grid.shape, 1))
            total = total + np.broadcast_to(terms, shape).sum(axis=0)
        return total


def _grids(loops: tuple[Loop, ...]) -> dict[str, Any]:
    grids = np.ix_(*(np.arange(loop.start, loop.stop) for loop in loops))
    return {loop.name: grid for loop, grid in zip(loops, grids, strict=True)}


def flatten(model: Model, arrays: Mapping[str, np.ndarray], *kinds: Kind) -> np.ndarray:
    """The variables of `kinds` as one array of shape (elements, cases), in declared order."""
    parts = [arrays[v.name].reshape(v.size, -1) for v in model.of_kind(*kinds)]
    cases = max((part.shape[1] for part in parts), default=1)
    stretched = [np.broadcast_to(part, (len(part), cases)) for part in parts]
    return np.concatenate(stretched) if parts else np.empty((0, cases))
