"""The terms' rates and slopes as numbers: from CasADi, or for a large model from sparse arrays.

An element is one turn of one term. To read the structure of a large model, the elements of a term
count as one, and so do those of a state variable.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sparse

from episteer.analysis.dynamics.casadi_form import CasadiAlgebra, column
from episteer.analysis.dynamics.long_sums import ColumnExpansion
from episteer.analysis.dynamics.sparse import Chain, Evaluation, count_matrix
from episteer.analysis.dynamics.system import LARGEST_SYMBOLIC_TABLE, Compiled, System, dependence
from episteer.analysis.dynamics.totals import rewritten, without_delay
from episteer.analysis.r0.terms import Terms
from episteer.model.expressions import Call, Expr, names_in, rewrite, turns, walk
from episteer.model.model import Model
from episteer.model.partials import FLAT
from episteer.model.parts import COMPUTED, Kind, Variable
from episteer.progress import checkpoint

# Params that the terms may read beside the model's own, and that are 0 unless given.
IMMUNE, DISCOUNT = EXTRAS = ("immune#", "discount#")
Extras = tuple[float, float]
NO_EXTRAS = (0.0, 0.0)


class Rates:
    """`counts[i, e]` is what element e adds to state i for each unit of its rate.

    Slopes are by the states in the mask `columns`. A lag is taken as 0.
    """

    rows: np.ndarray
    nodes: np.ndarray

    def __init__(self, system: Any, terms: Terms, columns: np.ndarray) -> None:
        self.terms, self.columns = terms, columns
        delayed = bool(terms.model.delays) or any(term.delayed for term in terms.terms)
        self._model = rewritten(terms.model, without_delay) if delayed else terms.model
        self._statements = [(rewrite(term.rate, without_delay), term.loops) for term in terms.terms]
        sizes = [math.prod(loop.size for loop in term.loops) for term in terms.terms]
        self.term_of = np.repeat(np.arange(len(sizes)), sizes)
        self._firsts = np.cumsum([0, *sizes])

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The state, element and count of each entry, and its place in the term's `changes`."""
        matrix, places = count_matrix(self._model, [(t.loops, t.changes) for t in self.terms.terms])
        return matrix.row, matrix.col, matrix.data, places

    def counts(self, kept: Any = slice(None)) -> Any:
        states, elements, counts, _ = (part[kept] for part in self.entries)
        return sparse.csr_array(
            (counts, (states, elements)), (len(self.columns), len(self.term_of))
        )

    def values(self, system: Any, states: np.ndarray, extras: Extras = NO_EXTRAS) -> np.ndarray:
        raise NotImplementedError

    def slopes(self, system: Any, states: np.ndarray, extras: Extras = NO_EXTRAS) -> Any:
        raise NotImplementedError

    def reweighted(self, slopes: Any, factors: np.ndarray, added: tuple[Any, Any, Any]) -> Any:
        """`slopes` with each row times its factor, and then the rows, columns and values added."""
        raise NotImplementedError

    def generic(self, system: Any) -> Any:
        """Nudge every param and input off its value, unless a condition reads it."""
        raise NotImplementedError

    def row_rates(self, system: Any, points: np.ndarray) -> np.ndarray:
        """The rate of each of `rows`, at each column of `points`."""
        raise NotImplementedError

    def elasticities(self, system: Any, point: np.ndarray) -> np.ndarray:
        """How the rate of each of `rows` changes with the logarithm of each of `nodes`."""
        raise NotImplementedError


