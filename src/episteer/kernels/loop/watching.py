"""Emits the watch on the continuous solution: where a switch flips, peaks, and onsets."""

from __future__ import annotations

import math
from collections.abc import Sequence

from episteer.kernels.frame import Frame, Note
from episteer.kernels.llvm.code import REAL, Array, Code, Position, Value
from episteer.kernels.loop import bernstein, dense
from episteer.kernels.loop.bernstein import POINTS
from episteer.kernels.scope import Scope, temporary
from episteer.kernels.system import Block, Probe, Role, System, total_size
from episteer.model.checks import positions
from episteer.model.expressions import Ref, names_in

# A gap must exceed its own round-off, so that the test has truly changed where the step ends.
_ROUND_OFF = 2.0**-46
_MISFIT_PER_RTOL = 10.0
_MOST_LISTED_PEAKS = 1000
# A pole, or mere round-off, fits no polynomial, so a misfit is let pass in a step shorter than
# this share of the horizon. In a rough job, more than a few such steps are noted.
_SHORTEST_FOR_FIT, _SHORTEST_FOR_ROUGH_FIT, _FEW_MISFITS = 1e-9, 1 / 4096, 100


def _peaks(frame: Frame) -> tuple[Array, Array]:
    size = total_size(frame.system.peaks)
    return frame.reals("peaks", size), frame.reals("peak times", size)


def _onsets(frame: Frame) -> Array:
    return frame.reals("onsets", total_size(frame.system.onsets))


def begin(frame: Frame, fresh: Value) -> None:
    for at in frame.code.loop(0, total_size(frame.system.peaks)):
        _peaks(frame)[0].after(at).set(-math.inf, fresh)
    for at in frame.code.loop(0, total_size(frame.system.onsets)):
        _onsets(frame).after(at).set(math.inf, fresh)
    for name, probes in _watched(frame).items() if frame.system.curved else ():
        for at in frame.code.loop(0, total_size(probes)):
            frame.reals(f"{name} sizes", total_size(probes)).after(at).set(0.0, fresh)
        frame.reals("misfits").set(0.0, fresh)


def _watched(frame: Frame) -> dict[str, list[Probe]]:
    system = frame.system
    return {"gaps": [gap.probe for gap in system.gaps], "probes": [*system.peaks, *system.onsets]}


def observe_point(frame: Frame, scope: Scope, lanes: Value) -> None:
    """Count the present values towards the peaks and onsets."""
    for at, value in scope.probes(frame.system.peaks):
        _offer_peak(frame, at, value, frame.time.get(), lanes)
    for at, value in scope.probes(frame.system.onsets):
        onset = _onsets(frame).after(at)
        pending = lanes & onset.get().equals(math.inf)
        onset.set(value.is_nan().choose(value, frame.time.get()), pending & ~(value <= 0.0))


def _offer_peak(frame: Frame, at: Position, value: Value, time: Value, lanes: Value) -> None:
    """A NaN takes the peak and keeps it."""
    peak, peak_time = (array.after(at) for array in _peaks(frame))
    higher = lanes & ((value > peak.get()) | value.is_nan())
    peak.set(value, higher)
    peak_time.set(time, higher)


