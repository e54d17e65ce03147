"""The expression tree. Operators are calls too, so a walker has only a few cases."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from episteer.errors import Span


@dataclass(frozen=True, slots=True)
class Loop:
    """An index variable that takes the whole numbers from `start` up to, not including, `stop`."""

    name: str
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True, eq=False)
class Lookup:
    """A list of positions, such as the column of each pair in a long table."""

    values: np.ndarray

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Lookup) and np.array_equal(self.values, other.values)
        return self is other or alike

    def __hash__(self) -> int:
        return self._checksum

    @cached_property
    def _checksum(self) -> int:
        return zlib.crc32(self.values.astype(np.int64).tobytes())

    def at(self, place: Any) -> Any:
        if isinstance(place, np.ndarray):
            return self.values[place]
        if isinstance(place, int | np.integer):
            return int(self.values[place])
        return place.looked_up(self.values.tolist())  # a number in a kernel being written


@dataclass(frozen=True, slots=True)
class Index:
    """A position along an axis, from 0: `offset` plus each (loop name, factor) of `terms`.

    With a `lookup`, it is the entry at that place in it. Only what is read, and the states that a
    flow moves, are found in that way.
    """

    offset: int = 0
    terms: tuple[tuple[str, int], ...] = ()
    lookup: Lookup | None = None

    @staticmethod
    def along(loop: Loop) -> Index:
        """The position that is 0 on the loop's first turn."""
        return Index(-loop.start, ((loop.name, 1),))

    def at(self, bound: Mapping[str, int]) -> int:
        place = self.offset + sum(factor * bound[name] for name, factor in self.terms)
        return place if self.lookup is None else self.lookup.at(place)


@dataclass(frozen=True, slots=True)
class Number:
    value: float
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Time:
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Ref:
    """One element of a variable. The running total of flow `f` is the variable `total(f)`."""

    name: str
    indices: tuple[Index, ...] = ()
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class LoopValue:
    """A loop's variable used as a number."""

    name: str
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True, eq=False)
class Data:
    """One element of a literal array or a table. Only in params, inputs and starting values."""

    values: np.ndarray
    indices: tuple[Index, ...]
    span: Span | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True, eq=False)
class LongData(Data):
    """A matrix that is 0 but for `values`, at `rows` and `columns`. Only in a model as written."""

    rows: np.ndarray = field(kw_only=True)
    columns: np.ndarray = field(kw_only=True)
    labels: tuple[Sequence[str], Sequence[str]] = field(kw_only=True)

    def dense(self) -> Data:
        matrix = np.zeros([len(labels) for labels in self.labels])
        matrix[self.rows, self.columns] = self.values
        matrix.flags.writeable = False
        return Data(matrix, self.indices, self.span)


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or function of `functions.FUNCTIONS`, or one of these.

    `delay(value, lag, before)` is `value` as it was `lag` ago. If that is before the start, it is
    `before`, or without one the value at the start. `new(total)` is the rise of `total` since the
    previous reported row. `leaving(state, mean, stages)` is the flow that completes a stay.
    """

    function: str
    args: tuple[Expr, ...]
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Sum:
    loop: Loop
    body: Expr
    span: Span | None = field(default=None, compare=False, repr=False)


Expr = Number | Time | Ref | LoopValue | Data | Call | Sum


def call(function: str, *args: Expr | float) -> Call:
    """A call in which plain numbers stand for themselves."""
    return Call(
        function, tuple(Number(float(arg)) if isinstance(arg, int | float) else arg for arg in args)
    )


def add_all(terms: Sequence[Expr]) -> Expr:
    """The sum of `terms` as a balanced tree, so that a long sum is not a deep one."""
    if len(terms) <= 1:
        return terms[0] if terms else Number(0.0)
    middle = (len(terms) + 1) // 2
    return Call("add", (add_all(terms[:middle]), add_all(terms[middle:])))


def children(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, Call):
        return expr.args
    return (expr.body,) if isinstance(expr, Sum) else ()


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node, parents first, left to right."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(children(node)))


def names_in(expr: Expr) -> set[str]:
    return {node.name for node in walk(expr) if isinstance(node, Ref)}


def is_call(expr: Expr, function: str) -> TypeGuard[Call]:
    return isinstance(expr, Call) and expr.function == function


def is_delay(expr: Expr) -> TypeGuard[Call]:
    return is_call(expr, "delay")


def reads_clock(expr: Expr) -> bool:
    """Whether this node changes with time even if all that it uses stays put."""
    return isinstance(expr, Time) or is_delay(expr)


def loops_in(expr: Expr) -> set[str]:
    """The names of the enclosing loops that `expr` depends on."""
    match expr:
        case Ref(indices=indices) | Data(indices=indices):
            return {name for index in indices for name, _ in index.terms}
        case LoopValue(name=name):
            return {name}
        case Sum(loop=loop, body=body):
            return loops_in(body) - {loop.name}
    return set().union(*map(loops_in, children(expr)))


def rewrite(expr: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to every node, children first."""
    if isinstance(expr, Call):
        expr = replace(expr, args=tuple([rewrite(arg, rule) for arg in expr.args]))
    elif isinstance(expr, Sum):
        expr = replace(expr, body=rewrite(expr.body, rule))
    return rule(expr)


def replaced(expr: Expr, meanings: Mapping[Ref, Expr]) -> Expr:
    return rewrite(expr, lambda node: meanings.get(node, node) if isinstance(node, Ref) else node)


def turns(loops: Sequence[Loop]) -> Iterator[dict[str, int]]:
    """Every binding of `loops`, the last varying fastest. No loops give one empty binding."""
    names = [loop.name for loop in loops]
    for values in itertools.product(*(range(loop.start, loop.stop) for loop in loops)):
        yield dict(zip(names, values, strict=True))
