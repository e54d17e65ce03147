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
_FREE_OPERATIONS = 5e7
_MOST_STEPS_A_STEP, _SPARE_STEPS = 10, 3_000
_SIZING_ROWS, _MOST_LOOKED_INTO = 33, 3
_WARNED_OF = (Note.SLIDING, Note.REGREW, Note.ROUGH)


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
    warned = solution.results[:, [note.column for note in _WARNED_OF]] >= 0
    usable = ~solution.failed & ~warned.any(axis=1)
    part = _worth_checking(experiment, solution, kernel, usable)
    if part is None:
        return None
    steps = int(solution.results[part, Results.STEPS].max())
    reruns = _Reruns(experiment.only(part), kernel, times, steps)
    runs = np.flatnonzero(usable[part])
    reported = solution.trajectory[: kernel.system.moving, part][:, runs]
    second = reruns.take(runs, *_TIGHTER[0])
    if (stalled := np.isnan(second[0, :, -1])).any():
        second[:, stalled] = reruns.take(runs[stalled], _TIGHTER[0][0], 1.0)
    for at in np.flatnonzero(reruns.apart(reported, second).any(axis=(0, 2)))[:_MOST_LOOKED_INTO]:
        if found := reruns.look_into(int(runs[at]), reported[:, [at]], second[:, [at]]):
            return found._replace(run=range(len(usable))[part][found.run])
    return None


def _worth_checking(
    experiment: Experiment, solution: Solution, kernel: Kernel, usable: np.ndarray
) -> slice | None:
    """As many evenly spread runs as are cheap. One with a state that ends under its tolerance
    is among them, at any price."""
    if not usable.any() or not kernel.system.moving:
        return None
    steps = solution.results[usable, Results.STEPS].mean() + _SIZING_ROWS
    affordable = int(_FREE_OPERATIONS / (steps * kernel.step_operations))
    if affordable >= len(usable):
        return slice(None)
    sizes = np.abs(solution.last_slots()[: kernel.system.moving])
    atol = experiment.atol or experiment.rtol * tolerance.SHARE_OF_SMALLEST
    faint = (sizes > 0) & (sizes < np.maximum(atol / _SHARE, sizes.max(axis=0) * _ROUND_OFF))
    for start, stop, traits in kernel.system.stretches("self_feeding"):
        faint[start:stop] &= experiment.atol is not None or not traits.self_feeding
    suspect = usable & faint.any(axis=0)
    if not (affordable or suspect.any()):
        return None
    stride = -(-len(usable) // max(1, affordable))
    return slice(int((suspect if suspect.any() else usable).argmax()) % stride, None, stride)


class _Reruns:
    """Their arrays have the shape (slots, runs, rows), with rows of their own between those that
    were reported, which show how large each state gets."""

    def __init__(
        self, experiment: Experiment, kernel: Kernel, times: np.ndarray, steps: int
    ) -> None:
        self._experiment, self._kernel, self._times = experiment, kernel, times
        self._patience = steps * _MOST_STEPS_A_STEP + _SPARE_STEPS
        since = np.linspace(0.0, 1.0, _SIZING_ROWS) ** 4 * (experiment.end - experiment.start)
        self._all_times = np.union1d(times, np.minimum(experiment.start + since, experiment.end))
        self._reported = self._all_times.searchsorted(times)

    def take(self, runs: np.ndarray, rtol_share: float, atol_share: float) -> np.ndarray:
        """NaN for the runs that round-off keeps from meeting these tolerances."""
        experiment, system = self._experiment, self._kernel.system
        job = make_job(experiment, system, self._all_times)
        job.set_reals(rtol=max(experiment.rtol * rtol_share, _LEAST_RTOL), atol=-atol_share)
        job.set_integers(patience=self._patience)
        launch(self._kernel, job, runs, experiment.threads)
        done = job.results[runs, Results.STATUS] == Status.DONE
        return np.where(done[:, None], job.trajectory[: system.moving, runs], np.nan)

    def apart(self, reported: np.ndarray, rerun: np.ndarray) -> np.ndarray:
        share = min(max(_SHARE, _TOLERANCES * self._experiment.rtol), _LARGEST_SHARE)
        allowed = share * np.abs(rerun).max(axis=2, keepdims=True)
        allowed += _TOLERANCES * (self._experiment.atol or 0.0)
        apart = np.abs(reported - rerun[..., self._reported]) > allowed
        if self._kernel.system.gaps:
            # A row at the very time of an event can fall on either side of it.
            apart[..., :-1] &= apart[..., 1:].copy()
        return apart

    def look_into(self, run: int, reported: np.ndarray, best: np.ndarray) -> Disagreement | None:
        doubted, cure = np.asarray(self.apart(reported, best).any(axis=(1, 2))), None
        for earlier, shares in pairwise(_TIGHTER):
            following = self.take(np.array([run]), *shares)
            if np.isnan(following).any():
                break
            confirmed = not self.apart(best[..., self._reported], following)[doubted].any()
            best = following
            if confirmed:
                cure = _tolerances(self._experiment, best, *earlier)
                break
        wrong, better = self.apart(reported, best)[:, 0], best[:, 0, self._reported]
        errors = np.abs(reported[:, 0] - better)
        # A state that is mere round-off differs in every run.
        wrong &= doubted[:, None] if cure else errors > _ROUND_OFF * np.abs(best).max()
        if not wrong.any():
            return None
        slot = int(wrong.any(axis=1).argmax())
        row = int((wrong[slot] * errors[slot] if cure else wrong[slot]).argmax())
        values = reported[slot, 0, row], better[slot, row]
        return Disagreement(run, slot, self._times[row], *values, cure)


def _tolerances(
    experiment: Experiment, run: np.ndarray, rtol_share: float, atol_share: float
) -> tuple[float, float]:
    """Powers of ten that are at least as tight as a rerun's."""
    sizes = np.abs(run[:, 0, 0])
    rtol = max(experiment.rtol * rtol_share, _LEAST_RTOL)
    atol = rtol * atol_share * tolerance.SHARE_OF_SMALLEST * sizes[sizes > 0].min(initial=1.0)
    return 10.0 ** np.floor(np.log10(rtol) + 1e-9), 10.0 ** np.floor(np.log10(atol))
