"""What changes the sum of all states, other than the inputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from episteer.analysis.conservation.laws import CANCELLED, overdrawn, probes
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import System
from episteer.model.parts import Kind
from episteer.results import Record
from episteer.simulation.cautions import line_of
from episteer.text import abridged


@dataclass(frozen=True)
class Leak(Record):
    """`state` is the source, if there is one. `rate` is what the total gains for each unit of it,
    in a step or a unit of time, if that is always the same; with no state, it is the whole gain."""

    state: str | None
    rate: float | None
    message: str


def leaks_of(system: System) -> tuple[Leak, ...]:
    own = (v.name for v in system.source.of_kind(Kind.STATE))
    weights = system.mask(n for name in own for n in (name, f"stages({name})")).astype(float)[None]
    samples = list(_remainders(system, weights))
    by_rates = np.array([row for event, row in samples if event is None])
    leaking = by_rates[:, :-1].any(axis=0)
    found = (
        []
        if _holds_from_start(system, weights[0], by_rates)
        else [
            *(
                _from_state(system, int(state), by_rates[:, state])
                for state in np.flatnonzero(leaking)
            ),
            *_from_nowhere(system, weights, bool(leaking.any())),
        ]
    )
    events = {event for event, row in samples if event is not None and row.any()}
    for span in (system.model.events[number].span for number in sorted(events)):
        found.append(Leak(None, None, f"the event{line_of(span)} changes the total"))
    if (clamped := overdrawn(system)).any() and system.graphs.linear:
        for name in Shown(system).among(clamped):
            found.append(Leak(name, None, f"the clamp adds to the total when {name} is overdrawn"))
    return tuple({leak.message: leak for leak in found}.values())


def _remainders(system: System, weights: np.ndarray) -> Iterator[tuple[int | None, np.ndarray]]:
    for probe in probes(system, events=True):
        columns = range(probe.columns.shape[1])
        yield probe.event, np.array([probe.remainder(weights, at)[0] for at in columns])


def _holds_from_start(system: System, weights: np.ndarray, by_rates: np.ndarray) -> bool:
    """Whether births of mu*N, with N a param, make up for deaths at just this total."""
    slopes = by_rates[:, :-1][:, weights > 0]
    if (
        not slopes.any()
        or np.ptp(slopes) > CANCELLED * np.abs(slopes).max()
        or system.graphs.switches.numel()
    ):
        return False
    gain = weights @ system.change(system.start)
    return not system.graphs.reads_time and abs(gain) <= CANCELLED * abs(
        slopes[0, 0] * (weights @ system.start)
    )


def _from_state(system: System, state: int, slopes: np.ndarray) -> Leak:
    shown, unit = Shown(system), _unit(system)
    names, places = shown.names, shown.places
    flows = _open_flows(system, state)
    through = f" (see {abridged(flows)})" if flows else ""
    if places[state] < 0:
        return Leak(None, None, f"the total's change depends on a delayed value{through}")
    name = names[places[state]]
    if (places == places[state]).sum() > 1 or np.ptp(slopes) > 1e-9 * np.abs(slopes).max():
        return Leak(
            name, None, f"{name} is a source of the leak: the total's change depends on it{through}"
        )
    rate = float(slopes[0])
    message = (
        f"{name} is a source of the leak: the total {_gains(rate)} {unit} for each one in {name}"
    )
    return Leak(name, rate, message + through)


def _from_nowhere(system: System, weights: np.ndarray, states_leak: bool) -> Iterator[Leak]:
    """A gain that is there with every input at zero. Where states leak, it is the one at zero."""
    gains = []
    for probe in probes(system, events=False):
        idle = replace(probe.system, inputs=0 * probe.system.inputs)
        change = idle.change(probe.states * (not states_leak))
        columns = np.column_stack(
            [probe.columns[:, :-1], np.nan_to_num(change, posinf=0, neginf=0)]
        )
        gains.append(replace(probe, columns=columns).remainder(weights, -1)[0])
    if any(gains):
        steady = np.ptp(gains) <= 1e-9 * np.abs(gains).max()
        how = f"{_gains(gains[0])} {_unit(system)}" if steady else "changes"
        flows = _open_flows(system, None)
        through = f" (see {abridged(flows)})" if flows else ""
        message = (
            f"the total {how} whatever the states are{through}; "
            "an inflow that is an input is no leak"
        )
        yield Leak(None, float(gains[0]) if steady else None, message)


def _open_flows(system: System, state: int | None) -> list[str]:
    """The flows that do not balance and whose rates read `state`, or no state and no input."""
    model, found = system.model, []
    variable = None if state is None else model.locate(system.states[state])[0].name
    for flow in model.flows:
        read = {
            name
            for name in model.needs([flow.name])
            if model.by_name[name].kind in (Kind.STATE, Kind.INPUT)
        }
        if abs(sum(term.count for term in flow.changes)) > 1e-12 and (
            variable in read if variable else not read
        ):
            found.append(f"the flow {flow.name}{line_of(model.by_name[flow.name].span)}")
    return found


def _gains(rate: float) -> str:
    return f"{'gains' if rate > 0 else 'loses'} {abs(rate):.6g}"


def _unit(system: System) -> str:
    return "a step" if system.discrete else f"a {system.model.time_unit or 'unit of time'}"
