"""Runs a trial on its kernel."""

from __future__ import annotations

import time
from contextlib import suppress
from contextvars import copy_context
from dataclasses import replace
from functools import partial

import numpy as np

from episteer import progress
from episteer.errors import NumericalError
from episteer.kernels.discrete import step_ratio
from episteer.kernels.frame import Results, Status
from episteer.kernels.history.refusals import Refusal
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel
from episteer.kernels.llvm import jit
from episteer.kernels.stochastic.binomial import Binomial
from episteer.kernels.stochastic.driving import emit_runner
from episteer.kernels.stochastic.exact import Exact
from episteer.kernels.stochastic.lines import Lines
from episteer.kernels.stochastic.network import STEP, Network
from episteer.kernels.stochastic.sprint import NARROWEST
from episteer.kernels.stochastic.streams import KEYS, STREAM, round_keys
from episteer.kernels.system import Request, System
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import add_all
from episteer.model.parts import Measure, Reduction
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import carried_places, launch, make_job, with_varying
from episteer.simulation.measure import measure_experiment
from episteer.simulation.solving import Solution
from episteer.simulation.stochastic.extinction import sum_of
from episteer.simulation.stochastic.trial import Trial
from episteer.simulation.stochastic.troubles import explain_failure

MAX_EVENTS = 1_000_000_000
# After this many events in one run, the deterministic model is asked how many to expect in all.
_PATIENCE = 30_000_000
_MOST_CHANNELS_IF_WIDE = 20_000
_LOOK_SECONDS = 0.1


class _Halt(Exception):
    """The rest of a job is not worth waiting for."""


def draw(
    trial: Trial,
    request: Request,
    times: np.ndarray | None = None,
    *,
    strict: bool = True,
    stage: str | None = None,
) -> Solution:
    """If `strict`, a failed run raises, and else its results are NaN. `stage` is announced."""
    kernel, system, lines = _kernel(trial, with_varying(trial.experiment, request))
    job = _job(trial, system, lines, times)
    status = job.results[:, Results.STATUS]
    status[:] = Status.EMPTY
    solution = Solution(job.trajectory, job.results, kernel.layout.results, carried_places(system))
    fatal = (
        [Status.BROKE_DOWN, Status.CHATTERING, Status.ENDLESS_EVENTS, *Refusal] if strict else []
    )
    _launch(trial, kernel, job, None, _PATIENCE, [Status.SLOW, *fatal], stage)
    if not solution.failed.any():
        return solution
    if (status == Status.SLOW).any() and not np.isin(status, fatal).any():
        _require_finishable(trial, int((status == Status.SLOW).argmax()))
        unfinished = np.flatnonzero(np.isin(status, (Status.EMPTY, Status.SLOW)))
        status[unfinished] = Status.EMPTY
        _launch(trial, kernel, job, unfinished, MAX_EVENTS, [Status.SLOW, *fatal], stage)
    for raising in (np.isin(status, fatal), status == Status.SLOW):
        if raising.any():
            raise explain_failure(trial, solution, int(raising.argmax()))
    solution.blank_failed()
    return solution


def _kernel(trial: Trial, request: Request) -> tuple[Kernel, System, Lines | None]:
    model = trial.experiment.model
    width = max(NARROWEST, jit.batch_width()) if trial.runs > NARROWEST else NARROWEST

    def compiled() -> tuple[Kernel, System, Lines | None]:
        network = Network(model, request)
        large = max(network.size, network.system.slots) > _MOST_CHANNELS_IF_WIDE
        kind = Exact if trial.method == "exact" else Binomial
        emit = partial(emit_runner, network=network, kind=kind)
        kernel = Kernel(network.system, NARROWEST if large else width, emit)
        # Each lane keeps its own time, so its rows are laid out as in continuous time.
        return kernel, replace(network.system, dt=None), network.lines

    return model.memo((trial.method, request, width), compiled)


def _job(trial: Trial, system: System, lines: Lines | None, times: np.ndarray | None) -> Job:
    streams = trial.streams
    if isinstance(streams, range):
        streams = np.arange(streams.start, streams.stop)
    arrays = job_arrays(trial.experiment, lines, trial.dt)
    arrays |= {KEYS: round_keys(trial.seed)[:, None], STREAM: streams.astype(float)}
    return make_job(replace(trial.experiment, arrays=arrays), system, times)


def job_arrays(
    experiment: Experiment, lines: Lines | None, dt: float | None
) -> dict[str, np.ndarray]:
    """All that a kernel with chance needs but its luck."""
    arrays = {**experiment.arrays, STEP: np.array(step_ratio(dt or 1.0))[:, None]}
    if lines:
        arrays |= lines.arrays(ArrayEvaluator(experiment.model, arrays, experiment.start, True))
    return arrays


def _launch(
    trial: Trial,
    kernel: Kernel,
    job: Job,
    picks: np.ndarray | None,
    budget: int,
    halting: list[int],
    stage: str | None,
) -> None:
    """Run the job, but only until one of its runs ends with a `halting` status."""
    status, outside, looked = job.results[:, Results.STATUS], copy_context(), time.monotonic()

    def look() -> None:
        nonlocal looked
        outside.run(progress.checkpoint)
        if time.monotonic() - looked > _LOOK_SECONDS:
            if np.isin(status, halting).any():
                raise _Halt
            if stage is not None:
                outside.run(progress.announce, stage, np.count_nonzero(status) / len(status))
            looked = time.monotonic()

    job.set_integers(budget=budget if trial.method == "exact" else MAX_EVENTS)
    # How long a run takes cannot be told beforehand, so every core is offered.
    threads = trial.experiment.threads or kernel.threads_for(MAX_EVENTS, None)
    with suppress(_Halt), progress.watching(guard=look):
        launch(kernel, job, picks, threads)


def _require_finishable(trial: Trial, run: int) -> None:
    model = trial.experiment.model
    totals = [sum_of(model, flow.name) for flow in model.flows]
    counted = [Measure(Reduction.INTEGRAL, add_all(totals))]
    expected = measure_experiment(trial.experiment.only(run), counted).values[0, 0]
    if not expected <= MAX_EVENTS:
        many = f"about {expected:.2g}" if np.isfinite(expected) else "endlessly many"
        raise NumericalError(
            f"an exact run would take {many} events; the limit is {MAX_EVENTS:,}",
            hint="use the method binomial, whose cost does not grow with the counts, "
            "or shorten the horizon",
        )
