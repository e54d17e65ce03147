"""Emits the choice between explicit and stiff steps, and the call that takes the latter.

Each lane chooses for itself. Now and then, a run that still has many steps to go compares its
step with its fastest time scale. Other runs are never tested.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.llvm.code import INTEGER, POINTER, Array, Value
from episteer.kernels.loop.tolerance import SMALLEST_TRACKED
from episteer.kernels.rates import rates
from episteer.model.limits import MAX_STEPS

# The workspace has the stiff step's address, and its price: what it costs in explicit steps.
# Both are zero until the stiff library is linked.
STEP, PRICE = "stiff step", "stiff price"
# An explicit step is held back by stability once it is this many times the fastest time scale.
_STIFF_STEP, _STIFF_SERIES_STEP = 1.5, 3.0
_FEW_STEPS_LEFT, _FEW_STIFF_STEPS = 400.0, 30.0
_STEPS_BETWEEN_TESTS = 16.0
_POWER_STEPS, _NUDGE = 8, 1e-7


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
    due &= stiff | (left > size * _FEW_STEPS_LEFT)
    missing = code.cell(0, INTEGER)
    with code.when(due, rarely=True):
        price = frame.reals(PRICE).lane(0).get()
        limit = _STIFF_SERIES_STEP if frame.layout.by_series else _STIFF_STEP
        reach = _fastest_rate(frame) * size / limit
        held_back = due & ~stiff & (reach > 1.0)
        missing.set((held_back.any() & price.equals(0.0)).to_integer())
        due &= missing.get().equals(0)
        joins = due & held_back & (left > size * price * _FEW_STIFF_STEPS)
        leaves = due & stiff & (reach < price)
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


def _fastest_rate(frame: Frame) -> Value:
    """The size of the Jacobian's largest eigenvalue, by the power method on relative changes."""
    code, count, states = frame.code, frame.system.moving, frame.slots
    nudged, slope, base, direction = (
        frame.reals(f"test {name}", count) for name in ("states", "slope", "base", "direction")
    )
    length, growth = code.cell(math.inf, frame.real), code.cell(1.0, frame.real)
    for slot in code.loop(0, count):
        direction[slot] = ((slot * 7919 + 500) & 1023).to_real() * (1 / 512) - 1.0
    # The first turn finds the slope where the run is.
    for turn in code.loop(0, _POWER_STEPS + 1):
        scale, first = _NUDGE / length.get(), turn.equals(0)
        for slot in code.loop(0, count):
            nudged[slot] = (direction[slot] * scale).times_plus(states[slot], states[slot])
        rates(frame, frame.time.get(), nudged, slope)
        length.set(1e-300)
        for slot in code.loop(0, count):
            base.after(slot).set(slope[slot], first)
            change = (slope[slot] - base[slot]) / (states[slot] * _NUDGE)
            usable = (abs(states[slot]) > SMALLEST_TRACKED * 1e-15) & (abs(change) < math.inf)
            direction.after(slot).set(usable.choose(change, 0.0), ~first)
            length.set(abs(direction[slot]).at_least(length.get()))
        # The geometric mean of the last four, since a complex pair makes them swing.
        root = length.get().intrinsic("sqrt").intrinsic("sqrt")
        growth.set(growth.get() * root, turn > _POWER_STEPS - 4)
    return growth.get()
