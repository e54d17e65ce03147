"""Emits the kernel for discrete time, in which all lanes keep in step."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.llvm.code import INTEGER
from episteer.kernels.loop import delayed_rows, events, lanes, recording, tolerance, watching
from episteer.kernels.rates import rates_in_place
from episteer.kernels.scope import Scope, temporary


@lru_cache(maxsize=64)
def step_ratio(dt: float) -> tuple[float, float]:
    """dt as a quotient, so that 3 steps of 0.1 end at 0.3 and not at 0.30000000000000004."""
    ratio = Fraction(dt).limit_denominator(1_000_000)
    return (float(ratio.numerator), float(ratio.denominator)) if float(ratio) == dt else (dt, 1.0)


def emit_stepper(layout: Layout) -> None:
    """`advance` takes up to the given number of steps, and returns 1 once all runs are done."""
    frame = layout.entry("advance")
    code, dt = frame.code, layout.system.dt
    assert dt is not None
    fuel, finished = code.cell(code.args[2]), code.cell(0, INTEGER)
    clock = frame.reals("clock").lane(0)
    numerator, denominator = step_ratio(dt)
    with code.forever() as loop:
        with code.when(~frame.running().any()):
            clock.set(0.0)
            lanes.hand_over(frame)
            finished.set((~frame.running().any()).to_integer())
        loop.leave_if(finished.get().equals(1) | (fuel.get() <= 0))
        fuel.set(fuel.get() - 1)
        now = frame.job("start") + clock.get() * numerator / denominator
        frame.time.set(now, frame.running())
        frame.reals("steps").set(clock.get(), frame.running())
        events.settle(frame)
        tolerance.check_after_events(frame)
        recording.record_in_step(frame, now + dt / 2)
        delayed_rows.write(frame, frame.running(), now + dt / 2, in_step=True)
        frame.status.set(Status.DONE, frame.running() & (now + dt / 2 >= frame.job("end")))
        with code.when(frame.running()):
            _step(frame)
        clock.set(clock.get() + 1.0)
    code.give(finished.get())


def _step(frame: Frame) -> None:
    code, count, running = frame.code, frame.system.moving, frame.running()
    scope = Scope(frame, frame.time.get(), frame.slots)
    new = temporary(frame, "new", count)
    rates_in_place(scope, frame, frame.slots, new)
    watching.observe_point(frame, scope, running)
    events.note_shortfalls(frame, scope)
    largest = code.cell(frame.reals("largest").get())
    for slot in frame.each(0, count):
        largest.set(largest.get().at_least_size_of(new[slot]))
    accepted = running & (largest.get() < math.inf)
    frame.status.set(Status.BROKE_DOWN, running & ~accepted)
    frame.reals("largest").set(largest.get(), accepted)
    tolerance.check_states(frame, new, accepted, frame.time.get())
    for slot in frame.each(0, count):
        frame.slots.after(slot).set(new[slot], accepted)
