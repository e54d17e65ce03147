"""The particles of a batch of filters at one time, and their paths through several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError, did_you_mean
from episteer.simulation.experiment import whole_number
from episteer.simulation.filtering.population import Population, picked
from episteer.simulation.filtering.weights import log_mean

# What has gone wrong in a filter: how often the particles collapsed, and the worst time;
# how many had no usable noise, and the first time; how many failed, and the first of them.
MISHAPS = np.dtype(
    [
        *((name, np.int64) for name in ("collapses", "series", "row", "count")),
        *((name, float) for name in ("effective", "value", "low", "high")),
        *((name, np.int64) for name in ("unusable", "unusable series", "unusable row", "failures")),
        ("failure", object),
    ]
)


class Place(NamedTuple):
    """Where a value is among a population's readings."""

    rows: slice
    shape: tuple[int, ...]

    def within(self, readings: np.ndarray) -> np.ndarray:
        """With the group's axes last."""
        return np.moveaxis(readings[self.rows], 0, -1).reshape(*readings.shape[1:], *self.shape)


class Trail(NamedTuple):
    """Increments of the log-likelihood, of shape (weighings, filters), after `earlier` ones."""

    earlier: Trail | None
    increments: np.ndarray


def find(places: Mapping[str, Place], name: str) -> Place:
    if name not in places:
        hint = did_you_mean(name, places) or "name it in 'watch' when the filter is made"
        raise UsageError(f"'{name}' is not watched", hint=hint)
    return places[name]


