"""Emits the hand-over of lanes: a finished run's results go out, and the next run comes in.

Each lane has its own clock and step, so a run's result does not depend on its neighbours, and
a slow run keeps only its own lane busy.
"""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame, Note, Results, Status
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, VOID, Array, Position, Value
from episteer.kernels.loop import events, sliding, stiffness, tolerance, watching
from episteer.kernels.scope import Scope
from episteer.kernels.system import total_size


def hand_over(frame: Frame) -> None:
    """Empty every lane that has stopped, and fill it again while there are runs left."""
    if frame.system.pausing:
        frame.code.call(frame.system.pausing, VOID, *frame.code.args[:2])
        return
    idle = ~frame.running()
    stopped = idle & frame.status.get().differs(Status.EMPTY)
    with frame.code.when(stopped):
        _retire(frame, stopped)
    with frame.code.when(runs_remain(frame)):
        load(frame, idle)


def runs_remain(frame: Frame) -> Value:
    return run_queue(frame)[2].equals(0)


def run_queue(frame: Frame) -> Array:
    """This thread's claim on the picked runs: the next one, the end, and whether none is left."""
    return Array(frame.integers("queue", 3).pointer, INTEGER)


def _retire(frame: Frame, stopped: Value) -> None:
    system, columns, code = frame.system, frame.layout.results, frame.code
    scope = Scope(frame, frame.time.get(), frame.slots)
    watching.observe_point(frame, scope, stopped)
    finals = frame.reals("finals", total_size(system.finals))
    for at, value in scope.probes(system.finals):
        finals[at] = value
    poison = code.cell(0.0, frame.real)
    for slot in frame.each(0, system.carried):
        poison.set(frame.slots[slot].times_plus(0.0, poison.get()))
    frame.status.set(Status.BROKE_DOWN, stopped & poison.get().is_nan())
    frame.reals("outcome").set(frame.status.get().to_real())
    peaks, onsets = total_size(system.peaks), total_size(system.onsets)
    parts = [
        (Results.STATUS, "outcome", 1),
        (Results.TIME, "time", 1),
        (Results.STEP_SIZE, "step size", 1),
        (Results.STEPS, "steps", 1),
        (Results.STIFF_STEPS, "stiff steps", 1),
        (Results.NOTES, "notes", 2 * len(Note)),
        (columns.carried, "slots", system.carried),
        (columns.peaks, "peaks", peaks),
        (columns.peak_times, "peak times", peaks),
        (columns.onsets, "onsets", onsets),
        (columns.finals, "finals", total_size(system.finals)),
    ]
    for lane in code.lanes_of(stopped):
        run = frame.integers("run").lane(lane).get()
        row = frame.job_array("results").after(run * columns.size)
        for column, name, size in parts:
            source = frame.reals(name, size).lane(lane)
            for at in frame.each(0, size):
                row[at + column] = source[at]
    frame.status.set(Status.EMPTY, stopped)


def load(frame: Frame, idle: Value) -> None:
    code, system = frame.code, frame.system
    base = frame.job_array("base")
    for slot in code.loop(0, system.slots):
        frame.slots.after(slot).set(base[slot], idle)
    taken = code.cell(0, INTEGER)
    for lane in code.lanes_of(idle):
        pick = _next_pick(frame)
        with code.when(pick >= 0):
            _load_lane(frame, lane, pick)
            taken.set(taken.get() | (code.constant(1, INTEGER) << lane))
    fresh = ((taken.get() >> code.counting(frame.layout.width)) & 1).differs(0)
    frame.status.set(Status.RUNNING, fresh)
    frame.time.set(frame.job("start"), fresh)
    frame.integers("row").set(0, fresh)
    frame.reals("row time").set(frame.job_array("times")[0], fresh)
    for name, value in (("step size", 0.0), ("steps", 0.0), ("stalls", 0.0), ("stop", -math.inf)):
        frame.reals(name).set(value, fresh)
    for at in frame.each(0, 2 * len(Note)):
        frame.reals("notes", 2 * len(Note)).after(at).set(-1.0, fresh)
    if system.dt is None:
        stiffness.begin(frame, fresh)
    if frame.layout.sliding:
        sliding.begin(frame, fresh)
    tolerance.begin(frame, fresh)
    watching.begin(frame, fresh)
    events.begin(frame, fresh)


def _next_pick(frame: Frame) -> Value:
    """The position of the next run among the picked ones, or -1 when there is none."""
    code, queue = frame.code, run_queue(frame)
    with code.when(queue[0].equals(queue[1]) & runs_remain(frame), rarely=True):
        first = frame.job_array("claimed", INTEGER).fetch_add(frame.job("chunk"))
        queue[0] = first
        queue[1] = (first + frame.job("chunk")).at_most(frame.job("picked")).at_least(first)
        queue[2] = (first >= frame.job("picked")).to_integer()
    pick, remains = queue[0], runs_remain(frame)
    queue[0] = pick + remains.to_integer()
    return remains.choose(pick, -1)


def _load_lane(frame: Frame, lane: Position, pick: Value) -> None:
    code = frame.code
    run = frame.integers("run").lane(lane)
    run.set(pick)
    with code.when(frame.job("picked") < frame.job("runs"), rarely=True):
        run.set(frame.job_array("picks", INTEGER)[pick])
    number, slots = run.get(), frame.slots.lane(lane)
    for column in code.loop(0, frame.job("columns")):
        entry = frame.job_array("column_table", INTEGER).after(column * 3)
        first, values = entry[0], Array(Array(entry.pointer, POINTER)[2], REAL)
        for at in code.loop(0, entry[1]):
            slots[first + at] = values[at * frame.job("runs") + number]
