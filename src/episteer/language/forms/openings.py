"""`from NAME` after a flow or a stay: its total, or how its stages are filled, at the start."""

from __future__ import annotations

import math

from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node
from episteer.model.openings import opening_let
from episteer.model.parts import Kind, Variable


def read_opening(
    lowering: Lowering, statement: Node, owner: Variable, stages: float | None = None
) -> dict[str, Variable]:
    """The hidden let, if `statement` has such a part."""
    if (part := statement.part("first")) is None:
        return {}
    node, shape = part.parts[0], (*owner.shape, *([math.ceil(stages)] if stages else []))
    param = lowering.variable(node) if node.kind == "NAME" else None
    if param is None or param.kind is not Kind.PARAM or param.shape != shape:
        size = " by ".join(map(str, shape)) + " numbers" if shape else "one number"
        holds = "a weight for each stage" if stages else "the flow's total at the start"
        message = f"'from' takes the name of a param with {size}"
        raise lowering.source.error(node, message, f"it holds {holds}")
    let = opening_let(owner, param)
    return {let.name: let}
