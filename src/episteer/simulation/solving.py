"""Runs an experiment on its kernel, and passes on the runs that the kernel gives up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from episteer.kernels import jit
from episteer.kernels.continuous import emit_parts
from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel
from episteer.kernels.lowering import lower
from episteer.kernels.system import Request, Role, System
from episteer.simulation.experiment import Experiment, check_result_size

# A compiled step costs about a thousandth of one by SciPy, so a run is only suspected of being
# stiff once it is on course for more steps than this.
_PATIENCE, BUDGET = 5_000, 300_000
_LARGEST_CHUNK = 256
# NumPy compares with a plain number several times faster than with a member of an enum.
_DONE = float(Status.DONE)


@dataclass(eq=False)  # freezing would show in the time of one run
class Solution:
    """What a job left behind. `places` has the first slot and the shape of each carried block."""

    trajectory: np.ndarray
    results: np.ndarray
    columns: Results
    places: dict[str, tuple[int, tuple[int, ...]]]
    stiff: tuple[int, ...] = ()
    # For each run that slid along a switch, when it first did.
    sliding: tuple[tuple[int, float], ...] = ()

    @property
    def failed(self) -> np.ndarray:
        return self.results[:, Results.STATUS] != _DONE

    @property
    def first_failed(self) -> bool:
        return self.results.item(Results.STATUS) != _DONE

    def noted(self, note: Note) -> np.ndarray:
        """The numbers of the runs that finished with `note`."""
        return np.flatnonzero((self.results[:, note.column] >= 0) & ~self.failed)

    def blank_failed(self) -> None:
        failed = self.failed
        self.trajectory[:, failed] = np.nan
        self.results[failed, self.columns.peaks :] = np.nan

    def unpack(self, slots: np.ndarray) -> dict[str, np.ndarray]:
        """Split an array whose first axis is the carried slots into the variables."""
        return {name: self.part(slots, name) for name in self.places}

    def part(self, slots: np.ndarray, name: str) -> np.ndarray:
        first, shape = self.places[name]
        if not shape:
            return slots[first]
        return slots[first : first + int(np.prod(shape))].reshape(*shape, *slots.shape[1:])

    def owner(self, slot: int) -> tuple[str, int]:
        """The variable that a carried slot belongs to, and the slot's position within it."""
        first, name = max((at, name) for name, (at, _) in self.places.items() if at <= slot)
        return name, slot - first

    def last_slots(self) -> np.ndarray:
        """The carried slots where each run ended or failed, with shape (slots, runs)."""
        return self.results[:, self.columns.carried : self.columns.peaks].T


def with_varying(experiment: Experiment, request: Request) -> Request:
    """`request`, naming the array params that cannot be shared between this experiment's runs."""
    model = experiment.model
    if experiment.runs is None and not experiment.schedules:
        return request
    names = {model.locate(element)[0].name for element in experiment.schedules}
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
    job = Job(system, runs, columns, experiment.arrays, schedules, times)
    atol = -1.0 if experiment.atol is None else experiment.atol
    job.set_reals(start=experiment.start, end=experiment.end, rtol=experiment.rtol, atol=atol)
    return job


def carried_places(system: System) -> dict[str, tuple[int, tuple[int, ...]]]:
    blocks = system.with_role(Role.MOVING, Role.HELD)
    return {b.name: (b.offset, b.shape) for b in blocks if b.offset < system.carried}


def solve(experiment: Experiment, request: Request, times: np.ndarray | None = None) -> Solution:
    model = experiment.model
    request = with_varying(experiment, request)
    width = 1 if experiment.runs is None else jit.batch_width()

    def compiled() -> tuple[Kernel, dict[str, tuple[int, tuple[int, ...]]]]:
        system = lower(model, request)
        return Kernel(system, width), carried_places(system)

    kernel, places = model.memo(("kernel", request, width), compiled)
    job = make_job(experiment, kernel.system, times)
    job.set_integers(patience=_PATIENCE, budget=BUDGET)
    launch(kernel, job, None, experiment.threads)
    columns, status = kernel.layout.results, job.results[:, Results.STATUS]
    if status[0] == _DONE and (job.runs == 1 or not np.count_nonzero(status != _DONE)):
        return Solution(job.trajectory, job.results, columns, places)
    stiff, sliding = [], []
    if np.isin(status, (Status.SLOW, Status.CHATTERING)).any():
        from episteer.simulation.rescue import Rescue

        parts = model.memo(("parts", request), lambda: Kernel(kernel.system, 1, emit_parts))
        rescue = Rescue(experiment, kernel, parts, job)
        rescue.finish_runs()
        stiff, sliding = rescue.stiff, rescue.sliding
    solution = Solution(job.trajectory, job.results, columns, places, tuple(stiff), tuple(sliding))
    solution.blank_failed()
    return solution


def launch(kernel: Kernel, job: Job, picks: np.ndarray | None, threads: int | None) -> None:
    count, width = job.runs if picks is None else len(picks), kernel.layout.width
    threads = kernel.threads_for(count, threads)
    # Whole vectors, since lanes that keep in step must hold consecutive runs.
    job.pick(picks, width * max(1, min(_LARGEST_CHUNK, count // (8 * threads)) // width))
    kernel.run(job.address, threads)
