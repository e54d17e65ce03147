"""One run, as the page draws it: curves, verdicts, cost and a table."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from episteer.dates import calendar_of
from episteer.explorer.controls import starts
from episteer.explorer.view import Request
from episteer.kernels.llvm.jit import briefly
from episteer.model.values import starting_values
from episteer.planning.problem.controls import NothingToPlan
from episteer.planning.problem.problem import default_cost
from episteer.simulation.measure import measure_experiment
from episteer.simulation.run import Run
from episteer.text import number
from episteer.views.plots.curves import Panel, panels, smooth_run
from episteer.views.words import runs as summary

_DIGITS = 4


@briefly()  # else the third move of a slider waits for the optimiser
def run(request: Request) -> dict[str, Any]:
    result = smooth_run(request.model, **request.keywords)
    rows, remark = summary.rows(result)
    calendar = calendar_of(request.model.time_unit)
    log = request.get("log", bool)
    drawing = {"plot": f"{request.stem}.png", "log": log or None}
    return {
        "panels": [_panel(panel) for panel in panels(result)],
        "verdicts": [verdict._asdict() for verdict in summary.verdicts(result, onsets=True)],
        "cost": _cost(request, result),
        "rows": [summary.cells(result, row, _DIGITS) for row in rows],
        "remark": remark,
        "dates": calendar and calendar.ticks(result.time[0], result.time[-1]),
        "starts": starts(request.model, _starting_arrays(request, result)),
        "warnings": list(dict.fromkeys([*request.model.warnings, *result.warnings])),
        "command": request.command("simulate", **request.keywords, **drawing),
    }


def _starting_arrays(request: Request, result: Run) -> Mapping[str, np.ndarray]:
    """The run has a stay's stages, and the page the state that they add up to."""
    arrays = result._experiment.arrays
    if not request.model.stays:
        return arrays
    return {**starting_values(request.model, request.values or None).arrays, **arrays}


def _cost(request: Request, result: Run) -> dict[str, str] | None:
    """What `control` would count as the cost of this run's schedules."""
    if not request.model.limits and not result.schedules:
        return None
    try:
        cost = default_cost(request.model, request.values)
    except NothingToPlan:
        return None
    value = measure_experiment(result._experiment, [cost]).values[0, 0]
    return {"label": cost.label, "value": number(value, _DIGITS)}


def _panel(panel: Panel) -> dict[str, Any]:
    curves = [
        {
            "name": curve.name,
            "description": "" if curve.description == curve.name else curve.description,
            "x": _packed(curve.x),
            "y": _packed(curve.y),
            "colour": panel.colour(curve),
            "dashes": panel.dashes(curve),
            "bound": curve.bound,
        }
        for curve in panel.curves
    ]
    described = {"kind": panel.kind, "label": panel.label, "axis": panel.axis, "ticks": panel.ticks}
    return described | {"curves": curves}


def _packed(numbers: np.ndarray) -> str:
    """Doubles in base 64: exact, and far quicker to write than decimals."""
    return base64.b64encode(np.asarray(numbers, dtype="<f8").tobytes()).decode()
