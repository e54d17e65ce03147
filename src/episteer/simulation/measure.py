"""Runs reduced to a few numbers inside the kernel, with no trajectory kept."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from episteer.errors import NumericalError
from episteer.kernels.system import Probe, Request
from episteer.model.arrays import flatten
from episteer.model.expressions import call
from episteer.model.model import Model
from episteer.model.parts import Kind, Measure, Reduction, stages_name
from episteer.model.stays import without_stages
from episteer.simulation.cautions import cautions
from episteer.simulation.experiment import Experiment, prepare
from episteer.simulation.failures import explain_failure
from episteer.simulation.solving import Solution, solve

_LISTS = {
    Reduction.PEAK: "peaks",
    Reduction.LOW: "peaks",
    Reduction.PEAK_TIME: "peaks",
    Reduction.ONSET: "onsets",
    Reduction.FINAL: "finals",
    Reduction.INTEGRAL: "integrals",
}


@dataclass(frozen=True, eq=False)
class Measured:
    """`values` has a row for each run and a column for each measure; a failed run's are NaN."""

    values: np.ndarray
    experiment: Experiment
    solution: Solution

    @property
    def failed(self) -> np.ndarray:
        return self.solution.failed

    @property
    def final(self) -> np.ndarray:
        """The states at the horizon, with shape (runs, states)."""
        model, carried = self.experiment.declared, self.solution.unpack(self.solution.last_slots())
        for name in model.stays.keys() - carried.keys():
            carried[name] = carried[stages_name(name)].sum(axis=-2)
        states = flatten(model, carried, Kind.STATE).T
        return np.where(self.failed[:, None], np.nan, states)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = cautions(self.experiment, self.solution)
        return tuple(without_stages(self.experiment.declared, warning) for warning in found)

    def error(self, run: int = 0) -> NumericalError:
        """Why a failed run failed."""
        return explain_failure(self.experiment, self.solution, run)


def measure(
    model: Model,
    measures: Sequence[Measure],
    *,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    start: float | None = None,
) -> Measured:
    """A failed run is marked and never raises, even when it is the only one."""
    experiment = prepare(
        model,
        until=until,
        values=values,
        inputs=inputs,
        rtol=rtol,
        atol=atol,
        threads=threads,
        start=start,
    )
    return measure_experiment(experiment, measures)


def measure_experiment(experiment: Experiment, measures: Sequence[Measure]) -> Measured:
    request, numbers = request_for(measures)
    solution = solve(experiment, request)
    return Measured(measured_values(solution, request, measures, numbers), experiment, solution)


def request_for(measures: Sequence[Measure]) -> tuple[Request, list[int]]:
    """What the kernel must watch, and each measure's number within its list of probes."""
    lists: dict[str, dict[Probe, int]] = {name: {} for name in _LISTS.values()}
    numbers = []
    for each in measures:
        probe = Probe(call("neg", each.value) if each.reduction is Reduction.LOW else each.value)
        probes = lists[_LISTS[each.reduction]]
        numbers.append(probes.setdefault(probe, len(probes)))
    fields: dict[str, Any] = {name: tuple(probes) for name, probes in lists.items()}
    return Request(**fields), numbers


def measured_values(
    solution: Solution, request: Request, measures: Sequence[Measure], numbers: Sequence[int]
) -> np.ndarray:
    columns = solution.columns
    first = {
        Reduction.PEAK: columns.peaks,
        Reduction.LOW: columns.peaks,
        Reduction.PEAK_TIME: columns.peak_times,
        Reduction.ONSET: columns.onsets,
        Reduction.FINAL: columns.finals,
        Reduction.INTEGRAL: columns.finals + len(request.finals),
    }
    chosen = [first[each.reduction] + at for each, at in zip(measures, numbers, strict=True)]
    values = solution.results.take(np.array(chosen, dtype=np.intp), axis=1)
    for column, each in enumerate(measures):
        if each.reduction is Reduction.LOW:
            values[:, column] = 0.0 - values[:, column]
    return values
