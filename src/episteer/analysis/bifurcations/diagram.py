"""All branches of equilibria along a param or an input, and the bifurcations on them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from episteer.analysis.bifurcations.continuation import Trace, traced
from episteer.analysis.bifurcations.crossings import Crossing, crossings_between
from episteer.analysis.bifurcations.curve import Curve, Range, Space
from episteer.analysis.dynamics.setting import Setting, Shown
from episteer.analysis.dynamics.system import NotApplicable, System
from episteer.analysis.equilibria.modes import stability_of
from episteer.analysis.equilibria.nudges import seen_stability
from episteer.analysis.equilibria.search import Search
from episteer.analysis.equilibria.stability import Equilibrium, equilibria_of, searches_of
from episteer.analysis.equilibria.steady_states import require_frozen
from episteer.analysis.r0.reproduction import free_state
from episteer.errors import EpisteerError
from episteer.progress import announce
from episteer.results import Record
from episteer.text import abridged, number

MOST_STATES = 200
_MOST_BRANCHES = 40
# Where equilibria are sought, as shares of the range: at no round value, and near each end.
_SEEDS = (0.5173, 0.0113, 0.9871, 0.1319, 0.2633, 0.3907, 0.6421, 0.7589, 0.8747)
# A branch need be found at only one of them, so each search is short.
_EFFORT = 0.2


@dataclass(frozen=True)
class Bifurcation(Record):
    """`kind` is "fold", "transcritical", "pitchfork", "hopf" or "flip".

    `period` is that of the swing at a Hopf point. At a `backward` one, the endemic branch leaves
    on the side where the disease-free state is stable. `stable` says on which side, "below" or
    "above", an equilibrium is stable that it changes or ends; if on any.
    """

    kind: str
    value: float
    state: Mapping[str, float]
    stable: str = ""
    period: float | None = None
    backward: bool = False


@dataclass(frozen=True)
class Branch(Record):
    """A stretch of one stability. `states` has a row for each of `values`.

    `points` has the same rows for all the states of the system.
    On a `family`, it is that of one member, and stable means that states return to the family.
    """

    values: np.ndarray
    states: np.ndarray
    stability: str
    endemic: bool
    family: bool
    points: np.ndarray = field(repr=False)

    _hidden = ("points",)


@dataclass(frozen=True)
class Diagram(Record):
    """`states` names the columns of the branches."""

    name: str
    range: tuple[float, float]
    log: bool
    states: tuple[str, ...]
    branches: tuple[Branch, ...]
    points: tuple[Bifurcation, ...]
    warnings: tuple[str, ...]

    def near(self, value: float) -> Iterator[np.ndarray]:
        """A guess at the equilibrium of each branch at `value`."""
        for branch in self.branches:
            order, slack = np.argsort(branch.values), 1e-4 * (self.range[1] - self.range[0])
            values, points = branch.values[order], branch.points[order]
            if values[0] - slack <= value <= values[-1] + slack:
                yield np.array([np.interp(value, values, own) for own in points.T])

    @property
    def bifurcations(self) -> tuple[Bifurcation, ...]:
        """The points, but only one of those that mirror each other."""
        kept: list[Bifurcation] = []
        for point in sorted(self.points, key=lambda point: not point.stable):
            same = (np.isclose(point.value, x.value, 1e-7, 0) for x in kept if x.kind == point.kind)
            kept += [point] * (not any(same))
        return tuple(sorted(kept, key=lambda point: point.value))


class _Seed(NamedTuple):
    q: float
    found: Equilibrium
    partial: bool


def diagram_of(
    setting: Setting, name: str, values: np.ndarray, infected: np.ndarray | None
) -> Diagram:
    low, high = float(values[0]), float(values[-1])
    require_frozen(setting)
    if low == high:
        raise NotApplicable(f"bifurcations need a range of {name}, not one value")
    if len(setting.system.start) > MOST_STATES:
        raise NotApplicable(f"branches are followed in models of up to {MOST_STATES} states")
    steps = np.diff(np.log(values)) if low > 0 and len(values) > 3 else np.arange(2)
    log = bool(np.allclose(steps, steps[0]))
    line = Range(setting, name, low, high, log)
    seeds = list(_seeds(line, infected))
    space = _space(line, seeds, infected)
    survey = _Survey(space, infected)
    for seed in seeds:
        survey.add(np.append(seed.found.point, seed.q), seed.found)
    return survey.diagram((low, high), log)


def _searches(system: System, infected: np.ndarray | None) -> tuple[list[Search], list[np.ndarray]]:
    try:
        free = None if infected is None else free_state(system)[0]
    except NotApplicable:
        free = None
    return searches_of(system, free), [] if free is None else [free]


def _seeds(line: Range, infected: np.ndarray | None) -> Iterator[_Seed]:
    for count, q in enumerate(_SEEDS):
        announce(f"seeking equilibria along {line.name}", count / len(_SEEDS))
        searches, hints = _searches(line.setting(q).system, infected)
        found = equilibria_of(searches, infected, hints, _EFFORT * (1 if count else 3))
        yield from (_Seed(q, each, False) for each in found.whole)
        yield from (_Seed(q, each, True) for each in found.partial)


def _space(line: Range, seeds: list[_Seed], infected: np.ndarray | None) -> Space:
    """If some states only accumulate at any equilibrium, they are left out of all."""
    which = -any(seed.partial for seed in seeds)

    def weights_of(system: System) -> np.ndarray:
        return _searches(system, infected)[0][which].totals

    system = line.probes[0]
    search, other = _searches(system, infected)[0][which], weights_of(line.probes[-1])
    fixed = search.totals.shape == other.shape and np.allclose(search.totals, other, 1e-9, 0)
    sizes = np.abs([seed.found.point for seed in seeds]).reshape(len(seeds), len(system.start))
    typical = [np.median(own[own > 0]) if own.any() else system.size for own in sizes.T]
    positive = system.counted | all(map(_stays_positive, line.probes))
    totals = search.totals if fixed else None
    return Space(line, search.moving, totals, weights_of, np.array(typical), positive)


def _stays_positive(system: System) -> bool:
    """Whether no state is negative at the start, or can become so: then all are populations."""
    random, alone = np.random.default_rng(0), np.eye(len(system.start), dtype=bool)
    return bool((system.start >= 0).all()) and not any(
        system.change(size * system.size * random.uniform(0.1, 1, len(own)) * ~own)[own] < 0
        for own, size in itertools.product(alone, (1e-3, 1.0, 1e3))
    )


class _Piece(NamedTuple):
    curve: Curve
    points: list[np.ndarray]
    ends: tuple[Crossing | None, Crossing | None]


class _Survey:
    def __init__(self, space: Space, infected: np.ndarray | None) -> None:
        self._space, self._infected = space, infected
        self._shown = Shown(space.range.probes[0])
        self._traces: list[Trace] = []
        self._pieces: list[_Piece] = []
        self._doubts: list[str] = []

    def add(self, seed: np.ndarray, found: Equilibrium | None = None) -> None:
        """Follow the branch through `seed` if it is new, and then those that cross it."""
        space, states = self._space, seed[:-1]
        present = (np.abs(states) > 1e-11 * space.typical) & space.moving
        seed = np.append(np.where(present | ~space.moving, states, 0.0), seed[-1])
        seed[:-1][~space.moving] = space.range.probes[0].start[~space.moving]
        if not (0 < seed[-1] < 1 and space.allows(seed)):
            return
        pinned = self._pinned(seed) if found and found.family else np.zeros_like(present)
        if any(self._has(trace, seed, bool(pinned.any())) for trace in self._traces):
            return
        if len(self._traces) == _MOST_BRANCHES:
            self._doubts.append(f"only the first {_MOST_BRANCHES} branches were followed")
            return
        announce(f"following the equilibria along {space.range.name}")
        trace = traced(Curve(space, present, pinned), seed)
        self._traces.append(trace)
        pieces = list(_pieces(trace))
        self._pieces += pieces
        for crossing in filter(None, (piece.ends[1] for piece in pieces)):
            for offshoot in () if pinned.any() else crossing.offshoots:
                self.add(offshoot)

    def _has(self, trace: Trace, seed: np.ndarray, family: bool) -> bool:
        if not (family and trace.curve.dimension):
            return trace.covers(seed)
        # One member stands for each family: for the disease-free one, and for an endemic one.
        reach = [node.point[-1] for node in trace.nodes]
        middle = trace.nodes[len(reach) // 2].point
        return min(reach) <= seed[-1] <= max(reach) and self._ill(middle) == self._ill(seed)

    def _ill(self, point: np.ndarray) -> bool:
        return self._infected is not None and bool(point[:-1][self._infected].any())

    def _pinned(self, seed: np.ndarray) -> np.ndarray:
        """States that tell the members of a family apart: by choice, those that are zero."""
        directions = self._space.search(seed[-1]).neutral_directions(seed[:-1])
        pinned = np.zeros(len(seed) - 1, dtype=bool)
        if len(directions):
            weights = np.where(seed[:-1] == 0, 1e3, 1.0) / np.abs(directions).max()
            order = scipy.linalg.qr(directions * weights, mode="r", pivoting=True)[1]
            pinned[order[: len(directions)]] = True
        return pinned

    def diagram(self, ends: tuple[float, float], log: bool) -> Diagram:
        space, line, shown = self._space, self._space.range, self._shown
        names = shown.among(space.moving)
        columns = [shown.names.index(name) for name in names]
        branches = []
        doubted: list[Crossing] = []
        for piece in self._pieces:
            points, (stability, agrees) = np.array(piece.points), self._stability(piece)
            doubted += [] if agrees else filter(None, piece.ends)
            values = np.array([line.value(q) for q in points[:, -1]])
            ill, family = self._ill(points[len(points) // 2]), piece.curve.dimension > 0
            branches.append(
                Branch(
                    values,
                    shown(points[:, :-1])[:, columns],
                    stability,
                    ill,
                    family,
                    points[:, :-1],
                )
            )
        kept: list[tuple[Crossing, Curve]] = []
        for curve, _, (_, crossing) in self._pieces:
            if crossing is None:
                continue
            if any(crossing is other for other in doubted) or not self._confirms(curve, crossing):
                self._doubts.append(
                    f"a change of stability near {self._at([crossing.point])} is left out, since "
                    "runs or a fresh search did not confirm it"
                )
            elif all(space.distance(crossing.point, old.point) > 1e-4 for old, _ in kept):
                kept.append((crossing, curve))
        if lost := [point for trace in self._traces for point in trace.lost]:
            self._doubts.append(f"a branch ends, or could not be followed, at {self._at(lost)}")
        points_found = sorted((self._record(*pair, names) for pair in kept), key=lambda b: b.value)
        doubts = tuple(dict.fromkeys(self._doubts))
        return Diagram(line.name, ends, log, names, tuple(branches), tuple(points_found), doubts)

    def _at(self, points: list[np.ndarray]) -> str:
        line = self._space.range
        values = dict.fromkeys(number(line.value(point[-1]), 4) for point in points)
        return f"{line.name} = {abridged(values)}"

    def _fresh(self, q: float) -> tuple[Setting, Search]:
        setting = self._space.range.setting(q)
        return setting, Search(setting.system, self._space.moving, self._space.search(q).totals)

    def _stability(self, piece: _Piece) -> tuple[str, bool]:
        """That of the middle of a piece, and whether runs from there agree."""
        inner = [point for point in piece.points[1:-1] if 0 < point[-1] < 1]
        point = inner[len(inner) // 2] if inner else np.mean(piece.points, axis=0)
        modes = piece.curve.modes(point)
        if modes is None:
            return "undetermined", True
        setting, search = self._fresh(point[-1])
        values, claim, _ = stability_of(search, point[:-1])
        if piece.curve.dimension and claim == "marginal" and (modes[1] < 0).all():
            return "stable", True
        if claim == "marginal" or not inner:
            return claim, True
        seen = seen_stability(setting, search, point[:-1], values, claim)
        if seen is None:
            self._doubts.append("the stability of a branch rests on its linear form alone")
        return (claim, True) if seen in (claim, None) else ("undetermined", False)

    def _confirms(self, curve: Curve, crossing: Crossing) -> bool:
        """A search that knows nothing of the curve must find the points on both sides, with the
        change of stability between them; and beyond a fold it must find none."""
        space, counts = self._space, []
        reach = max(space.distance(crossing.point, side) for side in crossing.sides)

        def found_near(point: np.ndarray, within: float) -> np.ndarray | None:
            search = self._fresh(point[-1])[1]
            states = point[:-1] if search.accepts(point[:-1]) else search.solve(point[:-1])
            found = None if states is None else np.append(states, point[-1])
            return found if found is not None and space.distance(point, found) < within else None

        if crossing.sharp:
            return True
        try:
            for side in crossing.sides:
                found = found_near(side, reach / 2)
                modes = None if found is None else curve.modes(found)
                counts.append(-1 if modes is None else int((modes[1] > 0).sum()))
            beyond = np.append(crossing.point[:-1], 2 * crossing.point[-1] - crossing.sides[0][-1])
            ends = crossing.kind != "fold" or found_near(beyond, 3 * reach) is None
        except EpisteerError:
            return False
        return ends and min(counts) >= 0 and counts[0] != counts[1]

    def _record(self, crossing: Crossing, curve: Curve, names: tuple[str, ...]) -> Bifurcation:
        point, space = crossing.point, self._space
        modes = [(side[-1] - point[-1], curve.modes(side)) for side in crossing.sides]
        stable = [shift for shift, own in modes if own is not None and (own[1] <= 0).all()]
        endemic = [x for x in crossing.offshoots if space.allows(x) and self._ill(x)]
        backward = bool(stable and endemic) and (endemic[0][-1] - point[-1]) * stable[0] > 0
        # Bisection leaves noise in the last digits, which would show where the true value is 0.
        states = np.where(np.abs(point[:-1]) > 1e-8 * space.typical, point[:-1], 0.0)
        state, value = self._shown.named(states), space.range.value(point[-1])
        width = abs(space.range.value(point[-1] + 1e-10) - value)
        return Bifurcation(
            crossing.kind,
            float(f"{value:.11g}") if abs(value) > width else 0.0,
            {name: state[name] for name in names},
            ("above" if stable[0] > 0 else "below") if stable else "",
            crossing.period,
            bool(backward and not self._ill(point)),
        )


def _pieces(trace: Trace) -> Iterator[_Piece]:
    """The stretches between the crossings."""
    opening: Crossing | None = None
    points = [trace.nodes[0].point]
    for first, second in itertools.pairwise(trace.nodes):
        for crossing in crossings_between(trace.curve, first, second):
            yield _Piece(trace.curve, [*points, crossing.point], (opening, crossing))
            opening, points = crossing, [crossing.point]
        points.append(second.point)
    yield _Piece(trace.curve, points, (opening, None))
