"""A model from the matrices of its state-space form."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.expressions import Data, Expr, Index, Loop, Number, Ref, Sum, add_all, call
from episteer.model.labels import make_group
from episteer.model.model import Model
from episteer.model.parts import Assignment, Group, Kind, Variable
from episteer.model.values import as_numbers

# Named elements get equations that a person can read, up to this many terms in all. Beyond it
# the matrices stay data and their products loops, so that compile time does not grow with them.
_MOST_WRITTEN_TERMS = 400
_ELEMENT = re.compile(r"([^\[\]]+)\[(.+)\]")


def linear(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    dt: float | None = None,
    *,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    start: Any = None,
) -> Model:
    """The model x' = Ax + Bu with outputs y = Cx + Du; with `dt`, x steps to Ax + Bu instead.

    Without names the elements are `x[0]`, `u[0]`, `y[0]` and so on. `start` gives the starting
    state, which is otherwise zero.
    """
    a, b, c, d = _matrices(A, B, C, D)
    builder = _Builder(
        _blocks(states, "x", len(a), "states"),
        _blocks(inputs, "u", b.shape[1], "inputs"),
        _blocks(outputs, "y", len(c), "outputs"),
    )
    return builder.model(a, b, c, d, _vector(start, len(a)), _step(dt))


def _matrices(*given: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    a, b, c, d = (
        None if matrix is None else as_numbers(_dense(matrix), name)
        for name, matrix in zip("ABCD", given, strict=True)
    )
    a = np.zeros(0) if a is None else np.atleast_2d(a)
    if a.ndim != 2 or a.shape[0] != a.shape[1] or not a.size:
        raise UsageError(f"A must be a square matrix, not one of shape {a.shape}")
    n = len(a)
    b = np.zeros((n, 0)) if b is None or not b.size else b
    b = b.reshape(n, -1) if b.ndim < 2 and n in (1, b.size) else b
    if b.ndim != 2 or len(b) != n:
        raise UsageError(f"B needs a row for each of the {n} states, but has shape {b.shape}")
    c = np.zeros((0, n)) if c is None or not c.size else c
    c = c.reshape(-1, n) if c.ndim < 2 and n in (1, c.size) else c
    if c.ndim != 2 or c.shape[1] != n:
        raise UsageError(f"C needs a column for each of the {n} states, but has shape {c.shape}")
    shape = (len(c), b.shape[1])
    d = np.zeros(shape) if d is None or (d.size <= 1 and not d.any()) else d
    d = d.reshape(shape) if d.ndim < 2 and 1 in shape and d.size == shape[0] * shape[1] else d
    if d.shape != shape:
        hint = "it has a row for each row of C, and a column for each column of B"
        raise UsageError(f"D must have shape {shape}, not {d.shape}", hint=hint)
    return a, b, c, d


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _vector(start: Any, size: int) -> np.ndarray:
    values = as_numbers(0 if start is None else start, "start")
    if values.ndim and values.size != size:
        raise UsageError(f"start needs a number for each of the {size} states, not {values.size}")
    return np.broadcast_to(values.ravel(), size)


def _step(dt: Any) -> float | None:
    if dt is None:
        return None
    step = as_numbers(dt, "dt")
    if step.ndim or step <= 0:
        raise UsageError(
            f"dt must be a positive number, not {dt}", hint="use None for continuous time"
        )
    return float(step)


@dataclass(frozen=True)
class _Block:
    """One variable, which holds the elements of a vector from `offset` on."""

    name: str
    labels: tuple[str, ...]
    offset: int

    @property
    def size(self) -> int:
        return len(self.labels) or 1

    @property
    def loops(self) -> tuple[Loop, ...]:
        return (Loop("i", 0, self.size),) if self.labels else ()

    @property
    def element(self) -> Ref:
        return Ref(self.name, tuple(map(Index.along, self.loops)))

    @property
    def place(self) -> Index:
        """Where `element` is in the whole vector."""
        return Index(self.offset, (("i", 1),) if self.labels else ())

    def elements(self) -> Iterator[Ref]:
        for at in range(self.size):
            yield Ref(self.name, (Index(at),) if self.labels else ())


def _blocks(names: Sequence[str] | None, default: str, size: int, what: str) -> list[_Block]:
    """Neighbours that are named like `I[child]` and `I[adult]` become one grouped variable."""
    if names is None:
        return [_Block(default, tuple(map(str, range(size))), 0)] if size else []
    names = [names] if isinstance(names, str) else list(names) if np.iterable(names) else []
    if len(names) != size or not all(isinstance(name, str) and name.strip() for name in names):
        raise UsageError(f"{what} must list {size} names, as text")
    if len(set(names)) < size:
        raise UsageError(f"{what} has '{next(n for n in names if names.count(n) > 1)}' twice")
    split = [found.groups() if (found := _ELEMENT.fullmatch(n)) else (n, "") for n in names]
    blocks, offset = [], 0
    for (name, _), run in itertools.groupby(split, lambda pair: (pair[0], bool(pair[1]))):
        blocks.append(_Block(name, tuple(label for _, label in run if label), offset))
        offset += blocks[-1].size
    return blocks


class _Builder:
    def __init__(self, states: list[_Block], inputs: list[_Block], outputs: list[_Block]) -> None:
        self._states, self._inputs, self._outputs = states, inputs, outputs
        self._taken = {block.name for block in (*states, *inputs, *outputs)}
        self._groups: dict[tuple[tuple[str, ...], str], Group] = {}
        self._variables: list[Variable] = []
        self._gathered: dict[str, str] = {}

    def model(self, a: Any, b: Any, c: Any, d: Any, start: np.ndarray, dt: float | None) -> Model:
        for block in self._states:
            values = start[block.offset : block.offset + block.size]
            uniform = (values == values[0]).all()
            value = Number(float(values[0])) if uniform else Data(values, block.element.indices)
            self._declare(block, Kind.STATE, [Assignment(block.element, value, block.loops)])
        for block in self._inputs:
            self._declare(block, Kind.INPUT, [Assignment(block.element, Number(0.0), block.loops)])
        named = not all(block.labels for block in (*self._states, *self._inputs, *self._outputs))
        terms = sum(np.count_nonzero(matrix) for matrix in (a, b, c, d))
        rows = self._written if named and terms <= _MOST_WRITTEN_TERMS else self._looped
        equations = rows(self._states, a, b, "AB")
        for block, definition in zip(self._outputs, rows(self._outputs, c, d, "CD"), strict=True):
            self._declare(block, Kind.OUTPUT, definition)
        return Model(
            tuple(self._variables),
            equations=tuple(itertools.chain.from_iterable(equations)),
            groups=tuple(self._groups.values()),
            dt=dt,
            name="linear",
        )

    def _free_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _group(self, labels: tuple[str, ...], name: str) -> Group:
        key = labels, name if labels[0] == "0" else ""
        if key not in self._groups:
            self._groups[key] = make_group(self._free_name(name), labels)
        return self._groups[key]

    def _axis(self, blocks: list[_Block], name: str) -> Group:
        if len(blocks) == 1 and blocks[0].labels:
            return self._group(blocks[0].labels, f"{blocks[0].name}_index")
        return self._group(tuple(map(str, range(sum(block.size for block in blocks)))), name)

    def _declare(self, block: _Block, kind: Kind, definition: list[Assignment]) -> None:
        axes = (self._axis([block], ""),) if block.labels else ()
        self._variables.append(Variable(block.name, kind, tuple(definition), axes))

    def _written(self, rows: list[_Block], left: Any, right: Any, _: str) -> list[list[Assignment]]:
        columns = [ref for block in (*self._states, *self._inputs) for ref in block.elements()]
        matrix = np.hstack([left, right])
        return [
            [
                Assignment(target, _combination(matrix[block.offset + at], columns))
                for at, target in enumerate(block.elements())
            ]
            for block in rows
        ]

    def _looped(
        self, rows: list[_Block], left: Any, right: Any, names: str
    ) -> list[list[Assignment]]:
        if not rows:
            return []
        axis = self._axis(rows, "state_index" if rows is self._states else "output_index")
        products = [self._product(names[0], left, axis, self._states, "state")]
        if right.any():
            products.append(self._product(names[1], right, axis, self._inputs, "input"))
        loops, value = (Loop("i", 0, len(axis.labels)),), add_all(products)
        if len(rows) == 1 and rows[0].labels:
            return [[Assignment(rows[0].element, value, loops)]]
        name = self._free_name(f"{names[0]}x_{names[1]}u")
        whole = Assignment(Ref(name, (Index.along(loops[0]),)), value, loops)
        self._variables.append(Variable(name, Kind.LET, (whole,), (axis,)))
        return [[Assignment(b.element, Ref(name, (b.place,)), b.loops)] for b in rows]

    def _product(
        self, name: str, matrix: Any, rows: Group, vector: list[_Block], what: str
    ) -> Expr:
        """Row `i` of `matrix` times `vector`."""
        columns = self._axis(vector, f"{what}_index")
        loops = (Loop("i", 0, len(rows.labels)), Loop("j", 0, len(columns.labels)))
        entry = Ref(self._free_name(name), tuple(map(Index.along, loops)))
        matrix.flags.writeable = False
        definition = (Assignment(entry, Data(matrix, entry.indices), loops),)
        self._variables.append(Variable(entry.name, Kind.PARAM, definition, (rows, columns)))
        element = Ref(self._gather(vector, columns, what), entry.indices[1:])
        return Sum(loops[1], call("mul", entry, element))

    def _gather(self, vector: list[_Block], axis: Group, what: str) -> str:
        """The name of a grouped variable that holds all of `vector`."""
        if len(vector) == 1 and vector[0].labels:
            return vector[0].name
        if what not in self._gathered:
            name = self._gathered[what] = self._free_name(f"{what}s")
            pieces = (Assignment(Ref(name, (b.place,)), b.element, b.loops) for b in vector)
            self._variables.append(Variable(name, Kind.LET, tuple(pieces), (axis,)))
        return self._gathered[what]


def _combination(weights: np.ndarray, refs: Sequence[Ref]) -> Expr:
    used = [(float(weights[at]), refs[at]) for at in np.flatnonzero(weights).tolist()]
    return add_all([ref if weight == 1 else call("mul", weight, ref) for weight, ref in used])
