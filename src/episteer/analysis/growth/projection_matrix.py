"""Matrix population models: how fast the population grows, and what that depends on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from episteer.analysis.dynamics.casadi_form import column
from episteer.analysis.dynamics.digraph import block, classes, downstream, period
from episteer.analysis.dynamics.sparse import change_of
from episteer.analysis.dynamics.spectra import spectrum
from episteer.analysis.dynamics.system import Compiled, NotApplicable, Snapshot, System, Withheld
from episteer.analysis.dynamics.totals import rates_are_delayed
from episteer.analysis.growth.lifetime import is_chain, net_reproduction
from episteer.results import Record

NEGATIVE = "a growth factor needs a matrix with no negative effects"
_TIED = 1e-10
_AGREES = 1e-7


@dataclass(frozen=True)
class Growth(Record):
    """Vectors follow the order of the states; `[i, j]` of a matrix is about the effect of j on i.

    `factor` is for one step, or for one unit of continuous time; `rate` is its logarithm per unit
    of time. The stable structure adds up to 1, and reproductive values count the first as 1. In
    continuous time, sensitivities are those of the rate, and elasticities those of the factor.
    What the matrix does not determine is None, and `notes` says why. `warnings` are those of the
    notes that must go wherever the numbers go.
    """

    factor: float
    rate: float
    stable_structure: np.ndarray | None
    reproductive_value: np.ndarray | None
    sensitivities: np.ndarray | None
    elasticities: np.ndarray | None
    damping_ratio: float | None
    period: int
    net_reproduction: float | None
    generation_time: float | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def population_matrix(system: System) -> np.ndarray:
    """A of a linear model in which no state takes from another."""
    require_steady(system, system.graphs.linear, system.graphs.reads_time)
    matrix = system.jacobian(system.start) + system.discrete * np.eye(len(system.start))
    matrix[np.abs(matrix) < 4e-16 * system.discrete * np.eye(len(matrix))] = 0.0
    checked = matrix if system.discrete else matrix - np.diag(matrix.diagonal())
    if not (checked >= 0).all():
        raise NotApplicable(NEGATIVE)
    return matrix


def require_steady(system: Snapshot, linear: bool, reads_time: bool) -> None:
    if not linear:
        raise NotApplicable("a growth factor needs a linear model")
    if reads_time:
        raise NotApplicable("a growth factor needs rates that do not depend on time")
    if rates_are_delayed(system.lagged):
        raise NotApplicable("a growth factor needs rates with no 'delay' in them")


def require_population(system: Snapshot, matrix: Any, inflows: np.ndarray) -> None:
    """States are no population if they are negative, or in continuous time are pulled below zero
    or switched."""
    model = system.model
    if inflows.any() and is_chain(system, matrix):
        raise NotApplicable("there is no growth factor: only the inflows change the total")
    if not system.discrete and not model.flows and not system.start.any():
        raise NotApplicable("a growth factor needs a population, and these states all start at 0")
    driven = any(not event.timed for event in model.events) or (inflows < 0).any()
    if not model.flows and ((system.start < 0).any() or (driven and not system.discrete)):
        raise NotApplicable("a growth factor needs a population, and these states look like none")


def growth_of(system: System) -> Growth:
    matrix, discrete = population_matrix(system), system.discrete
    inflows = system.change(0 * system.start)
    require_population(system, matrix, inflows)
    members = classes(matrix != 0)
    roots = np.array([_perron_root(block(matrix, own)) for own in members])
    root = float(roots.max())
    leading = [
        own
        for own, r in zip(members, roots, strict=True)
        if r >= root - _TIED * np.abs(matrix).max()
    ]
    cycle = math.lcm(*(period(block(matrix, own) != 0) for own in leading)) if discrete else 1
    notes = notes_on(len(leading), len(members), cycle, bool(inflows.any()))
    right = left = sensitivities = elasticities = None
    if len(leading) == 1:
        right, left = (_perron_vector(m, leading[0], root) for m in (matrix, matrix.T))
        right, left = right / right.sum(), left / (left[0] or left.max())
        sensitivities = np.outer(left, right) / (left @ right)
        if root or not discrete:
            elasticities = sensitivities * matrix / (root if discrete else 1.0)
        require_growing(system, right, root)
    factor, rate = factor_and_rate(system, root)
    births = _births_in_flows(system) if system.model.flows else None
    net, generation, warnings = net_reproduction(system, matrix, births, rate, notes)
    return Growth(
        factor,
        rate,
        *(right, left, sensitivities, elasticities),
        _damping(matrix, discrete),
        cycle,
        *(net, generation),
        (*warnings, *notes),
        tuple(warnings),
    )


def factor_and_rate(system: Snapshot, root: float) -> tuple[float, float]:
    if system.model.dt is None:
        return math.exp(min(root, 709)), root
    return root, math.log(root) / system.model.dt if root > 0 else -math.inf


def require_growing(system: Snapshot, structure: np.ndarray, root: float) -> None:
    """The second route: in the model itself, the stable structure must grow at the root."""
    change = system.change if isinstance(system, System) else partial(change_of, system)
    inflows = change(0 * structure)
    states = structure * max(system.size, np.abs(inflows).sum() / (abs(root) or 1.0))
    gap = change(states) - inflows - (root - system.discrete) * states
    turnover = np.abs(change(states * np.resize([0, 1, 1], len(states))) - inflows).sum()
    if not np.abs(gap).sum() <= _AGREES * (turnover + (abs(root) + 1e-6) * states.sum()):
        raise Withheld(
            "the growth factor is withheld: the model does not grow by it from the stable structure"
        )


def _perron_root(matrix: np.ndarray) -> float:
    """The largest real part. In a periodic matrix, other eigenvalues are as large in size."""
    return float(np.linalg.eigvals(matrix).real.max())


def _perron_vector(matrix: np.ndarray, leading: np.ndarray, root: float) -> np.ndarray:
    """With one entry fixed the others solve a system with a positive inverse, which is accurate
    even for entries that are many orders of magnitude below the rest."""
    values, vectors = np.linalg.eig(block(matrix, leading))
    anchor = np.flatnonzero(leading)[np.abs(vectors[:, values.real.argmax()]).argmax()]
    rest = downstream(matrix != 0, leading)
    rest[anchor] = False
    vector = np.zeros(len(matrix))
    vector[anchor] = 1.0
    vector[rest] = np.linalg.solve(
        root * np.eye(rest.sum()) - block(matrix, rest), matrix[rest, anchor]
    )
    return np.maximum(vector, 0.0)


def _damping(matrix: np.ndarray, discrete: bool) -> float | None:
    values = spectrum(matrix - discrete * np.eye(len(matrix)), discrete)[0]
    if len(values) < 2:
        return None
    if not discrete:
        return math.exp(min(values[0].real - values[1].real, 709))
    return float(abs(values[0]) / abs(values[1])) if values[1] else None


def notes_on(leading: int, parts: int, cycle: int, inflow: bool) -> list[str]:
    notes = []
    if leading > 1:
        notes.append(
            f"{leading} separate parts of the population grow equally fast, so the long-run "
            "structure depends on the start, and there is no single stable one."
        )
    elif parts > 1:
        notes.append(
            "Not every state leads to every other; a start made only of states with a "
            "reproductive value of 0 never reaches this growth."
        )
    if cycle > 1:
        notes.append(
            f"The matrix is periodic: the structure repeats every {cycle} steps, and the stable "
            "structure is its average over that cycle."
        )
    return notes + ["The growth factor is that of the matrix, without the inflows."] * bool(inflow)


def _births_in_flows(system: System) -> np.ndarray:
    """Flows that add to a state and take from none."""
    form = system.graphs.form
    gains: list[list[object]] = [[] for _ in system.states]
    for _, rate, counts in form.expansion.flows():
        if all(count > 0 for count in counts.values()):
            for state, count in counts.items():
                gains[state].append(count * rate)
    births = column(form.algebra.sum(parts) for parts in gains)
    return Compiled(form, form.by_states(births))(system, system.start)
