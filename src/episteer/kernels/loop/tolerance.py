"""Emits the absolute tolerance, and the checks on states that come near or below it.

Unless the job gives one, the tolerance follows the smallest starting value, so that fractions
and head counts are equally accurate. Positive self-feeding states then get none at all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from episteer.kernels.frame import Frame, Note
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.scope import Vector
from episteer.model.expressions import names_in

SHARE_OF_SMALLEST = 1e-2
SMALLEST_TRACKED = 1e-280
# The scale is never below this share of the largest value so far, which is near round-off...
_LEAST_SHARE = 1e-12
# ...or this share, if every state started at zero and there is nothing else to go by.
_SHARE_FROM_REST = 1e-3
_NOISE, _CLEARLY_ABOVE = 1e10, 1e3
# Near a corner, relative accuracy cannot be had at any step; below this share of t, give it up.
_TOO_SHORT_FOR_RELATIVE = 1e-10
_ROUGH_RTOL = 0.03


def begin(frame: Frame, fresh: Value) -> None:
    smallest, largest = frame.code.cell(math.inf, frame.real), frame.code.cell(0.0, frame.real)
    for slot in frame.each(0, frame.system.moving):
        size = abs(frame.slots[slot])
        smallest.set((size > 0.0).choose(size.at_most(smallest.get()), smallest.get()))
        largest.set(size.at_least(largest.get()))
        floors(frame).after(slot).set(SMALLEST_TRACKED, fresh)
    at_rest = largest.get().equals(0.0)
    frame.reals("smallest").set(at_rest.choose(0.0, smallest.get().at_most(1.0)), fresh)
    frame.reals("largest").set(largest.get(), fresh)
    frame.reals("atol").set(absolute(frame, largest.get()), fresh)
    look_again(frame, fresh)


def look_again(frame: Frame, lanes: Value) -> None:
    """After states were set from outside, only their present size says whether they sank."""
    floor = _resolution(frame)
    for stretch, traits in frame.stretches("self_feeding"):
        for slot in stretch if traits.self_feeding else ():
            size = abs(frame.slots[slot])
            sunk = (size > 0.0) & (size < floor)
            frame.reals("sunk", frame.system.moving).after(slot).set(sunk.to_real(), lanes)


def absolute(frame: Frame, largest: Value) -> Value:
    smallest = frame.reals("smallest").get()
    scale = smallest.at_least(largest * (smallest > 0.0).choose(_LEAST_SHARE, _SHARE_FROM_REST))
    share = frame.job("rtol") * frame.job("atol") * -SHARE_OF_SMALLEST
    automatic = (scale * share).at_least(SMALLEST_TRACKED)
    return is_automatic(frame).choose(automatic, frame.job("atol"))


def allowances(
    frame: Frame, atol: Value, size: Value, old: Vector, new: Vector, damping: bool = False
) -> Iterator[tuple[Position, Value]]:
    """Loop over the moving slots, and the error that each may take on in a step of `size`.

    A `damping` method would flatten the growth of a state that is under the absolute tolerance,
    and a second wave would go missing unnoticed. So it follows such a state roughly.
    """
    long_enough = size > abs(frame.time.get()) * _TOO_SHORT_FOR_RELATIVE
    relative, strict = _is_relative(frame) & long_enough, frame.job("lenient").equals(0)
    for stretch, traits in frame.stretches("self_feeding"):
        for slot in stretch:
            floor, scale = atol, abs(old[slot]).at_least(abs(new[slot]))
            if traits.self_feeding:
                # What is left below the smallest tracked value is noise, of either sign.
                tracked = (old[slot] > -SMALLEST_TRACKED * _NOISE) & old[slot].differs(0.0)
                floor = (tracked & relative).choose(floors(frame)[slot], atol)
                if damping:
                    rough = scale.times_plus(_ROUGH_RTOL, floors(frame)[slot]).at_most(floor)
                    floor = (long_enough & strict & old[slot].differs(0.0)).choose(rough, floor)
            if frame.layout.sliding:
                floor = floor.at_least(is_automatic(frame).choose(blend_noise(frame)[slot], 0.0))
            yield slot, scale.times_plus(frame.job("rtol"), floor)


def floors(frame: Frame) -> Array:
    """For each moving slot, how far down it can be followed before round-off takes over."""
    return frame.reals("floors", frame.system.moving)


def blend_noise(frame: Frame) -> Array:
    """For each moving slot, and then for the worst of them, the round-off that sliding leaves.

    A state that sticks at zero has no other size.
    """
    return frame.reals("blend noise", frame.system.moving + 1)


def is_sliding(frame: Frame) -> Array:
    return frame.reals("is sliding")


def is_automatic(frame: Frame) -> Value:
    """A job's atol of -x stands for x times the automatic one."""
    return frame.job("atol") < 0.0


