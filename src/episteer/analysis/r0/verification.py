"""The second route to R0 and the herd threshold: how a small infection grows in the whole model."""

from __future__ import annotations

import math

import numpy as np

from episteer.analysis.dynamics.digraph import block, downstream, upstream
from episteer.analysis.dynamics.sparse import change_of
from episteer.analysis.dynamics.system import Snapshot, System, Withheld
from episteer.analysis.r0.next_generation import Generation, NextGeneration

NEAR_ONE = 1e-5
_TRACE = 1e-7


def with_memories_at_rest(system: System, state: np.ndarray) -> np.ndarray:
    """A state of the system without lags, as one of the system itself."""
    if system.instant is system:
        return state
    whole, memories = system.from_instant(state), ~system.mask(system.lagged.by_name)
    # No memory reads itself, so each round settles one more level of nesting.
    for _ in system.lagged.delays:
        whole[memories] -= (system.change(whole) / system.jacobian(whole).diagonal())[memories]
    return whole


def growth_rate(system: System, generations: NextGeneration, state: np.ndarray) -> float:
    """The fastest growth among all the states that infection reaches and comes back from.

    It is relative to the fastest rate among them, and NaN if the Jacobian cannot tell. Delays are
    there as their memories, which cross from decay to growth exactly where they do.
    """
    infected = system.from_instant(generations.infected)
    whole = with_memories_at_rest(system, state)
    slopes = system.jacobian(whole + 1e-100 * infected * system.on_switch(whole))
    links = (np.abs(slopes) > 1e-50) & (whole == 0)
    slopes = block(slopes, downstream(links, infected) & upstream(links, infected))
    if not np.isfinite(slopes).all() or not np.abs(slopes).max() < 1e50:
        return math.nan
    values = np.linalg.eigvals(slopes)
    leaving = generations.split(generations.slopes(system.instant, state))[1].diagonal()
    fastest = max(np.abs(leaving).max(), np.abs(slopes.diagonal()).max()) or 1.0
    return float((np.abs(1 + values).max() - 1 if system.discrete else values.real.max()) / fastest)


def require_agreement(
    system: Snapshot, generations: NextGeneration, state: np.ndarray, found: Generation
) -> None:
    if isinstance(system, System):
        require_same_side(found.number, growth_rate(system, generations, state), 1e-7)
        return
    # A trace in the shape of the eigenvector must change by R0 - 1 times what leaves it.
    assert found.cases is not None
    trace = np.zeros(len(state))
    trace[generations.infected] = found.cases * _TRACE * state[state > 0].mean() / found.cases.max()
    change = (change_of(system, state + trace) - change_of(system, state))[generations.infected]
    leaving = found.transitions @ trace[generations.infected]
    moved = found.cases > 0
    require_same_side(found.number, change[moved].sum() / np.abs(leaving[moved]).sum(), 1e-4)


def require_same_side(number: float, growth: float, error: float) -> None:
    fades = growth < -error and number > 1 + NEAR_ONE
    if fades or (growth > error and number < 1 - NEAR_ONE):
        raise Withheld(
            f"R0 is withheld: new infections and their stays give {number:.6g}, but in the whole "
            f"model a small infection {'fades' if fades else 'grows'}",
            hint="name all the infected states in an 'infected' line, and write the flows as flows",
        )


def with_immune(
    system: System, generations: NextGeneration, state: np.ndarray, share: float
) -> np.ndarray | None:
    """The state with a share of the susceptible among the recovered, or None if there are none.

    The recovered are those in the head counts, who came from infection and stay longest.
    """
    infection, counted = generations.infection, generations.immunity.counted
    if infection.unhosted or generations.mixed:
        return None
    moved = share * state * infection.susceptible
    found = state - moved
    stays = system.jacobian(state).diagonal()
    refuges = system.mask(counted) & ~infection.infected & ~infection.susceptible
    for host in np.flatnonzero(moved * system.mask(counted)):
        own = np.flatnonzero(refuges & (infection.origin == host))
        if not len(own):
            return None
        found[own[np.argmax(stays[own])]] += moved[host]
    return found
