"""What a model that goes on from an earlier run begins with: totals, and stages in use.

Each is a hidden let. The totals that a run keeps still begin at zero, which `new` relies on.
"""

from __future__ import annotations

from episteer.model.declarations import Declarations
from episteer.model.expressions import Expr, Ref, call, walk
from episteer.model.parts import (
    Assignment,
    Kind,
    Variable,
    counted_name,
    spread_name,
    total_name,
)


def opening_let(owner: Variable, param: Variable) -> Variable:
    """For `from param` on the line of `owner`, which is a flow or a state with a stay."""
    loops, element = param.over_all()
    value: Expr = element
    name, axes = spread_name(owner.name), param.axes
    if owner.kind is Kind.FLOW:
        value = call("add", element, Ref(total_name(owner.name), element.indices))
        name, axes = counted_name(owner.name), owner.axes
    piece = Assignment(Ref(name, element.indices), value, loops)
    return Variable(name, Kind.LET, (piece,), axes, span=owner.span)


def opening_of(model: Declarations, owner: str) -> str | None:
    """The param after `from` on the line of a flow or a stay."""
    let = model.by_name.get(counted_name(owner)) or model.by_name.get(spread_name(owner))
    nodes = walk(let.definition[0].value) if let else ()
    return next((node.name for node in nodes if isinstance(node, Ref)), None)


def opened_by(model: Declarations, name: str) -> str | None:
    """The flow or the state that `name` is the hidden let of."""
    owner = name.partition("(")[2][:-1]
    hidden = owner in model.by_name and name in (counted_name(owner), spread_name(owner))
    return owner if hidden else None


def as_meant(model: Declarations, name: str) -> str:
    """The variable that a user means by `name`: a total includes what it counts from."""
    flow = name[len("total(") : -1]
    counted = name == total_name(flow) and counted_name(flow) in model.by_name
    return counted_name(flow) if counted else name
