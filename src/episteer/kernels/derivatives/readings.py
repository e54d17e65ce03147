"""A rider that reads expressions at each run's own times, and follows its peaks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import POINTER, VOID, Array, Position, Value
from episteer.kernels.loop import dense
from episteer.kernels.lowering import lower
from episteer.kernels.riders import Rider, with_rider
from episteer.kernels.scope import Scope
from episteer.kernels.system import Block, Probe, Request, Role, System
from episteer.model.expressions import names_in
from episteer.model.model import Model

# Arrays that Python lends. For each run, `TIMES` has the number of its rows, their times in
# rising order, and infinity. `READINGS` has each probe at each row, and then at each peak.
# `DOUBTS` becomes 1 for a run whose derivatives cannot be had this way.
TIMES, READINGS, DOUBTS = "times()", "readings()", "doubts()"
# A row this close before a located switch is meant to be at it, and shows what comes after.
_SAME_TIME = 1e-12
# A change is followed down to this share of the largest state. Further down it may be round-off.
_FINEST_CHANGE = 1e-5


def lower_for_reading(model: Model, request: Request) -> System:
    """The system with a `Reader` of the request's finals, and then its integrals."""
    system, probes = lowered(model, request)
    return carrying(system, Reader(probes))


def lowered(model: Model, request: Request) -> tuple[System, list[Probe]]:
    # As onsets, the finals have their switches watched, and so are right within a step.
    system = lower(model, request._replace(onsets=request.finals, finals=()))
    return replace(system, onsets=[], finals=[]), [*system.onsets, *system.finals]


def carrying(system: System, rider: Reader) -> System:
    lend(system, rider.lent)
    return with_rider(system, rider)


def lend(system: System, names: Iterable[str]) -> None:
    """Give the kernel the address of an array of any size for each of `names`."""
    for name in names:
        number = len(system.with_role(Role.SHARED))
        system.blocks[name] = Block(name, Role.SHARED, (1,), offset=number)


def loosen(frame: Frame, fresh: Value) -> None:
    smallest = frame.reals("smallest")
    smallest.set(smallest.get().at_least(frame.reals("largest").get() * _FINEST_CHANGE), fresh)


def run_in(frame: Frame, lane: Position) -> Value:
    return frame.integers("run").lane(lane).get()


def doubt(frame: Frame, lanes: Value) -> None:
    for lane in frame.code.lanes_of(lanes):
        frame.shared(DOUBTS)[run_in(frame, lane)] = 1.0


