"""Emits the watch on states that a delayed flow empties.

Such a state is what came in less what came in a lag ago, so the errors made while it was large
stay in it. Once it is down to their size, a new rise from that remainder means nothing.
"""

from __future__ import annotations

from collections.abc import Iterator

from episteer.kernels.frame import Frame, Note
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.loop import dense

# In units of rtol times the state's peak.
_LOST_BELOW, _RISEN_ABOVE = 30.0, 3000.0
_PEAK, _LAST_SEEN, _LOST, _FIELDS = range(4)


def _each(frame: Frame) -> Iterator[tuple[Position, Array]]:
    system = frame.system
    for block in (system.blocks[x] for x in system.drained if system.traits[x].self_feeding):
        kept = frame.reals(f"remainder of {block.name}", _FIELDS * block.size)
        for at in frame.each(0, block.size):
            yield at + block.offset, kept.after(at * _FIELDS)


def begin(frame: Frame, fresh: Value) -> None:
    for _, kept in _each(frame):
        for field in range(_FIELDS):
            kept.after(field).set(0.0, fresh)


def follow(frame: Frame, lanes: Value, size: Value) -> None:
    """Look at the step of length `size` that `lanes` take."""
    now, lag = frame.time.get(), frame.reals("longest lag").get()
    for slot, kept in _each(frame):
        old, new = abs(frame.slots[slot]), abs(dense.value_within(frame, slot, 1.0))
        peak, seen, lost = (kept.after(field) for field in (_PEAK, _LAST_SEEN, _LOST))
        peak.set(old.at_least(peak.get()), lanes)
        error = peak.get() * frame.job("rtol")
        floor = error * _LOST_BELOW
        # It may only pass through zero, or an event may have brought new individuals.
        lost.set(0.0, lanes & (old >= floor) & (seen.get() < now))
        seen.set(now + size * 1.001, lanes & (new >= floor))
        lost.set(
            1.0, lanes & (new < floor) & (now - seen.get() >= lag.at_most(frame.span() / 10.0))
        )
        risen = lanes & (lost.get() > 0.0) & (new > error * _RISEN_ABOVE)
        with frame.code.when(risen, rarely=True):
            frame.note(Note.REGREW, slot, risen, now + size)
