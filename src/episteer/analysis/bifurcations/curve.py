"""The equations of a branch of equilibria. A point is the states and, last, the share q of the way
through the range of the varied name."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from episteer.analysis.dynamics.digraph import classes
from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.spectra import margins
from episteer.analysis.dynamics.system import NotApplicable, System
from episteer.analysis.equilibria.modes import lags_at, memory_mask, reduced_spectrum, spectrum_at
from episteer.analysis.equilibria.search import Search
from episteer.errors import EpisteerError
from episteer.progress import checkpoint

# Distances are relative in the states. The whole range counts as this many units.
_RANGE = 6.0
_DIFFERENCE = 1e-7
_MOST_ITERATIONS = 10
_PROBES = (0.213, 0.587, 0.871)


class Range:
    """The system at each share of the way from `low` to `high`."""

    def __init__(self, setting: Setting, name: str, low: float, high: float, log: bool) -> None:
        self._setting, self.name, self._ends, self._log = setting, name, (low, high), log
        self.system = lru_cache(16)(self._system)
        self.probes = first, middle, last = [self.setting(q).system for q in _PROBES]
        if first.states != last.states:
            raise NotApplicable(f"no branch can be followed along {name}, which sets the states")
        lags = [lags_at(system, system.start) for system in (first, last)]
        if first.discrete and not np.array_equal(lags[0], lags[1]):
            raise NotApplicable(f"no branch can be followed along {name}, a lag in whole steps")
        # Most names enter along a straight line, which is far quicker than setting them anew.
        self._straight = first.graphs is last.graphs and all(
            np.allclose(own, getattr(middle, part), rtol=1e-13, atol=0)
            for part, own in self._on_line(_PROBES[1]).items()
        )

    def value(self, q: float) -> float:
        low, high = self._ends
        return float(low * (high / low) ** q if self._log else low * (1 - q) + high * q)

    def setting(self, q: float) -> Setting:
        return self._setting.varied(self.name, self.value(q))

    def _on_line(self, q: float) -> dict[str, np.ndarray]:
        near, far = self.value(_PROBES[0]), self.value(_PROBES[2])
        share, found = (self.value(q) - near) / (far - near), {}
        for part in ("params", "inputs", "start"):
            first, last = getattr(self.probes[0], part), getattr(self.probes[2], part)
            found[part] = np.where(
                (first == near) & (last == far), self.value(q), first + share * (last - first)
            )
        return found

    def _system(self, q: float) -> System:
        if self._straight:
            return replace(self.probes[0], **self._on_line(q))  # type: ignore[arg-type]
        return self.setting(q).system


@dataclass(frozen=True)
class Space:
    """What all branches share. No state of `positive` is followed below zero.

    `totals` is None if the conserved weights change along the range: `weights_of` then finds them.
    """

    range: Range
    moving: np.ndarray
    totals: np.ndarray | None
    weights_of: Callable[[System], np.ndarray]
    typical: np.ndarray
    positive: np.ndarray

    def search(self, q: float) -> Search:
        system = self.range.system(q)
        totals = self.weights_of(system) if self.totals is None else self.totals
        return Search(system, self.moving, totals)

    def units(self, point: np.ndarray) -> np.ndarray:
        return np.append(np.abs(point[:-1]) + 0.1 * self.typical, 1 / _RANGE)

    def distance(self, point: np.ndarray, other: np.ndarray) -> float:
        return float(np.linalg.norm((other - point) / self.units(point)))

    def allows(self, point: np.ndarray) -> bool:
        return bool((point[:-1] >= -1e-12 * self.typical)[self.positive & self.moving].all())


class Curve:
    """The equilibria on which only the `free` states change.

    The others are zero all along it, or pick one member out of a family of `dimension`.
    """

    def __init__(self, space: Space, free: np.ndarray, pinned: np.ndarray) -> None:
        self.space, self.pinned, self.dimension = space, pinned, int(pinned.sum())
        self.free = np.append(free & space.moving & ~pinned, True)

    def _gaps(self, search: Search, states: np.ndarray) -> np.ndarray:
        drift = search.totals @ (states - search.system.start)
        return np.append(search.field.change(states)[search.moving], drift)

    def linearised(self, point: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations' matrix in `units`, and what they miss by. Each row is scaled to 1."""
        states, q = point[:-1], point[-1]
        shift = _DIFFERENCE if q < 0.5 else -_DIFFERENCE
        search, beside = self.space.search(q), self.space.search(q + shift)
        gaps = self._gaps(search, states)
        slopes = np.vstack([search.field.jacobian(states)[search.moving], search.totals])
        matrix = np.column_stack([slopes, (self._gaps(beside, states) - gaps) / shift]) * units
        # A row whose terms cancel, as at a branch point, must stay small.
        sizes = np.abs(self._gaps(search, 0.7 * states) - gaps)
        rows = np.maximum(np.abs(matrix[:, self.free]).max(axis=1), np.nan_to_num(sizes))
        rows[rows == 0] = 1.0
        return matrix[:, self.free] / rows[:, None], gaps / rows

    def corrected(self, guess: np.ndarray, across: np.ndarray) -> np.ndarray | None:
        """The point of the curve in the plane through `guess` at right angles to `across`."""
        point, units = guess.copy(), self.space.units(guess)
        normal = (across / units)[self.free]
        normal /= np.linalg.norm(normal) or 1.0
        fixed = not normal[:-1].any()
        try:
            for _ in range(_MOST_ITERATIONS):
                checkpoint()
                matrix, gaps = self.linearised(point, units)
                if not (np.isfinite(matrix).all() and np.isfinite(gaps).all()):
                    return None
                step = np.linalg.lstsq(np.vstack([matrix, normal]), np.append(gaps, 0), 1e-13)[0]
                step[-1] *= not fixed
                point[self.free] -= step * units[self.free]
                if not np.abs(step).max() < 1:
                    return None
                if np.abs(step).max() < 1e-9:
                    return point if self._rests(point) else None
        except (EpisteerError, ValueError):  # The model may not be defined beyond its range.
            pass
        return None

    def _rests(self, point: np.ndarray) -> bool:
        search, states = self.space.search(point[-1]), point[:-1]
        change = np.abs(self._gaps(search, states))
        slopes = np.vstack([search.field.jacobian(states)[search.moving], search.totals])
        reach = np.where(self.free, self.space.units(point), np.abs(point))[:-1]
        terms = np.abs(self._gaps(search, 0.7 * states)) + np.abs(np.nan_to_num(slopes)) @ reach
        return bool((change <= 1e-8 * terms).all())

    def directions(self, point: np.ndarray, count: int = 1) -> np.ndarray:
        """The `count` directions of unit length in which the equations change least."""
        units = self.space.units(point)
        matrix = np.nan_to_num(self.linearised(point, units)[0])
        found = np.zeros((count, len(point)))
        found[:, self.free] = np.linalg.svd(matrix)[2][-count:]
        return found * units

    def tangent(self, point: np.ndarray, like: np.ndarray) -> np.ndarray:
        [found] = self.directions(point)
        return found if found @ (like / self.space.units(point) ** 2) >= 0 else -found

    def modes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The eigenvalues, and how fast each grows: 0 within its error."""
        search = self.space.search(point[-1])
        found = reduced_spectrum(search, point[:-1], self.dimension)
        if found is None:
            return None
        growth = margins(found[0], search.system.discrete)
        growth = np.where(np.abs(growth) > found[1], growth, 0.0)
        for value in self._idle(search.system, point[:-1]) if (growth > 0).sum() > 1 else ():
            growth[np.where(growth > 0, np.abs(found[0] - value), np.inf).argmin()] = -np.inf
        return found[0], growth

    def _idle(self, system: System, states: np.ndarray) -> Iterator[complex]:
        """The growing modes of absent populations, but for the first of each, by which it invades.

        The others would take a state below zero, so nothing happens when they begin to grow.
        """
        absent = (self.space.positive | memory_mask(system)) & self.space.moving & (states == 0)
        links = (np.nan_to_num(system.jacobian(states)) != 0) & absent & absent[:, None]
        for members in classes(links):
            found = spectrum_at(system, states, members) if members.sum() > 1 else None
            if found is not None:
                yield from found[0][margins(found[0], system.discrete) > found[1]][1:].tolist()
