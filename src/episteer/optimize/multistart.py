"""Multistart: choose good starts that lie apart, polish each by a local method, rank the ends."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from episteer.optimize.settings import APART
from episteer.progress import announce

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class LocalOptimum(Generic[T]):
    """Where a descent ended. `key` is its (violation, value), and `state` the method's own."""

    point: np.ndarray
    key: tuple[float, float]
    state: T


# A method is given all the starts at once, so that it can run them as a batch.
LocalMethod = Callable[[np.ndarray], Iterable[LocalOptimum[T]]]


def latin_hypercube(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """`count` points, one in each of `count` equal slices of every coordinate."""
    return (rng.random((count, size)).argsort(axis=0) + rng.random((count, size))) / count


def best_apart(ranked: np.ndarray, count: int, apart: float = APART) -> list[np.ndarray]:
    """The first `count` of the `ranked` points of which no two are close."""
    chosen: list[np.ndarray] = []
    while len(ranked) and len(chosen) < count:
        chosen.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(axis=1) > apart]
    return chosen


def multistart(
    starts: Iterable[np.ndarray], *methods: LocalMethod[T], hopeless: float = math.inf
) -> list[LocalOptimum[T]]:
    """Where the starts lead, best first. Each of the `methods` goes on from the one before.

    A descent whose value is `hopeless` behind the best, or is not finite, is not taken further.
    """
    found: list[LocalOptimum[T]] = []
    for method in methods:
        if found:
            starts = [end.point for end in found if end.key[1] < found[0].key[1] + hopeless]
        if not len(points := np.array(list(starts))):
            return []
        found = sorted(method(points), key=lambda end: end.key)
    return found


def one_by_one(descend: Callable[[np.ndarray], LocalOptimum[T]], stage: str) -> LocalMethod[T]:
    """For a method that takes one start at a time. Progress goes by the name `stage`."""

    def method(starts: np.ndarray) -> Iterator[LocalOptimum[T]]:
        for done, start in enumerate(starts):
            announce(stage, done / len(starts))
            yield descend(start)

    return method
