"""Rewrites the rates as recurrences for their Taylor coefficients.

A sum's coefficient is the sum of its terms' coefficients, so a mixing matrix is applied once an
order. A product or quotient of two changing values needs their earlier coefficients. So does a
function y = f(u), through the chain rule y' = f'(u) u', which is a product too.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

from episteer.kernels.rewriting import factors_of, over
from episteer.kernels.system import Role, System
from episteer.model import partials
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
    names_in,
)
from episteer.model.functions import FUNCTIONS

_LARGEST_MULTIPLIED_POWER = 16
_ROOTS = ("pow", "sqrt")
_SMOOTH = (
    *_ROOTS,
    *("exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_Loops = tuple[Loop, ...]


class NotSmoothError(Exception):
    """The rates have a corner or a jump, or apply a function that has no recurrence."""


class Recurrences:
    """`system` with a block of its own for each value whose earlier coefficients are needed.

    Those are `remembered`. `changing` has all blocks that have coefficients, in an order in which
    one coefficient of each can be computed. Their formulas use these calls, besides sums:

    - steady(x): x does not change during a step.
    - mul(a, x), div(a, x), if(x, a, b): x is steady.
    - convolve(a, b), divide(a, b, result), divide or zero(a, b, result): b is remembered, and
      in a product so is a.
    - chain(f(u), slope, f'(u)), in which slope(u) is u', with its coefficients moved up by one.
    - integrate(a): the next coefficient of the state whose rate is a.
    """

    def __init__(self, system: System) -> None:
        self.system = replace(system, blocks={})
        self.remembered: set[str] = set()
        self.products = self.functions = 0
        self.has_roots = self.has_high_powers = False
        self._changing = set(system.rates)
        self._named: dict[tuple[Expr, _Loops], Ref] = {}
        self._ramps: set[str] = set()
        rates = set(system.rates.values())
        needed = system.needs(rates)
        for block in system.blocks.values():
            if block.role is Role.COMPUTED and block.name in needed:
                values = [self._series(piece.value, piece.loops) for piece in block.pieces]
                if block.name in rates:
                    values = [call("integrate", value) for value in values]
                if not all(map(is_steady, values)):
                    pieces = (
                        replace(p, value=v) for p, v in zip(block.pieces, values, strict=True)
                    )
                    block = replace(block, pieces=tuple(pieces))
                    self._changing.add(block.name)
                    self._ramps.update([block.name] * all(map(self.is_ramp, values)))
            self.system.blocks[block.name] = block
        computed = self.system.with_role(Role.COMPUTED)
        self.changing = [block for block in computed if block.name in self._changing]
        self.steady = [
            b.name for b in computed if b.name in needed and b.name not in self._changing
        ]

    def is_ramp(self, expr: Expr) -> bool:
        """Whether a rewritten expression is linear in t, and so has only two coefficients."""
        if isinstance(expr, Ref):
            return expr.name in self._ramps
        if not isinstance(expr, Call) or is_steady(expr):
            return isinstance(expr, Time | Call)
        if expr.function in ("mul", "div"):
            return self.is_ramp(expr.args[0])
        return expr.function in ("add", "sub", "neg") and all(map(self.is_ramp, expr.args))

    def _series(self, expr: Expr, loops: _Loops) -> Expr:
        if isinstance(expr, Sum):
            body = self._series(expr.body, (*loops, expr.loop))
            return call("steady", expr) if is_steady(body) else replace(expr, body=body)
        if not isinstance(expr, Call):
            changes = isinstance(expr, Time) or not self._changing.isdisjoint(names_in(expr))
            return expr if changes else call("steady", expr)
        if expr.function not in FUNCTIONS:
            raise NotSmoothError
        if expr.function in ("mul", "div"):
            factors = [(how, self._series(factor, loops)) for how, factor in factors_of(expr)]
            steady = all(is_steady(factor) for _, factor in factors)
            return call("steady", expr) if steady else self._product(factors, loops)
        args = [self._series(arg, loops) for arg in expr.args]
        if all(map(is_steady, args)):
            return call("steady", expr)
        if expr.function in ("add", "sub", "neg"):
            return Call(expr.function, tuple(args))
        if expr.function == "if" and is_steady(args[0]):
            return call("if", expr.args[0], *args[1:])
        if expr.function not in _SMOOTH:
            raise NotSmoothError
        if expr.function == "pow":
            return self._power(expr, args[0], args[1], loops)
        return self._function(expr, args[0], loops)

    def _product(self, factors: list[tuple[str, Expr]], loops: _Loops) -> Expr:
        steady = [(how, children(factor)[0]) for how, factor in factors if is_steady(factor)]
        changing = [(how, factor) for how, factor in factors if not is_steady(factor)]
        total = changing.pop(0)[1] if changing[0][0] == "mul" else call("steady", 1)
        for how, factor in changing:
            if how == "mul":
                total = self._convolve(total, factor, loops)
            else:
                total = self._divide("divide", total, factor, loops)
        return reduce(lambda product, factor: call(factor[0], product, factor[1]), steady, total)

    def _convolve(self, left: Expr, right: Expr, loops: _Loops) -> Expr:
        product = call("convolve", self._remember(left, loops), self._remember(right, loops))
        self.products += over(product, loops).size
        return product

    def _divide(self, how: str, top: Expr, bottom: Expr, loops: _Loops) -> Ref:
        quotient = call(how, top, self._remember(bottom, loops))
        ref, fresh = self._name(quotient, loops)
        if fresh:
            self.products += self._define(ref, call(how, *quotient.args, ref), loops)
        return ref

    def _power(self, expr: Call, base: Expr, exponent: Expr, loops: _Loops) -> Expr:
        if not is_steady(exponent):
            logarithm = self._series(call("log", expr.args[0]), loops)
            product = self._product([("mul", exponent), ("mul", logarithm)], loops)
            return self._function(call("exp", product), product, loops)
        whole = expr.args[1].value if isinstance(expr.args[1], Number) else None
        self.has_high_powers |= whole is None or whole > 2
        if whole is None or whole % 1 or abs(whole) > _LARGEST_MULTIPLIED_POWER:
            return self._function(expr, base, loops)
        if whole < 0:
            power = self._multiplied(base, -int(whole), loops)
            return self._divide("divide", call("steady", 1), power, loops)
        return self._multiplied(base, int(whole), loops) if whole else call("steady", 1)

    def _multiplied(self, base: Expr, exponent: int, loops: _Loops) -> Expr:
        if exponent == 1:
            return base
        half = self._multiplied(base, exponent // 2, loops)
        square = self._convolve(half, half, loops)
        return self._convolve(square, base, loops) if exponent % 2 else square

    def _function(self, expr: Call, argument: Expr, loops: _Loops) -> Ref:
        """`argument` is the rewritten first argument of `expr`."""
        is_root = expr.function in _ROOTS
        if expr.function == "sqrt" or (is_root and expr.args[1] == Number(0.5)):
            square = argument.args if isinstance(argument, Call) else ()
            # The root of a square has corners, which its series would pass as if it had none.
            if len(square) == 2 and square[0] == square[1]:
                raise NotSmoothError
        u = self._remember(argument, loops)
        applied = call(expr.function, u, *expr.args[1:])
        y, fresh = self._name(applied, loops)
        if not fresh:
            return y
        slope = self._remember(call("slope", u), loops)
        # It comes first: the derivative may be made from it, and is needed an order later.
        self.functions += self._define(y, applied, loops)
        if is_root:
            self.has_roots = True
            exponent = applied.args[1] if expr.function == "pow" else Number(0.5)
            derivative: Expr = self._divide("divide or zero", call("mul", y, exponent), u, loops)
        else:
            derivative = self._series(partials.partial(applied, 0), loops)
        self._define(y, call("chain", applied, slope, self._remember(derivative, loops)), loops)
        return y

    def _remember(self, expr: Expr, loops: _Loops) -> Ref:
        if isinstance(expr, Ref):
            self.remembered.add(expr.name)
            return expr
        ref, fresh = self._name(expr, loops)
        if fresh:
            self._define(ref, expr, loops)
            self._ramps.update([ref.name] * self.is_ramp(expr))
        return ref

    def _name(self, expr: Expr, loops: _Loops) -> tuple[Ref, bool]:
        probe = over(expr, loops)
        fresh = probe not in self._named
        ref = self._named.setdefault(probe, probe.ref(f"#series {len(self._named)}"))
        self._changing.add(ref.name)
        self.remembered.add(ref.name)
        return ref, fresh

    def _define(self, ref: Ref, expr: Expr, loops: _Loops) -> int:
        """Gives the block's size."""
        block = self.system.blocks[ref.name] = over(expr, loops).block(ref.name, Role.COMPUTED)
        return block.size


def is_steady(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.function == "steady"
