"""R0 where seasons or pulses repeat: the number by which new infections must be divided for a
trace of infection to come back to its size after each cycle (Bacaër; Wang and Zhao).

Arrays have a last axis of cases, and all cases are run as one batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.analysis.dynamics.rhythm import Rhythm
from episteer.analysis.dynamics.system import NotApplicable, Snapshot, by_name
from episteer.analysis.r0.disease_free import Fate
from episteer.analysis.r0.invasion import SCALE, Arrays, Invasion
from episteer.analysis.r0.next_generation import NextGeneration
from episteer.analysis.r0.rates import IMMUNE
from episteer.model.arrays import flatten
from episteer.model.expressions import Time, call, walk
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, SETTABLE, Event, Kind
from episteer.simulation.simulate import simulate

_MOST_BASIS = 64
_MOST_WORK = 3_000_000
_MOST_TRIALS = 60
# A phase at which no event is likely to fall.
_PHASE = 0.0381966
_SAMPLES = 48


class Floquet:
    """If a population has no cycle with somebody susceptible, all are `held` as they start."""

    def __init__(
        self, system: Snapshot, generations: NextGeneration, rhythm: Rhythm, arrays: Arrays
    ) -> None:
        self._system, self._generations, self.rhythm = system, generations, rhythm
        self.period, first = rhythm.period, system.lagged.start
        self._start = first if system.discrete else first + _PHASE * self.period
        self._invasion = self._built(False)
        names = [v.name for v in system.lagged.of_kind(*SETTABLE)]
        begun = dict(arrays)
        if self._start > first and rhythm.events:
            moved = [
                n
                for n in names
                if any(n == p.target.name for e in rhythm.events for p in e.assignments)
            ]
            early = self._invasion.run(arrays, first, [self._start], moved)
            begun |= {name: array[0] for name, array in early.items()}
        work = _MOST_WORK // (len(system.start) + 20)
        self._arrays, rests = self._invasion.settled(begun, self._start, self.period, work)
        hosts = generations.infection.susceptible
        left, had = (
            flatten(system.lagged, a, Kind.STATE)[hosts].sum(axis=0) for a in (self._arrays, arrays)
        )
        held = ~rests | (left < 1e-9 * had)
        self.held, self.all_held = bool(held.any()), bool(held.all())
        self.fate = Fate.EMPTIED if rests.all() else Fate.UNSETTLED
        if self.held:
            self._invasion, self._arrays = self._built(True), begun
        self._cases = max(array.shape[-1] for array in self._arrays.values())

    def _built(self, held: bool) -> Invasion:
        generations, events = self._generations, self.rhythm.events
        key = ("invasion", id(generations), held, tuple(map(id, events)))
        return self._system.lagged.memo(
            key, lambda: generations.invasion(_lasting(events, self._system.lagged), held)
        )

    @property
    def varies(self) -> bool:
        """Whether the trace feels the cycle at all."""
        model = self._invasion.model
        felt = {v.name for v in (*self._invasion.relevant(), *self._invasion.traces)}
        flows = [
            flow.name for flow in model.flows if any(c.state.name in felt for c in flow.changes)
        ]
        used = [model.by_name[name] for name in model.needs(flows)]
        pieces = (piece for v in used if v.kind in COMPUTED for piece in v.definition)
        pulsed = any(p.target.name in felt for event in model.events for p in event.assignments)
        return pulsed or any(isinstance(node, Time) for p in pieces for node in walk(p.value))

    def number(self, guess: Any) -> np.ndarray:
        """R0 for each case. It is infinite if infection lasts without new cases."""
        with np.errstate(all="ignore"):
            first = np.resize(np.where(guess > 0, np.divide(1, guess), 1.0), self._cases)
            return 1 / _root(lambda scale: self.growth({SCALE: scale}), first)

    def herd_threshold(self, number: float) -> float:
        def growth(left: np.ndarray) -> np.ndarray:
            return self.growth({IMMUNE: 1 - left})

        if growth(np.array([1e-9]))[0] > 0:
            return math.nan
        return 1 - float(_root(growth, np.array([1 / number]))[0])

    def growth(self, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        """The logarithm of the factor by which a trace grows in a cycle."""
        arrays = {**self._arrays, **extras}
        size = sum(variable.size for variable in self._invasion.traces)
        if size > _MOST_BASIS or self._invasion.model.delays:
            return self._by_long_runs(arrays, size)
        # Positive starts keep the solver's error relative, however far the trace falls.
        starts = np.eye(size) + 1
        many = {n: np.repeat(a, size, -1) if a.shape[-1] > 1 else a for n, a in arrays.items()}
        ends = self._traces(many, np.tile(starts, self._cases), [1])[0]
        cycles = ends.reshape(size, -1, size).transpose(1, 0, 2) @ np.linalg.inv(starts)
        finite = np.isfinite(cycles).all(axis=(1, 2))
        factors = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], cycles, 0.0))).max(
            axis=1
        )
        return np.where(finite, np.log(factors), np.inf)

    def _by_long_runs(self, arrays: Arrays, size: int) -> np.ndarray:
        """The trace's own shape takes over in time. A delay's history must not be cut."""
        for turns in (8, 32, 128):
            ends = self._traces(arrays, np.ones((size, self._cases)), turns + np.arange(3))
            logs = np.log(np.abs(ends).sum(axis=1))
            found = np.diff(logs, axis=0)
            far = ~np.isfinite(found).all(axis=0) | (np.abs(logs[-1]) > 30)
            if (far | (np.abs(found[1] - found[0]) < 1e-8 + 1e-3 * np.abs(found[1]))).all():
                return np.where(far, np.nan_to_num(logs[-1], nan=np.inf) / (turns + 2), found[1])
        raise NotApplicable("the growth of a small infection over the cycles did not settle")

    def _traces(self, arrays: Arrays, starts: np.ndarray, turns: Any) -> np.ndarray:
        """With shape (turns, traces, cases)."""
        given = by_name(self._invasion.traces, starts)
        times = self._start + self.period * np.asarray(turns, dtype=float)
        ends = self._invasion.run({**arrays, **given}, self._start, times, given)
        return np.concatenate([x.reshape(len(times), -1, x.shape[-1]) for x in ends.values()], 1)

    def full_growth(self) -> float:
        """The like of `growth` for a small infection in the model itself; NaN if it cannot tell."""
        system, traces = self._system, self._invasion.traces
        size, dt = sum(variable.size for variable in traces), system.lagged.dt
        turns = 3 if not self._invasion.model.delays else 8
        shares = np.arange(1, _SAMPLES * turns + 1) / _SAMPLES
        if dt:
            shares = np.unique(np.ceil(shares * self.period / dt - 1e-9)) * dt / self.period
        course = np.abs(self._traces(self._arrays, np.ones((size, 1)), shares)).sum(axis=(1, 2))
        seed = 1e-7 * system.size / max(course.max(), size)
        if self.held or not seed * course.min() > 1e-13 * system.size * bool(dt) + 1e-200:
            return math.nan
        model = system.lagged.memo(("cycling", id(self._invasion)), self._cycling)
        names = [variable.name.removesuffix("'") for variable in traces]
        values = {v.name: self._arrays[v.name][..., 0] for v in model.of_kind(*SETTABLE)}
        times = self._start + self.period * np.array([turns - 1, turns])
        given = values | dict.fromkeys(names, np.array([0.0, seed]))
        for name in names:
            given[name] = np.multiply.outer(given[name], np.ones(model.by_name[name].shape))
        run = simulate(model, start=self._start, times=times, values=given, rtol=1e-9)
        sizes = [np.abs(run[name]).reshape(2, 2, -1).sum(axis=2) for name in names]
        imported, seeded = np.sum(sizes, axis=0)
        expected = np.log(course[-1] / course[np.abs(shares - turns + 1).argmin()])
        if imported.any():
            return math.nan
        return float(np.log(seeded[1] / seeded[0]) - expected + self.growth({})[0])

    def _cycling(self) -> Model:
        events = _lasting(self.rhythm.events, self._system.lagged)
        events = [replace(event, fires_at_start=False) for event in events]
        return replace(self._system.lagged, events=tuple(events), text="")


def _lasting(events: tuple[Event, ...], model: Model) -> list[Event]:
    """The events as if they had always been repeated, each first due just after the start."""

    def first(event: Event) -> Any:
        ahead = call("div", call("sub", event.trigger, model.start), event.period)  # type: ignore[arg-type]
        skipped = call("sub", call("ceil", call("sub", ahead, 1e-12)), 1)
        return call("sub", event.trigger, call("mul", skipped, event.period))  # type: ignore[arg-type]

    return [replace(event, trigger=first(event)) if event.period else event for event in events]


def _root(growth: Callable[[np.ndarray], np.ndarray], first: np.ndarray) -> np.ndarray:
    """Where a rising function of a positive number is 0: secant steps, kept within a bracket."""
    low, high = np.zeros(len(first)), np.full(len(first), np.inf)
    point, done = np.array(first), np.zeros(len(first), dtype=bool)
    before = previous = np.full(len(first), np.nan)
    for _ in range(_MOST_TRIALS):
        value = growth(point)
        low, high = np.where(value < 0, point, low), np.where(value > 0, point, high)
        secant = point - value * (point - before) / (value - previous)
        secant = np.where(np.isnan(before), point * (1 - 0.02 * np.sign(value)), secant)
        halved = np.where(low == 0, high / 8, np.where(high < np.inf, np.sqrt(low * high), 8 * low))
        inside = (secant > np.maximum(low, point / 8)) & (secant < np.minimum(high, 8 * point))
        ahead = np.where(value == 0, point, np.where(inside, secant, halved))
        ahead = np.where(done, point, ahead)
        done |= (np.abs(ahead - point) <= 1e-9 * point) | (ahead < 1e-12) | (ahead > 1e12)
        before, previous, point = point, value, ahead
        if done.all():
            break
    return np.where(
        done, np.where(point < 1e-12, 0.0, np.where(point > 1e12, np.inf, point)), np.nan
    )
