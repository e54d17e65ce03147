"""Emits motion along a switch that both of its sides push the run back onto.

With `if(S > 0, 100, 0)` out of S and a smaller flow into it, the test would flip without end.
The limit of ever faster flipping is a blend of the two sides that keeps the run on the switch
(Filippov's solution). Runs that chattered are taken again by a kernel of one lane with that blend.

A switch is the latches that flip together. It is known by the gap that grows on its near side.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from episteer.kernels.frame import Frame, Layout, Note
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, VOID, Array, Operand, Value
from episteer.kernels.loop import tolerance
from episteer.kernels.loop.events import STALL_SHARE
from episteer.kernels.rates import rates, rates_in_place
from episteer.kernels.scope import Scope
from episteer.kernels.system import Role, System, total_size
from episteer.model.checks import positions
from episteer.model.expressions import Call

_BLEND_SWEEPS, _ROUND_OFF = 50, 1e-14
_MOST_KEPT = 10_000_000  # numbers about the far sides, which limits the switches slid along at once
_TRUE_ABOVE = {"gt": True, "ge": True, "lt": False, "le": False}
_NO_OWNER, _CANDIDATE = -1, -2


def begin(frame: Frame, fresh: Value) -> None:
    slides = _Slides(frame)
    with frame.code.when(fresh):
        slides.count.set(0)
        tolerance.is_sliding(frame).set(0.0)
        for slot in slides.each_slot():
            slides.owner[slot], slides.flipped_at[slot] = _NO_OWNER, -math.inf
        for slot in frame.code.loop(0, frame.system.moving + 1):
            tolerance.blend_noise(frame)[slot] = 0.0


def muted(frame: Frame) -> Array:
    """For each gap, 1 while the run slides along its latch."""
    return frame.reals("muted", total_size(gap.probe for gap in frame.system.gaps))


def define_rates(layout: Layout) -> None:
    """Make the blend the rates that every method calls."""
    probes = [gap.probe for gap in layout.system.gaps]

    def function(name: str) -> tuple[Frame, Value, Array, Array]:
        params = [POINTER, POINTER, REAL, POINTER, POINTER]
        frame = Frame(layout, layout.module.function(name, VOID, params))
        time, states, result = frame.code.args[2:]
        return frame, time, Array(states, REAL), Array(result, REAL)

    frame, time, states, result = function("one_side")
    rates_in_place(Scope(frame, time, states), frame, states, result)
    frame.code.give()
    frame, time, states, result = function("gaps")
    for at, value in Scope(frame, time, states).probes(probes):
        result[at] = value
    frame.code.give()
    frame, time, states, result = function("rates")
    _Slides(frame).blend(time, states, result)
    frame.code.give()


def settle(frame: Frame, settle_latches: Callable[[], None]) -> None:
    """Settle as ever. Then end the slides that are over, or begin one where latches flipped."""
    slides, code, system = _Slides(frame), frame.code, frame.system
    before, actual = (frame.reals(f"slots {name}", system.slots) for name in ("before", "after"))
    crossed = frame.reals("crossed gaps", slides.gaps)
    slides.take(slides.near)
    slides.call("gaps", frame.time.get(), frame.slots, crossed)
    for slot in slides.each_slot():
        before[slot] = frame.slots[slot]
    settle_latches()
    for slot in slides.each_slot():
        actual[slot] = frame.slots[slot]
    count = slides.count.get()
    with code.when(count > 0):
        slides.release()
    with code.when(slides.count.get().equals(count) & (count < slides.most)):
        slides.consider(before, actual, crossed)
    for slot in slides.each_slot():
        frame.slots[slot] = actual[slot]
    for gap, latch in slides.each_gap():
        muted(frame)[gap] = (slides.owner[latch] >= 0).to_real()
    tolerance.is_sliding(frame).set((slides.count.get() > 0).to_real())


class _Slides:
    """`own` lists the `count` switches. By slot, `owner` is a latch's switch, and `near` and
    `far` are its values on the two sides."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._code, system = frame, frame.code, frame.system
        self._states, self.gaps = system.moving, total_size(gap.probe for gap in system.gaps)
        self.most = max(1, min(self.gaps, _MOST_KEPT // (self._states + self.gaps)))
        self.count, self._own = frame.integers("slides"), frame.integers("slide gaps", self.most)
        self.owner = frame.integers("slide owners", system.slots)
        self.near, self._far, self.flipped_at, self._marks = (
            frame.reals(f"slide {name}", system.slots) for name in ("near", "far", "flips", "marks")
        )
        # For each switch: its far side's share, and what that adds to the rates and gaps' speeds.
        self._shares = frame.reals("slide shares", self.most)
        self._changes = frame.reals("slide changes", self.most * self._states)
        self._jumps = frame.reals("slide jumps", self.most * self.gaps)

    def each_slot(self) -> Iterator[Value]:
        return self._code.loop(0, self._frame.system.slots)

    def each_gap(self) -> Iterator[tuple[Value, Value]]:
        """And the slot of its latch."""
        latches = self._code.table(_latch_of_gap(self._frame.system).tolist())
        for gap in self._code.loop(0, self.gaps):
            yield gap, latches[gap].to_integer()

    def call(self, name: str, time: Value, states: Array, result: Array) -> None:
        self._code.call(name, VOID, *self._code.args[:2], time, states.pointer, result.pointer)

    def take(self, side: Array, switch: Value | None = None) -> None:
        """Put one switch, or all, on that side."""
        for _, latch in self.each_gap():
            chosen = self.owner[latch] >= 0 if switch is None else self.owner[latch].equals(switch)
            self._frame.slots.after(latch).set(side[latch], chosen)

    def _reassign(self, owner: Operand, successor: Operand) -> None:
        for _, latch in self.each_gap():
            self.owner.after(latch).set(successor, self.owner[latch].equals(owner))

    def blend(self, time: Value, states: Array, result: Array) -> None:
        frame, code, count = self._frame, self._code, self.count.get()
        speeds, noise = frame.reals("slide speeds", self.gaps), tolerance.blend_noise(frame)
        self.take(self.near)
        self.call("one_side", time, states, result)
        with code.when(count > 0):
            self._gap_speeds(time, states, result, speeds)
            for k in code.loop(0, count):
                change, jump = (
                    self._changes.after(k * self._states),
                    self._jumps.after(k * self.gaps),
                )
                self.take(self._far, self._own[k])
                self.call("one_side", time, states, change)
                self.take(self.near, self._own[k])
                self._gap_speeds(time, states, change, jump)
                for gap in code.loop(0, self.gaps):
                    jump[gap] = jump[gap] - speeds[gap]
                for slot in code.loop(0, self._states):
                    change[slot] = change[slot] - result[slot]
                    round_off = abs(change[slot]) * frame.span() * _ROUND_OFF
                    for at in (slot, self._states):
                        noise[at] = round_off.at_least(noise[at])
            self._balance(speeds)
            for k in code.loop(0, count):
                for slot in code.loop(0, self._states):
                    change = self._changes.after(k * self._states)
                    result[slot] = self._shares[k].times_plus(change[slot], result[slot])

    def _gap_speeds(self, time: Value, states: Array, slope: Array, speeds: Array) -> None:
        """By central differences along `slope`."""
        frame, code, span = self._frame, self._code, self._frame.span()
        size, fastest = code.cell(frame.reals("largest").get()), code.cell(1e-300)
        for slot in code.loop(0, self._states):
            size.set(abs(states[slot]).at_least(size.get()))
            fastest.set(abs(slope[slot]).at_least(fastest.get()))
        scale = (size.get() > 0.0).choose(size.get() / fastest.get(), span)
        step = (scale.at_most(span) * 1e-5).at_least(span * 1e-10)
        nudged, behind = frame.reals("slide states", self._states), frame.reals("behind", self.gaps)
        for lead, values in ((step, speeds), (-step, behind)):
            for slot in code.loop(0, self._states):
                nudged[slot] = lead.times_plus(slope[slot], states[slot])
            self.call("gaps", time + lead, nudged, values)
        for gap in code.loop(0, self.gaps):
            speeds[gap] = (speeds[gap] - behind[gap]) / (step * 2.0)

    def _balance(self, speeds: Array) -> None:
        """Shares from 0 to 1 that stop each switch's gap, as far as they can (Gauss-Seidel)."""
        code, count, shares = self._code, self.count.get(), self._shares
        for k in code.loop(0, count):
            shares[k] = 0.0
        sweeps = code.cell(0, INTEGER)
        with code.forever() as loop:
            moved = code.cell(0.0)
            for k in code.loop(0, count):
                gap = self._own[k]
                speed, own_jump = code.cell(speeds[gap]), self._jumps[k * self.gaps + gap]
                for other in code.loop(0, count):
                    speed.set(
                        shares[other].times_plus(self._jumps[other * self.gaps + gap], speed[0])
                    )
                wanted = (shares[k] - speed.get() / own_jump).at_least(0.0).at_most(1.0)
                wanted = (own_jump < 0.0).choose(wanted, 0.0)
                moved.set(abs(wanted - shares[k]).at_least(moved.get()))
                shares[k] = wanted
            sweeps.set(sweeps.get() + 1)
            loop.leave_if((moved.get() < _ROUND_OFF) | (sweeps.get() >= _BLEND_SWEEPS))

    def _blend_here(self) -> None:
        frame = self._frame
        rates(frame, frame.time.get(), frame.slots, frame.reals("slide rates", self._states))

    def _holds(self, k: Value) -> Value:
        return (self._shares[k] > 0.0) & (self._shares[k] < 1.0)

    def release(self) -> None:
        """End the slide along each switch that one side no longer pushes towards."""
        frame, code, marks = self._frame, self._code, self._marks
        self._blend_here()
        values, kept = frame.reals("slide gap values", self.gaps), code.cell(0, INTEGER)
        self.call("gaps", frame.time.get(), frame.slots, values)
        for k in code.loop(0, self.count.get()):
            own, holds = self._own[k], code.cell(self._holds(k).to_real())
            # Latches that flipped together by coincidence may have parted since.
            for _, latch in self.each_gap():
                marks[latch] = self.owner[latch].differs(own).to_real()
            for gap, latch in self.each_gap():
                reach = abs(self._jumps[k * self.gaps + gap]) * frame.span() * STALL_SHARE
                marks.after(latch).set(1.0, abs(values[gap]) <= reach)
            for _, latch in self.each_gap():
                holds.set(holds.get() * marks[latch])
            with code.when(holds.get().equals(0.0)):
                self._reassign(own, _NO_OWNER)
            self._own[kept.get()] = own
            kept.set(kept.get() + holds.get().to_integer())
        self.count.set(kept.get())

    def consider(self, before: Array, actual: Array, crossed: Array) -> None:
        """Slide if only latches flipped, they did so a moment ago too, and both sides push back."""
        frame, code, now = self._frame, self._code, self._frame.time.get()

        def flipped(slot: Value) -> Value:
            return actual[slot].bits().differs(before[slot].bits()) & (self.owner[slot] < 0)

        own, widest = code.cell(-1, INTEGER), code.cell(-math.inf)
        for gap, latch in self.each_gap():
            wider = flipped(latch) & (crossed[gap] > widest.get())
            own.set(gap, wider)
            widest.set(crossed[gap], wider)
            self.owner.after(latch).set(_CANDIDATE, flipped(latch))
            self.near.after(latch).set(before[latch], flipped(latch))
            self._far.after(latch).set(actual[latch], flipped(latch))
        for slot in self.each_slot():
            others = actual[slot].differs(before[slot]) & self.owner[slot].equals(_NO_OWNER)
            own.set(-1, others & ~actual[slot].is_nan())
        with code.when(own.get() >= 0):
            self._add_twins()
            earliest = code.cell(math.inf)
            for slot in self.each_slot():
                with code.when(self.owner[slot].equals(_CANDIDATE)):
                    earliest.set(self.flipped_at[slot].at_most(earliest.get()))
                    self.flipped_at[slot] = now
            with code.when(now - earliest.get() <= frame.span() * STALL_SHARE):
                self._try(own.get())
        self._reassign(_CANDIDATE, _NO_OWNER)

    def _add_twins(self) -> None:
        """The two tests of sign(x) flip apart where x is exactly 0, and yet are one switch."""
        code, twins = self._code, _twin_latches(self._frame.system)
        table = code.table([number for twin in twins for number in twin] or [0.0])
        for at in code.loop(0, len(twins)):
            slot, twin = (table[at * 3 + column].to_integer() for column in range(2))
            with code.when(
                self.owner[slot].equals(_CANDIDATE) & self.owner[twin].equals(_NO_OWNER)
            ):
                alike, near, far = table[at * 3 + 2] > 0.0, self.near[slot], self._far[slot]
                self.owner[twin] = _CANDIDATE
                self.near[twin], self._far[twin] = alike.choose(near, far), alike.choose(far, near)

    def _try(self, own: Value) -> None:
        frame, code, last = self._frame, self._code, self.count.get()
        self._reassign(_CANDIDATE, own)
        self._own[last] = own
        self.count.set(last + 1)
        self._blend_here()
        holds = self._holds(last)
        with code.when(~holds):
            self._reassign(own, _NO_OWNER)
            self.count.set(last)
        now, start = frame.time.get(), frame.job("start")
        at_once = now - start < frame.span() * _ROUND_OFF
        frame.note(Note.SLIDING, 0, holds, at_once.choose(start, now))
        # A store that is empty from the start overshoots zero a little before it slides.
        unborn = frame.reals("largest").get() < tolerance.blend_noise(frame)[self._states]
        frame.reals("notes", 2 * len(Note)).after(2 * Note.OVERDRAWN).set(-1.0, holds & unborn)


def _latch_of_gap(system: System) -> np.ndarray:
    slots = []
    for gap in system.gaps:
        block = system.blocks[gap.latch.name]
        slots.append(block.offset + positions(gap.latch, gap.probe.loops, block.shape))
    return np.concatenate(slots)


def _twin_latches(system: System) -> list[tuple[int, int, bool]]:
    """The pairs of slots that compare the same two values, and whether they face the same way."""
    watched = {gap.latch.name for gap in system.gaps}
    alike: dict[object, list[tuple[int, bool]]] = {}
    for block in system.with_role(Role.LATCH):
        test, loops = block.pieces[0].value, block.pieces[0].loops
        if block.name in watched and isinstance(test, Call) and test.function in _TRUE_ABOVE:
            for at in range(block.size):
                entry = block.offset + at, _TRUE_ABOVE[test.function]
                alike.setdefault((test.args, loops, at), []).append(entry)
    return [
        (slot, twin, other == above)
        for tests in alike.values()
        for slot, above in tests
        for twin, other in tests
        if twin != slot
    ]
