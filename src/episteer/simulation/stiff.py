"""Takes one run's steps with SciPy's stiff solvers, on the compiled right-hand side.

Each step goes back to the kernel, so switches, events, peaks and rows work as in any other run.
"""

from __future__ import annotations

import threading
import warnings
from functools import cache
from typing import Any

import numpy as np

from episteer.kernels import continuous
from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel
from episteer.kernels.loop import dense, tolerance
from episteer.kernels.parts import Parts
from episteer.progress import checkpoint
from episteer.simulation.experiment import Experiment
from episteer.simulation.sliding import Sliding

# An explicit step is held back by stability once it is this many times the fastest time scale.
_STIFF_STEP, _STIFF_SERIES_STEP = 1.5, 8.0
_MOST_STEPS = 300_000
_MOST_STATES = 5_000
_MOST_STALLS = 2_000
_BLEND_ROUND_OFF = 1e-14
_NODES = (1 - np.cos(np.linspace(0, np.pi, dense.TERMS))) / 2
# Before SciPy 1.17, LSODA keeps its state in globals.
_lsoda_lock = threading.Lock()


@cache
def _terms_from_samples() -> np.ndarray:
    return np.linalg.inv(np.column_stack(dense.basis(_NODES)))


class OutsideSolver:
    def __init__(self, kernel: Kernel, job: Job, experiment: Experiment, run: int) -> None:
        self._kernel, self._job, self._experiment, self._run = kernel, job, experiment, run
        self._given_up_at = job.results[run].copy()
        self._span = experiment.end - experiment.start
        self.slid_from: float | None = None

    def looks_stiff(self, by_series: bool) -> bool:
        """Compare the kernel's next step with the Jacobian's largest eigenvalue."""
        system, columns = self._kernel.system, self._kernel.layout.results
        if system.moving > _MOST_STATES:
            return False
        parts = Parts(self._kernel, self._job, self._run)
        time, carried = self._given_up_at[Results.TIME], self._given_up_at[columns.carried :]
        parts.time[0], parts.slots[: system.carried] = time, carried[: system.carried]
        parts.settle()
        parts.slots[: system.carried] = carried[: system.carried]
        state = parts.states.copy()
        nudge = 1e-7 * (np.abs(state) + 1e-6 * np.abs(state).max() + 1e-290)
        slope, direction = parts.rates(time, state), np.cos(np.arange(1, system.moving + 1))
        growth = []
        with np.errstate(all="ignore"):
            for _ in range(30):
                direction = (parts.rates(time, state + nudge * direction) - slope) / nudge
                growth.append(np.abs(direction).max())
                direction /= growth[-1]
            fastest = np.exp(np.log(growth[10:]).mean())
        longest = _STIFF_SERIES_STEP if by_series else _STIFF_STEP
        return bool(fastest * self._given_up_at[Results.STEP_SIZE] > longest)

    def solve(self) -> None:
        """LSODA is much the faster; Radau, with a plain tolerance, takes what it fails at."""
        with _lsoda_lock, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if self._attempt("LSODA", relative=self._experiment.atol is None) == Status.BROKE_DOWN:
                self._attempt("Radau", relative=False)

    def _attempt(self, method: str, relative: bool) -> int:
        parts = self._parts = Parts(self._kernel, self._job, self._run)
        self._sliding = Sliding(parts, self._span)
        self._steps = self._stalls = 0
        atol = self._experiment.atol or self._automatic_atol()
        parts.view("atol")[0] = atol
        # The kernel warns of states that sank below the tolerance in use, so it must know it.
        self._job.set_reals(atol=-1.0 if relative else atol)
        parts.settle()
        while parts.status[0] == Status.RUNNING:
            each = self._tolerances(atol, relative and not self._sliding.active)
            if self._sliding.active:
                self._forgive_round_off(each.max())
            self._segment(method, each)
        status = int(parts.status[0])
        parts.view("steps")[0] = self._steps
        parts.hand_over()
        self._job.set_reals(atol=self._experiment.atol or -1.0)
        since, start = self._sliding.since, self._experiment.start
        at_once = since is not None and since - start < _BLEND_ROUND_OFF * self._span
        self.slid_from = start if at_once else since
        return status

    def _automatic_atol(self) -> float:
        first = self._kernel.layout.results.carried
        seen = np.abs(self._given_up_at[first : first + self._kernel.system.moving]).max()
        scale = self._parts.view("smallest")[0] or 1e-3 * seen or 1e-3
        return self._experiment.rtol * tolerance.SHARE_OF_SMALLEST * max(scale, 1e-12 * seen)

    def _tolerances(self, atol: float, relative: bool) -> np.ndarray:
        each = np.full(self._kernel.system.moving, atol)
        if self._experiment.atol is None:
            # A state that sticks at zero has no size, only the round-off of the blended rates.
            each = np.maximum(each, _BLEND_ROUND_OFF * self._span * self._sliding.jumps)
        for start, stop, traits in self._kernel.system.stretches("self_feeding"):
            if relative and traits.self_feeding:
                each[start:stop][self._parts.states[start:stop] > 0] = tolerance.SMALLEST_TRACKED
        return each

    def _forgive_round_off(self, atol: float) -> None:
        """A store that is empty from the start overshoots zero a little before it slides."""
        parts = self._parts
        parts.view("atol")[0] = max(parts.view("atol")[0], atol)
        if parts.view("largest")[0] < atol:
            parts.view("notes")[2 * Note.OVERDRAWN] = -1.0

    def _segment(self, method: str, atol: np.ndarray) -> None:
        """Step until the next stop, or until a switch or an event makes a restart necessary."""
        import scipy.integrate

        parts, rates = self._parts, self._sliding.rates
        start, stop = parts.time[0], parts.view("stop")[0]
        if stop - start <= 1e-13 * max(abs(start), 1e-100):
            state, slope = parts.states.copy(), rates(start, parts.states.copy())
            self._absorb(stop, lambda t: state[:, None] + slope[:, None] * (t - start))
            return
        forced = self._kernel.system.forced
        solver = getattr(scipy.integrate, method)(
            rates,
            start,
            parts.states.copy(),
            stop,
            # A low-order method needs a margin to end up as accurate as the kernel.
            rtol=max(self._experiment.rtol / 10, 1e-13),
            atol=atol,
            max_step=self._span / continuous.LEAST_STEPS_IF_FORCED if forced else np.inf,
        )
        while True:
            checkpoint()
            before = solver.t
            try:
                solver.step()
            except ValueError:  # how SciPy's linear algebra refuses a NaN
                solver.status = "failed"
            if solver.status == "failed" or solver.t <= before or not np.isfinite(solver.y).all():
                parts.status[0] = Status.BROKE_DOWN
                return
            if not self._absorb(solver.t, solver.dense_output()) or solver.status == "finished":
                return

    def _absorb(self, end: float, solution: Any) -> bool:
        """Hand the kernel a step, in pieces if it asks. True if the solver can go on from it."""
        parts = self._parts
        size = end - parts.time[0]
        while parts.time[0] < end:
            start = parts.time[0]
            until = min(start + size, end) if start + size < end - 1e-9 * size else end
            samples = solution(start + (until - start) * _NODES).T
            samples[0] = parts.states
            terms = _terms_from_samples() @ (samples - parts.states)
            terms[0] = parts.states
            if not parts.absorb(until, samples[-1], terms):
                size /= 2
                continue
            self._count_step(parts.time[0] - start)
            if not self._sliding.settle() or parts.time[0] < until:
                return False
        return bool(parts.status[0] == Status.RUNNING)

    def _count_step(self, size: float) -> None:
        parts = self._parts
        self._steps += 1
        parts.view("largest")[0] = max(parts.view("largest")[0], np.abs(parts.states).max())
        parts.view("step size")[0] = size
        if parts.status[0] == Status.CHATTERING:
            self._stalls += 1
            if self._stalls < _MOST_STALLS:
                parts.status[0] = Status.RUNNING
        if self._steps > _MOST_STEPS:
            parts.status[0] = Status.SLOW
