"""The warnings about a run or a batch that finished, or partly did."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from episteer.errors import Span
from episteer.kernels.frame import Note
from episteer.kernels.system import Probe, Request
from episteer.model import structure
from episteer.model.checks import positions
from episteer.model.expressions import Call, Time, call, names_in, walk
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Flow, Kind, Variable
from episteer.simulation.confirming import disagreement
from episteer.simulation.experiment import Experiment
from episteer.simulation.failures import explain_failure, when
from episteer.simulation.refusals import advice_on_delays
from episteer.simulation.solving import Solution, solve
from episteer.simulation.step_rounding import misrounded_times


def cautions(experiment: Experiment, solution: Solution) -> tuple[str, ...]:
    model = experiment.model
    return (
        *experiment.warnings,
        *model.memo("test cautions", lambda: (*_equalities(model), *misrounded_times(model))),
        *out_of_range(experiment),
        *_failures(experiment, solution),
        *_notes(experiment, solution),
        *_slides(experiment, solution),
        *_unconfirmed(experiment, solution),
    )


def line_of(span: Span | None) -> str:
    return f" (line {span.line})" if span else ""


def _among(experiment: Experiment, runs: np.ndarray) -> str:
    if experiment.runs is None:
        return ""
    return f"in {len(runs):,} of {experiment.runs:,} runs, first in run {runs[0]}: "


def _failures(experiment: Experiment, solution: Solution) -> Iterator[str]:
    failed = np.flatnonzero(solution.failed)
    if failed.size:
        error = explain_failure(experiment, solution, int(failed[0]))
        reason = f"{error.message}{line_of(error.span)}" if error.span else str(error)
        yield f"{_among(experiment, failed)}{reason}; a failed run's values are NaN"


def _slides(experiment: Experiment, solution: Solution) -> Iterator[str]:
    runs = solution.noted(Note.SLIDING)
    if runs.size:
        moment = when(experiment.model, solution.results[runs[0], Note.SLIDING.column + 1])
        yield (
            f"{_among(experiment, runs)}from {moment}, "
            "both sides of a condition push the run back onto it. The states follow the average "
            "of the two sides; a flow or output that uses the condition shows just one of them"
        )


def _unconfirmed(experiment: Experiment, solution: Solution) -> Iterator[str]:
    found = disagreement(experiment, solution)
    if found is None:
        return
    name, position = solution.owner(found.slot)
    variable = experiment.model.by_name.get(name)
    element = name if variable is None else variable.elements[position]
    cause = (
        "the model amplifies small errors, as chaos or an unstable balance does, so the values "
        "from then on are unreliable"
    )
    if found.cure is not None:
        cause = (
            "the model amplifies errors within the tolerance, or the state is too small for it; "
            f"use rtol {found.cure[0]:g} and atol {found.cure[1]:g}"
        )
    yield (
        f"{'' if experiment.runs is None else f'in run {found.run}, and perhaps in others: '}"
        f"'{element}' is {found.value:.6g} at {when(experiment.model, found.time)}, but "
        f"{found.better:.6g} at tighter tolerances: {cause}"
    )


def out_of_range(experiment: Experiment) -> Iterator[str]:
    for element, schedule in experiment.schedules.items():
        variable = experiment.model.locate(element)[0]
        if variable.kind is Kind.INPUT:
            yield from _outside(variable, element, schedule.levels)
    for name in experiment.overridden:
        variable, position = experiment.declared.locate(name)
        if variable.kind is Kind.INPUT and name not in experiment.schedules:
            yield from _outside(variable, name, experiment.arrays[variable.name][position or ...])


def _outside(variable: Variable, name: str, levels: np.ndarray) -> Iterator[str]:
    if variable.bounds is not None:
        low, high = variable.bounds
        slack = 1e-9 * max(abs(low), abs(high))
        outside = levels[(levels < low - slack) | (levels > high + slack)]
        if outside.size:
            yield f"the input '{name}' is {outside[0]:g}, outside its range [{low:g}, {high:g}]"


def _equalities(model: Model) -> Iterator[str]:
    changing = structure.flow_states(model) | {eq.target.name for eq in model.equations}
    for event in model.events if not model.discrete else ():
        used = [model.by_name[name] for name in model.needs(names_in(event.trigger))]
        texts = [
            event.trigger,
            *(p.value for v in used if v.kind in COMPUTED for p in v.definition),
        ]
        for node in (node for text in texts for node in walk(text)):
            if isinstance(node, Call) and node.function == "eq":
                rounded = any(isinstance(n, Call) and n.function == "floor" for n in node.args)
                timed = Time() not in node.args and any(isinstance(n, Time) for n in walk(node))
                if not rounded and (timed or model.needs(names_in(node)) & changing):
                    yield (
                        f"the event{line_of(event.span)} tests a continuously changing value "
                        "with ==, which a run can pass unseen; "
                        + ("to repeat an event, write 'every'" if timed else "use >= or <=")
                    )


def _notes(experiment: Experiment, solution: Solution) -> Iterator[str]:
    explanations = {Note.OVERDRAWN: _overdrawn, Note.CLAMPED: _clamped, Note.REGREW: _regrew}
    yield from roughness(experiment, solution)
    for note, explain in explanations.items():
        runs = solution.noted(note)
        if not runs.size:
            continue
        slot, time = solution.results[runs[0], note.column : note.column + 2]
        name, position = solution.owner(int(slot))
        state = experiment.model.by_name[name]
        text = explain(experiment.only(int(runs[0])), state, position, time)
        if text:
            yield _among(experiment, runs) + text


def roughness(experiment: Experiment, solution: Solution) -> Iterator[str]:
    runs = solution.noted(Note.ROUGH)
    if runs.size:
        moment = when(experiment.model, solution.results[runs[0], Note.ROUGH.column + 1])
        yield (
            f"{_among(experiment, runs)}by {moment}, a condition or a peak's expression changes "
            "too quickly to be followed, or is mere round-off, so switches and peaks may be wrong"
        )


def _outflows(model: Model, state: Variable, position: int) -> list[Flow]:
    """The flows that can take from this element of `state`, or else all that touch it."""
    counts = [
        (flow, term.count)
        for flow in model.flows
        for term in flow.changes
        if term.state.name == state.name
        and position in positions(term.state, flow.loops, state.shape)
    ]
    return [flow for flow, count in counts if count < 0] or [flow for flow, _ in counts]


def _listed(model: Model, flows: list[Flow]) -> str:
    names = [f"'{flow.name}'{line_of(model.by_name[flow.name].span)}" for flow in flows]
    return f"the flow{'s' * (len(names) > 1)} {' and '.join(names)}"


def _overdrawn(experiment: Experiment, state: Variable, position: int, time: float) -> str:
    model, element = experiment.model, state.elements[position]
    if experiment.arrays[state.name].ravel()[position] < 0:
        return f"'{element}' has flows, so it counts individuals, but it starts below zero"
    flows = _outflows(model, state, position)
    cure = f"limit the flow, or add 'clamp {state.name}'"
    if not model.discrete:
        below = Probe(call("neg", model.ref(element)))
        located = solve(experiment, Request(onsets=(below,)))
        time = min(time, located.results[0, located.columns.onsets])
        harmless = structure.vanishing(model, [state.name])
        if all(flow.name in harmless for flow in flows):
            cure = "check for a negative rate or an event that takes too much, or lower atol"
        flows = [flow for flow in flows if flow.name not in harmless] or flows
    cure = advice_on_delays(model, state.name) or cure
    moment = (
        f"in the step from {when(model, time)}" if model.discrete else f"at {when(model, time)}"
    )
    culprits = _listed(model, flows)
    setters = [e for e in model.events if any(p.target.name == state.name for p in e.assignments)]
    if setters:
        culprits = f"the event{line_of(setters[0].span)} or {culprits}"
    return f"'{element}' goes below zero {moment}, overdrawn by {culprits}; {cure}"


def _clamped(experiment: Experiment, state: Variable, position: int, time: float) -> str:
    model = experiment.model
    onward = [flow for flow in _outflows(model, state, position) if flow.sources and flow.targets]
    if not onward:
        return ""
    return (
        f"the clamp holds '{state.elements[position]}' at zero from {when(model, time)}, but "
        f"{_listed(model, onward)} can still deliver in full, which adds individuals to the total"
    )


def _regrew(experiment: Experiment, state: Variable, position: int, time: float) -> str:
    cure = "" if experiment.atol is None else "; leave atol out, or make it smaller"
    return (
        f"'{state.elements[position]}' fell below the absolute tolerance and grew again by "
        f"{when(experiment.model, time)}, so the time and size of that rise are unreliable{cure}"
    )
