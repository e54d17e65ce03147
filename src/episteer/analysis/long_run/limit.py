"""Where this start ends up, and the states on the way there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.setting import Setting, Shown
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System, system_of
from episteer.analysis.linear.linearization import reported_outputs
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote, summed
from episteer.analysis.long_run.attractor import read_runs
from episteer.analysis.long_run.closed_form import (
    Absorption,
    absorption_of,
    linear_asymptotes,
    projection,
)
from episteer.errors import NumericalError
from episteer.model.parts import Kind
from episteer.results import Record, chosen
from episteer.text import abridged

_SNAPSHOTS = (0.0, 0.1, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class LongRun(Record):
    """`run_until` is None for a closed form. `projection` has the values at the asked horizon.

    `warnings` repeats those of the `notes` that cast doubt on the fates.
    """

    fates: Mapping[str, Asymptote]
    closed_form: bool
    run_until: float | None
    absorption: Absorption | None
    projection: Mapping[str, float] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Profile(Record):
    """The states at a few times up to the horizon, with shape (times, states)."""

    time: np.ndarray
    values: np.ndarray


def _has_closed_form(system: System) -> bool:
    clamps_act = overdrawn(system).any() or (system.clamped.any() and (system.start < 0).any())
    fixed = not (system.graphs.reads_time or memories_of(system.model))
    return system.graphs.linear and fixed and not clamps_act


def _is_steady(setting: Setting) -> bool:
    return not len(setting.switch_times) and not setting.model.events


def long_run_of(setting: Setting) -> LongRun:
    system, steady = setting.system_at(setting.start), _is_steady(setting)
    over = all(event.timed and event.period is None for event in setting.model.events)
    tail = _after_last_switch(setting) if over and _has_closed_form(system) else None
    shown = Shown(system)
    if tail is not None and _has_closed_form(tail):
        own = linear_asymptotes(tail)
        parts = (
            [own[at] for at in np.flatnonzero(shown.places == p)] for p in range(len(shown.names))
        )
        named = dict(zip(shown.names, own if shown.plain else map(summed, parts), strict=True))
        if UNDETERMINED not in named.values():
            asked = steady and setting.until is not None
            ahead = _projected(system, setting.horizon) if asked else None
            chain = absorption_of(tail) if steady else None
            return LongRun(named, True, None, chain, ahead, _below_zero(system, named))
    found = read_runs(replace(setting, time=None) if setting.time is not None else setting)
    notes = (*found.notes, *found.doubts, *_below_zero(system, found.fates))
    warnings = tuple(f"the long run is in doubt: {doubt}" for doubt in found.doubts)
    return LongRun(found.fates, False, found.until, None, None, notes, warnings)


def _projected(system: System, time: float) -> dict[str, float]:
    states, form = projection(system, time - system.time), system.graphs.form
    ahead = Shown(system).named(states)
    for name in reported_outputs(system.model)[0]:
        values = Compiled(form, form.variable(name))(replace(system, time=time), states)[:, 0]
        ahead |= zip(system.model.by_name[name].elements, values.tolist(), strict=True)
    return ahead


def _below_zero(system: System, asymptotes: Mapping[str, Asymptote]) -> tuple[str, ...]:
    ends = np.array([asymptote.value for asymptote in asymptotes.values()])
    shown = Shown(system)
    counted = shown(system.counted.astype(float)) > 0
    names = chosen(shown.names, counted & (ends < -1e-9 * system.size))
    return (f"The flows take {abridged(names)} below zero; a clamp would stop that.",) * bool(names)


def _after_last_switch(setting: Setting) -> System | None:
    """The system from the moment when the last schedule or timed event has had its say."""
    model, dt, start = setting.plain, setting.model.dt, setting.start
    if _is_steady(setting):
        return setting.system_at(setting.start)
    if setting.system.states != model.states:
        return None
    last = setting.switch_times.max(initial=start) - start
    last = dt * (last // dt + 1) if dt else last + 1e-6 * (setting.horizon - start)
    try:
        run = setting.run([start + last], rtol=1e-11)
    except NumericalError as error:
        raise NotApplicable(f"the limit is unknown: {error.message}") from None
    # Every param is pinned, since one that reads a starting value must not see the new start.
    names = {v.name for v in model.of_kind(Kind.STATE, Kind.PARAM, Kind.INPUT)}
    return system_of(model, {name: run[name][-1] for name in sorted(names)})


def profile_of(setting: Setting) -> Profile:
    start, shown = setting.start, Shown(setting.system)
    times = np.unique(setting.on_steps(start + (setting.horizon - start) * np.array(_SNAPSHOTS)))
    if _is_steady(setting) and _has_closed_form(setting.system):
        rows = np.array([projection(setting.system, time - start) for time in times])
        finite = np.isfinite(rows).all(axis=1)
        return Profile(times[finite], shown(rows[finite]))
    return Profile(times, shown(setting.states_of(setting.run(times))))
