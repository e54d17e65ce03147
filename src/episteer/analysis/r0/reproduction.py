"""The basic and the effective reproduction number, and what would bring them to 1."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.analysis.dynamics.digraph import period
from episteer.analysis.dynamics.setting import systems_along
from episteer.analysis.dynamics.system import NotApplicable, System, input_ranges, system_of
from episteer.analysis.r0.next_generation import Generation, NextGeneration, next_generation
from episteer.model.model import Model
from episteer.model.values import starting_values
from episteer.progress import checkpoint
from episteer.results import Record, chosen

if TYPE_CHECKING:
    from episteer.simulation.run import Run

_MOST_INPUTS = 12
_TRACE = 1e-9


@dataclass(frozen=True)
class Threshold(Record):
    """The `level` of an input at which R0 is 1, or None, and the least R0 in the range tried."""

    input: str
    level: float | None
    lowest: float
    tried: tuple[float, float]


@dataclass(frozen=True)
class Reproduction(Record):
    """R0 is the largest eigenvalue of `matrix`, which is F/V over the `infected` states."""

    r0: float
    infected: tuple[str, ...]
    disease_free: Mapping[str, float]
    F: np.ndarray
    V: np.ndarray
    matrix: np.ndarray
    effective_at_start: float
    herd_threshold: float
    thresholds: tuple[Threshold, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    period: float | None = None


def r0(model: Model, values: Mapping[str, Any] | None = None) -> Any:
    """R0 alone, and quickly. Arrays in `values` give an array, with NaN where R0 is undefined.

    Raises `NotApplicable`, with the reason, if the model or a single set of values has no R0.
    """
    runs = starting_values(model, values).runs
    if runs is None:
        return _number(system_of(model, values))
    values = dict(values or {})
    first = system_of(model, {name: _of_run(model, name, v, 0) for name, v in values.items()})
    next_generation(first)
    if any(model.locate(name)[0].name in first.graphs.form.constants for name in values):
        each = ({n: _of_run(model, n, v, run) for n, v in values.items()} for run in range(runs))
        return np.array([_number_or_nan(system_of(model, own)) for own in each])
    systems = first.cases(starting_values(first.model, values).arrays, np.zeros(runs))
    return np.array([_number_or_nan(system) for system in systems])


def _of_run(model: Model, name: str, value: Any, run: int) -> Any:
    variable, position = model.locate(name)
    return (
        value if np.shape(value) in ((), variable.shape if position is None else ()) else value[run]
    )


def _number(system: System) -> float:
    generations = next_generation(system)
    return generations.at(system, generations.disease_free(system, whole=False)[0]).number


def _number_or_nan(system: System) -> float:
    checkpoint()
    try:
        return _number(system)
    except NotApplicable:
        return math.nan


def reproduction_of(system: System, thresholds: bool = True, frozen: bool = False) -> Reproduction:
    generations = next_generation(system)
    state, caveat = generations.disease_free(system)
    found = generations.at(system, state)
    inputs = system.model.inputs[:_MOST_INPUTS] if thresholds and found.number > 1 else ()
    return Reproduction(
        found.number,
        tuple(chosen(system.states, generations.infected)),
        system.named(state),
        found.new,
        found.transitions,
        found.matrix,
        _effective(generations, system),
        max(0.0, 1 - 1 / found.number) if found.number else 0.0,
        tuple(_threshold(system, position) for position in range(len(inputs))),
        tuple(filter(None, (caveat, *_notes(system, generations, state, found)))),
    )


def _notes(
    system: System, generations: NextGeneration, state: np.ndarray, found: Generation
) -> list[str]:
    notes = list(generations.infection.notes)
    if generations.reads_time:
        notes.append(
            f"The rates depend on time; R0 is for those of t = {system.time:g}, and need not be "
            "the threshold for a whole run."
        )
    if generations.gains_at(system, state)[generations.infected].any():
        notes.append("Some infections need no infected contact; R0 leaves those out.")
    entered = found.matrix.any(axis=1)
    links = found.matrix[np.ix_(entered, entered)] > 0
    if found.number > 0 and period(links) == 2:
        cycle = found.number**2
        share = f", so protecting one side alone takes {1 - 1 / cycle:.1%} of it" * (cycle > 1)
        notes.append(
            "Infection alternates between two sides, as with hosts and vectors. R0 counts each "
            f"passage as a generation; a round trip multiplies cases by {cycle:.6g}{share}."
        )
    return notes


def _threshold(system: System, position: int) -> Threshold:
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        inputs = system.inputs.copy()
        inputs[position] = level
        return _number_or_nan(replace(system, inputs=inputs)) - 1

    name = system.model.inputs[position]
    levels = _levels(system, position)
    excesses = np.array([excess(level) for level in levels])
    crossings = np.flatnonzero(excesses[:-1] * excesses[1:] <= 0)
    lowest = float(np.min(excesses[np.isfinite(excesses)], initial=np.inf)) + 1
    tried = (float(levels[0]), float(levels[-1]))
    for left in sorted(crossings, key=lambda at: abs(levels[at] - system.inputs[position])):
        try:
            level = brentq(excess, levels[left], levels[left + 1], xtol=1e-300, rtol=1e-13)
        except (ValueError, RuntimeError):
            continue
        if abs(excess(level)) < 1e-6:
            return Threshold(name, float(level), lowest, tried)
    return Threshold(name, None, lowest, tried)


def _levels(system: System, position: int) -> np.ndarray:
    """Levels across an input's range, closer together at its ends. No range means 0 and up."""
    low, high = input_ranges(system.model, system.inputs)[position]
    bounds = system.model.locate(system.model.inputs[position])[0].bounds
    ends = 10.0 ** np.arange(-9, -1, 2)
    shares = np.unique([*np.linspace(0, 1, 9), *ends, *(1 - ends)])
    if bounds is None or not math.isfinite(bounds[1]):
        shares = np.concatenate([shares, 10.0 ** np.arange(1, 10)])
    return low + (high - low) * shares


def _effective(generations: NextGeneration, system: System) -> float:
    """R at the system's start, from the new infections that really happen there."""
    checkpoint()
    infected = generations.infected
    states = np.where(infected, np.maximum(system.start, 0.0), system.start)
    # With the infected counted back among the susceptible, totals such as N keep their value.
    cleared = generations.cleared(system, states, recovered=False)
    new, transitions = generations.split(system, cleared)
    if states[infected].sum() > _TRACE * system.size:
        gains = generations.gains_at(system, states) - generations.gains_at(
            system, states * ~infected
        )
        expected = new @ states[infected]
        shares = np.divide(gains[infected, 0], expected, np.ones(len(new)), where=expected > 0)
        new = new * np.where(np.isfinite(shares), np.maximum(shares, 0.0), 1.0)[:, None]
    try:
        return generations.generation(system, new, transitions).number
    except NotApplicable:
        return math.nan


def effective_along(system: System, run: Run) -> np.ndarray:
    """The effective reproduction number at each time of a run of the system's model."""
    generations = next_generation(system)
    return np.array([_effective(generations, case) for case in systems_along(system, run)])
