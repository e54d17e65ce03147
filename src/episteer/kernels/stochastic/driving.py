"""Emits the loop that both methods share: hand over lanes, settle events, record rows, jump."""

from __future__ import annotations

import math
from typing import Protocol

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.llvm.code import INTEGER, Operand, Value
from episteer.kernels.loop import breaks, delayed_rows, events, lanes
from episteer.kernels.stochastic import counts, following, pausing, queues
from episteer.kernels.stochastic.network import Network

_MOST_ROUNDINGS = 100


class Method(Protocol):
    singly: bool  # it moves one individual at a time, each at its very moment

    def __init__(self, frame: Frame, network: Network) -> None: ...

    def begin(self, fresh: Value) -> None:
        """Set up the lanes that have just taken a run."""

    def advance(self) -> None:
        """Take each running lane to its next jump or stop, by way of `wait`."""


def emit_runner(layout: Layout, network: Network, kind: type[Method]) -> None:
    """`advance` takes up to the given number of steps, and returns 1 once all runs are done."""
    frame = layout.entry("advance")
    code, method = frame.code, kind(frame, network)
    fuel, finished = frame.integers("fuel").lane(0), code.cell(0, INTEGER)
    fuel.set(code.args[2])
    with code.forever() as loop:
        idle = ~frame.running()
        wanted = (idle.any() & lanes.runs_remain(frame)) | ~(~idle).any()
        with code.when(wanted, rarely=True):
            lanes.hand_over(frame)
            taken = fresh = idle & frame.running()
            if frame.system.pausing:
                fresh = taken.choose(~pausing.is_resuming(frame), False)
            frame.integers("roundings").set(0, fresh)
            following.begin(frame, network, fresh)
            # Clocks have no memory, and copies of one run must not share theirs.
            method.begin(taken if method.singly else fresh)
            breaks.look_again(frame)
            queues.begin(frame, network, fresh, method.singly)
            finished.set((~frame.status.get().differs(Status.EMPTY).any()).to_integer())
        loop.leave_if(finished.get().equals(1) | (fuel.get() <= 0))
        fuel.set(fuel.get() - 1)
        unsettled = frame.running()
        remembers = bool(frame.system.looks or network.lines)
        if frame.system.dt is None and not remembers and all(e.timed for e in frame.system.events):
            unsettled &= frame.time.get() >= frame.reals("stop").get()
        with code.when(unsettled):
            _settle(frame, network)
            if method.singly:
                _stop_for_delays(frame, network)
        method.advance()
        steps = frame.reals("steps")
        steps.set(steps.get() + 1.0, frame.running())
        frame.status.set(
            Status.SLOW, frame.running() & (steps.get() > frame.job("budget").to_real())
        )
    code.give(finished.get())


def _settle(frame: Frame, network: Network) -> None:
    code, dt = frame.code, frame.system.dt
    if network.reset:
        rounds = code.cell(0, INTEGER)
        with code.forever() as loop:
            events.settle(frame)
            mended = counts.make_whole(frame, network)
            loop.leave_if(~mended.any())
            rounds.set(rounds.get() + 1)
            frame.status.set(Status.ENDLESS_EVENTS, mended & (rounds.get() > _MOST_ROUNDINGS))
    else:
        events.settle(frame)
    following.observe(frame, frame.running())
    done = frame.running() & (frame.time.get() + (dt or 0.0) / 2 >= frame.job("end"))
    _record(frame, done, math.inf)
    frame.status.set(Status.DONE, done)


def _stop_for_delays(frame: Frame, network: Network) -> None:
    stop = frame.reals("stop")
    if network.driving_looks:
        stop.set(breaks.next_echo(frame, network.driving_looks).at_most(stop.get()))
    if network.lines:
        stop.set(queues.next_exit(frame).get().at_most(stop.get()))


def pass_echoes(frame: Frame, network: Network, moving: Value, end: Value) -> None:
    """Wait for each change before `end` in a delayed value that is only watched.

    These are no stops, since what is watched must not change the run.
    """
    watched = [look for look in frame.system.looks if look not in network.driving_looks]
    if watched:
        with frame.code.forever() as loop:
            echo = breaks.next_echo(frame, watched)
            going = moving & frame.running() & (echo < end)
            loop.leave_if(~going.any())
            wait(frame, network, going, echo)
            following.observe(frame, going)


def wait(frame: Frame, network: Network, moving: Value, end: Value, slack: Operand = 0.0) -> None:
    """Let the time of the `moving` lanes pass up to `end`, with their counts as they are.

    A row within `slack` of `end` is meant to be at it.
    """
    following.stand_still(frame, network, moving, end)
    _record(frame, moving, end - slack)
    frame.time.set(end, moving)
    breaks.look_again(frame)


def _record(frame: Frame, chosen: Value, before: Operand) -> None:
    """Write the present counts to the rows earlier than `before`."""
    code, times, rows = frame.code, frame.job_array("times"), frame.job("rows")
    before, row_time = code.constant(before, frame.real), frame.reals("row time")
    for lane in code.lanes_of(chosen & (row_time.get() < before)):
        row, slots = frame.integers("row").lane(lane), frame.slots.lane(lane)
        output = frame.job_array("trajectory").after(frame.integers("run").lane(lane).get() * rows)
        stride, limit = rows * frame.job("runs"), before.lane(lane)
        with code.forever() as loop:
            current = row.get()
            for slot in frame.each(0, frame.system.carried):
                output[stride * slot + current] = slots[slot]
            row.set(current + 1)
            loop.leave_if(times[current + 1] >= limit)
        row_time.lane(lane).set(times[row.get()])
    delayed_rows.write(frame, chosen, before)
