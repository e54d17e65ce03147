"""Rewrites expressions for a kernel: switches become latches, and sums shed repeated work."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from episteer.kernels.system import Block, Gap, Probe, Role, System, Timer
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Sum,
    Time,
    call,
    children,
    is_delay,
    loops_in,
)
from episteer.model.functions import COMPARISONS
from episteer.model.parts import Assignment

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_FOLDED = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
CURVED = 2


class Motion(NamedTuple):
    """How an expression changes during a step: degree 0 not at all, 1 linearly, or CURVED."""

    degree: int = 0
    time: bool = False
    states: bool = False


class Rewriter:
    """Adds the blocks that its rewrites call for to `system`.

    Without `latching`, tests and roundings stay as they are, as suits a model that has no
    time between its steps.
    """

    def __init__(self, system: System, latching: bool, clamped: Collection[str]) -> None:
        self._system = system
        self._latching, self._clamped = latching, clamped
        self._named: dict[tuple[Role, Probe], Ref] = {}
        self.motions: dict[str, Motion] = {}
        self.shift: Callable[[Call, tuple[Loop, ...]], Expr]  # rewrites a delay

    def add(self, block: Block) -> None:
        self._system.blocks[block.name] = block
        if block.role is Role.COMPUTED:
            motions = [self.motion(piece.value) for piece in block.pieces]
            self.motions[block.name] = Motion(*map(max, zip(Motion(), *motions, strict=True)))

    def motion(self, expr: Expr) -> Motion:
        if isinstance(expr, Ref):
            return self.motions.get(expr.name, Motion())
        if isinstance(expr, Time):
            return Motion(1, time=True)
        if isinstance(expr, Call) and expr.function in ("piece", "past"):
            # The history limits the steps by itself, so this is no forcing.
            return Motion(CURVED, states=True)
        parts = [self.motion(child) for child in children(expr)]
        degrees = [part.degree for part in parts]
        if not any(degrees):
            return Motion()
        function = expr.function if isinstance(expr, Call) else "add"
        if function == "mul":
            degree = min(sum(degrees), CURVED)
        elif function in ("div", "if"):
            degree = CURVED if degrees[function == "div"] else max(degrees)
        else:
            degree = max(degrees) if function in ("add", "sub", "neg") else CURVED
        return Motion(degree, any(p.time for p in parts), any(p.states for p in parts))

    def assignment(self, piece: Assignment) -> Assignment:
        return replace(piece, value=self.expression(piece.value, piece.loops))

    def probe(self, probe: Probe) -> Probe:
        return Probe(self.expression(probe.value, probe.loops), probe.loops)

    def expression(self, expr: Expr, loops: tuple[Loop, ...] = ()) -> Expr:
        if isinstance(expr, Sum):
            return self._sum(expr.loop, self.expression(expr.body, (*loops, expr.loop)), loops)
        if not isinstance(expr, Call):
            return expr
        if is_delay(expr):
            return self.expression(self.shift(expr, loops), loops)
        args = tuple([self.expression(arg, loops) for arg in expr.args])
        numbers = [arg.value for arg in args if isinstance(arg, Number)]
        if len(numbers) == len(args) and expr.function in _FOLDED:
            return Number(_FOLDED[expr.function](*numbers))  # type: ignore[operator]
        base = args[0]
        if (
            expr.function in ("sqrt", "pow")
            and isinstance(base, Ref)
            and base.name in self._clamped
        ):
            # A step may look a little past the moment at which the clamp takes hold.
            args = (call("max", base, 0), *args[1:])
        expr = Call(expr.function, args)
        return self._switch(expr, loops) if self._latching else expr

    def named(self, expr: Expr, loops: tuple[Loop, ...], role: Role = Role.COMPUTED) -> Expr:
        """A reference to a block that holds `expr`, over those of `loops` that it uses."""
        if role is Role.COMPUTED and not children(expr):
            return expr
        probe = over(expr, loops)
        if (role, probe) not in self._named:
            name = f"#{len(self._named)}"
            self.add(probe.block(name, role))
            self._named[role, probe] = probe.ref(name)
        return self._named[role, probe]

    def _sum(self, loop: Loop, body: Expr, loops: tuple[Loop, ...]) -> Expr:
        """In sum(b, S[a]*C[a, b]*I[b]/N[b]), only C[a, b] need be seen for each a and b."""
        outer = loops_in(body) - {loop.name}
        factors = factors_of(body)
        common = [factor for factor in factors if loop.name not in loops_in(factor[1])]
        if loop.size and 0 < len(common) < len(factors):
            rest = [factor for factor in factors if loop.name in loops_in(factor[1])]
            return _product([("mul", self._sum(loop, _product(rest), loops)), *common])
        inner = [factor for factor in factors if not loops_in(factor[1]) & outer]
        if outer and inner and len(inner) < len(factors):
            others = [factor for factor in factors if loops_in(factor[1]) & outer]
            body = call("mul", _product(others), self.named(_product(inner), (loop,)))
        total = Sum(loop, body)
        return self.named(total, loops) if len(outer) < len(loops) else total

    def _switch(self, expr: Call, loops: tuple[Loop, ...]) -> Expr:
        function = expr.function
        if function not in (*COMPARISONS, "floor", "ceil", "min", "max", "abs"):
            return expr
        motion = self.motion(expr)
        if not motion.degree:
            return expr
        if function in COMPARISONS:
            return self._comparison(function, expr.args[0], expr.args[1], loops)
        if function == "floor":
            return self._floor(expr.args[0], loops)
        if function == "ceil":
            return call("neg", self._floor(call("neg", expr.args[0]), loops))
        # A corner that depends on the states alone shows in the error estimate. One that time
        # takes part in, such as a triangular pulse, could be stepped over unseen.
        if motion.states and not motion.time:
            return expr
        args = [self.named(arg, loops) for arg in expr.args]
        first, second = args if len(args) == 2 else (args[0], call("neg", args[0]))
        test = self._comparison("lt" if function == "min" else "gt", first, second, loops)
        return call("if", test, first, second)

    def _comparison(self, test: str, left: Expr, right: Expr, loops: tuple[Loop, ...]) -> Expr:
        if isinstance(right, Time):
            test, left, right = _MIRRORED[test], right, left
        on_time = isinstance(left, Time) and not self.motion(right).degree
        if test in ("eq", "ne") and not on_time:
            return call(test, left, right)
        left, right = self.named(left, loops), self.named(right, loops)
        latch, fresh = self._latch(call(test, left, right), loops)
        if fresh and on_time:
            for just_after, tests in ((False, ("gt", "le")), (True, ("ge", "lt"))):
                if test not in tests:
                    self._system.timers.append(Timer(over(right, loops), just_after))
        elif fresh:
            small, large = (left, right) if test in ("lt", "le") else (right, left)
            excess = call("sub", small, large)
            self.watch(latch, call("if", latch, excess, call("neg", excess)), loops)
        return latch

    def _floor(self, value: Expr, loops: tuple[Loop, ...]) -> Expr:
        value = self.named(value, loops)
        latch, fresh = self._latch(call("floor", value), loops)
        if fresh:
            self.watch(latch, call("sub", value, call("add", latch, 1)), loops)
            self.watch(latch, call("sub", latch, value), loops)
        return latch

    def _latch(self, live: Expr, loops: tuple[Loop, ...]) -> tuple[Ref, bool]:
        known = len(self._named)
        latch = self.named(live, loops, Role.LATCH)
        assert isinstance(latch, Ref)
        return latch, len(self._named) > known

    def watch(self, latch: Ref, gap: Expr, loops: tuple[Loop, ...]) -> None:
        self._system.gaps.append(Gap(over(gap, loops), latch))


def over(expr: Expr, loops: tuple[Loop, ...]) -> Probe:
    """`expr` on the turns of those of `loops` that it uses."""
    used = loops_in(expr)
    return Probe(expr, tuple(loop for loop in loops if loop.name in used))


def factors_of(expr: Expr) -> list[tuple[str, Expr]]:
    """The factors of a product, each marked "mul" or "div"."""
    if isinstance(expr, Call) and expr.function == "mul":
        return factors_of(expr.args[0]) + factors_of(expr.args[1])
    if isinstance(expr, Call) and expr.function == "div":
        return [*factors_of(expr.args[0]), ("div", expr.args[1])]
    return [("mul", expr)]


def _product(factors: list[tuple[str, Expr]]) -> Expr:
    (function, first), *rest = factors
    start = first if function == "mul" else call("div", 1, first)
    return reduce(lambda product, factor: call(factor[0], product, factor[1]), rest, start)
