"""A rider that records a run, for the sweep back over it.

A record is its `Field`s and then all slots. Each names the record before it, so that a reading
or a peak can branch off the run where it was taken. Those have the first places on the tape.
"""

from __future__ import annotations

from collections.abc import Collection
from enum import IntEnum, auto

from episteer.kernels.derivatives import causes, readings
from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import INTEGER, Array, Operand, Value
from episteer.kernels.system import Block, Probe, Request, Role, System
from episteer.model.expressions import names_in
from episteer.model.model import Model

# `LENGTHS` has the room that each run has on `TAPE`, and then how many records each one made.
TAPE, LENGTHS = "tape()", "lengths()"


class Field(IntEnum):
    KIND = 0
    NUMBER = auto()
    TIME = auto()
    PREVIOUS = auto()


class Kind(IntEnum):
    """What happened. In order of time, settling is a CAUSE or SWITCH, up to a DEPARTURE."""

    READING = 0
    PEAK_AT_JUMP = auto()
    STEP = auto()  # it begins here
    CAUSE = auto()  # with its number, or -1 if there is none that matters
    SWITCH = auto()  # of any schedule; the number counts them
    ARRIVAL = auto()  # with the number of the SWITCH, or else -1
    EVENT = auto()
    DEPARTURE = auto()


def lower_for_taping(
    model: Model, request: Request, active: Collection[str], switches_move: bool
) -> System:
    system, probes = readings.lowered(model, request)
    return readings.carrying(system, Recorder(system, probes, active, switches_move))


class Recorder(readings.Reader):
    """The variables in `active` change with the unknowns."""

    lent = (*readings.Reader.lent, readings.DOUBTS, TAPE, LENGTHS)
    follows_peaks = brief = True

    def __init__(
        self, system: System, probes: list[Probe], active: Collection[str], switches_move: bool
    ) -> None:
        super().__init__(probes)
        self.active, self._switches_move = frozenset(active), switches_move
        self.causes = causes.causes_in(system) if system.dt is None else []
        self._moving = [
            cause
            for cause in self.causes
            if self.active & system.needs(names_in(cause.distance.value))
        ]
        self.jumps = system.dt is None and bool(self._moving or switches_move)

    def needed(self, system: System) -> list[Block]:
        return system.with_role(Role.MOVING)

    def begin(self, frame: Frame, fresh: Value) -> None:
        super().begin(frame, fresh)
        frame.integers("records").set(self.rows(frame) + len(frame.system.peaks), fresh)
        frame.reals("last record").set(-1.0, fresh)
        frame.reals("switches").set(-1.0, fresh)

    def before_settling(self, frame: Frame) -> None:
        switching, switches = causes.is_switching(frame), frame.reals("switches")
        cause = self._find_cause(frame, switching)
        switches.set(switches.get() + 1.0, switching)
        kind = switching.choose(float(Kind.SWITCH), float(Kind.CAUSE))
        self._append(frame, frame.running(), kind, switching.choose(switches.get(), cause))
        jumping = switching | (cause >= 0.0)
        frame.reals("jumping").set(jumping.to_real())
        if self.jumps:
            for number, lanes in self.peaking_now(frame, jumping & ~causes.is_starting(frame)):
                self.note_peak(frame, number, lanes, settling=True)
        self._append(frame, jumping, Kind.ARRIVAL, switching.choose(switches.get(), -1.0))

    def _find_cause(self, frame: Frame, switching: Value) -> Value:
        """A cause that moves must be the only one."""
        code, starting = frame.code, causes.is_starting(frame)
        found = code.cell(-1.0, frame.real)
        if not self.jumps:
            return found.get()
        count = code.cell((switching | starting).to_real())
        for cause, at, lanes in causes.present(frame, self.causes):
            count.set(count.get() + 1.0, lanes)
            if cause in self._moving:
                found.set(code.constant(at, INTEGER).to_real(), lanes)
        moves = found.get() >= 0.0
        moves = moves | (switching & ~starting) if self._switches_move else moves
        readings.doubt(frame, moves & (count.get() > 1.0))
        return found.get()

    def firing(self, frame: Frame, number: int, lanes: Value) -> None:
        self._append(frame, lanes, Kind.EVENT, number)

    def after_settling(self, frame: Frame) -> None:
        if self.jumps:
            self._append(frame, frame.reals("jumping").get() > 0.0, Kind.DEPARTURE)
        super().after_settling(frame)
        if frame.system.dt is not None:
            self._append(frame, frame.running(), Kind.STEP)

    def stepped(self, frame: Frame, lanes: Value, size: Value, end: Value) -> None:
        self._append(frame, lanes, Kind.STEP)
        super().stepped(frame, lanes, size, end)

    def note_row(self, frame: Frame, lanes: Value) -> None:
        self._branch(frame, lanes, frame.integers("reading").get(), Kind.READING)

    def note_peak(self, frame: Frame, number: int, lanes: Value, settling: bool) -> None:
        kind: Operand = Kind.READING
        if settling and self.jumps:
            jumping = frame.reals("jumping").get() > 0.0
            kind = jumping.choose(float(Kind.PEAK_AT_JUMP), float(Kind.READING))
        self._branch(frame, lanes, self.rows(frame) + number, kind)

    def _branch(self, frame: Frame, lanes: Value, place: Value, kind: Operand) -> None:
        time = frame.reals("read time").get()
        self._record(frame, lanes, place, (kind, 0.0, time), self.states(frame))

    def _append(self, frame: Frame, lanes: Value, kind: Operand, number: Operand = 0.0) -> None:
        count = frame.integers("records")
        self._record(frame, lanes, count.get(), (kind, number, frame.time.get()), frame.slots)
        frame.reals("last record").set(count.get().to_real(), lanes)
        count.set(count.get() + 1, lanes)

    def _record(
        self, frame: Frame, lanes: Value, place: Value, head: tuple[Operand, ...], states: Array
    ) -> None:
        code, system, lengths = frame.code, frame.system, frame.shared(LENGTHS)
        fields = [code.constant(x, frame.real) for x in (*head, frame.reals("last record").get())]
        for lane in code.lanes_of(lanes):
            run, at, room = readings.run_in(frame, lane), place.lane(lane), lengths[0].to_integer()
            lengths[run + 1] = (frame.integers("records").lane(lane).get() + 1).to_real()
            with code.when(at < room):
                record = frame.shared(TAPE).after((run * room + at) * (len(Field) + system.slots))
                for field, value in zip(Field, fields, strict=True):
                    record[field] = value.lane(lane)
                for slot in code.loop(0, system.moving):
                    record[slot + len(Field)] = states.lane(lane)[slot]
                for slot in code.loop(system.moving, system.slots):
                    record[slot + len(Field)] = frame.slots.lane(lane)[slot]
