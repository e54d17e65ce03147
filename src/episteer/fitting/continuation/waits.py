"""The firings of `when ... wait` events that are still to come at the cut."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.fitting.continuation.unbroken import (
    Carried,
    Unbroken,
    cannot_carry,
    counting,
    holding,
)
from episteer.model.expressions import Expr, Index, Loop, Number, Ref, Time, call
from episteer.model.parts import Assignment, Event, Group, Kind, Variable

MAX_PENDING = 512
_LONG_AGO = -1e300


class Pending(NamedTuple):
    """The params with a firing's time, or -1 for none, and with what it is to set each name to."""

    due: Ref
    right_sides: dict[str, str]

    def events(self, event: Event) -> list[Event]:
        """Which carry it out, given the waiting `event` on the new clock."""
        pieces = tuple(
            replace(p, value=replace(p.target, name=self.right_sides[p.target.name]))
            if self.right_sides
            else p
            for p in event.assignments
        )
        once = Event(self.due, pieces, timed=True, priority=event.priority)
        if event.persistent:
            return [replace(once, trigger=call("if", self._waits, self.due, -1e9))]
        trigger = call("and", event.trigger, self._waits)
        return [
            replace(once, trigger=trigger, timed=False, wait=self.due, persistent=False),
            Event(call("not", event.trigger), (Assignment(self.due, Number(-1.0)),)),
        ]

    @property
    def _waits(self) -> Expr:
        return call("gt", self.due, 0)


def pending_firings(unbroken: Unbroken, carried: Carried, event: Event) -> list[Pending]:
    """As many as any of the runs has, in the order in which they were set off."""
    written, end = unbroken.model.as_written, unbroken.end + unbroken.slack
    kept = event.assignments if event.sees_trigger_values else ()
    targets = [written.by_name[name] for name in dict.fromkeys(p.target.name for p in kept)]
    for size in (8, 64, MAX_PENDING):
        run = unbroken.to_end(unbroken.watching(*_logbook(event, targets, size)))
        if not event.persistent or (unbroken.read(run, "#lost") <= end).all():
            break
    else:
        raise cannot_carry(f"over {MAX_PENDING} firings of one event are waiting")
    # An event that is dropped when its condition turns false has only its last firing left.
    due = unbroken.read(run, "#due")[:, : size if event.persistent else 1]
    waiting = (due > end) & np.isfinite(due)
    rows, found = np.arange(len(due)), []
    order = np.argsort(~waiting, axis=1, kind="stable")[:, : waiting.sum(axis=1).max()]
    for slot in order.T[::-1]:
        times = np.where(waiting[rows, slot], due[rows, slot] - unbroken.end, -1.0)
        param = carried.param("due", times, (), "when a waiting event happens, or -1 if none does")
        sides = {}
        for target in targets:
            values = unbroken.read(run, f"#sets {target.name}")[rows, ..., slot]
            note = f"the {target.name} that is set at {param.name}"
            sides[target.name] = carried.param(f"{target.name} due", values, target.axes, note).name
        found.append(Pending(Ref(param.name), sides))
    return found


def _logbook(
    event: Event, targets: list[Variable], size: int
) -> tuple[list[Variable], list[Event]]:
    """Params with the last `size` firings of `event`, latest first, and their writer."""
    assert event.wait is not None
    entries, older = counting("entry", size), Loop("#entry", 0, size - 1)
    logs = [_filled("#due", (entries,), _LONG_AGO)]
    logs += [_filled(f"#sets {target.name}", (*target.axes, entries), 0.0) for target in targets]
    pieces = [
        Assignment(Ref("#due", (Index(),)), call("add", Time(), event.wait)),
        Assignment(Ref("#lost"), call("max", Ref("#lost"), Ref("#due", (Index(size - 1),)))),
    ]
    for piece in event.assignments if targets else ():
        latest = Ref(f"#sets {piece.target.name}", (*piece.target.indices, Index()))
        pieces.append(replace(piece, target=latest))
    for log in logs:
        loops, element = log.over_all()
        old, new = (
            Ref(log.name, (*element.indices[:-1], Index(step, Index.along(older).terms)))
            for step in (0, 1)
        )
        pieces.append(Assignment(new, old, (*loops[:-1], older)))
    writer = Event(event.trigger, tuple(pieces), False, event.fires_at_start, True)
    return [*logs, _filled("#lost", (), _LONG_AGO)], [writer]


def _filled(name: str, axes: tuple[Group, ...], value: float) -> Variable:
    param = Variable(name, Kind.PARAM, (), axes)
    return holding(param, np.full(param.shape, value))
