"""The part of a linear system that an input can reach, or that an output can see."""

from __future__ import annotations

import numpy as np

from episteer.analysis.dynamics.digraph import block, downstream
from episteer.progress import checkpoint

_LOST = 1e-10
_ROUNDING = 1e-14


def reachable_basis(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span B, AB, A²B and so on.

    Each new direction is made orthogonal before the next is found; the rank of the textbook
    matrix [B, AB, ...] is lost to rounding beyond a dozen states.
    """
    touched = downstream(matrix != 0, columns.any(axis=1))
    own, size = block(matrix, touched), int(touched.sum())
    if size:
        own = own - np.median(own.diagonal()) * np.eye(size)
    basis, found = np.zeros((size, size)), 0
    pending = [(vector, np.abs(vector)) for vector in columns[touched].T]
    while pending and found < size:
        checkpoint()
        vector, terms = pending.pop(0)
        for _ in range(2):
            vector = vector - (basis[:found] @ vector) @ basis[:found]
        # An entry that is only rounding would pass for a new direction if A acted on it alone.
        spread = np.abs(basis[:found])
        vector[np.abs(vector) <= _ROUNDING * (terms + (spread @ terms) @ spread)] = 0.0
        if np.linalg.norm(vector) > _LOST * np.linalg.norm(terms):
            fresh = basis[found] = vector / np.linalg.norm(vector)
            found += 1
            pending.append((own @ fresh, np.abs(own) @ np.abs(fresh)))
    whole = np.zeros((len(matrix), found))
    whole[touched] = np.eye(size) if found == size else basis[:found].T
    return whole
