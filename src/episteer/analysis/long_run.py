"""Where this start ends up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System, system_of
from episteer.analysis.fates import Fate
from episteer.analysis.linear_form import reported_outputs
from episteer.analysis.linear_limit import Absorption, absorption_of, linear_fates, projection
from episteer.analysis.run_limit import run_fates
from episteer.analysis.setting import Setting
from episteer.errors import NumericalError
from episteer.model.parts import Kind
from episteer.results import Record, chosen
from episteer.text import abridged


@dataclass(frozen=True)
class LongRun(Record):
    """`run_until` is None for a closed form. `projection` has the values at the asked horizon."""

    fates: Mapping[str, Fate]
    closed_form: bool
    run_until: float | None
    absorption: Absorption | None
    projection: Mapping[str, float] | None
    notes: tuple[str, ...]


def has_closed_form(system: System) -> bool:
    clamps_act = overdrawn(system).any() or (system.clamped.any() and (system.start < 0).any())
    return system.graphs.linear and not system.graphs.reads_time and not clamps_act


def is_steady(setting: Setting) -> bool:
    return not len(setting.switch_times) and not setting.model.events


def long_run_of(setting: Setting) -> LongRun:
    system = setting.system_at(0.0)
    timed = all(event.timed for event in setting.model.events)
    tail = _after_last_switch(setting) if timed and has_closed_form(system) else None
    if tail is None or not has_closed_form(tail):
        fates, end, notes = run_fates(setting)
        named = dict(zip(system.states, fates, strict=True))
        return LongRun(named, False, end, None, None, (*notes, *_below_zero(system, named)))
    steady = is_steady(setting)
    ahead = _projected(system, setting.until) if steady and setting.until else None
    named = dict(zip(tail.states, linear_fates(tail), strict=True))
    chain = absorption_of(tail) if steady else None
    return LongRun(named, True, None, chain, ahead, _below_zero(system, named))


def _projected(system: System, time: float) -> dict[str, float]:
    states, form = projection(system, time), system.graphs.form
    ahead = system.named(states)
    for name in reported_outputs(system.model)[0]:
        values = Compiled(form, form.variable(name))(replace(system, time=time), states)[:, 0]
        ahead |= zip(system.model.by_name[name].elements, values.tolist(), strict=True)
    return ahead


def _below_zero(system: System, fates: Mapping[str, Fate]) -> tuple[str, ...]:
    ends = np.array([fate.value for fate in fates.values()])
    names = chosen(system.states, system.counted & (ends < -1e-9 * system.size))
    return (f"The flows take {abridged(names)} below zero; a clamp would stop that.",) * bool(names)


def _after_last_switch(setting: Setting) -> System | None:
    """The system from the moment when the last schedule or timed event has had its say."""
    model, dt = setting.model, setting.model.dt
    if is_steady(setting):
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
