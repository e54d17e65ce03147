"""When a group is shown element by element, and when as its sum."""

from __future__ import annotations

from episteer.model.parts import Kind, Variable
from episteer.simulation.run import Run

MOST_LINES = 8


def adds_up(run: Run, variable: Variable) -> bool:
    """Whether the elements count individuals, so that their sum means something."""
    if variable.kind is not Kind.STATE:
        return False
    ends = (term for flow in run.model.flows for term in (*flow.sources, *flow.targets))
    return (
        any(end.state.name == variable.name for end in ends) or not (run[variable.name] < 0).any()
    )
