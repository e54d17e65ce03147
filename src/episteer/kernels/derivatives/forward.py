"""Forward sensitivities: the tangent model's system, and the jumps of its tangents at switches.

If a switch comes later by `lateness`, the old rates hold for that much longer. So the tangents
take on the old rates times the lateness, go through any events, and give up the new rates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from episteer.kernels.derivatives import causes, readings
from episteer.kernels.derivatives.tangents import LATENESS, SWITCH_LATENESS, twin
from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.rates import rates
from episteer.kernels.scope import Scope
from episteer.kernels.system import Block, Probe, Request, Role, System, total_size
from episteer.model.expressions import Call, Expr, Ref, Time, call
from episteer.model.model import Model
from episteer.model.partials import ONE, ZERO, tangent
from episteer.model.parts import COMPUTED

# Causes that stop a run together are one cause if their latenesses agree this closely.
_AGREEING = 1e-6


def lower_smooth(model: Model, request: Request) -> System:
    """For a tangent model. The second half of the finals and of the integrals are tangents."""
    system, probes, _ = _lowered(model, request)
    return readings.carrying(system, _Smooth(probes))


def lower_jumping(model: Model, request: Request) -> System:
    """Likewise, with each reading's rate of change in time after all the others."""
    stored = [v.name for v in model.by_name.values() if v.kind not in COMPUTED]
    # What only says when something happens has a tangent that no formula reads.
    kept = tuple(name for name in stored if name.startswith("∂"))
    system, probes, twins = _lowered(model, request._replace(totals=kept))

    def in_time(name: str) -> str | None:
        return system.rates.get(name)

    def in_direction(name: str) -> str | None:
        return twin(name) if twin(name) in system.blocks else None

    paces, changes = _along(system, "pace", in_time, ONE), _along(system, "change", in_direction)
    finals, integrals = len(request.finals), len(request.integrals)
    plain = [*probes[: finals // 2], *probes[finals:][: integrals // 2]]
    stops = causes.causes_in(system)
    distances = [cause.distance for cause in stops]
    slopes = [*map(changes, distances), *map(paces, distances)]
    return readings.carrying(system, _Jumping([*probes, *map(paces, plain)], twins, stops, slopes))


def _lowered(model: Model, request: Request) -> tuple[System, list[Probe], dict[str, str]]:
    """Also gives the name of each moving block's tangent."""
    system, probes = readings.lowered(model, request)
    moving = [block.name for block in system.with_role(Role.MOVING)]
    twins = {name: twin(name) for name in moving if twin(name) in system.blocks}
    half = len(request.integrals) // 2
    integrals = moving[len(moving) - 2 * half :]
    twins.update(zip(integrals[:half], integrals[half:], strict=True))
    for name in twins.values():
        system.traits[name] = system.traits[name]._replace(counts=False, self_feeding=False)
    for name, (shortfall, loops) in system.shortfalls.items():
        if system.dt is None and twin(name) in system.rates:
            assert isinstance(shortfall, Call)
            free = Probe(shortfall, loops).ref(system.rates[twin(name)])
            rate = Probe(call("if", shortfall.args[0], 0, free), loops)
            system.rates[twin(name)] = held = f"#clamped {twin(name)}"
            system.blocks[held] = rate.block(held, Role.COMPUTED)
    return system, probes, twins


def _along(
    system: System, label: str, source: Callable[[str], str | None], time: Expr = ZERO
) -> Callable[[Probe], Probe]:
    """Differentiates probes, when `source` names the block with a stored block's change."""

    def change(leaf: Ref | Time) -> Expr:
        if isinstance(leaf, Time):
            return time
        block, name = system.blocks[leaf.name], f"#{label} {leaf.name}"
        if block.role is not Role.COMPUTED:
            return ZERO if (found := source(leaf.name)) is None else Ref(found, leaf.indices)
        if name not in system.blocks:
            pieces = tuple(
                replace(p, target=Ref(name, p.target.indices), value=tangent(p.value, change))
                for p in block.pieces
            )
            system.blocks[name] = Block(name, Role.COMPUTED, block.shape, pieces, block.adds)
        moves = any(piece.value != ZERO for piece in system.blocks[name].pieces)
        return Ref(name, leaf.indices) if moves else ZERO

    return lambda probe: Probe(tangent(probe.value, change), probe.loops)


class _Smooth(readings.Reader):
    follows_peaks = brief = True

    def begin(self, frame: Frame, fresh: Value) -> None:
        super().begin(frame, fresh)
        readings.loosen(frame, fresh)

    def before_settling(self, frame: Frame) -> None:
        """What the clamp is about to raise to zero is zero whatever the unknowns are."""
        blocks = frame.system.blocks
        for name in frame.system.shortfalls:
            state, change = (frame.slots.after(blocks[n].offset) for n in (name, twin(name)))
            for at in frame.each(0, blocks[name].size):
                change.after(at).set(0.0, state[at] < 0.0)

    def note_peak(self, frame: Frame, number: int, lanes: Value, settling: bool) -> None:
        self.write(frame, lanes, self.rows(frame) + number)


class _Jumping(_Smooth):
    """The last value at a peak is not a pace, but how much later the peak comes with its jump."""

    lent = (*readings.Reader.lent, readings.DOUBTS)

    def __init__(
        self,
        probes: list[Probe],
        twins: dict[str, str],
        stops: list[causes.Cause],
        slopes: list[Probe],
    ) -> None:
        super().__init__([*probes, Probe(ZERO)])
        self._twins, self._causes, self._slopes = twins, stops, slopes

    def before_settling(self, frame: Frame) -> None:
        lateness = self._find_lateness(frame)
        frame.reals("lateness").set(lateness)
        with frame.code.when(lateness.differs(0.0)):
            for number, lanes in self.peaking_now(frame, lateness.differs(0.0)):
                self.note_peak(frame, number, lanes, settling=True)
            old = self._rates(frame, "old rates")
            for state, change in self._pairs(frame):
                self._kept(frame, "unshifted")[change] = frame.slots[change]
                shifted = old[state].times_plus(lateness, frame.slots[change])
                frame.slots.after(change).set(shifted, lateness.differs(0.0))
                self._kept(frame, "shifted")[change] = shifted
            _slot(frame, LATENESS).set(lateness)
        super().before_settling(frame)

    def after_settling(self, frame: Frame) -> None:
        lateness = frame.reals("lateness").get()
        with frame.code.when(lateness.differs(0.0)):
            _slot(frame, LATENESS).set(0.0)
            old, new = self._kept(frame, "old rates"), self._rates(frame, "new rates")
            for state, change in self._pairs(frame):
                # In this order, a huge lateness costs no digits where the rates do not jump.
                by_events = frame.slots[change] - self._kept(frame, "shifted")[change]
                total = self._kept(frame, "unshifted")[change] + by_events
                total = (old[state] - new[state]).times_plus(lateness, total)
                frame.slots.after(change).set(total, lateness.differs(0.0))
        super().after_settling(frame)

    def note_peak(self, frame: Frame, number: int, lanes: Value, settling: bool) -> None:
        lateness = frame.reals("lateness").get() if settling else 0.0
        self.values(frame)[len(self.probes) - 1] = lateness
        super().note_peak(frame, number, lanes, settling)

    def _find_lateness(self, frame: Frame) -> Value:
        """Causes that move apart leave the run with no derivative, and so does a graze."""
        code, starting = frame.code, causes.is_starting(frame)
        switching = causes.is_switching(frame) & ~starting
        lateness = code.cell(switching.choose(_slot(frame, SWITCH_LATENESS).get(), 0.0))
        known = code.cell(switching | starting)
        count, stopped = total_size(self._slopes) // 2, code.cell(False, switching.type)
        marks, slopes = frame.reals("stopped by", count), frame.reals("cause slopes", 2 * count)
        for _, at, lanes in causes.present(frame, self._causes):
            marks[at] = lanes.to_real()
            stopped.set(stopped.get() | lanes)
        with code.when(stopped.get()):
            for at, value in Scope(frame, frame.time.get(), frame.slots).probes(self._slopes):
                slopes[at] = value
            for at in code.loop(0, count):
                lanes = marks[at] > 0.0
                own = slopes[at].equals(0.0).choose(0.0, -slopes[at] / slopes[at + count])
                lateness.set(own, lanes & ~known.get())
                known.set(known.get() | lanes)
                agrees = abs(own - lateness.get()) <= abs(own) * _AGREEING
                readings.doubt(frame, lanes & ~agrees)
                lateness.set(0.0, lanes & ~agrees)
        return lateness.get()

    def _kept(self, frame: Frame, name: str) -> Array:
        return frame.reals(name, frame.system.moving)

    def _rates(self, frame: Frame, name: str) -> Array:
        rates(frame, frame.time.get(), frame.slots, self._kept(frame, name))
        return self._kept(frame, name)

    def _pairs(self, frame: Frame) -> Iterator[tuple[Position, Position]]:
        """Loop over the moving slots that have a tangent, and its slots."""
        blocks = frame.system.blocks
        for name, other in self._twins.items():
            for at in frame.code.each(0, blocks[name].size, unrolled=False):
                yield at + blocks[name].offset, at + blocks[other].offset


def _slot(frame: Frame, name: str) -> Array:
    return frame.slots.after(frame.system.blocks[name].offset)
