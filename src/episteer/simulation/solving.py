"""Runs an experiment on its kernel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.kernel import Kernel
from episteer.kernels.llvm import jit
from episteer.kernels.lowering import lower
from episteer.kernels.system import Request, System
from episteer.model.model import Model
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import (
    BUDGET,
    PATIENCE,
    carried_places,
    launch,
    make_job,
    with_varying,
)
from episteer.simulation.reruns import finish_runs

# NumPy compares with a plain number several times faster than with a member of an enum.
_DONE = float(Status.DONE)


@dataclass(eq=False)  # freezing would show in the time of one run
class Solution:
    """What a job left behind. `places` has the first slot and the shape of each carried block."""

    trajectory: np.ndarray
    results: np.ndarray
    columns: Results
    places: dict[str, tuple[int, tuple[int, ...]]]
    # With these, the runs can be taken again.
    request: Request | None = None
    times: np.ndarray | None = None

    @property
    def stiff(self) -> tuple[int, ...]:
        """The runs that took stiff steps."""
        return tuple(np.flatnonzero(self.results[:, Results.STIFF_STEPS]).tolist())

    @property
    def sliding(self) -> tuple[int, ...]:
        """The runs that slid along a switch."""
        return tuple(self.noted(Note.SLIDING).tolist())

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


def kernel_for(
    experiment: Experiment, request: Request, lowering: Callable[[Model, Request], System] = lower
) -> tuple[Kernel, dict[str, tuple[int, tuple[int, ...]]]]:
    """And the `places` of its solutions."""
    model = experiment.model
    request = with_varying(experiment, request)
    width = 1 if experiment.runs is None else jit.batch_width()

    def compiled() -> tuple[Kernel, dict[str, tuple[int, tuple[int, ...]]]]:
        system = lowering(model, request)
        return Kernel(system, width), carried_places(system)

    return model.memo(("kernel", request, width, lowering), compiled)


def solve(
    experiment: Experiment,
    request: Request,
    times: np.ndarray | None = None,
    lowering: Callable[[Model, Request], System] = lower,
) -> Solution:
    kernel, places = kernel_for(experiment, request, lowering)
    job = make_job(experiment, kernel.system, times)
    job.set_integers(patience=PATIENCE, budget=BUDGET)
    launch(kernel, job, None, experiment.threads)
    columns, status = kernel.layout.results, job.results[:, Results.STATUS]
    if status[0] == _DONE and (job.runs == 1 or not np.count_nonzero(status != _DONE)):
        return Solution(job.trajectory, job.results, columns, places, request, times)
    finish_runs(experiment, kernel, job)
    solution = Solution(job.trajectory, job.results, columns, places, request, times)
    solution.blank_failed()
    return solution
