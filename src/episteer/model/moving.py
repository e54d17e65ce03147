"""Params that follow another param when a schedule or an event moves it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from episteer.errors import ModelError
from episteer.model.expressions import Data, reads_clock, walk
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind, Variable
from episteer.model.stays import with_stages


def set_by_events(model: Model) -> set[str]:
    return {piece.target.name for event in model.events for piece in event.assignments}


def with_moving(
    model: Model, scheduled: Iterable[str] = (), overridden: Iterable[str] = ()
) -> Model:
    """The model `with_stages`, in which each param that follows a moving one is a `let`.

    A param does not follow if it is given a value of its own, or is a value taken at the start.
    """
    model, scheduled, overridden = with_stages(model), tuple(scheduled), tuple(overridden)
    if not scheduled and not model.events:
        return model
    return model.memo(
        ("moving", scheduled, overridden), lambda: _follow(model, scheduled, overridden)
    )


def _follow(model: Model, scheduled: tuple[str, ...], overridden: tuple[str, ...]) -> Model:
    moved = {model.locate(name)[0].name for name in scheduled} | set_by_events(model)
    moved -= {state.name for state in model.of_kind(Kind.STATE)}
    given = [model.locate(name) for name in overridden]
    own_value = moved | {variable.name for variable, position in given if position is None}
    partly_given = {variable.name for variable, position in given if position is not None}
    taken_at_start: set[str] = set()
    followers: dict[str, Variable] = {}
    for variable in model.order:
        name, reads = variable.name, model.reads[variable.name]
        nodes = [node for piece in variable.definition for node in walk(piece.value)]
        changes_anyway = variable.kind in (Kind.STATE, Kind.TOTAL) or reads & taken_at_start
        if name.startswith("start("):
            continue
        if changes_anyway or any(map(reads_clock, nodes)):
            if variable.kind not in (Kind.PARAM, Kind.INPUT):
                taken_at_start.add(name)
        elif reads & moved and name not in own_value:
            moved.add(name)
            if variable.kind in COMPUTED:
                continue
            if name in partly_given or any(isinstance(node, Data) for node in nodes):
                raise ModelError(
                    f"'{name}' is partly fixed and partly follows '{min(reads & moved)}', "
                    "which changes during the run",
                    variable.span,
                    "keep the fixed numbers in a param, and compute this with 'let'",
                )
            followers[name] = replace(variable, kind=Kind.LET)
    if not followers:
        return model
    return replace(model, variables=tuple(followers.get(v.name, v) for v in model.variables))
