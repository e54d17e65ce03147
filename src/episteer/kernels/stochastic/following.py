"""Emits the watch on a run: peaks, onsets and integrals, at its jumps and between them.

Between two jumps only `t` moves. What depends on `t` is followed there in pieces of its own, so
watching a run never changes it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from episteer.kernels.enclosing import UNTIL
from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm.code import INTEGER, Array, Position, Value, combine
from episteer.kernels.scope import Scope
from episteer.kernels.stochastic.counts import held, least_rate
from episteer.kernels.stochastic.network import Followed, Network
from episteer.kernels.system import total_size

# Lobatto's rule with four points, exact up to the fifth degree.
_NODES = (0.0, (1 - 5**-0.5) / 2, (1 + 5**-0.5) / 2, 1.0)
_WEIGHTS = (1 / 12, 5 / 12, 5 / 12, 1 / 12)
# How far a piece may stray from a straight line, as a share of the largest value so far.
_BEND_FOR_PEAKS, _BEND_FOR_SUMS = 1e-5, 1e-3
# How far the bounds may reach past the samples: any farther, and a pulse could hide there.
_UNSEEN = 0.05
# A piece this share of the horizon, whose bounds leave this area in doubt, is short enough. A
# value that starts from zero, as 1 - exp(-t)*(1 + t) does, has no scale yet to be judged by.
_BRIEF, _NEGLIGIBLE_AREA = 1e-5, 1e-9
_MOST_PIECES = 2_000_000


def shortest_window(frame: Frame, time: Value) -> Value:
    """Adding this to `time` gives the very next number, unless `time` is nearly zero."""
    return (abs(time) * (0.75 * 2.0**-52)).at_least(frame.span() * 2.0**-64)


def observe(frame: Frame, lanes: Value | None) -> None:
    """Count the present values, in all lanes if None.

    A ratio of counts is often 0/0 for a while, which is skipped.
    """
    system, now = frame.system, frame.time.get()
    scope = Scope(frame, now, frame.slots)
    for at, value in scope.probes(system.peaks):
        _offer_peak(frame, at, value, now, lanes)
    for at, value in scope.probes(system.onsets):
        first = (value > 0.0) & _onset(frame, at).get().equals(math.inf)
        _onset(frame, at).set(now, first if lanes is None else lanes & first)


def _offer_peak(frame: Frame, at: Position, value: Value, time: Value, lanes: Value | None) -> None:
    size = total_size(frame.system.peaks)
    peak, peak_time = (frame.reals(name, size).after(at) for name in ("peaks", "peak times"))
    offered = value if lanes is None else lanes.choose(value, -math.inf)
    peak_time.set(time, offered > peak.get())
    # Adding zero keeps LLVM from a masked store, which the next load would have to wait for.
    peak.set(offered.at_least(peak.get()) + 0.0)


def _onset(frame: Frame, at: Position) -> Array:
    return frame.reals("onsets", total_size(frame.system.onsets)).after(at)


def begin(frame: Frame, network: Network, fresh: Value) -> None:
    for name, followed in (("watch", _watched(network)), ("rates", network.timed_rates)):
        size = _size(followed) + 1
        for at in frame.code.loop(0, size) if followed else ():
            frame.reals(f"{name} memory", size).after(at).set(0.0, fresh)


def _watched(network: Network) -> list[Followed]:
    return [*network.timed_integrands, *network.timed_peaks, *network.timed_onsets]


def _size(followed: Sequence[Followed]) -> int:
    return total_size(each.enclosed.probe for each in followed)


def stand_still(frame: Frame, network: Network, lanes: Value, end: Value) -> None:
    """Watch the `lanes` from their own time to `end`, with their counts as they are."""
    now, integrals = frame.time.get(), frame.slots.after(network.first_integral)
    length = end - now if frame.system.dt is None else frame.system.dt
    scope, first = Scope(frame, now, frame.slots), 0
    for probe in network.integrands:
        if all(each.first != first for each in network.timed_integrands):
            for at, value in scope.probes([probe]):
                total = integrals.after(at + first)
                total.set(value.times_plus(length, total.get()), lanes)
        first += probe.size
    if not _watched(network):
        return
    bend = _BEND_FOR_PEAKS if network.timed_peaks else _BEND_FOR_SUMS
    pieces = _Pieces(frame, "watch", _watched(network), bend, network.timed_onsets)
    for taken in pieces.up_to(end, lanes):
        for at, points in pieces.samples(network.timed_integrands):
            total = integrals.after(at)
            total.set(pieces.area(points) + total.get(), taken)
        for at, points in pieces.samples(network.timed_peaks):
            for node, point in zip(_NODES, points, strict=True):
                _offer_peak(frame, at, point, pieces.time_at(node), taken)
        for at, points in pieces.samples(network.timed_onsets):
            pending = taken & _onset(frame, at).get().equals(math.inf)
            _onset(frame, at).set(pieces.time_at(1.0), pending & (points[-1] > 0.0))


def add_up_rates(frame: Frame, network: Network, lanes: Value, end: Value, sums: Array) -> None:
    """The integral up to `end` of each rate that depends on `t`; NaN if it turns negative."""
    timed = network.timed_rates
    for each in timed:
        for at in frame.each(each.first, each.first + each.enclosed.probe.size):
            sums[at] = 0.0
    pieces = _Pieces(frame, "rates", timed, _BEND_FOR_SUMS)
    for taken in pieces.up_to(end, lanes):
        for at, points in pieces.samples(timed):
            area = (_extremes(points)[0] < least_rate(frame)).choose(math.nan, pieces.area(points))
            sums.after(at).set(sums[at] + area, taken)


class _Pieces:
    """Cuts a stretch of time into pieces on which all of `followed` are nearly straight.

    A piece over which one of `onsets` might turn positive is halved until that moment is found.
    """

    def __init__(
        self,
        frame: Frame,
        name: str,
        followed: Sequence[Followed],
        bend: float,
        onsets: Sequence[Followed] = (),
    ) -> None:
        self._frame, self._followed, self._bend, self._onsets = frame, followed, bend, onsets
        self._count = _size(followed)
        self._scales = frame.reals(f"{name} memory", self._count + 1)
        self._pace = self._scales.after(self._count)
        self._values = frame.reals(f"{name} samples", (len(_NODES) + 2) * self._count)
        self._start = frame.code.cell(frame.time.get())

    def time_at(self, node: Value | float) -> Value:
        start, end = self._start.get(), held(self._frame, UNTIL.name).get()
        node = self._frame.code.constant(node, start.type)
        return (node < 1.0).choose(node.times_plus(end - start, start), end)

    def area(self, points: Sequence[Value]) -> Value:
        return combine(_WEIGHTS, points) * (self.time_at(1.0) - self._start.get())

    def samples(self, some: Sequence[Followed]) -> Iterator[tuple[Position, list[Value]]]:
        """Loop over the places of `some` among the results, and their values at the nodes."""
        for at, row in self._rows(some):
            yield at, self._points(row)

    def _rows(self, some: Sequence[Followed]) -> Iterator[tuple[Position, Position]]:
        row = 0
        for each in self._followed:
            if any(each is wanted for wanted in some):
                for at in self._frame.each(0, each.enclosed.probe.size):
                    yield at + each.first, at + row
            row += each.enclosed.probe.size

    def _points(self, row: Position) -> list[Value]:
        return [self._values[row + node * self._count] for node in range(len(_NODES))]

    def _bounds(self, row: Position) -> list[Value]:
        return [self._values[row + (len(_NODES) + side) * self._count] for side in (0, 1)]

    def up_to(self, end: Value, lanes: Value) -> Iterator[Value]:
        """Use in a `for` statement. Gives the lanes that take the present piece."""
        frame, code = self._frame, self._frame.code
        tries, fuel = code.cell(0, INTEGER), frame.integers("fuel").lane(0)
        with code.forever() as loop:
            start = self._start.get()
            going = lanes & frame.running() & (start < end)
            loop.leave_if(~going.any())
            shortest = shortest_window(frame, start)
            pace = (self._pace.get() > 0.0).choose(self._pace.get(), frame.span())
            pace = pace.at_least(shortest)
            until = (start + pace).at_most(end)
            held(frame, UNTIL.name).set(until)
            self._sample()
            strain = self._strain()
            taken = going & ((strain <= 1.0) | (pace <= shortest))
            yield taken
            for _, row in self._rows(self._followed):
                self._scales.after(row).set(self._scale(row), taken)
            self._start.set(until, taken)
            self._pace.set(pace * 2.0, taken & (strain < 0.25) & (until < end))
            self._pace.set(pace.at_most(until - start) * 0.5, going & ~taken)
            tries.set(tries.get() + 1)
            fuel.set(fuel.get() - 1)
            frame.status.set(Status.CHATTERING, going & (tries.get() > _MOST_PIECES))

    def _sample(self) -> None:
        frame, nodes = self._frame, self._frame.code.table(_NODES)
        probes, lows, highs = zip(*(each.enclosed for each in self._followed), strict=True)
        for node in frame.code.loop(0, len(_NODES)):
            for at, value in Scope(frame, self.time_at(nodes[node]), frame.slots).probes(probes):
                self._values[node * self._count + at] = value
        for at, value in Scope(frame, self._start.get(), frame.slots).probes([*lows, *highs]):
            self._values[at + len(_NODES) * self._count] = value

    def _scale(self, row: Position) -> Value:
        size = _extremes([abs(point) for point in self._points(row)])[1]
        return (size < math.inf).choose(size.at_least(self._scales[row]), self._scales[row])

    def _strain(self) -> Value:
        """Above 1 where the piece is too long."""
        strain = self._frame.code.cell(0.0, self._frame.real)
        length = self.time_at(1.0) - self._start.get()
        brief = length <= self._frame.span() * _BRIEF
        for _, row in self._rows(self._followed):
            points, (low, high) = self._points(row), self._bounds(row)
            least, most = _extremes(points)
            per_scale = 1.0 / self._scale(row).at_least(1e-200)
            per_scale = (brief & ((high - low) * length <= _NEGLIGIBLE_AREA)).choose(0.0, per_scale)
            misses = [(high - most) / _UNSEEN, (least - low) / _UNSEEN]
            for node, point in zip(_NODES[1:-1], points[1:-1], strict=True):
                straight = (points[-1] - points[0]).times_plus(node, points[0])
                misses.append(abs(point - straight) / self._bend)
            for miss in misses:
                strain.set((miss * per_scale).at_least(strain.get()))
        for at, row in self._rows(self._onsets):
            pending = _onset(self._frame, at).get().equals(math.inf)
            strain.set(math.inf, pending & (self._bounds(row)[1] > 0.0))
        return strain.get()


def _extremes(points: Sequence[Value]) -> tuple[Value, Value]:
    least = most = points[0]
    for point in points[1:]:
        least, most = point.at_most(least), point.at_least(most)
    return least, most
