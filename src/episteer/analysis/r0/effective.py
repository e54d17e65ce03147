"""The effective R: from the flows of the moment, each for one of those who cause it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.analysis.dynamics.setting import MOST_ZOOMS, Setting, crossing, systems_along
from episteer.analysis.dynamics.system import NotApplicable, Snapshot, System
from episteer.analysis.r0.next_generation import NextGeneration, next_generation
from episteer.analysis.r0.rates import Extras
from episteer.analysis.r0.reactions import Reactions
from episteer.progress import checkpoint
from episteer.results import Record
from episteer.simulation.run import Run

# The share of their people that stands in for none in the infected states.
_TRACE = 1e-9
_BALANCED = 1e-6


@dataclass(frozen=True)
class EffectiveR(Record):
    """The effective R along the run, and when it first falls below 1, if it does."""

    time: np.ndarray
    values: np.ndarray
    below_one_at: float | None


def _reactions(system: Snapshot, generations: NextGeneration) -> Reactions | None:
    if not generations.lagged:
        return None
    terms = generations.immunity.terms
    reactions = terms.model.memo("has reactions", lambda: Reactions(system, terms))
    return reactions if reactions.found else None


def effective_at_start(system: Snapshot, generations: NextGeneration) -> float:
    """Raises `NotApplicable` if there is none."""
    reactions = _reactions(system, generations)
    return _effective(system, generations, reactions.at_start(system) if reactions else None)


def _effective(system: Snapshot, generations: NextGeneration, true: np.ndarray | None) -> float:
    """`true` has the terms' rates at the system's start, if they answer to the past."""
    checkpoint()
    infected, rates, owners = generations.infected, generations.rates, generations.owners
    states = np.where(infected, np.maximum(system.start, 0.0), system.start)
    # With the infected counted back among the susceptible, totals such as N keep their value.
    cleared = generations.cleared(system, states, recovered=False)
    origin, nodes = generations.infection.origin, generations.infection.rates.nodes
    people = np.bincount(nodes, np.abs(cleared)) / np.bincount(nodes)
    least = _TRACE * np.where(origin >= 0, people[origin], system.size * _TRACE)[nodes]
    states = np.where(infected, np.maximum(states, least), states)
    cases, owned = states[infected], np.flatnonzero((owners >= 0) & (states[owners] > 0))

    reacting: Any = 1.0
    if true is not None:
        instant = rates.values(system, system.start)
        reacting = np.divide(true, instant, np.ones(len(true)), where=instant != 0)

    def split(extras: Extras) -> tuple[Any, Any]:
        imported = np.nan_to_num(rates.values(system, states * ~infected, extras))
        flows = (rates.values(system, states, extras) - imported) * reacting
        slopes = generations.slopes(system, cleared, extras)
        if isinstance(slopes, np.ndarray) and (lost := (slopes @ cases == 0) & (flows != 0)).any():
            lost[owned] = False
            # A rate such as S*I^2 has no slope where nobody is infected.
            present = rates.slopes(system, states, extras)[lost]
            slopes[lost] = np.where(present * flows[lost, None] > 0, present, 0.0)
        expected = slopes @ cases
        factors = np.divide(flows, expected, np.ones(len(flows)), where=expected != 0)
        factors[owned] = 0.0
        columns = (np.cumsum(infected) - 1)[owners[owned]]
        each = (owned, columns, flows[owned] / cases[columns])
        found = generations.split(rates.reweighted(slopes, factors, each))
        if not any(extras) and true is None:
            _require_balance(system, generations, states, flows, imported, *found)
        return found

    return generations.solved(system, split).number


def _require_balance(
    system: Snapshot,
    generations: NextGeneration,
    states: np.ndarray,
    flows: np.ndarray,
    imported: np.ndarray,
    new: Any,
    transitions: Any,
) -> None:
    """(F - V) x must be the model's own change, less imports.

    Then R is 1 at an endemic equilibrium, and below 1 whenever all the infected states shrink.
    """
    infected, cases = generations.infected, states[generations.infected]
    counts = generations.gained + generations.moved
    change = (
        system.change(states)[infected]
        if isinstance(system, System)
        else counts @ (flows + imported)
    )
    gaps = np.abs(new @ cases - transitions @ cases + counts @ imported - change)
    if not (
        gaps
        <= _BALANCED * (abs(counts) @ (np.abs(flows) + np.abs(imported)))
        + 1e-15 * cases * system.discrete
    ).all():
        raise NotApplicable("the flows cannot be shared out among the infected who cause them")


def _or_nan(system: Snapshot, generations: NextGeneration, true: np.ndarray | None) -> float:
    try:
        return _effective(system, generations, true)
    except NotApplicable:
        return math.nan


def effective_of(setting: Setting, run: Run) -> EffectiveR:
    """Rows are added where R falls below 1, so that the moment is right for any horizon."""
    system = setting.system.instant
    generations = next_generation(system)

    reactions = _reactions(system, generations)

    def along(run: Run) -> np.ndarray:
        true = reactions.along(setting, run.time) if reactions else [None] * len(run.time)
        cases = zip(systems_along(system, run), true, strict=True)
        return np.array([_or_nan(case, generations, rates) for case, rates in cases])

    time, values = run.time, along(run)
    for zoom in range(MOST_ZOOMS + 1):
        # At an endemic equilibrium R is 1 but for rounding, which is no fall.
        above = np.maximum.accumulate(np.nan_to_num(values)) > 1 + _BALANCED
        below = np.minimum.accumulate(np.nan_to_num(values, nan=1.0)[::-1])[::-1] < 1 - _BALANCED
        falls = np.flatnonzero((values[:-1] >= 1) & (values[1:] < 1) & above[:-1] & below[1:])
        if not len(falls):
            return EffectiveR(time, values, None)
        before, after = time[falls[0] : falls[0] + 2]
        between = np.setdiff1d(setting.on_steps(np.linspace(before, after, 9)), time)
        close = after - before < 1e-3 * (after - time[0]) and not run.model.discrete
        if close or not len(between) or zoom == MOST_ZOOMS:
            break
        time, values = (
            np.insert(time, falls[0] + 1, between),
            np.insert(values, falls[0] + 1, along(run.resampled(between))),
        )
    return EffectiveR(time, values, crossing(time, 1 - values, falls[0] + 1, run.model.discrete))
