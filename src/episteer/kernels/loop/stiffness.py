"""Emits the choice between explicit and stiff steps, and the call that takes the latter.

Each lane chooses for itself. Now and then, a run that still has many steps to go compares its
step with its fastest time scale, and with that of its own motion. No other run is tested.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.llvm.code import INTEGER, POINTER, Array, Value
from episteer.kernels.loop import tolerance
from episteer.kernels.rates import rates
from episteer.model.limits import MAX_STEPS

# The workspace has the stiff step's address, and its price: what it costs in explicit steps.
# Both are zero until the stiff library is linked.
STEP, PRICE = "stiff step", "stiff price"
# An explicit step is held back by stability once it is this many times the fastest time scale.
_STIFF_STEP, _STIFF_SERIES_STEP = 1.5, 3.0
# At a tight tolerance, it is held back sooner: by a time scale this many times shorter than any
# on which the run moves, if its steps are only this share of the latter.
_STIFF_RATIO, _SMALL_SHARE = 10.0, 0.05
# A switch must have this many explicit steps to save, and the price of so many stiff ones: lanes
# that differ in their method each pay for both.
_FEW_STEPS_LEFT, _FEW_STIFF_STEPS = 200.0, 100.0
_STEPS_BETWEEN_TESTS = 16.0
_POWER_STEPS, _NUDGE = 8, 1e-7
# A rate that answers a nudge this much more than its state's size explains is a tiny difference.
_CANCELLING = 1e3
# Its error is followed this far downstream, into each rate that it changes by this share.
_NOISE_TURNS, _REACHED = 4, 1e-6


class Exchange(NamedTuple):
    """A stiff step is given its `size`, and `last_size` is 0 if it has nothing to go on from."""

    size: Array
    last_size: Array
    squared_error: Array
    factor: Array
    largest: Array
    atol: Array


def exchange(frame: Frame) -> Exchange:
    return Exchange(*(frame.reals(f"stiff {name}") for name in Exchange._fields))


def begin(frame: Frame, fresh: Value) -> None:
    for name, value in (
        ("is stiff", 0.0),
        ("stiff steps", 0.0),
        ("switched at", 0.0),
        ("next test", _STEPS_BETWEEN_TESTS),
        ("free step", math.inf),
        ("noisy", 0.0),
    ):
        frame.reals(name).set(value, fresh)


def stiff_lanes(frame: Frame) -> Value:
    return frame.running() & (frame.reals("is stiff").get() > 0.0)


def note_free_step(frame: Frame, size: Value, lanes: Value) -> None:
    """The lanes took a step that no stop cut short."""
    frame.reals("free step").set(size, lanes)


def take_step(frame: Frame, size: Value, lanes: Value) -> Exchange:
    """The result is in "new" and in the dense output, as after an explicit step."""
    code, steps = frame.code, frame.reals("stiff steps")
    exchange(frame).size.set(size)
    steps.set(steps.get() + 1.0, lanes)
    frame.reals(Layout.EXTENSION)
    step = Array(frame.reals(STEP).pointer, POINTER).get()
    code.emit(INTEGER, f"call i64 {step.text}({code.args[0]}, {code.args[1]}, i64 0)")
    return exchange(frame)


def choose(frame: Frame) -> Value:
    """Returns whether the stiff library must be linked first. Then nothing has changed."""
    code, steps, size = frame.code, frame.reals("steps").get(), frame.reals("free step").get()
    stiff, left = stiff_lanes(frame), frame.job("end") - frame.time.get()
    due = frame.running() & (steps >= frame.reals("next test").get())
    due &= stiff | (left > size * _FEW_STEPS_LEFT) | (frame.reals("noisy").get() > 0.0)
    missing = code.cell(0, INTEGER)
    with code.when(due, rarely=True):
        price = frame.reals(PRICE).lane(0).get()
        limit = _STIFF_SERIES_STEP if frame.layout.by_series else _STIFF_STEP
        test, explicit_reach = _Test(frame), frame.reals("explicit reach")
        pace, fastest = test.pace(size), test.fastest_rate()
        reach = fastest * size
        crawls = (fastest > pace * _STIFF_RATIO) & (pace * size < _SMALL_SHARE)
        held_back = (reach > limit) | (crawls & (reach > _SMALL_SHARE))
        held_back &= due & ~stiff & (left > size * _FEW_STEPS_LEFT)
        missing.set((held_back.any() & price.equals(0.0)).to_integer())
        due &= missing.get().equals(0)
        joins = due & held_back & (left > size * price * _FEW_STIFF_STEPS)
        last_time, last_steps = (frame.reals(f"{name} at last test") for name in ("time", "steps"))
        mean = (frame.time.get() - last_time.get()) / (steps - last_steps.get())
        leaves = due & stiff & (fastest * mean.at_least(size) < explicit_reach.get() * price)
        last_time.set(frame.time.get(), due)
        last_steps.set(steps, due)
        # Explicit steps would lose a state that is far under the tolerance.
        leaves &= frame.reals("sank").get().equals(0.0)
        explicit_reach.set(reach.at_most(limit), joins)
        test.note_noise(fastest, due)
        hopeless = due & held_back & price.equals(math.inf) & (left > size * float(MAX_STEPS))
        frame.status.set(Status.TOO_STIFF, hopeless)
        frame.reals("is stiff").set(joins.to_real(), joins | leaves)
        frame.reals("switched at").set(steps, joins | leaves)
        frame.reals("free step").set(math.inf, leaves)
        exchange(frame).last_size.set(0.0, joins)
        # Tests grow rarer while the choice stands, and a try that failed is not soon repeated.
        wait = ((steps - frame.reals("switched at").get()) * 0.5).at_least(_STEPS_BETWEEN_TESTS)
        frame.reals("next test").set(steps + leaves.choose(wait * price, wait), due)
    return missing.get().equals(1)


class _Test:
    """Looks at the rates near the present states, by finite differences."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._code, self._count = frame, frame.code, frame.system.moving
        self._nudged, self._slope, self._base, self._answer = (
            frame.reals(f"test {name}", self._count)
            for name in ("states", "slope", "base", "answer")
        )
        for slot in self._code.loop(0, self._count):
            self._nudged[slot] = frame.slots[slot]
        rates(frame, frame.time.get(), self._nudged, self._base)

    def pace(self, size: Value) -> Value:
        """The rate at which the slope turns, in the states whose errors count."""
        frame, code, lead = self._frame, self._code, size * 1e-3
        for slot in code.loop(0, self._count):
            self._nudged[slot] = lead.times_plus(self._base[slot], frame.slots[slot])
            self._answer[slot] = size.times_plus(self._base[slot], frame.slots[slot])
        rates(frame, frame.time.get() + lead, self._nudged, self._slope)
        speed, bend = code.cell(1e-300, frame.real), code.cell(0.0, frame.real)
        atol = frame.reals("atol").get()
        for at, allowed in tolerance.allowances(frame, atol, size, frame.slots, self._answer):
            speed.set(speed.get().at_least_size_of(self._base[at] / allowed))
            bend.set(bend.get().at_least_size_of((self._slope[at] - self._base[at]) / allowed))
        return bend.get() / (speed.get() * lead)

    def fastest_rate(self) -> Value:
        """The Jacobian's spectral radius, by the power method on relative changes."""
        frame, code, states = self._frame, self._code, self._frame.slots
        direction, sizes = (frame.reals(f"test {x}", self._count) for x in ("direction", "sizes"))
        length, growth = code.cell(1.0, frame.real), code.cell(1.0, frame.real)
        for slot in code.loop(0, self._count):
            scattered = ((slot * 633 + 200) & 1023).to_real() * (1 / 1024) - 0.5
            direction[slot] = scattered + (scattered < 0.0).choose(-0.5, 0.5)
            sizes[slot] = abs(states[slot]) + tolerance.floors(frame)[slot] / frame.job("rtol")
        for turn in code.loop(0, _POWER_STEPS):
            scale = _NUDGE / length.get()
            for slot in code.loop(0, self._count):
                self._nudged[slot] = (direction[slot] * scale).times_plus(sizes[slot], states[slot])
            rates(frame, frame.time.get(), self._nudged, self._slope)
            length.set(1e-300)
            for slot in code.loop(0, self._count):
                answer = (self._slope[slot] - self._base[slot]) * (1 / _NUDGE)
                self._answer.after(slot).set(abs(answer), turn.equals(0))
                change = answer / sizes[slot]
                direction[slot] = (abs(change) < math.inf).choose(change, 0.0)
                length.set(abs(direction[slot]).at_least(length.get()))
            # The geometric mean of the last four, since a complex pair makes them swing.
            root = length.get().intrinsic("sqrt").intrinsic("sqrt")
            growth.set(growth.get() * root, turn >= _POWER_STEPS - 4)
        return growth.get()

    def note_noise(self, fastest: Value, lanes: Value) -> None:
        """A state whose rate is a tiny difference of large terms cannot be followed all the way
        down. It gets the absolute tolerance, and so do the states that its error then reaches."""
        frame, code, floors = self._frame, self._code, tolerance.floors(self._frame)
        noisy, turns = frame.reals("noisy"), code.cell(0, INTEGER)
        noisy.set(0.0, lanes)
        with code.forever() as loop:
            first, atol = turns.get().equals(0), frame.reals("atol").get()
            for slot in code.loop(0, self._count):
                own = abs(frame.slots[slot]) * fastest
                reached = abs(self._slope[slot] - self._base[slot]) > own * _REACHED
                reached |= floors[slot] > tolerance.SMALLEST_TRACKED
                found = lanes & first.choose(self._answer[slot] > own * _CANCELLING, reached)
                floors.after(slot).set(found.choose(atol, tolerance.SMALLEST_TRACKED), lanes)
                noisy.set(1.0, found)
                self._nudged[slot] = frame.slots[slot] + found.choose(atol, 0.0)
            turns.set(turns.get() + 1)
            loop.leave_if(~(lanes & (noisy.get() > 0.0)).any() | (turns.get() >= _NOISE_TURNS))
            rates(frame, frame.time.get(), self._nudged, self._slope)
