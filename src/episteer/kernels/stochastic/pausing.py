"""Emits a hand-over that lets runs pause, be copied, and go on.

A job takes all runs through one leg of time. They travel in tiles, one run to a lane. When a whole
tile has stopped, each lane's share of the workspace is put in a store, and the next tile is
fetched: from the start, or from the address of each run's parent in an earlier store. That one is
only read, so any number of runs can go on from one parent.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from enum import IntEnum

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.history import rings
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, VOID, Array, Position, Type, Value
from episteer.kernels.loop import lanes, stiffness, watching
from episteer.kernels.scope import Scope
from episteer.kernels.stochastic import streams
from episteer.kernels.system import System, total_size

LEG = "`leg`"
# Whatever is not listed is taken along, which is never wrong for a place with a value in each lane.
_OF_THE_THREAD = f"fuel|queue|tile|clock|{stiffness.STEP}|{stiffness.PRICE}|{Layout.EXTENSION}"
_SET_ON_RESUMING = "run|row|row time|stop|peaks|peak times|clocks|spare clocks|fired|window"
_SCRATCH = (
    r"amounts|shares|left|open|rates|new|old|reached|dense|fires|(begun |)stage|mean slope|"
    r"(slope|event) \d+|(block|test) .*|.* samples|sampled states|polynomial|summit|"
    r"recorded span|stiff (size|last_size|squared_error|factor|largest|atol)"
)
_LEFT_BEHIND = f"{_OF_THE_THREAD}|{_SET_ON_RESUMING}|{_SCRATCH}"
_OF_A_SOLVER = (
    "is stiff|stiff steps|switched at|next test|free step|noisy|floors|smallest|largest|atol|sunk"
)


class Leg(IntEnum):
    """The integers and addresses in the shared block `LEG`."""

    RUNS = 0
    PARENTS = 1  # each run's address in a store, or null at the start
    STREAMS = 2
    STORE = 3  # to fill: [tile][item][lane]
    READINGS = 4  # to fill: the status, the finals and the peaks, each for whole tiles of runs
    SETTINGS = 5  # how many slots get new values, and
    SETTING_TABLE = 6  # for each of them: the slot, and the values by run
    RESCHEDULED = 7  # 1 if the schedules have changed
    STEPS = 8  # that a discrete model has taken


def make_pausable(system: System) -> None:
    system.pausing = "change_tile"
    system.share(LEG, len(Leg))


def is_resuming(frame: Frame) -> Value:
    return _integer(frame, Leg.PARENTS).differs(0)


def _stored_places(layout: Layout, counting: bool) -> dict[str, slice]:
    found, first = {}, 0
    left_behind = re.compile(f"{_LEFT_BEHIND}|{_OF_A_SOLVER}" if counting else _LEFT_BEHIND)
    for name, place in layout.places.items():
        if not left_behind.fullmatch(name):
            found[name] = slice(first, first + (place.stop - place.start) // layout.width)
            first = found[name].stop
    return found


def emit_change(layout: Layout, counting: bool) -> dict[str, slice]:
    """Call once the loop is emitted. Gives the items that each place has in a store."""
    frame = Frame(layout, layout.module.function(layout.system.pausing, VOID, [POINTER, POINTER]))
    code, held = frame.code, frame.integers("tile").lane(0)
    with code.forever() as loop:
        loop.leave_if(frame.running().any())
        start = _function(frame, "start_tile")
        _start(start, start.code.args[2])
        start.code.give()
        places = _stored_places(layout, counting)
        # The tile's first run is counted from 1, so that a new workspace holds none.
        with code.when(held.get() > 0):
            _park(frame, places, held.get() - 1)
        frame.status.set(Status.EMPTY)
        held.set(0)
        first = frame.job_array("claimed", INTEGER).fetch_add(layout.width)
        loop.leave_if(first >= _integer(frame, Leg.RUNS))
        held.set(first + 1)
        with code.when(~is_resuming(frame), rarely=True):
            code.call(start.code.name, VOID, *code.args[:2], first)
        with code.when(is_resuming(frame)):
            _resume(frame, places, first)
        stream = frame.slots.after(layout.system.blocks[streams.STREAM].offset)
        for lane, run in _runs(frame, first):
            stream.lane(lane).set(_array(frame, Leg.STREAMS, INTEGER)[run].to_real())
        lanes.run_queue(frame)[2] = 1
    code.give()
    return places


def _function(frame: Frame, name: str) -> Frame:
    layout = frame.layout
    return Frame(layout, layout.module.function(name, VOID, [POINTER, POINTER, INTEGER]))


def _integer(frame: Frame, field: Leg) -> Value:
    return Array(frame.shared(LEG).pointer, INTEGER)[field]


def _array(frame: Frame, field: Leg, item: Type) -> Array:
    return Array(Array(frame.shared(LEG).pointer, POINTER)[field], item)


def _runs(frame: Frame, first: Value) -> Iterator[tuple[Position, Value]]:
    """Loop over the lanes and their runs. The lanes that are left over repeat the last run."""
    last = _integer(frame, Leg.RUNS) - 1
    for lane in frame.code.loop(0, frame.layout.width):
        yield lane, (first + lane).at_most(last)


def _items(frame: Frame, places: dict[str, slice]) -> Iterator[tuple[Array, Position]]:
    """Loop over the stored items: where each is in the workspace, and its number in a store."""
    for name, items in places.items():
        place = frame.reals(name)
        for at in frame.each(0, items.stop - items.start):
            yield place.after(at), at + items.start


def _start(frame: Frame, first: Value) -> None:
    """The job's picks, for whole tiles, say whose values and schedules each run has."""
    queue = lanes.run_queue(frame)
    queue[0], queue[1], queue[2] = first, first + frame.layout.width, 0
    lanes.load(frame, ~frame.running())


