"""CasADi graphs and a system's numbers, packed for the symbolic worker."""

from __future__ import annotations

import functools
from typing import Any

import casadi
import numpy as np

from episteer.analysis.dynamics.casadi_form import column
from episteer.analysis.dynamics.system import NotApplicable, System
from episteer.analysis.exact.messages import Rest, Slots, Tape
from episteer.model.expressions import Data, Time, turns, walk
from episteer.model.parts import Kind, Variable

_MOST_STEPS = 20_000


@functools.cache
def _operation_names() -> dict[int, str]:
    return {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name[:3] == "OP_"}


def tape_of(system: System, matrix: Any) -> Tape:
    form = system.graphs.form
    slots = casadi.vertcat(form.states, form.inputs, form.params, form.time)
    entries = casadi.densify(casadi.vec(casadi.SX(matrix).T))
    function = casadi.Function("tape", [slots], [entries])
    if function.n_instructions() > _MOST_STEPS:
        raise NotApplicable("the model is too large for exact work")
    steps: list[tuple[str, int, tuple[float, ...]]] = []
    for step in range(function.n_instructions()):
        operation = _operation_names()[function.instruction_id(step)]
        reads, writes = function.instruction_input(step), function.instruction_output(step)
        if operation == "const":
            reads = [function.instruction_constant(step)]
        steps.append((operation, writes[-1], tuple(reads[1:] if operation == "input" else reads)))
    return Tape(matrix.shape, steps)


def slots_of(system: System, point: np.ndarray) -> Slots:
    model, form = system.model, system.graphs.form
    params = [v for v in model.of_kind(Kind.PARAM) if v.name not in form.constants]
    names = [*model.states, *model.inputs, *(name for v in params for name in v.elements), "t"]
    place = {name: at for at, name in enumerate(names)}
    others = [*system.inputs.tolist(), *system.params.tolist(), system.time]
    overridden = {system.source.locate(name)[0].name for name in system.values}
    derived = {}
    for variable in model.order:
        if variable in params and variable.name not in overridden and _is_derived(system, variable):
            for name, value in _definitions(system, variable).items():
                derived[place[name]] = tape_of(system, column([value]))
    read = model.needs((v.name for v in model.of_kind(Kind.STATE)), through=(Kind.STATE,))
    sizes = [place[name] for v in params if v.name in read for name in v.elements]
    sides = [*system.just_inside(point).tolist(), *others]
    return Slots(names, [*point.tolist(), *others], sides, len(point), derived, sizes)


def _is_derived(system: System, variable: Variable) -> bool:
    """Whether a param is written in terms of other params, and of nothing else."""
    model = system.model
    nodes = (node for piece in variable.definition for node in walk(piece.value))
    kinds = {model.by_name[name].kind for name in model.reads[variable.name]}
    return kinds == {Kind.PARAM} and not any(isinstance(node, Data | Time) for node in nodes)


def _definitions(system: System, variable: Variable) -> dict[str, Any]:
    expansion, elements, found = system.graphs.form.expansion, variable.elements, {}
    for piece in variable.definition:
        for bound in turns(piece.loops):
            position = [index.at(bound) for index in piece.target.indices]
            flat = int(np.ravel_multi_index(position, variable.shape)) if position else 0
            found[elements[flat]] = expansion.expression(piece.value, bound)
    return found


def rest_of(
    system: System, change: Any, moving: np.ndarray, totals: np.ndarray, point: np.ndarray
) -> Rest:
    """`change` is zero for the `moving` states; the others, and `totals`, are as at `point`."""
    return Rest(
        tape_of(system, column(change[int(state)] for state in np.flatnonzero(moving))),
        {int(state): float(point[state]) for state in np.flatnonzero(~moving)},
        [(weights.tolist(), float(weights @ point)) for weights in totals],
        np.flatnonzero(system.counted & moving).tolist(),
    )
