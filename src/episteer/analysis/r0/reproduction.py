"""The basic reproduction number, with all that is said about it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.analysis.dynamics.rhythm import Rhythm, rhythm_of
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import NotApplicable, Snapshot, System, Withheld, system_of
from episteer.analysis.dynamics.totals import totals_in
from episteer.analysis.r0.caveats import Caveats
from episteer.analysis.r0.disease_free import disease_free
from episteer.analysis.r0.effective import effective_at_start
from episteer.analysis.r0.next_generation import (
    UNDEFINED,
    Generation,
    NextGeneration,
    next_generation,
)
from episteer.analysis.r0.periodic import Floquet
from episteer.analysis.r0.thresholds import Threshold, herd_threshold, input_threshold
from episteer.analysis.r0.verification import (
    require_agreement,
    require_same_side,
    with_memories_at_rest,
)
from episteer.kernels.llvm.jit import briefly
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, total_name
from episteer.model.structure import vanishing
from episteer.model.values import starting_values
from episteer.progress import checkpoint
from episteer.results import Record

_MOST_INPUTS = 12


@dataclass(frozen=True)
class Reproduction(Record):
    """R0 is the largest eigenvalue of `matrix`, which is F/V over the `infected` states.

    With a `period`, R0 is that of the whole cycle, while the state and the matrices are for the
    rates of the start. A large model has no matrices, and a stay has a row for each stage.
    `warnings` are the `notes` that must go wherever R0 goes. `state` and `infected_mask` are over
    all the states of the system.
    """

    r0: float
    infected: tuple[str, ...]
    disease_free: Mapping[str, float]
    F: np.ndarray | None
    V: np.ndarray | None
    matrix: np.ndarray | None
    effective_at_start: float
    herd_threshold: float
    thresholds: tuple[Threshold, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    period: float | None
    state: np.ndarray
    infected_mask: np.ndarray

    _hidden = ("state", "infected_mask")


@np.errstate(all="ignore")
@briefly()
def r0(model: Model, values: Mapping[str, Any] | None = None) -> Any:
    """R0 alone, and quickly. Arrays in `values` give an array, with NaN where R0 is undefined.

    Raises `NotApplicable`, with the reason, if the model or a single set of values has no R0.
    """
    runs = starting_values(model, values).runs
    if runs is None:
        return float(_numbers([system_of(model, values).instant], strict=True)[0])
    values = dict(values or {})
    first = system_of(
        model, {name: _of_run(model, name, v, 0) for name, v in values.items()}
    ).instant
    next_generation(first)
    if any(model.locate(name)[0].name in first.graphs.form.constants for name in values):
        each = ({n: _of_run(model, n, v, run) for n, v in values.items()} for run in range(runs))
        return np.concatenate([_numbers([system_of(model, own).instant]) for own in each])
    return _numbers(
        first.cases(starting_values(first.model, values).arrays, np.full(runs, first.time))
    )


def _of_run(model: Model, name: str, value: Any, run: int) -> Any:
    variable, position = model.locate(name)
    return (
        value if np.shape(value) in ((), variable.shape if position is None else ()) else value[run]
    )


def _numbers(systems: Sequence[System], frozen: bool = False, strict: bool = False) -> np.ndarray:
    """For systems that differ only in their values. Their cycles are run as one batch."""
    numbers = np.full(len(systems), math.nan)
    for at, system in enumerate(systems):
        checkpoint()
        try:
            generations = next_generation(system)
            state = disease_free(system, generations, whole=False)[0]
            numbers[at] = generations.at(system, state).number
        except NotApplicable:
            if strict and (frozen or _rhythm(system) is None):
                raise
    rhythm = None if frozen else _rhythm(systems[0])
    if rhythm is None:
        return numbers
    if len(systems) > 1 and (last := _rhythm(systems[-1])) and last.period != rhythm.period:
        return np.concatenate([_numbers([system]) for system in systems])
    cycle = _cycle(systems, next_generation(systems[0]), rhythm)
    if cycle is not None and cycle.held and len(systems) > 1 and not cycle.all_held:
        return np.concatenate([_numbers([system]) for system in systems])
    numbers = numbers if cycle is None else np.resize(cycle.number(numbers), len(systems))
    return np.where(np.isfinite(numbers), numbers, math.nan)


def _rhythm(system: Snapshot) -> Rhythm | None:
    steady = (
        isinstance(system, System) and not system.graphs.reads_time and not system.lagged.events
    )
    return None if steady else rhythm_of(system.lagged, system.arrays_at(system.start))


def _measurable(generations: NextGeneration, rhythm: Rhythm) -> bool:
    """Whether runs that start afresh from a trace can show its growth over a cycle."""
    waits = any(event.wait is not None for event in rhythm.events)
    model = generations.infection.rates.terms.model
    read = totals_in(
        model,
        (
            expr
            for event in rhythm.events
            for expr in (event.trigger, *(p.value for p in event.assignments))
        ),
    )
    counts = read - {total_name(name) for name in vanishing(model, generations.sick)}
    return not (waits or counts or generations.mixed or generations.infection.fixed_stays)


def _cycle(
    systems: Sequence[Snapshot], generations: NextGeneration, rhythm: Rhythm
) -> Floquet | None:
    """None if infection does not feel the cycle, or if that cannot be measured."""
    if not _measurable(generations, rhythm):
        return None
    each = [s.arrays_at(generations.cleared(s, s.start)) for s in systems]
    arrays = {}
    for variable in systems[0].lagged.of_kind(*SETTABLE):
        own = [arrays_of[variable.name] for arrays_of in each]
        same = all(array is own[0] or np.array_equal(array, own[0]) for array in own)
        arrays[variable.name] = own[0] if same else np.concatenate(own, axis=-1)
    cycle = Floquet(systems[0], generations, rhythm, arrays)
    return cycle if cycle.varies else None


@np.errstate(all="ignore")
def free_state(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The disease-free state and the mask of the infected, which are there even if R0 is not."""
    generations = next_generation(system.instant)
    return _whole(system, generations, disease_free(system.instant, generations)[0])


