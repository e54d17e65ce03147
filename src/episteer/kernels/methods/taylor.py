"""Emits one attempted step of a Taylor method, for models with arithmetic rates.

Such a step evaluates the rates about as often as one of DOP853, and is several times as long.
"""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import Position, Value, combine
from episteer.kernels.loop import dense, tolerance
from episteer.kernels.loop.bernstein import POINTS
from episteer.kernels.methods.series import NotArithmeticError, Recurrences, expand
from episteer.kernels.rates import rates
from episteer.kernels.scope import Vector
from episteer.kernels.system import System

ORDER = dense.SERIES_TERMS - 1
GROWTH = 2.0
_MOST_PRODUCTS_A_SLOT = 4
# The last term may be this share of the tolerance, which makes a run as accurate as by DOP853.
_LAST_TERM_SHARE = 0.2


def recurrences_for(system: System) -> Recurrences | None:
    """None where DOP853 is the better method, or its shorter steps serve to find switches."""
    if system.forced or system.gaps:
        return None
    try:
        recurrences = Recurrences(system)
    except NotArithmeticError:
        return None
    return recurrences if recurrences.products <= _MOST_PRODUCTS_A_SLOT * system.moving else None


def _unseen() -> list[float]:
    """How much of each high power of x is lost on the polynomial that peaks are sought on.

    That is its part along the Chebyshev polynomials of too high a degree, twice over.
    """
    return [
        4 * sum(math.comb(2 * order, order - k) for k in range(POINTS, order + 1)) / 4**order
        for order in range(POINTS, ORDER + 1)
    ]


class SeriesAttempt:
    """Has the interface of `runge_kutta.Attempt`. The series is its own dense output."""

    def __init__(self, frame: Frame, recurrences: Recurrences) -> None:
        self._frame, self._recurrences, self._count = frame, recurrences, frame.system.moving
        self._terms = dense.storage(frame)

    def first_size(self) -> Value:
        return self._frame.span() / 32.0

    def shortened(self, wanted: Value) -> Value:
        """Expand the solution in units of `wanted`, and see how far the series can be trusted."""
        frame, terms = self._frame, self._terms
        self._unit = frame.running().choose(wanted, 0.0)
        for slot in frame.each(0, self._count):
            terms[slot] = frame.slots[slot]
        expand(frame, self._recurrences, terms, ORDER, self._unit)
        worst = frame.code.cell(0.0, frame.real)
        for slot, allowed in tolerance.allowances(
            frame, frame.reals("atol").get(), wanted, terms, terms.after(self._count)
        ):
            worst.set(worst.get().at_least_size_of(terms[slot + ORDER * self._count] / allowed))
        excess = (worst.get() / _LAST_TERM_SHARE).at_most(1e100).at_least(1.0)
        return wanted * elementary.constant_power(excess, -1 / ORDER)

    def take(self, size: Value) -> None:
        """The last term can vanish by chance, so the error comes from the slope at the end."""
        frame, terms, count = self._frame, self._terms, self._count
        share = (size > 0.0).choose(size / self._unit, 0.0)
        dense.series_share(frame).set(share)
        self.new: Vector = frame.reals("new", count)
        rise, slope = frame.reals("series rise", count), frame.reals("true slope", count)
        largest = frame.code.cell(frame.reals("largest").get())
        for slot in frame.each(0, count):
            value = terms[slot + ORDER * count]
            derivative = frame.code.constant(0.0, frame.real)
            for order in reversed(range(ORDER)):
                derivative = derivative.times_plus(share, value)
                value = value.times_plus(share, terms[slot + order * count])
            self.new[slot], rise[slot] = value, derivative * share
            largest.set(largest.get().at_least_size_of(value))
        self.largest = largest.get()
        self.atol = tolerance.absolute(frame, self.largest)
        rates(frame, frame.time.get() + size, self.new, slope)
        powers = {k: elementary.constant_power(share, float(k)) for k in range(POINTS, ORDER + 1)}

        def high_terms(slot: Position) -> list[Value]:
            return [abs(terms[slot + order * count]) * power for order, power in powers.items()]

        worst = frame.code.cell(0.0, frame.real)
        for slot, allowed in tolerance.allowances(frame, self.atol, size, terms, self.new):
            defect = size * slope[slot] - rise[slot]
            error = abs(defect) * (1 / (ORDER + 1))
            if frame.system.peaks or frame.system.onsets:
                error = combine(_unseen(), high_terms(slot)).at_least(error)
            worst.set(worst.get().at_least_size_of(error / allowed))
        error = worst.get()
        self.squared_error = (self.largest < math.inf).choose(error * error, math.nan)

    def write_dense_output(self) -> Value:
        return self._frame.running()

    def size_factor(self, squared_error: Value) -> Value:
        return (squared_error <= 1.0).choose(GROWTH, 0.4)
