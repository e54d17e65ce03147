"""Weighted sums of states that the dynamics cannot change."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np

from episteer.analysis.dynamics.casadi_form import CasadiAlgebra, CasadiForm, column, jacobian
from episteer.analysis.dynamics.digraph import classes
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import Compiled, Graphs, System
from episteer.model.expressions import turns
from episteer.model.functions import COMPARISONS
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind
from episteer.progress import checkpoint
from episteer.results import Record
from episteer.text import abridged

CANCELLED = 1e-10
_ROUNDING = 2e-14
_SMOOTH_SAMPLES = (1.0, 1.0, 1e-2, 1.0, 1e-5, 3.0)
_ROUNDS_WITH_SWITCHES = 8


@dataclass(frozen=True)
class Conserved(Record):
    """A total that never changes: its text, the weight of each state, and its value."""

    expression: str
    weights: Mapping[str, float]
    value: float


@dataclass(frozen=True)
class Probe:
    """Columns that a conserved total must cancel, and the rounding error in each column.

    The columns are the change's derivative by each state, and last the change itself. The change
    is that of the dynamics, or the jump at the event with this number.
    """

    system: System
    states: np.ndarray
    columns: np.ndarray
    noise: np.ndarray
    event: int | None

    def remainder(self, weights: np.ndarray, position: int) -> np.ndarray:
        """What each row of `weights` makes of one column, with mere rounding set to zero."""
        rows = np.flatnonzero(self.columns[:, position])
        used, entries = weights[:, rows], self.columns[rows, position]
        sums = used @ entries
        bound = np.abs(used) @ (CANCELLED * np.abs(entries) + self.noise[position])
        return np.where(np.abs(sums) > bound, sums, 0.0)


class _EveryBranch(CasadiAlgebra):
    """Takes branches as if at random, so that a few samples visit even a narrow one.

    The choice is an odd function of the difference, so tests of the same thing still agree.
    """

    def call(self, function: str, args: list[Any]) -> Any:
        if all(isinstance(arg, float) for arg in args):
            return super().call(function, args)
        if function in COMPARISONS[:4]:
            gap = args[0] - args[1]
            return super().call(function, [gap * casadi.sin(1e3 * casadi.log(gap * gap)), 0.0])
        if function in ("eq", "ne"):
            return super().call(function, [self.call("gt", [(args[0] - args[1]) ** 2, 1.0]), 0.0])
        if function in ("min", "max"):
            return casadi.if_else(self.call("lt" if function == "min" else "gt", args), *args)
        return super().call(function, args)


def probes(system: System, events: bool) -> Iterator[Probe]:
    """Samples at random states, inputs and times, of the change and, if asked, of each event."""
    random = np.random.default_rng(0)
    switched = system.graphs.switches.numel() > 0
    if switched or (events and system.model.events):
        system = _on_every_branch(system, events)
    sizes = _SMOOTH_SAMPLES * (_ROUNDS_WITH_SWITCHES if switched else 1)
    jumps = _jumps(system) if events else []
    largest = np.zeros(len(system.start) + 1)
    for size in sizes[: 2 if system.graphs.linear and not switched and not jumps else None]:
        checkpoint()
        states = size * system.size * random.uniform(0.1, 1.0, len(system.start))
        sample = _moved_at_random(system, random)
        rates = np.column_stack([sample.jacobian(states), sample.change(states)])
        for event, columns in [(None, rates), *enumerate(jump(sample, states) for jump in jumps)]:
            columns = np.where(np.isfinite(columns).all(axis=0), columns, 0.0)
            scale = np.abs(columns).max(axis=0) + (system.discrete or event is not None)
            scale[-1] = np.abs(columns[:, -1]).max() + scale[:-1] @ states
            largest = np.maximum(largest, scale) if size == 1.0 else largest
            yield Probe(sample, states, columns, _ROUNDING * np.maximum(largest, scale), event)


def _moved_at_random(system: System, random: np.random.Generator) -> System:
    first, last = system.model.start, system.model.until or system.model.start + 100.0
    return replace(system.with_random_inputs(random), time=random.uniform(first, last))


def _on_every_branch(system: System, events: bool) -> System:
    """The system with only those params left as symbols that an event can move."""
    model = system.model
    moved = set_by_events(model) if events else set()
    fixed = (v.name for v in model.of_kind(Kind.PARAM) if v.name not in moved)
    form = CasadiForm(model, {name: system.arrays[name] for name in fixed}, _EveryBranch())
    params = form.vector(system.arrays, Kind.PARAM)[:, 0]
    params = params + np.random.default_rng(0).uniform(0.01, 0.1, len(params)) * (params + 0.1)
    return replace(system, graphs=Graphs(form), params=params)


def _jumps(system: System) -> list[Compiled]:
    """For each event, the derivatives of its jump in the states, and the jump."""
    form, found = system.graphs.form, []
    for event in system.model.events:
        jump = column([casadi.SX.zeros(form.states.numel())])
        for piece in event.assignments:
            if system.model.by_name[piece.target.name].kind is Kind.STATE:
                for bound in turns(piece.loops):
                    state = form.expansion.state_number(piece.target, bound)
                    jump[state] = form.expansion.expression(piece.value, bound) - form.states[state]
        found.append(Compiled(form, casadi.horzcat(jacobian(jump, form.states), jump)))
    return found


def conserved_weights(system: System, events: bool = False) -> np.ndarray:
    """The totals that hold whatever the inputs do, and the events too if asked; one a row."""
    weights = np.eye(len(system.start))
    for probe in probes(system, events):
        for position in range(probe.columns.shape[1]):
            weights = _eliminate(weights, probe.remainder(weights, position))
        if not len(weights):
            return weights
    return _plainest(system, _tidied(weights))


def _plainest(system: System, basis: np.ndarray) -> np.ndarray:
    """Head counts first. Other totals are kept only if they bring in a further state.

    Wherever two exits share a source, some odd blend of the states is constant too. That is true
    but tells nobody anything, and it would cut a family of equilibria down to an arbitrary slice.
    """
    size = len(system.start)
    by_flows, joined = np.eye(size), np.zeros((size, size), dtype=bool)
    for _, _, counts in system.graphs.form.expansion.flows():
        moved = list(counts)
        joined[np.ix_(moved, moved)] = True
        by_flows = _eliminate(by_flows, by_flows[:, moved] @ list(counts.values()))
    coupled = system.jacobian(system.size * np.linspace(0.1, 0.9, size)) != 0
    parts = (*classes(joined), *classes(coupled | coupled.T))
    plain = [
        *_tidied(by_flows),
        *(part.astype(float) for part in parts),
        *basis[np.isin(basis, (0, 1)).all(axis=1)],
    ]
    span = np.linalg.qr(basis.T)[0]
    kept: list[np.ndarray] = []
    covered, taken = np.zeros(size, dtype=bool), np.empty((size, 0))
    for position, row in enumerate([*plain, *basis]):
        fresh = row - taken @ (row @ taken)
        conserved = np.abs(row - span @ (row @ span)).max() <= CANCELLED * np.abs(row).max()
        wanted = position < len(plain) or row[~covered].any()
        if conserved and wanted and np.linalg.norm(fresh) > 1e-8 * np.linalg.norm(row):
            kept.append(row)
            covered |= (row != 0) & (position < len(plain))
            taken = np.column_stack([taken, fresh / np.linalg.norm(fresh)])
    # Hosts and vectors are two totals, not one of both and one of the hosts.
    heads = sorted((row for row in kept if np.isin(row, (0, 1)).all()), key=np.sum)
    for at, part in enumerate(heads):
        for whole in heads[at + 1 :] if part.sum() > 1 else ():
            if (whole >= part).all() and (whole - part).sum() > 1:
                whole -= part
    return np.array(sorted(kept, key=lambda row: np.argmax(row != 0)))


def _eliminate(weights: np.ndarray, remainder: np.ndarray) -> np.ndarray:
    """The combinations of rows that have no remainder. Each entry is judged by its own size."""
    rows = np.flatnonzero(remainder)
    if not len(rows):
        return weights
    pivot = rows[np.argmax(np.abs(remainder[rows]) / np.abs(weights[rows]).max(axis=1))]
    weights[rows] = _difference(
        weights[rows], np.outer(remainder[rows] / remainder[pivot], weights[pivot])
    )
    return np.delete(weights, pivot, axis=0)


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    result = first - second
    return np.where(np.abs(result) > CANCELLED * np.abs(first), result, 0.0)


def _tidied(weights: np.ndarray) -> np.ndarray:
    """Prefer totals with no negative weights, and whole numbers."""
    weights = np.array([row if row.sum() >= 0 else -row for row in weights]).reshape(weights.shape)
    for row in np.flatnonzero((weights < 0).any(axis=1)):
        for other in np.flatnonzero((weights >= 0).all(axis=1)):
            shared = (weights[row] < 0) & (weights[other] > 0)
            if shared.any():
                factor = (weights[row, shared] / weights[other, shared]).min()
                weights[row] = _difference(weights[row], factor * weights[other])
    return np.array([_in_small_numbers(row) for row in weights]).reshape(weights.shape)


def _in_small_numbers(row: np.ndarray) -> np.ndarray:
    row = row / np.abs(row[row != 0]).min()
    for factor in range(1, 13):
        whole = np.round(row * factor)
        if np.abs(whole).max() < 1e4 and np.allclose(whole, row * factor, rtol=1e-9, atol=0):
            return whole + 0.0
    return row / np.abs(row[np.argmax(row != 0)])


def conserved_totals(system: System) -> tuple[Conserved, ...]:
    totals = []
    folded = Shown(system)
    names, places = folded.names, folded.places
    for row in conserved_weights(system, events=True):
        shown = np.zeros(len(names) + 1)
        shown[places] = row
        # A total with a memory in it, or with unlike stages, is none of the user's states.
        if row[places < 0].any() or (shown[places] != row).any():
            continue
        weights = {name: x for name, x in zip(names, shown.tolist(), strict=False) if x}
        totals.append(Conserved(weighted_sum(system, weights), weights, float(row @ system.start)))
    return tuple(totals)


def weighted_sum(system: System, weights: Mapping[str, float]) -> str:
    """Text such as S + 2*I + sum(R), where a whole group with one weight is a sum."""
    terms: list[tuple[float, str]] = []
    declared = {v.name: v for m in (system.source, system.model) for v in m.of_kind(Kind.STATE)}
    for variable in declared.values():
        own = [(weights[name], name) for name in variable.elements if name in weights]
        whole = len(own) == variable.size > 1 and len({weight for weight, _ in own}) == 1
        terms += [(own[0][0], f"sum({variable.name})")] if whole else own
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g}*'}{name}"
        for weight, name in terms
    )
    return " ".join(parts).removeprefix("+ ")


def clamp_warnings(system: System, totals: Sequence[Conserved]) -> list[str]:
    counted = {name for total in totals for name in total.weights}
    names = [name for name in Shown(system).among(overdrawn(system)) if name in counted]
    return [f"the totals hold only until the clamp on {abridged(names, 'or')} acts"] * bool(names)


def overdrawn(system: System) -> np.ndarray:
    """The clamped states that the dynamics can push below zero, so that the clamp adds to them."""
    random = np.random.default_rng(0)
    found = np.zeros(len(system.start), dtype=bool)
    if system.graphs.linear and system.clamped.any():
        zero = np.zeros(len(found))
        gains = system.jacobian(zero)
        np.fill_diagonal(gains, gains.diagonal() + 1 + _ROUNDING if system.discrete else 0.0)
        return system.clamped & ((gains < 0).any(axis=1) | (system.change(zero) < 0))
    for state in np.flatnonzero(system.clamped):
        for share in (0.0, 1e-3, 0.1, 1.0):
            states = system.size * random.dirichlet(np.full(len(found), 0.5))
            states[state] *= share * system.discrete
            found[state] |= states[state] + system.change(states)[state] < 0
    return found
