"""Emits the quick path of a lone exact run: event after event, for as long as nothing else is due.

It computes just what `exact` does, bit for bit. With no other runs to fill a vector, the random
numbers fill it: each channel's are drawn ahead, a block at a time.
"""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, VOID, Array, Type, Value
from episteer.kernels.loop import lanes
from episteer.kernels.scope import Scope, temporary
from episteer.kernels.stochastic import counts, following
from episteer.kernels.stochastic.network import Network
from episteer.kernels.stochastic.samplers import exponential

# One lane alone would sum over groups in another order, and so give other bits.
NARROWEST = 2
_BLOCK, _AT_ONCE = 64, 16
# An event here takes this share of the time of any other step.
_FUEL_SHIFT = 3


def suits(frame: Frame, network: Network) -> bool:
    timed = network.timed_rates or network.undecided or network.timed_peaks or network.timed_onsets
    remembers = frame.system.looks or network.lines or network.integrands
    return frame.layout.width == NARROWEST and not (timed or remembers)


def _blocks(frame: Frame, network: Network) -> Array:
    """The number of the block that each channel has drawn."""
    return frame.integers("drawn blocks", network.size).lane(0)


def _drawn(frame: Frame, network: Network) -> Array:
    return Array(frame.reals("drawn", network.size * _BLOCK // NARROWEST).pointer, REAL)


def begin(frame: Frame, network: Network) -> None:
    for channel in frame.code.loop(0, network.size):
        _blocks(frame, network)[channel] = -1


def emit(frame: Frame, network: Network, clocks: Array, spares: Array, fired: Array) -> None:
    """Go on with the first lane, if the other has nothing to do."""
    code, status, fuel = frame.code, frame.status.get(), frame.integers("fuel").lane(0)
    alone = status.lane(0).equals(Status.RUNNING) & status.lane(1).equals(Status.EMPTY)
    with code.when(alone & ~lanes.runs_remain(frame)):
        done, most = code.cell(0, INTEGER), fuel.get() << _FUEL_SHIFT
        stop, row = frame.reals("stop").get(), frame.reals("row time").get()
        until, rates = stop.at_most(row), temporary(frame, "sprint rates", network.size)
        with code.forever() as loop:
            now = frame.time.get()
            scope = Scope(frame, now, frame.slots)
            loop.leave_if((done.get() >= most) | _has_trigger_changed(frame, scope))
            scope.require(each.flow.rate.name for each in network.channels)
            soonest, chosen = code.cell(math.inf, frame.real), code.cell(-1, INTEGER)
            for channel in counts.each_channel(network, scope):
                rate = code.constant(scope.value(channel.of.flow.rate, channel.bound), frame.real)
                ordinary = counts.is_stocked(frame, channel) & (rate > 0.0) & (rate < math.inf)
                with code.when(~ordinary.lane(0), rarely=True):
                    loop.leave_if(rate.lane(0).differs(0.0))
                # No -0, which would make the wait -inf.
                rates[channel.number] = abs(rate)
                wait = clocks[channel.number] / abs(rate)
                chosen.set(channel.number, (wait < soonest.get()).lane(0))
                soonest.set(wait.at_most(soonest.get()))
            end = now + soonest.get()
            loop.leave_if(~(end < until).lane(0))
            for number in frame.each(0, network.size):
                left = rates[number].times_plus(-soonest.get(), clocks[number])
                clocks[number] = left.at_least(0.0)
            for channel in counts.each_channel(network, scope):
                with code.when(chosen.get().equals(channel.number)):
                    number, count = code.unify(channel.number)[0], fired[channel.number] + 1
                    clocks[number], fired[number] = spares[number], count
                    spares[number] = _exponential(frame, network, number, count.lane(0))
                    counts.move(frame, channel, code.constant(1.0, frame.real))
            frame.time.set(end)
            following.observe(frame, code.constant(True, frame.real.of("i1")))
            done.set(done.get() + 1)
        frame.reals("steps").set(frame.reals("steps").get() + done.get().to_real())
        fuel.set(fuel.get() - (done.get() >> _FUEL_SHIFT))


def _has_trigger_changed(frame: Frame, scope: Scope) -> Value:
    events, changed = frame.system.events, frame.code.constant(False, frame.real.of("i1"))
    for number, event in enumerate(events):
        if not event.timed:
            was_true = frame.reals("was true", len(events))[number] > 0.0
            changed |= scope.scalar(event.trigger).differs(0.0) ^ was_true
    return changed.lane(0)


def _exponential(frame: Frame, network: Network, channel: Value, count: Value) -> Value:
    block = count & -_BLOCK
    with frame.code.when(_blocks(frame, network)[channel].differs(block), rarely=True):
        if "draw_block" not in frame.layout.module:
            _emit_draw_block(frame, network)
        frame.code.call("draw_block", VOID, *frame.code.args[:2], channel, block)
    return _drawn(frame, network)[channel * _BLOCK + (count & (_BLOCK - 1))]


def _emit_draw_block(frame: Frame, network: Network) -> None:
    params = [POINTER, POINTER, INTEGER, INTEGER]
    callee = Frame(frame.layout, frame.layout.module.function("draw_block", VOID, params))
    code, (channel, block) = callee.code, callee.code.args[2:]
    luck = counts.run_luck(callee)
    luck = luck._replace(stream=code.constant(luck.stream.lane(0), Type("i64", _AT_ONCE)))
    drawn = _drawn(callee, network).after(channel * _BLOCK).windows(_AT_ONCE)
    for first in code.loop(0, _BLOCK, _AT_ONCE):
        turns = code.counting(_AT_ONCE) + (block + first)
        drawn[first] = exponential(luck.at(channel, turns).uniforms()[0])
    _blocks(callee, network)[channel] = block
    code.give()
