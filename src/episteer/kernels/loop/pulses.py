"""Emits the guard against narrow pulses, which no method's error estimate can be trusted to see.

A pulse comes from a function that is flat in one place and steep in another, such as `exp`. So
the argument of each such function is bounded over the step, by interval arithmetic, and may cover
only so much of the steep part that the method is sure to notice. Where the function is flat to
the last bit, steps may be of any length.

The bounds on `t` are exact. A state is taken to stay between its values at the step's ends, but
in a Taylor step, which is long and has its dense output at hand, it may also turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from episteer.kernels.enclosing import RULES, Bounds, Encloser
from episteer.kernels.frame import Frame
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import Operand, Position, Value
from episteer.kernels.loop import dense
from episteer.kernels.rewriting import Motion, Rewriter, over
from episteer.kernels.scope import Bound, Scope, Vector
from episteer.kernels.system import Role, System
from episteer.model.expressions import Call, Expr, Loop, Number, Ref, Sum, call, children, names_in

# In one step, an exponential or a high power may change by e to this power. Its tail is then
# 1e-7 of its top, and steep enough to show in a series or at a method's nodes.
_MOST_FOLDS = 16.0
# An algebraic tail is far less steep, so a divisor may change only by this factor.
_MOST_RATIO = 50.0
_MARGIN, _LEAST_FACTOR = 0.8, 0.25
# Bounds that hold a pole never settle. It is crossed in a step of this share of t or the horizon.
_SHORTEST_BY_TIME, _SHORTEST_BY_SPAN = 1e-13, 2.0**-64
_AT_END, _AT_MIDDLE = "at end", "at middle"
_SIDES = {"lower": (Value.at_most, -1.0), "higher": (Value.at_least, 1.0)}

# From the bounds on an argument and the function's exponent, a number that may be at most 1.
_Strain = Callable[[Value, Value, Value], Value]


class Verdict(NamedTuple):
    """Whether the step could have passed over a pulse, and how long the next attempt may be."""

    too_long: Value
    longest: Value


def judge(frame: Frame, size: Value, new: Vector) -> Verdict:
    """Look at an attempted step of length `size`, from the frame's time and slots to `new`."""
    code, now = frame.code, frame.time.get()
    steep = _SteepParts(frame.system, turning=frame.layout.by_series)
    if not steep.found:
        return Verdict(
            code.constant(False, frame.real.of("i1")), code.constant(math.inf, size.type)
        )
    later = {_AT_END: Scope(frame, now + size, new)}
    if frame.layout.by_series:
        later[_AT_MIDDLE] = Scope(frame, size.times_plus(0.5, now), _Halfway(frame))
    scope = _OverStep(frame, steep.system, later)
    worst = code.cell(0.0, frame.real)
    for part, at_end in steep.found.items():
        for each in later.values():
            each.require(at_end)
        scope.require(set().union(*map(names_in, part.args)))
        for bound in scope.turns(part.loops):
            args = [code.constant(scope.value(arg, bound), frame.real) for arg in part.args]
            worst.set(_strained(frame, part.strain, worst.get(), args))
    shortest = (abs(now) * _SHORTEST_BY_TIME).at_least(frame.span() * _SHORTEST_BY_SPAN)
    # DOP853's estimate of its error can fail by chance unless a step covers less of a flank.
    strain = worst.get() * (1.0 if frame.layout.by_series else 2.0)
    longest = (size / strain.at_most(1 / _LEAST_FACTOR)).at_least(shortest)
    return Verdict(size > longest, longest * _MARGIN)


def _strained(frame: Frame, strain: _Strain, worst: Value, args: list[Value]) -> Value:
    """The larger of `worst` and this strain."""
    name, module = f"strain.{strain.__name__}", frame.layout.module
    if name not in module:
        callee = module.function(name, frame.real, [frame.real] * 4, pure=True)
        before, low, high, power = callee.args
        # Past a pole nothing is known, and the pole's own divisor is guarded.
        known = (low <= high) & ((low > -math.inf) | (high < math.inf))
        callee.give(known.choose(strain(low, high, power).at_least(before), before))
    return frame.code.call(name, frame.real, worst, *args)


