"""The value of an expression that needs no model."""

from __future__ import annotations

from episteer.model.expressions import Call, Expr, Number, is_delay, walk
from episteer.model.scalars import Floats


def constant_value(expr: Expr) -> float | None:
    """The value of an expression of numbers alone. It may be deeper than a model allows."""
    nodes = []
    for node in walk(expr):
        if not isinstance(node, Number | Call) or is_delay(node):
            return None
        nodes.append(node)
    values: list[float] = []
    for node in reversed(nodes):
        if isinstance(node, Number):
            values.append(node.value)
        else:
            values.append(Floats().call(node.function, [values.pop() for _ in node.args]))
    return values[0]
