"""Emits one attempted step of a Taylor method, for models with smooth rates.

Such a step evaluates the rates about as often as one of DOP853, and is several times as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import Position, Value, combine, polynomial
from episteer.kernels.loop import dense, tolerance
from episteer.kernels.loop.bernstein import POINTS
from episteer.kernels.methods.recurrences import NotSmoothError, Recurrences
from episteer.kernels.methods.series import expand
from episteer.kernels.rates import rates
from episteer.kernels.scope import Vector
from episteer.kernels.system import System

ORDER = dense.SERIES_TERMS - 1
GROWTH = 2.0
# Products of all states with all cost DOP853 less, and their coefficients would fill the memory.
_FREE_PRODUCTS, _MOST_PRODUCTS_A_SLOT, _MOST_REMEMBERED = 32, 4, 1_000_000
# A series has several times the code of the rates, which a very long text would not repay.
_MOST_FORMULAS = 2_000
# No zero of a rate that somebody wrote down falls at this share of a step.
_INSIDE = (math.sqrt(5) - 1) / 2
# The last term may be this share of the tolerance, which makes a run as accurate as by DOP853.
_LAST_TERM_SHARE = 0.2


def recurrences_for(system: System) -> Recurrences | None:
    """None with delays, and where DOP853 is quicker or its shorter steps serve to find switches."""
    if system.gaps or system.looks:
        return None
    if sum(len(block.pieces) for block in system.blocks.values()) > _MOST_FORMULAS:
        return None
    try:
        recurrences = Recurrences(system)
    except NotSmoothError:
        return None
    most = _FREE_PRODUCTS + _MOST_PRODUCTS_A_SLOT * (system.moving + recurrences.functions)
    fits = recurrences.products + recurrences.functions <= _MOST_REMEMBERED
    return recurrences if fits and recurrences.products <= most else None


def _unseen() -> list[float]:
    """How much of each high power of x is lost on the polynomial that peaks are sought on.

    That is its part along the Chebyshev polynomials of too high a degree, twice over.
    """
    return [
        4 * sum(math.comb(2 * order, order - k) for k in range(POINTS, order + 1)) / 4**order
        for order in range(POINTS, ORDER + 1)
    ]


def _root_of_inverse(excess: Value) -> Value:
    """excess^(-1/ORDER) to within a percent, and exactly 1 for 1.

    A number's bits are nearly its logarithm, and a parabola is nearly 2^x between 0 and 1.
    """
    one = excess.code.constant(1.0, excess.type).bits()
    power = (one - excess.bits()).to_real() * (2.0**-52 / ORDER)
    whole = power.intrinsic("floor")
    return (
        polynomial(power - whole, [1.0, 0.66, 0.34])
        * (one + (whole.to_integer() << 52)).from_bits()
    )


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
        if self._recurrences.functions:
            # Shorter steps do not cure an overflow within a function. DOP853 takes the run again.
            frame.status.set(Status.BROKE_DOWN, (self._unit > 0.0) & worst.get().is_nan())
        excess = (worst.get() / _LAST_TERM_SHARE).at_most(1e100).at_least(1.0)
        return wanted * _root_of_inverse(excess)

    def take(self, size: Value) -> None:
        """The last term can vanish by chance, so the error comes from the slope at the end."""
        frame, terms, count = self._frame, self._terms, self._count
        share = (size > 0.0).choose(size / self._unit, 0.0)
        dense.series_share(frame).set(share)
        self.new: Vector = frame.reals("new", count)
        defects = [self._defects("end", size, 1.0, self.new)]
        if frame.system.forced and self._recurrences.has_high_powers:
            # The whole series of sin(t)^16 vanishes at 0, and so does its slope at pi.
            defects.append(self._defects("inside", size, _INSIDE, frame.reals("inside", count)))
        largest = frame.code.cell(frame.reals("largest").get())
        for slot in frame.each(0, count):
            largest.set(largest.get().at_least_size_of(self.new[slot]))
        self.largest = largest.get()
        self.atol = tolerance.absolute(frame, self.largest)
        powers = {k: elementary.constant_power(share, float(k)) for k in range(POINTS, ORDER + 1)}

        def term(slot: Position, order: int) -> Value:
            return abs(terms[slot + order * count]) * powers[order]

        worst = frame.code.cell(0.0, frame.real)
        for slot, allowed in tolerance.allowances(frame, self.atol, size, terms, self.new):
            defect = abs(defects[0](slot))
            for other in defects[1:]:
                defect = defect.at_least_size_of(other(slot))
            error = defect * (1 / (ORDER + 1))
            if self._recurrences.has_roots:
                # A root of zero has no series, and leaves a defect of low order.
                error = term(slot, ORDER).times_plus(-ORDER, defect * 0.5).at_least(error)
            if frame.system.peaks or frame.system.onsets:
                error = combine(_unseen(), [term(slot, order) for order in powers]).at_least(error)
            worst.set(worst.get().at_least_size_of(error / allowed))
        error = worst.get()
        self.squared_error = (self.largest < math.inf).choose(error * error, math.nan)

    def _defects(
        self, name: str, size: Value, part: float, states: Vector
    ) -> Callable[[Position], Value]:
        """Set `states` after `part` of the step. Gives how far their slopes miss the rates."""
        frame, terms, count = self._frame, self._terms, self._count
        share = dense.series_share(frame).get()
        x = share * part
        rise, slope = frame.reals(f"rise at {name}", count), frame.reals(f"slope at {name}", count)
        for slot in frame.each(0, count):
            derivative = terms[slot + ORDER * count]
            value = derivative.times_plus(x, terms[slot + (ORDER - 1) * count])
            for order in reversed(range(ORDER - 1)):
                derivative = derivative.times_plus(x, value)
                value = value.times_plus(x, terms[slot + order * count])
            states[slot], rise[slot] = value, derivative * share
        rates(frame, frame.time.get() + size * part, states, slope)
        return lambda slot: size * slope[slot] - rise[slot]

    def write_dense_output(self) -> Value:
        return self._frame.running()

    def size_factor(self, squared_error: Value) -> Value:
        return (squared_error <= 1.0).choose(GROWTH, 0.4)
