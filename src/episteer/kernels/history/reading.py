"""The two rings that hold a run's past, and the calls by which a system's formulas read them.

A break is its time, the lowest derivative that jumps there, its first piece, and the values that
only jump. Break 0 stands for all time before the start. A piece is the start of a step, one over
its length, and the step's dense output for each remembered slot that moves smoothly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from episteer.kernels.frame import Frame
from episteer.kernels.history.rings import Rings
from episteer.kernels.history.shifting import SLACK
from episteer.kernels.llvm.code import POINTER, Array, Position, Value
from episteer.kernels.system import System

TIME, ORDER, FIRST_PIECE, HELD = range(4)
PER_TIME, TERMS = 1, 2
WIDTH = 8  # the terms of one slot, as in `loop.dense`
# In discrete time, a lag may miss a whole number of steps by this share of one.
OFF_GRID = 1e-6
# A piece serves as a guess up to this many of its lengths beyond its ends.
_FARTHEST = 8.0
# A step looks at no more pieces than this, or it could pass over a pulse in the past.
_MOST_PIECES = 5


def breaks(system: System) -> Rings:
    return Rings("breaks", HELD + system.columns(system.held))


def pieces(system: System) -> Rings:
    return Rings("pieces", TERMS + WIDTH * system.columns(system.smooth))


def each_column(frame: Frame, columns: Mapping[str, int]) -> Iterator[tuple[Position, Position]]:
    """Loop over the slots of some remembered blocks, and their columns."""
    for name, first in columns.items():
        block = frame.system.blocks[name]
        for at in frame.each(0, block.size):
            yield at + block.offset, at + first


def has_draft(frame: Frame) -> Array:
    """Above 0 while the entry after the last piece holds an attempt at the present step."""
    return frame.reals("has draft")


def overlaps(frame: Frame) -> Array:
    """Set above 0 by a reading from within the present step."""
    return frame.reals("overlaps")


def _era(frame: Frame, lane: Position, time: Value, lag: Value) -> Value:
    ring = breaks(frame.system).at(frame, lane)
    slack = (abs(time) + lag).times_plus(SLACK, (frame.system.dt or 0.0) * OFF_GRID * 2)
    return ring.last_by(time - lag + slack, ring.oldest.get(), ring.next.get() - 1).to_real()


def _era_start(frame: Frame, lane: Position, era: Value) -> Value:
    return breaks(frame.system).at(frame, lane)[era.to_integer()][TIME]


def _era_end(frame: Frame, lane: Position, era: Value) -> Value:
    """For the present era, a finite time past the horizon."""
    ring, following = breaks(frame.system).at(frame, lane), era.to_integer() + 1
    never = frame.job("end") + abs(frame.job("end")) + frame.span() + 1.0
    return (following < ring.next.get()).choose(ring[following][TIME], never)


def _lowest_order(frame: Frame, lane: Position, one: Value, other: Value) -> Value:
    """Of the breaks between two eras."""
    ring, lowest = breaks(frame.system).at(frame, lane), frame.code.cell(math.inf)
    first, last = one.at_most(other).to_integer(), one.at_least(other).to_integer()
    for number in frame.code.loop(first + 1, last + 1):
        lowest.set(ring[number][ORDER].at_most(lowest.get()))
    return lowest.get()


def _held(frame: Frame, lane: Position, era: Value, column: Value) -> Value:
    return breaks(frame.system).at(frame, lane)[era.to_integer()][column.to_integer() + HELD]


def _piece(frame: Frame, lane: Position, era: Value, time: Value, lag: Value) -> Value:
    eras, ring = (rings(frame.system).at(frame, lane) for rings in (breaks, pieces))
    number, then = era.to_integer(), time - lag
    is_present = number + 1 >= eras.next.get()
    first = eras[number][FIRST_PIECE].to_integer().at_least(ring.oldest.get())
    end = is_present.choose(ring.next.get(), eras[number + 1][FIRST_PIECE].to_integer())
    now = frame.time.lane(lane).get()
    within = is_present & (then > (abs(time) + lag).times_plus(SLACK, now)) & (lag > 0.0)
    overlaps(frame).lane(lane).set(1.0, within)
    drafted = within & (has_draft(frame).lane(lane).get() > 0.0)
    return drafted.choose(end, ring.last_by(then, first, end - 1)).to_real()


def _latest_piece(frame: Frame, lane: Position) -> Value:
    """The one that stands in for the present step."""
    last = pieces(frame.system).at(frame, lane).next.get() - 1
    return last.to_real() + has_draft(frame).lane(lane).get()


def _reach(frame: Frame, lane: Position, piece: Value) -> Value:
    """The time up to which a step may read, if it begins in `piece`."""
    ring, far = pieces(frame.system).at(frame, lane), piece.to_integer() + _MOST_PIECES
    return (far < ring.next.get()).choose(ring[far][TIME], math.inf)


def _past(frame: Frame, lane: Position, piece: Value, time: Value, column: Value) -> Value:
    entry = pieces(frame.system).at(frame, lane)[piece.to_integer()]
    x = ((time - entry[TIME]) * entry[PER_TIME]).at_least(-_FARTHEST).at_most(1.0 + _FARTHEST)
    terms = entry.after(column.to_integer() * WIDTH + TERMS)
    total, factors = terms[WIDTH - 1], (x, 1.0 - x)
    for term in reversed(range(WIDTH - 1)):
        total = factors[term % 2].times_plus(total, terms[term])
    return total


def _in_each_lane(body: Callable[..., Value], frame: Frame, *args: Value) -> Value:
    """Each lane has its own memory, so `body` takes one at a time."""
    layout, name = frame.layout, f"history{body.__name__}"
    if name not in layout.module:
        params = [POINTER, POINTER, *[frame.real] * len(args)]
        callee = Frame(layout, layout.module.function(name, frame.real, params))
        # Reading one lane is much quicker from memory than from a register.
        passed = callee.reals(name, len(args) + 1)
        for at, arg in enumerate(callee.code.args[2:], start=1):
            passed[at] = arg
        usable = breaks(frame.system).in_use(callee)
        if frame.system.smooth:
            usable &= pieces(frame.system).in_use(callee)
        for lane in callee.code.lanes_of(usable):
            own = passed.lane(lane)
            own[0] = body(callee, lane, *(own[at + 1] for at in range(len(args))))
        callee.code.give(passed[0])
    spread = [frame.code.constant(arg, frame.real) for arg in args]
    return frame.code.call(name, frame.real, *frame.code.args[:2], *spread)


# Each takes a frame, and then what its body takes after the lane.
CALLS: dict[str, Callable[..., Value]] = {
    "era": partial(_in_each_lane, _era),
    "era start": partial(_in_each_lane, _era_start),
    "era end": partial(_in_each_lane, _era_end),
    "lowest order": partial(_in_each_lane, _lowest_order),
    "held": partial(_in_each_lane, _held),
    "piece": partial(_in_each_lane, _piece),
    "latest piece": partial(_in_each_lane, _latest_piece),
    "reach": partial(_in_each_lane, _reach),
    "past": partial(_in_each_lane, _past),
}
