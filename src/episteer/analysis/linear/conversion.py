"""A model converted to the other kind of time, with both runs side by side."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.linear.comparison import Comparison, compared
from episteer.analysis.linear.discretization import discretize, to_continuous
from episteer.analysis.linear.linearization import affine_at
from episteer.errors import NumericalError, UsageError
from episteer.model.model import Model
from episteer.results import Record

_METHODS = {"zoh": "zero-order hold", "euler": "Euler's method", "log": "the matrix logarithm"}
_POINTS = 400


@dataclass(frozen=True)
class Conversion(Record):
    """`A` and `B` are those of the converted model, if it is linear."""

    method: str
    dt: float | None
    A: np.ndarray | None
    B: np.ndarray | None
    largest_gap: float | None
    comparison: Comparison | None
    notes: tuple[str, ...]
    model: Model = field(repr=False)

    _hidden = ("model",)

    @property
    def description(self) -> str:
        time = f"steps of {self.dt:g}" if self.dt else "continuous time"
        return f"{time}, by {_METHODS[self.method]}"


def converted(
    setting: Setting, dt: float | None, continuous: bool, method: str | None
) -> tuple[Model, str] | None:
    model, values = setting.model, setting.values
    if dt is not None and continuous:
        raise UsageError("convert to discrete or to continuous time, not to both")
    if dt is not None:
        return discretize(model, dt, method=method or "zoh", values=values), method or "zoh"
    if continuous:
        return to_continuous(model, method=method or "log", values=values), method or "log"
    if method is not None:
        raise UsageError(
            "a method goes with a conversion", hint="add --to-discrete DT or --to-continuous"
        )
    return None


def conversion_of(setting: Setting, model: Model, method: str) -> Conversion:
    if lost := [name for name in setting.schedules if name not in (*model.inputs, *model.params)]:
        raise UsageError(f"{_METHODS[method]} fixes '{lost[0]}', so it cannot follow a schedule")
    other = replace(setting, model=model, values={}, until=setting.horizon)
    a = b = None
    if other.system.graphs.linear and not other.system.graphs.reads_time:
        dynamics = affine_at(other.system, 0 * other.system.start).dynamics
        a, b = dynamics[:, : len(dynamics)], dynamics[:, len(dynamics) : -1]
    try:
        comparison, gap = _both_runs(setting, other, f"by {_METHODS[method]}")
    except NumericalError as error:
        notes = (*model.warnings, f"the runs cannot be compared: {error.message}")
        return Conversion(method, model.dt, a, b, None, None, notes, model)
    return Conversion(method, model.dt, a, b, gap, comparison, model.warnings, model)


def _both_runs(original: Setting, other: Setting, label: str) -> tuple[Comparison, float]:
    stepped, smooth = (original, other) if original.model.discrete else (other, original)
    steps = stepped.grid(_POINTS)
    fine = np.union1d(steps, smooth.grid(_POINTS))
    first, second = (
        (times, each.states_of(each.run(times, rtol=1e-10)))
        for each in (original, other)
        for times in [steps if each is stepped else fine]
    )
    on_steps = [values[np.searchsorted(times, steps)] for times, values in (first, second)]
    names = original.system.states
    comparison = compared(("original", label), names, first, second, discrete=True, overall=True)
    return comparison, float(np.abs(on_steps[0] - on_steps[1]).max())
