"""From the cases of a design to the `values` of a batch, with one state making up the total."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model import structure
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.model.values import Start, starting_values

_ROUND_OFF = 1e-12


def case_values(
    model: Model,
    cases: Mapping[str, np.ndarray],
    *,
    values: Mapping[str, Any] | None = None,
    balance: str | None = None,
) -> dict[str, Any]:
    """`values` with `cases` laid over them. A grouped name's elements all take the case's value.

    The state `balance` starts at whatever keeps the total of the states as it is without `cases`.
    """
    usual = starting_values(model, values)
    if usual.runs is not None:
        raise UsageError("values must be single numbers here", hint="vary the name instead")
    batch = dict(values or {})
    for name, column in cases.items():
        variable, position = model.locate(name)
        if position is None and variable.axes:
            column = np.multiply.outer(column, np.ones(variable.shape))
        batch.pop(name, None)
        batch[name] = column
    if balance is not None:
        batch[balance] = _balancing(model, balance, usual, batch, cases)
    return batch


def describe_case(cases: Mapping[str, np.ndarray], at: int) -> str:
    return ", ".join(f"{name} = {column[at]:.6g}" for name, column in cases.items())


def _balancing(
    model: Model, name: str, usual: Start, batch: dict[str, Any], cases: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The starting value of `name` in each case, with the cases as the first axis."""
    state, position = model.locate(name)
    if state.kind is not Kind.STATE:
        raise UsageError(f"'{name}' is not a state, so it cannot balance the others")
    if any(model.locate(varied) in ((state, position), (state, None)) for varied in cases):
        raise UsageError(f"'{name}' cannot be varied and also balance the others")
    by_group = position is None and bool(state.axes)
    varied = starting_values(model, batch)
    level = varied.arrays[state.name][position or ...] - _gain(
        model, state, by_group, usual, varied
    )
    level = np.broadcast_to(level, (*level.shape[:-1], varied.runs or 1))
    scale = sum(np.abs(usual.arrays[each.name]).sum() for each in _population(model, state))
    level = np.where(np.abs(level) < _ROUND_OFF * scale, 0.0, level)
    short = (level < 0).reshape(-1, level.shape[-1]).any(axis=0)
    if short.any() and (usual.arrays[state.name] >= 0).all():
        raise UsageError(
            f"'{name}' cannot make up for {describe_case(cases, int(short.argmax()))}: "
            "it would start below zero",
            hint="narrow the range, or balance with a larger state",
        )
    level = np.moveaxis(level, -1, 0)
    left = _gain(model, state, by_group, usual, starting_values(model, {**batch, name: level}))
    if (np.abs(left) > 1e3 * _ROUND_OFF * scale).any():
        raise UsageError(
            f"'{name}' cannot balance the others, since another starting value is computed from it"
        )
    return level


def _population(model: Model, state: Variable) -> list[Variable]:
    """The states that add up to a total together with `state`."""
    counted = structure.flow_states(model)
    states = model.of_kind(Kind.STATE)
    return [each for each in states if each.name in counted or state.name not in counted]


def _gain(model: Model, state: Variable, by_group: bool, usual: Start, now: Start) -> np.ndarray:
    """By how much the total has grown: in all, or within each element of the state's groups."""
    gain = np.zeros((*(state.shape if by_group else ()), 1))
    for other in _population(model, state):
        change = now.arrays[other.name] - usual.arrays[other.name]
        if not by_group:
            gain = gain + change.reshape(other.size, -1).sum(axis=0)
        elif other.axes == state.axes:
            gain = gain + change
        elif change.any():
            raise UsageError(
                f"'{other.name}' has other groups than '{state.name}', which should balance it",
                hint=f"name one element, such as {state.elements[0]}",
            )
    return gain
