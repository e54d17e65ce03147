"""Runs with chance reduced to a few numbers inside the kernel, for each of a batch of cases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.model.parts import Measure
from episteer.progress import announce
from episteer.simulation.cluster import in_order, part_size, stretches
from episteer.simulation.experiment import Experiment, check_result_size, prepare
from episteer.simulation.measure import measured_values, request_for
from episteer.simulation.stochastic import troubles
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.tally import STAGE
from episteer.simulation.stochastic.trial import (
    Trial,
    is_stochastic,
    make_trial,
    read_runs,
    read_seed,
)

_RUNS_A_PART = (256, 1 << 16)


@dataclass(frozen=True, eq=False)
class MeasuredDraws:
    """`values` has the shape (cases, runs, measures). A failed run's are NaN."""

    values: np.ndarray
    failed: np.ndarray
    seed: int
    warnings: tuple[str, ...]


def measure_draws(
    model: Model,
    measures: Sequence[Measure],
    *,
    method: str,
    runs: int,
    seed: int | None = None,
    dt: float | None = None,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    threads: int | None = None,
    start: float = 0.0,
    scheduler: Any = None,
) -> MeasuredDraws:
    """`runs` runs of each case of the batch in `values` and `inputs`.

    Run j has the same luck in every case, and is run j of `simulate` with the same seed.
    """
    if not is_stochastic(method):
        raise UsageError("these runs need the method exact or binomial")
    experiment = prepare(
        model, until=until, values=values, inputs=inputs, threads=threads, start=start
    )
    runs, cases = read_runs(runs), experiment.runs or 1
    check_result_size(cases * runs * max(1, len(measures)))
    trial = make_trial(experiment, method, read_seed(seed), dt, range(runs))
    task = _Measuring(trial if scheduler is None else trial.for_cluster(), tuple(measures))
    parts = stretches(cases * runs, part_size(cases * runs, *_RUNS_A_PART, parts=32))
    found, failed = np.empty((cases * runs, len(measures))), np.empty(cases * runs, dtype=bool)
    seen: troubles.Troubles = {}
    for part, done in zip(parts, in_order(task, parts, scheduler), strict=True):
        found[part.start : part.stop], failed[part.start : part.stop] = done[:2]
        seen = troubles.joined(seen, done[2])
        announce(STAGE, part.stop / len(found))
    warnings = tuple(troubles.warnings_of(trial, seen, len(found)))
    shaped = found.reshape(cases, runs, len(measures))
    return MeasuredDraws(shaped, failed.reshape(cases, runs), trial.seed, warnings)


@dataclass(frozen=True)
class _Measuring:
    trial: Trial
    measures: tuple[Measure, ...]

    def __call__(self, part: range) -> tuple[np.ndarray, np.ndarray, troubles.Troubles]:
        cases, streams = np.divmod(np.arange(part.start, part.stop), self.trial.runs)
        trial = replace(self.trial, experiment=pick(self.trial.experiment, cases), streams=streams)
        return measure_trial(trial, self.measures, part.start)


def measure_trial(
    trial: Trial, measures: Sequence[Measure], first: int = 0
) -> tuple[np.ndarray, np.ndarray, troubles.Troubles]:
    """A row of measures for each run, whether each failed, and the troubles among them."""
    request, numbers = request_for(measures)
    solution = draw(trial, request, strict=False)
    values = measured_values(solution, request, measures, numbers)
    return values, solution.failed, troubles.troubles_in(trial, solution, first)


def pick(experiment: Experiment, runs: np.ndarray) -> Experiment:
    """A batch of the given `runs` of `experiment`, which may repeat."""
    return replace(
        experiment,
        arrays={n: a if a.shape[-1] == 1 else a[..., runs] for n, a in experiment.arrays.items()},
        schedules={name: schedule.only(runs) for name, schedule in experiment.schedules.items()},
        runs=len(runs),
    )
