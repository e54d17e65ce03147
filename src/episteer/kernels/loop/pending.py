"""Emits the times of events that are still to come: the repeats of `every`, and what waits.

"due" has each event's next repeat and next firing. The firings that wait are in a ring, each with
its time and, if they were computed at the trigger, its right sides.
"""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame
from episteer.kernels.history.refusals import MAX_REPEATS, MAX_WAITING, Refusal
from episteer.kernels.history.rings import ROUND_OFF, Ring, Rings, later
from episteer.kernels.llvm.code import Array, Value
from episteer.kernels.scope import Scope
from episteer.kernels.system import Probe, System, total_size
from episteer.model.parts import Event

_LAST_SLACK = 1e-9


def is_ranked(system: System) -> bool:
    """Whether events happen one at a time, with a fresh look at all conditions after each."""
    return any(event.priority is not None or not event.persistent for event in system.events)


def waits(system: System, event: Event) -> bool:
    return event.wait is not None or is_ranked(system)


def _next_repeat(frame: Frame, number: int) -> Array:
    return frame.reals("due", 2 * len(frame.system.events)).after(2 * number)


def _next_firing(frame: Frame, number: int) -> Array:
    return _next_repeat(frame, number).after(1)


def _rings(number: int, event: Event) -> Rings:
    kept = event.assignments if event.sees_trigger_values else ()
    size = 1 + total_size(Probe(piece.value, piece.loops) for piece in kept)
    return Rings(f"waiting {number}", size, most=MAX_WAITING, refusal=Refusal.WAITING)


def begin(frame: Frame, fresh: Value) -> None:
    for number, event in enumerate(frame.system.events):
        if waits(frame.system, event):
            drop(frame, number, fresh)


def times(frame: Frame) -> list[Value]:
    """The times at which a run must stop for these events."""
    events = list(enumerate(frame.system.events))
    cells = [_next_repeat(frame, n) for n, event in events if event.period is not None]
    cells += [_next_firing(frame, n) for n, event in events if waits(frame.system, event)]
    return [cell.get() for cell in cells]


def repeats(frame: Frame, scope: Scope, number: int, now: Value, starting: Value) -> Value:
    """The lanes in which a repeat is due at `now`. It then counts as done."""
    event, dt, upcoming = frame.system.events[number], frame.system.dt, _next_repeat(frame, number)
    assert event.period is not None
    first, period = scope.scalar(event.trigger), scope.scalar(event.period)
    last = frame.code.constant(math.inf, frame.real)
    if event.last is not None:
        last = period.times_plus(_LAST_SLACK, scope.scalar(event.last))
    frame.status.set(Refusal.PERIOD, frame.running() & ~((period > 0.0) & (period < math.inf)))
    left = last.at_most(frame.job("end")) - first.at_least(now)
    frame.status.set(Refusal.REPEATS, frame.running() & (left > period * float(MAX_REPEATS)))

    def following(time: Value) -> Value:
        """Each is counted from the first, so that no error adds up."""
        done = ((time - first) / period).intrinsic("floor").at_least(0.0)
        found = frame.code.constant(math.inf, frame.real)
        for more in (2.0, 1.0, 0.0):
            candidate = later(first, (done + more) * period)
            found = ((candidate > time) & (candidate <= last)).choose(candidate, found)
        return found

    with frame.code.when(starting, rarely=True):
        just_before = now - (abs(now).times_plus(ROUND_OFF, 1e-300) if dt is None else dt)
        upcoming.set(following(just_before), starting)
    due = frame.running() & (upcoming.get() <= now)
    upcoming.set(following(due.choose(upcoming.get(), now)), frame.running())
    return due


def add(frame: Frame, scope: Scope, number: int, lanes: Value, right_sides: Array) -> None:
    """Let a firing wait in each of `lanes`."""
    code, event = frame.code, frame.system.events[number]
    wait = code.constant(0.0, frame.real) if event.wait is None else scope.scalar(event.wait)
    frame.status.set(Refusal.WAIT, lanes & ~(wait >= 0.0))
    time = (wait > 0.0).choose(later(frame.time.get(), wait), frame.time.get())
    lanes &= frame.running() & (time < math.inf)
    rings, soonest = _rings(number, event), _next_firing(frame, number)
    soonest.set(time.at_most(soonest.get()), lanes)
    for lane in code.lanes_of(lanes):
        for entry in rings.at(frame, lane).appended():
            entry[0] = time.lane(lane)
            for at in frame.each(1, rings.size):
                entry[at] = right_sides.lane(lane)[at - 1]


def drop(frame: Frame, number: int, lanes: Value) -> None:
    _rings(number, frame.system.events[number]).clear(frame, lanes)
    _next_firing(frame, number).set(math.inf, lanes)


def is_due(frame: Frame, number: int, now: Value) -> Value:
    return frame.running() & (_next_firing(frame, number).get() <= now)


def take(frame: Frame, number: int, lanes: Value, right_sides: Array) -> None:
    """Remove the soonest firing in each of `lanes`, and bring back its right sides."""
    code, rings = frame.code, _rings(number, frame.system.events[number])
    for lane in code.lanes_of(lanes):
        ring = rings.at(frame, lane)
        taken, oldest = _soonest(frame, ring), ring[ring.oldest.get()]
        for at in frame.each(1, rings.size):
            right_sides.lane(lane)[at - 1] = ring[taken][at]
        # Those before it move up, which keeps firings of equal times in their order.
        for count in code.loop(0, taken - ring.oldest.get()):
            for at in frame.each(0, rings.size):
                ring[taken - count][at] = ring[taken - count - 1][at]
        oldest[0] = math.inf
        _next_firing(frame, number).lane(lane).set(ring[_soonest(frame, ring)][0])
        ring.oldest.set(ring.oldest.get() + 1)


def _soonest(frame: Frame, ring: Ring) -> Value:
    found = frame.code.cell(ring.oldest.get())
    for number in frame.code.loop(ring.oldest.get() + 1, ring.next.get()):
        found.set(number, ring[number][0] < ring[found.get()][0])
    return found.get()