class _Part(NamedTuple):
    strain: _Strain
    args: tuple[Expr, Expr, Expr]
    loops: tuple[Loop, ...]


class _SteepParts(Encloser):
    """`found` has the steep functions in the rates and in what is watched, with their bounds.

    With each go the further names that must be computed later in the step.
    """

    def __init__(self, system: System, turning: bool) -> None:
        self._turning = turning
        self.system = self._system = replace(system, blocks=dict(system.blocks))
        self.found: dict[_Part, set[str]] = {}
        self._at_end: set[str] = set()
        self._known: dict[tuple[Expr, tuple[Loop, ...]], Bounds] = {}
        watched = [*(gap.probe for gap in system.gaps), *system.peaks, *system.onsets]
        used = system.needs(set(system.rates.values()).union(*(names_in(p.value) for p in watched)))
        for block in system.with_role(Role.COMPUTED):
            for piece in block.pieces if block.name in used else ():
                self._search(piece.value, piece.loops)
        for probe in watched:
            self._search(probe.value, probe.loops)

    @cached_property
    def _motion(self) -> Callable[[Expr], Motion]:
        """A state whose rate depends on no state is a clock, and counts as time."""
        motion, rates = self._motions(set()), self._system.rates
        if not self._system.forced:
            return motion
        return self._motions({name for name in rates if not motion(Ref(rates[name])).states})

    def _motions(self, clocks: set[str]) -> Callable[[Expr], Motion]:
        rewriter = Rewriter(System(None), False, ())
        for name in self._system.rates:
            rewriter.motions[name] = Motion(1, name in clocks, name not in clocks)
        for block in self._system.with_role(Role.COMPUTED):
            rewriter.add(block)
        return rewriter.motion

    def is_timed(self, expr: Expr) -> bool:
        return self._motion(expr).degree > 0

    def bounds(self, expr: Expr, loops: tuple[Loop, ...] = ()) -> Bounds:
        if (expr, loops) in self._known:
            return self._known[expr, loops]
        if isinstance(expr, Call) and expr.function not in RULES:
            found = Bounds(Number(-math.inf), Number(math.inf))
        elif self._motion(expr).degree == 1:
            # Taken as a whole, so that two terms that cancel do not widen the bounds.
            self._at_end |= names_in(expr)
            points = [expr, call(_AT_END, expr)]
            if self._turning and self._motion(expr).states:
                points.append(call(_AT_MIDDLE, expr))
            points = [self._named(point, loops) for point in points]
            found = Bounds(*(self._named(call(side, *points), loops) for side in _SIDES))
        else:
            found = super().bounds(expr, loops)
        self._known[expr, loops] = found
        return found

    def _search(self, expr: Expr, loops: tuple[Loop, ...]) -> None:
        if isinstance(expr, Sum):
            self._search(expr.body, (*loops, expr.loop))
        elif isinstance(expr, Call) and expr.function in RULES:
            for strain, argument, power in self._steep(expr):
                if self.is_timed(argument):
                    args = (*self.bounds(argument, loops), power)
                    part = _Part(strain, args, over(Call("", args), loops).loops)
                    self.found.setdefault(part, set()).update(self._at_end)
                    self._at_end.clear()
            for child in children(expr):
                self._search(child, loops)

    def _steep(self, expr: Call) -> Iterator[tuple[_Strain, Expr, Expr]]:
        """Divisors and roots of the states alone are left to the error estimate: they are
        everywhere, and a state near zero is noise whose ratio to itself means nothing."""
        function, first, last = expr.function, expr.args[0], expr.args[-1]
        if function in ("exp", "sinh", "cosh"):
            yield _exponential, first, Number(0.0)
        elif function == "tanh":
            yield _sigmoid, first, Number(0.0)
        elif function == "atan" and self._motion(first).time:
            yield _algebraic, first, Number(0.0)
        elif function in ("div", "sqrt", "log", "log10") and self._motion(last).time:
            yield _near_zero, last, Number(-1.0)
        elif function == "pow" and self.is_timed(last):
            yield _exponential, call("mul", last, call("log", first)), Number(0.0)
        elif function == "pow":
            known = float(last.value) if isinstance(last, Number) else math.nan
            if not abs(known) <= _MOST_FOLDS:
                yield _high_power, first, last
            if not self._motion(first).time:
                return
            if not (known >= 0 and known.is_integer()):
                yield _near_zero, first, last
            elif self._system.gaps:
                # Else the top of 1 - u^2 is lost in the round-off of its far ends.
                yield _algebraic, first, last


