"""Equilibria, alone and in families, and their stability."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from episteer.analysis.conservation.laws import conserved_weights, overdrawn
from episteer.analysis.dynamics.digraph import Mask
from episteer.analysis.dynamics.relaxation import AT_REST
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import System
from episteer.analysis.equilibria.modes import family_attracts, stability_of
from episteer.analysis.equilibria.multiple_roots import Root, located
from episteer.analysis.equilibria.search import Search
from episteer.model.expressions import Call, names_in, walk
from episteer.model.parts import COMPUTED, Kind
from episteer.results import Record

MOST_LISTED = 24
_MOST_IF_PERIODIC = 8
_SAME = 1e-5
_REACHES = (0.3, 0.2, 0.1, 0.03, 1e-2, 1e-3)
_KINDS = ("disease-free", "endemic", "", "empty")


@dataclass(frozen=True)
class Equilibrium(Record):
    """An equilibrium. If `family`, it is one member of a continuum along which `free` states vary.

    `stability` is "stable", "unstable" or "marginal", among starts with the same conserved totals.
    `eigenvalues` leaves out one neutral value for each conserved total. `attracting` says whether
    the states around it are drawn in: to the point itself, or else to its family. `point` and
    `varying` are `state` and `free` for all the states of the system, hidden ones included.
    """

    state: Mapping[str, float]
    stability: str
    family: bool
    kind: str
    eigenvalues: np.ndarray
    free: tuple[str, ...] = ()
    dimension: int = 0
    attracting: bool = False
    note: str = ""
    point: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    varying: Mask = field(default=None, repr=False)

    _hidden = ("point", "varying")


@dataclass(frozen=True)
class Equilibria(Record):
    """`partial` has the equilibria of the other states when those in `accumulating` never rest."""

    whole: tuple[Equilibrium, ...]
    partial: tuple[Equilibrium, ...]
    accumulating: tuple[str, ...]
    complete: bool


@dataclass(frozen=True)
class _Found:
    """`members[0]` stands for the equilibrium or family. `free` marks the states that vary."""

    members: tuple[np.ndarray, ...]
    free: Mask
    dimension: int
    root: Root | None = None


def searches_of(system: System, free_of_disease: np.ndarray | None = None) -> list[Search]:
    """The search among all states and, if some can only accumulate, the one among the others."""
    totals = conserved_weights(system)
    if free_of_disease is not None:
        # A total that ties a counter to the susceptible would hide the disease-free state.
        totals = totals[np.isclose(totals @ free_of_disease, totals @ system.start, 1e-9, 0)]
    searches = [Search(system, np.ones(len(system.start), dtype=bool), totals)]
    sinks = system.sinks & ~overdrawn(system)
    if sinks.any() and not sinks.all():
        searches.append(Search(system, ~sinks, _totals_without(totals, sinks)))
    return searches


def equilibria_of(
    searches: Sequence[Search],
    infected: np.ndarray | None = None,
    hints: Sequence[np.ndarray] = (),
    effort: float = 1.0,
) -> Equilibria:
    """Search from `hints` first: one that is at rest stands for its family."""
    system = searches[0].system
    exact = system.graphs.linear and not overdrawn(system).any()
    tries = round(effort * min(48, max(2, 20_000 / len(system.start) ** 1.5)))
    whole = [
        _describe(searches[0], x, infected) for x in _catalogue(searches[0], hints, tries, exact)
    ]
    partial, growing = [], np.zeros(len(system.start), dtype=bool)
    for search in searches[1:]:
        for found in _catalogue(search, hints, tries, exact):
            gains = ~search.moving & _gains(search, found.members[0])
            if gains.any():
                partial.append(_describe(search, found, infected))
                growing |= gains
    accumulating = Shown(system).among(growing)
    return Equilibria(_ordered(whole), _ordered(partial), accumulating, exact)


def _gains(search: Search, states: np.ndarray) -> np.ndarray:
    magnitude = search.field.magnitude(states, search.system.jacobian(states))
    return np.abs(search.field.change(states)) > AT_REST * magnitude


def _totals_without(totals: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The combinations of `totals` in which `states` have no weight."""
    from scipy.linalg import null_space

    if not len(totals):
        return totals
    kept = null_space(totals[:, states].T).T @ totals
    return np.where(np.abs(kept) > 1e-12, kept, 0.0)


def _ordered(equilibria: Iterable[Equilibrium]) -> tuple[Equilibrium, ...]:
    """Where infection gives kinds, a point with negative states has none, and no meaning."""
    found = list(equilibria)
    found = [e for e in found if e.kind] or found
    return tuple(sorted(found, key=lambda e: (_KINDS.index(e.kind), *_order_within(e))))


def _order_within(equilibrium: Equilibrium) -> list[float]:
    return [-x if equilibrium.kind else x for x in equilibrium.state.values()]


