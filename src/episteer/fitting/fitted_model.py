"""The fitted model as text that stands on its own, from the start or from the last report."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.intervals.estimates import Estimate
from episteer.fitting.likelihood.change_points import event_line, reparsed
from episteer.fitting.reproduction import values_in_force
from episteer.fitting.setup import Setup
from episteer.formats.saving import standalone_text
from episteer.language.spelling import spell_number
from episteer.language.writer import with_values
from episteer.model.expressions import Time, is_delay, names_in, walk
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, Kind

_DIGITS = 10


def fitted_model(
    setup: Setup,
    values: Mapping[str, float],
    estimates: Mapping[str, Estimate],
    warnings: Sequence[str],
) -> Model:
    """The model with `values`; its steps and known schedules are events."""
    known, notes = setup.likelihood.values, _provenance(setup, estimates, warnings, 0.0)
    return _written(setup, setup.stepped, {**known, **_rounded(values)}, notes, 0.0)


def model_at_end(
    setup: Setup,
    values: Mapping[str, float],
    estimates: Mapping[str, Estimate],
    warnings: Sequence[str],
) -> Model:
    """The model whose time 0 is the last report, with the states and levels of that time."""
    batch = values_at_end(setup, {name: np.array([value]) for name, value in values.items()})
    reached = _rounded({name: float(column[0]) for name, column in batch.items()})
    known = values_in_force(setup, values, setup.end)
    notes = _provenance(setup, estimates, warnings, setup.end)
    return _written(setup, setup.model, {**known, **reached}, notes, setup.end)


def values_at_end(setup: Setup, estimated: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For a batch of estimates, what the model at the last report must be given."""
    model = setup.model
    require_restartable(model)
    run = setup.likelihood.run(estimated, np.array([setup.end]))
    targets = {step.level: step.target for step in setup.steps}
    names = [targets.get(name, name) for name in estimated]
    moved = set_by_events(model)
    for variable in model.of_kind(Kind.PARAM, Kind.INPUT):
        used = model.needs(model.reads[variable.name], through=(*COMPUTED, Kind.PARAM))
        # A param such as N = S + I + R keeps the value that it got at the true start.
        if variable.name in moved or any(model.by_name[name].kind is Kind.STATE for name in used):
            names += variable.elements
    return {name: np.array(run[name][:, 0]) for name in dict.fromkeys([*names, *model.states])}


def require_restartable(model: Model) -> None:
    pieces = [piece.value for piece in model.assignments()]
    pieces += [event.trigger for event in model.events]
    timed = any(event.timed for event in model.events)
    if timed or any(isinstance(node, Time) for piece in pieces for node in walk(piece)):
        problem = "it uses the time t or 'at' events, which count from the first start"
    elif model.stays:
        problem = "everybody would be back in the first stage of their stay"
    elif any(event.wait for event in model.events) or _reads_the_past(model):
        problem = "it has a delay or a wait, whose past would be lost"
    elif any(model.by_name[name].kind is Kind.TOTAL for name in _driving(model)):
        problem = "it is driven by a total, which would begin again at zero"
    else:
        return
    hint = "leave out --at-end, and the fitted model and draws begin at the fit's time 0"
    raise UsageError(f"the model cannot be restarted at the last report: {problem}", hint=hint)


def _reads_the_past(model: Model) -> bool:
    pieces = [piece for name in _driving(model) for piece in model.by_name[name].definition]
    pieces += [*model.equations, *(piece for event in model.events for piece in event.assignments)]
    texts = [*(piece.value for piece in pieces), *(event.trigger for event in model.events)]
    return any(is_delay(node) for text in texts for node in walk(text))


def _driving(model: Model) -> set[str]:
    texts = [*(piece.value for piece in model.equations), *(e.trigger for e in model.events)]
    return model.needs({flow.name for flow in model.flows}.union(*map(names_in, texts)))


def _rounded(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(f"{value:.{_DIGITS}g}") for name, value in values.items()}


def _written(
    setup: Setup,
    model: Model,
    values: Mapping[str, Any],
    notes: Iterable[str],
    origin: float,
) -> Model:
    standalone = model.memo("standalone", lambda: reparsed(model, standalone_text(model)))
    opening, events = _schedules(setup, origin)
    body = with_values(standalone, {**values, **opening}).rstrip()
    comments = (f"# {' '.join(line.split())}" for line in notes)
    return reparsed(model, "\n".join([*comments, "", body, *events]) + "\n")


def _schedules(setup: Setup, origin: float) -> tuple[dict[str, float], list[str]]:
    """The known schedules from `origin` on: the levels in force then, and events for the rest."""
    opening, events = {}, []
    for name, schedule in (setup.likelihood.inputs or {}).items():
        for time, level in zip(schedule.times.tolist(), schedule.levels.tolist(), strict=True):
            if time <= origin:
                opening[name] = level
            else:
                events.append(event_line(setup.model, time - origin, name, spell_number(level)))
    return opening, events


def _provenance(
    setup: Setup, estimates: Mapping[str, Estimate], warnings: Sequence[str], origin: float
) -> Iterator[str]:
    yield f"Fitted to {os.path.basename(setup.data.name)}. Time 0 is {setup.clock.show(origin)}."
    for reports in setup.likelihood.series:
        yield f"{reports.match.text} = {reports.column}, with {reports.noise.name} noise"
    for name, estimate in estimates.items():
        yield f"{name} = {estimate}"
    yield from (f"Warning: {warning}" for warning in warnings)