class Reader(Rider):
    """The first of `probes` are the system's peaks. All are single numbers."""

    reads_steps = True
    lent: tuple[str, ...] = (TIMES, READINGS)
    follows_peaks = False

    def __init__(self, probes: list[Probe]) -> None:
        self.probes = probes

    def begin(self, frame: Frame, fresh: Value) -> None:
        frame.integers("reading").set(-1, fresh)
        self._advance(frame, fresh)

    def after_settling(self, frame: Frame) -> None:
        now, running, dt = frame.time.get(), frame.running(), frame.system.dt
        by = now if dt is None else now + dt / 2
        peaks = self._peaks(frame)
        due = running & (frame.reals("reading time").get() <= by)
        with frame.code.when(running if peaks else due):
            self.read_present(frame)
            for lanes in self._due(frame, running, by):
                self._write_row(frame, lanes)
            for number, (peak, time, known) in enumerate(peaks):
                value = self.values(frame)[number]
                higher = running & (value > peak.get())
                with frame.code.when(higher):
                    for cell, new in ((peak, value), (known, value), (time, now)):
                        cell.set(new, higher)
                    self.note_peak(frame, number, higher, settling=True)

    def stepped(self, frame: Frame, lanes: Value, size: Value, end: Value) -> None:
        now = frame.time.get()
        before = (end - now < size).choose(end - abs(end) * _SAME_TIME, end)
        for due in self._due(frame, lanes, before, strictly=True):
            self._read_within(frame, due.choose(frame.reals("reading time").get(), now), size)
            self._write_row(frame, due)
        for number, (peak, time, known) in enumerate(self._peaks(frame)):
            higher = lanes & peak.get().differs(known.get()) & (time.get() > now)
            known.set(peak.get(), lanes)
            with frame.code.when(higher):
                self._read_within(frame, higher.choose(time.get(), now), size)
                self.note_peak(frame, number, higher, settling=False)

    def note_peak(self, frame: Frame, number: int, lanes: Value, settling: bool) -> None:
        """What was last read is at a new peak, which may be `settling` at a jump."""

    def note_row(self, frame: Frame, lanes: Value) -> None:
        """What was last read is at each lane's next row."""

    def _peaks(self, frame: Frame) -> list[tuple[Array, ...]]:
        """For each peak its value, its time, and its value when it was last noted."""
        count = len(frame.system.peaks) * self.follows_peaks
        names = ("peaks", "peak times", "noted peaks")
        return [tuple(frame.reals(name, count).after(at) for name in names) for at in range(count)]

    def peaking_now(self, frame: Frame, lanes: Value) -> Iterator[tuple[int, Value]]:
        """Loop over the peaks that the last step ended on. The present is read for them."""
        for number, (_, time, _) in enumerate(self._peaks(frame)):
            ended = lanes & (time.get() >= frame.time.get())
            with frame.code.when(ended):
                self.read_present(frame)
                yield number, ended

    def _due(
        self, frame: Frame, lanes: Value, by: Value, strictly: bool = False
    ) -> Iterator[Value]:
        with frame.code.forever() as loop:
            time = frame.reals("reading time").get()
            due = lanes & (time < by if strictly else time <= by)
            loop.leave_if(~due.any())
            yield due

    def _advance(self, frame: Frame, lanes: Value) -> None:
        times, row = frame.shared(TIMES), frame.integers("reading")
        row.set(row.get() + 1, lanes)
        for lane in frame.code.lanes_of(lanes):
            first = run_in(frame, lane) * (self.rows(frame) + 2) + 1
            frame.reals("reading time").lane(lane).set(times[first + row.lane(lane).get()])

    def rows(self, frame: Frame) -> Value:
        return frame.shared(TIMES)[0].to_integer()

    def _write_row(self, frame: Frame, lanes: Value) -> None:
        self.write(frame, lanes, frame.integers("reading").get())
        self.note_row(frame, lanes)
        self._advance(frame, lanes)

    def write(self, frame: Frame, lanes: Value, row: Value) -> None:
        """Give what was last read to Python. Peak k is the row `rows` + k."""
        count, rows = len(self.probes), self.rows(frame) + len(frame.system.peaks)
        for lane in frame.code.lanes_of(lanes):
            output = frame.shared(READINGS).after(
                (run_in(frame, lane) * rows + row.lane(lane)) * count
            )
            for at in frame.code.each(0, count, unrolled=False):
                output[at] = self.values(frame).lane(lane)[at]

    def values(self, frame: Frame) -> Array:
        return frame.reals("read values", len(self.probes))

    def states(self, frame: Frame) -> Array:
        return frame.reals("read states", frame.system.moving)

    def needed(self, system: System) -> list[Block]:
        """The moving blocks that a reading takes."""
        names = set().union(*(names_in(probe.value) for probe in self.probes))
        used = system.needs(names, through_latches=True)
        return [block for block in system.with_role(Role.MOVING) if block.name in used]

    def _slots(self, frame: Frame) -> Iterator[Position]:
        ranges: list[list[int]] = []
        for block in self.needed(frame.system):
            if not ranges or ranges[-1][1] < block.offset:
                ranges.append([block.offset, 0])
            ranges[-1][1] = block.offset + block.size
        for start, stop in ranges:
            yield from frame.code.each(start, stop, unrolled=False)

    def read_present(self, frame: Frame) -> None:
        for slot in self._slots(frame):
            self.states(frame)[slot] = frame.slots[slot]
        self._read(frame, frame.time.get())

    def _read_within(self, frame: Frame, time: Value, size: Value) -> None:
        share = (size > 0.0).choose((time - frame.time.get()) / size, 0.0)
        for callee, given in called(frame, "interpolate", share):
            for slot in self._slots(callee):
                self.states(callee)[slot] = dense.value_within(callee, slot, given)
        self._read(frame, time)

    def _read(self, frame: Frame, time: Value) -> None:
        frame.reals("read time").set(time)
        for callee, given in called(frame, "read", time):
            for at, value in Scope(callee, given, self.states(callee)).probes(self.probes):
                self.values(callee)[at] = value


def called(frame: Frame, name: str, argument: Value) -> Iterator[tuple[Frame, Value]]:
    """Use in a `for` statement, whose body becomes a function that is emitted only once."""
    module = frame.layout.module
    if name not in module:
        callee = Frame(frame.layout, module.function(name, VOID, [POINTER, POINTER, frame.real]))
        yield callee, callee.code.args[2]
        callee.code.give()
    frame.code.call(name, VOID, *frame.code.args[:2], argument)