def _catalogue(
    search: Search, hints: Sequence[np.ndarray], tries: int, exact: bool
) -> list[_Found]:
    known: list[_Found] = []
    if not exact and _is_periodic(search.system):
        # From afar, Newton's method lands on any of the endless turns, not on the nearest.
        offsets = np.arange(1, 15) / 2
        shifts = np.column_stack([offsets, -offsets]).reshape(-1, 1) * search.moving
        hints = [*hints, *(search.system.start + shifts)]
    for states in [search.linear_solution(hints)] if exact else search.candidates(hints, tries):
        if states is not None and not any(_belongs(search, states, found) for found in known):
            # A sink that nothing ties down is best shown at its start.
            plainer = np.where(search.system.sinks, search.system.start, states)
            states = plainer if not exact and search.accepts(plainer) else states
            fresh = _explore(search, states)
            if not (fresh.dimension or exact):
                root = located(search, states)
                if root is None or any(_belongs(search, root.point, found) for found in known):
                    continue
                fresh = _Found((root.point,), fresh.free, 0, root)
            kept = [old for old in known if not _is_part(search, old, fresh)]
            if not any(_is_part(search, fresh, old) for old in kept):
                known = [*kept, fresh]
        if len(known) >= MOST_LISTED:
            break
    if len(known) > _MOST_IF_PERIODIC and _is_periodic(search.system):
        known.sort(key=lambda found: float(np.abs(found.members[0] - search.system.start).max()))
        del known[_MOST_IF_PERIODIC:]
    return known


def _is_periodic(system: System) -> bool:
    """Whether the rates take the sine of a state, or the like, and so may rest without end."""
    model = system.model
    pieces = [*model.equations, *(p for v in model.of_kind(*COMPUTED) for p in v.definition)]
    states = {variable.name for variable in model.of_kind(Kind.STATE)}
    return any(
        isinstance(node, Call)
        and node.function in ("sin", "cos", "tan")
        and not states.isdisjoint(model.needs(names_in(node)))
        for piece in pieces
        for node in walk(piece.value)
    )


def _is_part(search: Search, part: _Found, whole: _Found) -> bool:
    inside = all(_belongs(search, member, whole) for member in part.members)
    return inside and part.dimension < whole.dimension


def _belongs(search: Search, states: np.ndarray, found: _Found) -> bool:
    other = found.members[0]
    floor = 1e-10 * search.sizes
    same = np.abs(states - other) <= _SAME * (np.abs(states) + np.abs(other)) + floor
    if not same[search.moving & ~found.free].all():
        return False
    return same[search.moving].all() or len(search.neutral_directions(states)) >= found.dimension


def _explore(search: Search, states: np.ndarray) -> _Found:
    """Step along the neutral directions. A family is there if equilibria are found on the way."""
    random = np.random.default_rng(0)
    directions = search.neutral_directions(states)
    members, nothing = [states], np.zeros(len(states), dtype=bool)
    sizes = np.maximum(search.sizes, np.abs(states))
    directions = directions / np.abs(directions / sizes).max(axis=1)[:, None]
    for reach in _REACHES if len(directions) else ():
        step = random.normal(size=len(directions)) @ directions
        target = states + reach * step / np.abs(step / sizes).max()
        member = search.solve(np.where(search.system.counted, np.abs(target), target))
        if member is not None and np.abs((member - states) / sizes).max() > 0.1 * reach:
            members.append(member)
        if len(members) > 2:
            break
    # The member with the fewest neutral directions is a typical one, where no two branches cross.
    for tangents in sorted(map(search.neutral_directions, members[1:]), key=len):
        family = _Found((states,), tangents.any(axis=0), len(tangents))
        own = tuple(member for member in members if _belongs(search, member, family))
        if len(tangents) and len(own) > 1:
            return _Found(own, family.free, family.dimension)
    return _Found((states,), nothing, 0)


def _describe(search: Search, found: _Found, infected: np.ndarray | None) -> Equilibrium:
    states, shown = found.members[0], Shown(search.system)
    values, stability, note = stability_of(search, states, found.root)
    attracting = stability == "stable" or family_attracts(search, states, found.dimension)
    numbers = shown.named(states)
    state = {name: numbers[name] for name in shown.among(search.moving)}
    present = ((states != 0) | found.free) & search.moving
    kind = "" if infected is None or (states < 0).any() else _kind(present, infected)
    family = (shown.among(found.free), found.dimension, attracting)
    return Equilibrium(
        state, stability, found.dimension > 0, kind, values, *family, note, states, found.free
    )


def _kind(present: np.ndarray, infected: np.ndarray) -> str:
    if present[infected].any():
        return "endemic"
    return "disease-free" if present.any() or infected.all() else "empty"
