"""Emits what both methods do with counts: who can move, moving them, and keeping them whole."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm.code import INTEGER, Array, Position, Value
from episteer.kernels.scope import Bound, Scope
from episteer.kernels.stochastic import streams
from episteer.kernels.stochastic.network import SET_BELOW_ZERO, SHORT, Channels, Network
from episteer.kernels.stochastic.streams import run_luck
from episteer.kernels.system import Block
from episteer.model.expressions import Ref

# A negative rate that would move fewer individuals than this over the horizon is round-off.
_NEGLIGIBLE = 1e-6


class Channel(NamedTuple):
    """One turn of a flow's loops."""

    of: Channels
    number: Position
    scope: Scope
    bound: Bound


def held(frame: Frame, name: str) -> Array:
    return frame.slots.after(frame.system.blocks[name].offset)


def each_channel(network: Network, scope: Scope) -> Iterator[Channel]:
    for channels in network.channels:
        for bound in scope.turns(channels.flow.loops):
            number = scope.position(channels.flow.rate, bound) + channels.first
            yield Channel(channels, number, scope, bound)


def slot_of(frame: Frame, channel: Channel, ref: Ref) -> Position:
    return channel.scope.position(ref, channel.bound) + frame.system.blocks[ref.name].offset


def needs(frame: Frame, channel: Channel) -> Iterator[tuple[str, Position, Value]]:
    """Each state that the channel takes from, its slot, and how many one event takes."""
    code, takes = frame.code, channel.of.takes
    slots = [slot_of(frame, channel, term.state) for term in takes]
    for term, slot in zip(takes, slots, strict=True):
        count = code.constant(term.count, frame.real)
        # X[a] + X[b] takes two from one element where a and b are the same.
        for other, other_slot in zip(takes, slots, strict=True):
            if other is not term and other.state.name == term.state.name:
                count += code.constant(slot, INTEGER).equals(other_slot).choose(other.count, 0.0)
        yield term.state.name, slot, count


def is_stocked(frame: Frame, channel: Channel) -> Value:
    stocked = frame.code.constant(True, frame.real.of("i1"))
    for _, slot, count in needs(frame, channel):
        stocked &= frame.slots[slot] >= count
    return stocked


def least_rate(frame: Frame) -> Value:
    return -_NEGLIGIBLE / frame.span()


def usable(
    frame: Frame, network: Network, channel: Channel, rate: Value, lanes: Value, time: Value
) -> Value:
    """`rate`, or zero if there is nobody to move. A rate that is no rate fails the run."""
    code, stocked = frame.code, is_stocked(frame, channel)
    ordinary = stocked & (rate > 0.0) & (rate < math.inf)
    with code.when(lanes & ~ordinary & rate.differs(0.0), rarely=True):
        alive = lanes & frame.running()
        failing = alive & stocked & ~((rate >= least_rate(frame)) & (rate < math.inf))
        frame.status.set(Status.BROKE_DOWN, failing)
        frame.time.set(time, failing)
        # No step size is left to report, so that column names the channel.
        frame.reals("step size").set(code.constant(channel.number, INTEGER).to_real(), failing)
        for name, slot, count in needs(frame, channel):
            if name not in network.clamped:
                frame.note(SHORT, slot, alive & (frame.slots[slot] < count) & (rate > 0.0), time)
    return ordinary.choose(rate, 0.0)


def move(frame: Frame, channel: Channel, events: Value) -> None:
    for term in channel.of.changes:
        slot = slot_of(frame, channel, term.state)
        frame.slots[slot] = events.times_plus(term.count, frame.slots[slot])


def make_whole(frame: Frame, network: Network) -> Value:
    """Mend the counts that an event left negative or fractional, and give the lanes it changed."""
    code = frame.code
    blocks = [frame.system.blocks[name] for name in network.reset]
    flaw = code.cell(0.0, frame.real)
    for block in blocks:
        for slot in frame.each(block.offset, block.offset + block.size):
            count = frame.slots[slot]
            flaw.set(1.0, (count < 0.0) | (count > count.intrinsic("floor")))
            frame.status.set(Status.BROKE_DOWN, frame.running() & count.is_nan())
    flawed = frame.running() & (flaw.get() > 0.0)
    with code.when(flawed, rarely=True):
        _round(frame, network, blocks, flawed)
    return flawed


def _round(frame: Frame, network: Network, blocks: list[Block], lanes: Value) -> None:
    """Round up or down at random, without bias, and carry the error on to the next count.

    So a total that was whole stays as it was, and so does that of each element of a group.
    """
    roundings = frame.integers("roundings")
    carry = frame.code.cell(run_luck(frame).at(streams.LAST_SITE, roundings.get()).uniforms()[0])
    roundings.set(roundings.get() + 1, lanes)
    for size in sorted({block.size for block in blocks}):
        for at in frame.each(0, size):
            for block in (block for block in blocks if block.size == size):
                count = frame.slots.after(at + block.offset)
                if block.name not in network.clamped:
                    below = lanes & (count.get() < -_NEGLIGIBLE)
                    frame.note(SET_BELOW_ZERO, at + block.offset, below, frame.time.get())
                whole = count.get().at_least(0.0).intrinsic("floor")
                carry.set(carry.get() + (count.get().at_least(0.0) - whole))
                extra = carry.get().intrinsic("floor")
                carry.set(carry.get() - extra)
                count.set(whole + extra, lanes & ~count.get().is_nan())
