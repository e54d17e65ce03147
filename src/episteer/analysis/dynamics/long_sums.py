"""Sums over a large group as a few operations on whole columns, not one for each term."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from episteer.model.expressions import Call, Data, Expr, Number, Ref, Sum, walk
from episteer.model.scalars import Expansion

_SHORTEST = 24
_ARITHMETIC: dict[str, Any] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}


def is_long_sum(expr: Expr) -> bool:
    """Whether `expr` adds up many terms of plain arithmetic."""
    if not isinstance(expr, Sum) or expr.loop.size < _SHORTEST:
        return False
    return all(
        isinstance(node, Ref | Number | Data)
        or (isinstance(node, Call) and node.function in _ARITHMETIC)
        for node in walk(expr.body)
    )


class ColumnExpansion(Expansion[Any]):
    """For an algebra of CasADi scalars and floats."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._columns: dict[str, Any] = {}

    def _evaluate(self, expr: Expr, bound: Mapping[str, int]) -> Any:
        if not (isinstance(expr, Sum) and is_long_sum(expr)):
            return super()._evaluate(expr, bound)
        loop = expr.loop
        with np.errstate(all="ignore"):
            terms = self._column(expr.body, {**bound, loop.name: np.arange(loop.start, loop.stop)})
        if isinstance(terms, casadi.SX):
            return casadi.sum1(casadi.repmat(terms, loop.size // terms.numel()))
        return float(np.broadcast_to(terms, loop.size).sum())

    def _column(self, expr: Any, bound: Mapping[str, Any]) -> Any:
        if isinstance(expr, Call):
            args = [self._column(arg, bound) for arg in expr.args]
            if any(isinstance(arg, casadi.SX) for arg in args):
                args = [casadi.SX(arg) for arg in args]
            return _ARITHMETIC[expr.function](*args)
        if isinstance(expr, Number):
            return np.array([expr.value])
        if isinstance(expr, Data):
            return np.atleast_1d(expr.values[tuple(index.at(bound) for index in expr.indices)])
        if expr.name not in self._columns:
            known = self._known[expr.name]
            constant = all(isinstance(element, float) for element in known)
            self._columns[expr.name] = np.array(known) if constant else casadi.vertcat(*known)
        return self._columns[expr.name][np.atleast_1d(self._position(expr, bound)).tolist()]
