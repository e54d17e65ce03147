"""The live page's charts and times: the panels of the report's plots, as lines for a kernel."""

from __future__ import annotations

from typing import Any

import numpy as np

from episteer.dates import MONTHS, SECONDS, calendar_of, singular
from episteer.model.expressions import Expr, Ref, Sum, is_call
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.simulation.run import Run
from episteer.text import abridged, moment, time_heading
from episteer.views.plots.curves import Curve, Panel, panels

_ORDER = ("limit", "inputs", "states", "groups", "outputs")
_DASHES = {"solid": "", "dashed": "6 4", "dotted": "2 3", "dashdot": "7 3 2 3"}


class Charts:
    """`lines` are to be recorded, and `peaks` to be watched."""

    def __init__(self, run: Run) -> None:
        self._model = run.model
        self.lines: list[Expr] = []
        self.peaks: list[Expr] = []
        self._left_out: list[str] = []
        drawn = [panel for panel in panels(run) if panel.kind in _ORDER]
        described = map(self._panel, sorted(drawn, key=lambda panel: _ORDER.index(panel.kind)))
        self.panels = [panel for panel in described if panel["curves"]]

    @property
    def notes(self) -> list[str]:
        return [f"Not drawn here: {abridged(self._left_out)}."] if self._left_out else []

    def _panel(self, panel: Panel) -> dict[str, Any]:
        curves = [self._curve(panel, curve) for curve in panel.curves]
        return {"kind": panel.kind, "span": panel.span, "curves": [c for c in curves if c]}

    def _curve(self, panel: Panel, curve: Curve) -> dict[str, Any] | None:
        model = self._model
        limits = [at for at, limit in enumerate(model.limits) if limit.label == curve.name]
        limits = limits if panel.kind == "limit" else []
        line = model.limits[limits[0]].value if limits else _expression(model, curve.name)
        # What is new since the previous row is the rise of a total, which a kernel does know.
        total = line and _total_behind(model, line)
        if line is None or (total is None and model.first_by_row(line) is not None):
            self._left_out.append(curve.name)
            return None
        watched = panel.kind in ("states", "groups")
        self.lines.append(total or line)
        self.peaks += [line] * watched
        return {
            "name": curve.name,
            "description": curve.description,
            "colour": panel.colour(curve),
            "dashes": _DASHES[panel.dashes(curve)],
            "line": len(self.lines) - 1,
            "rises": total is not None,
            "peak": len(self.peaks) - 1 if watched else None,
            "limits": limits,
        }


def _expression(model: Model, name: str) -> Expr | None:
    """None for the highest or the lowest of a group."""
    whole = model.by_name.get(name[4:-1]) if name.startswith("sum(") else None
    if whole is not None:
        loops, element = whole.over_all()
        total: Expr = element
        for loop in loops:
            total = Sum(loop, total)
        return total
    known = name in model.by_name or name.partition("[")[0] in model.by_name
    return model.ref(name) if known else None


def _total_behind(model: Model, line: Expr) -> Expr | None:
    variable = model.by_name[line.name] if isinstance(line, Ref) else None
    if variable is None or variable.axes or variable.kind is not Kind.OUTPUT:
        return None
    value = variable.definition[0].value
    plain = is_call(value, "new") and model.first_by_row(value.args[0]) is None
    return value.args[0] if plain and is_call(value, "new") else None


def clock(model: Model, start: float, end: float) -> dict[str, Any]:
    """How to say a time: the words around its number, or else its calendar."""
    unit, sample = model.time_unit, 2000 if 1500 <= start < 2500 else 2
    calendar = calendar_of(unit)
    said: dict[str, Any] = {"words": moment(str(unit), sample).rsplit(str(sample), 1)}
    if calendar is None:
        return said | {"heading": time_heading(unit)}
    return said | {
        "origin": int(calendar.origin.astype("datetime64[ms]").astype(np.int64)),
        "seconds": SECONDS.get(singular(unit)),
        "months": MONTHS.get(singular(unit)),
        "ticks": [list(zip(*calendar.ticks(start, end, most), strict=True)) for most in (4, 7)],
        "heading": "",
    }
