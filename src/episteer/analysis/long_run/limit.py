"""Where this start ends up, and the states on the way there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System, system_of
from episteer.analysis.linear.linearization import reported_outputs
from episteer.analysis.long_run.asymptote import Asymptote
from episteer.analysis.long_run.attractor import run_asymptotes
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
    """`run_until` is None for a closed form. `projection` has the values at the asked horizon."""

    fates: Mapping[str, Asymptote]
    closed_form: bool
    run_until: float | None
    absorption: Absorption | None
    projection: Mapping[str, float] | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Profile(Record):
    """The states at a few times up to the horizon, with shape (times, states)."""

    time: np.ndarray
    values: np.ndarray


def _has_closed_form(system: System) -> bool:
    clamps_act = overdrawn(system).any() or (system.clamped.any() and (system.start < 0).any())
    return system.graphs.linear and not system.graphs.reads_time and not clamps_act


def _is_steady(setting: Setting) -> bool:
    return not len(setting.switch_times) and not setting.model.events


def long_run_of(setting: Setting) -> LongRun:
    system = setting.system_at(0.0)
    timed = all(event.timed for event in setting.model.events)
    tail = _after_last_switch(setting) if timed and _has_closed_form(system) else None
    if tail is None or not _has_closed_form(tail):
        asymptotes, end, notes = run_asymptotes(setting)
        named = dict(zip(system.states, asymptotes, strict=True))
        return LongRun(named, False, end, None, None, (*notes, *_below_zero(system, named)))
    steady = _is_steady(setting)
    ahead = _projected(system, setting.until) if steady and setting.until else None
    named = dict(zip(tail.states, linear_asymptotes(tail), strict=True))
    chain = absorption_of(tail) if steady else None
    return LongRun(named, True, None, chain, ahead, _below_zero(system, named))


def _projected(system: System, time: float) -> dict[str, float]:
    states, form = projection(system, time), system.graphs.form
    ahead = system.named(states)
    for name in reported_outputs(system.model)[0]:
        values = Compiled(form, form.variable(name))(replace(system, time=time), states)[:, 0]
        ahead |= zip(system.model.by_name[name].elements, values.tolist(), strict=True)
    return ahead


def _below_zero(system: System, asymptotes: Mapping[str, Asymptote]) -> tuple[str, ...]:
    ends = np.array([asymptote.value for asymptote in asymptotes.values()])
    names = chosen(system.states, system.counted & (ends < -1e-9 * system.size))
    return (f"The flows take {abridged(names)} below zero; a clamp would stop that.",) * bool(names)


def _after_last_switch(setting: Setting) -> System | None:
    """The system from the moment when the last schedule or timed event has had its say."""
    model, dt = setting.model, setting.model.dt
    if _is_steady(setting):
        return setting.system_at(0.0)
    if setting.system.states != model.states:
        return None
    last = setting.switch_times.max(initial=0.0)
    try:
        run = setting.run(
            [dt * (last // dt + 1) if dt else last + 1e-6 * setting.horizon], rtol=1e-11
        )
    except NumericalError as error:
        raise NotApplicable(f"the limit is unknown: {error.message}") from None
    # Every param is pinned, since one that reads a starting value must not see the new start.
    names = {v.name for v in model.of_kind(Kind.STATE, Kind.PARAM, Kind.INPUT)}
    return system_of(model, {name: run[name][-1] for name in sorted(names)})


def profile_of(setting: Setting) -> Profile:
    times = np.unique(setting.on_steps(setting.horizon * np.array(_SNAPSHOTS)))
    if _is_steady(setting) and _has_closed_form(setting.system):
        rows = np.array([projection(setting.system, time) for time in times])
        finite = np.isfinite(rows).all(axis=1)
        return Profile(times[finite], rows[finite])
    return Profile(times, setting.states_of(setting.run(times)))
