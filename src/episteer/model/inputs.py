"""A param turned into an input, so that a plan may move it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.model.values import as_numbers, fixed_size


def as_input(model: Model, name: str, bounds: Sequence[float]) -> Model:
    """`model` with the param `name` as an input that may take any level within `bounds`."""
    variable, position = model.locate(name)
    if variable.kind not in (Kind.PARAM, Kind.INPUT):
        params = ", ".join(param.name for param in model.of_kind(Kind.PARAM)[:20])
        what = "a state" if variable.kind is Kind.STATE else "computed"
        raise UsageError(
            f"'{name}' is {what}, so cannot be an input", hint=f"the params are {params}"
        )
    if name in model.sizes:
        raise fixed_size(name)
    if position is not None:
        raise UsageError(f"'{name}' is one element", hint=f"name all of '{variable.name}'")
    ends = as_numbers(bounds, f"the range of '{name}'")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise UsageError(f"the range of '{name}' must be a low end and then a higher one")
    moved = replace(variable, kind=Kind.INPUT, bounds=(float(ends[0]), float(ends[1])))
    variables = tuple(moved if other is variable else other for other in model.variables)
    return replace(model, variables=variables, text="")
