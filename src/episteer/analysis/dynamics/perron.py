"""The largest eigenvalue of a large matrix with no negative effects, and its eigenvector."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from episteer.analysis.dynamics.sparse import Chain, factorized
from episteer.analysis.dynamics.system import NotApplicable

_ARNOLDI_RESTARTS = 4
_MOST_SHIFTS = 80
_INVERSE_STEPS = 12
_SOLVED = 1e-12
Operator = Callable[[np.ndarray], np.ndarray]


def perron(top: Chain, below: Any) -> tuple[float, np.ndarray]:
    """For `top` times the inverse of `below`, an M-matrix. The vector adds up to 1.

    Arnoldi's method needs only products, and is quick where everything mixes. Along a ring of
    regions or a row of ages it stalls, but there the factors of a shifted matrix are sparse.
    """
    stays, size = factorized(below), below.shape[0]

    def product(vector: np.ndarray) -> np.ndarray:
        return top @ stays(vector)

    even = np.full(size, 1 / size)
    image = product(even) * size
    if np.ptp(image) <= _SOLVED * np.abs(image).max():
        return float(image.mean()), even
    return _arnoldi(product, even) or _shifted(top, below, product, image)


def _arnoldi(product: Operator, start: np.ndarray) -> tuple[float, np.ndarray] | None:
    if len(start) < 3:
        return None
    operator = LinearOperator((len(start),) * 2, product, dtype=float)
    try:
        values, vectors = eigs(operator, 1, which="LR", v0=start, maxiter=_ARNOLDI_RESTARTS)
    except ArpackError:
        return None
    vector = (vectors[:, 0] / vectors[:, 0].sum()).real
    return (float(values[0].real), np.maximum(vector, 0.0)) if vector.min() > -1e-10 else None


def _shifted(
    top: Chain, below: Any, product: Operator, row_sums: np.ndarray
) -> tuple[float, np.ndarray]:
    """Inverse iteration. A shift is above the root exactly if the shifted inverse is positive."""
    ones, scale = np.ones(len(row_sums)), np.abs(row_sums).max()
    low, high = row_sums.min(), row_sums.max() + 1e-3 * scale
    shift, vector = high, ones / len(ones)
    for _ in range(_MOST_SHIFTS):
        try:
            solve = top.solver(shift * below)
        except np.linalg.LinAlgError:  # The shift is an eigenvalue.
            solve = np.negative
        if not ((probe := solve(ones)) > 0).all() or not np.isfinite(probe).all():
            low, shift = shift, (shift + high) / 2
            continue
        high = shift
        for _ in range(_INVERSE_STEPS):
            vector = np.maximum(below @ solve(vector), 0.0)
            gain = vector.sum()
            vector /= gain
        root = high - 1 / gain
        residual = np.abs(product(vector) - root * vector).sum()
        if max(residual, 1e-4 * (high - root)) <= _SOLVED * scale or high - low <= _SOLVED * scale:
            return float(root), vector
        shift = root + 0.02 * (high - root) if root > low else (low + high) / 2
    raise NotApplicable("the search for the largest eigenvalue did not converge")
