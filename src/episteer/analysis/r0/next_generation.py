"""The next-generation matrix: F and V at a state, and the largest eigenvalue of F/V."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from episteer.analysis.dynamics.digraph import block, downstream, upstream
from episteer.analysis.dynamics.perron import perron
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.sparse import Chain, factorized
from episteer.analysis.dynamics.system import NotApplicable, Snapshot, System
from episteer.analysis.dynamics.totals import rates_are_delayed
from episteer.analysis.r0.immunity import Immunity, discounted
from episteer.analysis.r0.infection import Infection, infection_of
from episteer.analysis.r0.invasion import Invasion
from episteer.analysis.r0.origins import returned
from episteer.analysis.r0.rates import NO_EXTRAS, Extras, rates_of, tested_names
from episteer.analysis.r0.terms import Terms
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import loops_in
from episteer.model.parts import Event, Kind
from episteer.model.structure import vanishing
from episteer.text import abridged

UNDEFINED = "R0 is undefined"
_ROUNDING = 1e-10
_TRACES = (1e-60, 1e-100)
_SMALL_MATRIX = 20_000
# A growth, over the longest lag, whose square is as small as the rounding that it brings.
_DISCOUNT = 3e-6


@dataclass(frozen=True)
class Generation:
    """F, V and K = F/V over the infected states, and the largest eigenvalue of K.

    For a large model F is a `Chain`, V is sparse and K is None. `cases` is then the eigenvector,
    as the numbers in each infected state that it leads to.
    """

    new: Any
    transitions: Any
    matrix: np.ndarray | None
    number: float
    cases: np.ndarray | None = None


class Endless(NotApplicable):
    """Some stay infected for ever."""


class NextGeneration:
    """Prepared once for a model; each method then takes a system with any values, and no lags.

    `rates` has the terms that touch the infected. `gained` and `moved` are their counts in those
    states, for new infections and for all else.
    """

    def __init__(self, system: Snapshot, infection: Infection) -> None:
        self.infection, self.infected, every = infection, infection.infected, infection.rates
        states, elements, _, _ = every.entries
        self._touching = set(every.term_of[elements[self.infected[states]]].tolist())
        self.sick, self._hosts = (
            _variables(system, m) for m in (self.infected, infection.susceptible)
        )
        self.mixed = bool(self.sick & self._hosts)
        whole = set(infection.unhosted)
        if self.mixed:
            whole |= set(every.term_of[elements[infection.new]].tolist())
        self.immunity = Immunity(every.terms, self._hosts - self.sick, self._touching, whole)
        terms, self.lagged = self.immunity.terms, rates_are_delayed(system.lagged)
        self.rates = rates_of(
            system, discounted(terms, self.sick) if self.lagged else terms, self.infected
        )
        kept = np.isin(every.term_of, list(self._touching))
        counts = (
            every.counts(part)[self.infected][:, kept] for part in (infection.new, ~infection.new)
        )
        small = isinstance(system, System) and self.infected.sum() * kept.sum() < _SMALL_MATRIX
        self.gained, self.moved = (matrix.toarray() if small else matrix for matrix in counts)
        self.owners = infection.owners[kept]

    def invasion(self, events: Iterable[Event], held: bool, time: float | None = None) -> Invasion:
        every, new = self.infection.rates, self.infection.new
        changed = iter(self.immunity.terms.terms)
        terms = [
            next(changed) if at in self._touching else term
            for at, term in enumerate(every.terms.terms)
        ]
        _, elements, _, places = every.entries
        pairs = set(zip(every.term_of[elements[new]].tolist(), places[new].tolist(), strict=True))
        whole = Terms(self.immunity.terms.model, tuple(terms))
        return Invasion(whole, self.sick, pairs, events, held, time)

    def cleared(self, system: Snapshot, states: np.ndarray, recovered: bool = True) -> np.ndarray:
        """`states` with the infected, and if asked those who were, back among the susceptible."""
        origin = self.infection.origin
        leaves = (origin >= 0)[self.infection.rates.nodes] & (recovered | self.infected)
        moved = np.where(leaves, states, 0.0)
        kept = np.where(self.infected, 0.0, states - moved)
        return kept + returned(system.model, origin, states, moved)

    def at(self, system: Snapshot, state: np.ndarray, immune: float = 0.0) -> Generation:
        """With the share `immune` of the susceptible out of reach."""

        def split(extras: Extras) -> tuple[Any, Any]:
            return self.split(self.slopes(system, state, (immune, extras[1])))

        return self.solved(system, split)

    def solved(self, system: Snapshot, split: Any) -> Generation:
        """`split` gives F and V for the extras.

        In a stay of fixed length all who enter leave, and both matrices are 0. Their ratio is then
        its limit for an infection that grows ever more slowly.
        """
        try:
            return _generation(system, self.infected, *split(NO_EXTRAS))
        except Endless:
            if not self.lagged:
                raise
            arrays = ArrayEvaluator(system.lagged, system.arrays, system.time, at_start=True)
            lags = (node.args[1] for node in system.lagged.delays)
            plain = [float(arrays.expression(lag).max()) for lag in lags if not loops_in(lag)]
            rate = _DISCOUNT / (max(plain, default=0.0) or 1.0)
            slow, slower = (self._discounted(system, split, rate * k) for k in (2, 1))
            if slower.number > 1.01 * slow.number:
                raise
            return replace(slower, number=2 * slower.number - slow.number)

    def _discounted(self, system: Snapshot, split: Any, rate: float) -> Generation:
        new, transitions = split((0.0, rate))
        eye = np.eye if isinstance(transitions, np.ndarray) else sparse.eye_array
        waiting = rate * (system.model.dt or 1.0) * eye(transitions.shape[0])
        return _generation(system, self.infected, new, transitions + waiting)

    def split(self, slopes: Any) -> tuple[Any, Any]:
        transitions = -self.moved @ slopes
        if isinstance(transitions, Chain):
            transitions = transitions.explicit()
        return self.gained @ slopes, transitions

    def slopes(self, system: Snapshot, state: np.ndarray, extras: Extras = NO_EXTRAS) -> Any:
        """A test such as I > 0 is read as it is with a trace of infection."""
        if not isinstance(system, System):
            return self.rates.slopes(system, state + _TRACES[1] * self._tested(system), extras)
        if not system.on_switch(state):
            return self.rates.slopes(system, state, extras)
        seeded = self.infected.copy()
        for _ in range(2):
            rough, fine = (self.rates.slopes(system, state + x * seeded, extras) for x in _TRACES)
            if np.allclose(rough, fine, rtol=1e-6, atol=1e-20):
                return fine
            # A trace in an empty group would be all of it, but no infection ever gets there.
            new, transitions = self.split(fine)
            seeded[self.infected] = downstream(transitions != 0, new.any(axis=1))
            if not seeded.any():
                break
        return rough * np.nan

    def _tested(self, system: Snapshot) -> np.ndarray:
        """The infected states that a test reads as they are, and not within a head count."""
        model, rates = self.rates.terms.model, (term.rate for term in self.rates.terms.terms)
        zero = vanishing(model, self.sick)
        return system.mask(model.needs(tested_names(model, rates) & zero) & self.sick)


def _variables(system: Snapshot, chosen: np.ndarray) -> set[str]:
    variables = system.model.of_kind(Kind.STATE)
    counts = np.add.reduceat(chosen, np.cumsum([0, *(v.size for v in variables[:-1])]))
    return {v.name for v, count in zip(variables, counts, strict=True) if count}


def _generation(system: Snapshot, infected: np.ndarray, new: Any, transitions: Any) -> Generation:
    large = isinstance(new, Chain)
    entries = (
        (new @ np.ones(transitions.shape[0]), transitions.data) if large else (new, transitions)
    )
    if not all(np.isfinite(part).all() for part in entries):
        raise NotApplicable(f"{UNDEFINED}: the rates have no derivative where nobody is infected")
    if (entries[0] < -_ROUNDING * np.abs(entries[0]).max()).any():
        raise NotApplicable(f"{UNDEFINED}: a rate of new infection is negative")

    def names(chosen: np.ndarray) -> str:
        states = np.zeros(len(infected), dtype=bool)
        states[np.flatnonzero(infected)[chosen]] = True
        return abridged(Shown(system).among(states)) or "the infected states"

    if system.discrete and (fast := transitions.diagonal() > 1 + _ROUNDING).any():
        raise NotApplicable(f"{UNDEFINED}: more leave {names(fast)} in one step than are there")
    if large:
        return _large_generation(new, transitions, names)
    links = transitions != 0
    visited = downstream(links, new.any(axis=1))
    matters = visited & upstream(links, new.any(axis=0))
    if not links[:, visited].any():
        matters = visited if visited.any() or not system.lagged.delays else ~visited
    stays = np.zeros(new.shape)
    if (own := _stays(block(transitions, matters))) is None:
        leaves = matters & (
            transitions[matters].sum(axis=0) > _ROUNDING * np.abs(transitions.diagonal())
        )
        raise Endless(
            f"{UNDEFINED}: nobody leaves {names(matters & ~upstream(links, leaves))} for good"
        )
    stays[np.ix_(matters, matters)] = own
    matrix = new @ stays
    return Generation(new, transitions, matrix, radius(matrix))


def radius(matrix: np.ndarray) -> float:
    entered = matrix.any(axis=1)
    if entered.sum() < 2:
        return float(np.abs(matrix.diagonal()).max())
    return float(np.abs(np.linalg.eigvals(block(matrix, entered))).max())


def _stays(transitions: np.ndarray) -> np.ndarray | None:
    """The expected time in each infected state, from each: the inverse of V."""
    try:
        stays = np.linalg.inv(transitions)
    except np.linalg.LinAlgError:
        return None
    rates = np.abs(transitions.diagonal())[:, None] * stays
    return stays if (rates >= -_ROUNDING).all() and (rates < 1 / _ROUNDING**1.4).all() else None


def _large_generation(new: Chain, transitions: Any, names: Any) -> Generation:
    stuck = transitions.diagonal() <= 0
    # A state that nobody leaves and that infects nobody, such as the recovered, does not matter.
    idle = stuck & (abs(transitions).sum(axis=0) == 0)
    if not (new @ idle.astype(float)).any():
        transitions, stuck = transitions + sparse.diags_array(idle.astype(float)), stuck & ~idle
    try:
        solve = factorized(transitions)
        visits = transitions.diagonal() * solve(np.ones(len(stuck)))
        stuck |= ~((visits > 0) & (visits < 1 / _ROUNDING**1.4))
    except np.linalg.LinAlgError:
        stuck = stuck if stuck.any() else ~stuck
    if stuck.any():
        raise Endless(f"{UNDEFINED}: nobody leaves {names(stuck)} for good")
    number, vector = perron(new, transitions)
    return Generation(new, transitions, None, number, np.where(idle, 0.0, solve(vector)))


def next_generation(system: Snapshot) -> NextGeneration:
    """`system` must have no memories."""
    if not isinstance(system, System):
        return NextGeneration(system, infection_of(system))
    graphs = system.graphs
    branches = graphs.switches_at(system, system.start) > 0
    key = ("next generation", branches.tobytes())
    return graphs.kept(key, lambda: NextGeneration(system, infection_of(system)))
