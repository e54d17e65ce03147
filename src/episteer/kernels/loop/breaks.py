"""Emits the history's part in settling: lags are checked, breaks noted, and their echoes awaited.

A break comes back after each lag that the rates use, one derivative higher each time. Steps land
on these echoes until they are too smooth to matter. In a stepwise system every change is a break.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from episteer.kernels.frame import Frame
from episteer.kernels.history import reading
from episteer.kernels.history.reading import CALLS
from episteer.kernels.history.refusals import Refusal
from episteer.kernels.history.rings import later
from episteer.kernels.history.shifting import SLACK
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.loop import delayed_rows, dense, remainders
from episteer.kernels.scope import Scope
from episteer.kernels.system import Look, Probe, Role, System
from episteer.model.expressions import names_in

# With many lags the echoes of one break multiply, and the error estimate must find the later ones.
_HIGHEST_ORDER, _MOST_ECHOES = 7, 400


def each_lag(scope: Scope, looks: Iterable[Look]) -> Iterator[tuple[Look, Value, Value]]:
    """Loop over the elements of `looks`, with the era and the lag of each."""
    for look in looks:
        scope.require({look.era.name, *names_in(look.lag)})
        for bound in scope.turns(look.loops):
            yield look, scope.value(look.era, bound), scope.value(look.lag, bound)


def begin(frame: Frame, fresh: Value) -> None:
    if frame.system.rows:
        delayed_rows.begin(frame, fresh)
    if not frame.system.looks:
        return
    reading.breaks(frame.system).clear(frame, fresh)
    if frame.system.smooth:
        reading.pieces(frame.system).clear(frame, fresh)
    frame.reals("longest lag").set(math.inf, fresh)
    frame.reals("unbroken").set(1.0, fresh)
    reading.has_draft(frame).set(0.0, fresh)
    _add(frame, fresh, frame.code.constant(0.0, frame.real))
    remainders.begin(frame, fresh)


def unread_before(frame: Frame) -> Value:
    now, longest = frame.time.get(), frame.reals("longest lag").get()
    return now - longest - (abs(now) + longest).times_plus(2 * SLACK, frame.system.dt or 0.0)


def _compared(system: System) -> tuple[set[str], set[str], list[Look]]:
    """The remembered blocks, the others whose change bends them, and the looks that drive them."""
    remembered = {*system.held, *system.smooth}
    if not system.smooth:
        return remembered, set(), []
    used = system.needs(system.rates.values())
    stored = {block.name for block in system.with_role(Role.MOVING, Role.HELD, Role.LATCH)}
    others = (used & stored) - remembered - {look.era.name for look in system.looks}
    return remembered, others, system.looks_for(system.rates.values())


def _slots(frame: Frame, names: Iterable[str]) -> Iterator[tuple[Position, Array]]:
    """Loop over the slots of `names`, and where each was last noted."""
    noted = frame.reals("noted slots", frame.system.slots)
    for block in (frame.system.blocks[name] for name in sorted(names)):
        for slot in frame.each(block.offset, block.offset + block.size):
            yield slot, noted.after(slot)


def before_settling(frame: Frame) -> None:
    if frame.system.smooth:
        remembered, others, looks = _compared(frame.system)
        for slot, noted in _slots(frame, {*remembered, *others, *(x.era.name for x in looks)}):
            noted.set(frame.slots[slot])


def after_settling(frame: Frame) -> None:
    """Note a break wherever something has jumped. The latches must be up to date."""
    system, code = frame.system, frame.code
    if not system.looks:
        return
    scope = Scope(frame, frame.time.get(), frame.slots)
    _check_lags(frame, scope)
    remembered, others, looks = _compared(system)
    order = code.cell((frame.reals("unbroken").get() > 0.0).choose(0.0, math.inf))
    frame.reals("unbroken").set(0.0)
    for slot, noted in _slots(frame, {look.era.name for look in looks}):
        echoed = CALLS["lowest order"](frame, noted.get(), frame.slots[slot]) + 1.0
        order.set(echoed.at_most(order.get()))
    for names, jumping in ((others, 1.0), (remembered, 0.0)):
        for slot, noted in _slots(frame, names):
            changed = frame.slots[slot].bits().differs(noted.get().bits())
            order.set(order.get().at_most(jumping), changed)
            noted.set(frame.slots[slot])
    # Along a switch that a run slides on, every step would make a break.
    highest = 0.0 if frame.layout.sliding else float(_highest_order(looks))
    _add(frame, frame.running() & (order.get() <= highest), order.get())


def _highest_order(looks: list[Look]) -> int:
    lags = sum(Probe(look.lag, look.loops).size for look in looks)
    orders = range(1, _HIGHEST_ORDER + 1)
    return max((k for k in orders if math.comb(lags + k + 1, k + 1) <= _MOST_ECHOES), default=1)


def is_usable(system: System, lag: Value) -> Value:
    usable = (lag >= 0.0) & (lag < math.inf)
    if system.dt is None:
        return usable
    steps = lag / system.dt
    whole = (steps + 0.5).intrinsic("floor")
    return usable & (abs(steps - whole) <= reading.OFF_GRID) & ((whole > 0.0) | lag.equals(0.0))


def _check_lags(frame: Frame, scope: Scope) -> None:
    system, longest = frame.system, frame.code.cell(0.0, frame.real)
    for _, lag in scope.probes(list(system.lags)):
        frame.status.set(Refusal.LAG, frame.running() & ~is_usable(system, lag))
    if not system.keeps_all:
        for _, _, lag in each_lag(scope, system.looks):
            longest.set(longest.get().at_least(lag))
        frame.reals("longest lag").set(longest.get())


def _add(frame: Frame, lanes: Value, order: Value) -> None:
    """A break at the present time. Its first piece holds the present values, and has no length."""
    system, unread = frame.system, unread_before(frame)
    for lane in frame.code.lanes_of(lanes):
        slots, now = frame.slots.lane(lane), frame.time.lane(lane).get()
        pieces = reading.pieces(system).at(frame, lane) if system.smooth else None
        for entry in reading.breaks(system).at(frame, lane).appended(unread.lane(lane)):
            entry[reading.TIME], entry[reading.ORDER] = now, order.lane(lane)
            entry[reading.FIRST_PIECE] = 0.0 if pieces is None else pieces.next.get().to_real()
            for slot, column in reading.each_column(frame, system.held):
                entry[column + reading.HELD] = slots[slot]
        for entry in pieces.appended(unread.lane(lane)) if pieces else ():
            entry[reading.TIME], entry[reading.PER_TIME] = now, 0.0
            for slot, column in reading.each_column(frame, system.smooth):
                terms = entry.after(column * dense.TERMS + reading.TERMS)
                for term in range(dense.TERMS):
                    terms[term] = 0.0 if term else slots[slot]


def next_echo(frame: Frame, looks: Iterable[Look]) -> Value:
    """When the first of `looks` reaches its next break. A gliding one is located instead."""
    now, soonest = frame.time.get(), frame.code.cell(math.inf, frame.real)
    steady = [look for look in looks if not look.glides]
    for _, era, lag in each_lag(Scope(frame, now, frame.slots), steady):
        echo = later(CALLS["era end"](frame, era), lag).at_least(abs(now).times_plus(SLACK, now))
        soonest.set(echo, (echo < soonest.get()) & (lag > 0.0))
    return soonest.get()


def look_again(frame: Frame) -> None:
    """Bring the eras up to the present time, in a stepwise system, whose latches they all are."""
    scope = Scope(frame, frame.time.get(), frame.slots, live=True)
    scope.require(block.name for block in frame.system.with_role(Role.LATCH))
