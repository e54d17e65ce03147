"""Finding a plan, and stressing the schedule that the page shows."""

from __future__ import annotations

from typing import Any

from episteer.errors import UsageError
from episteer.explorer.view import Request
from episteer.planning.control import control
from episteer.planning.problem.controls import choose_controls
from episteer.planning.stress.stress import stress as stress_test
from episteer.views.plots.plot import plot
from episteer.views.plots.style import inline_svg
from episteer.views.words.plans import plan_findings
from episteer.views.words.stress import stress_findings

_FORMS = ("phases", "hold", "window")


def plan(request: Request) -> dict[str, Any]:
    model, form = request.model, request.get("form", str)
    if form not in _FORMS:
        raise UsageError(f"a plan has no form '{form[:20]}'")
    keywords = request.keywords | _uncertainty(request)
    keywords[form] = request.get("size", float)
    # `control` would leave a scheduled input alone, but here the plan takes the drawing's place.
    moved = {control.name for control in choose_controls(model, request.values, ())}
    fixed = {name: steps for name, steps in (keywords["inputs"] or {}).items() if name not in moved}
    keywords["inputs"] = fixed or None
    if request.get("onlyWithinRun", bool):
        keywords["aftermath"] = False
    found = control(model, **keywords)
    return {
        "ok": found.feasible,
        "findings": plan_findings(found),
        "warnings": found.warnings,
        "schedule": dict(found.schedule),
        "command": request.command("control", **keywords),
    }


def stress(request: Request) -> dict[str, Any]:
    keywords = request.keywords | _uncertainty(request)
    keywords["nearby"] = None if keywords["vary"] else True
    found = stress_test(request.model, **keywords)
    return {
        "ok": found.ok,
        "findings": stress_findings(found),
        "warnings": found.warnings,
        "picture": inline_svg(plot(found, title=""), "Where the limit holds"),
        "command": request.command("stress", **keywords),
    }


def _uncertainty(request: Request) -> dict[str, Any]:
    ranges = request.parts("vary")
    vary = {r.get("name", str): (r.get("low", float), r.get("high", float)) for r in ranges}
    if len(vary) < len(ranges):
        raise UsageError("the same number is varied twice", hint="choose another")
    return {"vary": vary or None, "balance": request.get("balance", str) or None}
