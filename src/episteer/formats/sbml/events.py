"""SBML's events. Where one fixed order gives their meaning, they need no priorities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from episteer.formats.sbml.document import Document, describe
from episteer.formats.sbml.ordering import Footprint
from episteer.model.expressions import call
from episteer.model.model import Model
from episteer.model.parts import Event
from episteer.progress import checkpoint


@dataclass(frozen=True)
class Pending:
    """`priority` is None without one, and NaN when it is not a constant."""

    element: Any
    event: Event
    priority: float | None


def in_fixed_order(model: Model, pending: Sequence[Pending]) -> tuple[Event, ...] | None:
    """Plain events in an order that SBML allows, or None if no fixed order is right."""
    if any(entry.event.wait is not None for entry in pending):
        return None
    ranked = sorted(pending, key=_rank)
    prints = [Footprint.of(model, entry.event) for entry in ranked]
    events = []
    for at, entry in enumerate(ranked):
        checkpoint()
        if entry.priority is not None and _has_rival(ranked, prints, at):
            return None
        event = replace(entry.event, priority=None, persistent=True)
        if not any(earlier.feeds(prints[at]) for earlier in prints[:at]):
            event = replace(event, sees_trigger_values=False)
        cancellers = [ranked[other] for other in range(at) if prints[other].trips(prints[at])]
        if cancellers and not entry.event.persistent:
            if event.sees_trigger_values or len(cancellers) > 1:
                return None
            event = _cancellable(event)
        events.append(event)
    return tuple(events)


def by_priority(document: Document, model: Model, pending: Sequence[Pending]) -> tuple[Event, ...]:
    """The events as they are. Between equal priorities SBML draws lots, which must not matter."""
    tied: dict[Any, list[tuple[Pending, Footprint]]] = {}
    for entry in pending:
        checkpoint()
        if entry.priority is None:
            continue
        own = Footprint.of(model, entry.event)
        rank = entry.event.priority if math.isnan(entry.priority) else entry.priority
        for rival, other in tied.setdefault(rank, []):
            if own.clashes(other):
                hint = f"its order against {describe(rival.element)} would be drawn by lot"
                raise document.refusal(entry.element, "a tie in priority that matters", hint)
        tied[rank].append((entry, own))
    return tuple(entry.event for entry in pending)


def _cancellable(event: Event) -> Event:
    """`event`, changing nothing if its condition is false again by its turn."""
    guarded = (
        replace(piece, value=call("if", event.trigger, piece.value, piece.target))
        for piece in event.assignments
    )
    return replace(event, assignments=tuple(guarded))


def _rank(entry: Pending) -> tuple[float, bool]:
    """Highest priority first. Where SBML leaves the order open, those that could be cancelled."""
    known = entry.priority is not None and entry.priority == entry.priority
    return (-entry.priority if known else 0.0), entry.event.persistent  # type: ignore[operator]


def _has_rival(ranked: Sequence[Pending], prints: Sequence[Footprint], at: int) -> bool:
    """Whether some event's order against the one `at` is not settled by sorting them once."""
    own, priority = prints[at], ranked[at].priority
    assert priority is not None
    clashing = [other for other in range(len(ranked)) if own.clashes(prints[other])]
    for other in clashing:
        theirs = ranked[other].priority
        if theirs is not None and not (theirs < priority or theirs > priority):
            return True
    # SBML looks at every trigger again after each event, and the engine after each round of them.
    causes = [other for other in clashing if prints[other].trips(own)]
    if own.writes & own.watches and causes and causes[-1] > at:
        return True
    pairs = itertools.product(causes, clashing)
    return any(cause < other and prints[cause].may_meet(prints[other]) for cause, other in pairs)