class _Halfway:
    """The states in the middle of a step whose dense output is in the workspace."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def __getitem__(self, slot: Position) -> Value:
        return dense.value_within(self._frame, slot, 0.5)

    def __setitem__(self, slot: Position, value: Operand) -> None:
        raise TypeError("the dense output is only read")


class _OverStep(Scope):
    def __init__(self, frame: Frame, system: System, later: dict[str, Scope]) -> None:
        super().__init__(frame, frame.time.get(), frame.slots)
        self._system, self._later = system, later

    def value(self, expr: Expr, bound: Bound) -> Value:
        if isinstance(expr, Call) and expr.function in self._later:
            return self._later[expr.function].value(expr.args[0], bound)
        if not (isinstance(expr, Call) and expr.function in _SIDES):
            return super().value(expr, bound)
        outer, sign = _SIDES[expr.function]
        start, end, *middle = (self.value(arg, bound) for arg in expr.args)
        if not middle:
            return outer(start, end)
        # Four times as far as a parabola can go beyond these three values.
        bend = abs(middle[0] - (start + end) * 0.5)
        return bend.times_plus(sign, outer(outer(start, end), middle[0]))


def _width_within(low: Value, high: Value, least: Value | float, most: Value | float) -> Value:
    return high.at_most(most) - low.at_least(least)


def _magnitudes(low: Value, high: Value) -> tuple[Value, Value]:
    return low.at_least(-high).at_least(0.0), high.at_least(-low)


def _exponential(low: Value, high: Value, _: Value) -> Value:
    return _width_within(low, high, -746.0, 710.0) * (1 / _MOST_FOLDS)


def _sigmoid(low: Value, high: Value, _: Value) -> Value:
    return _width_within(low, high, -19.1, 19.1) * (2 / _MOST_FOLDS)


def _ratio(least: Value, most: Value) -> Value:
    """A number's bits are nearly its logarithm."""
    return (abs(most).bits() - abs(least).bits()).to_real() * (2.0**-52 / math.log2(_MOST_RATIO))


def _algebraic(low: Value, high: Value, _: Value) -> Value:
    least = _magnitudes(low, high)[0] + 1.0
    return _ratio(least, least + (high - low))


def _near_zero(low: Value, high: Value, power: Value) -> Value:
    smooth = (power >= 0.0) & power.intrinsic("floor").equals(power)
    return smooth.choose(0.0, _ratio(*_magnitudes(low, high)))


def _high_power(low: Value, high: Value, power: Value) -> Value:
    code, (least, most) = low.code, _magnitudes(low, high)
    strain = code.cell(0.0, low.type)
    steep = abs(power) > _MOST_FOLDS
    with code.when(steep):
        largest = elementary.apply("exp", [700.0 / abs(power)])
        change = _width_within(least, most, 1.0 / largest, largest)
        change /= most.at_most(largest).at_least(1.0)
        strain.set(change * abs(power) * (1 / _MOST_FOLDS), steep)
    return strain.get()
