"""SBML's events, in the order in which the engine must take those that fall due together."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from episteer.formats.sbml.document import Document, describe
from episteer.formats.sbml.ordering import MAX_EVENTS, Footprint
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
    persistent: bool


def ordered(document: Document, model: Model, pending: Sequence[Pending]) -> tuple[Event, ...]:
    """The events in an order that SBML allows, or a refusal if no fixed order is right."""
    if len(pending) > MAX_EVENTS:
        raise document.refusal(document.model, f"a list of more than {MAX_EVENTS:,} events")
    ranked = sorted(pending, key=_rank)
    prints = [Footprint.of(model, entry.event) for entry in ranked]
    events = []
    for at, entry in enumerate(ranked):
        checkpoint()
        if entry.priority is not None and (rival := _rival(ranked, prints, at)) is not None:
            hint = f"its order against {describe(rival.element)} can change the run"
            raise document.refusal(entry.element, "an event priority that matters", hint)
        event = entry.event
        if not any(earlier.feeds(prints[at]) for earlier in prints[:at]):
            event = replace(event, sees_trigger_values=False)
        cancellers = [ranked[other] for other in range(at) if prints[other].trips(prints[at])]
        if cancellers and not entry.persistent:
            if event.sees_trigger_values or len(cancellers) > 1:
                hint = f"{describe(cancellers[0].element)} could cancel it"
                raise document.refusal(entry.element, "a trigger that is not persistent", hint)
            event = _cancellable(event)
        events.append(event)
    return tuple(events)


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
    return (-entry.priority if known else 0.0), entry.persistent  # type: ignore[operator]


def _rival(ranked: Sequence[Pending], prints: Sequence[Footprint], at: int) -> Pending | None:
    """An event whose order against the one `at` is not settled by sorting them once."""
    own, priority = prints[at], ranked[at].priority
    assert priority is not None
    clashing = [other for other in range(len(ranked)) if own.clashes(prints[other])]
    for other in clashing:
        theirs = ranked[other].priority
        if theirs is not None and not (theirs < priority or theirs > priority):
            return ranked[other]
    # SBML looks at every trigger again after each event, and the engine after each round of them.
    causes = [other for other in clashing if prints[other].trips(own)]
    if own.writes & own.watches and causes and causes[-1] > at:
        return ranked[causes[-1]]
    for cause, other in itertools.product(causes, clashing):
        if cause < other and prints[cause].may_meet(prints[other]):
            return ranked[other]
    return None
