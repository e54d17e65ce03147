"""Derivatives of readings, by whichever method suits."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.kernels.derivatives.tangents import Tangents, twin
from episteer.simulation.derivatives.adjoint import adjoint, can_retrace
from episteer.simulation.derivatives.directions import Directions, by_lane, spread, tangents_for
from episteer.simulation.derivatives.forward import forward
from episteer.simulation.derivatives.readings import Measures, read
from episteer.simulation.experiment import Experiment
from episteer.simulation.schedules import Schedule

# The adjoint takes a second kernel and a second pass, so it must save this share of the lanes.
_LEAST_SAVING = 4
# A central difference: wide enough to stand above the solver's error, and exact to its square.
_DIFFERENCE, _DIFFERENCE_RTOL = 1e-5, 1e-10


class Slopes(NamedTuple):
    """`values` are those of `read`, and `slopes` has one more axis, for the directions.

    `method` is "adjoint" or "forward", or "differences" if any run needed those.
    """

    values: np.ndarray
    slopes: np.ndarray
    method: str


def differentiate(
    experiment: Experiment,
    measures: Measures,
    times: np.ndarray,
    directions: Directions,
    wanted: np.ndarray | None = None,
) -> Slopes:
    """Only the slopes marked in `wanted`, of shape (measures, times + 1), need be right.

    Differences stand in where no exact rule is known: if a run slides along a switch, grazes one,
    or meets two at once that move apart, and for the models that are not `Tangents.exact`.
    """
    tangents = tangents_for(experiment, measures, directions)
    problem = experiment, measures, times, directions, tangents
    if not tangents.exact:
        return Slopes(read(experiment, measures, times), _differences(*problem), "differences")
    if wanted is None:
        wanted = np.ones((len(measures.probes), times.shape[-1] + 1), bool)
    few = 0 < _LEAST_SAVING * np.count_nonzero(wanted) <= directions.count
    if few and can_retrace(experiment) and (found := adjoint(*problem, wanted)):
        return Slopes(*found, "adjoint")
    values, slopes = forward(*problem)
    lacking = ~np.isfinite(slopes[:, wanted]).all(axis=(1, 2))
    if not lacking.any():
        return Slopes(values, slopes, "forward")
    slopes[lacking] = _differences(*problem)[lacking]
    return Slopes(read(experiment, measures, times), slopes, "differences")


def _differences(
    experiment: Experiment,
    measures: Measures,
    times: np.ndarray,
    directions: Directions,
    tangents: Tangents,
) -> np.ndarray:
    """Central, or one-sided where the other side gives no number."""
    runs, count = experiment.runs or 1, directions.count
    experiment = replace(experiment, rtol=min(experiment.rtol, _DIFFERENCE_RTOL))
    lanes = spread(experiment, tangents, directions)

    def moved(step: float) -> np.ndarray:
        def later(times: np.ndarray, moves: np.ndarray | None) -> np.ndarray:
            return times if moves is None else times + step * by_lane(moves, runs, count, False)

        arrays = {name: lanes.arrays[name] for name in experiment.arrays}
        for name in tangents.at_start & arrays.keys():
            arrays[name] = arrays[name] + step * lanes.arrays.get(twin(name), 0.0)
        schedules = {}
        for name in experiment.schedules:
            own = lanes.schedules[name]
            switches = np.maximum.accumulate(later(own.times, directions.times.get(name)), axis=-1)
            schedules[name] = Schedule(switches, later(own.levels, directions.levels.get(name)))
        other = replace(lanes, model=experiment.model, arrays=arrays, schedules=schedules)
        found = read(other, measures, later(by_lane(times, runs, count, True), directions.rows))
        return np.moveaxis(found.reshape(runs, count, *found.shape[1:]), 1, -1)

    up, down = moved(_DIFFERENCE), moved(-_DIFFERENCE)
    if not np.isfinite(up + down).all():
        middle = moved(0.0)
        up, down = (
            np.where(np.isfinite(a), a, 2 * middle - b) for a, b in ((up, down), (down, up))
        )
    return (up - down) / (2 * _DIFFERENCE)
