"""The partial derivatives of the language's functions, as expressions, and the chain rule.

Results are simplified as they are built, so `== ZERO` tells that nothing depends on an argument.
Tests and roundings have no slope. At a corner, the slope is that of one side.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

from episteer.model.expressions import Call, Expr, Number, Ref, Sum, Time, add_all, call
from episteer.model.functions import COMPARISONS

ZERO, ONE = Number(0.0), Number(1.0)
FLAT = frozenset((*COMPARISONS, "and", "or", "not", "floor", "ceil"))
# These have a finite value at points where their slope is infinite, or is no number.
_STEEP = frozenset(("sqrt", "pow", "asin", "acos", "acosh"))
# B(2k) / 2k, for the digamma function's asymptotic series, which is exact to rounding from here.
_BERNOULLI = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)
_ASYMPTOTIC_FROM = 10


def partial(expr: Call, position: int) -> Expr:
    """The derivative of `expr` with respect to its argument at `position`."""
    return chain(expr, position, ONE)


def chain(expr: Call, position: int, change: Expr) -> Expr:
    """The partial derivative times `change`. Prefer it to multiplying: it keeps NaN out.

    The result is 0 where `expr` takes another branch, whatever `change` is there, and where
    `change` is 0, however steep the function is there.
    """
    function, args = expr.function, expr.args
    if change == ZERO or function in FLAT:
        return ZERO
    if (branches := _branches(expr)) is not None:
        test, first, second = branches
        return choose(test, *(change if at == position else ZERO for at in (first, second)))
    match function, position:
        case ("add", _) | ("sub", 0):
            return change
        case ("neg", _) | ("sub", 1):
            return negative(change)
        case "mul", _:
            return times(change, args[1]) if position == 0 else times(args[0], change)
        case "div", 0:
            return over(change, args[1])
        case "div", 1:
            return negative(times(expr, over(change, args[1])))
        case "abs", _:
            return choose(call("lt", args[0], 0), negative(change), change)
    slope = _power(expr, position) if function == "pow" else _SLOPES[function](args[0], expr)
    if isinstance(change, Number) or not is_steep(expr):
        return times(slope, change)
    return choose(call("eq", change, 0), ZERO, times(slope, change))


def tangent(expr: Expr, change: Callable[[Ref | Time], Expr]) -> Expr:
    """How `expr` changes, given how each variable in it and the time change. Lags stay put."""
    if isinstance(expr, Ref | Time):
        return change(expr)
    if isinstance(expr, Sum):
        body = tangent(expr.body, change)
        return ZERO if body == ZERO else Sum(expr.loop, body)
    if not isinstance(expr, Call) or expr.function in FLAT:
        return ZERO
    if expr.function == "delay":
        value, *before = (tangent(arg, change) for arg in expr.args[::2])
        return ZERO if {value, *before} == {ZERO} else call("delay", value, expr.args[1], *before)
    if (branches := _branches(expr)) is not None:
        return choose(branches[0], *(tangent(expr.args[at], change) for at in branches[1:]))
    terms = (chain(expr, at, tangent(arg, change)) for at, arg in enumerate(expr.args))
    return reduce(plus, terms)


def is_steep(expr: Call) -> bool:
    """Whether the slope can be infinite, or no number, where the value is finite."""
    exponent = expr.args[-1]
    if expr.function == "pow" and isinstance(exponent, Number):
        return exponent.value != 0 and exponent.value < 1
    return expr.function in _STEEP


def plus(left: Expr, right: Expr) -> Expr:
    if isinstance(left, Number) and isinstance(right, Number):
        return Number(left.value + right.value)
    if ZERO in (left, right):
        return right if left == ZERO else left
    if isinstance(right, Call) and right.function == "neg":
        return call("sub", left, right.args[0])
    return call("add", left, right)


def minus(left: Expr, right: Expr) -> Expr:
    return plus(left, negative(right))


def negative(expr: Expr) -> Expr:
    if isinstance(expr, Number):
        return Number(0.0 - expr.value)
    return expr.args[0] if isinstance(expr, Call) and expr.function == "neg" else call("neg", expr)


def times(left: Expr, right: Expr) -> Expr:
    if ZERO in (left, right):
        return ZERO
    if isinstance(left, Number) and isinstance(right, Number):
        return Number(left.value * right.value)
    for factor, other in ((left, right), (right, left)):
        if isinstance(factor, Number) and abs(factor.value) == 1:
            return other if factor == ONE else negative(other)
    return call("mul", left, right)


def over(top: Expr, bottom: Expr) -> Expr:
    return top if top == ZERO or bottom == ONE else call("div", top, bottom)


def choose(test: Expr, first: Expr, second: Expr) -> Expr:
    if isinstance(test, Number):
        return first if test.value else second
    return first if first == second else call("if", test, first, second)


def _branches(expr: Call) -> tuple[Expr, int, int] | None:
    """For a function that picks an argument: a test, and the positions picked if true and not."""
    if expr.function == "if":
        return expr.args[0], 1, 2
    if expr.function not in ("min", "max"):
        return None
    # A tie goes to the side that can move, so that max(0, u) has a slope at u = 0.
    first, second = (1, 0) if isinstance(expr.args[0], Number) else (0, 1)
    test = call("le" if expr.function == "min" else "ge", expr.args[first], expr.args[second])
    return test, first, second


def _power(expr: Call, position: int) -> Expr:
    base, exponent = expr.args
    if position == 1:
        return choose(call("eq", expr, 0), ZERO, times(expr, call("log", base)))
    if not isinstance(exponent, Number):
        slope = times(exponent, call("pow", base, minus(exponent, ONE)))
        return choose(call("eq", exponent, 0), ZERO, slope)
    lowered = {1.0: ONE, 2.0: base}.get(exponent.value, call("pow", base, exponent.value - 1))
    return times(exponent, lowered)


def _digamma(x: Expr) -> Expr:
    """By reflection to the right half-line, recurrence away from 0, and the asymptotic series."""
    reflected = call("lt", x, 0.5)
    right = call("if", reflected, minus(ONE, x), x)
    far = call("add", right, _ASYMPTOTIC_FROM)
    terms: list[Expr] = [call("div", 1, call("add", right, k)) for k in range(_ASYMPTOTIC_FROM)]
    terms.append(call("div", 0.5, far))
    terms += [call("div", b, call("pow", far, 2 * k)) for k, b in enumerate(_BERNOULLI, 1)]
    terms.append(
        call("if", reflected, call("div", math.pi, call("tan", call("mul", math.pi, x))), 0)
    )
    return minus(call("log", far), add_all(terms))


def _square(x: Expr) -> Expr:
    return call("pow", x, 2)


# Each takes the argument x and the function's value y.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "sqrt": lambda x, y: call("div", 0.5, y),
    "exp": lambda x, y: y,
    "log": lambda x, y: over(ONE, x),
    "log10": lambda x, y: call("div", 1 / math.log(10), x),
    "sin": lambda x, y: call("cos", x),
    "cos": lambda x, y: negative(call("sin", x)),
    "tan": lambda x, y: plus(ONE, _square(y)),
    "asin": lambda x, y: over(ONE, call("sqrt", minus(ONE, _square(x)))),
    "acos": lambda x, y: call("div", -1, call("sqrt", minus(ONE, _square(x)))),
    "atan": lambda x, y: over(ONE, plus(ONE, _square(x))),
    "sinh": lambda x, y: call("cosh", x),
    "cosh": lambda x, y: call("sinh", x),
    "tanh": lambda x, y: minus(ONE, _square(y)),
    "asinh": lambda x, y: over(ONE, call("sqrt", plus(_square(x), ONE))),
    "acosh": lambda x, y: over(ONE, call("sqrt", minus(_square(x), ONE))),
    "atanh": lambda x, y: over(ONE, minus(ONE, _square(x))),
    "factorial": lambda x, y: times(y, _digamma(plus(x, ONE))),
}
