"""The operators and functions that an expression may call, with their NumPy meaning.

Tests give 1 or 0, and any number but 0 counts as true. `if` ignores the branch that it does
not take, even when that is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    arity: int
    apply: Callable[..., Any]


def _test(ufunc: np.ufunc) -> Function:
    return Function(ufunc.nin, lambda *args: ufunc(*args).astype(float))


def _factorial(x: float) -> float:
    try:
        return math.gamma(x + 1)
    except OverflowError:
        return math.inf
    except ValueError:
        return math.nan


COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")

# Calls that the present values alone do not decide, and how many values each may take.
WITH_MEMORY = {"delay": (2, 3), "new": (1,), "leaving": (3,)}

FUNCTIONS: dict[str, Function] = {
    "add": Function(2, np.add),
    "sub": Function(2, np.subtract),
    "mul": Function(2, np.multiply),
    "div": Function(2, np.divide),
    "pow": Function(2, np.power),
    "neg": Function(1, np.negative),
    "lt": _test(np.less),
    "le": _test(np.less_equal),
    "gt": _test(np.greater),
    "ge": _test(np.greater_equal),
    "eq": _test(np.equal),
    "ne": _test(np.not_equal),
    "and": _test(np.logical_and),
    "or": _test(np.logical_or),
    "not": _test(np.logical_not),
    "if": Function(3, np.where),
    "min": Function(2, np.minimum),
    "max": Function(2, np.maximum),
    "abs": Function(1, np.abs),
    "floor": Function(1, np.floor),
    "ceil": Function(1, np.ceil),
    "sqrt": Function(1, np.sqrt),
    "exp": Function(1, np.exp),
    "log": Function(1, np.log),
    "log10": Function(1, np.log10),
    "sin": Function(1, np.sin),
    "cos": Function(1, np.cos),
    "tan": Function(1, np.tan),
    "asin": Function(1, np.arcsin),
    "acos": Function(1, np.arccos),
    "atan": Function(1, np.arctan),
    "sinh": Function(1, np.sinh),
    "cosh": Function(1, np.cosh),
    "tanh": Function(1, np.tanh),
    "asinh": Function(1, np.arcsinh),
    "acosh": Function(1, np.arccosh),
    "atanh": Function(1, np.arctanh),
    "factorial": Function(1, np.vectorize(_factorial, otypes=[float])),
}
