"""Bounds on expressions over a window of time in which the states stand still.

The window runs from `t` to the slot `UNTIL`. The bounds come from interval arithmetic, so they
hold whatever the expression does in between: no pulse is too narrow and no jump too sudden.
A bound that is NaN says nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from episteer.kernels.rewriting import over
from episteer.kernels.system import Block, Role, System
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
)
from episteer.model.parts import Assignment

UNTIL = Ref("#until")
_FACTORIAL_LOWEST_AT, _FACTORIAL_LOWEST = 0.4616321449683623, 0.8856031944108886


class Bounds(NamedTuple):
    low: Expr
    high: Expr

    @property
    def ends(self) -> tuple[Expr, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)


_ZERO = Number(0.0)


class Encloser:
    """Adds the blocks that its bounds need to `system`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._timed: set[str] = set()
        for block in system.with_role(Role.COMPUTED):
            if any(self.is_timed(piece.value) for piece in block.pieces):
                self._timed.add(block.name)

    def is_timed(self, expr: Expr) -> bool:
        if isinstance(expr, Ref):
            return expr.name in self._timed
        return isinstance(expr, Time) or any(map(self.is_timed, children(expr)))

    def bounds(self, expr: Expr, loops: tuple[Loop, ...] = ()) -> Bounds:
        if not self.is_timed(expr):
            constant = self._named(expr, loops)
            return Bounds(constant, constant)
        match expr:
            case Ref():
                return Bounds(*(Ref(name, expr.indices) for name in self._of_block(expr.name)))
            case Sum():
                inside = self.bounds(expr.body, (*loops, expr.loop))
                found = Bounds(*(Sum(expr.loop, end) for end in inside))
            case Call():
                found = RULES[expr.function](*(self.bounds(arg, loops) for arg in expr.args))
            case _:
                return Bounds(expr, UNTIL)
        return Bounds(*(self._named(end, loops) for end in found))

    def undecided(self, test: Expr) -> Expr:
        """Whether `test` might change within the window."""
        return call("ne", *_truth(self.bounds(test)))

    def _of_block(self, name: str) -> tuple[str, str]:
        names, block = (f"#low {name}", f"#high {name}"), self._system.blocks[name]
        if names[0] not in self._system.blocks:
            found = [self.bounds(piece.value, piece.loops) for piece in block.pieces]
            for side, label in enumerate(names):
                pieces = tuple(
                    Assignment(piece.target, ends[side], piece.loops)
                    for piece, ends in zip(block.pieces, found, strict=True)
                )
                self._system.blocks[label] = Block(label, Role.COMPUTED, block.shape, pieces)
        return names

    def _named(self, expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        """The rules use each bound several times, so it is computed once and referred to."""
        if not children(expr):
            return expr
        probe, name = over(expr, loops), f"#bound {len(self._system.blocks)}"
        self._system.blocks[name] = probe.block(name, Role.COMPUTED)
        return probe.ref(name)


def _corners(function: str, a: Bounds, b: Bounds) -> Bounds:
    return _hull([call(function, x, y) for x in a.ends for y in b.ends])


def _hull(values: list[Expr]) -> Bounds:
    return Bounds(
        reduce(lambda x, y: call("min", x, y), values),
        reduce(lambda x, y: call("max", x, y), values),
    )


def _unless(wild: Expr, tame: Bounds) -> Bounds:
    return Bounds(call("if", wild, -math.inf, tame.low), call("if", wild, math.inf, tame.high))


def _holds(a: Bounds, point: Expr | float) -> Expr:
    return call("and", call("le", a.low, point), call("ge", a.high, point))


def _recurs_in(a: Bounds, first: float, period: float) -> Expr:
    """Whether `a` holds a point that is a whole number of periods from `first`."""
    low, high = (call("div", call("sub", end, first), period) for end in a)
    return call("le", call("ceil", low), high)


def _rising(
    function: str, least: float | None = None, most: float | None = None
) -> Callable[..., Bounds]:
    def inside(x: Expr) -> Expr:
        x = x if least is None else call("max", x, least)
        return x if most is None else call("min", x, most)

    def rule(*args: Bounds) -> Bounds:
        return Bounds(*(call(function, *map(inside, ends)) for ends in zip(*args, strict=True)))

    return rule


def _swapped(a: Bounds) -> Bounds:
    return Bounds(a.high, a.low)


def _divide(a: Bounds, b: Bounds) -> Bounds:
    corners = _corners("div", a, b)
    return corners if b.low is b.high else _unless(_holds(b, 0), corners)


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    corners, crosses = _corners("pow", base, exponent), _holds(base, 0)
    pole = call("and", crosses, call("lt", exponent.low, 0))
    wild = call("and", call("lt", base.low, 0), call("or", call("ne", *exponent), pole))
    low = call("if", crosses, call("min", corners.low, 0), corners.low)
    return _unless(wild, Bounds(low, corners.high))


def _absolute(a: Bounds) -> Bounds:
    low = call("max", call("max", a.low, call("neg", a.high)), 0)
    return Bounds(low, call("max", call("neg", a.low), a.high))


def _wave(function: str, crest: float) -> Callable[[Bounds], Bounds]:
    def rule(a: Bounds) -> Bounds:
        ends = _hull([call(function, end) for end in a])
        return Bounds(
            call("if", _recurs_in(a, crest + math.pi, 2 * math.pi), -1, ends.low),
            call("if", _recurs_in(a, crest, 2 * math.pi), 1, ends.high),
        )

    return rule


def _factorial(a: Bounds) -> Bounds:
    ends = _hull([call("factorial", end) for end in a])
    low = call("if", _holds(a, _FACTORIAL_LOWEST_AT), _FACTORIAL_LOWEST, ends.low)
    return _unless(call("le", a.low, -1), Bounds(low, ends.high))


def _less(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(call("lt", a.high, b.low), call("not", call("ge", a.low, b.high)))


def _opposite(test: Bounds) -> Bounds:
    return Bounds(call("not", test.high), call("not", test.low))


def _differs(a: Bounds, b: Bounds) -> Bounds:
    return _rising("or")(_less(a, b), _less(b, a))


def _truth(a: Bounds) -> Bounds:
    return _differs(a, Bounds(_ZERO, _ZERO)) if a.low is not a.high else a


def _choice(test: Bounds, a: Bounds, b: Bounds) -> Bounds:
    surely, maybe = _truth(test)
    either = Bounds(call("min", a.low, b.low), call("max", a.high, b.high))
    sides = zip(a, either, b, strict=True)
    return Bounds(*(call("if", surely, x, call("if", maybe, y, z)) for x, y, z in sides))


_EVERYWHERE_RISING = ("add", "min", "max", "floor", "ceil", "exp", "atan", "sinh", "tanh", "asinh")
RULES: dict[str, Callable[..., Bounds]] = {
    **{function: _rising(function) for function in _EVERYWHERE_RISING},
    **{function: _rising(function, 0) for function in ("sqrt", "log", "log10")},
    "acosh": _rising("acosh", 1),
    "asin": _rising("asin", -1, 1),
    "atanh": _rising("atanh", -1, 1),
    "acos": lambda a: _rising("acos", -1, 1)(_swapped(a)),
    "neg": lambda a: _rising("neg")(_swapped(a)),
    "sub": lambda a, b: _rising("sub")(a, _swapped(b)),
    "mul": lambda a, b: _corners("mul", a, b),
    "div": _divide,
    "pow": _power,
    "abs": _absolute,
    "cosh": lambda a: _rising("cosh")(_absolute(a)),
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": lambda a: _unless(_recurs_in(a, math.pi / 2, math.pi), _rising("tan")(a)),
    "factorial": _factorial,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _opposite(_less(b, a)),
    "ge": lambda a, b: _opposite(_less(a, b)),
    "ne": _differs,
    "eq": lambda a, b: _opposite(_differs(a, b)),
    "and": lambda a, b: _rising("and")(_truth(a), _truth(b)),
    "or": lambda a, b: _rising("or")(_truth(a), _truth(b)),
    "not": lambda a: _opposite(_truth(a)),
    "if": _choice,
}
