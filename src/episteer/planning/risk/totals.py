"""What a plan may change besides its limits: how many are infected, and how many end up where."""

from __future__ import annotations

import numpy as np

from episteer.model.expressions import Expr, Sum, add_all
from episteer.model.model import Model
from episteer.model.parts import Flow, Kind, total_name

INFECTED = "newly infected"
_MOST_SINKS = 6


def gathering(model: Model) -> dict[str, list[str]]:
    """The variables to add up for new infections, and for each state that no flow leaves."""

    def infects(flow: Flow) -> bool:
        return sum(x.count for x in flow.changes if x.state.name in model.infected) > 0

    infections = [total_name(flow.name) for flow in model.flows if infects(flow)]
    left = {term.state.name for flow in model.flows for term in flow.sources}
    sinks = [state.name for state in model.of_kind(Kind.STATE) if state.name not in left]
    found = {INFECTED: infections} if infections else {}
    return found | {name: [name] for name in sinks[:_MOST_SINKS]}


def summed(model: Model, names: list[str]) -> Expr:
    def whole(name: str) -> Expr:
        loops, element = model.by_name[name].over_all()
        total: Expr = element
        for loop in loops:
            total = Sum(loop, total)
        return total

    return add_all(list(map(whole, names)))


def gathers(*courses: np.ndarray) -> bool:
    """Whether none of these ever falls, and the first rises. An equation may empty a state too."""
    rising = all((np.diff(x) >= -1e-9 * np.abs(x).max()).all() for x in courses)
    return rising and bool(courses[0][-1] > courses[0][0])
