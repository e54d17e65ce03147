"""The likelihood of many sets of values at once, each a point of the unit cube."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from episteer.fitting.likelihood.timetable import Timetable
from episteer.fitting.likelihood.unknowns import Unknown, values_at
from episteer.fitting.observations.reports import Reports, Rows
from episteer.model.expressions import Ref, names_in
from episteer.model.model import Model
from episteer.model.parts import Kind, Measure, Reduction
from episteer.progress import checkpoint
from episteer.simulation.derivatives.directions import Directions
from episteer.simulation.derivatives.readings import Measures
from episteer.simulation.derivatives.slopes import differentiate
from episteer.simulation.experiment import prepare
from episteer.simulation.simulate import simulate

# Differences of totals lose digits. Slopes need fewer than costs, and a ranking fewer still.
TIGHT, FOR_SLOPES, ROUGH = 1e-9, 1e-8, 1e-6
_NUMBERS_AT_ONCE, _MEANS_AT_ONCE = 10_000_000, 500_000
Wanted = Sequence[tuple[int, Rows]]


@dataclass(frozen=True)
class Likelihood:
    """`model` has the outputs that the matches read. `values` and `inputs` are what is known.

    A `mean` is an array of shape (points, reports), the series side by side, followed by the
    spreads that `observe` lines give for each report. `spreads` has those that they do not give,
    with shape (points, series). `wanted` pairs the position of a series with other rows.
    """

    model: Model
    unknowns: tuple[Unknown, ...]
    series: tuple[Reports, ...]
    values: Mapping[str, Any]
    inputs: Any = None
    threads: int | None = None

    @cached_property
    def observed(self) -> np.ndarray:
        return np.concatenate([reports.observed for reports in self.series])

    @cached_property
    def _timetable(self) -> Timetable:
        return Timetable([(reports.match, reports.rows) for reports in self.series])

    def timetable(self, wanted: Wanted) -> Timetable:
        return Timetable([(self.series[at].match, rows) for at, rows in wanted])

    @cached_property
    def noise_unknowns(self) -> tuple[frozenset[str], ...]:
        """For each series, the unknowns that set its noise's sd or size, and no mean."""
        model, found = self.model, []
        shaping = shaping_names(model, self.series)
        own = {u.name: model.locate(u.name)[0].name for u in self.unknowns}
        for match in (reports.match for reports in self.series):
            read = set() if match.spread is None else names_in(match.spread)
            read = model.needs(read.difference(match.columns), tuple(Kind)) - shaping
            found.append(frozenset(name for name, variable in own.items() if variable in read))
        return tuple(found)

    @cached_property
    def spread_unknowns(self) -> tuple[Unknown, ...]:
        """The `spreads` as unknowns, for methods that cannot find their best values by the way."""
        found = []
        for name, reports in zip(self.spread_names, self.series, strict=True):
            if name:
                noise, observed = reports.noise, reports.observed
                low, high = noise.spread_range(observed)
                guess = 10.0 if noise.counts else high / 1000
                found.append(Unknown(name, guess, low, high, declared=False))
        return tuple(found)

    @cached_property
    def spread_names(self) -> tuple[str, ...]:
        """For each series, `size` or `sd`, with the column if there are several; or nothing."""
        stems = [reports.spread_name for reports in self.series]
        names = []
        for stem, reports in zip(stems, self.series, strict=True):
            name = f"noise_{stem}" if stem in self.model.by_name else stem
            names.append(f"{name}[{reports.column}]" if stem and stems.count(stem) > 1 else name)
        return tuple(names)

    def parts(self, array: np.ndarray) -> Iterator[tuple[Reports, np.ndarray]]:
        """Each series, with its stretch of the last axis."""
        first = 0
        for reports in self.series:
            yield reports, array[..., first : first + len(reports.observed)]
            first += len(reports.observed)

    def scatter(
        self, mean: np.ndarray, spreads: np.ndarray, wanted: Wanted | None = None
    ) -> Iterator[tuple[Reports, np.ndarray, np.ndarray]]:
        """Each series, with its means and their spreads."""
        wanted = wanted or [(at, reports.rows) for at, reports in enumerate(self.series)]
        first, second = 0, sum(len(rows.at) for _, rows in wanted)
        for at, rows in wanted:
            reports, count, spread = self.series[at], len(rows.at), spreads[..., [at]]
            if reports.match.spread is not None:
                spread = reports.noise.admit_spread(mean[..., second : second + count])
                second += count
            yield reports, mean[..., first : first + count], spread
            first += count

    def run(self, values: Mapping[str, Any], times: np.ndarray, rtol: float = TIGHT) -> Any:
        return simulate(
            self.model,
            times=times,
            values={**self.values, **values},
            inputs=self.inputs,
            rtol=None if self.model.discrete else rtol,
            threads=self.threads,
        )

    def predict(self, points: np.ndarray, timetable: Timetable, rtol: float = TIGHT) -> np.ndarray:
        """What the rows of `timetable` should say; NaN where a run fails."""
        size = len(timetable.times) * (len(self.model.states) + len(self.model.outputs))
        step, parts = max(1, _NUMBERS_AT_ONCE // size), []
        if not self.unknowns:
            only = timetable.expected(self.run({}, timetable.times, rtol))
            return np.tile(only, (len(points), 1))
        for first in range(0, len(points), step):
            checkpoint()
            values = values_at(self.unknowns, points[first : first + step])
            parts.append(timetable.expected(self.run(values, timetable.times, rtol)))
        return np.concatenate(parts)

    def predict_slopes(
        self, points: np.ndarray, timetable: Timetable
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and its slopes, with shape (points, unknowns, rows)."""
        names, times, count = timetable.names, timetable.times, len(self.unknowns)
        measures = self.model.memo(
            ("measures", *names),
            lambda: Measures([Measure(Reduction.FINAL, Ref(n)) for n in names]),
        )
        step, means, slopes = (
            max(1, _NUMBERS_AT_ONCE // (4 * len(times) * len(names) * count)),
            [],
            [],
        )
        for first in range(0, len(points), step):
            checkpoint()
            values = values_at(self.unknowns, points[first : first + step])
            experiment = prepare(
                self.model,
                until=float(times[-1]),
                values={**self.values, **values},
                inputs=self.inputs,
                rtol=FOR_SLOPES,
                threads=self.threads,
            )
            moves = {
                unknown.name: np.outer(unknown.stretch(values[unknown.name]), unit)
                for unknown, unit in zip(self.unknowns, np.eye(count), strict=True)
            }
            found = differentiate(experiment, measures, times, Directions(count, moves))
            means.append(
                timetable.expected(dict(zip(names, found.values.swapaxes(0, 1), strict=True)))
            )
            slopes.append(timetable.slopes(found.values, found.slopes).swapaxes(1, 2))
        return np.concatenate(means), np.nan_to_num(np.concatenate(slopes), posinf=0, neginf=0)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """The slopes of `mean`, with shape (points, unknowns, reports)."""
        mean, slopes = self.predict_slopes(points, self._timetable)
        return slopes * (self._admitted(mean) == mean)[:, None]

    def mean(self, points: np.ndarray, rtol: float = TIGHT) -> np.ndarray:
        return self._admitted(self.predict(points, self._timetable, rtol))

    def _admitted(self, mean: np.ndarray) -> np.ndarray:
        parts = (reports.noise.admit(part) for reports, part in self.parts(mean))
        return np.hstack([*parts, mean[:, len(self.observed) :]])

    def best_spreads(self, mean: np.ndarray) -> np.ndarray:
        unused = np.ones((len(mean), 1))
        return np.hstack(
            [
                r.noise.best_spread(r.observed, m) if r.spread_name else unused
                for r, m in self.parts(mean)
            ]
        )

    def log_densities(self, mean: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        parts = self.scatter(mean, spreads)
        return np.hstack([r.noise.log_density(r.observed, m, s) for r, m, s in parts])

    def cost(self, mean: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood; infinite where a run failed."""
        return _or_infinite(-self.log_densities(mean, spreads).sum(axis=1))

    def least_cost(self, points: np.ndarray) -> np.ndarray:
        """The cost of each point, with the spreads that suit it best."""
        mean = self.mean(points)
        return self.cost(mean, self.best_spreads(mean))

    def rough_cost(self, points: np.ndarray) -> np.ndarray:
        step, heights = max(1, _MEANS_AT_ONCE // len(self.observed)), []
        for first in range(0, len(points), step):
            mean = self.mean(points[first : first + step], ROUGH)
            each = (
                r.noise.rough_log_likelihood(r.observed, m)
                if r.spread_name
                else r.noise.log_density(r.observed, m, s).sum(axis=1)
                for r, m, s in self.scatter(mean, np.ones(len(self.series)))
            )
            heights.append(sum(each))
        return _or_infinite(-np.hstack(heights))

    def slopes(self, mean: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost's slope in each mean, and a positive stand-in for its curvature."""
        parts = list(self.scatter(mean, spreads))
        found = [r.noise.slopes(r.observed, m, s) for r, m, s in parts]
        given = ((r, m, s) for r, m, s in parts if r.match.spread is not None)
        found += [r.noise.spread_slopes(r.observed, m, s) for r, m, s in given]
        slopes, bends = zip(*found, strict=True)
        return np.hstack(slopes), np.hstack(bends)


def shaping_names(model: Model, series: Sequence[Reports]) -> set[str]:
    """The names on which a run, or the mean of a report, may depend."""
    named = model.of_kind(Kind.PARAM, Kind.LET, Kind.OUTPUT)
    definitions = {id(piece.value) for variable in named for piece in variable.definition}
    acting = [x for x in model.expressions() if id(x) not in definitions]
    read = set[str]().union(*map(names_in, (*acting, *(r.match.formula for r in series))))
    return model.needs(read & model.by_name.keys(), tuple(Kind))


def _or_infinite(cost: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(cost), cost, np.inf)
