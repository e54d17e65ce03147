"""The adjoint: a system that runs a tape backwards, and carries the gradient of one reading.

Its time is minus the run's. It follows the run's states back too, and takes them from the tape
again at each of the run's steps, so that no error can grow. Where one grows even within a step,
as in a stiff run, the sweep fails. In discrete time it takes no steps: they are like events.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from episteer.kernels.derivatives import readings
from episteer.kernels.derivatives.reverse import Pullback
from episteer.kernels.derivatives.tape import TAPE, Field, Kind, Recorder
from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.riders import RiddenSystem, Rider, with_rider
from episteer.kernels.scope import Scope
from episteer.kernels.system import Block, Probe, Role, System, Traits, total_size
from episteer.model.expressions import Expr, Index, Loop, Ref, Time, call, names_in, rewrite
from episteer.model.partials import ONE, ZERO, choose, negative
from episteer.model.parts import Assignment

# Given for each sweep: where its run begins on the tape, its first record, its probe, and a weight.
FIRST, RECORD, PROBE, WEIGHT = "first()", "record()", "probe()", "weight()"
# `SWITCHES` is lent. It has the most switches in a run, and then for each sweep and switch the
# gradient in its time, and in each of `System.moving` from then on. `PACE` is the probe's in time.
SWITCHES, PACE = "switches()", "#pace"
_CLOCK = "#clock"
# The states may come back this many tolerances away from the tape's.
_MOST_DRIFT = 1e4


def adjoint(name: str) -> str:
    return f"#adjoint {name}"


# The gradient in the time of the jump that is being undone.
_LATENESS = adjoint(_CLOCK)


def backward_system(taped: System) -> System:
    assert isinstance(taped, RiddenSystem) and isinstance(taped.rider, Recorder)
    return _Reversal(taped, taped.rider).system


def _whole(block: Block) -> tuple[tuple[Loop, ...], tuple[Index, ...]]:
    loops = tuple(Loop(f"#{axis}", 0, size) for axis, size in enumerate(block.shape))
    return loops, tuple(map(Index.along, loops))


def _clocked(expr: Expr) -> Expr:
    return rewrite(expr, lambda node: Ref(_CLOCK) if isinstance(node, Time) else node)


def _on_clock(pieces: Sequence[Assignment]) -> tuple[Assignment, ...]:
    return tuple(replace(piece, value=_clocked(piece.value)) for piece in pieces)


class _Reversal:
    """The slots are the run's moving ones, its time, the adjoints, and the run's held ones."""

    def __init__(self, taped: System, recorder: Recorder) -> None:
        self._taped, system = taped, System(taped.dt and 1.0, work=3 * taped.work)
        self._system, states = system, taped.with_role(Role.MOVING)
        varied = [b for b in taped.with_role(Role.HELD, Role.SHARED) if b.name in recorder.active]
        self._varied = [*states, *varied]
        for block in (*states, Block(_CLOCK, Role.MOVING, ())):
            self._place(block, Role.MOVING)
        for block in self._varied:
            self._place(Block(adjoint(block.name), Role.MOVING, block.shape), Role.MOVING)
        system.moving = system.slots
        for name in (PACE, _LATENESS):
            self._place(Block(name, Role.HELD, ()), Role.HELD)
        system.carried = system.slots
        for block in sorted(taped.with_role(Role.HELD, Role.LATCH), key=lambda b: b.offset):
            self._place(block, Role.HELD)
        for name in (FIRST, RECORD, PROBE, WEIGHT):
            self._place(Block(name, Role.HELD, ()), Role.HELD)
        for block in taped.with_role(Role.SHARED, Role.COMPUTED):
            system.blocks[block.name] = replace(block, pieces=_on_clock(block.pieces))
        readings.lend(system, [SWITCHES])
        probes = [*recorder.probes, *(cause.distance for cause in recorder.causes)]
        gradient = self._gradient(probes)
        maps = {
            (Kind.EVENT, number): self._undone(f"event {number}", _on_clock(event.assignments))
            for number, event in enumerate(taped.events)
        }
        if taped.dt is None:
            self._add_rates()
        else:
            maps[Kind.STEP, 0] = self._undone("step", list(self._changes()))
        self._describe()
        self.system = with_rider(system, _Sweep(taped, recorder, probes, gradient, maps))

    def _place(self, block: Block, role: Role) -> None:
        system = self._system
        system.blocks[block.name] = Block(block.name, role, block.shape, offset=system.slots)
        system.slots += block.size

    def _pullback(self, label: str, *more: str) -> Pullback:
        return Pullback(self._system, label, [*(block.name for block in self._varied), *more])

    def _changes(self) -> Iterator[Assignment]:
        """Each state's rate, or its next value."""
        for name, rate in self._taped.rates.items():
            loops, at = _whole(self._taped.blocks[name])
            yield Assignment(Ref(name, at), Ref(rate, at), loops)

    def _gradient(self, probes: list[Probe]) -> dict[str, str]:
        """Of a weighted sum of `probes`, whose weights are the last slots."""
        pullback = self._pullback("gradient", _CLOCK)
        for number, probe in enumerate(probes):
            name = f"#weight {number}"
            self._place(probe.block(name, Role.HELD), Role.HELD)
            pullback.add(_clocked(probe.value), probe.ref(name), probe.loops)
        return pullback.finish()

    def _undone(self, label: str, pieces: Sequence[Assignment]) -> dict[str, str]:
        """The adjoints before the assignments `pieces`, from those after them."""
        pullback = self._pullback(label, _CLOCK)
        for name in dict.fromkeys(piece.target.name for piece in pieces):
            loops, at = _whole(self._system.blocks[name])
            pullback.add(Ref(name, at), Ref(adjoint(name), at), loops)
        for piece in pieces:
            weight = Ref(adjoint(piece.target.name), piece.target.indices)
            pullback.add(piece.target, negative(weight), piece.loops)
        for piece in pieces:
            weight, value = Ref(adjoint(piece.target.name), piece.target.indices), piece.value
            if piece.target.name in self._taped.shortfalls:
                value = choose(call("lt", value, 0), ZERO, value)
            pullback.add(value, weight, piece.loops)
        found, assigned = pullback.finish(), {piece.target.name for piece in pieces}
        for name in found.keys() - assigned:
            loops, at = _whole(block := self._system.blocks[found[name]])
            block.pieces += (Assignment(Ref(block.name, at), Ref(adjoint(name), at), loops),)
        return found

    def _add_rates(self) -> None:
        system, pullback = self._system, self._pullback("flow back")
        for piece in (*self._changes(), Assignment(Ref(_CLOCK), ONE)):
            name, at = piece.target.name, piece.target.indices
            rate = Probe(negative(piece.value), piece.loops)
            system.rates[name] = f"#back {name}"
            system.blocks[f"#back {name}"] = rate.block(f"#back {name}", Role.COMPUTED)
            pullback.add(piece.value, Ref(adjoint(name), at), piece.loops)
        system.rates |= {adjoint(name): rate for name, rate in pullback.finish().items()}

    def _describe(self) -> None:
        system = self._system
        read = system.needs(system.rates.values())
        for block in system.with_role(Role.MOVING):
            feeds = self._taped.traits.get(block.name, Traits()).self_feeding
            system.traits[block.name] = Traits(read=block.name in read, self_feeding=feeds)


