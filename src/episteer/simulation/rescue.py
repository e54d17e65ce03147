"""Finishes the runs that a kernel gave up as too slow or as chattering."""

from __future__ import annotations

import numpy as np

from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel
from episteer.model.limits import MAX_STEPS
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import BUDGET, launch
from episteer.simulation.stiff import OutsideSolver


class Rescue:
    """`stiff` and `sliding` become what `Solution` says of them."""

    def __init__(self, experiment: Experiment, kernel: Kernel, parts: Kernel, job: Job) -> None:
        self._experiment, self._kernel, self._parts, self._job = experiment, kernel, parts, job
        self._status = job.results[:, Results.STATUS]
        self.stiff: list[int] = []
        self.sliding: list[tuple[int, float]] = []

    def finish_runs(self) -> None:
        status, results, experiment = self._status, self._job.results, self._experiment
        long = self._hand_over(np.arange(len(status)))
        covered = (results[long, Results.TIME] - experiment.start) / (
            experiment.end - experiment.start
        )
        in_reach = results[long, Results.STEPS] < covered * MAX_STEPS
        # Round-off, as in a tiny difference of large flows, cannot be followed by any step.
        # A run that does not try to is as good, unless the kernel notes that it mattered.
        self._rerun(long, BUDGET, strict=False)
        done = status[long] == Status.DONE
        regrew, rough = (
            done & (results[long, note.column] >= 0) for note in (Note.REGREW, Note.ROUGH)
        )
        self._rerun(long[~done | (rough & in_reach)], MAX_STEPS, strict=True)
        self._rerun(long[regrew & ~rough & in_reach], MAX_STEPS // 10, strict=True)
        self._rerun(long[done & (status[long] == Status.SLOW)], BUDGET, strict=False)
        self._hand_over(long)

    def _rerun(self, runs: np.ndarray, steps: int, strict: bool) -> None:
        if runs.size:
            patience = steps // 20
            self._job.set_integers(patience=patience, budget=steps - patience)
            self._job.set_integers(lenient=not strict, rough=not strict)
            launch(self._kernel, self._job, runs, self._experiment.threads)

    def _hand_over(self, runs: np.ndarray) -> np.ndarray:
        """Give SciPy those of `runs` that are stiff or chatter. Returns the merely long ones."""
        long = []
        self._job.set_integers(lenient=False, rough=True)
        for run in runs[np.isin(self._status[runs], (Status.SLOW, Status.CHATTERING))].tolist():
            solver = OutsideSolver(self._parts, self._job, self._experiment, run)
            if self._status[run] == Status.SLOW:
                if not solver.looks_stiff(self._kernel.layout.by_series):
                    long.append(run)
                    continue
                self.stiff.append(run)
            solver.solve()
            if solver.slid_from is not None:
                self.sliding.append((run, solver.slid_from))
        return np.array(long, dtype=np.int64)
