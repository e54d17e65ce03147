"""How an experiment changes with each unknown, and what follows from that at the start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from episteer.kernels.derivatives.tangents import Tangents, twin
from episteer.kernels.loop.events import GRID_SLACK
from episteer.model.arrays import ArrayEvaluator
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Variable, stages_name, unspread_name
from episteer.model.series import schedules_of
from episteer.simulation.derivatives.readings import Measures
from episteer.simulation.experiment import Experiment
from episteer.simulation.schedules import Schedule


@dataclass(frozen=True, eq=False)
class Directions:
    """The change in what an experiment is given, for each of `count` unknowns.

    `values` has shape (runs or 1, count) for each element, which the experiment must set. The
    `levels` and the switching `times` of each schedule have shape (count, switches), and `rows`,
    the times of the readings, has (count, times). A change of 1 in an unknown should be a large
    but plausible one, since the solver's tolerance applies to the derivatives as they are.
    """

    count: int
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    levels: Mapping[str, np.ndarray] = field(default_factory=dict)
    times: Mapping[str, np.ndarray] = field(default_factory=dict)
    rows: np.ndarray | None = None

    @property
    def timed(self) -> bool:
        return bool(self.times) or self.rows is not None


def tangents_for(experiment: Experiment, measures: Measures, directions: Directions) -> Tangents:
    model, names = experiment.model, (*directions.values, *directions.levels)

    def made() -> Tangents:
        varied = {_stored(model, name)[0].name for name in names}
        return Tangents(model, measures.values, varied, directions.timed)

    return model.memo(("tangents", measures, names, directions.timed), made)


def _stored(model: Model, name: str) -> tuple[Variable, tuple]:
    """Where a value goes. Those who start in a stay are in its first stage."""
    variable, position = model.locate(name)
    variable = model.by_name.get(unspread_name(variable.name), variable)
    if variable.kind in COMPUTED and stages_name(variable.name) in model.by_name:
        return model.by_name[stages_name(variable.name)], (*(position or (...,)), 0)
    return variable, position or ()


def by_lane(array: np.ndarray, runs: int, count: int, per_run: bool) -> np.ndarray:
    """A row for each direction of each run, from one for each run, or else for each direction."""
    if per_run:
        return array if array.ndim == 1 else np.repeat(array, count, axis=0)
    return np.tile(array, (runs, 1))


def spread(experiment: Experiment, tangents: Tangents, directions: Directions) -> Experiment:
    """The tangent model's experiment, with a lane for each direction of each run."""
    model, runs, count = experiment.model, experiment.runs or 1, directions.count
    arrays = {
        name: array if array.shape[-1] == 1 else np.repeat(array, count, axis=-1)
        for name, array in experiment.arrays.items()
    }
    schedules, changes = {}, {}
    for name, schedule in experiment.schedules.items():
        times, levels = (by_lane(x, runs, count, True) for x in (schedule.times, schedule.levels))
        shared = times.ndim == levels.ndim == 1
        schedules[name] = schedule if shared else Schedule(times, levels)
        variable, position = model.locate(name)
        if variable.name in tangents.active:
            moves = directions.levels.get(name, np.zeros((count, times.shape[-1])))
            change = Schedule(times, by_lane(moves, runs, count, False))
            schedules[twin(name)] = change
            changes[variable.name, position or ()] = change
    given = dict.fromkeys(experiment.overridden, np.zeros((1, 1))) | dict(directions.values)
    seeds: dict[str, list[tuple[tuple, np.ndarray]]] = {}
    for name, values in given.items():
        variable, at = _stored(model, name)
        seeds.setdefault(variable.name, []).append(
            (at, np.broadcast_to(values, (runs, count)).ravel())
        )
    stored = [v for v in tangents.model.by_name.values() if v.kind not in COMPUTED]
    arrays |= {v.name: np.zeros((*v.shape, 1)) for v in stored if v.name not in arrays}
    evaluator = ArrayEvaluator(tangents.model, arrays, experiment.start, at_start=True)
    opening = np.array([experiment.start + (model.dt or 0.0) * GRID_SLACK])
    for variable in model.order:
        if variable.name in tangents.at_start and variable.kind not in COMPUTED:
            array = np.empty((*variable.shape, runs * count))
            array[...] = evaluator.define(tangents.model.by_name[twin(variable.name)])
            for at, values in seeds.get(variable.name, ()):
                array[(*at, slice(None)) if at else ...] = values
            for (name, at), change in changes.items():
                if name == variable.name:
                    array[at] = change.at(opening, array[at][:, None])[:, 0]
            evaluator.known[twin(variable.name)] = array
    return replace(
        experiment,
        model=tangents.model,
        arrays=evaluator.known,
        schedules=schedules,
        runs=runs * count,
    )


def starts_clamped(lanes: Experiment) -> np.ndarray:
    """The lanes in which a clamped state starts on its floor, and is moved from there."""
    found = np.zeros(lanes.runs or 1, bool)
    for name in lanes.model.clamped:
        moved = (lanes.arrays[name] <= 0) & (lanes.arrays[twin(name)] != 0)
        found |= moved.reshape(-1, moved.shape[-1]).any(axis=0)
    return found


def switch_moves(
    experiment: Experiment, directions: Directions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All switches in order of time (runs, switches), and their moves (runs, count, switches).

    Last come the runs in which a switch moves apart from another at its time, or from the start.
    """
    runs, count = experiment.runs or 1, directions.count
    parts = [(np.array([experiment.start]), np.zeros((count, 1)))]
    for name, schedule in experiment.schedules.items():
        still = np.zeros((count, schedule.times.shape[-1]))
        parts.append((schedule.times, directions.times.get(name, still)))
    for _, knots, _ in schedules_of(experiment.model):
        parts.append((knots, np.zeros((count, len(knots)))))
    times = np.hstack([np.broadcast_to(t, (runs, t.shape[-1])) for t, _ in parts])
    order = times.argsort(axis=1, kind="stable")
    times = np.take_along_axis(times, order, axis=1)
    moves = np.hstack([moves for _, moves in parts])[:, order].swapaxes(0, 1)
    parting = (np.diff(times) == 0) & np.diff(moves).any(axis=1)
    return times, moves, parting.any(axis=1)
