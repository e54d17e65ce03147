"""Functions and long chains, written in terms of the model's few operators."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from episteer.errors import ModelError
from episteer.model.expressions import Call, Expr, Number, call, walk
from episteer.model.functions import COMPARISONS, FUNCTIONS

# Chains up to this long keep their left-to-right order, and so their rounding.
_LONGEST_RUN = 24
_LARGEST_REPEAT = 5_000
_OPERATORS = {"add", "sub", "mul", "div", "neg", "and", "or", "not", *COMPARISONS}


def repeatable(expr: Expr) -> Expr:
    """`expr`, which is about to be used twice. Nested repeats would double the size each time."""
    if next(itertools.islice(walk(expr), _LARGEST_REPEAT, None), None) is not None:
        raise ModelError(
            f"this part is used twice here, and has more than {_LARGEST_REPEAT:,} operations",
            expr.span,
            "give it a name with 'let'",
        )
    return expr


def fold(function: str, args: Sequence[Expr]) -> Expr:
    """An associative function of any number of values, as a tree that is never deep."""
    return chain(args, [function] * (len(args) - 1), function)


def chain(operands: Sequence[Expr], functions: Sequence[str], joiner: str) -> Expr:
    """`a + b - c ...` or `a * b / c ...`; `joiner` is the associative one of the functions."""
    if len(operands) <= _LONGEST_RUN:
        result = operands[0]
        for function, operand in zip(functions, operands[1:], strict=True):
            result = Call(function, (result, operand), operand.span)
        return result
    middle = len(operands) // 2
    link, later = functions[middle - 1], functions[middle:]
    if link != joiner:
        # a - b + c is a - (b - c), and likewise for division.
        later = [link if function == joiner else joiner for function in later]
    left = chain(operands[:middle], functions[: middle - 1], joiner)
    return Call(link, (left, chain(operands[middle:], later, joiner)), left.span)


def choose(*args: Expr) -> Expr:
    """`if(test, a, test, b, ..., otherwise)`."""
    tests = len(args) // 2
    if tests <= _LONGEST_RUN:
        result = args[-1]
        for at in reversed(range(tests)):
            result = call("if", args[2 * at], args[2 * at + 1], result)
        return result
    middle = 2 * (tests // 2)
    among_first = fold("or", [repeatable(test) for test in args[:middle:2]])
    return call(
        "if", among_first, choose(*args[: middle - 2], args[middle - 1]), choose(*args[middle:])
    )


def negate(x: Expr) -> Expr:
    return Number(-x.value, x.span) if isinstance(x, Number) else call("neg", x)


def logarithm(x: Expr, base: Expr | None = None) -> Expr:
    if base is None:
        return call("log", x)
    if base == Number(10.0):
        return call("log10", x)
    return call("div", call("log", x), call("log", base))


def _modulo(x: Expr, period: Expr) -> Expr:
    whole = call("floor", call("div", repeatable(x), repeatable(period)))
    return call("sub", x, call("mul", period, whole))


def _sign(x: Expr) -> Expr:
    return call("sub", call("gt", repeatable(x), 0), call("lt", x, 0))


def _logit(p: Expr) -> Expr:
    return call("log", call("div", repeatable(p), call("sub", 1, p)))


class Form(NamedTuple):
    """A function that model text may call, with the least and the most values that it takes.

    `repeats` tells that it uses its values twice.
    """

    least: int
    most: float
    build: Callable[..., Expr]
    repeats: bool = False


def _direct(name: str) -> Form:
    arity = FUNCTIONS[name].arity
    return Form(arity, arity, lambda *args: Call(name, args))


FORMS: dict[str, Form] = {
    **{name: _direct(name) for name in FUNCTIONS if name not in _OPERATORS},
    **{f"arc{name[1:]}": _direct(name) for name in ("asin", "acos", "atan")},
    "if": Form(3, math.inf, choose),
    "min": Form(2, math.inf, lambda *args: fold("min", args)),
    "max": Form(2, math.inf, lambda *args: fold("max", args)),
    "delay": Form(2, 3, lambda *args: Call("delay", args)),
    "ln": _direct("log"),
    "log": Form(1, 2, logarithm),
    "log2": Form(1, 1, lambda x: logarithm(x, Number(2.0))),
    "mod": Form(2, 2, _modulo, repeats=True),
    "round": Form(1, 1, lambda x: call("floor", call("add", x, 0.5))),
    "sign": Form(1, 1, _sign, repeats=True),
    "clip": Form(3, 3, lambda x, low, high: call("min", call("max", x, low), high)),
    "logistic": Form(1, 1, lambda x: call("div", 1, call("add", 1, call("exp", negate(x))))),
    "logit": Form(1, 1, _logit, repeats=True),
}
