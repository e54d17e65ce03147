"""Net reproduction, which is the offspring of a lifetime, and the generation time.

Matrices are dense, or sparse for a large model.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse

from episteer.analysis.dynamics.digraph import upstream
from episteer.analysis.dynamics.perron import perron
from episteer.analysis.dynamics.sparse import Chain, factorized
from episteer.analysis.dynamics.system import NotApplicable, Snapshot

_NEAR_ONE = 1e-7
_IMMORTAL = "some who give birth never die"


def is_chain(system: Snapshot, matrix: Any) -> bool:
    """Whether nobody is born and nobody leaves."""
    gaps = np.abs(matrix.sum(axis=0) - system.discrete)
    return bool((gaps <= 1e-12 * abs(matrix).sum(axis=0)).all())


def net_reproduction(
    system: Snapshot, matrix: Any, births: Any, rate: float, notes: list[str]
) -> tuple[float | None, float | None, list[str]]:
    """Also the time to grow by that factor, and warnings. Without `births`, the first row is."""
    warnings = []
    if system.model.events:
        warnings.append("The growth factor is that of the matrix, without the model's events.")
    try:
        guesses: list[str] = []
        if births is None:
            births, guesses = _births_in_row(system, matrix)
        net, generation = _generations(system, matrix, births, rate)
    except NotApplicable as reason:
        notes.append(f"There is no net reproduction: {reason}.")
        return None, None, warnings
    return net, generation, warnings + guesses


def _generations(
    system: Snapshot, matrix: Any, births: Any, rate: float
) -> tuple[float, float | None]:
    if not births.max() > 0 or births.min() < 0:
        raise NotApplicable("the model has no births")
    dense, survival = isinstance(matrix, np.ndarray), matrix - births
    fertile = upstream(survival != 0, births.sum(axis=0) > 0)
    same = (np.eye if dense else sparse.eye_array)(matrix.shape[0])
    leaving, births = (m[fertile][:, fertile] for m in (system.discrete * same - survival, births))
    net, age = (_dense if dense else _sparse)(births, leaving)
    if net <= 0 or not math.isfinite(rate):
        return 0.0, None
    if abs(math.log(net)) <= _NEAR_ONE:
        # In a population that just replaces itself, the ratio's limit is the mean age of parents.
        return net, age and age * (system.model.dt or 1.0)
    if math.log(net) * rate <= 0:
        raise NotApplicable(f"births and survival give {net:.6g}, which contradicts the growth")
    return net, math.log(net) / rate


def _dense(births: np.ndarray, leaving: np.ndarray) -> tuple[float, float | None]:
    if np.linalg.eigvals(leaving).real.min() <= 1e-14:
        raise NotApplicable(_IMMORTAL)
    lifetimes = np.linalg.inv(leaving)
    offspring = births @ lifetimes
    values, vectors = np.linalg.eig(offspring)
    if abs((net := float(values.real.max())) - 1) > 2 * _NEAR_ONE:
        return net, None
    newborn = np.abs(vectors[:, values.real.argmax()])
    worth = np.abs(np.linalg.svd(offspring - np.eye(len(offspring)))[0][:, -1])
    return net, float(worth @ lifetimes @ newborn / (worth @ newborn))


def _sparse(births: Any, leaving: Any) -> tuple[float, None]:
    try:
        lifetimes = factorized(leaving)(np.ones(leaving.shape[0]))
    except np.linalg.LinAlgError:
        raise NotApplicable(_IMMORTAL) from None
    if not (lifetimes > 0).all():
        raise NotApplicable(_IMMORTAL)
    return perron(Chain.of(sparse.csr_array(births)), leaving)[0], None


def _births_in_row(system: Snapshot, matrix: Any) -> tuple[Any, list[str]]:
    """The first row, if no more survive than there are. It is a guess unless nobody goes back."""
    whole = sparse.csr_array(matrix)
    row = whole[[0]].toarray()[0]
    stays = row[0] > 0 and not (system.discrete and not whole.diagonal()[1:].any())
    row[0] *= row[0] > 0 and not stays
    births = sparse.csr_array((row, (0 * np.arange(len(row)), np.arange(len(row)))), whole.shape)
    survival = whole - births
    too_many = survival.sum(axis=0) > system.discrete + 1e-9 * abs(survival).sum(axis=0)
    if too_many.any() or is_chain(system, matrix):
        raise NotApplicable("births cannot be told from survival; write the births as flows")
    guesses = ["except its first entry, taken as survival"] * bool(stays and system.discrete)
    guesses += ["although some also shrink to an earlier stage"] * bool(
        sparse.triu(survival, 1).count_nonzero()
    )
    warning = (
        f"For the net reproduction the first row counts as births, {', and '.join(guesses)}. "
        "Births that are written as flows need no guess."
    )
    return births.toarray() if isinstance(matrix, np.ndarray) else births, [warning] * bool(guesses)
