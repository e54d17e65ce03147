"""The directed graph of who affects whom. `links[i, j]` is true where j acts on i."""

from __future__ import annotations

from typing import Any

import numpy as np

# An array of truths. NumPy's own types allow that `any` along an axis gives a single one.
Mask = Any


def downstream(links: np.ndarray, sources: Mask) -> np.ndarray:
    """`sources` and all that they reach, as a mask."""
    if not isinstance(links, np.ndarray):
        return _sparse_downstream(links, sources)
    reached, fresh = sources.copy(), sources
    while fresh.any():
        fresh = links[:, fresh].any(axis=1) & ~reached
        reached |= fresh
    return reached


def _sparse_downstream(links: Any, sources: Mask) -> np.ndarray:
    from scipy.sparse.csgraph import dijkstra

    if not sources.any():
        return sources.copy()
    return np.isfinite(
        dijkstra(links.T, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    )


def upstream(links: np.ndarray, targets: Mask) -> np.ndarray:
    """`targets` and all that reach them, as a mask."""
    return downstream(links.T, targets)


def classes(links: np.ndarray) -> list[np.ndarray]:
    """The sets of nodes that all reach each other, as masks, in order of their first node."""
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(links, connection="strong")
    return [labels == label for label in dict.fromkeys(labels.tolist())]


def period(links: np.ndarray) -> int:
    """The greatest common divisor of the lengths of the cycles in one class."""
    level = np.full(len(links), -1)
    fresh, depth = np.arange(len(links)) == 0, 0
    while fresh.any():
        level[fresh] = depth
        fresh, depth = links[:, fresh].any(axis=1) & (level < 0), depth + 1
    targets, sources = np.nonzero(links)
    return int(np.gcd.reduce(level[sources] + 1 - level[targets])) or 1


def block(matrix: np.ndarray, rows: Mask, columns: Mask = None) -> np.ndarray:
    return matrix[rows][:, rows if columns is None else columns]
