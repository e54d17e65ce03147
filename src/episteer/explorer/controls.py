"""What the page needs to know of a model to offer its sliders."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from episteer.explorer.view import Request
from episteer.language.spelling import spell_name
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind, Variable
from episteer.model.values import starting_values
from episteer.simulation.experiment import horizon
from episteer.text import plural, time_heading
from episteer.views.diagram.diagram import diagram_figure
from episteer.views.documents.html import as_html
from episteer.views.live.drawing import clock
from episteer.views.sliders import declared, offered, size_of, slider_range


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


def _opening_comment(text: str) -> str:
    """The comment above the first statement, less its hints for the command line."""
    words = []
    for line in text.lstrip().splitlines():
        if not line.startswith("#"):
            break
        if not line.startswith("#  "):
            words += line.lstrip("#").partition("Try: episteer")[0].split()
    return " ".join(words)
