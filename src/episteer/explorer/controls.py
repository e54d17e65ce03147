"""What the page needs to know of a model to offer its sliders."""

from __future__ import annotations

import math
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

_MOST_VARIABLES = 400
_MOST_ELEMENTS = 1000
_HEADROOM = 3


def describe(request: Request) -> dict[str, Any]:
    model = request.model
    defaults = starts(model, starting_values(model).arrays)
    largest = max((_size(defaults[v.name]) for v in _offered(model, Kind.STATE)), default=0.0)
    return {
        "title": model.title or model.name,
        "about": _opening_comment(model.text),
        "unit": model.time_unit or "time",
        "units": plural(model.time_unit),
        "timeLabel": time_heading(model.time_unit),
        "dt": model.dt,
        "start": model.start,
        "until": horizon(model, None),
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
                "range": _range(model, variable, defaults[variable.name], largest),
            }
            for variable in _offered(model, *SETTABLE)
        ],
        "leftOut": [v.name for v in _declared(model) if v.name not in defaults],
        "diagram": as_html([diagram_figure(model)]),
    }


def starts(model: Model, arrays: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """The number on each slider, from the values at the start of a run."""
    return {v.name: arrays[v.name].ravel().tolist() for v in _offered(model, *SETTABLE)}


def _as_one_number(variable: Variable) -> dict[str, str]:
    name = spell_name(variable.name)
    return {"name": f"sum({name})" if variable.axes else name, "description": variable.description}


def _declared(model: Model) -> list[Variable]:
    """Leaves out the params that the language adds for `start(x)`."""
    return [v for v in model.of_kind(*SETTABLE) if not v.name.startswith("start(")]


def _offered(model: Model, *kinds: Kind) -> list[Variable]:
    small = [variable for variable in _declared(model) if variable.size <= _MOST_ELEMENTS]
    return [variable for variable in small[:_MOST_VARIABLES] if variable.kind in kinds]


def _size(numbers: list[float]) -> float:
    return max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)


def _range(
    model: Model, variable: Variable, defaults: list[float], largest_state: float
) -> tuple[float, float]:
    """The model's own range, with a guess from the values for each end that it leaves open."""
    size, is_state = _size(defaults), variable.kind is Kind.STATE
    reach = _HEADROOM * size or (largest_state if is_state else 0.0) or 1.0
    # What is below 1 is most often a share or a chance.
    is_share = 0 < (largest_state if is_state else size) <= 1 - 1e-9 * (not is_state)
    high = min(_round_up(reach), 1.0 if is_share else 1e300)
    has_equation = any(equation.target.name == variable.name for equation in model.equations)
    signed = min(defaults) < 0 or (has_equation and not size)
    low, top = variable.bounds or (-math.inf, math.inf)
    low = low if math.isfinite(low) else min(-high * signed, top - high)
    top = top if math.isfinite(top) else max(high, low + high * (low > 0))
    return low + 0.0, top if top > low else low + high


def _round_up(number: float) -> float:
    """To one significant digit."""
    digits, _, exponent = f"{min(number, 1e300):.6e}".partition("e")
    return float(f"{math.ceil(float(digits))}e{exponent}")


def _opening_comment(text: str) -> str:
    """The comment above the first statement, less its hints for the command line."""
    words = []
    for line in text.lstrip().splitlines():
        if not line.startswith("#"):
            break
        if not line.startswith("#  "):
            words += line.lstrip("#").partition("Try: episteer")[0].split()
    return " ".join(words)
