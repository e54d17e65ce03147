"""Models taken from continuous time to discrete time, and back."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
import scipy.linalg

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.dynamics.casadi_form import jacobian
from episteer.analysis.dynamics.digraph import downstream
from episteer.analysis.dynamics.spectra import spectrum, transition
from episteer.analysis.dynamics.system import NotApplicable, System, system_of
from episteer.analysis.dynamics.totals import rewritten
from episteer.analysis.linear.affine import Affine, whole_steps, with_default
from episteer.analysis.linear.linearization import affine_at, reported_outputs
from episteer.errors import UsageError, did_you_mean
from episteer.model.expressions import Expr, Ref, call
from episteer.model.model import Model, require_model
from episteer.model.parts import Assignment, Kind, Variable
from episteer.model.values import starting_values
from episteer.simulation.experiment import one_number
from episteer.text import abridged

_EULER = "Euler's method takes any model"


def discretize(
    model: Model, dt: float, *, method: str = "zoh", values: Mapping[str, Any] | None = None
) -> Model:
    """The model in steps of `dt`.

    "zoh" (zero-order hold) is exact for a linear model whose inputs change only at the steps; its
    params become numbers. "euler" takes any model and keeps its params.
    """
    _require(model, method, ("zoh", "euler"), discrete=False)
    dt = one_number(dt, "dt")
    if dt <= 0:
        raise UsageError(f"the length of a step must be positive, not {dt:g}")
    if method == "euler":
        return _by_euler(_with_values(model, values), dt)
    affine, notes = _linear(system_of(model, values), "zero-order hold")
    stepped = transition(_square(affine.dynamics), None, dt)
    if not np.isfinite(stepped).all():
        raise NotApplicable(f"the model overflows within one step of {dt:g}")
    held = replace(affine, dynamics=_cleaned(stepped, affine.dynamics), dt=dt)
    return replace(held.to_model(f"zero-order hold at {dt:g}"), warnings=notes)


def to_continuous(
    model: Model, *, method: str = "log", values: Mapping[str, Any] | None = None
) -> Model:
    """The model in continuous time.

    "log" (the matrix logarithm) passes through every step of a linear model; its params become
    numbers. "euler" takes any model, and spreads each step's change evenly over the step.
    """
    _require(model, method, ("log", "euler"), discrete=True)
    if method == "euler":
        return _by_euler(_with_values(model, values), None)
    affine, notes = _linear(system_of(model, values), "the matrix logarithm")
    size = len(affine.start)
    rates = _cleaned(_logarithm(affine.dynamics), affine.dynamics) / model.dt
    between = rates[:, :size] - np.diag(rates.diagonal())
    if (affine.dynamics[:, :size] >= 0).all() and (between < 0).any():
        notes += (
            "the logarithm has negative rates between states, so it is no model of flows: it "
            "meets every step, but a state can dip below zero between them",
        )
    smooth = replace(affine, dynamics=rates, dt=None).to_model("matrix logarithm")
    return replace(smooth, warnings=notes)


def _require(model: Model, method: str, known: tuple[str, str], discrete: bool) -> None:
    require_model(model)
    if model.discrete != discrete:
        raise UsageError(
            f"the model is already in {'discrete' if model.discrete else 'continuous'} time"
        )
    if model.delays:
        raise NotApplicable(
            "a model with a delay cannot be converted: its state is a whole history"
        )
    if method not in known:
        hint = did_you_mean(str(method), known) or f"use {abridged(known, 'or')}"
        raise UsageError(f"there is no method '{method}' for this conversion", hint=hint)


def _linear(system: System, purpose: str) -> tuple[Affine, tuple[str, ...]]:
    """The model's matrices, without the outputs that matrices cannot hold, and a note on those."""
    graphs, model = system.graphs, system.model
    obstacles = {
        "is not linear in its states and inputs": not graphs.linear
        or _curved(system, graphs.change),
        "has rates that depend on time": graphs.reads_time,
        "has events": bool(model.events),
        "has a clamp that can act": graphs.linear and overdrawn(system).any(),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise NotApplicable(
                f"{purpose} needs a linear model, and this one {obstacle}", hint=_EULER
            )
    straight = [
        n for n in reported_outputs(model)[0] if not _curved(system, graphs.form.variable(n))
    ]
    lost = [v.name for v in model.of_kind(Kind.OUTPUT) if v.name not in straight]
    unread = dict.fromkeys(lost, Kind.LET)
    plain = replace(
        system.source,
        variables=tuple(
            replace(v, kind=unread.get(v.name, v.kind)) for v in system.source.variables
        ),
    )
    kept = system_of(plain, system.values) if lost else system
    notes = (f"the outputs {abridged(lost)} are not linear, and are left out",) * bool(lost)
    return affine_at(kept, 0 * kept.start), notes


def _curved(system: System, values: Any) -> bool:
    form = system.graphs.form
    moving = casadi.vertcat(form.states, form.inputs)
    slopes = jacobian(values, moving)
    jumps = casadi.jacobian_sparsity(values, moving).nnz() > casadi.sparsify(slopes).nnz()
    tested = jumps and any(casadi.depends_on(test, moving) for test in form.algebra.switches)
    return tested or casadi.depends_on(slopes, moving) or casadi.depends_on(values, form.time)


def _square(dynamics: np.ndarray) -> np.ndarray:
    """With rows for the inputs and the constant, which do not change."""
    return np.vstack([dynamics, np.zeros((dynamics.shape[1] - len(dynamics), dynamics.shape[1]))])


def _cleaned(matrix: np.ndarray, dynamics: np.ndarray) -> np.ndarray:
    """The states' rows, with an exact zero wherever no path leads."""
    links = _square(dynamics) != 0
    reach = np.column_stack(
        [downstream(links, source) for source in np.eye(len(links), dtype=bool)]
    )
    return np.where(reach, matrix, 0.0)[: len(dynamics)]


def _logarithm(dynamics: np.ndarray) -> np.ndarray:
    size, step = len(dynamics), _square(dynamics)
    step[size:, size:] = np.eye(len(step) - size)
    values = spectrum(step[:size, :size] - np.eye(size), discrete=True)[0]
    negative = values[(values.imag == 0) & (values.real < 0)].real
    if (values == 0).any():
        reason = "an eigenvalue is 0: one step wipes something out, which no finite rate can do"
    elif len(negative):
        reason = f"the eigenvalue {negative[0]:.6g} is negative: that mode flips sign at every step"
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = scipy.linalg.logm(step).real
        if np.abs(scipy.linalg.expm(found) - step).max() <= 1e-8 * np.abs(step).max():
            return found
        reason = "it is so nearly singular that none can be computed"
    raise NotApplicable(f"the matrix has no real principal logarithm, since {reason}", hint=_EULER)


def _with_values(model: Model, values: Mapping[str, Any] | None) -> Model:
    start = starting_values(model, values)
    if start.runs is not None:
        raise UsageError("a conversion takes one value for each name, not a batch")
    given = {model.locate(name)[0].name for name in values or ()}
    variables = (
        with_default(v, start.arrays[v.name][..., 0]) if v.name in given else v
        for v in model.variables
    )
    return replace(model, variables=tuple(variables))


def _by_euler(model: Model, dt: float | None) -> Model:
    """A rate becomes the amount in a step, or the other way round; the model reads as before."""
    step = dt or model.dt or 1.0
    there, back = ("mul", "div") if dt else ("div", "mul")
    flows = {flow.name for flow in model.flows}

    def scaled(function: str, value: Expr) -> Expr:
        return value if step == 1 else call(function, value, step)

    def as_before(node: Expr) -> Expr:
        return scaled(back, node) if isinstance(node, Ref) and node.name in flows else node

    def flow(variable: Variable) -> Variable:
        pieces = (replace(p, value=scaled(there, p.value)) for p in variable.definition)
        return replace(variable, definition=tuple(pieces))

    def equation(piece: Assignment) -> Assignment:
        if dt:
            return replace(piece, value=call("add", piece.target, scaled("mul", piece.value)))
        return replace(piece, value=scaled("div", call("sub", piece.value, piece.target)))

    model = rewritten(model, as_before)
    return replace(
        model,
        variables=tuple(flow(v) if v.kind is Kind.FLOW else v for v in model.variables),
        equations=tuple(map(equation, model.equations)),
        dt=dt,
        until=whole_steps(model, dt),
        title=f"{model.title or model.name}: Euler's method",
    )
