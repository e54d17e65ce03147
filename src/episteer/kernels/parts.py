"""The Python side of `continuous.emit_parts`: one run's workspace, and the calls on it."""

from __future__ import annotations

import numpy as np

from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel


class Parts:
    """Loads `run` on creation. The arrays are views of the workspace."""

    def __init__(self, kernel: Kernel, job: Job, run: int) -> None:
        self.system = kernel.system
        self._job, self._places = job, kernel.layout.places
        self._memory, self._address = kernel.workspace()
        names = ("hand_over", "settle", "rates_at", "gaps_at", "absorb")
        self._entries = {name: kernel.library.entry(name) for name in names}
        self.time, self.slots = self.view("time"), self.view("slots")
        self.states = self.slots[: self.system.moving]
        self.status = self.view("status").view(np.int64)
        self._trial_time, self._trial = self.view("trial time"), self.view("trial")
        job.pick(np.array([run]), 1)
        self.hand_over()

    def view(self, name: str) -> np.ndarray:
        return self._memory[self._places[name]]

    def _call(self, name: str) -> int:
        return self._entries[name](self._job.address, self._address, 0)

    def _call_at(self, name: str, time: float, states: np.ndarray) -> int:
        self._trial_time[0], self._trial[:] = time, states
        return self._call(name)

    def hand_over(self) -> None:
        self._call("hand_over")

    def settle(self) -> None:
        self._call("settle")

    def rates(self, time: float, states: np.ndarray) -> np.ndarray:
        self._call_at("rates_at", time, states)
        return self.view("trial rates").copy()

    def gaps(self, time: float, states: np.ndarray) -> np.ndarray:
        self._call_at("gaps_at", time, states)
        return self.view("trial gaps").copy()

    def absorb(self, end: float, states: np.ndarray, terms: np.ndarray) -> bool:
        self.view("dense")[:] = terms.ravel()
        return bool(self._call_at("absorb", end, states))
