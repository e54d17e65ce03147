"""The next-generation matrix, and the disease-free state at which it is taken."""

from __future__ import annotations

from dataclasses import dataclass

import casadi
import numpy as np

from episteer.analysis.dynamics.digraph import block, downstream, upstream
from episteer.analysis.dynamics.relaxation import Field, settle
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System, dependence
from episteer.analysis.r0.infection import Infection, infection_of
from episteer.results import chosen
from episteer.text import abridged

UNDEFINED = "R0 is undefined"
_ROUNDING = 1e-10
_TRACES = (1e-60, 1e-100)
_UNSETTLED = (
    "Without infection the population settles nowhere, so R0 is for the population of the start."
)
_EMPTIED = (
    "Without infection nobody stays susceptible in the long run, so R0 is for the population of "
    "the start."
)


@dataclass(frozen=True)
class Generation:
    """F, V and K = F/V over the infected states, and the largest eigenvalue of K."""

    new: np.ndarray
    transitions: np.ndarray
    matrix: np.ndarray
    number: float


class NextGeneration:
    """Prepared once for a model; each method then takes a system with any values."""

    def __init__(self, system: System, infection: Infection) -> None:
        graphs, form = system.graphs, system.graphs.form
        self.infection, self.infected = infection, infection.infected
        self.gains_at = Compiled(form, infection.gains)
        self._gain_slopes_at = Compiled(form, form.by_states(infection.gains))
        reads = dependence(graphs.change, form.states)
        self._has_exit = reads.diagonal() & ~self.infected
        read = reads[self.infected].any(axis=0)
        self._relevant = upstream(reads & ~self.infected[:, None], read) & ~self.infected
        own_rows = graphs.change[np.flatnonzero(self.infected)]
        self.reads_time = bool(casadi.depends_on(own_rows, form.time))
        self._origins = _origins(infection)

    def cleared(self, system: System, states: np.ndarray, recovered: bool = True) -> np.ndarray:
        """`states` with the infected, and if asked those who were, back among the susceptible."""
        moved = np.where(self._origins.any(axis=0) & (recovered | self.infected), states, 0.0)
        cleared = np.where(self.infected, 0.0, states - moved)
        if (self._origins.sum(axis=0) <= 1).all():
            return cleared + self._origins @ moved
        # People came from the most susceptible of the states that they may have come from.
        probe = np.where(self.infected, 1e-6 * system.size, np.maximum(states, 1e-6 * system.size))
        slopes = np.nan_to_num(self._gain_slopes_at(system, probe)[self.infected].sum(axis=0))
        ranks = np.argsort(np.argsort(slopes)) + 1
        origin = np.argmax(self._origins * ranks[:, None], axis=0)
        return cleared + np.bincount(origin, moved, len(states))

    def disease_free(self, system: System, whole: bool = True) -> tuple[np.ndarray, str]:
        """The state and a caveat. Unless `whole`, states that R0 ignores need not be at rest."""
        start = self.cleared(system, system.start)
        choices = (~self.infected, self._relevant | self._has_exit) if whole else ()
        for moving in (*choices, self._relevant):
            state = settle(self._without_infection(system, moving), start)
            if state is not None:
                emptied = state is not start and not self._transmits(system, state)
                return (
                    (start, _EMPTIED) if emptied and self._transmits(system, start) else (state, "")
                )
        return start, _UNSETTLED

    def _without_infection(self, system: System, moving: np.ndarray) -> Field:
        return Field(
            lambda states: system.change(states) - self.gains_at(system, states)[:, 0],
            lambda states: system.jacobian(states) - self._gain_slopes_at(system, states),
            moving,
            system.counted,
        )

    def _transmits(self, system: System, state: np.ndarray) -> bool:
        susceptible = self.infection.susceptible.any(axis=0)
        return bool(state[susceptible].any() if susceptible.any() else True)

    def at(self, system: System, state: np.ndarray) -> Generation:
        new, transitions = self.split(system, state)
        return self.generation(system, new, transitions)

    def split(self, system: System, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and V. A test such as I > 0 is read as it is with a trace of infection."""
        if not system.on_switch(state):
            return self._split(system, state)
        seeded = self.infected.copy()
        for _ in range(2):
            rough, fine = (self._split(system, state + trace * seeded) for trace in _TRACES)
            if np.allclose(rough, fine, rtol=1e-6, atol=1e-20):
                return fine
            # A trace in an empty group would be all of it, but no infection ever gets there.
            seeded[self.infected] = downstream(fine[1] != 0, fine[0].any(axis=1))
            if not seeded.any():
                break
        return rough[0] * np.nan, rough[1]

    def _split(self, system: System, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = block(self._gain_slopes_at(system, state), self.infected)
        with np.errstate(invalid="ignore"):
            return new, new - block(system.jacobian(state), self.infected)

    def generation(self, system: System, new: np.ndarray, transitions: np.ndarray) -> Generation:
        if not (np.isfinite(new).all() and np.isfinite(transitions).all()):
            raise NotApplicable(
                f"{UNDEFINED}: the rates have no derivative where nobody is infected"
            )
        # V is a difference, so it has the rounding errors of F.
        transitions = np.where(np.abs(transitions) > 4e-16 * np.abs(new), transitions, 0.0)
        if (new < -_ROUNDING * np.abs(new).max()).any():
            raise NotApplicable(f"{UNDEFINED}: a rate of new infection is negative")
        links = transitions != 0
        visited = downstream(links, new.any(axis=1))
        matters = visited & upstream(links, new.any(axis=0))
        if not links[:, visited].any():
            matters = visited
        stays = np.zeros(new.shape)
        stays[np.ix_(matters, matters)] = self._stays(system, transitions, matters)
        matrix = new @ stays
        entered = matrix.any(axis=1)
        values = np.linalg.eigvals(block(matrix, entered)) if entered.any() else [0.0]
        return Generation(new, transitions, matrix, float(np.abs(values).max()))

    def _stays(self, system: System, transitions: np.ndarray, matters: np.ndarray) -> np.ndarray:
        """The expected time in each infected state, from each: the inverse of V."""
        own = block(transitions, matters)
        names = chosen(chosen(system.states, self.infected), matters)
        leaves = own.sum(axis=0) > _ROUNDING * np.abs(own.diagonal())
        if system.discrete and (own.diagonal() > 1 + _ROUNDING).any():
            fast = abridged(chosen(names, own.diagonal() > 1 + _ROUNDING))
            raise NotApplicable(f"{UNDEFINED}: more leave {fast} in one step than are there")
        try:
            stays = np.linalg.inv(own)
            rates = np.abs(own.diagonal())[:, None] * stays
            if (rates >= -_ROUNDING).all() and (rates < 1 / _ROUNDING**1.4).all():
                return stays
        except np.linalg.LinAlgError:
            pass
        stuck = abridged(chosen(names, ~upstream(own != 0, leaves))) or "the infected states"
        raise NotApplicable(f"{UNDEFINED}: nobody leaves {stuck} for good")


def _origins(infection: Infection) -> np.ndarray:
    """`[s, j]` is true if s is among the nearest susceptible states that those in j came from."""
    origins = infection.susceptible.T.copy()
    closed = origins.any(axis=0) | origins.any(axis=1)
    fresh = origins.any(axis=0)
    while fresh.any():
        ahead = infection.transfers[:, fresh].any(axis=1) & ~closed
        for state in np.flatnonzero(ahead):
            origins[:, state] = origins[:, fresh & infection.transfers[state]].any(axis=1)
        fresh, closed = ahead, closed | ahead
    return origins


def next_generation(system: System) -> NextGeneration:
    infection = infection_of(system)
    key = ("next generation", id(infection))
    return system.graphs.kept(key, lambda: NextGeneration(system, infection))
