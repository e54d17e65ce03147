"""Derivatives of a large model as a chain of sparse matrices, which is never multiplied out.

Each `let` and each sum is a link of the chain. So a force of infection to which every state adds,
and which acts on every state, costs two thin matrices and not a dense one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from episteer.analysis.dynamics.system import NotApplicable, Snapshot
from episteer.analysis.dynamics.totals import rewritten, without_delay
from episteer.model.arrays import ArrayEvaluator
from episteer.model.checks import positions
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Loop,
    Ref,
    Sum,
    loops_in,
    names_in,
    walk,
)
from episteer.model.model import Model
from episteer.model.partials import ONE, ZERO, over, tangent, times
from episteer.model.parts import COMPUTED, Kind, Term
from episteer.progress import checkpoint

MOST_ENTRIES = 40_000_000
_MOST_HUBS = 100
_LARGEST_TEMPORARY = 4_000_000
Statement = tuple[Expr, tuple[Loop, ...]]


@dataclass(frozen=True)
class Chain:
    """The matrix `top` (1 - `links`)^-1, at `columns`. `depths` orders the rows of `links`."""

    top: Any
    links: Any
    depths: np.ndarray
    columns: np.ndarray
    __array_ufunc__ = None

    @staticmethod
    def of(matrix: Any) -> Chain:
        size = matrix.shape[1]
        return Chain(matrix, sparse.csr_array((size, size)), np.zeros(size, int), np.arange(size))

    @cached_property
    def _levels(self) -> list[tuple[np.ndarray, Any]]:
        rows = (np.flatnonzero(self.depths == depth) for depth in range(1, self.depths.max() + 1))
        return [(own, self.links[own]) for own in rows]

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        checkpoint()
        nodes = np.zeros((len(self.depths), *vector.shape[1:]))
        nodes[self.columns] = vector
        for rows, links in self._levels:
            nodes[rows] = links @ nodes
        return self.top @ nodes

    def __rmatmul__(self, matrix: Any) -> Chain:
        return replace(self, top=sparse.csr_array(matrix) @ self.top)

    def explicit(self) -> Any:
        total = step = self.top
        for _ in self._levels:
            _require_few(int(np.diff(self.links.indptr)[step.indices].sum()))
            step = step @ self.links
            total = total + step
        matrix = total[:, self.columns]
        matrix.eliminate_zeros()
        return matrix

    def solver(self, shift: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Solves with `shift` less this matrix. The links are further unknowns."""
        checkpoint()
        inner, size = np.flatnonzero(self.depths), len(self.columns)
        links = self.links[inner]
        rows = [
            [shift - self.top[:, self.columns], -self.top[:, inner]],
            [-links[:, self.columns], sparse.eye_array(len(inner)) - links[:, inner]],
        ]
        solve = factorized(sparse.block_array(rows))
        return lambda right: solve(np.append(right, np.zeros(len(inner))))[:size]


