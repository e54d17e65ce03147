"""A model's dynamics and expressions as CasADi graphs, which give exact derivatives."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from episteer.analysis.dynamics.long_sums import ColumnExpansion
from episteer.errors import ModelError
from episteer.model.expressions import Expr
from episteer.model.functions import COMPARISONS
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.model.scalars import Floats
from episteer.progress import checkpoint

_FLOATS = Floats()
_DENSE_COLUMNS = 24
_ROUNDING = 4.5e-16
# Python takes too long over a larger graph.
_MOST_NODES = 5_000
_SIGNS = (casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG)
_SYMBOLIC = (Kind.STATE, Kind.TOTAL, Kind.INPUT, Kind.PARAM)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "and": casadi.logic_and,
    "or": casadi.logic_or,
    "not": casadi.logic_not,
    "if": casadi.if_else,
    "min": casadi.fmin,
    "max": casadi.fmax,
    "abs": casadi.fabs,
}


class CasadiAlgebra:
    """Values are CasADi scalars, or floats while they are constant.

    `switches` collects an expression for each place where the result is not smooth. That
    expression is zero on the kink or the jump. `branches` collects what each `if` chooses from.
    """

    def __init__(self) -> None:
        self.switches: list[Any] = []
        self.branches: list[Any] = []

    def number(self, value: float) -> Any:
        return float(value)

    def call(self, function: str, args: list[Any]) -> Any:
        if function == "delay":
            raise ModelError("a model with 'delay' has no form as ordinary differential equations")
        constants = [arg for arg in args if isinstance(arg, float)]
        if len(constants) == len(args):
            return _FLOATS.call(function, args)
        if function == "mul" and 0.0 in constants:
            return 0.0
        if function == "if" and isinstance(args[0], float):
            return args[1] if args[0] else args[2]
        if function == "factorial":
            raise ModelError("the factorial of a quantity that can change has no derivative")
        self._note_switch(function, args)
        return (_OPERATIONS.get(function) or getattr(casadi, function))(*args)

    def sum(self, terms: list[Any]) -> Any:
        constant = sum((term for term in terms if isinstance(term, float)), 0.0)
        varying = [term for term in terms if not isinstance(term, float)]
        return casadi.sum1(casadi.vertcat(*varying)) + constant if varying else constant

    def _note_switch(self, function: str, args: list[Any]) -> None:
        if function in (*COMPARISONS, "min", "max"):
            self.switches.append(args[0] - args[1])
        elif function == "if":
            self.branches += args[1:]
        elif function == "abs":
            self.switches.append(args[0])
        elif function in ("floor", "ceil"):
            self.switches.append(args[0] - casadi.floor(args[0] + 0.5))


class CasadiForm:
    """Symbols for a model's numbers, and its expressions in terms of them.

    `states`, `totals`, `inputs` and `params` are columns in declared order, as
    `model.arrays.flatten` lays them out. A variable in `constants` (arrays as `starting_values`
    gives them) enters as its numbers and has no symbols. Each param is a symbol of its own, so
    pass the model through `with_moving` if a param should follow another. Clamps and events are
    not part of the form.
    """

    def __init__(
        self,
        model: Model,
        constants: Mapping[str, np.ndarray] | None = None,
        algebra: CasadiAlgebra | None = None,
    ) -> None:
        self.model = model
        self.algebra = algebra or CasadiAlgebra()
        self.constants = dict(constants or {})
        self._symbols = {
            variable.name: casadi.SX.sym(variable.name, variable.size)
            for variable in model.of_kind(*_SYMBOLIC)
            if variable.name not in self.constants
        }
        self.states, self.totals, self.inputs, self.params = (
            column(self._symbols[v.name] for v in self._symbolic(kind)) for kind in _SYMBOLIC
        )
        self.time = casadi.SX.sym("t")
        self.expansion = ColumnExpansion(model, self.algebra, self.elements, self.time)

    @cached_property
    def dynamics(self) -> Any:
        """Each state's derivative, or its next value in discrete time."""
        return column(self.expansion.dynamics())

    def expression(self, expr: Expr) -> Any:
        return casadi.SX(self.expansion.expression(expr))

    def variable(self, name: str) -> Any:
        """The elements of any declared name, as a column."""
        return column(self.expansion.variable(name))

    def by_states(self, results: Any, states: Any = None) -> Any:
        """The derivatives of a column by the states, or by some of them.

        Forward mode goes through the whole graph once for each state in a row. With long rows it
        is far quicker to go backwards through each row alone, if no `if` stands in the way.
        """
        states = self.states if states is None else states
        pattern = casadi.jacobian_sparsity(results, states)
        longest = np.bincount(pattern.row()).max() if pattern.nnz() else 0
        if longest < _DENSE_COLUMNS or casadi.depends_on(
            column(self.algebra.branches), self.states
        ):
            return jacobian(results, states)
        rows = []
        for row in casadi.vertsplit(results):
            checkpoint()
            rows.append(casadi.sparsify(casadi.gradient(row, states)))
        return casadi.horzcat(*rows).T

    def function(self, *results: Any, extras: Sequence[Any] = ()) -> Any:
        """A CasADi function of (states, totals, inputs, params, time), and of any `extras`."""
        arguments = [self.states, self.totals, self.inputs, self.params, self.time, *extras]
        return casadi.Function("model", arguments, list(results))

    def vector(self, arrays: Mapping[str, np.ndarray], kind: Kind) -> np.ndarray:
        """The numbers for the symbols of one kind, with shape (symbols, cases)."""
        parts = [arrays[v.name].reshape(v.size, -1) for v in self._symbolic(kind)]
        cases = max((part.shape[1] for part in parts), default=1)
        stretched = [np.broadcast_to(part, (len(part), cases)) for part in parts]
        return np.concatenate([np.empty((0, cases)), *stretched])

    def elements(self, variable: Variable) -> list[Any] | None:
        """A variable's symbols or constants, or None if it is computed from others."""
        if variable.name in self.constants:
            return self.constants[variable.name].ravel().tolist()
        symbols = self._symbols.get(variable.name)
        return None if symbols is None else casadi.vertsplit(symbols)

    def _symbolic(self, kind: Kind) -> Sequence[Variable]:
        return [v for v in self.model.of_kind(kind) if v.name in self._symbols]


