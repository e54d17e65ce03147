"""The likelihood of many sets of values at once, each a point of the unit cube."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from episteer.fitting.likelihood.unknowns import Unknown, values_at
from episteer.fitting.observations.matching import Match
from episteer.fitting.observations.reports import Reports, Rows
from episteer.model.expressions import Expr, Ref, Time, names_in
from episteer.model.model import Model
from episteer.model.partials import ZERO, tangent
from episteer.model.parts import Measure, Reduction
from episteer.progress import checkpoint
from episteer.simulation.derivatives.directions import Directions
from episteer.simulation.derivatives.readings import Measures
from episteer.simulation.derivatives.slopes import differentiate
from episteer.simulation.experiment import prepare
from episteer.simulation.simulate import simulate

# Differences of totals lose digits. Slopes need fewer than costs, and a ranking fewer still.
TIGHT, FOR_SLOPES, ROUGH = 1e-9, 1e-8, 1e-6
_NUMBERS_AT_ONCE, _MEANS_AT_ONCE = 10_000_000, 500_000


class Timetable:
    """The times that some rows need from a run, and where each row finds its own."""

    def __init__(self, wanted: Sequence[tuple[Match, Rows]]) -> None:
        every = [np.concatenate([rows.at, rows.begin, rows.end]) for _, rows in wanted]
        self.times = np.unique(np.concatenate(every))
        self._matches = [match for match, _ in wanted]
        self._places = [np.searchsorted(self.times, times).reshape(3, -1) for times in every]
        self.names = sorted(set().union(*(names_in(match.formula) for match in self._matches)))

    def expected(self, run: Any) -> np.ndarray:
        """From a batch, an array of shape (runs, rows of all matches)."""
        return np.concatenate(list(self._parts(self._matches, run)), axis=1)

    def slopes(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Of `expected`, with shape (runs, rows, unknowns), from those of each of `names`."""
        run = {name: values[:, at, :, None] for at, name in enumerate(self.names)}
        run |= {f"{name}'": slopes[:, at] for at, name in enumerate(self.names)}
        shapes = [(len(slopes), places.shape[1], slopes.shape[-1]) for places in self._places]
        with np.errstate(all="ignore"):
            parts = list(map(np.broadcast_to, self._parts(self._tangents, run), shapes))
        return np.concatenate(parts, axis=1)

    @cached_property
    def _tangents(self) -> list[Match]:
        def change(leaf: Ref | Time) -> Expr:
            return Ref(f"{leaf.name}'") if isinstance(leaf, Ref) else ZERO

        return [
            replace(
                match,
                formula=tangent(match.formula, change),
                rises=match.rises | {f"{name}'" for name in match.rises},
            )
            for match in self._matches
        ]

    def _parts(self, matches: Sequence[Match], run: Any) -> Iterator[np.ndarray]:
        for match, (at, begin, end) in zip(matches, self._places, strict=True):

            def now(name: str, at: np.ndarray = at) -> np.ndarray:
                return run[name][:, at]

            def rise(name: str, begin: np.ndarray = begin, end: np.ndarray = end) -> np.ndarray:
                total = run[name]
                return total[:, end] - total[:, begin]

            yield match.expected(now, rise)


@dataclass(frozen=True)
class Likelihood:
    """`model` has the outputs that the matches read. `values` and `inputs` are what is known.

    A `mean` is an array of shape (points, reports), the series side by side; `spreads` has shape
    (points, series).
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

    @cached_property
    def spread_names(self) -> tuple[str, ...]:
        """For each series, `size` or `sd`, with the column if there are several; or nothing."""
        stems = [reports.noise.spread_name for reports in self.series]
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
        admitted = [reports.noise.admit(part) == part for reports, part in self.parts(mean)]
        return slopes * np.concatenate(admitted, axis=1)[:, None]

    def mean(self, points: np.ndarray, rtol: float = TIGHT) -> np.ndarray:
        parts = self.parts(self.predict(points, self._timetable, rtol))
        return np.concatenate([reports.noise.admit(part) for reports, part in parts], axis=1)

    def best_spreads(self, mean: np.ndarray) -> np.ndarray:
        return np.hstack([r.noise.best_spread(r.observed, part) for r, part in self.parts(mean)])

    def log_densities(self, mean: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        parts = enumerate(self.parts(mean))
        return np.hstack(
            [r.noise.log_density(r.observed, m, spreads[:, [k]]) for k, (r, m) in parts]
        )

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
            parts = self.parts(self.mean(points[first : first + step], ROUGH))
            heights.append(sum(r.noise.rough_log_likelihood(r.observed, m) for r, m in parts))
        return _or_infinite(-np.hstack(heights))

    def slopes(self, mean: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost's slope in each mean, and a positive stand-in for its curvature."""
        slopes, bends = [], []
        for at, (reports, part) in enumerate(self.parts(mean)):
            weight = 1 / reports.noise.variance(part, spreads[:, [at]])
            slopes.append(weight * (part - reports.observed))
            # Where far too few are expected, Fisher's weight alone would ask for a huge step.
            surprise = reports.observed / (2 * part + 2) if reports.noise.counts else 1
            bends.append(weight * np.maximum(1, surprise))
        return np.hstack(slopes), np.hstack(bends)


def _or_infinite(cost: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(cost), cost, np.inf)