def _resume(frame: Frame, places: dict[str, slice], first: Value) -> None:
    code, system, width = frame.code, frame.system, frame.layout.width
    for lane, run in _runs(frame, first):
        parent = Array(_array(frame, Leg.PARENTS, POINTER)[run], REAL, width)
        for item, number in _items(frame, places):
            item.lane(lane).set(parent[number])
        rings.take_copies(frame, lane)
        frame.integers("run").lane(lane).set(frame.job_array("picks", INTEGER)[run])
        for number in code.loop(0, _integer(frame, Leg.SETTINGS)):
            entry = _array(frame, Leg.SETTING_TABLE, INTEGER).after(2 * number)
            frame.slots.lane(lane)[entry[0]] = Array(Array(entry.pointer, POINTER)[1], REAL)[run]
    frame.status.set(Status.RUNNING, frame.status.get().equals(Status.DONE))
    frame.reals("stop").set(-math.inf)
    frame.reals("row time").set(math.inf)
    for at in frame.each(0, total_size(system.peaks)):
        frame.reals("peaks", total_size(system.peaks))[at] = -math.inf
    if system.looks:
        frame.reals("unbroken").set(1.0, _integer(frame, Leg.SETTINGS) > 0)
    with code.when(_integer(frame, Leg.RESCHEDULED) > 0, rarely=True):
        now = frame.time.get()
        frame.reals("next switch").set(-math.inf)
        frame.reals("last switch").set(now - abs(now).times_plus(rings.ROUND_OFF, 1e-300))
    if system.dt is None:
        stiffness.exchange(frame).last_size.set(0.0)
    else:
        frame.reals("clock").lane(0).set(_integer(frame, Leg.STEPS).to_real())


def _park(frame: Frame, places: dict[str, slice], first: Value) -> None:
    system, width = frame.system, frame.layout.width
    poison = frame.code.cell(0.0, frame.real)
    for slot in frame.each(0, system.carried - total_size(system.rows.values())):
        poison.set(frame.slots[slot].times_plus(0.0, poison.get()))
    done = frame.status.get().equals(Status.DONE)
    frame.status.set(Status.BROKE_DOWN, done & poison.get().is_nan())
    done &= ~poison.get().is_nan()

    padded = (_integer(frame, Leg.RUNS) + (width - 1)) & -width
    readings = _array(frame, Leg.READINGS, REAL).after(first).windows(width)
    readings[0] = frame.status.get().to_real()
    scope, finals = Scope(frame, frame.time.get(), frame.slots), total_size(system.finals)
    for at, value in scope.probes(system.finals):
        readings[padded * (at + 1)] = done.choose(value, math.nan)
    watching.observe_point(frame, scope, done)
    for at in frame.each(0, total_size(system.peaks)):
        peak = frame.reals("peaks", total_size(system.peaks))[at]
        readings[padded * (at + (1 + finals))] = done.choose(peak, math.nan)

    size = max(items.stop for items in places.values())
    tile = Array(_array(frame, Leg.STORE, REAL).after(first * size).pointer, frame.real)
    for item, number in _items(frame, places):
        tile[number] = item.get()
    rings.let_go(frame)
