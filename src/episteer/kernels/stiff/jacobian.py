"""The rates' exact derivatives: of each formula by each value that it reads.

The chain rule is left to `elimination`, for which computed values are unknowns beside the states.
So groups stay loops, and a total that every rate depends on does not make the matrix dense.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.scope import Bound, Scope
from episteer.kernels.system import Block, Role, System
from episteer.model.checks import positions
from episteer.model.expressions import Call, Expr, Loop, Number, Ref, Sum, names_in
from episteer.model.functions import FUNCTIONS
from episteer.model.partials import ONE, ZERO, chain
from episteer.model.parts import Assignment


class _Term(NamedTuple):
    """The derivative by `ref`. Unless it is a number, its values are stored from `first` on."""

    ref: Ref
    slope: Expr
    first: int


class _Inner(NamedTuple):
    """The terms inside a sum. In their slopes, `stand_in` stands for the sum's own `slope`."""

    loop: Loop
    slope: Expr
    stand_in: Expr
    terms: list[_Term | _Inner]


class Entries(NamedTuple):
    """The derivative of a row by a column is a factor times a stored value. Repeats add up."""

    rows: np.ndarray
    columns: np.ndarray
    stored: np.ndarray
    factors: np.ndarray


class Jacobian:
    """Of the `unknowns`, the moving slots come first: their rows are their rates.

    There are `stored` values, of which the first is 1, and `size` entries.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._columns = {name: system.blocks[name].offset for name in system.rates}
        self._pieces: list[tuple[Block, Assignment, list[_Term | _Inner]]] = []
        self._read: set[str] = set()
        self.unknowns, self.stored, self.size = system.moving, 1, 0
        needed = system.needs(system.rates.values())
        computed = [block for block in system.with_role(Role.COMPUTED) if block.name in needed]
        read = set().union(*(block.reads for block in computed))
        for block in computed:
            size = self.size
            for piece in block.pieces:
                turns = math.prod(loop.size for loop in piece.loops)
                if turns and (terms := list(self._terms(piece.value, ONE, turns))):
                    self._pieces.append((block, piece, terms))
            if self.size > size and block.name in read:
                self._columns[block.name] = self.unknowns
                self.unknowns += block.size

    def _terms(self, expr: Expr, slope: Expr, turns: int) -> Iterator[_Term | _Inner]:
        """`slope` is the formula's derivative by `expr`."""
        if slope == ZERO:
            return
        if isinstance(expr, Ref) and expr.name in self._columns:
            self.size += turns
            if isinstance(slope, Number):
                yield _Term(expr, slope, 0)
            else:
                self.stored += turns
                yield _Term(expr, slope, self.stored - turns)
        elif isinstance(expr, Sum) and expr.loop.size:
            stand_in = slope if isinstance(slope, Number) else Ref("#slope")
            if terms := list(self._terms(expr.body, stand_in, turns * expr.loop.size)):
                yield _Inner(expr.loop, slope, stand_in, terms)
        # Other calls read the past, which the present states do not change.
        elif isinstance(expr, Call) and expr.function in FUNCTIONS:
            for at, arg in enumerate(expr.args):
                if not self._columns.keys().isdisjoint(names_in(arg)):
                    yield from self._terms(arg, chain(expr, at, slope), turns)

    def entries(self) -> Entries:
        blocks, parts = self._system.blocks, [(np.empty(0, dtype=np.int64),) * 4]
        first_rows: dict[str, list[int]] = {}
        for state, rate in self._system.rates.items():
            first_rows.setdefault(rate, []).append(blocks[state].offset)
        for name, first in self._columns.items():
            if blocks[name].role is Role.COMPUTED:
                first_rows.setdefault(name, []).append(first)
        for block, piece, terms in self._pieces:
            for term, loops in _flattened(terms, piece.loops):
                within = positions(piece.target, piece.loops, block.shape)
                columns = positions(term.ref, loops, blocks[term.ref.name].shape)
                columns += self._columns[term.ref.name]
                rows = within.repeat(len(columns) // len(within))
                stored = term.first + np.arange(len(rows)) * bool(term.first)
                factor = term.slope.value if isinstance(term.slope, Number) else 1.0
                factors = np.full(len(rows), factor)
                parts += [(rows + at, columns, stored, factors) for at in first_rows[block.name]]
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def emit(self, frame: Frame, time: Value, states: Array, values: Array) -> None:
        """Write the stored values. One that is not finite, as a root's slope at 0, counts as 0."""
        scope = _Sharing(frame, time, states)
        varying = [
            (piece, terms)
            for _, piece, terms in self._pieces
            if any(term.first for term, _ in _flattened(terms, ()))
        ]
        scope.require(set().union(*(names_in(piece.value) for piece, _ in varying)))
        for piece, terms in varying:
            for bound in scope.turns(piece.loops):
                turn: Position = 0
                for loop in piece.loops:
                    turn = turn * loop.size + (bound[loop.name] - loop.start)
                scope.write(terms, bound, turn, values)
        values[0] = 1.0
        for at in frame.code.loop(1, self.stored):
            values[at] = (abs(values[at]) < math.inf).choose(values[at], 0.0)


def _flattened(
    terms: Sequence[_Term | _Inner], loops: tuple[Loop, ...]
) -> Iterator[tuple[_Term, tuple[Loop, ...]]]:
    for term in terms:
        if isinstance(term, _Term):
            yield term, loops
        else:
            yield from _flattened(term.terms, (*loops, term.loop))


class _Sharing(Scope):
    """Emits each node once a turn, since the slopes of a formula share most of their nodes."""

    def __init__(self, frame: Frame, time: Value, states: Array) -> None:
        super().__init__(frame, time, states)
        # Holding the node and the turn keeps their identities from being used again.
        self._emitted: dict[tuple[int, int], tuple[Value, Expr, Bound]] = {}

    def value(self, expr: Expr, bound: Bound) -> Value:
        key = id(expr), id(bound)
        if key not in self._emitted:
            self._emitted[key] = super().value(expr, bound), expr, bound
        return self._emitted[key][0]

    def write(
        self, terms: Sequence[_Term | _Inner], bound: Bound, turn: Position, values: Array
    ) -> None:
        for term in terms:
            if isinstance(term, _Inner):
                slope, loop = self.value(term.slope, bound), term.loop
                for inner in self.turns([loop], bound):
                    self._emitted[id(term.stand_in), id(inner)] = slope, term.stand_in, inner
                    within = turn * loop.size + (inner[loop.name] - loop.start)
                    self.write(term.terms, inner, within, values)
            elif term.first:
                values[turn + term.first] = self.value(term.slope, bound)
