"""The straight lines in t that are written into a model, and the periods that they set."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

import numpy as np

from episteer.errors import ModelError
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Call, Expr, Loop, Ref, Sum, Time, call, children, is_delay
from episteer.model.functions import COMPARISONS
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind

# How far the argument of each function moves in one of its periods. `mod` is made of `floor`.
TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0, "ceil": 1.0}
_MOST_TURNS = 2000
# How an expression depends on t: not at all, along a straight line, or in some other way.
_FIXED, _STRAIGHT, _OTHER = range(3)
Statement = tuple[Expr, tuple[Loop, ...]]


def common_period(periods: list[float], step: float | None) -> float | None:
    """The least common multiple, unless that is very long."""
    if not periods or not all(0 < period < math.inf for period in periods):
        return None
    longest, turns = max(periods), 1
    for period in [*periods, step] if step else periods:
        ratio = Fraction(longest / period).limit_denominator(400)
        # Any number is near some fraction with a large denominator.
        if not math.isclose(
            ratio, longest / period, rel_tol=min(1e-7, 1e-3 / ratio.denominator**2)
        ):
            return None
        turns = math.lcm(turns, ratio.denominator)
    common = longest * turns
    return None if turns > _MOST_TURNS else round(common / step) * step if step else common


class Lines:
    def __init__(self, model: Model, arrays: Mapping[str, np.ndarray]) -> None:
        self._values = ArrayEvaluator(model, arrays, model.start + np.arange(2.0), at_start=True)
        self._shapes: dict[str, int] = {}
        for variable in model.order:
            if variable.kind in COMPUTED:
                self._shapes[variable.name] = max(self._shape(p.value) for p in variable.definition)
            else:
                self._shapes[variable.name] = _OTHER * (variable.kind in (Kind.STATE, Kind.TOTAL))

    def measured(self, line: Expr, loops: tuple[Loop, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Its values at the start and its slopes, or none if it has no value then."""
        try:
            values = self._values.expression(line, loops) * np.ones(2)
        except ModelError:
            values = np.empty((0, 2))
        first, second = values.reshape(-1, 2).T
        return first, second - first

    def within(
        self, statements: Iterable[Statement]
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each line and each lag, `measured`, after the name of the function that takes it."""
        for root in statements:
            for function, line, loops in self._within("", *root):
                yield function, *self.measured(line, loops)

    def periods(self, statements: Iterable[Statement]) -> list[float]:
        """A line sets a period where a sine or a floor takes it."""
        found = {
            float(f"{TURNS[function] / slope:.11g}")
            for function, _, slopes in self.within(statements)
            if function in TURNS
            for slope in np.unique(np.abs(slopes))
            if slope > 0
        }
        return sorted(found)

    def _shape(self, expr: Expr) -> int:
        if isinstance(expr, Time | Ref):
            return self._shapes.get(expr.name, _OTHER) if isinstance(expr, Ref) else _STRAIGHT
        shapes = [self._shape(child) for child in children(expr)]
        function = expr.function if isinstance(expr, Call) else "add"
        if function in ("add", "sub", "neg"):
            return max(shapes, default=_FIXED)
        if function == "mul" or (function == "div" and shapes[1] == _FIXED):
            return min(sum(shapes), _OTHER)
        return _OTHER * any(shapes)

    def _within(
        self, function: str, expr: Expr, loops: tuple[Loop, ...]
    ) -> Iterator[tuple[str, Expr, tuple[Loop, ...]]]:
        shape = self._shape(expr)
        if shape == _STRAIGHT:
            yield function, expr, loops
        elif shape == _OTHER and isinstance(expr, Sum):
            yield from self._within("", expr.body, (*loops, expr.loop))
        elif shape == _OTHER and isinstance(expr, Call):
            if is_delay(expr):
                yield "delay", expr.args[1], loops
            compares = expr.function in (*COMPARISONS, "min", "max")
            if compares and self._shape(gap := call("sub", *expr.args)) == _STRAIGHT:
                yield "lt", gap, loops
                return
            for arg in expr.args:
                yield from self._within(expr.function, arg, loops)
