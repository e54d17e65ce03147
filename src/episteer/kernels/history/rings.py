"""Lists of times and values that grow at one end and are let go at the other, one for each lane.

A ring's header is in the workspace: the address of its entries, how many fit (a power of two),
their size in bytes, and the numbers of the oldest entry and of the next one. Entry n is at n
modulo the capacity, so a ring grows by being laid down twice. Its memory serves the lane's later
runs too.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from episteer.kernels.frame import Frame, Layout
from episteer.kernels.history.refusals import MAX_HISTORY, Refusal
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, VOID, Array, Code, Position, Value
from episteer.kernels.llvm.jit import Entry, Library

_ADDRESS, _CAPACITY, _BYTES, _OLDEST, _NEXT, _HINT, _FIELDS = range(7)
_PREFIX = "ring "
_DECIMALS, ROUND_OFF = 1e9, 2.0**-51


def later(time: Value, length: Value) -> Value:
    """Their sum, rid of round-off, so that 0.2 after 0.1 is the 0.3 of a row or another event."""
    total = time + length
    tidy = (total * _DECIMALS + 0.5).intrinsic("floor") / _DECIMALS
    return (abs(tidy - total) <= (abs(time) + abs(length)) * ROUND_OFF).choose(tidy, total)


@dataclass(frozen=True)
class Rings:
    """`count` rings in each lane, whose entries have `size` numbers, the first of them a time."""

    name: str
    size: int
    count: int = 1
    most: int = MAX_HISTORY
    refusal: Refusal = Refusal.HISTORY

    def header(self, frame: Frame) -> Array:
        return frame.integers(_PREFIX + self.name, _FIELDS * self.count)

    def clear(self, frame: Frame, lanes: Value) -> None:
        for number in frame.code.each(0, self.count, unrolled=False):
            for field in (_OLDEST, _NEXT, _HINT):
                self.header(frame).after(number * _FIELDS + field).set(0, lanes)

    def take_draft(self, frame: Frame, lanes: Value) -> None:
        """Count the entry that was last drafted in the first ring."""
        following = self.header(frame).after(_NEXT)
        following.set(following.get() + 1, lanes)

    def in_use(self, frame: Frame) -> Value:
        """The lanes in which the first ring has any memory, and so can be read."""
        return self.header(frame)[_ADDRESS].differs(0)

    def at(self, frame: Frame, lane: Position, number: Position = 0) -> Ring:
        return Ring(frame, self, lane, self.header(frame).after(number * _FIELDS).lane(lane))


class Ring:
    """One ring of one lane. `oldest` and `next` are cells."""

    def __init__(self, frame: Frame, kind: Rings, lane: Position, header: Array) -> None:
        self._frame, self._kind, self._lane, self._header = frame, kind, lane, header
        self._address = Array(header.pointer, POINTER)
        self.oldest, self.next = header.after(_OLDEST), header.after(_NEXT)

    def __getitem__(self, number: Value) -> Array:
        position = number & (self._header[_CAPACITY] - 1)
        return Array(self._address.get(), REAL).after(position * self._kind.size)

    def entries(self) -> Iterator[Array]:
        return (self[n] for n in self._frame.code.loop(self.oldest.get(), self.next.get()))

    def drafted(self, unread_before: Value | None = None) -> Iterator[Array]:
        """Use in a `for` statement. Gives the next entry, or fails the run if there is no room.

        An entry is let go once the one after it is from before the time `unread_before`.
        """
        code, kind, capacity = self._frame.code, self._kind, self._header.after(_CAPACITY)

        def is_full() -> Value:
            return self.next.get() - self.oldest.get() >= capacity.get()

        if unread_before is not None:
            with code.when(is_full() & (capacity.get() > 1)):
                following = self.oldest.get() + 1
                self.oldest.set(following, self[following][0] < unread_before)
        with code.when(is_full(), rarely=True):
            with code.when(capacity.get() * 2 <= min(kind.most, MAX_HISTORY // kind.size)):
                self._grow(capacity)
            self._frame.status.lane(self._lane).set(kind.refusal, is_full())
        with code.when(~is_full()):
            yield self[self.next.get()]

    def appended(self, unread_before: Value | None = None) -> Iterator[Array]:
        for entry in self.drafted(unread_before):
            yield entry
            self.next.set(self.next.get() + 1)

    def _grow(self, capacity: Array) -> None:
        code, size = self._frame.code, self._kind.size
        _export_release(code)
        doubled = (capacity.get() * 2).at_least(1)
        moved = code.call("realloc", POINTER, self._address.get(), doubled * (8 * size))
        with code.when(code.emit(INTEGER, f"ptrtoint {moved} to i64").differs(0)):
            second = Array(moved, REAL).after(capacity.get() * size).pointer
            code.call("memcpy", POINTER, second, moved, capacity.get() * (8 * size))
            self._address.set(moved)
            capacity.set(doubled)
            self._header[_BYTES] = doubled * (8 * size)

    def last_by(self, time: Value, low: Value, high: Value) -> Value:
        """The last entry from `low` to `high` that is no later than `time`, or else `low`."""
        code, hint = self._frame.code, self._header.after(_HINT)
        first, last = code.cell(low), code.cell(high)

        def narrow(number: Value) -> None:
            open_, reached = first.get() < last.get(), self[number][0] <= time
            first.set(number, open_ & reached)
            last.set(number - 1, open_ & ~reached)

        # Most searches end where the last one did, or just after it.
        for ahead in range(3):
            narrow((hint.get() + ahead).at_most(last.get()).at_least(first.get() + 1))
        with code.forever() as search:
            search.leave_if(first.get() >= last.get())
            narrow((first.get() + last.get() + 1) >> 1)
        hint.set(first.get())
        return first.get()


def _headers(frame: Frame) -> Iterator[Array]:
    """Loop over the headers of all rings."""
    for name, place in list(frame.layout.places.items()):
        if name.startswith(_PREFIX):
            count = (place.stop - place.start) // frame.layout.width // _FIELDS
            for number in frame.code.each(0, count, unrolled=False):
                yield frame.integers(name).after(number * _FIELDS)


def take_copies(frame: Frame, lane: Position) -> None:
    """Give a lane that was copied from another run its own entries."""
    code = frame.code
    for header in (each.lane(lane) for each in _headers(frame)):
        address, size = Array(header.pointer, POINTER), header[_BYTES]
        with code.when(size > 0):
            original, own = address.get(), code.call("malloc", POINTER, size)
            address.set(own)
            granted = code.emit(INTEGER, f"ptrtoint {own} to i64").differs(0)
            with code.when(granted):
                code.call("memcpy", POINTER, own, original, size)
            with code.when(~granted, rarely=True):
                frame.status.lane(lane).set(Refusal.HISTORY)
                for field in range(_FIELDS):
                    header[field] = 0


def let_go(frame: Frame) -> None:
    """Forget all lanes' rings, which now belong to a copy of their headers."""
    for header in _headers(frame):
        for field in range(_FIELDS):
            header[field] = 0


