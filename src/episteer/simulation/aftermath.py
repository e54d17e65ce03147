"""Whether a limit holds, both up to the horizon and once the inputs are released after it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episteer.model import limits as size_limits
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Expr, call
from episteer.model.model import Model
from episteer.model.moving import with_moving
from episteer.model.parts import Kind, Limit, Measure, Reduction
from episteer.simulation.experiment import Experiment
from episteer.simulation.failures import when
from episteer.simulation.measure import measure_experiment
from episteer.simulation.schedules import Schedule

# A limit counts as kept up to this share of its bound.
LIMIT_SLACK = 1e-6
# An outbreak that was pushed far down takes long to return, and calm steps cost little.
_HORIZONS = 10


def worse(limit: Limit) -> Expr:
    """The expression whose peak is the limit's worst value, negated for a lower limit."""
    return limit.value if limit.upper else call("neg", limit.value)


def is_kept(worst: np.ndarray | float, bound: np.ndarray | float, upper: bool) -> np.ndarray:
    excess = np.subtract(worst, bound) if upper else np.subtract(bound, worst)
    return excess <= LIMIT_SLACK * np.abs(bound) + 1e-12 * (np.asarray(bound) == 0)


def bound_of(experiment: Experiment, limit: Limit) -> np.ndarray:
    """The limit's bound for each run, or once if all agree."""
    return ArrayEvaluator(experiment.model, experiment.arrays).expression(limit.bound)


def aftermath_end(model: Model, start: float, end: float) -> float:
    """How far past the horizon `end` a rebound is looked for."""
    length = _HORIZONS * max(end - start, (model.until or model.start) - model.start)
    if model.dt is None:
        return end + length
    room = size_limits.MAX_STEPS - round((end - start) / model.dt)
    return end + model.dt * min(round(length / model.dt), room)


def released(experiment: Experiment) -> Experiment:
    """The experiment continued past its horizon, with its inputs back at their defaults.

    An input that a schedule still switches after the horizon is released after its last switch.
    """
    declared, schedules = experiment.declared, dict(experiment.schedules)
    given = {declared.locate(name)[0].name for name in experiment.overridden}
    evaluator = ArrayEvaluator(declared, experiment.arrays)
    last = experiment.end
    for variable in declared.of_kind(Kind.INPUT):
        defaults = evaluator.define(variable).reshape(variable.size, -1)
        for element, default in zip(variable.elements, defaults, strict=True):
            default = default[0] if len(default) == 1 else default
            if element in schedules:
                old = schedules[element]
                release = np.maximum(old.times[..., -1], experiment.end)
                schedules[element] = Schedule(_then(old.times, release), _then(old.levels, default))
                last = max(last, float(release.max()))
            elif variable.name in given:
                schedules[element] = Schedule([experiment.end], np.asarray(default)[..., None])
    model = with_moving(declared, schedules, experiment.overridden)
    end = aftermath_end(model, experiment.start, last)
    return replace(experiment, model=model, schedules=schedules, end=end)


def _then(array: np.ndarray, last: np.ndarray) -> np.ndarray:
    runs = np.broadcast_shapes(array.shape[:-1], np.shape(last))
    parts = np.broadcast_to(array, (*runs, array.shape[-1])), np.broadcast_to(last, runs)[..., None]
    return np.concatenate(parts, axis=-1)


def rebound_warning(model: Model, limit: Limit, end: float, worst: float, time: float) -> str:
    return (
        f"the limit on {limit.label} holds up to {when(model, end)} but not after it: with the "
        f"inputs back at their defaults, {limit.label} {'peaks at' if limit.upper else 'falls to'} "
        f"{worst:.6g} at {when(model, time)}"
    )


def rebounds(experiment: Experiment, kept: Sequence[Limit]) -> list[str]:
    """For a single run, a warning about each of the `kept` limits that breaks after release."""
    moved = (*experiment.schedules, *experiment.overridden)
    kept = [limit for limit in kept if not limit.at_horizon]
    if not kept or all(experiment.declared.locate(n)[0].kind is not Kind.INPUT for n in moved):
        return []
    reductions = (Reduction.PEAK, Reduction.PEAK_TIME)
    measures = [Measure(reduction, worse(limit)) for limit in kept for reduction in reductions]
    found = measure_experiment(released(experiment), measures).values.reshape(-1, 2)
    warnings = []
    for limit, (peak, time) in zip(kept, found, strict=True):
        worst = peak if limit.upper else -peak
        if np.isfinite(worst) and not is_kept(worst, bound_of(experiment, limit)[0], limit.upper):
            warnings.append(rebound_warning(experiment.model, limit, experiment.end, worst, time))
    return warnings
