"""Emits one attempted step of DOP853: its stages, its error and its dense output."""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Position, Value, combine
from episteer.kernels.loop import dense, tolerance
from episteer.kernels.methods import dop853
from episteer.kernels.rates import rates
from episteer.kernels.scope import Vector, temporary

_SAFETY = 0.85
# At a corner (min, max, abs) either estimate can vanish by chance, so there both count. Locating
# corners instead would let a step of sqrt(max(x, 0)) look past its own.
_THIRD_AT_CORNERS = 1e-2
_WILDEST_TERM = 1e3
_LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 8.0
# In a large model, these stages also begin the next one's sum, while its terms are at hand.
_PAIRED_STAGES = (6, 8, 10)


class Attempt:
    """The first stage is computed afresh in every step, so a restart costs nothing."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._count = frame, frame.system.moving
        self._slopes = [temporary(frame, f"slope {k}", self._count) for k in range(16)]
        self._time = frame.time.get()
        self._old = temporary(frame, "old", self._count)
        for slot in frame.each(0, self._count):
            self._old[slot] = frame.slots[slot]
        self._find_slope(0, self._time, self._old)

    def _find_slope(self, number: int, time: Value, states: Vector) -> None:
        frame = self._frame
        rates(frame, time, states, self._slopes[number])
        self._newest = number
        for slot in range(self._count) if frame.layout.unrolled else ():
            frame.reals(f"slope {number}", self._count)[slot] = self._slopes[number][slot]

    def _slope(self, number: int, slot: Position) -> Value:
        """Registers cannot hold all slopes, and LLVM's own choice among them doubles the code."""
        if self._frame.layout.unrolled and number != self._newest:
            return self._frame.reals(f"slope {number}", self._count).reread(slot)
        return self._slopes[number][slot]

    def first_size(self) -> Value:
        """A guess: the time in which the fastest state changes by 4% of the largest."""
        frame = self._frame
        fastest = frame.code.cell(0.0, frame.real)
        for slot in frame.each(0, self._count):
            fastest.set(abs(self._slopes[0][slot]).at_least(fastest.get()))
        guess = 0.04 * frame.reals("largest").get() / fastest.get()
        guess = (guess > 0.0).choose(guess, frame.span() * 1e-4).at_most(frame.span() / 32.0)
        return guess.at_least(abs(self._time) * 1e-13)

    def shortened(self, wanted: Value) -> Value:
        """Only taking the step shows whether it was too long."""
        return wanted

    def _weighted(self, weights: dict[int, float], slot: Position) -> Value:
        return combine(list(weights.values()), [self._slope(k, slot) for k in weights])

    def _stage(self, number: int) -> None:
        frame = self._frame
        states = temporary(frame, "stage", self._count)
        begun = temporary(frame, "begun stage", self._count)
        weights, paired = dop853.COUPLING[number], () if frame.layout.unrolled else _PAIRED_STAGES
        for stretch, traits in frame.stretches("read"):
            for slot in stretch if traits.read else ():
                if number - 1 in paired:
                    newest = self._slope(number - 1, slot)
                    slope = newest.times_plus(weights[number - 1], begun[slot])
                else:
                    slope = self._weighted(weights, slot)
                if number in paired:
                    known = {k: x for k, x in dop853.COUPLING[number + 1].items() if k < number}
                    begun[slot] = self._weighted(known, slot)
                states[slot] = self._size.times_plus(slope, self._old[slot])
        time = self._size.times_plus(dop853.NODES[number], self._time)
        self._find_slope(number, time, states)

    def take(self, size: Value) -> None:
        """Sets `new`, `largest` and `atol`, and `squared_error`, which may be at most 1."""
        frame = self._frame
        self._size = size
        for number in range(1, dop853.STAGES):
            self._stage(number)
        self._mean = temporary(frame, "mean slope", self._count)
        self.new: Vector = temporary(frame, "new", self._count)
        largest = frame.code.cell(frame.reals("largest").get())
        for slot in frame.each(0, self._count):
            self._mean[slot] = self._weighted(dop853.WEIGHTS, slot)
            self.new[slot] = size.times_plus(self._mean[slot], self._old[slot])
            largest.set(largest.get().at_least_size_of(self.new[slot]))
        self.largest = largest.get()
        self.atol = tolerance.absolute(frame, self.largest)
        self.squared_error = (self.largest < math.inf).choose(self._squared_error(), math.nan)

    def _squared_error(self) -> Value:
        """Of the worst state: a mean would let one state's error hide among a thousand."""
        frame, size = self._frame, self._size
        fifth, third = frame.code.cell(0.0, frame.real), frame.code.cell(0.0, frame.real)
        for slot, allowed in tolerance.allowances(frame, self.atol, size, self._old, self.new):
            weight = size / allowed
            errors = (
                self._weighted(dop853.FIFTH_ORDER_ERROR, slot),
                self._mean[slot] - self._weighted(dop853.THIRD_ORDER_WEIGHTS, slot),
            )
            for worst, error in zip((fifth, third), errors, strict=True):
                worst.set(worst.get().at_least_size_of(error * weight))
        square = fifth.get() * fifth.get()
        if frame.system.has_corners:
            return third.get().times_plus(third.get() * _THIRD_AT_CORNERS**2, square)
        # Hairer's blend of the two estimates behaves like one of order 8.
        return square * (square / (third.get().times_plus(third.get() * 0.01, square) + 1e-300))

    def write_dense_output(self) -> Value:
        """Three more stages give the dense output. Returns the lanes where it is sound.

        Far past the method's stability, a state can stay under the tolerance at the step's end
        and still be amplified beyond it by these stages. The last term then dwarfs the state.
        """
        frame, size, count = self._frame, self._size, self._count
        self._find_slope(dop853.STAGES, self._time + size, self.new)
        for number in range(dop853.STAGES + 1, len(self._slopes)):
            self._stage(number)
        storage, wildest = dense.storage(frame), frame.code.cell(0.0, frame.real)
        for slot in frame.each(0, count):
            mean, first, last = self._mean[slot], self._slope(0, slot), self._slope(12, slot)
            bend = first - mean
            slopes = [mean, bend, mean - last - bend]
            slopes += [self._weighted(row, slot) for row in dop853.DENSE]
            storage[slot] = self._old[slot]
            for term, slope in enumerate(slopes, start=1):
                storage[slot + term * count] = size * slope
            scale = abs(self._old[slot]).at_least(abs(self.new[slot]))
            excess = frame.code.constant(0.0, frame.real).at_least(abs(size * slopes[-1]) - scale)
            wildest.set(wildest.get().at_least_size_of(excess))
        return wildest.get() <= self.atol * _WILDEST_TERM

    def size_factor(self, squared_error: Value) -> Value:
        return size_factor(squared_error)


def size_factor(squared_error: Value) -> Value:
    """By how much to change the step: error^(-1/8), with NaN counting as a large error.

    A number's bits are nearly its logarithm, which is close enough here and costs no root.
    """
    one = squared_error.code.constant(1.0, squared_error.type).bits()
    bounded = squared_error.at_most(1e30).at_least(1e-30)
    power = (one + (one >> 4) - (bounded.bits() >> 4)).from_bits()
    return (power * (_SAFETY * 0.96)).at_least(_LEAST_FACTOR).at_most(_GREATEST_FACTOR)