def column(parts: Iterable[Any]) -> Any:
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *parts))


def beyond_rounding(matrix: Any) -> Any:
    """With 0 for each sum whose terms cancel but for rounding, as 0.3*x + 0.7*x - x does.

    What is left of them would pass for a slow growth or decay.
    """
    if not matrix.nnz() or casadi.n_nodes(matrix) > _MOST_NODES:
        return matrix
    sizes: dict[int, Any] = {}

    def size(root: Any) -> Any:
        pending = [root]
        while pending:
            node = pending[-1]
            terms = [node.dep(at) for at in range(node.n_dep())] if node.op() in _SIGNS else []
            if unknown := [term for term in terms if term.element_hash() not in sizes]:
                pending += unknown
                continue
            own = [sizes[term.element_hash()] for term in terms] or [casadi.fabs(node)]
            sizes[pending.pop().element_hash()] = sum(own[1:], own[0])
        return sizes[root.element_hash()]

    entries = casadi.vec(matrix.nz[:])
    noise = _ROUNDING * column(map(size, casadi.vertsplit(entries)))
    return casadi.SX(matrix.sparsity(), casadi.if_else(casadi.fabs(entries) < noise, 0, entries))


def jacobian(results: Any, symbols: Any) -> Any:
    # Reverse mode would let a NaN in the branch that `if` does not take spoil the derivative.
    return casadi.jacobian(results, symbols, {"allow_reverse": False})
