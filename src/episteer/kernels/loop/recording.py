"""Emits the writing of rows at the reported times, which never affect the steps.

In continuous time the trajectory is [slot][run][row]: lanes pass a row at different steps, so
each lane fills a vector with several of its own rows. In discrete time the lanes keep in step,
and it is [row][slot][run].
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from episteer.kernels.frame import Frame
from episteer.kernels.llvm import jit
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.loop import dense, tolerance

# A batch writes to more places at once than the processor can foresee.
_ROWS_AHEAD = 16


def _reported(
    frame: Frame, slots: Array, moving: Callable[[Position], Value], negligible: Value
) -> Iterator[tuple[Position, Value]]:
    """Loop over the carried slots and their values, with no count a hair below zero."""
    for stretch, traits in frame.stretches("counts", "clamped"):
        for slot in stretch:
            value = moving(slot)
            if traits.clamped:
                value = (value < 0.0).choose(0.0, value)
            elif traits.counts:
                # As integers, only the numbers between zero and -negligible are below the latter.
                value = (value.bits() < (-negligible).bits()).choose(0.0, value)
            yield slot, value
    for slot in frame.each(frame.system.moving, frame.system.carried):
        yield slot, slots[slot]


def _lane_output(frame: Frame, lane: Position) -> tuple[Array, Value]:
    """Where a lane's first slot goes, and how far apart its slots are."""
    rows, run = frame.job("rows"), frame.integers("run").lane(lane).get()
    return frame.job_array("trajectory").after(run * rows), rows * frame.job("runs")


def record_present(frame: Frame) -> None:
    """Write the rows that are due at each running lane's own time."""
    code, times, negligible = frame.code, frame.job_array("times"), tolerance.negligible(frame)
    for lane in code.lanes_of(frame.running() & (frame.reals("row time").get() <= frame.time[0])):
        output, stride = _lane_output(frame, lane)
        row, slots = frame.integers("row").lane(lane), frame.slots.lane(lane)
        with code.forever() as loop:
            current = row.get()
            for slot, value in _reported(frame, slots, slots.__getitem__, negligible.lane(lane)):
                output[stride * slot + current] = value
            row.set(current + 1)
            loop.leave_if(times[current + 1] > frame.time.lane(lane).get())
        frame.reals("row time").lane(lane).set(times[row.get()])


def record_step(frame: Frame, lanes: Value, size: Value, before: Value) -> None:
    """Write the rows earlier than `before` from the dense output of a step of length `size`."""
    code, times, width = frame.code, frame.job_array("times"), jit.host().vector_width
    # Reading one lane is much quicker from memory than from a register.
    span = frame.reals("recorded span", 3)
    reach = dense.series_share(frame).get() if frame.layout.by_series else 1.0
    span[0], span[1], span[2] = before, reach / size, tolerance.negligible(frame)
    # Going round the lanes again for further rows saves a mispredicted branch in each lane.
    waiting = code.cell((lanes & (frame.reals("row time").get() < before)).lane_set())
    with code.forever() as rounds:
        this_round = waiting.get()
        rounds.leave_if(this_round.equals(0))
        waiting.set(0)
        for lane in code.members(this_round):
            output, stride = _lane_output(frame, lane)
            row, slots = frame.integers("row").lane(lane), frame.slots.lane(lane)
            limit, per_time, negligible = (span.lane(lane)[at] for at in range(3))
            first = row.get()
            upcoming = times.windows(width)[first]
            due, x = upcoming < limit, (upcoming - frame.time.lane(lane)[0]) * per_time
            following = first + due.count()
            row.set(following)
            frame.reals("row time").lane(lane).set(times[following])
            waiting.set(waiting.get() | (times[first + width] < limit).to_integer() << lane)
            interpolated = partial(dense.value_at, frame, dense.storage(frame).lane(lane), x=x)
            for slot, value in _reported(frame, slots, interpolated, negligible):
                output.windows(width).store_only(stride * slot + first, value, due)
                output.prefetch(stride * slot + first + _ROWS_AHEAD)


def record_in_step(frame: Frame, now: Value) -> None:
    """Write the rows due at `now` for lanes that hold consecutive runs and keep in step."""
    code, row, runs = frame.code, frame.integers("row").lane(0), frame.job("runs")
    occupied = frame.status.get().differs(0)
    with code.forever() as loop:
        loop.leave_if(frame.job_array("times")[row.get()] > now)
        first = row.get() * frame.system.carried * runs + frame.integers("run").lane(0).get()
        output = frame.job_array("trajectory").after(first).windows(frame.layout.width)
        slots = frame.slots
        for slot, value in _reported(frame, slots, slots.__getitem__, tolerance.negligible(frame)):
            output.store_only(runs * slot, value, occupied)
        row.set(row.get() + 1)
