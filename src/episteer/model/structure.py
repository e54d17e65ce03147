"""What can be told about a model from the form of its expressions, without any numbers."""

from __future__ import annotations

from collections.abc import Iterable

from episteer.model.expressions import Call, Expr, Number, Ref, Sum, names_in
from episteer.model.model import Model
from episteer.model.parts import COMPUTED

_ZERO_AT_ZERO = {"neg", "abs", "sqrt", "sin", "tan", "sinh", "tanh", "asin", "atan", "floor"}


def vanishing(model: Model, zero_states: Iterable[str]) -> set[str]:
    """`zero_states`, and every computed name that is certainly zero when they are."""
    zero = set(zero_states)
    for variable in model.order:
        if variable.kind in COMPUTED and all(vanishes(p.value, zero) for p in variable.definition):
            zero.add(variable.name)
    return zero


def vanishes(expr: Expr, zero: set[str]) -> bool:
    match expr:
        case Number():
            return expr.value == 0
        case Ref():
            return expr.name in zero
        case Sum():
            return vanishes(expr.body, zero)
        case Call(function="delay"):
            return all(vanishes(arg, zero) for arg in expr.args[::2])
        case Call(function="leaving"):
            return vanishes(expr.args[0], zero)
        case Call(function="mul"):
            return vanishes(expr.args[0], zero) or vanishes(expr.args[1], zero)
        case Call(function="add" | "sub" | "min" | "max" | "if"):
            return vanishes(expr.args[-2], zero) and vanishes(expr.args[-1], zero)
        case Call(function=function) if function in ("div", "pow") or function in _ZERO_AT_ZERO:
            return vanishes(expr.args[0], zero)
    return False


def flow_states(model: Model) -> set[str]:
    """The states that count individuals, and so should never be negative."""
    return {term.state.name for flow in model.flows for term in flow.changes}


def self_feeding(model: Model) -> set[str]:
    """The states that can grow back from a tiny remainder, as the infected do.

    Their small values matter, so the solver keeps their relative error small all the way down.
    """
    feeds: dict[str, set[str]] = {}
    for flow in model.flows:
        for term in flow.changes:
            if term.count > 0:
                feeds.setdefault(term.state.name, set()).add(flow.name)
    for equation in model.equations:
        feeds.setdefault(equation.target.name, set()).update(names_in(equation.value))
    feeds = {state: model.needs(names) & feeds.keys() for state, names in feeds.items()}
    return _in_cycles(feeds) & (flow_states(model) | _homogeneous(model))


def _in_cycles(feeds: dict[str, set[str]]) -> set[str]:
    """The nodes on a cycle or between two: what is left after peeling off sources and sinks."""
    remaining = set(feeds)
    while True:
        feeding = set().union(*(feeds[state] for state in remaining))
        kept = {state for state in remaining & feeding if feeds[state] & remaining}
        if kept == remaining:
            return kept
        remaining = kept


def _homogeneous(model: Model) -> set[str]:
    """The largest set of states that stays at zero, so that its round-off shrinks with it."""
    states = {equation.target.name for equation in model.equations} | flow_states(model)
    while True:
        zero = vanishing(model, states)
        driven = {eq.target.name for eq in model.equations if not vanishes(eq.value, zero)}
        if not driven & states:
            return states
        states -= driven
