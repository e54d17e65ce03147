"""A finished report with sliders added. Until its script runs, the page is as it was."""

from __future__ import annotations

import base64
import hashlib
import json
import re
from importlib import resources
from typing import Any

import numpy as np

from episteer.model.parts import SETTABLE, Kind, Variable
from episteer.planning.plan import Plan
from episteer.planning.problem.problem import Problem
from episteer.simulation.run import Run
from episteer.text import DECIMAL_COMMA, abridged, printable
from episteer.views import sliders
from episteer.views.live.drawing import Charts, clock
from episteer.views.live.posing import posed, rigid_shares
from episteer.views.live.program import Program, too_large
from episteer.views.plots.curves import smooth_run

MOST_BYTES = 3_000_000
_PLACE, _POLICY = '<nav aria-label="Contents">', "default-src 'none';"
# Each after those that it imports.
_SCRIPTS = (
    *(f"explorer/static/{name}.js" for name in ("dom", "numbers", "calendar")),
    *(f"views/live/{name}.js" for name in ("solver", "words", "chart", "controls", "main")),
)
_STYLES = ("explorer/static/base.css", "explorer/static/parts.css", "views/live/live.css")
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "[./\w]*/([\w-]+)\.js";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?(?:const|function|class) (\w+))", re.MULTILINE)


def with_sliders(page: str, subject: Plan | Problem) -> str:
    script = _script()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{_POLICY} script-src 'sha256-{digest}' 'wasm-unsafe-eval'; base-uri 'none';"
    data = describe(subject) | {"css": "".join(map(_read, _STYLES)).replace(":root", ":host")}
    # With no < in it, no text of a user's can end the element.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    added = (
        '<section id="live" hidden></section>\n'
        f'<script type="application/json" id="live-data">{text}</script>\n'
        f'<script type="module">{script}</script>\n'
    )
    assert _POLICY in page and _PLACE in page
    page = page.replace(_POLICY, policy, 1).replace(_PLACE, added + _PLACE, 1)
    if (size := len(page.encode())) > MOST_BYTES:
        raise too_large(f"needs {size / 1e6:.1f} MB, and the limit is {MOST_BYTES / 1e6:g} MB")
    return page


def describe(subject: Plan | Problem) -> dict[str, Any]:
    """All that the scripts are told."""
    problem, tuned, fixed, notes = posed(subject)
    run = smooth_run(problem.model, values=problem.values, inputs=problem.inputs, until=problem.end)
    charts, experiment = Charts(run), problem.experiment()
    program = Program(problem, run.time, charts.lines, charts.peaks, fixed | rigid_shares(problem))
    movable = {variable.name for variable in program.movable} | fixed
    scheduled = {experiment.declared.locate(name)[0].name for name in experiment.schedules}
    if left := [v.name for v in sliders.declared(run.model) if v.name not in movable | scheduled]:
        notes.append(f"There is no slider for {abridged(left)}.")
    variables = [
        _variable(run, tuned.get(variable.name, variable))
        | {
            "kind": "rule" if variable.name in tuned else str(variable.kind),
            "elements": [
                {"name": name, **program.places(name)}
                for name in variable.elements
                if name not in experiment.schedules
            ],
        }
        for variable in program.movable
    ]
    return {
        "program": program.described(),
        "variables": [each for each in variables if each["elements"]],
        "scheduled": {
            name: _variable(run, run.model.locate(name)[0], schedule.levels.tolist())
            for name, schedule in experiment.schedules.items()
        },
        "panels": charts.panels,
        "limits": [limit.label for limit in problem.limits],
        "cost": problem.objective.label,
        "costName": "Cost" if problem.sign > 0 else "Reached",
        "hasInputs": bool(run.model.inputs),
        "clock": clock(run.model, problem.start, problem.end),
        "notes": [printable(note) for note in (*notes, *charts.notes)],
    }


def _variable(run: Run, variable: Variable, levels: list[float] | None = None) -> dict[str, Any]:
    def starts(name: str) -> list[float]:
        return np.ravel(run[name][0]).tolist()

    states = (v for v in run.model.of_kind(*SETTABLE) if v.kind is variable.kind is Kind.STATE)
    largest = max((sliders.size_of(starts(state.name)) for state in states), default=0.0)
    limited = variable.kind is Kind.INPUT and variable.bounds is not None
    return {
        "name": variable.name,
        "description": variable.description,
        "range": sliders.slider_range(
            run.model, variable, levels or starts(variable.name), largest
        ),
        "allowed": [x if np.isfinite(x) else None for x in variable.bounds or () if limited],
    }


def _read(path: str) -> str:
    return resources.files("episteer").joinpath(path).read_text("utf-8")


def _script() -> str:
    """The modules as one, since a page on its own has no files to import."""
    parts = [f'const modules = {{"decimal-comma": {{DECIMAL_COMMA: /{DECIMAL_COMMA.pattern}/}}}};']
    for path in _SCRIPTS:
        source = _IMPORT.sub(r'const \1 = modules["\2"];', _read(path))
        names = ", ".join(name for _, name in _EXPORT.findall(source))
        body, name = _EXPORT.sub(r"\1", source), path.rpartition("/")[2].removesuffix(".js")
        parts.append(f'modules["{name}"] = (() => {{\n{body}return {{{names}}};\n}})();')
    return "\n".join(parts)
