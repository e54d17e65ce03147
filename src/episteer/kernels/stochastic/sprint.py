"""Emits the quick path of a lone exact run: event after event, for as long as nothing else is due.

It computes just what `exact` does, bit for bit. With no other runs to fill a vector, the random
numbers fill it: each channel's are drawn ahead, a block at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm.code import (
    INTEGER,
    POINTER,
    REAL,
    VOID,
    Array,
    Exit,
    Position,
    Type,
    Value,
)
from episteer.kernels.loop import lanes
from episteer.kernels.scope import Scope, Vector, temporary
from episteer.kernels.stochastic import counts, following
from episteer.kernels.stochastic.network import Network
from episteer.kernels.stochastic.samplers import exponential
from episteer.kernels.stochastic.streams import run_luck

# One lane alone would sum over groups in another order, and so give other bits.
NARROWEST = 2
_BLOCK, _AT_ONCE = 256, 16
_LAST = _BLOCK - 1
# An event here takes this share of the time of any other step.
_FUEL_SHIFT = 3


def suits(frame: Frame, network: Network) -> bool:
    timed = network.timed_rates or network.undecided or network.timed_peaks or network.timed_onsets
    remembers = frame.system.looks or network.lines or network.integrands
    return frame.layout.width == NARROWEST and not (timed or remembers or frame.system.pausing)


def _blocks(frame: Frame, network: Network) -> Array:
    """The number of the block that each channel has drawn."""
    return frame.integers("drawn blocks", network.size).lane(0)


def _drawn(frame: Frame, network: Network) -> Array:
    return Array(frame.reals("drawn", network.size * _BLOCK // NARROWEST).pointer, REAL)


def begin(frame: Frame, network: Network) -> None:
    for channel in frame.code.loop(0, network.size):
        _blocks(frame, network)[channel] = -1


class _Cells:
    """A copy of a short array, for LLVM to keep in registers."""

    def __init__(self, array: Array, size: int) -> None:
        self._cells = [array.pointer.code.cell(array[at]) for at in range(size)]

    def after(self, at: int) -> Array:
        return self._cells[at]

    def __getitem__(self, at: int) -> Value:
        return self._cells[at].get()

    def __setitem__(self, at: int, value: Value) -> None:
        self._cells[at].set(value)


@contextmanager
def _at_hand(frame: Frame, *arrays: tuple[Array, int]) -> Iterator[list[Any]]:
    """Stand-ins for the arrays of a small model, which are written back afterwards."""
    if not frame.layout.unrolled:
        yield [array for array, _ in arrays]
        return
    copies = [_Cells(*each) for each in arrays]
    yield copies
    for (array, size), cells in zip(arrays, copies, strict=True):
        for at in range(size):
            array[at] = cells[at]


def emit(frame: Frame, network: Network, *channel_arrays: Array) -> None:
    """Go on with the first lane, if the other is done. Takes the clocks, spares and counts."""
    code, status, fuel = frame.code, frame.status.get(), frame.integers("fuel").lane(0)
    alone = status.lane(0).equals(Status.RUNNING) & status.lane(1).equals(Status.EMPTY)
    arrays = [(frame.slots, frame.system.slots), *((x, network.size) for x in channel_arrays)]
    with code.when(alone & ~lanes.runs_remain(frame)), _at_hand(frame, *arrays) as kept:
        own, (clocks, spares, fired) = copy(frame), kept[1:]
        own.slots, own.time = kept[0], code.cell(frame.time.get())
        done, most = code.cell(0, INTEGER), fuel.get() << _FUEL_SHIFT
        until = frame.reals("stop").get().at_most(frame.reals("row time").get())
        with code.forever() as sprint:
            sprint.leave_if(done.get() >= most)
            for number in frame.each(0, network.size):
                _draw_ahead(frame, network, number, fired[number].lane(0) + 1)
            with code.forever() as blocks:
                scope = Scope(own, own.time.get(), own.slots)
                sprint.leave_if(_has_trigger_changed(own, scope))
                waits, soonest = _run_clocks(own, network, scope, clocks, until, sprint)
                # Which channel is next cannot be foreseen, so nothing branches on it.
                spent = code.cell(0, INTEGER)
                for channel in counts.each_channel(network, scope):
                    number = channel.number
                    hit, at = waits[number].equals(soonest), (fired[number].lane(0) + 1) & _LAST
                    clocks.after(number).set(spares[number], hit)
                    spares.after(number).set(_drawn(frame, network)[at + number * _BLOCK], hit)
                    fired[number] = fired[number] + hit.to_integer()
                    spent.set(at, hit.lane(0))
                    counts.move(own, channel, hit.to_real())
                following.observe(own, None)
                done.set(done.get() + 1)
                blocks.leave_if(spent.get().equals(_LAST))
        frame.time.set(own.time.get())
        frame.reals("steps").set(frame.reals("steps").get() + done.get().to_real())
        fuel.set(fuel.get() - (done.get() >> _FUEL_SHIFT))


def _run_clocks(
    frame: Frame, network: Network, scope: Scope, clocks: Array, until: Value, sprint: Exit
) -> tuple[Vector, Value]:
    """Go to the next event, or leave if anything else is due. Gives all waits and the least."""
    code, size = frame.code, network.size
    rates, waits = (temporary(frame, f"sprint {name}", size) for name in ("rates", "waits"))
    scope.require(each.flow.rate.name for each in network.channels)
    soonest, ties = code.cell(math.inf, frame.real), code.cell(0, INTEGER)
    for channel in counts.each_channel(network, scope):
        rate = code.constant(scope.value(channel.of.flow.rate, channel.bound), frame.real)
        # The bits leave out -0, negative rates, infinity and NaN at once.
        bits = rate.lane(0).bits()
        sprint.leave_if((bits < 0) | (bits >= code.constant(math.inf, REAL).bits()))
        with code.when(~counts.is_stocked(frame, channel).lane(0), rarely=True):
            sprint.leave_if(bits.differs(0))
        rates[channel.number], waits[channel.number] = rate, clocks[channel.number] / rate
        soonest.set(waits[channel.number].at_most(soonest.get()))
    for number in frame.each(0, size):
        ties.set(ties.get() + waits[number].lane(0).equals(soonest.get().lane(0)).to_integer())
    end = frame.time.get() + soonest.get()
    sprint.leave_if(~(end < until).lane(0) | ties.get().differs(1))
    frame.time.set(end)
    for number in frame.each(0, size):
        clocks[number] = rates[number].times_plus(-soonest.get(), clocks[number]).at_least(0.0)
    return waits, soonest.get()


def _has_trigger_changed(frame: Frame, scope: Scope) -> Value:
    events, changed = frame.system.events, frame.code.constant(False, frame.real.of("i1"))
    for number, event in enumerate(events):
        if not event.timed:
            was_true = frame.reals("was true", len(events))[number] > 0.0
            changed |= scope.scalar(event.trigger).differs(0.0) ^ was_true
    return changed.lane(0)


def _draw_ahead(frame: Frame, network: Network, channel: Position, count: Value) -> None:
    code, block = frame.code, count & -_BLOCK
    with code.when(_blocks(frame, network)[channel].differs(block)):
        if "draw_block" not in frame.layout.module:
            _emit_draw_block(frame, network)
        code.call("draw_block", VOID, *code.args[:2], code.constant(channel, INTEGER), block)


def _emit_draw_block(frame: Frame, network: Network) -> None:
    params = [POINTER, POINTER, INTEGER, INTEGER]
    callee = Frame(frame.layout, frame.layout.module.function("draw_block", VOID, params))
    code, (channel, block) = callee.code, callee.code.args[2:]
    luck = run_luck(callee)
    luck = luck._replace(stream=code.constant(luck.stream.lane(0), Type("i64", _AT_ONCE)))
    drawn = _drawn(callee, network).after(channel * _BLOCK).windows(_AT_ONCE)
    for first in code.loop(0, _BLOCK, _AT_ONCE):
        turns = code.counting(_AT_ONCE) + (block + first)
        drawn[first] = exponential(luck.at(channel, turns).uniforms()[0])
    _blocks(callee, network)[channel] = block
    code.give()
