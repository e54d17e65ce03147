"""Made-up data: the model's `observe` lines, drawn from runs with chance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.system import Request, row_name
from episteer.model.arrays import ArrayEvaluator
from episteer.model.model import Model
from episteer.model.parts import Observation
from episteer.simulation.cautions import line_of
from episteer.simulation.failures import when
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.observing import Formula, formula_of
from episteer.simulation.stochastic.trial import Trial, require_on_steps

_ROUND_OFF = 1e-9


class MadeUp(NamedTuple):
    """Each column has the shape (runs, times), with NaN where there is no report."""

    columns: dict[str, np.ndarray]
    warnings: dict[str, str]


class _Plan(NamedTuple):
    number: int
    formula: Formula
    rows: np.ndarray
    begins: np.ndarray


def is_made_up(model: Model, name: object) -> bool:
    """Whether `name` means a data column, and nothing in the model."""
    return any(x.column == name and name not in model.by_name for x in model.observations)


def make_up(trial: Trial, times: np.ndarray) -> MadeUp:
    model, found, plans = trial.experiment.declared, MadeUp({}, {}), []
    for number, each in enumerate(model.observations):
        try:
            plans.append(_plan(trial, times, number, each))
        except UsageError as error:
            why = f"{error.message}; {error.hint}" if error.hint else error.message
            found.warnings[each.column] = (
                f"no '{each.column}' is made up{line_of(each.span)}: {why}"
            )
    if not plans:
        return found
    needed = np.unique(np.concatenate([times, *(plan.begins for plan in plans)]))
    parts = [(x.formula.present | x.formula.risen).values() for x in plans]
    probes = tuple(dict.fromkeys(probe for some in parts for probe in some))
    solution = draw(trial, Request(rows=probes), needed)
    read = {x: solution.part(solution.trajectory, row_name(at)) for at, x in enumerate(probes)}
    streams = np.asarray(trial.streams, dtype=np.int64)[:, None]
    for number, formula, rows, begins in plans:
        column = found.columns[model.observations[number].column] = np.full(
            (trial.runs, len(times)), np.nan
        )
        if not rows.size:
            continue
        first, last = np.searchsorted(needed, begins), np.searchsorted(needed, times[rows])
        known = {name: read[probe][..., last] for name, probe in formula.present.items()}
        known |= {n: read[x][..., last] - read[x][..., first] for n, x in formula.risen.items()}
        known = {name: x.reshape(*x.shape[:-2], -1) for name, x in known.items()}
        arguments = [
            x.reshape(-1, len(rows)) if x.size > 1 else x for x in formula.arguments(known)
        ]
        # By the time and not the row, so that other rows leave a report's luck as it is.
        turns = (times[rows] + 0.0).view(np.int64)
        column[:, rows] = formula.draw(arguments, trial.seed, number, streams, turns)
        if (lacking := np.isnan(column[:, rows]).any(axis=0)).any():
            each = model.observations[number]
            found.warnings[each.column] = (
                f"'{each.column}'{line_of(each.span)} lacks reports, first for "
                f"{when(model, times[rows[lacking.argmax()]])}, where {each.noise} noise cannot "
                "have its arguments"
            )
    return found


def _plan(trial: Trial, times: np.ndarray, number: int, observation: Observation) -> _Plan:
    """A report covers the time since the row before, or else comes each time `over` has passed."""
    experiment = trial.experiment
    if observation.columns:
        raise UsageError(f"it needs the data column '{observation.columns[0]}'")
    formula = formula_of(experiment.declared, observation.noise, observation.args, ())
    if observation.over is None:
        begins = np.append(experiment.start, times[:-1])
        rows = np.flatnonzero(times > begins) if formula.risen else np.arange(len(times))
        return _Plan(number, formula, rows, begins[rows])
    lengths = ArrayEvaluator(experiment.model, experiment.arrays).expression(observation.over)
    length, last, chosen = float(lengths[0]), experiment.start, []
    if not length > 0 or (lengths != length).any():
        raise UsageError("the length after 'over' must be positive, and the same in all runs")
    for row, time in enumerate(times.tolist()):
        if time - last >= length * (1 - _ROUND_OFF):
            chosen.append(row)
            last = time
    rows = np.array(chosen, dtype=np.intp)
    # A beginning that is a row but for round-off must see the same events as that row.
    begins, known = times[rows] - length, np.append(experiment.start, times)
    nearest = known[np.searchsorted(known, begins - length * _ROUND_OFF)]
    begins = np.where(nearest - begins <= length * _ROUND_OFF, nearest, begins)
    require_on_steps(trial, begins)
    return _Plan(number, formula, rows, begins)
