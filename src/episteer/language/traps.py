"""Models that are well formed, but would not mean what they seem to say."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from episteer.errors import ModelError
from episteer.language.constants import constant_value
from episteer.model.expressions import Expr, Ref, is_delay, reads_clock, walk
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind, Variable


def varying_names(model: Model, moved: Iterable[str] = ()) -> set[str]:
    """`moved`, the states and flows, and the lets and outputs that use them or the time."""
    varying = set(moved)
    for variable in model.order:
        computed = variable.kind in COMPUTED and _first_varying(variable, varying)
        if computed or variable.kind in (Kind.STATE, Kind.FLOW, Kind.TOTAL):
            varying.add(variable.name)
    return varying


def refuse_varying_params(model: Model, snapshots: set[str]) -> None:
    """A param is computed once, so one written in terms of a state would go stale unnoticed.

    `snapshots` names the params that `start(...)` made, which mean just that.
    """
    varying = varying_names(model)
    for variable in model.of_kind(Kind.PARAM, Kind.INPUT):
        if variable.name not in snapshots and (cause := _first_varying(variable, varying)):
            raise _stale(variable, cause)


def _first_varying(variable: Variable, varying: set[str]) -> Expr | None:
    for piece in variable.definition:
        for node in walk(piece.value):
            if reads_clock(node) or (isinstance(node, Ref) and node.name in varying):
                return node
    return None


def _stale(variable: Variable, cause: Expr) -> ModelError:
    used = cause.name if isinstance(cause, Ref) else "delay" if is_delay(cause) else "t"
    hint = f"write 'let {variable.name}' to follow it"
    if isinstance(cause, Ref):
        hint += f", or start({used}) for its value at the start"
    message = f"the {variable.kind} '{variable.name}' uses '{used}', which changes during a run"
    return ModelError(message, cause.span, hint)


def outside_range(variables: Mapping[str, Variable]) -> Iterator[str]:
    """A warning for each default that lies outside its own range."""
    for variable in variables.values():
        if variable.bounds is None or variable.axes:
            continue
        low, high = variable.bounds
        value = constant_value(variable.definition[0].value)
        if value is not None and not low <= value <= high:
            yield f"{variable.name} = {value:g} is outside its range [{low:g}, {high:g}]"
