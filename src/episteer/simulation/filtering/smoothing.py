"""A whole pass of a filter: the likelihood with its error, and the past given the reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from episteer.progress import announce
from episteer.simulation.experiment import check_result_size
from episteer.simulation.filtering.filter import Arguments, Filter
from episteer.simulation.filtering.particles import Particles, Paths
from episteer.simulation.filtering.population import picked
from episteer.simulation.filtering.weights import log_mean

STAGE = "filtering"
# A time's bands rest on at least so many ancestors in effect, or on this share of the particles.
_FEWEST_ANCESTORS, _LEAST_SHARE = 100.0, 0.05


@dataclass(frozen=True, eq=False)
class Filtered:
    """The arrays have an entry for each set of values, whose repeats are pooled.

    Far back, all particles have the same few ancestors. So `smoothed` is traced from the latest
    time that leaves enough of them, which is in `given_until`, with the shape (sets, times). Where
    that changes, one particle's values are no path.
    """

    filter: Filter
    log_likelihood: np.ndarray
    log_likelihood_se: np.ndarray
    particles: Particles
    smoothed: Paths | None
    given_until: np.ndarray | None

    def warnings(self, set: int = 0) -> tuple[str, ...]:
        return self.filter.warnings(self.particles, set)


class _Generation(NamedTuple):
    """On arrival at a stop. The particles that left it were copies of `parents`."""

    time: float
    readings: np.ndarray
    arguments: Arguments
    parents: np.ndarray | None


def run_filter(
    filter: Filter,
    particles: int = 1000,
    *,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    seed: int | None = None,
    repeats: int = 8,
    smooth: bool = True,
    same_luck: bool = False,
) -> Filtered:
    """Each set of `values` gets `repeats` independent filters, of so many `particles` each."""
    present = filter.start(
        particles, values=values, inputs=inputs, repeats=repeats, seed=seed, same_luck=same_luck
    )
    timetable, kept = filter.timetable, filter.readings.watched_rows
    stops = timetable.stops_by(timetable.last_report)
    if smooth:
        numbers = stops * (kept + 1) + sum(x.end.size * (len(x.args) + 1) for x in timetable.series)
        check_result_size(2 * numbers * present.filters * present.count)
    generations = []
    for stop in filter.stops(present):
        present = stop.particles
        if smooth:
            announce(STAGE, present.stops / stops)
            readings = stop.arrived.population.readings[:kept].copy()
            arguments = {key: [x.copy() for x in each] for key, each in stop.arguments.items()}
            generations.append(_Generation(present.time, readings, arguments, stop.parents))
    error = _standard_error(present.log_likelihood.reshape(-1, repeats))
    present = present.pooled(repeats)
    smoothed, given_until = _smoothed(filter, generations, present) if smooth else (None, None)
    return Filtered(filter, present.log_likelihood, error, present, smoothed, given_until)


def _standard_error(logs: np.ndarray) -> np.ndarray:
    """Of the log of the mean of each row's likelihoods, by the jackknife."""
    repeats = logs.shape[1]
    if repeats == 1:
        return np.full(len(logs), np.nan)
    without = [log_mean(np.delete(logs, at, axis=1), 1) for at in range(repeats)]
    with np.errstate(invalid="ignore"):
        error = np.std(without, axis=0) * np.sqrt(repeats - 1)
    return np.where(np.isnan(error), np.inf, error)


def _smoothed(
    filter: Filter, generations: list[_Generation], last: Particles
) -> tuple[Paths, np.ndarray]:
    shape = last.population.shape
    everyone = np.arange(shape[0] * shape[1]).reshape(shape)
    enough = min(_FEWEST_ANCESTORS, _LEAST_SHARE * shape[1])

    def traced(positions: np.ndarray, since: int, back_to: int) -> np.ndarray:
        for generation in reversed(generations[back_to : since + 1]):
            if generation.parents is not None:
                positions = generation.parents.take(positions)
        return positions

    seen, arguments = {}, {}
    positions, origins = everyone, np.full(shape[0], len(generations) - 1)
    given_until = np.empty((shape[0], len(generations)))
    for at in reversed(range(len(generations))):
        positions = traced(positions, at, at).copy()
        while (few := (_ancestors(positions) < enough) & (origins > at)).any():
            origins[few] = at + (origins[few] - at) * 2 // 3
            for origin in np.unique(origins[few]).tolist():
                again = few & (origins == origin)
                positions[again] = traced(everyone[again], origin, at)
        generation = generations[at]
        given_until[:, at] = [generations[origin].time for origin in origins.tolist()]
        seen[generation.time] = picked(generation.readings, positions)
        for report, each in reversed(generation.arguments.items()):
            arguments[report] = [picked(x, positions) if x.size > 1 else x for x in each]
    seen, arguments = dict(reversed(seen.items())), dict(reversed(arguments.items()))
    paths = filter.paths(seen, arguments, last.population, np.empty((*shape, 0)), last)
    return paths, given_until


def _ancestors(positions: np.ndarray) -> np.ndarray:
    """How many there are in effect, for each set."""
    children = np.bincount(positions.ravel(), minlength=positions.size).reshape(positions.shape)
    return positions.shape[1] ** 2 / np.einsum("ij,ij->i", children, children)
