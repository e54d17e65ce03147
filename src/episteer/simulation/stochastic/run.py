"""One run with chance, or a batch of them that is kept whole."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from episteer.kernels.system import Probe, Request
from episteer.simulation.run import Run
from episteer.simulation.solving import Solution
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.trial import Trial, require_on_steps
from episteer.simulation.stochastic.troubles import (
    Troubles,
    rebound_warnings,
    troubles_in,
    warnings_of,
)


@dataclass(frozen=True, eq=False, repr=False)
class StochasticRun(Run):
    """Whatever was not recorded is found by drawing again, which gives the same run."""

    _trial: Trial = field(kw_only=True)

    @staticmethod
    def of(trial: Trial, times: np.ndarray, request: Request, solution: Solution) -> StochasticRun:
        return StochasticRun(times, trial.experiment, solution, request.peaks, _trial=trial)

    @property
    def method(self) -> str:
        return self._trial.method

    @property
    def seed(self) -> int:
        return self._trial.seed

    @property
    def dt(self) -> float | None:
        return self._trial.dt

    def _solve(self, request: Request, times: np.ndarray | None = None) -> Solution:
        if times is not None:
            require_on_steps(self._trial, times)
        return draw(self._trial, request, times)

    def _rows(self, probe: Probe) -> np.ndarray:
        """Shape (elements * times, runs)."""
        series = self._series(probe).reshape(probe.size, -1, len(self.time))
        return series.transpose(0, 2, 1).reshape(probe.size * len(self.time), -1)

    def _troubles(self, first: int = 0) -> Troubles:
        return troubles_in(self._trial, self._solution, first)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = warnings_of(self._trial, self._troubles(), self.runs)
        undefined = self._undefined_outputs() if self.runs is None else ()
        return (*found, *undefined, *rebound_warnings(self._trial))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"method": self.method, "seed": self.seed, "dt": self.dt}
