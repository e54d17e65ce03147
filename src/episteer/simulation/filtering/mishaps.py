"""What goes wrong in a filter: it is noted on the way, and put into words when asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from episteer.kernels.frame import Note, Results
from episteer.kernels.stochastic.resampling import Resampled, resample
from episteer.kernels.system import Role
from episteer.simulation import failures
from episteer.simulation.cautions import line_of
from episteer.simulation.experiment import Experiment
from episteer.simulation.filtering.particles import Particles
from episteer.simulation.filtering.population import Population
from episteer.simulation.filtering.series import Report, Timetable
from episteer.simulation.solving import Solution
from episteer.simulation.stochastic import troubles
from episteer.simulation.stochastic.trial import Trial
from episteer.text import number

# With fewer effective particles, one report alone puts the log-likelihood out by about 0.5.
_FEWEST_EFFECTIVE = 4.0


def collapsed(effective: np.ndarray, count: int) -> np.ndarray:
    return effective < min(_FEWEST_EFFECTIVE, count / 2)


def with_failures(noted: np.ndarray, before: Population | None, after: Population) -> np.ndarray:
    fresh = after.failed
    if not fresh.any():
        return noted
    fresh, noted = fresh if before is None else fresh & ~before.failed, noted.copy()
    for at in np.flatnonzero(fresh.any(axis=1) & (noted["failures"] == 0)):
        noted["failure"][at] = after.items(after.addresses[at, fresh[at]][:1])[0]
    noted["failures"] += fresh.sum(axis=1)
    return noted


def with_unusable(noted: np.ndarray, report: Report, particles: np.ndarray) -> np.ndarray:
    noted, first = noted.copy(), noted["unusable"] == 0
    noted["unusable series"][first], noted["unusable row"][first] = report
    noted["unusable"] += particles.sum(axis=1)
    return noted


def with_collapses(
    noted: np.ndarray,
    filters: np.ndarray,
    weights: Resampled,
    reports: Mapping[Report, tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> np.ndarray:
    """`reports` has the value of each, and by particle its log-density and what was expected."""
    noted, shape = noted.copy(), weights.parents.shape
    worse = filters & ((noted["collapses"] == 0) | (weights.effective < noted["effective"]))
    noted["collapses"] += filters
    noted["effective"][worse], noted["count"][worse] = weights.effective[worse], shape[1]
    at = np.flatnonzero(worse)
    fewest = np.full(len(at), np.inf)
    for report, parts in reports.items():
        value, logs, expected = (np.broadcast_to(part, shape)[at] for part in parts)
        alone = np.where(np.isnan(value[:, 0]), np.inf, resample(logs, at, 0).effective)
        culprit, fewest = alone < fewest, np.minimum(alone, fewest)
        ends = (np.fmin.reduce(expected, axis=1), np.fmax.reduce(expected, axis=1))
        noted["series"][at[culprit]], noted["row"][at[culprit]] = report
        for name, each in zip(("value", "low", "high"), (value[:, 0], *ends), strict=True):
            noted[name][at[culprit]] = each[culprit]
    return noted


def warnings(particles: Particles, at: int, timetable: Timetable) -> Iterator[str]:
    population, noted = particles.population, particles.mishaps[at]
    model = population.experiment.declared
    yield from replace(population.experiment, end=population.time).warnings
    if noted["failures"]:
        experiment, solution = _as_run(population, noted["failure"])
        if population.engine.method == "ode":
            error = failures.explain_failure(experiment, solution, 0)
        else:
            error = troubles.explain_failure(_trial(population, experiment), solution, 0)
        yield (
            f"{_particles(noted['failures'])} failed, and count as impossible. In the first, "
            f"{error.message}{line_of(error.span)}" + f"; {error.hint}" * bool(error.hint)
        )
    if noted["unusable"]:
        series = timetable.series[noted["unusable series"]]
        yield (
            f"{_particles(noted['unusable'])} gave a noise arguments that it cannot have, such as "
            "a negative mean or an sd of zero, and count as impossible; first for "
            + series.report(model, noted["unusable row"])
        )
    if noted["collapses"]:
        yield _collapse(particles, noted, timetable)
    yield from _notes(population, at)


def _particles(count: int) -> str:
    return f"{count:,} of the particles"


def _collapse(particles: Particles, noted: np.void, timetable: Timetable) -> str:
    model, series = particles.population.experiment.declared, timetable.series[noted["series"]]
    value, low, high = (float(noted[name]) for name in ("value", "low", "high"))
    left = f"only about {noted['effective']:.0f}" if noted["effective"] else "none"
    text = (
        f"the particles collapsed at {series.report(model, noted['row'])}: {left} of "
        f"{noted['count']:,} could explain its {number(value)}"
    )
    if low <= high:
        text += f", where they expected {number(low, 3)}" + f" to {number(high, 3)}" * (high > low)
    if (others := int(noted["collapses"]) - 1) > 0:
        text += f" (as at {others:,} other time{'s' * (others > 1)})"
    wider = "negbin noise" if series.noise in ("poisson", "binomial") else "a wider noise"
    drift = "a larger drift" if model.drifts else "a 'drift' in a rate"
    if low <= value <= high:
        cures = f"Try more particles, or {wider}"
    elif high == 0:
        cures = (
            "If the infection has died out in them, start it later or larger, or let some come in"
        )
    else:
        cures = f"Check that report; then try other values of the params, {drift}, or {wider}"
    return f"{text}. The likelihood and the states are unreliable. {cures}"


def _notes(population: Population, at: int) -> Iterator[str]:
    """About the paths that have survived."""
    alive = population.addresses[at, ~population.failed[at]]
    items, first = population.items(np.unique(alive)), population.engine.places["notes"].start
    for note in Note:
        if (noting := np.flatnonzero(items[:, first + 2 * note] >= 0)).size:
            experiment, solution = _as_run(population, items[noting[0]])
            slot, time = solution.results[0, note.column : note.column + 2]
            if population.engine.method != "ode":
                trial = _trial(population, experiment)
                yield troubles.explain_note(trial, solution, note, slot, time)
            elif note is Note.OVERDRAWN:
                name, position = solution.owner(int(slot))
                element = experiment.model.by_name[name].elements[position]
                yield f"'{element}' goes below zero at {failures.when(experiment.model, time)}"


def _trial(population: Population, experiment: Experiment) -> Trial:
    method = population.engine.method
    dt = population.step if method == "binomial" else None
    return Trial(experiment, method, population.seed, dt, range(1))


def _as_run(population: Population, items: np.ndarray) -> tuple[Experiment, Solution]:
    """A stored particle, as the end of a single run."""
    engine, columns = population.engine, population.engine.kernel.layout.results
    stored = {name: items[at] for name, at in engine.places.items()}
    row, slots = np.zeros(columns.size), stored["slots"]
    row[Results.STATUS] = stored["status"].view(np.int64)[0]
    row[[Results.TIME, Results.STEP_SIZE, Results.STEPS]] = [
        stored[name][0] for name in ("time", "step size", "steps")
    ]
    row[Results.NOTES : columns.carried] = stored["notes"][: 2 * len(Note)]
    row[columns.carried : columns.peaks] = slots[: engine.system.carried]
    own = {
        block.name: slots[block.offset : block.offset + block.size].reshape(*block.shape, 1)
        for block in engine.system.with_role(Role.HELD)
    }
    arrays = {**population.experiment.arrays, **own}
    experiment = replace(population.experiment, arrays=arrays, schedules={}, runs=None)
    return experiment, Solution(np.empty((0, 1, 0)), row[None], columns, engine.system.places)
