"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), for many filters at once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.stochastic.resampling import resample
from episteer.model.expressions import Expr
from episteer.model.model import Model, require_model
from episteer.model.parts import Measure
from episteer.model.stays import without_stages
from episteer.progress import checkpoint
from episteer.simulation.experiment import check_result_size, first_time, given_times, one_time
from episteer.simulation.filtering import mishaps, weights
from episteer.simulation.filtering.guiding import Guide, Pilot
from episteer.simulation.filtering.particles import MISHAPS, Drawn, Particles, Paths, Trail
from episteer.simulation.filtering.population import Population, picked
from episteer.simulation.filtering.process import Process
from episteer.simulation.filtering.readings import Readings
from episteer.simulation.filtering.series import Report, Series, Timetable, slack
from episteer.simulation.stochastic.trial import read_seed

Given = Mapping[str, Any] | None
# The arguments of a report's noise.
Arguments = dict[Report, list[np.ndarray]]


class Stop(NamedTuple):
    """The particles on arrival and after resampling, and where each of the latter was before."""

    arrived: Particles
    arguments: Arguments
    particles: Particles
    parents: np.ndarray | None


class Filter:
    """A model, compiled with all that must be read of it for `series`.

    The `method` "ode" leaves only the drifts to chance. `dt` is the length of a binomial step and
    of a drift's. `watch` has names or texts of expressions, or else expressions by label: they
    are read at `times`, and wherever a report begins or ends. `measures` are taken by `ahead`.
    Only `steered` params and inputs can be changed on the way. If `rounded`, starting counts need
    not be whole. With the method "ode", a `guide` steers each pass through all the reports.
    """

    def __init__(
        self,
        model: Model,
        series: Sequence[Series],
        *,
        method: str = "binomial",
        dt: float | None = None,
        watch: Iterable[str] | Mapping[str, Expr] = (),
        times: Any = (),
        measures: Sequence[Measure] = (),
        steered: Iterable[str] = (),
        start: Any = None,
        rounded: bool = False,
        rtol: float | None = None,
        threads: int | None = None,
        guide: Guide | None = None,
    ) -> None:
        require_model(model)
        start, steered = first_time(model, start), tuple(steered)
        more = given_times(model, sorted(times), start) if len(times) else np.empty(0)
        self.model, self.timetable = model, Timetable(model, series, start, more)
        self.guide, varying = guide, guide.names if guide else None
        self.readings = Readings(model, self.timetable.formulas, watch, steered, measures, varying)
        self.process = Process(
            model,
            self.readings.request,
            self.timetable,
            method,
            dt,
            steered,
            rounded,
            rtol,
            threads,
            guide is not None,
        )

    def start(
        self,
        count: int,
        *,
        values: Given = None,
        inputs: Given = None,
        by_particle: Given = None,
        filters: int | None = None,
        repeats: int = 1,
        seed: int | None = None,
        same_luck: bool = False,
    ) -> Particles:
        """`values` and `inputs` are as in `simulate`, where a batch has an entry for each filter.

        `by_particle` has values of the shape (filters, count). Each filter is there `repeats` times
        in a row. With the `same_luck`, only those repeats differ in their random numbers.
        """
        population = self.process.begun(
            count, values, inputs, by_particle, filters, repeats, read_seed(seed), same_luck
        )
        filters = population.shape[0]
        noted = mishaps.with_failures(np.zeros(filters, MISHAPS), None, population)
        trail = Trail(None, np.empty((0, filters)))
        return Particles(population, self.readings.watched, 0, {}, np.zeros(filters), trail, noted)

    def assimilate(
        self,
        particles: Particles,
        until: Any = None,
        *,
        reports: Given = None,
        values: Given = None,
        inputs: Given = None,
    ) -> Particles:
        """Weigh and resample at each report up to `until`, or else at all that have a value.

        `reports` has values for a series' rows in that stretch, in place of its own. `values` and
        `inputs` change what is steered, from the particles' own time on.
        """
        for stop in self.stops(particles, until, reports, values, inputs):
            particles = stop.particles
        return particles

    def rehearse(self, first: Particles) -> tuple[Particles, Guide]:
        """As `assimilate`, and gives a guide that has learned from this pass."""
        pilot = self._pilot(first, learn=True)
        for stop in self.stops(first, pilot=pilot):
            last = stop.particles
        return last, pilot.learned(last.log_likelihood)

    def _pilot(self, first: Particles, learn: bool) -> Pilot:
        assert self.guide is not None
        return Pilot(self.guide, self.readings, self.timetable, first.population, learn)

    def steps(self, particles: Particles, until: Any = None) -> Iterator[Particles]:
        """The particles after each time at which a report is weighed."""
        return (x.particles for x in self.stops(particles, until) if x.parents is not None)

    def stops(
        self,
        particles: Particles,
        until: Any = None,
        reports: Given = None,
        values: Given = None,
        inputs: Given = None,
        pilot: Pilot | None = None,
    ) -> Iterator[Stop]:
        """As `assimilate`, stop by stop."""
        end = max(self.timetable.last_report, particles.time) if until is None else until
        route = self._route(particles, end)
        given = self._given(particles, route, reports) if reports else {}
        if self.guide and not (pilot or particles.stops or reports) and until is None:
            pilot = self._pilot(particles, learn=False)
        luck = pilot.luck() if pilot else None
        for stop, time in route:
            arrived = self._arrive(particles, stop, time, values, inputs, luck)
            values = inputs = None
            luck = luck if arrived.population is particles.population else None
            arguments = self._arguments(arrived, stop)
            observed = {
                (number, row): value
                for number, row in arguments
                for value in [given.get((number, row), self._value(number, row))]
                if not np.isnan(value).all()
            }
            particles, parents = self._leave(arrived), None
            if observed:
                seen = {report: arguments[report] for report in observed}
                twist = pilot.arrive(arrived.population, seen) if pilot else 0.0
                particles, parents = self._weigh(particles, arguments, observed, twist)
                luck = pilot.luck() if pilot and pilot.resampled(parents) else None
            yield Stop(arrived, arguments, particles, parents)

    def ahead(
        self,
        particles: Particles,
        until: Any,
        *,
        values: Given = None,
        inputs: Given = None,
        seed: int | None = None,
        stops: bool = True,
    ) -> Paths:
        """Go on with no weights, and draw the reports on the way.

        A `seed` gives other luck. Without `stops`, only the first and last time are read.
        """
        route, timetable = self._route(particles, until), self.timetable
        if not stops:
            passed = timetable.stops_by(route[-1][1])
            route = [
                x for x in route if x is route[-1] or timetable.read_until.get(x[0], 0) >= passed
            ]
        shape = particles.population.shape
        check_result_size(shape[0] * shape[1] * len(route) * particles.population.engine.readings)
        if seed is not None:
            particles = replace(
                particles, population=particles.population._replace(seed=read_seed(seed))
            )
        first = particles.population
        arguments: Arguments = {}
        seen, legs = {first.time: first.readings}, [first.readings]
        for stop, time in route:
            arrived = self._arrive(particles, stop, time, values, inputs)
            values = inputs = None
            if arrived.population is not particles.population:
                legs.append(arrived.population.readings)
            if stops or time == route[-1][1]:
                seen[time] = arrived.population.readings
            arguments |= self._arguments(arrived, stop) if stops else {}
            particles = self._leave(arrived)
        if len(legs) == 1:
            legs.append(first.advanced(first.time).readings)
        measures = self.readings.measured(legs)
        return self.paths(seen, arguments, first, measures, particles)

    def paths(
        self,
        seen: Mapping[float, np.ndarray],
        arguments: Arguments,
        luck: Population,
        measures: np.ndarray,
        last: Particles,
    ) -> Paths:
        """From the readings at each time. The reports are drawn with the streams of `luck`."""
        reports, streams = {}, luck.convoy.streams.reshape(*luck.shape, 1)
        for number, (series, formula) in enumerate(
            zip(self.timetable.series, self.timetable.formulas, strict=True)
        ):
            rows = np.array([row for each, row in arguments if each == number], dtype=np.int64)
            stacked = [np.empty((*luck.shape, len(rows))) for _ in formula.args]
            for at, row in enumerate(rows.tolist()):
                for whole, part in zip(stacked, arguments[number, row], strict=True):
                    whole[..., at] = part
            draws = formula.draw(stacked, luck.key, number, streams, rows)
            reports[series.name] = Drawn(rows, series.end[rows], draws, formula.expected(stacked))
        readings = np.stack([each[: self.readings.watched_rows] for each in seen.values()], axis=-1)
        return Paths(np.array(list(seen)), readings, last.places, reports, measures, last)

    def warnings(self, particles: Particles, filter: int = 0) -> tuple[str, ...]:
        """All that one of the filters has met so far."""
        found = mishaps.warnings(particles, filter, self.timetable)
        return tuple(without_stages(self.model, text) for text in found)

    def _route(self, particles: Particles, until: Any) -> list[tuple[int, float]]:
        """The number and the time of each stop to come. The last may be at none, and has -1."""
        timetable, now = self.timetable, particles.time
        end = one_time(self.model, until, "until")
        if end < now - slack(now):
            raise UsageError(f"the particles are at time {now:g}, and cannot go back to {end:g}")
        stops = range(particles.stops, timetable.stops_by(end))
        route = list(zip(stops, timetable.times[stops.start : stops.stop].tolist(), strict=True))
        reached = route[-1][1] if route else now
        if end > reached + slack(end):
            return [*route, (-1, self.process.checked_end(end))]
        return route or [(-1, now)]

    def _given(
        self, particles: Particles, route: list[tuple[int, float]], reports: Mapping[str, Any]
    ) -> dict[Report, np.ndarray]:
        numbers = {each.name: number for number, each in enumerate(self.timetable.series)}
        due = [each for stop, _ in route for each in self.timetable.due.get(stop, ())]
        given: dict[Report, np.ndarray] = {}
        for name, values in reports.items():
            if name not in numbers:
                raise UsageError(f"there is no series '{name}'", hint=f"there are {list(numbers)}")
            rows = np.array([row for number, row in due if number == numbers[name]], dtype=int)
            array = np.array(values, dtype=float)
            if array.shape not in ((), rows.shape, (particles.filters, len(rows))) or (
                not array.ndim and len(rows) != 1
            ):
                raise UsageError(
                    f"{len(rows)} reports of '{name}' are due, not an array of {array.shape}"
                )
            array = np.atleast_2d(array)
            self.timetable.series[numbers[name]].check(self.model, rows, array)
            given |= {
                (numbers[name], row): array[:, at, None] for at, row in enumerate(rows.tolist())
            }
        return given

    def _value(self, number: int, row: int) -> np.ndarray:
        return self.timetable.series[number].values[None, row : row + 1]

    def _arrive(
        self,
        particles: Particles,
        stop: int,
        time: float,
        values: Given,
        inputs: Given,
        luck: np.ndarray | None = None,
    ) -> Particles:
        checkpoint()
        population, marks, noted = particles.population, particles.marks, particles.mishaps
        if time > population.time or values or inputs:
            population = population.advanced(time, values, inputs, luck)
            noted = mishaps.with_failures(noted, particles.population, population)
        if stop in self.timetable.read_until:
            marks = {**marks, stop: population.readings[self.readings.running]}
        stops = self.timetable.stops_by(time) if stop < 0 else stop + 1
        return replace(particles, population=population, stops=stops, marks=marks, mishaps=noted)

    def _leave(self, particles: Particles) -> Particles:
        needed = self.timetable.read_until
        marks = {at: mark for at, mark in particles.marks.items() if needed[at] >= particles.stops}
        return particles if len(marks) == len(particles.marks) else replace(particles, marks=marks)

    def _arguments(self, particles: Particles, stop: int) -> Arguments:
        """Each has the shape (filters, count), or (1, 1)."""
        timetable, population, found = self.timetable, particles.population, {}
        for number, row in timetable.due.get(stop, ()):
            mark = particles.marks.get(timetable.begins[number][row])
            known = self.readings.known(number, population.readings, mark)
            known |= {x: c[row : row + 1] for x, c in timetable.series[number].columns.items()}
            found[number, row] = [
                each.reshape(population.shape if each.size > 1 else (1, 1))
                for each in timetable.formulas[number].arguments(known)
            ]
        return found

    def _weigh(
        self,
        particles: Particles,
        arguments: Arguments,
        observed: dict[Report, np.ndarray],
        twist: np.ndarray | float,
    ) -> tuple[Particles, np.ndarray]:
        population, noted, logs = particles.population, particles.mishaps, {}
        with np.errstate(all="ignore"):
            total = np.where(population.failed, -np.inf, twist)
            for report, value in observed.items():
                density = weights.LOG_DENSITIES[self.timetable.series[report[0]].noise]
                own = density(value, *arguments[report])
                if not own.max() < np.inf:
                    own = np.broadcast_to(np.where(np.isnan(value), 0.0, own), population.shape)
                    noted = mishaps.with_unusable(
                        noted, report, ~(own < np.inf) & ~population.failed
                    )
                    own = np.where(own < np.inf, own, -np.inf)
                logs[report] = own
                total += own
            found = resample(total, population.luck, population.key)
            if (collapsed := mishaps.collapsed(found.effective, particles.count)).any():
                formulas = self.timetable.formulas
                reports = {
                    x: (observed[x], own, formulas[x[0]].expected(arguments[x]))
                    for x, own in logs.items()
                }
                noted = mishaps.with_collapses(noted, collapsed, found, reports)
        parents = found.parents
        return replace(
            particles,
            population=population.picked(parents),
            marks={stop: picked(mark, parents) for stop, mark in particles.marks.items()},
            log_likelihood=particles.log_likelihood + found.log_mean,
            trail=Trail(particles.trail, found.log_mean[None]),
            mishaps=noted,
        ), parents
