"""Whether the order of events that fall due together can change a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from episteer.model.expressions import Call, Expr, Number, Time, names_in
from episteer.model.model import Model
from episteer.model.parts import Event

# Their order is checked pair by pair.
MAX_EVENTS = 2_000


@dataclass(frozen=True, eq=False)
class Footprint:
    """The stored names that an event watches, reads and writes, and its time if that is known."""

    watches: set[str]
    reads: set[str]
    writes: set[str]
    time: float | None

    @staticmethod
    def of(model: Model, event: Event) -> Footprint:
        def used(exprs: Iterable[Expr]) -> set[str]:
            return model.needs(set().union(*map(names_in, exprs)))

        writes = {piece.target.name for piece in event.assignments}
        reads = used(piece.value for piece in event.assignments)
        return Footprint(used([event.trigger]), reads, writes, _known_time(event))

    def may_meet(self, other: Footprint) -> bool:
        """Whether the two are different events that could fall due at the same time."""
        apart = self.time is not None and other.time is not None and self.time != other.time
        return other is not self and not apart

    def feeds(self, other: Footprint) -> bool:
        """Whether this event can change the values that `other` assigns."""
        return self.may_meet(other) and bool(self.writes & other.reads)

    def trips(self, other: Footprint) -> bool:
        """Whether this event can change the condition of `other`."""
        return self.may_meet(other) and bool(self.writes & other.watches)

    def interferes(self, other: Footprint) -> bool:
        """Whether the values that the two leave can depend on which happens first."""
        overwrites = self.may_meet(other) and bool(self.writes & other.writes)
        return overwrites or self.feeds(other) or other.feeds(self)

    def clashes(self, other: Footprint) -> bool:
        """Whether it can matter in any way which of the two happens first."""
        return self.interferes(other) or self.trips(other) or other.trips(self)


def queue_jumper(prints: Sequence[Footprint]) -> int | None:
    """An event that another can set off while a later one, which it interferes with, is due.

    Priorities in the order of `prints` then put it before that later one, and the engine after.
    """
    for at, own in enumerate(prints):
        later = [other for other in prints[at + 1 :] if own.interferes(other)]
        causes = (other for other in prints if other.trips(own))
        if later and any(cause.may_meet(other) for cause in causes for other in later):
            return at
    return None


def _known_time(event: Event) -> float | None:
    if event.period is not None or event.wait is not None:
        return None
    match event.trigger:
        case Number(value=time) if event.timed:
            return max(time, 0.0)
        case Call(function="ge" | "gt", args=(Time(), Number(value=time))):
            return max(time, 0.0)
    return None
