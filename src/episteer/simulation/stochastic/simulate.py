"""The part of `simulate` that draws runs with chance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.lowering import delayed_variables
from episteer.kernels.system import Request
from episteer.model.parts import Kind
from episteer.progress import announce
from episteer.simulation.cluster import in_order, part_size, stretches
from episteer.simulation.experiment import Experiment, regular_times
from episteer.simulation.solving import Solution
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.ensemble import Ensemble
from episteer.simulation.stochastic.run import StochasticRun
from episteer.simulation.stochastic.tally import STAGE, full_agenda, tally_runs
from episteer.simulation.stochastic.trial import (
    Trial,
    make_trial,
    read_runs,
    read_seed,
    require_on_steps,
)

# Runs that hold more numbers than this are summed up as they come, and not kept.
MOST_NUMBERS_KEPT = 1 << 24
_FEWEST_RUNS_A_PART = 32


def simulate_with_chance(
    experiment: Experiment,
    times: np.ndarray | None,
    totals: tuple[str, ...],
    *,
    method: str,
    runs: Any,
    seed: Any,
    dt: Any,
    scheduler: Any,
) -> StochasticRun | Ensemble:
    """Without `times`, there is a row for each unit of time, or as near to that as steps allow."""
    count = experiment.runs if runs is None else read_runs(runs)
    if experiment.runs not in (None, count):
        raise UsageError(
            f"runs is {count:,}, but the batch of values has {experiment.runs:,}",
            hint="each set of values gets one run, so leave runs out",
        )
    experiment = replace(experiment, runs=count)
    trial = make_trial(experiment, method, read_seed(seed), dt, range(count or 1))
    if times is None:
        step = None if trial.dt is None or experiment.model.discrete else _whole_steps(trial.dt)
        times = regular_times(experiment.model, experiment.start, experiment.end, step)
    require_on_steps(trial, times)
    times.flags.writeable = False
    # The rate of a delayed flow takes a history that the run itself has no use for.
    model = experiment.model
    shown = model.needs(output.name for output in model.of_kind(Kind.OUTPUT))
    agenda = full_agenda(
        trial, tuple(x for x in totals if x in shown or x not in delayed_variables(model))
    )
    if count is not None and count * agenda.cells(len(times)) > MOST_NUMBERS_KEPT:
        tally = tally_runs(trial, agenda, times, scheduler)
        return Ensemble(
            times, trial, agenda, tally.troubles, None, tally.summary(agenda, len(times))
        )
    solution = draw_in_parts(trial, agenda.request, times, scheduler)
    kept = StochasticRun.of(trial, times, agenda.request, solution)
    return kept if count is None else Ensemble(times, trial, agenda, kept._troubles(), kept)


def _whole_steps(dt: float) -> float:
    steps = max(1, round(1 / dt))
    return 1.0 if abs(steps * dt - 1) < 1e-12 else float(f"{steps * dt:.15g}")


@dataclass(frozen=True)
class _Drawing:
    trial: Trial
    request: Request
    times: np.ndarray | None
    strict: bool

    def __call__(self, part: range) -> Solution:
        return draw(self.trial.only(part), self.request, self.times, strict=self.strict)


def draw_in_parts(
    trial: Trial, request: Request, times: np.ndarray | None, scheduler: Any, strict: bool = True
) -> Solution:
    """As `draw`, here or on a cluster."""
    if scheduler is None:
        return draw(trial, request, times, strict=strict, stage=STAGE)
    parts = stretches(trial.runs, part_size(trial.runs, _FEWEST_RUNS_A_PART, trial.runs))
    drawn = []
    for solution in in_order(
        _Drawing(trial.for_cluster(), request, times, strict), parts, scheduler
    ):
        drawn.append(solution)
        announce(STAGE, len(drawn) / len(parts))
    trajectory = np.concatenate([solution.trajectory for solution in drawn], axis=1)
    results = np.concatenate([solution.results for solution in drawn])
    return replace(drawn[0], trajectory=trajectory, results=results)
