"""What a filter makes of the reports, over plausible values: the past, and what comes next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.errors import NumericalError
from episteer.fitting.curves.horizon import assumptions
from episteer.fitting.curves.predictive import Predicted
from episteer.fitting.observations.reports import Rows
from episteer.fitting.stochastic.noisy import Noisy, new_seed
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.particles import Particles, Paths
from episteer.simulation.filtering.smoothing import run_filter

# So many sets of values carry the doubt about them, and each has a filter of its own.
SETS = 100
_DRAWS, _MOST_FAILING = 8000, 0.01
_MOST_PARTICLES, _MOST_NUMBERS = 200_000, 10_000_000


@dataclass(frozen=True)
class WithChance:
    """A predictor. `points` are equally plausible, and a filter needs so many `particles`."""

    noisy: Noisy
    points: np.ndarray
    particles: int

    def plausible(self, count: int, rng: np.random.Generator) -> np.ndarray:
        count = min(count, len(self.points), max(1, _MOST_PARTICLES // self.particles))
        return rng.choice(self.points, count, replace=False)

    def at_last_report(
        self, filter: Filter, count: int, rng: np.random.Generator, sets: int = SETS
    ) -> Particles:
        """Those of one set of values are neighbours."""
        points = self.plausible(sets, rng)
        each = max(self.particles, -(-count // len(points)))
        return mixed(filter, self.noisy.given(points), len(points), each, count, rng)

    def reach(self, points: np.ndarray, seed: int, names: Sequence[str]) -> dict[str, np.ndarray]:
        """A particle at the last report for each row of `points`, or all those of one point."""
        filter, given = self.noisy.filter_with(watch=names), self.noisy.given(np.atleast_2d(points))
        first = filter.start(self.particles, seed=seed, **given)
        last = filter.assimilate(first)
        last = last.sample(1, seed) if points.ndim == 2 else last
        return {name: np.concatenate(list(last[name])) for name in names}

    def predict(self, wanted: Sequence[tuple[int, Rows]], rng: np.random.Generator) -> Predicted:
        draws = [each for each, _ in self.coming(wanted, rng)]
        failed = _DRAWS - min(map(len, draws))
        left_out = f"{failed:,} of {_DRAWS:,} runs of the forecast failed, and were left out"
        return Predicted(draws, assumptions(wanted) + (left_out,) * bool(failed))

    def coming(
        self, wanted: Sequence[tuple[int, Rows]], rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of `wanted`, the reports and what was expected: arrays (draws, rows)."""
        filter = self.noisy.filter_with(wanted)
        series = self.noisy.posterior.likelihood.series
        present = self.at_last_report(filter, _DRAWS, rng)
        future = filter.ahead(present, max(present.time, filter.timetable.times[-1])).reports
        # A series that lags behind the others has next rows that are already in the past.
        late = any(rows.end[0] <= present.time for _, rows in wanted)
        past = self.smoothed(filter, rng) if late else None
        found = []
        for at, rows in wanted:
            drawn = future[series[at].column]
            places, both = drawn.rows, np.stack([drawn.draws[0], drawn.expected[0]])
            if past is not None:
                drawn = past.reports[series[at].column]
                known = np.stack([over_filters(past, x) for x in (drawn.draws, drawn.expected)])
                known = known[:, rng.integers(known.shape[1], size=_DRAWS)]
                places, both = np.append(drawn.rows, places), np.dstack([known, both])
            found.append(_usable(*both[..., np.argsort(places)[-len(rows.at) :]]))
        return found

    def smoothed(self, filter: Filter, rng: np.random.Generator) -> Paths:
        """With as many filters as memory allows."""
        rows = filter.readings.watched_rows + 4 * len(filter.timetable.series)
        room = _MOST_NUMBERS // (rows * len(filter.timetable.times) * self.particles)
        points = self.plausible(max(1, min(SETS // 2, room)), rng)
        # With nothing unknown there is one set of values, so the filters are its repeats.
        repeats = 1 if points.shape[1] else len(points)
        given = self.noisy.given(points)
        found = run_filter(filter, self.particles, seed=new_seed(rng), repeats=repeats, **given)
        assert found.smoothed is not None
        return found.smoothed


def over_filters(paths: Paths, values: np.ndarray) -> np.ndarray:
    """`values` with one axis for the particles of all the filters that explain the reports."""
    return np.concatenate(values[explaining(paths.particles)])


def explaining(particles: Particles) -> np.ndarray:
    """Which filters have explained every report; or all, if none has."""
    finite = np.isfinite(particles.log_likelihood)
    return finite | ~finite.any()


def mixed(
    filter: Filter,
    given: dict[str, Any],
    sets: int,
    each: int,
    count: int,
    rng: np.random.Generator,
) -> Particles:
    """One filter of `count` particles at the last report, from `sets` filters of `each`."""
    last = filter.assimilate(filter.start(each, filters=sets, seed=new_seed(rng), **given))
    last = last.select(np.flatnonzero(explaining(last)))
    return last.pooled(last.filters).sample(count, new_seed(rng))


def _usable(draws: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sound = np.isfinite(draws).all(axis=1)
    if (failed := int((~sound).sum())) > _MOST_FAILING * len(draws):
        problem = f"{failed:,} of {len(draws):,} runs of the forecast cannot be taken so far"
        raise NumericalError(problem, hint="ask for a shorter forecast")
    return draws[sound], expected[sound]
