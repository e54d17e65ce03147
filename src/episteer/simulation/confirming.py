"""The second route for a run: it is taken again at tighter tolerances, and must agree.

Each step keeps its own error small, but a model can amplify those errors, and an error under the
absolute tolerance can be large for a tiny state. This is done when the warnings are first read.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.kernel import Kernel
from episteer.kernels.loop import tolerance
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import launch, make_job
from episteer.simulation.solving import Solution, kernel_for

# Each rerun's shares of rtol and of the automatic atol. Only a disagreement calls for the next.
_TIGHTER = ((1 / 30, 1e-6), (1 / 300, 1e-20), (1 / 1000, 1e-60))
_LEAST_RTOL = 1e-14
# Runs agree to within this share of a state's largest value, or this many tolerances.
_SHARE, _TOLERANCES, _LARGEST_SHARE = 1e-4, 1e3, 0.3
_ROUND_OFF = 1e-13
# As many runs are taken as need this many operations, some hundredths of a second.
_FREE_OPERATIONS = 1e8
_MOST_STEPS_A_STEP, _SPARE_STEPS = 10, 3_000


class Disagreement(NamedTuple):
    """`better` is from tighter tolerances. Those in `cure` gave a value that tighter ones
    confirmed, if any did."""

    run: int
    slot: int
    time: float
    value: float
    better: float
    cure: tuple[float, float] | None


def disagreement(experiment: Experiment, solution: Solution) -> Disagreement | None:
    """The first that is found. There may be others."""
    request, times = solution.request, solution.times
    if request is None or times is None or experiment.model.discrete:
        return None
    kernel = kernel_for(experiment, request)[0]
    runs = _worth_checking(experiment, solution, kernel)
    if not runs.size or not kernel.system.moving:
        return None
    steps = int(solution.results[runs, Results.STEPS].max())
    reported = solution.trajectory[: kernel.system.moving, runs]

    def rerun(runs: np.ndarray, rtol_share: float, atol_share: float) -> np.ndarray:
        """NaN for the runs that round-off keeps from meeting these tolerances."""
        job = make_job(experiment, kernel.system, times)
        job.set_reals(rtol=max(experiment.rtol * rtol_share, _LEAST_RTOL), atol=-atol_share)
        job.set_integers(patience=steps * _MOST_STEPS_A_STEP + _SPARE_STEPS)
        launch(kernel, job, runs, experiment.threads)
        done = job.results[runs, Results.STATUS] == Status.DONE
        return np.where(done[:, None], job.trajectory[: kernel.system.moving, runs], np.nan)

    def apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return _apart(experiment, one, other, bool(kernel.system.gaps))

    second = rerun(runs, *_TIGHTER[0])
    if (stalled := np.isnan(second[0, :, -1])).any():
        second[:, stalled] = rerun(runs[stalled], _TIGHTER[0][0], 1.0)
    for at in np.flatnonzero(apart(reported, second).any(axis=(0, 2)))[:1]:
        first, best, run = reported[:, [at]], second[:, [at]], runs[[at]]
        doubted, cure = apart(first, best).any(axis=(1, 2)), None
        for earlier, shares in pairwise(_TIGHTER):
            following = rerun(run, *shares)
            if np.isnan(following).any():
                break
            confirmed = not apart(best, following)[doubted].any()
            best = following
            if confirmed:
                cure = _tolerances(experiment, first, *earlier)
                break
        wrong = apart(first, best)
        if cure is None:
            # A state that is mere round-off differs in every run.
            wrong &= np.abs(first - best) > _ROUND_OFF * np.abs(best).max()
        if wrong.any():
            slot = int(wrong.any(axis=(1, 2)).argmax())
            gaps = np.abs(first - best)[slot, 0]
            row = int(wrong[slot, 0].argmax() if cure is None else gaps.argmax())
            values = first[slot, 0, row], best[slot, 0, row]
            return Disagreement(int(run[0]), slot, times[row], *values, cure)
    return None


def _worth_checking(experiment: Experiment, solution: Solution, kernel: Kernel) -> np.ndarray:
    """All runs, if that is cheap. Else those with a state that ends under its tolerance come
    first, and one of them is taken at any price."""
    results, moving = solution.results, kernel.system.moving
    warned = results[:, [Note.SLIDING.column, Note.REGREW.column, Note.ROUGH.column]] >= 0
    runs = np.flatnonzero(~solution.failed & ~warned.any(axis=1))
    price = max(1.0, results[runs, Results.STEPS].sum()) * kernel.step_operations
    affordable = int(len(runs) * _FREE_OPERATIONS / price)
    if affordable >= len(runs):
        return runs
    sizes = np.abs(solution.last_slots()[:moving, runs])
    atol = experiment.atol or experiment.rtol * tolerance.SHARE_OF_SMALLEST
    faint = (sizes > 0) & (sizes < np.maximum(atol / _SHARE, sizes.max(axis=0) * _ROUND_OFF))
    for start, stop, traits in kernel.system.stretches("self_feeding"):
        faint[start:stop] &= experiment.atol is not None or not traits.self_feeding
    suspects = runs[faint.any(axis=0)]
    if suspects.size:
        runs, affordable = suspects, max(1, affordable)
    return runs[np.linspace(0, len(runs) - 1, min(affordable, len(runs))).astype(int)]


def _apart(experiment: Experiment, one: np.ndarray, other: np.ndarray, jumps: bool) -> np.ndarray:
    """Where two arrays of the shape (slots, runs, rows) disagree."""
    share = min(max(_SHARE, _TOLERANCES * experiment.rtol), _LARGEST_SHARE)
    allowed = share * np.abs(other).max(axis=2, keepdims=True)
    apart = np.abs(one - other) > allowed + _TOLERANCES * (experiment.atol or 0.0)
    if jumps:
        # A row at the very time of an event can fall on either side of it.
        apart[..., :-1] &= apart[..., 1:].copy()
    return apart


def _tolerances(
    experiment: Experiment, run: np.ndarray, rtol_share: float, atol_share: float
) -> tuple[float, float]:
    """Powers of ten that are at least as tight as a rerun's."""
    sizes = np.abs(run[:, 0, 0])
    rtol = max(experiment.rtol * rtol_share, _LEAST_RTOL)
    atol = rtol * atol_share * tolerance.SHARE_OF_SMALLEST * sizes[sizes > 0].min(initial=1.0)
    return 10.0 ** np.floor(np.log10(rtol) + 1e-9), 10.0 ** np.floor(np.log10(atol))
