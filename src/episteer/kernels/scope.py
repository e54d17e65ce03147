"""Emits the system's expressions at one time and state."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Protocol

from episteer.kernels.frame import Frame
from episteer.kernels.history import reading
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import INTEGER, REAL, Array, Operand, Position, Value
from episteer.kernels.system import Block, Probe, Role
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    LoopValue,
    Number,
    Ref,
    Sum,
    Time,
    children,
    names_in,
    walk,
)

_SUM_PARTS = 4
# Sizes of a sum's code, in nodes of its expression.
_MOST_REPEATED, _MOST_WRITTEN_OUT = 20, 100
Bound = Mapping[str, Position]
# Functions that can turn NaN when a step looks a little past a switch that guards them.
_PARTIAL = {"div", "pow", "sqrt", "log", "log10", "asin", "acos", "acosh", "atanh"}


class Vector(Protocol):
    def __getitem__(self, at: Position) -> Value: ...

    def __setitem__(self, at: Position, value: Operand) -> None: ...


class Registers:
    """A vector whose positions are all known while emitting, so that it needs no memory."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._values: dict[Position, Value] = {}

    def __getitem__(self, at: Position) -> Value:
        return self._values[at]

    def __setitem__(self, at: Position, value: Operand) -> None:
        self._values[at] = self._frame.code.constant(value, self._frame.real)


def temporary(frame: Frame, name: str, size: int) -> Vector:
    return Registers(frame) if frame.layout.unrolled else frame.reals(name, size)


