"""One run with chance, or a batch of them that is kept whole."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.system import Probe, Request
from episteer.results import plain
from episteer.simulation.run import Run
from episteer.simulation.solving import Solution
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.made_up import MadeUp, is_made_up, make_up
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

    @cached_property
    def _made_up(self) -> MadeUp:
        return make_up(self._trial, self.time)

    @property
    def reports(self) -> Mapping[str, np.ndarray]:
        """Made-up data for each `observe` line, with NaN at the times that have no report."""
        columns = self._made_up.columns.items()
        return {name: (x[0] if self.runs is None else x).copy() for name, x in columns}

    def __getitem__(self, name: str) -> np.ndarray:
        if not is_made_up(self.model, name):
            return super().__getitem__(name)
        if name not in self._made_up.columns:
            raise UsageError(self._made_up.warnings[name])
        return self.reports[name]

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
        undefined = (
            (*self._undefined_outputs(), *self._made_up.warnings.values())
            if self.runs is None
            else ()
        )
        return (*found, *undefined, *rebound_warnings(self._trial))

    def to_dict(self) -> dict[str, Any]:
        own: dict[str, Any] = {"method": self.method, "seed": self.seed, "dt": self.dt}
        if self.model.observations:
            own["reports"] = {name: plain(x) for name, x in self.reports.items()}
        return super().to_dict() | own

    def to_columns(self) -> dict[str, np.ndarray]:
        """Then the made-up data, which keep their names so that the file can be fitted."""
        reports, columns = self.reports, super().to_columns()
        columns = {f"{x} in the model" if x in reports else x: y for x, y in columns.items()}
        return columns | {name: column.ravel() for name, column in reports.items()}