@dataclass(frozen=True, eq=False)
class Particles:
    """Equally weighted. `particles[name]` has the shape (filters, count, *group).

    `stops` is how many of the timetable's are behind them, and `marks` has the running counts at
    those from which a report is still to come.
    """

    population: Population
    places: Mapping[str, Place]
    stops: int
    marks: Mapping[int, np.ndarray]
    log_likelihood: np.ndarray
    trail: Trail
    mishaps: np.ndarray

    @property
    def time(self) -> float:
        return self.population.time

    @property
    def filters(self) -> int:
        return self.population.shape[0]

    @property
    def count(self) -> int:
        return self.population.shape[1]

    def __getitem__(self, name: str) -> np.ndarray:
        return find(self.places, name).within(self.population.readings).copy()

    @cached_property
    def increments(self) -> np.ndarray:
        """What each time with a report added to the log-likelihood: (weighings, filters)."""
        blocks, trail = [self.trail.increments], self.trail
        while trail.earlier is not None:
            trail = trail.earlier
            blocks.append(trail.increments)
        return np.concatenate(blocks[::-1])

    def select(self, filters: Any, same_luck: bool = False) -> Particles:
        """Copies of whole filters, which go on independently or with the `same_luck`."""
        chosen = np.arange(self.filters)[np.atleast_1d(filters)]
        self.population.engine.require_room(len(chosen) * self.count)
        positions = chosen[:, None] * self.count + np.arange(self.count)
        return replace(
            self._regrouped(positions, np.arange(len(chosen)) * (not same_luck)),
            log_likelihood=self.log_likelihood[chosen],
            trail=Trail(None, self.increments[:, chosen]),
            mishaps=self.mishaps[chosen],
        )

    def sample(self, count: int, seed: int = 0) -> Particles:
        """So many of each filter's particles, evenly spread over them."""
        count = whole_number(count, "the number of particles")
        self.population.engine.require_room(self.filters * count)
        spread = (np.arange(count) + np.random.default_rng(seed).random()) * (self.count / count)
        within = np.minimum(spread.astype(np.intp), self.count - 1)
        positions = np.arange(self.filters)[:, None] * self.count + within
        return self._regrouped(positions, self.population.luck)

    def pooled(self, filters: int) -> Particles:
        """Each so many neighbouring filters as one, whose likelihood is their mean."""
        if whole_number(filters, "filters") == 1:
            return self
        if self.filters % filters:
            raise UsageError(f"{self.filters:,} filters cannot be pooled {filters:,} at a time")
        for name, schedule in self.population.experiment.schedules.items():
            for part in (x for x in (schedule.times, schedule.levels) if x.ndim == 2):
                if (part != part[::filters].repeat(filters, axis=0)).any():
                    raise UsageError(
                        f"filters with different schedules of '{name}' cannot be pooled"
                    )
        positions = np.arange(self.filters * self.count).reshape(-1, filters * self.count)
        increments = self.increments.reshape(-1, len(positions), filters)
        with np.errstate(invalid="ignore"):
            exact = np.diff(log_mean(increments.cumsum(axis=0), -1), axis=0, prepend=0.0)
        return replace(
            self._regrouped(positions, self.population.luck[::filters] // filters),
            log_likelihood=log_mean(self.log_likelihood.reshape(-1, filters), -1),
            trail=Trail(None, np.where(np.isfinite(exact), exact, log_mean(increments, -1))),
            mishaps=_pooled(self.mishaps.reshape(-1, filters)),
        )

    def replaced(self, mask: Any, other: Particles) -> Particles:
        """With the filters of `other` where `mask` is true."""
        mask = np.broadcast_to(np.asarray(mask, dtype=bool), self.filters)
        population = self.population.replaced(mask, other.population)
        if (self.marks.keys(), self.increments.shape) != (
            other.marks.keys(),
            other.increments.shape,
        ):
            raise UsageError("only particles that have seen the same reports can be mixed")
        return replace(
            self,
            population=population,
            marks={at: np.where(mask[:, None], other.marks[at], x) for at, x in self.marks.items()},
            log_likelihood=np.where(mask, other.log_likelihood, self.log_likelihood),
            trail=Trail(None, np.where(mask, other.increments, self.increments)),
            mishaps=np.where(mask, other.mishaps, self.mishaps),
        )

    def _regrouped(self, positions: np.ndarray, luck: np.ndarray) -> Particles:
        marks = {stop: picked(mark, positions) for stop, mark in self.marks.items()}
        return replace(self, population=self.population.regrouped(positions, luck), marks=marks)


def _pooled(mishaps: np.ndarray) -> np.ndarray:
    sets = np.arange(len(mishaps))
    effective = np.where(mishaps["collapses"] > 0, mishaps["effective"], np.inf)
    pooled = mishaps[sets, effective.argmin(axis=1)]
    for count, details in (("unusable", ("series", "row")), ("failures", ())):
        first = mishaps[sets, (mishaps[count] > 0).argmax(axis=1)]
        for name in [f"{count} {detail}" for detail in details] or ["failure"]:
            pooled[name] = first[name]
        pooled[count] = mishaps[count].sum(axis=1)
    return pooled


class Drawn(NamedTuple):
    """Reports of one series: their `rows` in it, their ends, and arrays (filters, count, rows)."""

    rows: np.ndarray
    time: np.ndarray
    draws: np.ndarray
    expected: np.ndarray


@dataclass(frozen=True, eq=False)
class Paths:
    """`paths[name]` has the shape (filters, count, times, *group). A failed particle reads NaN.

    `readings` has the axes (reading, filters, count, times).
    """

    time: np.ndarray
    readings: np.ndarray
    places: Mapping[str, Place]
    reports: Mapping[str, Drawn]
    measures: np.ndarray  # (filters, count, measures)
    particles: Particles  # at the last time

    def __getitem__(self, name: str) -> np.ndarray:
        return find(self.places, name).within(self.readings)

    def quantiles(self, name: str, levels: Any) -> np.ndarray:
        """With the shape (filters, levels, times, *group). What is NaN is left out."""
        values = self[name]
        known = ~np.isnan(values)
        if known.all():
            return np.quantile(values, np.atleast_1d(levels), axis=1).swapaxes(0, 1)
        anywhere = known.any(axis=1, keepdims=True)
        found = np.nanquantile(np.where(anywhere, values, 0.0), np.atleast_1d(levels), axis=1)
        return np.where(anywhere, found.swapaxes(0, 1), np.nan)
