"""The language's functions as vector code.

LLVM would call the C library once a lane, so the common ones are series here, good to a few
units in the last place. Arguments outside a series' range still go to the C library.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

from episteer.kernels.llvm.code import REAL, Value, polynomial

# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Constants in parts whose products with small whole numbers are exact (Cody and Waite).
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_REDUCED_ANGLE = 1e6
_LARGEST_MULTIPLIED_POWER = 16

TESTS: dict[str, Callable[[Value, Value], Value]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: a.differs(b),
}


def apply(function: str, args: list[Value]) -> Value:
    """Emit any function that gives a number. What is not listed is in the C library."""
    if function in _INLINE:
        return _INLINE[function](*args)
    body = _SERIES.get(function) or (lambda *values: _from_library(function, *values))
    code = args[0].code
    args = code.unify(*args)
    kind = args[0].type
    name = f"episteer.{function}.{kind.suffix}"
    if name not in code.module:
        callee = code.module.function(name, kind, [kind] * len(args), pure=True)
        callee.give(body(*callee.args))
    return code.call(name, kind, *args)


def constant_power(base: Value, exponent: float) -> Value:
    if exponent == 0.5:
        return base.intrinsic("sqrt")
    if not exponent.is_integer() or abs(exponent) > _LARGEST_MULTIPLIED_POWER:
        return apply("pow", [base, base.code.constant(exponent, base.type)])
    if exponent < 0:
        return 1.0 / constant_power(base, -exponent)
    if exponent <= 1:
        return base if exponent else base.code.constant(1.0, base.type)
    half = constant_power(base, float(exponent // 2))
    return half * half * base if exponent % 2 else half * half


def _from_library(
    function: str, *args: Value, where: Value | None = None, otherwise: Value | None = None
) -> Value:
    code, kind = args[0].code, args[0].type
    result = code.cell(0.0 if otherwise is None else otherwise, kind)
    for lane in code.lanes_of(code.constant(True, kind.of("i1")) if where is None else where):
        value = code.call(function, REAL, *(arg.lane(lane) for arg in args))
        result.set(result.get().with_lane(lane, value))
    return result.get()


def _reduce(x: Value, parts: tuple[float, ...]) -> tuple[Value, Value]:
    """x = count * sum(parts) + rest, with the count as an integer and the rest small."""
    shifted = x.times_plus(1 / sum(parts), _ROUNDER)
    count = shifted - _ROUNDER
    for part in parts:
        x = count.times_plus(-part, x)
    return shifted.bits() - x.code.constant(_ROUNDER, x.type).bits(), x


def exp_series(x: Value) -> Value:
    count, rest = _reduce(x, _LN2)
    series = polynomial(rest, [1 / math.factorial(power) for power in range(14)])
    return series * ((count + 1023) << 52).from_bits()


def _exp(x: Value) -> Value:
    vanishes = x < -746.0
    unusual = ~((abs(x) < 708.0) | vanishes)
    return _from_library("exp", x, where=unusual, otherwise=vanishes.choose(0.0, exp_series(x)))


def log_series(x: Value) -> Value:
    # x = 2^exponent * (1 + f) with 1 + f between sqrt(1/2) and sqrt(2).
    one = x.code.constant(1.0, x.type).bits()
    biased = (x.bits() + (one - x.code.constant(math.sqrt(0.5), x.type).bits())) >> 52
    f = (x.bits() - (biased << 52) + one).from_bits() - 1.0
    exponent = (biased - 1023).to_real()
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f keeps the leading term exact.
    s = f / (f + 2.0)
    tail = s * s * polynomial(s * s, [2 / odd for odd in range(3, 25, 2)])
    small = s.times_plus(tail - f, exponent * _LN2[1])
    return exponent.times_plus(_LN2[0], f + small)


def _is_normal(x: Value) -> Value:
    return (x > 2.0**-1022) & (x < math.inf)


def _log(x: Value) -> Value:
    return _from_library("log", x, where=~_is_normal(x), otherwise=log_series(x))


def _pow(base: Value, exponent: Value) -> Value:
    logarithm = exponent * log_series(base)
    # Whole exponents go to the library so that 10^n is exact; a large logarithm loses digits.
    usual = _is_normal(base) & (abs(logarithm) < 64.0)
    usual &= exponent.intrinsic("floor").differs(exponent)
    # Empty states are common, and too slow in the library.
    vanishes = base.bits().equals(0) & (exponent > 0.0)
    series = vanishes.choose(0.0, exp_series(logarithm))
    return _from_library("pow", base, exponent, where=~(usual | vanishes), otherwise=series)


def _sine(name: str, x: Value, quarter_turns: int) -> Value:
    count, rest = _reduce(x, _HALF_PI)
    count += quarter_turns
    square = rest * rest
    odd = [(-1) ** (power // 2) / math.factorial(power) for power in range(3, 19, 2)]
    even = [(-1) ** (power // 2) / math.factorial(power) for power in range(0, 18, 2)]
    sine = (rest * square).times_plus(polynomial(square, odd), rest)
    value = (count & 1).equals(0).choose(sine, polynomial(square, even))
    value = (count & 2).equals(0).choose(value, -value)
    return _from_library(name, x, where=~(abs(x) < _LARGEST_REDUCED_ANGLE), otherwise=value)


_INLINE: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "min": lambda a, b: a.is_nan().choose(a, a.at_most(b)),
    "max": lambda a, b: a.is_nan().choose(a, a.at_least(b)),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
}

_SERIES: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "log": _log,
    "pow": _pow,
    "sin": lambda x: _sine("sin", x, 0),
    "cos": lambda x: _sine("cos", x, 1),
    "factorial": lambda x: _from_library("tgamma", x + 1.0),
}