def _is_relative(frame: Frame) -> Value:
    relative = is_automatic(frame) & frame.job("lenient").equals(0)
    return relative & is_sliding(frame).get().equals(0.0) if frame.layout.sliding else relative


def negligible(frame: Frame) -> Value:
    """A count that is less than this below zero is zero."""
    round_off = frame.reals("largest").get() * _LEAST_SHARE
    if frame.system.dt is not None:
        return round_off
    if frame.system.drained:
        # A delayed flow leaves in its state the errors made while that was large.
        round_off += frame.reals("largest").get() * frame.job("rtol")
    if frame.layout.sliding:
        round_off += blend_noise(frame)[frame.system.moving] * 100.0
    return frame.reals("atol").get().times_plus(100.0, round_off)


def clear_negligible(frame: Frame, states: Array, lanes: Value) -> None:
    """Counts that are a hair below zero become zero, unless a switch looks at them.

    Else they drag others below zero, and `when V < 0: V = 0` fires without end.
    """
    system, below_zero = frame.system, -negligible(frame)
    names = set().union(*(names_in(gap.probe.value) for gap in system.gaps))
    watched = system.needs(names, through_latches=True)
    unwatched = {
        name: traits._replace(counts=traits.counts and name not in watched)
        for name, traits in system.traits.items()
    }
    for start, stop, traits in replace(system, traits=unwatched).stretches("counts"):
        for slot in frame.code.loop(start, stop) if traits.counts else ():
            states.after(slot).set(0.0, lanes & (states[slot] < 0.0) & (states[slot] > below_zero))


def _resolution(frame: Frame) -> Value:
    absolute = is_automatic(frame).choose(frame.reals("atol").get(), frame.job("atol"))
    return _is_relative(frame).choose(SMALLEST_TRACKED * _NOISE, absolute)


def check_after_events(frame: Frame) -> None:
    """A count that an event takes below zero may be back above it by the end of the next step."""
    below_zero = -negligible(frame)
    for stretch, traits in frame.stretches("counts") if frame.system.events else ():
        for slot in stretch if traits.counts else ():
            overdrawn = frame.running() & (frame.slots[slot] < below_zero)
            with frame.code.when(overdrawn, rarely=True):
                frame.note(Note.OVERDRAWN, slot, overdrawn, frame.time.get())


def check_states(frame: Frame, new: Vector, accepted: Value, time: Value) -> None:
    """Note a count that goes negative, or a state that grows back from below the tolerance."""
    code, system = frame.code, frame.system
    floor, below_zero = _resolution(frame), -negligible(frame)
    kinds = "counts", "clamped", "self_feeding"
    may_sink = system.dt is None
    # One quick look at all states saves the close one on nearly every step.
    lowest, lowest_feeder = code.cell(math.inf, frame.real), code.cell(math.inf, frame.real)
    for stretch, traits in frame.stretches(*kinds):
        for slot in stretch:
            if traits.counts and not traits.clamped:
                lowest.set(new[slot].at_most(lowest.get()))
            if traits.self_feeding and may_sink:
                both = abs(new[slot]).at_most(abs(frame.slots[slot]))
                lowest_feeder.set((both - floors(frame)[slot]).at_most(lowest_feeder.get()))
    sank = frame.reals("sank")
    sank.set(1.0, accepted & (lowest_feeder.get() < floor))
    with code.when(accepted & ((lowest.get() < below_zero) | (sank.get() > 0.0)), rarely=True):
        still = code.cell(0.0, frame.real)
        for stretch, traits in frame.stretches(*kinds):
            for slot in stretch:
                if traits.counts and not traits.clamped:
                    frame.note(Note.OVERDRAWN, slot, accepted & (new[slot] < below_zero), time)
                if traits.self_feeding and may_sink:
                    sunk, size = frame.reals("sunk", system.moving).after(slot), abs(new[slot])
                    least = floor.at_least(floors(frame)[slot])
                    sunk.set(1.0, accepted & (size < least) & (abs(frame.slots[slot]) >= least))
                    regrew = accepted & (sunk.get() > 0.0) & (size > least * _CLEARLY_ABOVE)
                    frame.note(Note.REGREW, slot, regrew, time)
                    still.set(sunk.get().at_least(still.get()))
        sank.set(still.get())
