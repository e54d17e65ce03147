"""What the page needs to know of a model to offer its sliders."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from episteer.explorer.view import Request
from episteer.language.spelling import spell_name
from episteer.language.writer import write_expression
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind, Variable
from episteer.model.values import starting_values
from episteer.simulation.experiment import horizon
from episteer.text import plural, time_heading
from episteer.views.diagram.diagram import diagram_figure
from episteer.views.documents.html import as_html
from episteer.views.live.drawing import clock
from episteer.views.sliders import declared, offered, size_of, slider_range

# Others can be typed as a formula.
_MOST_MEASURABLE, _MOST_PARTS = 500, 30


def describe(request: Request) -> dict[str, Any]:
    model = request.model
    defaults = starts(model, starting_values(model).arrays)
    largest = max((size_of(defaults[v.name]) for v in offered(model, Kind.STATE)), default=0.0)
    until = horizon(model, None)
    return {
        "title": model.title or model.name,
        "about": _opening_comment(model.text),
        "unit": model.time_unit or "time",
        "units": plural(model.time_unit),
        "timeLabel": time_heading(model.time_unit),
        "dt": model.dt,
        "start": model.start,
        "until": until,
        "clock": clock(model, model.start, until),
        "limitLines": sorted({limit.span.line for limit in model.limits if limit.span}),
        "limitable": [_as_one_number(v) for v in model.of_kind(Kind.STATE, Kind.OUTPUT)],
        "observed": [
            {
                "columns": [line.column, *line.columns],
                "line": line.span.line_text.partition("#")[0].strip() if line.span else line.column,
            }
            for line in model.observations
        ],
        "measurable": list(islice(_measurable(model), _MOST_MEASURABLE)),
        "variables": [
            {
                "name": variable.name,
                "kind": str(variable.kind),
                "description": variable.description,
                "elements": variable.elements,
                "defaults": defaults[variable.name],
                "ranged": variable.bounds is not None and bool(np.isfinite(variable.bounds).all()),
                "range": slider_range(model, variable, defaults[variable.name], largest),
            }
            for variable in offered(model, *SETTABLE)
        ],
        "leftOut": [v.name for v in declared(model) if v.name not in defaults],
        "diagram": as_html([diagram_figure(model)]),
    }


def starts(model: Model, arrays: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """The number on each slider, from the values at the start of a run."""
    return {v.name: arrays[v.name].ravel().tolist() for v in offered(model, *SETTABLE)}


def _as_one_number(variable: Variable) -> dict[str, str]:
    name = spell_name(variable.name)
    return {"name": f"sum({name})" if variable.axes else name, "description": variable.description}


def _measurable(model: Model) -> Iterator[dict[str, str]]:
    """What a column may be matched with: what is observed, what passes, and what is there."""
    for line in model.observations:
        if line.noise != "binomial" and not line.columns:
            name = write_expression(model, line.args[0])
            yield {"name": name, "description": f"as in ‘observe {line.column}’", "kind": "line"}
    left = {term.state.name for flow in model.flows for term in flow.changes if term.count < 0}
    reached = {term.state.name for flow in model.flows for term in flow.targets}
    counted = {flow.name for flow in model.flows if flow.named} | (reached - left)
    for kind, form, variables in (
        ("new", "new({})", [v for v in model.variables if v.name in counted]),
        ("level", "{}", model.of_kind(Kind.STATE, Kind.OUTPUT)),
    ):
        for variable in variables:
            parts = variable.elements if variable.axes and variable.size <= _MOST_PARTS else ()
            names = (write_expression(model, model.ref(part)) for part in parts)
            for name in (_as_one_number(variable)["name"], *names):
                yield {"name": form.format(name), "description": variable.description, "kind": kind}


def _opening_comment(text: str) -> str:
    """The comment above the first statement, less its hints for the command line."""
    words = []
    for line in text.lstrip().splitlines():
        if not line.startswith("#"):
            break
        if not line.startswith("#  "):
            words += line.lstrip("#").partition("Try: episteer")[0].split()
    return " ".join(words)
