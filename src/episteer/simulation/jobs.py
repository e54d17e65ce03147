"""An experiment as a job for a kernel."""

from __future__ import annotations

import numpy as np

from episteer.kernels.frame import Results, Status
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel, TooWideError
from episteer.kernels.system import Request, System
from episteer.model.series import schedules_of
from episteer.simulation.experiment import Experiment, check_result_size

# A run that is on course for more steps than this may be following round-off. See `reruns`.
PATIENCE, BUDGET = 5_000, 300_000
_LARGEST_CHUNK = 256


def with_varying(experiment: Experiment, request: Request) -> Request:
    """`request`, naming the array params that cannot be shared between this experiment's runs."""
    model = experiment.model
    if experiment.runs is None and not experiment.schedules:
        return request
    names = {model.locate(element)[0].name for element in experiment.schedules}
    if names:
        request = request._replace(scheduled=tuple(sorted(names)))
    if experiment.runs is not None:
        names.update(name for name, array in experiment.arrays.items() if array.shape[-1] > 1)
    varying = sorted(name for name in names if model.by_name[name].axes)
    return request._replace(varying=tuple(varying)) if varying else request


def make_job(experiment: Experiment, system: System, times: np.ndarray | None) -> Job:
    runs = experiment.runs or 1
    rows = 0 if times is None else len(times)
    columns = Results(system).size
    check_result_size(runs * max(rows * system.carried, columns))
    schedules = []
    for element, schedule in experiment.schedules.items():
        variable, position = experiment.model.locate(element)
        if variable.name in system.blocks:
            within = int(np.ravel_multi_index(position, variable.shape)) if position else 0
            slot = system.blocks[variable.name].offset + within
            schedules.append((slot, schedule.times, schedule.levels))
    arrays = experiment.arrays
    for name, switches, levels in schedules_of(experiment.model):
        if name in system.blocks:
            # The level at the start, which is also what a delay sees before it.
            arrays = {**arrays, name: levels[switches <= experiment.start][-1:]}
            schedules.append((system.blocks[name].offset, switches, levels))
    job = Job(system, runs, columns, arrays, schedules, times)
    atol = -1.0 if experiment.atol is None else experiment.atol
    job.set_reals(start=experiment.start, end=experiment.end, rtol=experiment.rtol, atol=atol)
    return job


def carried_places(system: System) -> dict[str, tuple[int, tuple[int, ...]]]:
    return system.places


def launch(kernel: Kernel, job: Job, picks: np.ndarray | None, threads: int | None) -> None:
    count, width = job.runs if picks is None else len(picks), kernel.layout.width
    threads = kernel.threads_for(count, threads)
    # Whole vectors, since lanes that keep in step must hold consecutive runs.
    job.pick(picks, width * max(1, min(_LARGEST_CHUNK, count // (8 * threads)) // width))
    # A rerun does not show that a kernel is worth optimising.
    if picks is None and not kernel.brief:
        kernel.library.count_run()
    try:
        kernel.run(job.address, threads)
    except TooWideError:
        launch(kernel.narrow, job, picks, threads)
        return
    if kernel.fragile:
        runs = np.arange(job.runs) if picks is None else picks
        broken = runs[job.results[runs, Results.STATUS] == float(Status.BROKE_DOWN)]
        if broken.size:
            launch(kernel.by_stages, job, broken, threads)