class Watch:
    """Looks at one attempted step of length `size`, whose dense output is in the workspace.

    `reach` is the share of the step before the first switch. `misfit` is above 1 where the step
    is too long for the watched expressions to be followed accurately.
    """

    def __init__(self, frame: Frame, size: Value, lanes: Value, muted: Array | None = None) -> None:
        self._frame, self._size = frame, size
        system, code = frame.system, frame.code
        self._misfit = code.cell(0.0, frame.real)
        self.reach = code.constant(1.0, frame.real)
        if system.gaps:
            gaps = self._sample("gaps")
            self.reach = self._first_switch(gaps, lanes, muted)
        self._only_states = _watches_only_states(system)
        if (system.peaks or system.onsets) and not self._only_states:
            self._samples = self._sample("probes")
        rough = frame.job("rough").equals(1)
        long_enough = size > frame.span() * rough.choose(_SHORTEST_FOR_ROUGH_FIT, _SHORTEST_FOR_FIT)
        self.misfit = long_enough.choose(self._misfit.get(), 0.0)
        if system.curved:
            misfits = frame.reals("misfits")
            let_pass = lanes & rough & ~long_enough & (self._misfit.get() > 1.0)
            misfits.set(misfits.get() + 1.0, let_pass)
            many = lanes & (misfits.get() > float(_FEW_MISFITS))
            with code.when(many, rarely=True):
                frame.note(Note.ROUGH, 0, many, frame.time.get())

    def _sample(self, name: str) -> Array:
        """Item POINTS*i + k is value i at node k of the step's reach."""
        frame, code, system = self._frame, self._frame.code, self._frame.system
        probes = _watched(frame)[name]
        samples = frame.reals(f"{name} samples", POINTS * total_size(probes))
        names = set().union(*(names_in(probe.value) for probe in probes))
        used = system.needs(names, through_latches=True)
        for number in code.loop(0, POINTS):
            x = self.reach * _nodes(code)[number]
            states = temporary(frame, "sampled states", system.moving)
            for start, stop in _joined(
                [b for b in system.with_role(Role.MOVING) if b.name in used]
            ):
                for slot in frame.each(start, stop):
                    states[slot] = dense.value_within(frame, slot, x)
            scope = Scope(frame, x.times_plus(self._size, frame.time.get()), states)
            for at, value in scope.probes(probes):
                samples[at * POINTS + number] = value
        first = 0
        for probe in probes:
            if probe in system.curved:
                for at in code.each(first, first + probe.size, unrolled=False):
                    sizes = frame.reals(f"{name} sizes", total_size(probes))
                    self._check_fit(_points(samples, at), sizes.after(at))
            first += probe.size
        return samples

    def _check_fit(self, points: list[Value], largest_seen: Array) -> None:
        largest_seen.set(abs(points[0]), abs(points[0]) > largest_seen.get())
        size = bernstein.largest([abs(point) for point in points])
        noise = largest_seen.get().at_most(1e100).times_plus(_ROUND_OFF, 1e-300)
        allowed = size.times_plus(self._frame.job("rtol") * _MISFIT_PER_RTOL, noise)
        misfit = bernstein.misfit(points) / allowed
        partly_defined = misfit.is_nan() & ~(points[0].is_nan() & points[-1].is_nan())
        self._misfit.set(partly_defined.choose(1e6, misfit).at_least(self._misfit.get()))

    def _polynomial(self, points: list[Value]) -> Array:
        polynomial = self._frame.reals("polynomial", POINTS)
        for k, point in enumerate(points):
            polynomial[k] = point
        return polynomial

    def _first_switch(self, samples: Array, lanes: Value, muted: Array | None) -> Value:
        frame, code = self._frame, self._frame.code
        reach = frame.reals("reach")
        reach.set(1.0)
        for at in code.loop(0, total_size(gap.probe for gap in frame.system.gaps)):
            points = _points(samples, at)
            noise = bernstein.largest([abs(point) for point in points]) * _ROUND_OFF
            noise += points[0].at_least(0.0)
            shifted = [point - noise for point in bernstein.coefficients(points)]
            suspect = lanes & (bernstein.largest(shifted) > 0.0)
            if muted is not None:
                suspect &= muted[at].equals(0.0)
            with code.when(suspect):
                polynomial = self._polynomial(shifted)
                for lane in code.lanes_of(suspect):
                    found = bernstein.first_positive(code, polynomial.lane(lane))
                    reach.lane(lane).set(found.at_most(reach.lane(lane).get()))
        # If round-off keeps a test from changing, each further attempt goes a little farther.
        stalls = frame.reals("stalls").get().at_most(8.0).to_integer()
        least = ((stalls * 2 + (1023 - 50)) << 52).from_bits()
        # A step can be so short that a share of it would not move the clock.
        scale = abs(frame.time.get()).at_most(frame.span()) / self._size
        least = (least * scale.at_least(1.0)).at_most(0.99)
        return reach.get().at_least(least)

    def accept(self, lanes: Value, end: Value) -> None:
        """Count the step, which ends at the time `end`, towards the peaks and onsets."""
        frame, code = self._frame, self._frame.code
        peaks, onsets = total_size(frame.system.peaks), total_size(frame.system.onsets)
        if self._only_states:
            self._track_states(lanes, end)
            return
        for at in code.loop(0, peaks) if peaks else ():
            self._track_peak(at, _points(self._samples, at), lanes, end)
        for at in code.loop(0, onsets) if onsets else ():
            self._track_onset(at, _points(self._samples, at + peaks), lanes, end)

    def _track_states(self, lanes: Value, end: Value) -> None:
        """Most steps plainly hold no summit of a state, and then its ends are enough."""
        frame, code, terms = self._frame, self._frame.code, dense.storage(self._frame)
        slots = code.table(_peak_slots(frame.system))
        for at in code.loop(0, total_size(frame.system.peaks)):
            slot = slots[at].to_integer()
            plain = lanes & dense.is_monotone(frame, slot)
            _offer_peak(frame, at, terms[slot], frame.time.get(), plain)
            _offer_peak(frame, at, dense.value_within(frame, slot, 1.0), end, plain)
            with code.when(lanes & ~plain):
                points = frame.reals("state samples", POINTS)
                for k in code.loop(0, POINTS):
                    points[k] = dense.value_within(frame, slot, _nodes(code)[k])
                self._track_peak(at, _points(points, 0), lanes & ~plain, end)

    def _track_peak(self, at: Value, points: list[Value], lanes: Value, end: Value) -> None:
        frame, code, start = self._frame, self._frame.code, self._frame.time.get()
        # A ratio may be 0/0 at the very start, and still have a peak.
        _offer_peak(frame, at, points[0], start, lanes & ~points[0].is_nan())
        _offer_peak(frame, at, points[-1], end, lanes)
        peak, peak_time = (array.after(at) for array in _peaks(frame))
        coefficients = bernstein.coefficients(points)
        suspect = lanes & (bernstein.largest(coefficients[1:-1]) > bernstein.with_slack(peak.get()))
        with code.when(suspect):
            polynomial = self._polynomial(coefficients)
            summit = Array(frame.reals("summit", 2).pointer, REAL)
            for lane in code.lanes_of(suspect):
                summit[0], summit[1] = peak.lane(lane).get(), -1.0
                bernstein.raise_summit(code, polynomial.lane(lane), summit)
                with code.when(summit[1] >= 0.0):
                    peak.lane(lane).set(summit[0])
                    peak_time.lane(lane).set(self._time_at(summit[1], lane, end))

    def _track_onset(self, at: Value, points: list[Value], lanes: Value, end: Value) -> None:
        code, onset = self._frame.code, _onsets(self._frame).after(at)
        pending = lanes & onset.get().equals(math.inf)
        onset.set(math.nan, pending & points[-1].is_nan())
        coefficients = bernstein.coefficients(points)
        suspect = pending & (bernstein.largest(coefficients) > 0.0)
        with code.when(suspect):
            polynomial = self._polynomial(coefficients)
            for lane in code.lanes_of(suspect):
                found = bernstein.first_positive(code, polynomial.lane(lane))
                onset.lane(lane).set(self._time_at(found, lane, end), found <= 1.0)

    def _time_at(self, x: Value, lane: Position, end: Value) -> Value:
        start = self._frame.time.lane(lane).get()
        return x.times_plus(end.lane(lane) - start, start)


def _watches_only_states(system: System) -> bool:
    states = {block.name for block in system.with_role(Role.MOVING)}
    plain = all(isinstance(p.value, Ref) and p.value.name in states for p in system.peaks)
    few = 0 < total_size(system.peaks) <= _MOST_LISTED_PEAKS
    return plain and few and not (system.gaps or system.onsets)


def _peak_slots(system: System) -> list[float]:
    slots = []
    for probe in system.peaks:
        assert isinstance(probe.value, Ref)
        block = system.blocks[probe.value.name]
        slots += list(block.offset + positions(probe.value, probe.loops, block.shape))
    return slots


def _nodes(code: Code) -> Array:
    return code.table([bernstein.node(number) for number in range(POINTS)])


def _points(samples: Array, at: Position) -> list[Value]:
    first = samples.after(at * POINTS)
    return [first[k] for k in range(POINTS)]


def _joined(blocks: Sequence[Block]) -> list[tuple[int, int]]:
    """The slots of `blocks` as few ranges."""
    ranges: list[tuple[int, int]] = []
    for block in blocks:
        start = ranges.pop()[0] if ranges and ranges[-1][1] == block.offset else block.offset
        ranges.append((start, block.offset + block.size))
    return ranges
