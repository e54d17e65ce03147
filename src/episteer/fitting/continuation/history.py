"""What a delay would read from before the cut, as polynomials between knots.

Each run has its own knots, which lie on its jumps and corners.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from episteer.fitting.continuation.unbroken import Carried, Unbroken, as_let, cannot_carry, counting
from episteer.kernels.history.shifting import changes, with_computed
from episteer.kernels.rewriting import over
from episteer.kernels.system import Probe
from episteer.language.constants import constant_value
from episteer.model.expressions import Call, Expr, Index, Loop, Ref, Sum, Time, call, walk
from episteer.model.model import Model
from episteer.model.moving import with_moving
from episteer.model.parts import Group, Kind
from episteer.progress import checkpoint
from episteer.simulation.simulate import simulate

# The error may be this share of a value's range, and a hundredth of that of its size.
TOLERANCE = 1e-8
MAX_NUMBERS = 16_000
_TERMS, _PARTS, _FINEST, _MOST_SAMPLES = 8, 8, 1e-10, 20_000_000
_NODES = (1 - np.cos(np.linspace(0, np.pi, 12))) / 2
_BASIS = np.linalg.qr(np.vander(_NODES, _TERMS))[0]
Use = tuple[Call, tuple[Loop, ...]]
Sampler = Callable[[np.ndarray], np.ndarray]


class _Stretch(NamedTuple):
    """Samples, of shape (times, elements), that one polynomial fits."""

    times: np.ndarray
    values: np.ndarray


class _Table(NamedTuple):
    """The names of the params, and the indices of the delayed value in them."""

    knots: str
    terms: str
    pieces: int
    degree: int
    indices: tuple[Index, ...]
    first: str | None  # the value at the old start, if a delay needs it
    whole: bool  # it reaches back to the old start


class Histories:
    """For each of `uses`: a delay, and the loops that it stands in."""

    def __init__(self, unbroken: Unbroken, carried: Carried, uses: Iterable[Use]) -> None:
        if unbroken.reached is not None:
            raise cannot_carry("a fit with chance does not keep the past that a delay reads")
        self._unbroken, self._carried = unbroken, carried
        self._uses: dict[Probe, list[Use]] = {}
        for delay, loops in uses:
            self._uses.setdefault(over(delay.args[0], loops), []).append((delay, loops))
        lets = []
        for number, ((value, loops), own) in enumerate(self._uses.items()):
            at_start = call("delay", value, unbroken.model.dt or 1.0)
            lets += [as_let(f"#past {number}", value, loops)]
            lets += [as_let(f"#first {number}", at_start, loops)]
            for at, (delay, around) in enumerate(own):
                lets += [as_let(f"#lag {number} {at}", *over(delay.args[1], around))]
        self._model = unbroken.watching(lets)
        self._run = unbroken.to_end(self._model)
        self._tables = {
            probe: self._table(number, probe) for number, probe in enumerate(self._uses)
        }

    def before(self, delay: Call, loops: tuple[Loop, ...], lag: Expr, given: Expr | None) -> Expr:
        """The third value of `delay` after the cut, where it has this `lag` and `given` one."""
        table = self._tables[over(delay.args[0], loops)]
        piece = Loop(f"#piece {len(loops)}", 0, table.pieces)
        at = Index.along(piece)
        first, since, until = (
            call("add", Ref(table.knots, (index,)), lag)
            for index in (Index(), at, Index(1, at.terms))
        )
        terms = [Ref(table.terms, (*table.indices, at, Index(k))) for k in range(table.degree + 1)]
        value: Expr = terms.pop()
        while terms:
            value = call("add", terms.pop(), call("mul", call("sub", Time(), since), value))
        within = call("and", call("ge", Time(), since), call("lt", Time(), until))
        past = Sum(piece, call("if", within, value, 0))
        if table.whole:
            earlier = given or Ref(table.first or "", table.indices)
            return call("if", call("lt", Time(), first), earlier, past)
        if constant_value(lag) is not None:
            return past
        return call("if", call("lt", Time(), first), np.nan, past)  # a lag that was made longer

    def _table(self, number: int, probe: Probe) -> _Table:
        unbroken, carried = self._unbroken, self._carried
        uses, elapsed = self._uses[probe], unbroken.end - self._model.start
        longest = max(self._longest(f"#lag {number} {at}") for at in range(len(uses)))
        length = min(max(longest, self._model.dt or _FINEST) * (1 + 1e-9), elapsed)
        name = probe.value.name if isinstance(probe.value, Ref) else f"delay {number + 1}"
        name = name.replace("counted(", "total(")
        found = [self._pieces(number, name, row, length) for row in range(unbroken.count)]
        pieces = max(len(knots) for knots, _ in found)
        knots = np.ones((len(found), pieces + 1))
        terms = np.zeros((len(found), probe.size, pieces, _TERMS))
        for row, (own, coefficients) in enumerate(found):
            knots[row, : len(own)] = own
            terms[row, :, : len(own), : coefficients.shape[-1]] = coefficients
        degree = int(np.flatnonzero(terms.any(axis=(0, 1, 2))).max(initial=0))
        axes, indices, spread = _laid_out(self._model, probe)
        terms = spread(terms[..., : degree + 1])
        if terms[0].size > MAX_NUMBERS:
            raise _too_long(name)
        own_axes = (carried.group("piece", pieces), carried.group("power", degree + 1))
        note = f"where each piece of the past of {name} begins"
        starts = carried.param(f"{name} knots", knots, [carried.group("knot", pieces + 1)], note)
        note = f"the past of {name}, in powers of the time since a knot"
        past = carried.param(f"{name} past", terms, (*axes, *own_axes), note)
        first = None
        if length == elapsed and any(len(delay.args) == 2 for delay, _ in uses):
            values = unbroken.read(self._run, f"#first {number}", 0).reshape(unbroken.count, -1)
            note = f"{name} before the first start"
            first = carried.param(f"{name} at first", spread(values), axes, note).name
        return _Table(starts.name, past.name, pieces, degree, indices, first, length == elapsed)

    def _longest(self, lag: str) -> float:
        """A lag that can change may come to reach any time."""
        unbroken = self._unbroken
        model = with_moving(self._model, unbroken.schedules)
        stored = {v.name for v in model.of_kind(Kind.STATE, Kind.TOTAL, Kind.INPUT)}
        if changes(Ref(lag), with_computed(model, stored | unbroken.moved)):
            return np.inf
        return float(unbroken.read(self._run, lag).max())

    def _pieces(self, number: int, name: str, row: int, length: float) -> tuple[np.ndarray, ...]:
        """One run's knots on the new clock, and its terms of shape (elements, pieces, powers)."""
        checkpoint()
        model, end = self._model, self._unbroken.end
        settings = self._unbroken.settings(slice(row, row + 1))

        def sample(times: np.ndarray) -> np.ndarray:
            old = np.maximum.accumulate(np.clip(times + end, model.start, end))
            values = simulate(model, times=old, until=end, **settings)[f"#past {number}"]
            if not np.isfinite(values).all():
                raise cannot_carry(f"the past of {name} is not a finite number")
            return values.reshape(len(times), -1)

        if model.dt is not None:
            times = np.arange(-max(round(length / model.dt), 1), 0) * model.dt
            return times - model.dt / 2, sample(times).T[..., None]
        stretches, allowed = _resolved(sample, length, abs(end), name)
        return _joined(stretches, allowed, -length)


