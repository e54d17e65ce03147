"""Linear models to and from python-control and scipy.signal."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from episteer.analysis.dynamics.setting import setting_of
from episteer.analysis.equilibria.operating_point import point_of
from episteer.analysis.linear.linearization import LinearForm, linear_form
from episteer.analysis.linear.transfer import Transfer
from episteer.errors import UsageError
from episteer.extras import require
from episteer.model.linear import linear
from episteer.model.model import Model


@runtime_checkable
class Analysed(Protocol):
    """What is needed here of an `Analysis`, which is built on this package."""

    @property
    def linear(self) -> LinearForm | None: ...
    @property
    def declined(self) -> Mapping[str, str]: ...


Source = Model | Analysed | LinearForm | Transfer


def to_control(source: Source, *, at: Any = None, values: Mapping[str, Any] | None = None) -> Any:
    """A python-control `StateSpace` with the model's names, or a `TransferFunction`.

    A model that is not linear needs `at`, as `analyze` takes it. The system's signals are then
    departures from that point.
    """
    control = require("control", "control", "exchange with python-control")
    form = _form(source, at, values)
    if isinstance(form, Transfer):
        ends = {"inputs": _labels([form.source]), "outputs": _labels([form.target])}
        return control.tf(form.numerator, form.denominator, form.dt or 0, **ends)
    names = {"states": form.at, "inputs": form.levels, "outputs": form.outputs}
    labels = {kind: _labels(listed) for kind, listed in names.items()}
    return control.ss(*map(np.array, (form.A, form.B, form.C, form.D)), form.dt or 0, **labels)


def to_scipy(source: Source, *, at: Any = None, values: Mapping[str, Any] | None = None) -> Any:
    """A `scipy.signal.StateSpace`, or a `TransferFunction`. See `to_control`."""
    from scipy import signal

    form = _form(source, at, values)
    step = {"dt": form.dt} if form.dt else {}
    if isinstance(form, Transfer):
        # The constructor would drop leading coefficients that are merely small.
        ratio = signal.TransferFunction([1.0], form.denominator, **step)
        ratio.num = np.array(form.numerator)
        return ratio
    # SciPy needs an input, so a model without one gets one that does nothing.
    b, d = (matrix if matrix.size else np.zeros((len(matrix), 1)) for matrix in (form.B, form.D))
    return signal.StateSpace(*map(np.array, (form.A, b, form.C, d)), **step)


def _labels(names: Any) -> list[str]:
    return [name.replace(".", "_") for name in names]


def _form(source: Source, at: Any, values: Mapping[str, Any] | None) -> LinearForm | Transfer:
    if isinstance(source, Model):
        setting, point = point_of(setting_of(source, values), at)
        if at is None and not setting.system.graphs.linear:
            raise UsageError(
                "the model is not linear, so it needs a point to be linearised at",
                hint="pass at={'S': 1}, or at='disease-free'",
            )
        return linear_form(setting.system, setting.system.start if point is None else point)
    if at is not None or values is not None:
        raise UsageError("at and values go with a model; an analysis already has its own")
    if isinstance(source, Analysed):
        if source.linear is None:
            raise UsageError(source.declined["linear"])
        return source.linear
    if not isinstance(source, LinearForm | Transfer):
        raise UsageError(f"expected a model or an analysis, not {source!r:.60}")
    return source


def from_system(system: Any, *, start: Any = None) -> Model:
    """A model from a linear system of python-control or scipy.signal, from `start` or from rest."""
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    names: dict[str, Any] = {}
    try:
        if control and isinstance(system, control.StateSpace | control.TransferFunction):
            system = control.ss(system)
            names = _names(system)
        elif signal and isinstance(system, signal.lti | signal.dlti):
            system = system.to_ss()
        else:
            raise UsageError(
                f"expected a linear system of python-control or scipy.signal, not {system!r:.60}"
            )
    except (ValueError, NotImplementedError) as error:
        raise UsageError(f"the system has no state-space form: {error}") from None
    if not np.size(system.A):
        raise UsageError("the system is a plain gain, and a model needs a state")
    c, d = (None, None) if names.get("outputs") == [] else (system.C, system.D)
    dt = float(system.dt) if system.dt else None
    return linear(system.A, system.B, c, d, dt, start=start, **names)


def _names(system: Any) -> dict[str, list[str]]:
    """python-control lets an output share its name with a state, and a model does not."""
    states, inputs, outputs = system.state_labels, system.input_labels, system.output_labels
    if outputs == states and np.array_equal(system.C, np.eye(len(states))) and not system.D.any():
        outputs = []
    taken = {name.partition("[")[0] for name in (*states, *inputs)}
    outputs = [f"y_{name}" if name.partition("[")[0] in taken else name for name in outputs]
    return {"states": states, "inputs": inputs, "outputs": outputs}