def _export_release(code: Code) -> None:
    if "release" not in code.module:
        callee = code.module.function("release", INTEGER, [POINTER, POINTER, INTEGER], True)
        for at in callee.loop(0, callee.args[2]):
            callee.call("free", VOID, Array(callee.args[0], POINTER)[at])
        callee.give(callee.constant(0, INTEGER))


def among(places: Mapping[str, slice]) -> list[slice]:
    return [place for name, place in places.items() if name.startswith(_PREFIX)]


def headers_in(tiles: np.ndarray, places: list[slice]) -> list[np.ndarray]:
    """Of memory with the axes tile, item and lane."""
    return [tiles[:, at].view(np.int64) for at in places]


def bytes_held(headers: list[np.ndarray]) -> int:
    return sum(int(header[:, _BYTES::_FIELDS].sum()) for header in headers)


def release(headers: list[np.ndarray], entry: Entry) -> None:
    """`entry` is the kernel's "release"."""
    for header in headers:
        addresses = header[:, _ADDRESS::_FIELDS].flatten()
        entry(addresses.ctypes.data, 0, len(addresses))


def release_with(workspace: np.ndarray, layout: Layout, library: Library) -> None:
    """Give back the rings' memory when `workspace`, a view of another array, is dropped."""
    places = among(layout.places) if "release" in layout.module else ()
    if headers := [workspace[at].view(np.int64).reshape(1, -1, layout.width) for at in places]:
        weakref.finalize(workspace, release, headers, library.entry("release"))