def _resolved(
    sample: Sampler, length: float, end: float, name: str
) -> tuple[list[_Stretch], np.ndarray]:
    """Stretches that cover the last `length` of time but for slivers at jumps; and their error."""
    found: list[_Stretch] = []
    width, allowed = length / (2 * _PARTS), None
    starts = np.arange(-2 * _PARTS, 0) * width
    while len(starts):
        times = starts[:, None] + width * _NODES
        values = sample(times.ravel()).reshape(*times.shape, -1)
        if allowed is None:
            size = np.abs(values).max(axis=(0, 1))
            allowed = TOLERANCE * (np.ptp(values, axis=(0, 1)) + size / 100)
        missed = np.abs(values - _BASIS @ (_BASIS.T @ values))
        smooth = (missed <= allowed).all(axis=(1, 2))
        found += map(_Stretch, times[smooth], values[smooth])
        if width < _FINEST * length + 1e-13 * end:
            break
        width /= _PARTS
        starts = (starts[~smooth, None] + width * np.arange(_PARTS)).ravel()
        if len(starts) > MAX_NUMBERS or len(starts) * values[0].size > _MOST_SAMPLES:
            raise _too_long(name)
    assert allowed is not None
    return sorted(found, key=lambda stretch: stretch.times[0]), allowed


def _joined(stretches: list[_Stretch], allowed: np.ndarray, knot: float) -> tuple[np.ndarray, ...]:
    """Each piece takes as many stretches as one polynomial fits."""

    def fitted(rest: list[_Stretch], knot: float, count: int) -> tuple[np.ndarray, bool]:
        times, values = map(np.concatenate, zip(*rest[:count], strict=True))
        width = times[-1] - knot
        powers = np.vander((times - knot) / width, _TERMS, increasing=True)
        terms = np.linalg.lstsq(powers, values - values[0], rcond=None)[0]
        terms[0] += values[0]
        terms[np.abs(terms) < 1e-3 * allowed] = 0.0
        misses = bool((np.abs(powers @ terms - values) > allowed).any())
        return terms.T / width ** np.arange(_TERMS), misses

    def too_many(rest: list[_Stretch], knot: float, count: int) -> bool:
        return fitted(rest, knot, count)[1]

    knots, pieces = [], []
    while stretches:
        counts = range(2, len(stretches) + 1)
        count = 1 + bisect.bisect_left(counts, True, key=partial(too_many, stretches, knot))
        knots.append(knot)
        pieces.append(fitted(stretches, knot, count)[0])
        knot, stretches = stretches[count - 1].times[-1], stretches[count:]
    return np.array(knots), np.stack(pieces, axis=1)


def _laid_out(model: Model, probe: Probe) -> tuple[list[Group], tuple[Index, ...], Sampler]:
    """Axes that the text can name for the loops of `probe`, and its indices along them.

    The function takes an array from shape (runs, turns, ...) to (runs, *axes, ...).
    """
    along: dict[tuple[tuple[str, int], ...], tuple[Group, Index]] = {}
    for node in walk(probe.value):
        if isinstance(node, Ref):
            pairs = zip(model.as_written.by_name[node.name].axes, node.indices, strict=True)
            along |= {index.terms: (axis, index) for axis, index in pairs}
    axes, indices, places = [], [], []
    for loop in probe.loops:
        plain = counting("turn", loop.size, loop.start), Index.along(loop)
        axis, index = along.get(((loop.name, 1),), plain)
        axes.append(axis)
        indices.append(index)
        places.append(slice(loop.start + index.offset, loop.stop + index.offset))

    def spread(array: np.ndarray) -> np.ndarray:
        runs, rest = len(array), array.shape[2:]
        whole = np.zeros((runs, *(len(axis.labels) for axis in axes), *rest))
        whole[(slice(None), *places)] = array.reshape(runs, *(x.size for x in probe.loops), *rest)
        return whole

    return axes, tuple(indices), spread


def _too_long(name: str) -> Exception:
    return cannot_carry(f"the past of {name} needs more than {MAX_NUMBERS:,} numbers, the limit")
