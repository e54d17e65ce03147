"""Which states can die out together."""

from __future__ import annotations

from episteer.kernels.lowering import delayed_variables
from episteer.model import structure
from episteer.model.expressions import Expr, Sum, add_all
from episteer.model.model import Model
from episteer.model.parts import Flow, Kind

_MOST_STATES_SEARCHED = 24


def lineages(model: Model) -> dict[str, Expr]:
    """The number of individuals in each set of states that can die out, by a label like "E + I".

    That is the `infected` states. If the model names none, it is each smallest set that
    multiplies by itself and that no flow refills once it is empty.
    """
    found = [set(model.infected)] if model.infected else _smallest_lineages(model)
    totals = {}
    for names in found:
        states = [state for state in model.of_kind(Kind.STATE) if state.name in names]
        label = " + ".join(f"sum({s.name})" if s.axes else s.name for s in states)
        totals[label] = add_all([sum_of(model, state.name) for state in states])
    return totals


def sum_of(model: Model, name: str) -> Expr:
    """The sum over all elements of a variable."""
    loops, element = model.by_name[name].over_all()
    total: Expr = element
    for loop in loops:
        total = Sum(loop, total)
    return total


def _smallest_lineages(model: Model) -> list[set[str]]:
    waiting = {term.state.name for flow in _delayed(model) for term in flow.sources}
    largest = _never_refilled(model, structure.self_feeding(model) | waiting)
    if len(largest) > _MOST_STATES_SEARCHED:
        return [largest]
    found: list[set[str]] = []
    for name in sorted(largest):
        kept = largest
        for other in sorted(largest - {name}):
            smaller = _never_refilled(model, kept - {other})
            kept = smaller if name in smaller else kept
        if kept not in found:
            found.append(kept)
    return [names for names in found if not any(other < names for other in found)]


def _delayed(model: Model) -> list[Flow]:
    delayed = delayed_variables(model)
    return [flow for flow in model.flows if delayed and delayed & model.needs([flow.name])]


def _never_refilled(model: Model, names: set[str]) -> set[str]:
    """The largest part of `names` that stays empty once it is."""
    while True:
        still = structure.vanishing(model, names)
        # A delayed flow goes on after its cause has ended, for as long as it has anybody to move.
        for flow in _delayed(model):
            if names.isdisjoint(term.state.name for term in flow.sources):
                still.discard(flow.name)
        active = (flow for flow in model.flows if flow.name not in still)
        refilled = {term.state.name for flow in active for term in flow.changes if term.count > 0}
        if names.isdisjoint(refilled):
            return names
        names = names - refilled
