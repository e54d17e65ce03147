"""Whether events leave an equilibrium alone, as a rule that waits for an outbreak does."""

from __future__ import annotations

import numpy as np

from episteer.analysis.dynamics.system import System
from episteer.errors import ModelError
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Time, call, is_delay, loops_in, names_in, walk
from episteer.model.parts import COMPUTED, Event, Kind, total_name

_TRACE = 1e-9


def events_are_idle(system: System, point: np.ndarray) -> bool:
    """At `point`, just above it and at the start, each event is not due or changes nothing."""
    try:
        return all(_is_idle(system, point, event) for event in system.lagged.events)
    except ModelError:
        return False


def _is_idle(system: System, point: np.ndarray, event: Event) -> bool:
    model, trace = system.lagged, _TRACE * system.size
    roots = [event.trigger, *(piece.value for piece in event.assignments)]
    used = model.needs(set().union(*map(names_in, roots)))
    read = [model.by_name[name] for name in used]
    roots += [piece.value for v in read if v.kind in COMPUTED for piece in v.definition]
    nodes = [node for root in roots for node in walk(root)]
    if event.timed or any(isinstance(node, Time) for node in nodes):
        return False

    at_rest = ArrayEvaluator(model, system.arrays_at(point), system.time, at_start=True)
    counted = [flow for flow in model.of_kind(Kind.FLOW) if total_name(flow.name) in used]
    if any(at_rest.variable(flow.name).any() for flow in counted):
        return False
    # A delay must read the same before the start as ever after.
    for node in filter(is_delay, nodes):
        if loops_in(node) or at_rest.expression(call("sub", node, node.args[0])).any():
            return False

    totals = {total_name(flow.name): np.full((*flow.shape, 1), trace) for flow in counted}
    above = ArrayEvaluator(
        model, system.arrays_at(point + trace) | totals, system.time, at_start=True
    )
    at_start = ArrayEvaluator(model, system.arrays_at(system.start), system.time, at_start=True)
    return not any(
        values.expression(event.trigger).any()
        and values.expression(call("sub", piece.value, piece.target), piece.loops).any()
        for values in (at_rest, above, at_start)
        for piece in event.assignments
    )
