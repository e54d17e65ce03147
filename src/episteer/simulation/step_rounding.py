"""Tests and roundings of `t` that go wrong because a step such as 0.1 has no exact binary form."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from episteer.model.expressions import Call, Expr, Number, Ref, Time, children
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind

_STEPS_TRIED, _MOST_TESTS, _MOST_NODES = 200, 50, 60
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "div": operator.truediv,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
}
_JUMPS: dict[str, Callable[..., Any]] = {
    "floor": math.floor,
    "ceil": math.ceil,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
}
_OPERATIONS = _ARITHMETIC | _JUMPS


def misrounded_times(model: Model) -> Iterator[str]:
    """A warning if one of the first steps comes out otherwise in exact fractions."""
    if model.dt is None:
        return
    step = _meant(model.dt)
    if step == model.dt:
        return
    for test in list(dict.fromkeys(_jumps_in_time(model)))[:_MOST_TESTS]:
        for time in (count * step for count in range(_STEPS_TRIED)):
            try:
                wrong = _value(test, float(time), float) != _value(test, time, _meant)
            except (ArithmeticError, ValueError):
                continue
            if wrong:
                line = f" (line {test.span.line})" if test.span else ""
                yield (
                    f"at t = {float(time):g}, round-off puts a test or a rounding of t{line} on "
                    f"the wrong side; count whole steps instead, with round(t/{model.dt:.12g})"
                )
                return


def _meant(number: float) -> Fraction:
    simple = Fraction(number).limit_denominator(1_000_000)
    return simple if float(simple) == number else Fraction(repr(number))


def _jumps_in_time(model: Model) -> Iterator[Expr]:
    pieces = [piece for v in model.of_kind(*COMPUTED) for piece in v.definition]
    pieces += [*model.equations, *(piece for e in model.events for piece in e.assignments)]
    waiting = [piece.value for piece in pieces] + [event.trigger for event in model.events]
    while waiting:
        expr = waiting.pop()
        waiting += children(expr)
        if isinstance(expr, Call) and expr.function in _JUMPS:
            seen: list[Expr] = []
            plain = _written_out(model, expr, seen)
            if plain is not None and any(isinstance(node, Time) for node in seen):
                yield plain


def _written_out(model: Model, expr: Expr, seen: list[Expr]) -> Expr | None:
    """`expr` in numbers and `t` alone, with params at their defaults, if it is short."""
    seen.append(expr)
    if len(seen) > _MOST_NODES:
        return None
    if isinstance(expr, Ref):
        variable = model.by_name[expr.name]
        if variable.axes or variable.kind not in (Kind.PARAM, *COMPUTED):
            return None
        return _written_out(model, variable.definition[0].value, seen)
    if isinstance(expr, Call) and expr.function in _OPERATIONS:
        args = [_written_out(model, arg, seen) for arg in expr.args]
        known = tuple(arg for arg in args if arg is not None)
        return Call(expr.function, known, expr.span) if len(known) == len(args) else None
    return expr if isinstance(expr, Number | Time) else None


def _value(expr: Expr, time: Any, number: Callable[[float], Any]) -> Any:
    if isinstance(expr, Call):
        return _OPERATIONS[expr.function](*(_value(arg, time, number) for arg in expr.args))
    return number(expr.value) if isinstance(expr, Number) else time
