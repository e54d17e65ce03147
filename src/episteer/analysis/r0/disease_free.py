"""The state that a population comes to without infection."""

from __future__ import annotations

from enum import Enum, auto
from typing import Any

import numpy as np

from episteer.analysis.dynamics.digraph import block, upstream
from episteer.analysis.dynamics.relaxation import Field, settle
from episteer.analysis.dynamics.spectra import spectrum, verdict
from episteer.analysis.dynamics.system import Compiled, Snapshot, System, dependence
from episteer.analysis.r0.next_generation import NextGeneration
from episteer.model.arrays import flatten
from episteer.model.parts import Kind

_MOST_FOR_STABILITY = 300
_ROUNDING = 1e-14
_LONGEST = 4**14


class Fate(Enum):
    """Unless the population or its shares rest with some susceptible, the start is used."""

    RESTS = auto()
    SHARES = auto()
    UNSETTLED = auto()
    EMPTIED = auto()


class _Healthy:
    """The dynamics without new infections. `relevant` states are those that the infected feel."""

    def __init__(self, system: System, generations: NextGeneration) -> None:
        graphs, form, infected = system.graphs, system.graphs.form, generations.infected
        self._rates = generations.infection.rates
        self._counts = self._rates.counts(~generations.infection.new)
        self._slopes_at = Compiled(form, form.by_states(generations.infection.gains))
        reads = dependence(graphs.change, form.states)
        self.has_exit = reads.diagonal() & ~infected
        read = reads[infected].any(axis=0)
        self.relevant = upstream(reads & ~infected[:, None], read) & ~infected

    def field(self, system: System, moving: np.ndarray) -> Field:
        def change(states: np.ndarray) -> np.ndarray:
            return _beyond_rounding(self._counts, self._rates.values(system, states))

        def jacobian(states: np.ndarray) -> np.ndarray:
            return system.jacobian(states) - self._slopes_at(system, states)

        return Field(change, jacobian, moving, system.counted)


def _beyond_rounding(counts: Any, rates: np.ndarray) -> np.ndarray:
    """Where births equal deaths, a long step would blow their rounding errors up into a drift."""
    change = counts @ rates
    return np.where(np.abs(change) <= _ROUNDING * (abs(counts) @ np.abs(rates)), 0.0, change)


def _healthy(system: System, generations: NextGeneration) -> _Healthy:
    return system.graphs.kept(("healthy", id(generations)), lambda: _Healthy(system, generations))


def drift(system: Snapshot, generations: NextGeneration, state: np.ndarray) -> np.ndarray:
    """How the states change without infection."""
    rates, new = generations.infection.rates, generations.infection.new
    change = _beyond_rounding(rates.counts(~new), np.nan_to_num(rates.values(system, state)))
    return np.where(generations.infected, 0.0, change)


def disease_free(
    system: Snapshot, generations: NextGeneration, whole: bool = True
) -> tuple[np.ndarray, Fate]:
    """Unless `whole`, the states that R0 ignores need not be at rest."""
    start = generations.cleared(system, system.start)
    hosts = generations.infection.susceptible

    def peopled(state: np.ndarray) -> bool:
        return not start[hosts].any() or np.abs(state[hosts]).sum() > 1e-11 * start[hosts].sum()

    if isinstance(system, System):
        state = _by_steps(system, generations, start, whole)
    else:
        state = _by_a_run(system, generations, start)
    if state is not None and peopled(state):
        return state, Fate.RESTS
    shares = _by_shares(system, generations, start) if isinstance(system, System) else None
    if shares is not None and peopled(shares):
        return shares, Fate.SHARES
    return start, Fate.UNSETTLED if state is None else Fate.EMPTIED


def _by_steps(
    system: System, generations: NextGeneration, start: np.ndarray, whole: bool
) -> np.ndarray | None:
    healthy = _healthy(system, generations)
    choices = (~generations.infected, healthy.relevant | healthy.has_exit) if whole else ()
    found = (
        settle(healthy.field(system, moving), start) for moving in (*choices, healthy.relevant)
    )
    return next((state for state in found if state is not None), None)


def _by_shares(system: System, generations: NextGeneration, start: np.ndarray) -> np.ndarray | None:
    """If neither the dynamics nor infection feel the population's size, its shares may settle."""
    healthy = _healthy(system, generations)
    moving, field = healthy.relevant, healthy.field(system, healthy.relevant)
    total, twice = start[moving].sum(), np.where(moving, 2 * start, start)
    slopes = (generations.slopes(system, state) for state in (start, twice))
    changes = (2 * field.change(start)[moving], field.change(twice)[moving])
    if not total or not all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in (slopes, changes)):
        return None

    def change(states: np.ndarray) -> np.ndarray:
        whole = field.change(states)
        return whole - states * whole[moving].sum() / states[moving].sum()

    def jacobian(states: np.ndarray) -> np.ndarray:
        whole, size = field.jacobian(states), states[moving].sum()
        rate = field.change(states)[moving].sum() / size
        gradient = (whole[moving].sum(axis=0) - rate * moving) / size
        return whole - rate * np.eye(len(states)) - np.outer(states, gradient)

    return settle(Field(change, jacobian, moving, system.counted), start)


def _by_a_run(
    system: Snapshot, generations: NextGeneration, start: np.ndarray
) -> np.ndarray | None:
    rates, new = generations.infection.rates, generations.infection.new
    turnover = abs(rates.counts(~new)) @ np.abs(np.nan_to_num(rates.values(system, start)))
    change = np.abs(drift(system, generations, start))
    if (change <= 1e-12 * turnover).all():
        return start
    invasion = generations.invasion((), False, system.time)
    span = system.model.dt or np.abs(start).sum() / turnover.sum()
    arrays, rests = invasion.settled(system.arrays_at(start), system.model.start, span, _LONGEST)
    return flatten(system.model, arrays, Kind.STATE)[:, 0] if rests.all() else None


def is_unstable(system: Snapshot, generations: NextGeneration, state: np.ndarray) -> bool:
    """Whether those who are there would leave the state, as hosts that cycle do."""
    if not isinstance(system, System):
        return False
    healthy = _healthy(system, generations)
    present = healthy.relevant & ((state != 0) | (generations.cleared(system, system.start) != 0))
    if not 0 < present.sum() <= _MOST_FOR_STABILITY:
        return False
    slopes = block(healthy.field(system, present).jacobian(state), present)
    if not np.isfinite(slopes).all() or not slopes.any():
        return False
    return verdict(*spectrum(slopes, system.discrete), system.discrete) == "unstable"
