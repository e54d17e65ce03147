"""Derivatives by forward sensitivities: a lane runs the model and its tangent in one direction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.kernels.derivatives.forward import lower_jumping, lower_smooth
from episteer.kernels.derivatives.tangents import SWITCH_LATENESS, Tangents
from episteer.kernels.system import Probe, Request
from episteer.simulation.derivatives.directions import (
    Directions,
    by_lane,
    spread,
    starts_clamped,
    switch_moves,
)
from episteer.simulation.derivatives.readings import Measures, take
from episteer.simulation.experiment import Experiment
from episteer.simulation.schedules import Schedule


def forward(
    experiment: Experiment,
    measures: Measures,
    times: np.ndarray,
    directions: Directions,
    tangents: Tangents,
) -> tuple[np.ndarray, np.ndarray]:
    """As `differentiate`, but a run that has no derivatives this way has NaN for them."""
    runs, count, size = experiment.runs or 1, directions.count, len(measures.probes)
    lanes, parting = spread(experiment, tangents, directions), np.zeros(runs, bool)
    if tangents.jumps and directions.times:
        switches, moves, parting = switch_moves(experiment, directions)
        moves = moves.reshape(runs * count, -1)
        # Until a switch, the kernel holds that switch's move.
        coming = Schedule(by_lane(switches, runs, count, True), np.roll(moves, -1, axis=1))
        lanes = replace(lanes, schedules={**lanes.schedules, SWITCH_LATENESS: coming})
    request = tangents.model.memo("request", lambda: _doubled(measures.request, tangents))
    lowering, width = (lower_jumping, 3 * size + 1) if tangents.jumps else (lower_smooth, 2 * size)
    taken = take(lanes, request, lowering, width, by_lane(times, runs, count, True))
    finals = len(measures.request.finals)
    plain = np.where(measures.probes < finals, measures.probes, measures.probes + finals)
    slopes = taken.columns(measures, plain + np.where(plain < finals, finals, size - finals))
    if tangents.jumps:
        delays = np.zeros_like(slopes)
        if directions.rows is not None:
            delays[..., :-1] = by_lane(directions.rows, runs, count, False)[:, None]
        at_peaks = taken.table[:, taken.places.shape[1] :, -1]
        delays[:, measures.peaks, -1] = at_peaks
        paces = taken.columns(measures, measures.probes + 2 * size)
        slopes += np.where(delays != 0, paces, 0.0) * delays
    slopes[taken.doubts | starts_clamped(lanes) | np.repeat(parting, count)] = np.nan
    values = taken.values(measures, plain)[::count]
    return values, np.moveaxis(slopes.reshape(runs, count, *slopes.shape[1:]), 1, -1)


def _doubled(request: Request, tangents: Tangents) -> Request:
    def both(probes: tuple[Probe, ...]) -> tuple[Probe, ...]:
        return (*probes, *(Probe(tangents.of(probe.value)) for probe in probes))

    return request._replace(finals=both(request.finals), integrals=both(request.integrals))