def _whole(system: Snapshot, generations: NextGeneration, state: np.ndarray) -> tuple[Any, Any]:
    if not isinstance(system, System):
        return state, generations.infected
    return with_memories_at_rest(system, state), system.from_instant(generations.infected)


@np.errstate(all="ignore")
@briefly()
def reproduction_of(
    system: Snapshot, thresholds: bool = True, frozen: bool = False
) -> Reproduction:
    """If `frozen`, R0 is for the rates of the system's time even where they repeat."""
    instant = system.instant if isinstance(system, System) else system
    generations = next_generation(instant)
    state, fate = disease_free(instant, generations)
    rhythm = None if frozen else _rhythm(instant)
    cycle = rhythm and _cycle([instant], generations, rhythm)
    try:
        found = generations.at(instant, state)
    except NotApplicable:
        if cycle is None:
            raise
        found = Generation(None, None, None, math.nan)
    said = Caveats(instant, generations, state, found)
    if cycle is None:
        require_agreement(system, generations, state, found)
        number = found.number
        herd = herd_threshold(system, generations, state, number) if number > 1 else 0.0
        said.of_population(fate)
        if not frozen and not (rhythm and _measurable(generations, rhythm)):
            said.of_time()
    else:
        number = _periodic(cycle, found.number)
        herd = cycle.herd_threshold(number) if number > 1 else 0.0
        said.of_cycle(number, cycle)
    said.of_numbers(number, herd)
    try:
        effective = effective_at_start(instant, generations)
    except NotApplicable as reason:
        effective = math.nan
        said.of_no_effective(reason)
    if cycle is None:
        said.of_effective(effective)
    new, transitions = (
        (found.new, found.transitions) if isinstance(found.new, np.ndarray) else (None, None)
    )
    wanted = thresholds and number > 1
    return Reproduction(
        number,
        Shown(instant).among(generations.infected),
        Shown(instant).named(state),
        new,
        transitions,
        found.matrix,
        effective,
        herd,
        _thresholds(instant, cycle is None) if wanted and isinstance(instant, System) else (),
        (*said.warnings, *said.notes),
        tuple(said.warnings),
        cycle.period if cycle else None,
        *_whole(system, generations, state),
    )


def _periodic(cycle: Floquet, guess: float) -> float:
    number = float(cycle.number(guess)[0])
    if math.isnan(number):
        raise Withheld("R0 is withheld: the search for it over the model's cycle did not end")
    if math.isinf(number):
        raise NotApplicable(f"{UNDEFINED}: infection lasts from cycle to cycle without new cases")
    require_same_side(number, cycle.full_growth(), 1e-3)
    return number


def _thresholds(system: System, frozen: bool) -> tuple[Threshold, ...]:
    def threshold(position: int) -> Threshold:
        def numbers(levels: np.ndarray) -> np.ndarray:
            others = np.arange(len(system.inputs)) != position
            cases = [replace(system, inputs=np.where(others, system.inputs, x)) for x in levels]
            return _numbers(cases, frozen)

        return input_threshold(system, position, numbers)

    return tuple(map(threshold, range(min(len(system.inputs), _MOST_INPUTS))))
