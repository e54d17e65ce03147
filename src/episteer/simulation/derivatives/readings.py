"""Measures read at given times inside the kernel, with no trajectory kept."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.kernels.derivatives.readings import DOUBTS, READINGS, TIMES, lower_for_reading
from episteer.kernels.system import Probe, Request, System
from episteer.model.model import Model
from episteer.model.parts import Measure, Reduction
from episteer.simulation.experiment import Experiment, check_result_size
from episteer.simulation.solving import Solution, solve

_ORDER = (Reduction.PEAK, Reduction.FINAL, Reduction.INTEGRAL)


class Measures:
    """Peaks, final values and integrals, and the number of each among a kernel's `probes`."""

    def __init__(self, measures: Sequence[Measure]) -> None:
        kinds = [_ORDER.index(each.reduction) for each in measures]
        self.probes = np.argsort(np.argsort(kinds, kind="stable"))
        self.peaks = np.flatnonzero(np.equal(kinds, 0))
        self.values = [each.value for each in measures]
        peaks, finals, integrals = (
            tuple(Probe(each.value) for each in measures if each.reduction is reduction)
            for reduction in _ORDER
        )
        self.request = Request(peaks=peaks, finals=(*peaks, *finals), integrals=integrals)


class Taken(NamedTuple):
    """`table` has shape (runs, rows + peaks, probes). Column k is the row `places[:, k]`."""

    table: np.ndarray
    places: np.ndarray
    doubts: np.ndarray
    solution: Solution

    def columns(self, measures: Measures, probes: np.ndarray) -> np.ndarray:
        """For each measure the one of `probes`, with shape (runs, measures, columns)."""
        if len(self.places) == 1:
            found = self.table[:, self.places[0]]
        else:
            found = self.table[np.arange(len(self.table))[:, None], self.places]
        found = found.transpose(0, 2, 1)[:, probes]
        at_peaks = self.places.shape[1] + np.arange(len(measures.peaks))
        found[:, measures.peaks, -1] = self.table[:, at_peaks, probes[measures.peaks]]
        found[self.solution.failed] = np.nan
        return found

    def values(self, measures: Measures, probes: np.ndarray) -> np.ndarray:
        found, solution = self.columns(measures, probes), self.solution
        peaks = slice(solution.columns.peaks, solution.columns.peak_times)
        found[:, measures.peaks, -1] = solution.results[:, peaks]
        return found


def read(experiment: Experiment, measures: Measures, times: np.ndarray) -> np.ndarray:
    """Shape (runs, measures, times + 1); NaN for a run that fails.

    A column has what each measure reduces at that time, or its integral so far. The last has the
    measure of the whole run. `times` has shape (times,), or (runs, times).
    """
    return take_readings(experiment, measures, times).values(measures, measures.probes)


def take_readings(experiment: Experiment, measures: Measures, times: np.ndarray) -> Taken:
    return take(experiment, measures.request, lower_for_reading, len(measures.probes), times)


def take(
    experiment: Experiment,
    request: Request,
    lowering: Callable[[Model, Request], System],
    probes: int,
    times: np.ndarray,
    lent: Mapping[str, np.ndarray] | None = None,
) -> Taken:
    """Run with a rider that reads so many `probes`, and is `lent` any further arrays."""
    runs, times = experiment.runs or 1, np.atleast_2d(times)
    rows = times.shape[1] + 1
    check_result_size(runs * rows * probes)
    wanted = np.full((len(times), rows), experiment.end)
    np.minimum(times, experiment.end, out=wanted[:, :-1])
    order = wanted.argsort(axis=1, kind="stable")
    listed = np.empty((runs, rows + 2))
    listed[:, 0], listed[:, 1:-1], listed[:, -1] = rows, np.sort(wanted), np.inf
    table, doubts = np.full((runs, rows + len(request.peaks), probes), np.nan), np.zeros(runs)
    shared = {TIMES: listed, READINGS: table, DOUBTS: doubts, **(lent or {})}
    arrays = {**experiment.arrays, **{name: x.reshape(-1, 1) for name, x in shared.items()}}
    solution = solve(replace(experiment, arrays=arrays), request, None, lowering)
    doubts[list(solution.sliding)] = 1.0
    return Taken(table, order.argsort(axis=1), doubts > 0, solution)
