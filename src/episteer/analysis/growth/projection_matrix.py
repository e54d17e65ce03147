"""Matrix population models: how fast the population grows, and what that depends on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.casadi_form import column
from episteer.analysis.dynamics.digraph import block, classes, downstream, period
from episteer.analysis.dynamics.spectra import spectrum
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System
from episteer.results import Record

_TIED = 1e-10


@dataclass(frozen=True)
class Growth(Record):
    """Vectors follow the order of the states; `[i, j]` of a matrix is about the effect of j on i.

    `factor` is for one step, or for one unit of continuous time; `rate` is its logarithm per unit
    of time. The stable structure adds up to 1, and reproductive values count the first as 1. In
    continuous time, sensitivities are those of the rate, and elasticities those of the factor.
    What the matrix does not determine is None, and `notes` says why.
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
    warnings: tuple[str, ...] = ()


def population_matrix(system: System) -> np.ndarray:
    """A of a linear model in which no state takes from another."""
    if not system.graphs.linear:
        raise NotApplicable("a growth factor needs a linear model")
    if system.graphs.reads_time:
        raise NotApplicable("a growth factor needs rates that do not depend on time")
    matrix = system.jacobian(system.start) + system.discrete * np.eye(len(system.start))
    matrix[np.abs(matrix) < 4e-16 * system.discrete * np.eye(len(matrix))] = 0.0
    checked = matrix if system.discrete else matrix - np.diag(matrix.diagonal())
    if not (checked >= 0).all():
        raise NotApplicable("a growth factor needs a matrix with no negative effects")
    return matrix


def is_chain(system: System, matrix: np.ndarray) -> bool:
    """Whether nobody is born and nobody leaves."""
    gaps = np.abs(matrix.sum(axis=0) - system.discrete)
    return bool((gaps <= 1e-12 * np.abs(matrix).sum(axis=0)).all())


def _is_signal(system: System) -> bool:
    """Whether states are negative, or in continuous time are pulled below zero or switched."""
    if (system.start < 0).any():
        return True
    switched = any(not event.timed for event in system.model.events)
    return not system.discrete and (switched or bool((system.change(0 * system.start) < 0).any()))


def growth_of(system: System) -> Growth:
    matrix, discrete = population_matrix(system), system.discrete
    inflow = bool(system.change(0 * system.start).any())
    if inflow and is_chain(system, matrix):
        raise NotApplicable("there is no growth factor: only the inflows change the total")
    if not discrete and not system.model.flows and not system.start.any():
        raise NotApplicable("a growth factor needs a population, and these states all start at 0")
    if not system.model.flows and _is_signal(system):
        raise NotApplicable("a growth factor needs a population, and these states look like none")
    members = classes(matrix != 0)
    roots = np.array([_perron_root(block(matrix, own)) for own in members])
    root = float(roots.max())
    leading = [
        own
        for own, r in zip(members, roots, strict=True)
        if r >= root - _TIED * np.abs(matrix).max()
    ]
    cycle = math.lcm(*(period(block(matrix, own) != 0) for own in leading)) if discrete else 1
    notes = _notes(len(leading), len(members), cycle, inflow)
    right = left = sensitivities = elasticities = None
    if len(leading) == 1:
        right, left = (_perron_vector(m, leading[0], root) for m in (matrix, matrix.T))
        right, left = right / right.sum(), left / (left[0] or left.max())
        sensitivities = np.outer(left, right) / (left @ right)
        if root or not discrete:
            elasticities = sensitivities * matrix / (root if discrete else 1.0)
    rate = (math.log(root) / (system.model.dt or 1.0) if root else -math.inf) if discrete else root
    net = generation = None
    try:
        net, generation = _generations(system, matrix, rate, notes)
    except NotApplicable as reason:
        notes.append(f"There is no net reproduction: {reason}.")
    return Growth(
        root if discrete else math.exp(min(root, 709)),
        rate,
        *(right, left, sensitivities, elasticities),
        _damping(matrix, discrete),
        cycle,
        *(net, generation),
        tuple(notes),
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


def _notes(leading: int, parts: int, cycle: int, inflow: bool) -> list[str]:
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


def _generations(
    system: System, matrix: np.ndarray, rate: float, notes: list[str]
) -> tuple[float, float | None]:
    """Lifetime offspring, and the time in which the population grows by that factor."""
    births = (
        _births_in_flows(system) if system.model.flows else _births_in_row(system, matrix, notes)
    )
    if not births.any() or (births < 0).any():
        raise NotApplicable("the model has no births")
    survival = matrix - births
    fertile = downstream(survival.T != 0, births.any(axis=0))
    leaving = block(system.discrete * np.eye(len(matrix)) - survival, fertile)
    if _perron_root(-leaving) >= -1e-14:
        raise NotApplicable("some who give birth never die")
    lifetimes = np.linalg.inv(leaving)
    offspring = block(births, fertile) @ lifetimes
    values, vectors = np.linalg.eig(offspring)
    net = float(values.real.max())
    if net <= 0 or not math.isfinite(rate):
        return 0.0, None
    if abs(math.log(net)) > 1e-7:
        return net, math.log(net) / rate
    # In a population that just replaces itself, the ratio's limit is the mean age of parents.
    newborn = np.abs(vectors[:, values.real.argmax()])
    worth = np.abs(np.linalg.svd(offspring - np.eye(len(offspring)))[0][:, -1])
    return net, float(worth @ lifetimes @ newborn / (worth @ newborn)) * (system.model.dt or 1.0)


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


def _births_in_row(system: System, matrix: np.ndarray, notes: list[str]) -> np.ndarray:
    """The first row, if the rest looks like a life cycle in which nobody shrinks."""
    births = np.zeros(matrix.shape)
    births[0, 1:] = matrix[0, 1:]
    by_age = system.discrete and not matrix.diagonal()[1:].any()
    births[0, 0] = matrix[0, 0] * by_age
    survival = matrix - births
    too_many = survival.sum(axis=0) > system.discrete + 1e-9 * np.abs(survival).sum(axis=0)
    if np.triu(survival, 1).any() or too_many.any() or is_chain(system, matrix):
        raise NotApplicable("births cannot be told from survival; write the births as flows")
    if matrix[0, 0] > 0 and not by_age and births.any():
        notes.append("The first row counts as births, except its first entry, taken as survival.")
    return births
