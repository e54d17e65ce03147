"""Takes again, on other terms, the runs that a kernel gave up as too slow or as chattering."""

from __future__ import annotations

import numpy as np

from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel
from episteer.model.limits import MAX_STEPS
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import BUDGET, launch


def finish_runs(experiment: Experiment, kernel: Kernel, job: Job) -> None:
    _Reruns(experiment, kernel, job).finish_slow(np.arange(job.runs))
    chattering = np.flatnonzero(job.results[:, Results.STATUS] == Status.CHATTERING)
    if chattering.size:
        reruns = _Reruns(experiment, kernel.sliding, job)
        reruns.rerun(chattering, BUDGET, strict=True)
        reruns.finish_slow(chattering)


class _Reruns:
    def __init__(self, experiment: Experiment, kernel: Kernel, job: Job) -> None:
        self._experiment, self._kernel, self._job = experiment, kernel, job

    def finish_slow(self, runs: np.ndarray) -> None:
        results, experiment = self._job.results, self._experiment
        status = results[:, Results.STATUS]
        long = runs[status[runs] == Status.SLOW]
        covered = results[long, Results.TIME] - experiment.start
        in_reach = (
            results[long, Results.STEPS] * (experiment.end - experiment.start) < covered * MAX_STEPS
        )
        # Round-off, as in a tiny difference of large flows, cannot be followed by any step.
        # A run that does not try to is as good, unless the kernel notes that it mattered.
        self.rerun(long, BUDGET, strict=False)
        done = status[long] == Status.DONE
        regrew, rough = (
            done & (results[long, note.column] >= 0) for note in (Note.REGREW, Note.ROUGH)
        )
        # The stiff method can damp a second wave before it is noted.
        regrew |= done & (results[long, Results.STIFF_STEPS] > 0)
        self.rerun(long[~done | (rough & in_reach)], MAX_STEPS, strict=True)
        self.rerun(long[regrew & ~rough & in_reach], MAX_STEPS // 10, strict=True)
        self.rerun(long[done & (status[long] == Status.SLOW)], BUDGET, strict=False)

    def rerun(self, runs: np.ndarray, steps: int, strict: bool) -> None:
        if runs.size:
            patience = steps // 20
            self._job.set_integers(patience=patience, budget=steps - patience)
            self._job.set_integers(lenient=not strict, rough=not strict)
            launch(self._kernel, self._job, runs, self._experiment.threads)