class Scope:
    """Computes each block at most once, so use one scope within one stretch of code.

    A `live` scope brings each latch that it meets up to date; any other takes it as it is.
    """

    def __init__(self, frame: Frame, time: Value, states: Vector, live: bool = False) -> None:
        self._frame, self._code, self._system = frame, frame.code, frame.system
        self._time, self._states, self._live = time, states, live
        self._computed: dict[str, Vector] = {}
        self._seen: set[str] = set()
        self._partial: dict[str, bool] = {}

    def require(self, names: Iterable[str], into: Mapping[str, Array] | None = None) -> None:
        """Compute `names` here. Those in `into` are written there, if they need memory."""
        # Depth first, so that a value is used soon after it is made, and no block is seen twice.
        pending = [(name, False) for name in sorted(names, reverse=True)]
        while pending:
            name, ready = pending.pop()
            block = self._system.blocks[name]
            if ready:
                self._provide(block, into or {})
            elif name not in self._computed and name not in self._seen:
                self._seen.add(name)
                if block.role in (Role.COMPUTED, Role.LATCH):
                    pending.append((name, True))
                    pending += [(read, False) for read in sorted(block.reads)]

    def _provide(self, block: Block, into: Mapping[str, Array]) -> None:
        if block.role is Role.LATCH:
            if self._live:
                self._compute(block, self._frame.slots.after(block.offset))
        elif block.name in into:
            self._compute(block, into[block.name])
        elif block.size == 1:
            self._compute(block, Registers(self._frame))
        else:
            self._compute(block, temporary(self._frame, f"block {block.name}", block.size))

    def block(self, name: str) -> Vector:
        return self._computed[name]

    def scalar(self, expr: Expr) -> Value:
        self.require(names_in(expr))
        return self._code.constant(self.value(expr, {}), self._frame.real)

    def probes(self, probes: Sequence[Probe]) -> Iterator[tuple[Position, Value]]:
        """Loop over the values of all of `probes`, numbered from 0."""
        self.require(set().union(*(names_in(probe.value) for probe in probes)))
        first = 0
        for probe in probes:
            for bound in self.turns(probe.loops):
                turn: Position = 0
                for loop in probe.loops:
                    turn = turn * loop.size + (bound[loop.name] - loop.start)
                value = self._code.constant(self.value(probe.value, bound), self._frame.real)
                yield turn + first, value
            first += probe.size

    def turns(self, loops: Sequence[Loop], bound: Bound | None = None) -> Iterator[Bound]:
        if not loops:
            yield bound or {}
            return
        for at in self._frame.each(loops[0].start, loops[0].stop):
            yield from self.turns(loops[1:], {**(bound or {}), loops[0].name: at})

    def position(self, ref: Ref, bound: Bound, shape: tuple[int, ...] | None = None) -> Position:
        """Where `ref` is within its block."""
        shape = self._system.blocks[ref.name].shape if shape is None else shape
        flat: Position = 0
        for index, size in zip(ref.indices, shape, strict=True):
            # An axis of one element has one position, known even inside a loop.
            if size > 1:
                flat = flat * size + index.at(bound)  # type: ignore[arg-type, operator]
        return flat

    def _compute(self, block: Block, storage: Vector) -> None:
        pieces = block.pieces
        fills = bool(pieces) and _fills(pieces[0].target, pieces[0].loops, block.size)
        if block.adds and not fills:
            for at in self._frame.each(0, block.size):
                storage[at] = -0.0
        for number, piece in enumerate(pieces):
            accumulates = block.adds and (number > 0 or not fills)
            if accumulates and block.size == 1 and piece.loops:
                total = piece.value
                for loop in piece.loops:
                    total = Sum(loop, total)
                storage[0] = storage[0] + self.value(total, {})
                continue
            for bound in self.turns(piece.loops):
                at, value = self.position(piece.target, bound, block.shape), piece.value
                amount = self.value(value, bound)
                storage[at] = storage[at] + amount if accumulates else amount
        self._computed[block.name] = storage

    def value(self, expr: Expr, bound: Bound) -> Value:
        """The blocks that `expr` uses must have been required."""
        match expr:
            case Ref():
                return self._read(expr, bound)
            case Number():
                return self._code.constant(float(expr.value), REAL)
            case Time():
                return self._time
            case LoopValue():
                return self._code.constant(bound[expr.name], INTEGER).to_real()
            case Sum():
                return self._sum(expr, bound)
            case Call():
                return self._call(expr, bound)
        raise TypeError(f"a kernel cannot compute {type(expr).__name__}")

    def truth(self, expr: Expr, bound: Bound, afresh: bool = False) -> Value:
        """`expr` as a test. `afresh` looks at what a latch stands for, not at what it holds."""
        function = expr.function if isinstance(expr, Call) else ""
        args = children(expr)
        if function in elementary.TESTS:
            return elementary.TESTS[function](*(self.value(arg, bound) for arg in args))
        if function in ("and", "or", "not"):
            tests = [self.truth(arg, bound, afresh) for arg in args]
            if function == "not":
                return ~tests[0]
            return tests[0] & tests[1] if function == "and" else tests[0] | tests[1]
        if afresh and isinstance(expr, Ref) and self._system.blocks[expr.name].role is Role.LATCH:
            return self.truth(self._system.blocks[expr.name].pieces[0].value, bound)
        return self.value(expr, bound).differs(0.0)

    def _read(self, ref: Ref, bound: Bound) -> Value:
        block, at = self._system.blocks[ref.name], self.position(ref, bound)
        if block.role is Role.COMPUTED:
            return self._computed[ref.name][at]
        if block.role is Role.SHARED:
            return self._frame.shared(ref.name)[at]
        return (self._states if block.role is Role.MOVING else self._frame.slots)[at + block.offset]

    def _call(self, expr: Call, bound: Bound) -> Value:
        function, args = expr.function, expr.args
        if function in elementary.TESTS or function in ("and", "or", "not"):
            return self.truth(expr, bound).to_real()
        if function in reading.CALLS:
            return reading.CALLS[function](self._frame, *(self.value(arg, bound) for arg in args))
        if function == "position" and isinstance(args[0], Ref):
            return self._code.constant(self.position(args[0], bound), INTEGER).to_real()
        if function == "if":
            branches = self.value(args[1], bound), self.value(args[2], bound)
            chosen = self.truth(args[0], bound).choose(*branches)
            if self._live or not self._may_turn_nan(args[1:]):
                return chosen
            return chosen.is_nan().choose(
                self.truth(args[0], bound, True).choose(*branches), chosen
            )
        if function == "pow" and isinstance(args[1], Number):
            return elementary.constant_power(self.value(args[0], bound), float(args[1].value))
        if function == "mul" and args[0] == Number(-1.0):
            return -self.value(args[1], bound)
        return elementary.apply(function, [self.value(arg, bound) for arg in args])

    def operands(self, product: Call, bound: Bound) -> tuple[Value, Value]:
        return self.value(product.args[0], bound), self.value(product.args[1], bound)

    def _may_turn_nan(self, branches: Sequence[Expr]) -> bool:
        names = set().union(*map(names_in, branches))
        pending = list(names - self._partial.keys())
        while pending:
            block = self._system.blocks[pending[-1]]
            reads = block.reads if block.role is Role.COMPUTED else set()
            if unknown := reads - self._partial.keys():
                pending += unknown
                continue
            own = any(_is_partial(piece.value) for piece in block.pieces)
            self._partial[pending.pop()] = own or any(self._partial[name] for name in reads)
        return any(map(_is_partial, branches)) or any(self._partial[name] for name in names)

    def _sum(self, expr: Sum, bound: Bound) -> Value:
        loop, layout, nodes = expr.loop, self._frame.layout, list(walk(expr.body))
        simple = len(nodes) <= _MOST_REPEATED and not any(isinstance(n, Sum) for n in nodes)
        simple &= layout.width > 1
        # Terms that go to different parts need not wait for each other.
        count = _SUM_PARTS if simple and loop.size >= 2 * _SUM_PARTS else 1
        # Adding to -0 changes nothing, so LLVM can leave it out.
        nothing = -0.0 if loop.size else 0.0
        parts = [self._code.cell(nothing, self._frame.real) for _ in range(count)]
        rounds = loop.size // count
        written_out = layout.unrolled or (simple and loop.size * len(nodes) <= _MOST_WRITTEN_OUT)
        for turn in self._code.each(0, rounds, written_out):
            for at, part in enumerate(parts, loop.start):
                self._add_term(part, expr.body, {**bound, loop.name: turn * count + at})
        for at, part in zip(range(loop.start + rounds * count, loop.stop), parts, strict=False):
            self._add_term(part, expr.body, {**bound, loop.name: at})
        return reduce(operator.add, (part.get() for part in parts))

    def _add_term(self, total: Array, term: Expr, bound: Bound) -> None:
        # A lone run has no other lanes to fill a vector with, so its terms may do that.
        along_group = self._frame.layout.width == 1
        if isinstance(term, Call) and term.function == "mul":
            left, right = self.operands(term, bound)
            if along_group:
                total.set(total.get().add_in_any_order(left.times_in_any_order(right)))
            else:
                total.set(left.times_plus(right, total.get()))
        elif along_group:
            total.set(total.get().add_in_any_order(self.value(term, bound)))
        else:
            total.set(total.get() + self.value(term, bound))


def _is_partial(expr: Expr) -> bool:
    return any(isinstance(node, Call) and node.function in _PARTIAL for node in walk(expr))


def _fills(target: Ref, loops: tuple[Loop, ...], size: int) -> bool:
    """Whether a piece visits each element of its block exactly once."""
    used = [name for index in target.indices for name, factor in index.terms if factor]
    single = all(len(index.terms) <= 1 and not index.lookup for index in target.indices)
    distinct = sorted(used) == sorted(loop.name for loop in loops)
    return single and distinct and Probe(target, loops).size == size