def factorized(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with an M-matrix, which needs no pivoting. Raises `LinAlgError` if it is singular.

    A few full rows, such as that of births, would fill the factors. They are solved for last.
    """
    matrix = sparse.csr_array(matrix)
    size = matrix.shape[0]
    degrees = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=size)
    hubs = np.argsort(-degrees)[: min(_MOST_HUBS, (degrees > 10 * math.sqrt(size)).sum())]
    rest = np.setdiff1d(np.arange(size), hubs)
    try:
        inner = splu(matrix[rest][:, rest].tocsc(), diag_pivot_thresh=0.0).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    if not len(hubs):
        return inner
    into, out_of = matrix[hubs][:, rest], inner(matrix[rest][:, hubs].toarray())
    schur = np.linalg.inv(matrix[hubs][:, hubs].toarray() - into @ out_of)

    def solve(right: np.ndarray) -> np.ndarray:
        found, direct = np.empty(size), inner(right[rest])
        found[hubs] = schur @ (right[hubs] - into @ direct)
        found[rest] = direct - out_of @ found[hubs]
        return found

    return solve


def _require_few(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise NotApplicable(f"the model's derivatives have more than {MOST_ENTRIES:,} entries")


class Evaluation:
    """A model's expressions and their derivatives by the states, at the values in `known`."""

    def __init__(self, model: Model, known: Mapping[str, np.ndarray], time: float) -> None:
        self._model, self._arrays = model, ArrayEvaluator(model, known, time)
        self._sums: dict[str, Statement] = {}
        self._named: dict[Statement, Ref] = {}
        self._pieces: dict[str, list[tuple[Ref, Expr, tuple[Loop, ...]]]] = {}

    def values(self, statements: Sequence[Statement]) -> np.ndarray:
        """With a row for each turn of each statement, and a column for each case."""
        found = [self._value(self._hoisted(*each), each[1]) for each in statements]
        cases = max((value.shape[-1] for value in found), default=1)
        rows = (np.broadcast_to(x, (*x.shape[:-1], cases)).reshape(-1, cases) for x in found)
        return np.concatenate([np.empty((0, cases)), *rows])

    def _value(self, expr: Expr, loops: tuple[Loop, ...]) -> np.ndarray:
        checkpoint()
        return self._arrays.expression(expr, loops)

    def _hoisted(self, expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        """`expr` with a name for each sum. All that it reads is computed."""
        if isinstance(expr, Ref):
            self._compute(expr.name)
        if isinstance(expr, Call):
            return replace(expr, args=tuple(self._hoisted(arg, loops) for arg in expr.args))
        if not isinstance(expr, Sum):
            return expr
        outside, body = _factored(self._hoisted(expr.body, (*loops, expr.loop)), expr.loop)
        inner = Sum(expr.loop, body)
        free = tuple(loop for loop in loops if loop.name in loops_in(inner))
        if (inner, free) not in self._named:
            name = f"#sum{len(self._sums)}"
            self._arrays.known[name] = self._value(inner, free)
            self._sums[name] = inner, free
            self._named[inner, free] = Ref(name, tuple(map(Index.along, free)))
        return times(outside, self._named[inner, free])

    def _compute(self, name: str) -> None:
        known = self._arrays.known
        if name in known:
            return
        variable = self._model.by_name[name]
        pieces = [(p.target, self._hoisted(p.value, p.loops), p.loops) for p in variable.definition]
        values = self.values([(value, loops) for _, value, loops in pieces])
        array = np.empty(values.shape)
        array[np.concatenate([positions(p[0], p[2], variable.shape) for p in pieces])] = values
        known[name] = array.reshape(*variable.shape, -1)
        if variable.kind in COMPUTED:
            self._pieces[name] = pieces

    def slopes(self, statements: Sequence[Statement], columns: np.ndarray) -> Chain:
        """The derivatives of `values` by the states that the mask `columns` picks."""
        plain = [(self._hoisted(*each), each[1]) for each in statements]
        graph = _Graph(self._arrays, self._model, columns)
        for name in list(self._arrays.known):
            if name in self._sums:
                inner, free = self._sums[name]
                graph.declare(name, [(self._named[inner, free], inner, free)])
            elif name in self._pieces:
                graph.declare(name, self._pieces[name])
        return graph.chain(plain)


def statements_of(model: Model) -> tuple[list[Statement], Any]:
    """The rates of all flows and equations, and the matrix that adds them up to the dynamics."""
    sides: list[tuple[Expr, tuple[Loop, ...], tuple[Term, ...]]]
    sides = [(flow.rate, flow.loops, flow.changes) for flow in model.flows]
    sides += [(piece.value, piece.loops, (Term(piece.target),)) for piece in model.equations]
    return [side[:2] for side in sides], count_matrix(model, [side[1:] for side in sides])[0]


def count_matrix(model: Model, sides: Sequence[tuple[Any, Sequence[Term]]]) -> tuple[Any, Any]:
    """For loops and their changes: what each turn adds to each state, with one entry for each
    change, and that change's place in its list."""
    states = model.of_kind(Kind.STATE)
    ends = np.cumsum([0, *(variable.size for variable in states)])
    offsets = {variable.name: end for variable, end in zip(states, ends, strict=False)}
    found, width = [(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int))], 0
    for loops, changes in sides:
        same = np.ones(math.prod(loop.size for loop in loops), dtype=int)
        for place, change in enumerate(changes):
            name = change.state.name
            rows = offsets[name] + positions(change.state, loops, model.by_name[name].shape)
            found.append((rows, width + np.arange(len(same)), change.count * same, place * same))
        width += len(same)
    rows, columns, counts, places = map(np.concatenate, zip(*found, strict=True))
    return sparse.coo_array((counts, (rows, columns)), (ends[-1], width)), places


def change_of(system: Snapshot, states: np.ndarray) -> np.ndarray:
    """The derivative, or next x - x, with every lag taken as 0."""
    model = rewritten(system.lagged, without_delay) if system.lagged.delays else system.lagged
    statements, counts = statements_of(model)
    rates = Evaluation(model, system.arrays_at(states), system.time).values(statements)[:, 0]
    return counts @ rates - states * replaced(model)


def replaced(model: Model) -> np.ndarray:
    """1 for each state whose `next` equation gives its whole new value."""
    sides = [(piece.loops, (Term(piece.target),)) for piece in model.equations]
    return count_matrix(model, sides)[0].sum(axis=1) * model.discrete


def _factored(expr: Expr, loop: Loop) -> tuple[Expr, Expr]:
    """A product as the factors that do not change along `loop`, and those that do."""
    if loop.name not in loops_in(expr):
        return expr, ONE
    if not isinstance(expr, Call) or expr.function not in ("mul", "div"):
        return ONE, expr
    join = times if expr.function == "mul" else over
    left, right = (_factored(arg, loop) for arg in expr.args)
    return join(left[0], right[0]), join(left[1], right[1])


class _Graph:
    """Collects the entries of a `Chain`. The states are its first nodes."""

    def __init__(self, arrays: ArrayEvaluator, model: Model, columns: np.ndarray) -> None:
        self._arrays, self._columns = arrays, np.flatnonzero(columns)
        self._offsets: dict[str, int] = {}
        self._depths: dict[str, int] = {}
        self._layers: list[np.ndarray] = [np.zeros(len(columns), dtype=int)]
        self._links: list[np.ndarray] = []
        self._size = self._entries = 0
        for variable in model.of_kind(Kind.STATE):
            if columns[self._size : self._size + variable.size].any():
                self._offsets[variable.name], self._depths[variable.name] = self._size, 0
            self._size += variable.size

    def declare(self, name: str, pieces: list[tuple[Ref, Expr, tuple[Loop, ...]]]) -> None:
        read = set().union(*(names_in(value) for _, value, _ in pieces)) & self._offsets.keys()
        if not read:
            return
        shape = self._arrays.known[name].shape[:-1]
        for target, value, loops in pieces:
            self._links += self._partials(
                value, loops, self._size + positions(target, loops, shape)
            )
        self._offsets[name], self._depths[name] = self._size, 1 + max(map(self._depths.get, read))  # type: ignore[operator,type-var]
        self._layers.append(np.full(math.prod(shape), self._depths[name]))
        self._size += math.prod(shape)

    def _partials(self, expr: Expr, loops: tuple[Loop, ...], rows: np.ndarray) -> list[Any]:
        """Rows, columns and values. A sum is taken in stretches, and its zeros are dropped."""
        stretches = [loops]
        if isinstance(expr, Sum):
            loop, expr, step = expr.loop, expr.body, max(1, _LARGEST_TEMPORARY // len(rows))
            firsts = range(loop.start, loop.stop, step)
            stretches = [(Loop(loop.name, a, min(a + step, loop.stop)), *loops) for a in firsts]
        found = []
        refs = (n for n in walk(expr) if isinstance(n, Ref) and n.name in self._offsets)
        for ref in dict.fromkeys(refs):
            slope = tangent(expr, lambda node, ref=ref: ONE if node == ref else ZERO)  # type: ignore[misc]
            shape = self._arrays.known[ref.name].shape[:-1]
            for turns in stretches:
                checkpoint()
                values = self._arrays.expression(slope, turns).ravel()
                kept = np.flatnonzero(values)
                self._entries += len(kept)
                _require_few(self._entries)
                columns = self._offsets[ref.name] + positions(ref, turns, shape)[kept]
                found.append((rows[kept % len(rows)], columns, values[kept]))
        return found

    def chain(self, statements: Sequence[Statement]) -> Chain:
        entries, count = [], 0
        for expr, loops in statements:
            size = math.prod(loop.size for loop in loops)
            entries += self._partials(expr, loops, np.arange(count, count + size))
            count += size
        top, links = self._matrix(entries, count), self._matrix(self._links, self._size)
        return Chain(top, links, np.concatenate(self._layers), self._columns)

    def _matrix(self, entries: list[Any], height: int) -> Any:
        none = (np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))
        rows, columns, values = map(np.concatenate, zip(none, *entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(height, self._size))
