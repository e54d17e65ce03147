"""Emits the reported values that need the history, and so cannot be computed from the rows later.

They are the last of the carried slots, and are written over what the plain recording put there.
"""

from __future__ import annotations

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Operand, Value
from episteer.kernels.loop import dense
from episteer.kernels.scope import Scope, Vector, temporary
from episteer.kernels.system import total_size


def begin(frame: Frame, fresh: Value) -> None:
    frame.integers("delayed row").set(0, fresh)
    frame.reals("delayed row time").set(frame.job_array("times")[0], fresh)


def write_present(frame: Frame) -> None:
    """After `recording.record_present`."""
    if frame.system.rows:
        write(frame, frame.running(), frame.reals("row time").get())


def write(
    frame: Frame, lanes: Value, before: Operand, size: Value | None = None, in_step: bool = False
) -> None:
    """Write the rows earlier than `before`, from a step of length `size` or else from the slots.

    `in_step` is for the layout of `recording.record_in_step`.
    """
    system, code, probes = frame.system, frame.code, list(frame.system.rows.values())
    if not probes:
        return
    count, runs, rows = total_size(probes), frame.job("runs"), frame.job("rows")
    upcoming, values = frame.reals("delayed row time"), frame.reals("delayed row values", count)
    with code.forever() as loop:
        due, now = lanes & (upcoming.get() < before), frame.time.get()
        loop.leave_if(~due.any())
        time = due.choose(upcoming.get().at_least(now), now)
        states = frame.slots if size is None else _states_at(frame, (time - now) / size)
        for at, value in Scope(frame, time, states).probes(probes):
            values[at] = value
        for lane in code.lanes_of(due):
            row, run = (frame.integers(name).lane(lane) for name in ("delayed row", "run"))
            first, stride = run.get() * rows + row.get(), runs * rows
            if in_step:
                first, stride = row.get() * system.carried * runs + run.get(), runs
            for at in frame.each(0, count):
                slot = at + (system.carried - count)
                frame.job_array("trajectory")[stride * slot + first] = values.lane(lane)[at]
            row.set(row.get() + 1)
            upcoming.lane(lane).set(frame.job_array("times")[row.get()])


def _states_at(frame: Frame, share: Value) -> Vector:
    states = temporary(frame, "row states", frame.system.moving)
    for slot in frame.each(0, frame.system.moving):
        states[slot] = dense.value_within(frame, slot, share)
    return states
