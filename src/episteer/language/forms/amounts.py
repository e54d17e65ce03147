"""`new(flow)` and `new(flow, W)`: how much a flow has moved lately."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from episteer.errors import ModelError
from episteer.language.indexing import Scope
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node
from episteer.model.expressions import Call, Expr, Ref, Sum, call
from episteer.model.parts import Kind, total_name


def define_new(lowering: Lowering, counts: Collection[str] = ()) -> None:
    """`counts` names the states and totals that may stand for a flow, since they only rise."""
    lowering.forms["new"] = partial(_new, lowering, counts)


def _new(lowering: Lowering, counts: Collection[str], node: Node, scope: Scope) -> Expr:
    flow, *window = node.parts[1].parts
    if len(window) > 1:
        hint = "write new(infection), or new(infection, 7) for the last 7 units of time"
        raise lowering.source.error(node, f"'new' takes 1 or 2 values, not {len(window) + 1}", hint)
    total = _total(lowering, counts, flow, lowering.lower(flow, scope))
    if not window:
        return call("new", total)
    length = lowering.lower(window[0], scope)
    lowering.check_lag(window[0], length, "a window")
    earlier = Call("delay", call("delay", total, length, 0).args, lowering.source.span(node))
    return call("sub", total, earlier)


def _total(lowering: Lowering, counts: Collection[str], node: Node, expr: Expr) -> Expr:
    """What `expr`, a flow or a sum of flows, has moved since the start."""
    if isinstance(expr, Ref) and expr.name in counts:
        return expr
    if isinstance(expr, Ref) and expr.name in lowering.variables:
        if lowering.variables[expr.name].kind is Kind.FLOW:
            return replace(expr, name=total_name(expr.name))
    elif isinstance(expr, Sum):
        return replace(expr, body=_total(lowering, counts, node, expr.body))
    elif isinstance(expr, Call) and expr.function in ("add", "sub"):
        return replace(expr, args=tuple(_total(lowering, counts, node, arg) for arg in expr.args))
    flows = [v.name for v in lowering.variables.values() if v.kind is Kind.FLOW]
    named = ", ".join(name for name in flows[:20] if name.isidentifier())
    hint = f"the flows are {named}" if named else "name one, as in 'flow infection: S -> I'"
    if isinstance(expr, Call):
        hint = "put factors outside, as in 0.3*new(infection)"
    span = expr.span or lowering.source.span(node)
    raise ModelError("'new' takes a flow, or a sum of flows", span, hint)
