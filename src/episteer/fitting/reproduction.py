"""R0 as a function of the unknowns: at the start, and after each step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.analysis.dynamics.system import NotApplicable, Withheld, system_of
from episteer.analysis.r0.reproduction import r0, reproduction_of
from episteer.errors import ModelError, NumericalError
from episteer.fitting.likelihood.unknowns import values_at
from episteer.fitting.setup import Setup
from episteer.model.model import Model


@dataclass(frozen=True)
class Period:
    """R0 with the levels that hold from the model's `time` on."""

    setup: Setup
    time: float

    @property
    def model(self) -> Model:
        """A drifting param has no cycle to average over, so it stays at its starting value."""
        model = self.setup.model
        drifting = {drift.target.name for drift in model.drifts}
        kept = tuple(
            event
            for event in model.events
            if drifting.isdisjoint(piece.target.name for piece in event.assignments)
        )
        if len(kept) == len(model.events):
            return model
        return model.memo("undisturbed", lambda: replace(model, events=kept))

    def r0(self, points: np.ndarray) -> np.ndarray:
        """R0 at each of `points`; NaN where there is none."""
        values = values_at(self.setup.likelihood.unknowns, points)
        number = r0(self.model, values_in_force(self.setup, values, self.time))
        return np.broadcast_to(number, len(points))

    def checked(self, point: np.ndarray) -> tuple[bool, tuple[str, ...]]:
        """Whether there is an R0 that its second route confirms, and the warnings on it."""
        values = values_at(self.setup.likelihood.unknowns, point)
        try:
            system = system_of(self.model, values_in_force(self.setup, values, self.time))
            return True, reproduction_of(system, thresholds=False).warnings
        except Withheld as reason:
            return False, (reason.message,)
        except (NotApplicable, ModelError, NumericalError):
            return False, ()


def values_in_force(setup: Setup, estimated: Mapping[str, Any], time: float) -> dict[str, Any]:
    """Values for the model without steps or schedules, at the levels that hold at `time`."""
    values = {**setup.likelihood.values, **estimated}
    for name, schedule in (setup.likelihood.inputs or {}).items():
        if schedule.times[0] <= time:
            values[name] = schedule.levels[schedule.times <= time][-1]
    for step in setup.steps:
        level = values.pop(step.level)
        if step.time <= time:
            values[step.target] = level
    return values


def _all_periods(setup: Setup) -> list[Period]:
    times = {setup.model.start, *(step.time for step in setup.steps)}
    return [Period(setup, time) for time in sorted(times)]


def periods(setup: Setup, point: np.ndarray) -> list[Period]:
    """The periods that have an R0 at `point`. A model that is not an epidemic has none."""
    return [period for period in _all_periods(setup) if period.checked(point)[0]]


def caveats(setup: Setup, point: np.ndarray) -> list[str]:
    """What `analyze` would warn of with the R0 at `point`, in the first period that has any."""
    found = (period.checked(point)[1] for period in _all_periods(setup))
    return list(next(filter(None, found), ()))