class _Sweep(Rider):
    brief = True

    def __init__(
        self,
        taped: System,
        recorder: Recorder,
        probes: list[Probe],
        gradient: Mapping[str, str],
        maps: Mapping[tuple[Kind, int], Mapping[str, str]],
    ) -> None:
        self._taped, self._recorder = taped, recorder
        self._weights, self._gradient, self._maps = total_size(probes), gradient, maps

    def begin(self, frame: Frame, fresh: Value) -> None:
        readings.loosen(frame, fresh)
        self._look_ahead(frame, fresh)
        if frame.system.dt is None:
            frame.time.set(-_head(frame, Field.TIME).get(), fresh)

    def after_settling(self, frame: Frame) -> None:
        continuous, record = frame.system.dt is None, _slot(frame, RECORD)
        with frame.code.forever() as loop:
            due = frame.running() & (record.get() >= 0.0)
            if continuous:
                due &= -_head(frame, Field.TIME).get() <= frame.time.get()
            loop.leave_if(~due.any())
            self._load(frame, due)
            self._undo(frame, due)
            record.set(_head(frame, Field.PREVIOUS).get(), due)
            self._look_ahead(frame, due & (record.get() >= 0.0))
        if continuous:
            frame.reals("stop").set(-_head(frame, Field.TIME).get(), record.get() >= 0.0)

    def _records(self, frame: Frame, lanes: Value) -> Iterator[tuple[Position, Array]]:
        places = (_slot(frame, FIRST).get() + _slot(frame, RECORD).get()).to_integer()
        for lane in frame.code.lanes_of(lanes):
            yield (
                lane,
                frame.shared(TAPE).after(places.lane(lane) * (len(Field) + self._taped.slots)),
            )

    def _look_ahead(self, frame: Frame, lanes: Value) -> None:
        for lane, record in self._records(frame, lanes):
            for field in Field:
                _head(frame, field).lane(lane).set(record[field])

    def _load(self, frame: Frame, lanes: Value) -> None:
        code, taped = frame.code, self._taped
        drift, rtol, atol = frame.reals("drift"), frame.job("rtol"), frame.reals("atol")
        for lane, record in self._records(frame, lanes):
            slots, worst = frame.slots.lane(lane), code.cell(0.0)
            for slot in code.loop(0, taped.moving):
                true = record[slot + len(Field)]
                allowed = abs(true).times_plus(rtol, atol.lane(lane).get())
                worst.set(worst.get().at_least_size_of((slots[slot] - true) / allowed))
                slots[slot] = true
            for slot in code.loop(taped.moving, taped.slots):
                slots[slot + (frame.system.carried - taped.moving)] = record[slot + len(Field)]
            drift.lane(lane).set(worst.get())
        _slot(frame, _CLOCK).set(_head(frame, Field.TIME).get(), lanes)
        if frame.system.dt is None:
            stepped = lanes & _head(frame, Field.KIND).get().equals(Kind.STEP)
            frame.status.set(Status.BROKE_DOWN, stepped & ~(drift.get() <= _MOST_DRIFT))

    def _undo(self, frame: Frame, due: Value) -> None:
        code, lateness = frame.code, _slot(frame, _LATENESS)
        kind, number = _head(frame, Field.KIND).get(), _head(frame, Field.NUMBER).get()
        of = {each: due & kind.equals(each) for each in Kind}
        read, caused = of[Kind.READING] | of[Kind.PEAK_AT_JUMP], of[Kind.CAUSE] & (number >= 0.0)
        with code.when(read | caused):
            probe = read.choose(_slot(frame, PROBE).get(), number + len(self._recorder.probes))
            pace, gradient = self._differentiate(frame, probe)
            weight = read.choose(_slot(frame, WEIGHT).get(), -lateness.get() / pace)
            moved = read | (caused & lateness.get().differs(0.0))
            for slot, value in gradient:
                frame.slots.after(slot).set(value.times_plus(weight, frame.slots[slot]), moved)
            _slot(frame, PACE).set(pace, read)
            lateness.set(pace * weight, of[Kind.PEAK_AT_JUMP])
        if self._recorder.jumps:
            with code.when(of[Kind.ARRIVAL] | of[Kind.DEPARTURE]):
                scope, names = _scope(frame), self._taped.rates
                gain = self._with_rates(frame, scope, {name: adjoint(name) for name in names})
                lateness.set(lateness.get() + gain, of[Kind.ARRIVAL])
                lateness.set(lateness.get() - gain, of[Kind.DEPARTURE])
        self._report(frame, of[Kind.ARRIVAL] & (number >= 0.0), of[Kind.SWITCH])
        lateness.set(0.0, of[Kind.CAUSE] | of[Kind.SWITCH])
        for (each, which), earlier in self._maps.items():
            lanes = of[each] & number.equals(float(which))
            with code.when(lanes):
                for slot, value in self._elements(frame, _scope(frame), earlier):
                    frame.slots.after(slot).set(value, lanes)

    def _differentiate(
        self, frame: Frame, probe: Value
    ) -> tuple[Value, Iterator[tuple[Position, Value]]]:
        """The probe's rate of change in time, and its gradient for each slot of the adjoints."""
        weights = frame.slots.after(frame.system.slots - self._weights)
        for at in frame.code.loop(0, self._weights):
            weights[at] = probe.equals(at.to_real()).to_real()
        scope, gradient = _scope(frame), dict(self._gradient)
        pace = frame.code.constant(0.0, frame.real)
        in_time = gradient.pop(_CLOCK, None)
        if frame.system.dt is None:
            pace = self._with_rates(frame, scope, gradient)
            pace = pace + scope.scalar(Ref(in_time)) if in_time else pace
        return pace, self._elements(frame, scope, gradient)

    def _with_rates(self, frame: Frame, scope: Scope, weights: Mapping[str, str]) -> Value:
        """The sum of the run's rates, each times its entry in the block that `weights` names."""
        probes = []
        for name, rate in self._taped.rates.items():
            if name in weights:
                loops, at = _whole(self._taped.blocks[name])
                weight = Ref(weights[name], at)
                term = call("if", weight, call("mul", weight, Ref(rate, at)), 0)
                probes.append(Probe(term, loops))
        scope.require(set().union(*(names_in(probe.value) for probe in probes)))
        total = frame.code.cell(0.0, frame.real)
        for _, value in scope.probes(probes):
            total.set(total.get() + value)
        return total.get()

    def _elements(
        self, frame: Frame, scope: Scope, blocks: Mapping[str, str]
    ) -> Iterator[tuple[Position, Value]]:
        """Loop over the slots of adjoints, and their entries in `blocks`."""
        scope.require(blocks.values())
        for name, source in blocks.items():
            target = frame.system.blocks[adjoint(name)]
            for at in frame.each(0, target.size):
                yield at + target.offset, scope.block(source)[at]

    def _report(self, frame: Frame, arriving: Value, switching: Value) -> None:
        code, count, lent = frame.code, frame.system.moving, frame.shared(SWITCHES)
        first = frame.integers("run").get() * lent[0].to_integer()
        places = (first + _head(frame, Field.NUMBER).get().to_integer()) * (count + 1) + 1
        for lane in code.lanes_of(arriving):
            for slot in code.loop(2 * self._taped.moving + 1, count):
                lent[places.lane(lane) + slot + 1] = frame.slots.lane(lane)[slot]
        for lane in code.lanes_of(switching):
            lent[places.lane(lane)] = _slot(frame, _LATENESS).lane(lane).get()


def _scope(frame: Frame) -> Scope:
    return Scope(frame, frame.time.get(), frame.slots)


def _slot(frame: Frame, name: str) -> Array:
    return frame.slots.after(frame.system.blocks[name].offset)


def _head(frame: Frame, field: Field) -> Array:
    """A field of each lane's next record."""
    return frame.reals("record head", len(Field)).after(int(field))
