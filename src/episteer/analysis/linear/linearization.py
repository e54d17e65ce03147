"""The linear form of a model at a point: its matrices, its modes, and what can be steered."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import casadi
import numpy as np
import scipy.linalg

from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.casadi_form import column, jacobian
from episteer.analysis.dynamics.relaxation import Field
from episteer.analysis.dynamics.spectra import spectrum
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System
from episteer.analysis.dynamics.totals import totals_in
from episteer.analysis.equilibria.modes import spectrum_at
from episteer.analysis.linear.affine import Affine
from episteer.analysis.linear.krylov import reachable_basis
from episteer.model.expressions import Ref, is_delay, walk
from episteer.model.model import Model
from episteer.model.parts import Assignment, Kind
from episteer.results import Record, chosen
from episteer.text import abridged

_MOST_MODES = 24
_LEADING_SHARE = 0.3


@dataclass(frozen=True)
class Mode(Record):
    """`rate` is growth in a unit of time; `time` is how long doubling or halving takes."""

    eigenvalue: complex
    rate: float
    time: float
    period: float | None
    states: tuple[str, ...]


@dataclass(frozen=True)
class LinearForm(Record):
    """A, B, C and D relate small departures from the states `at` and the input `levels`.

    If `exact`, the model is linear, and A and B are the same at every point.
    """

    at: Mapping[str, float]
    levels: Mapping[str, float]
    outputs: tuple[str, ...]
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float | None
    eigenvalues: np.ndarray
    modes: tuple[Mode, ...]
    exact: bool
    is_equilibrium: bool
    controllable: bool
    controllable_rank: int
    observable: bool
    observable_rank: int
    notes: tuple[str, ...]
    affine: Affine = field(repr=False)
    frozen: str = field(default="", repr=False)

    _hidden = ("affine", "frozen")

    @cached_property
    def model(self) -> Model:
        """The linear form as a model in the original states, from the original start."""
        return self.affine.to_model(f"linear form {self.frozen}".strip())


def reported_outputs(model: Model) -> tuple[list[str], list[str]]:
    """The output variables that the states determine, and those that read the past."""
    names = [variable.name for variable in model.of_kind(Kind.OUTPUT)]
    past = {v.name for v in model.variables if any(map(_reads_past, v.definition))}
    past |= model.by_row
    apart = [n for n in names if totals_in(model, [Ref(n)]) or past & model.needs([n])]
    return [name for name in names if name not in apart], apart


def _reads_past(piece: Assignment) -> bool:
    return any(map(is_delay, walk(piece.value)))


def require_no_delay(system: System, what: str) -> None:
    if memories_of(system.model):
        raise NotApplicable(f"there is no {what}: with a delay, the state is a whole history")


def affine_at(system: System, point: np.ndarray) -> Affine:
    """The tangent to the dynamics and the outputs at `point`."""
    require_no_delay(system, "linear form with a finite matrix A")
    model, size = system.model, len(point)
    names = reported_outputs(model)[0]
    by_inputs, readout_at = system.graphs.kept("linear form", lambda: _compile(system, names))
    inside = system.just_inside(point)
    slopes = np.hstack([system.jacobian(inside), by_inputs(system, inside)])
    readout = readout_at(system, inside)
    dynamics = np.column_stack([slopes, system.change(inside)])
    around = np.concatenate([inside, system.inputs])
    for matrix, rows in ((dynamics, model.states), (readout, names)):
        if not np.isfinite(matrix).all():
            bad = abridged(
                chosen(rows, ~np.isfinite(matrix).all(axis=1)) if matrix is dynamics else rows
            )
            raise NotApplicable(
                f"there is no linear form at this point: {bad} has no finite derivative there"
            )
        constant = matrix[:, -1] - matrix[:, :-1] @ around
        noise = 1e-14 * (
            np.abs(matrix[:, :-1]) @ np.abs(around) + system.discrete * np.abs(point).max()
        )
        matrix[:, -1] = np.where(np.abs(constant) > noise + 1e-90, constant, 0.0)
        matrix[np.abs(matrix) < 1e-90] = 0.0
    dynamics[:, :size] += system.discrete * np.eye(size)
    outputs = tuple(element for name in names for element in model.by_name[name].elements)
    levels = dict(zip(model.inputs, system.inputs.tolist(), strict=True))
    return Affine(model, system.named(system.start), levels, outputs, dynamics, readout, model.dt)


def _compile(system: System, outputs: list[str]) -> tuple[Compiled, Compiled]:
    form = system.graphs.form
    values = column(form.variable(name) for name in outputs)
    readout = casadi.horzcat(form.by_states(values), jacobian(values, form.inputs), values)
    return Compiled(form, jacobian(system.graphs.change, form.inputs)), Compiled(form, readout)


def linear_form(system: System, point: np.ndarray, frozen: str = "") -> LinearForm:
    """`frozen` says which later changes of the model the system leaves out."""
    affine, size = affine_at(system, point), len(point)
    a, b = affine.dynamics[:, :size], affine.dynamics[:, size:-1]
    c, d = affine.readout[:, :size], affine.readout[:, size:-1]
    if not affine.outputs:
        c, d = np.eye(size), np.zeros(b.shape)
    values = poles_at(system, point)
    steered = reachable_basis(a, b).shape[1]
    seen = reachable_basis(a.T, c.T).shape[1] if affine.outputs else size
    everything = np.ones(size, dtype=bool)
    rests = Field(system.change, system.jacobian, everything, system.counted).rests(point, 1e-9)
    return LinearForm(
        system.named(point),
        affine.levels,
        tuple(affine.outputs) or system.states,
        *(a, b, c, d),
        system.model.dt,
        values,
        _modes(system, a, values),
        system.graphs.linear and not system.graphs.reads_time and not _scales_with_inputs(system),
        rests,
        *(steered == size, steered, seen == size, seen),
        tuple(_notes(system, point, b, rests, frozen)),
        affine,
        frozen,
    )


def _scales_with_inputs(system: System) -> bool:
    return bool(casadi.depends_on(system.graphs.jacobian, system.graphs.form.inputs))


def poles_at(system: System, point: np.ndarray) -> np.ndarray:
    """With a delay they are without number, and these are the rightmost."""
    slopes = system.jacobian(system.just_inside(point))
    if memories_of(system.model) and (found := spectrum_at(system, point, np.isfinite(point))):
        return found[0]
    if not np.isfinite(slopes).all():
        raise NotApplicable(
            "there is no linear form at this point: a rate has no finite derivative"
        )
    return spectrum(np.where(np.abs(slopes) < 1e-90, 0.0, slopes), system.discrete)[0]


def _modes(system: System, matrix: np.ndarray, values: np.ndarray) -> tuple[Mode, ...]:
    """One mode for each real eigenvalue and each complex pair, the least stable first."""
    others, left, right = scipy.linalg.eig(matrix, left=True)
    unused, modes = np.ones(len(others), dtype=bool), []
    for value in values[values.imag >= 0][:_MOST_MODES].tolist():
        nearest = int(np.argmin(np.where(unused, np.abs(others - value), np.inf)))
        unused[nearest] = False
        # Participation does not depend on units, and passes over states that only follow along.
        weights = np.abs(left[:, nearest] * right[:, nearest])
        weights = weights if weights.max() > 1e-200 else np.abs(right[:, nearest])
        leading = [
            at for at in np.argsort(-weights)[:4] if weights[at] >= _LEADING_SHARE * weights.max()
        ]
        with np.errstate(all="ignore"):
            rate = np.log(value) / system.model.dt if system.discrete else value
        growth = 0.0 if system.discrete and abs(abs(value) - 1) < 1e-13 else rate.real
        growth = -math.inf if system.discrete and value == 0 else float(growth)
        time = math.log(2) / abs(growth) if growth else math.inf
        period = 2 * math.pi / abs(rate.imag) if value and rate.imag else None
        modes.append(Mode(value, growth, time, period, tuple(system.states[at] for at in leading)))
    return tuple(modes)


def _notes(system: System, point: np.ndarray, b: np.ndarray, rests: bool, frozen: str) -> list[str]:
    model, notes = system.model, []
    if b.size and not b.any():
        notes.append(
            f"B is zero: at this point a small change in {abridged(model.inputs, 'or')} has no "
            "first-order effect, so the linear form cannot be steered."
        )
    elif not b.any(axis=0).all():
        idle = abridged(chosen(model.inputs, ~b.any(axis=0)))
        notes.append(f"B is zero for {idle}, which cannot steer the linear form at this point.")
    if not rests and not system.graphs.linear:
        fastest = int(np.abs(system.change(point)).argmax())
        unit = "step" if system.discrete else model.time_unit or "unit of time"
        notes.append(
            f"This point is no equilibrium ({system.states[fastest]} changes by "
            f"{system.change(point)[fastest]:.6g} a {unit}), so the linear form holds only "
            "briefly, and its eigenvalues do not decide stability."
        )
    if system.on_switch(point):
        notes.append(
            "The rates change branch here; the derivatives are for the side of larger states."
        )
    if frozen := frozen or (f"for the rates at t = {system.time:g}" * system.graphs.reads_time):
        notes.append(f"The linear form is {frozen}.")
    if apart := reported_outputs(model)[1]:
        notes.append(
            f"C and D leave out {abridged(apart)}, since a running total or a delay is no state."
        )
    return notes
