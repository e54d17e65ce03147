"""Motion along a switch that both of its sides push the run back onto.

With `if(S > 0, 100, 0)` out of S and a smaller flow into it, the test would flip without end.
The limit of ever faster flipping is a blend of the two sides that keeps the run on the switch
(Filippov's solution), and that is what is computed here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from episteer.kernels.loop.events import STALL_SHARE
from episteer.kernels.parts import Parts
from episteer.kernels.system import Role, System
from episteer.model.checks import positions
from episteer.model.expressions import Call

_BLEND_SWEEPS = 50
_TRUE_ABOVE = {"gt": True, "ge": True, "lt": False, "le": False}


@dataclass
class _Switch:
    """The latch `slots` that flip together, and their values on the near and the far side.

    `gap` is the one that grows on the near side, and `gaps` are all that watch these latches.
    """

    slots: np.ndarray
    near: np.ndarray
    far: np.ndarray
    gap: int
    gaps: np.ndarray


class Sliding:
    def __init__(self, parts: Parts, span: float) -> None:
        self._parts, self._span = parts, span
        self._switches: list[_Switch] = []
        self._flipped_at: dict[bytes, float] = {}
        self.since: float | None = None
        # How much each rate differs between the sides of a switch that was slid along.
        self.jumps = np.zeros(parts.system.moving)
        owners = [np.empty(0, dtype=np.int64)]
        for gap in parts.system.gaps:
            block = parts.system.blocks[gap.latch.name]
            owners.append(block.offset + positions(gap.latch, gap.probe.loops, block.shape))
        self._latch_of_gap = np.concatenate(owners)
        self._twins = _twin_latches(parts.system)

    @property
    def active(self) -> bool:
        return bool(self._switches)

    def rates(self, time: float, states: np.ndarray) -> np.ndarray:
        if not self._switches:
            return self._parts.rates(time, states)
        return self._blend(self._switches, time, states)[0]

    def settle(self) -> bool:
        """Settle the kernel after a step. True if the rates go on smoothly."""
        parts = self._parts
        self._take_near_sides(self._switches)
        before = parts.slots.copy()
        crossed = parts.gaps(parts.time[0], parts.states) if self._latch_of_gap.size else None
        parts.settle()
        if crossed is None:
            return bool((parts.slots == before).all())
        actual = parts.slots.copy()
        self._take_near_sides(self._switches)
        changed = np.flatnonzero(parts.slots != before)
        count = len(self._switches)
        self._release()
        released = len(self._switches) < count
        if not released and changed.size and np.isin(changed, self._latch_of_gap).all():
            self._consider(changed, before[changed], actual[changed], crossed)
        parts.slots[:] = actual
        muted = parts.view("muted")
        muted[:] = 0
        for switch in self._switches:
            muted[switch.gaps] = 1
        return not (changed.size or released)

    def _take_near_sides(self, switches: list[_Switch]) -> None:
        for switch in switches:
            self._parts.slots[switch.slots] = switch.near

    def _consider(
        self, slots: np.ndarray, near: np.ndarray, far: np.ndarray, crossed: np.ndarray
    ) -> None:
        """Start to slide if these latches flipped a moment ago too, and both sides push back."""
        parts, time = self._parts, self._parts.time[0]
        flipped = np.flatnonzero(np.isin(self._latch_of_gap, slots))
        slots, near, far = self._with_twins(slots, near, far)
        last = self._flipped_at.get(slots.tobytes(), -np.inf)
        self._flipped_at[slots.tobytes()] = time
        if time - last > STALL_SHARE * self._span:
            return
        gaps = np.flatnonzero(np.isin(self._latch_of_gap, slots))
        switch = _Switch(slots, near, far, int(flipped[crossed[flipped].argmax()]), gaps)
        shares = self._blend([*self._switches, switch], time, parts.states.copy())[1]
        if 0 < shares[-1] < 1:
            self._switches.append(switch)
            self.since = time if self.since is None else self.since

    def _with_twins(
        self, slots: np.ndarray, near: np.ndarray, far: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two tests of sign(x) flip apart where x is exactly 0, and yet are one switch."""
        sides = dict(zip(slots.tolist(), zip(near, far, strict=True), strict=True))
        for slot, (here, there) in list(sides.items()):
            for twin, alike in self._twins.get(slot, ()):
                sides.setdefault(twin, (here, there) if alike else (there, here))
        slots = np.array(sorted(sides))
        near, far = np.array([sides[slot] for slot in slots.tolist()]).T
        return slots, near, far

    def _release(self) -> None:
        """End the slide along each switch that one side no longer pushes towards."""
        if not self._switches:
            return
        time, states = self._parts.time[0], self._parts.states.copy()
        _, shares, jumps = self._blend(self._switches, time, states)
        gaps = self._parts.gaps(time, states)
        kept = []
        for switch, share, jump in zip(self._switches, shares, jumps, strict=True):
            # Switches that flipped together by coincidence may have parted since.
            drift = np.abs(gaps[switch.gaps]) / (np.abs(jump[switch.gaps]) * self._span + 1e-300)
            latches = self._latch_of_gap[switch.gaps]
            together = all(drift[latches == slot].min() < STALL_SHARE for slot in switch.slots)
            if 0 < share < 1 and together:
                kept.append(switch)
        self._switches = kept

    def _blend(
        self, switches: list[_Switch], time: float, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates, each far side's share in them, and how each changes the gaps' speeds."""
        parts = self._parts
        self._take_near_sides(switches)
        near = parts.rates(time, states)
        fars = []
        for switch in switches:
            parts.slots[switch.slots] = switch.far
            fars.append(parts.rates(time, states))
            parts.slots[switch.slots] = switch.near
        self.jumps = np.fmax(self.jumps, np.abs(np.array(fars) - near).max(axis=0))
        speeds = self._gap_speeds(time, states, near)
        jumps = np.array([self._gap_speeds(time, states, far) - speeds for far in fars])
        own = [switch.gap for switch in switches]
        shares = _balance(speeds[own], jumps[:, own].T)
        return near + shares @ (np.array(fars) - near), shares, jumps

    def _gap_speeds(self, time: float, states: np.ndarray, slope: np.ndarray) -> np.ndarray:
        size = max(np.abs(states).max(), self._parts.view("largest")[0])
        step = 1e-5 * min(self._span, size / (np.abs(slope).max() + 1e-300) or self._span)
        step = max(step, 1e-10 * self._span)
        ahead = self._parts.gaps(time + step, states + step * slope)
        return (ahead - self._parts.gaps(time - step, states - step * slope)) / (2 * step)


def _twin_latches(system: System) -> dict[int, list[tuple[int, bool]]]:
    """For a latch's slot, all that compare the same two values, and if they face the same way."""
    watched = {gap.latch.name for gap in system.gaps}
    alike: dict[object, list[tuple[int, bool]]] = {}
    for block in system.with_role(Role.LATCH):
        test, loops = block.pieces[0].value, block.pieces[0].loops
        if block.name in watched and isinstance(test, Call) and test.function in _TRUE_ABOVE:
            for at in range(block.size):
                entry = block.offset + at, _TRUE_ABOVE[test.function]
                alike.setdefault((test.args, loops, at), []).append(entry)
    return {
        slot: [(twin, other == above) for twin, other in tests]
        for tests in alike.values()
        for slot, above in tests
    }


def _balance(speeds: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Shares from 0 to 1 that bring speeds + jumps @ shares to zero, as far as they can."""
    shares = np.zeros(len(speeds))
    for _ in range(_BLEND_SWEEPS):
        previous = shares.copy()
        for k in np.flatnonzero(np.diag(jumps) < 0):
            wanted = shares[k] - (speeds[k] + jumps[k] @ shares) / jumps[k, k]
            shares[k] = min(max(wanted, 0.0), 1.0)
        if np.abs(shares - previous).max() < 1e-14:
            break
    return shares