def _nudged(numbers: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.where(numbers == 0, 1e-3, numbers) * random.uniform(0.97, 0.99, numbers.shape)


class DenseRates(Rates):
    def __init__(self, system: System, terms: Terms, columns: np.ndarray) -> None:
        super().__init__(system, terms, columns)
        self.rows, self.nodes = np.arange(len(self.term_of)), np.arange(len(columns))
        form, extras = system.graphs.form, casadi.SX.sym("extras", len(EXTRAS))

        def given(variable: Variable) -> Any:
            if variable.name in EXTRAS:
                return [extras[EXTRAS.index(variable.name)]]
            shared = variable.kind not in COMPUTED or self._model is terms.model
            known = shared and variable.name in form.model.by_name
            return form.expansion.variable(variable.name) if known else None

        expansion = ColumnExpansion(self._model, CasadiAlgebra(), given, form.time)
        found = []
        for rate, loops in self._statements:
            checkpoint()
            found += [expansion.expression(rate, bound) for bound in turns(loops)]
        self.graph = casadi.substitute(column(found), extras, casadi.SX.zeros(len(EXTRAS)))
        wanted = form.states[np.flatnonzero(columns).tolist()]
        self._values = Compiled(form, column(found), extras)
        self._slopes = Compiled(form, form.by_states(column(found), wanted), extras)

    def values(self, system: System, states: np.ndarray, extras: Extras = NO_EXTRAS) -> np.ndarray:
        return self._values(system, states, extras)[:, 0]

    def slopes(self, system: System, states: np.ndarray, extras: Extras = NO_EXTRAS) -> np.ndarray:
        return self._slopes(system, states, extras)

    def reweighted(self, slopes: Any, factors: np.ndarray, added: tuple[Any, Any, Any]) -> Any:
        slopes = slopes * factors[:, None]
        slopes[added[:2]] += added[2]
        return slopes

    def generic(self, system: System) -> System:
        form, random = system.graphs.form, np.random.default_rng(1)
        inputs, params = (
            np.where(dependence(system.graphs.switches, symbols).any(axis=0), x, _nudged(x, random))
            for symbols, x in ((form.inputs, system.inputs), (form.params, system.params))
        )
        return replace(system, inputs=inputs, params=params)

    def row_rates(self, system: System, points: np.ndarray) -> np.ndarray:
        checkpoint()
        return np.column_stack([self.values(system, point) for point in points.T])

    def elasticities(self, system: System, point: np.ndarray) -> np.ndarray:
        return self.slopes(system, point) * point


class SparseRates(Rates):
    def __init__(self, system: Any, terms: Terms, columns: np.ndarray) -> None:
        super().__init__(system, terms, columns)
        sizes = [variable.size for variable in self._model.of_kind(Kind.STATE)]
        self.rows, self.nodes = self.term_of, np.repeat(np.arange(len(sizes)), sizes)

    def _at(self, system: Any, states: np.ndarray, extras: Extras = NO_EXTRAS) -> Evaluation:
        known = {name: np.array([value]) for name, value in zip(EXTRAS, extras, strict=True)}
        return Evaluation(self._model, {**system.arrays_at(states), **known}, system.time)

    def values(self, system: Any, states: np.ndarray, extras: Extras = NO_EXTRAS) -> np.ndarray:
        return self._at(system, states, extras).values(self._statements)[:, 0]

    def slopes(self, system: Any, states: np.ndarray, extras: Extras = NO_EXTRAS) -> Chain:
        return self._at(system, states, extras).slopes(self._statements, self.columns)

    def reweighted(self, slopes: Any, factors: np.ndarray, added: tuple[Any, Any, Any]) -> Any:
        rows, columns, values = added
        more = sparse.csr_array((values, (rows, slopes.columns[columns])), slopes.top.shape)
        return replace(slopes, top=sparse.diags_array(factors) @ slopes.top + more)

    def generic(self, system: Any) -> Any:
        model, random = self._model, np.random.default_rng(1)
        tested = model.needs(tested_names(model, (rate for rate, _ in self._statements)))
        arrays: Mapping[str, np.ndarray] = system.arrays
        moved = {
            v.name: _nudged(arrays[v.name], random)
            for v in model.of_kind(Kind.PARAM, Kind.INPUT)
            if v.name not in tested and v.size <= LARGEST_SYMBOLIC_TABLE and v.name in arrays
        }
        return system.with_arrays(moved)

    def row_rates(self, system: Any, points: np.ndarray) -> np.ndarray:
        rates = np.nan_to_num(self._at(system, points).values(self._statements))
        rates = np.add.reduceat(rates, self._firsts[:-1])
        return np.broadcast_to(rates, (len(rates), points.shape[1]))

    def elasticities(self, system: Any, point: np.ndarray) -> np.ndarray:
        alone = self.nodes[:, None] == np.arange(self.nodes[-1] + 1)
        changes = np.nan_to_num(self.slopes(system, point) @ (point[:, None] * alone))
        return np.add.reduceat(changes, self._firsts[:-1])


def tested_names(model: Model, rates: Iterable[Expr]) -> set[str]:
    """The names that stand in a test or a rounding, in `rates` or in a definition."""
    exprs = [*rates, *(piece.value for v in model.of_kind(*COMPUTED) for piece in v.definition)]
    calls = (node for expr in exprs for node in walk(expr) if isinstance(node, Call))
    return set().union(*(names_in(node) for node in calls if node.function in FLAT))


def rates_of(system: Any, terms: Terms, columns: np.ndarray) -> Rates:
    return (DenseRates if isinstance(system, System) else SparseRates)(system, terms, columns)
