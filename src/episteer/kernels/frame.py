"""The memory that a kernel works in: the job that Python describes, and each thread's workspace."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from episteer.kernels.llvm.code import (
    INTEGER,
    POINTER,
    REAL,
    Array,
    Code,
    Module,
    Position,
    Type,
    Value,
)
from episteer.kernels.system import Role, System, Traits

JOB_INTEGERS = (
    "runs",  # in the whole batch
    "picked",  # how many of them this job takes
    "chunk",  # how many a thread claims at once
    "rows",
    "columns",
    "schedules",
    "patience",  # steps allowed at once, and
    "budget",  # further steps allowed over the horizon
    "rough",  # 1 if watched expressions may not shorten the steps much
    "lenient",  # 1 if self-feeding states get the automatic absolute tolerance too
)
JOB_POINTERS = (
    "claimed",  # the counter that threads share
    "picks",  # the numbers of the picked runs, unless all are
    "base",  # a value for each slot
    "column_table",  # slots that differ by run: first slot, slots, values[slot][run]
    "schedule_table",  # slot, switches, times, their stride by run, levels, their stride
    "shared",  # one pointer for each shared block
    "times",  # of the rows, then padding of infinities
    "trajectory",
    "results",
)
JOB_REALS = ("start", "end", "rtol", "atol")
JOB_FIELDS = {name: at for at, name in enumerate(JOB_INTEGERS + JOB_POINTERS + JOB_REALS)}
TIME_PADDING = 16
# More stretches of slots than this, and one for each so many slots, are read from a table.
_MOST_STRETCHES, _SLOTS_WORTH_A_LOOP = 2, 16


class Status(IntEnum):
    EMPTY = 0
    RUNNING = 1
    DONE = 2
    BROKE_DOWN = 3  # not finite, or the step shrank to nothing
    SLOW = 4
    CHATTERING = 5
    ENDLESS_EVENTS = 6
    PILING_UP = 7  # an event would fire infinitely often within a finite time
    TOO_STIFF = 8  # and too large for the stiff method


class Note(IntEnum):
    """Things that do not stop a run but deserve a warning."""

    OVERDRAWN = 0
    CLAMPED = 1
    REGREW = 2
    ROUGH = 3  # a watched expression changed too quickly to be followed
    SLIDING = 4  # both sides of a switch pushed the run back onto it

    @property
    def column(self) -> int:
        """The first of its two among a run's results."""
        return Results.NOTES + 2 * self


class Results:
    """The columns of a run's results. A note takes two: the first slot concerned, and when."""

    STATUS, TIME, STEP_SIZE, STEPS, STIFF_STEPS, NOTES = range(6)

    def __init__(self, system: System) -> None:
        peaks, onsets, finals = system.probe_sizes
        self.carried = self.NOTES + 2 * len(Note)
        self.peaks = self.carried + system.carried
        self.peak_times = self.peaks + peaks
        self.onsets = self.peak_times + peaks
        self.finals = self.onsets + onsets
        self.size = self.finals + finals


class Layout:
    """What the functions of one kernel share. The workspace grows as they ask for room.

    If `unrolled`, loops over states and groups are written out and their values live in
    registers, which is fastest for small models.
    """

    # Where a workspace has the address of its extension's memory.
    EXTENSION = "extension"

    def __init__(self, system: System, width: int, unrolled: bool, by_series: bool) -> None:
        self.system, self.width, self.unrolled = system, width, unrolled
        self.by_series = by_series  # a Taylor method takes the steps
        self.sliding = False  # the rates are blended along switches
        self.host: Layout | None = None
        self.module = Module()
        self.results = Results(system)
        self.places: dict[str, slice] = {}
        self.size = 0

    def place(self, name: str, items: int) -> int:
        if name not in self.places:
            self.places[name] = slice(self.size, self.size + items * self.width)
            self.size += -(-items * self.width // 8) * 8
        return self.places[name].start

    def extension(self) -> Layout:
        """For code that is compiled later. It sees this workspace, and has more room elsewhere."""
        layout = Layout(self.system, self.width, False, self.by_series)
        layout.sliding, layout.host = self.sliding, self
        return layout

    def entry(self, name: str) -> Frame:
        return Frame(self, self.module.function(name, INTEGER, [POINTER, POINTER, INTEGER], True))


class Frame:
    """The job and the workspace, as seen from a function whose first two arguments they are."""

    def __init__(self, layout: Layout, code: Code) -> None:
        self.layout, self.code, self.system = layout, code, layout.system
        self.real = Type("double", layout.width)
        self._job, self._workspace = code.args[:2]
        self._own = self._workspace
        if layout.host is not None:
            self._own = Array(self._workspace, POINTER)[layout.host.places[Layout.EXTENSION].start]
        self.slots = self.reals("slots", self.system.slots)
        self.time = self.reals("time")
        self.status = self.integers("status")

    def reals(self, name: str, items: int = 1) -> Array:
        """Room in the workspace with a value for each lane. It lasts between calls."""
        host = self.layout.host
        if host is not None and name in host.places:
            start = Array(self._workspace, REAL).after(host.places[name].start)
        else:
            start = Array(self._own, REAL).after(self.layout.place(name, items))
        return Array(start.pointer, self.real)

    def integers(self, name: str, items: int = 1) -> Array:
        return Array(self.reals(name, items).pointer, self.real.of("i64"))

    def job(self, name: str) -> Value:
        return Array(self._job, REAL if name in JOB_REALS else INTEGER)[JOB_FIELDS[name]]

    def job_array(self, name: str, item: Type = REAL) -> Array:
        return Array(Array(self._job, POINTER)[JOB_FIELDS[name]], item)

    def shared(self, name: str) -> Array:
        block = self.system.blocks[name]
        assert block.role is Role.SHARED
        return Array(self.job_array("shared", POINTER)[block.offset], REAL)

    def each(self, start: int, stop: int) -> Iterator[Position]:
        return self.code.each(start, stop, self.layout.unrolled)

    def stretches(self, *names: str) -> Iterator[tuple[Iterator[Position], Traits]]:
        """Loops over the moving slots, within each of which the traits called `names` are alike."""
        stretches = list(self.system.stretches(*names))
        short = len(stretches) > _MOST_STRETCHES + self.system.moving // _SLOTS_WORTH_A_LOOP
        if self.layout.unrolled or not short:
            yield from ((self.each(start, stop), traits) for start, stop, traits in stretches)
            return
        alike: dict[Traits, list[int]] = {}
        for start, stop, traits in stretches:
            alike.setdefault(traits, []).extend(range(start, stop))
        yield from ((self.code.among(slots), traits) for traits, slots in alike.items())

    def running(self) -> Value:
        return self.status.get().equals(Status.RUNNING)

    def span(self) -> Value:
        return self.job("end") - self.job("start")

    def note(self, note: Note, slot: Position, where: Value, time: Value) -> None:
        """Remember the first slot that `note` is about, in the lanes of `where`."""
        noted = self.reals("notes", 2 * len(Note)).after(2 * note)
        first = where & (noted.get() < 0.0)
        noted.set(self.code.constant(slot, INTEGER).to_real(), first)
        noted.after(1).set(time, first)


def aligned_zeros(size: int) -> tuple[np.ndarray, int]:
    """Memory that starts on a cache line, and its address."""
    raw = np.zeros(size + 8)
    start = address(raw)
    skipped = -start % 64 // 8
    return raw[skipped:], start + 8 * skipped


def address(array: np.ndarray) -> int:
    try:
        # Several times quicker than asking NumPy, which shows in a run of microseconds.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # read-only, empty or not in row order
        return array.ctypes.data
