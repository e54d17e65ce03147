"""A finished report with sliders added. Until its script runs, the page is as it was."""

from __future__ import annotations

import base64
import hashlib
import json
import re
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np

from episteer.errors import ModelError
from episteer.language.forms.stays import check_values
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, SETTABLE, Kind, Variable
from episteer.model.stays import completes
from episteer.planning.feedback.threshold import with_rule
from episteer.planning.plan import Plan
from episteer.planning.problem.policies import Rule
from episteer.planning.problem.problem import Problem
from episteer.simulation.run import Run
from episteer.text import DECIMAL_COMMA, abridged, printable
from episteer.views import sliders
from episteer.views.live.drawing import Charts, clock
from episteer.views.live.program import Program, too_large
from episteer.views.plots.curves import smooth_run

MOST_BYTES = 3_000_000
_PLACE, _POLICY = '<nav aria-label="Contents">', "default-src 'none';"
# Each after those that it imports.
_SCRIPTS = (
    *(f"explorer/static/{name}.js" for name in ("dom", "numbers")),
    *(f"views/live/{name}.js" for name in ("solver", "words", "chart", "controls", "main")),
)
_STYLES = ("explorer/static/base.css", "explorer/static/parts.css", "views/live/live.css")
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "[./\w]*/([\w-]+)\.js";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?(?:const|function|class) (\w+))", re.MULTILINE)
_OWN_CASE = "The plan was made for a set of cases; the sliders show one case at a time."
_REPLANNED = (
    "The plan is made anew as measurements come in. Here the levels that it applied are held at "
    "their dates, so they do not answer to the other sliders."
)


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
    problem, tuned, fixed, notes = _posed(subject)
    run = smooth_run(problem.model, values=problem.values, inputs=problem.inputs, until=problem.end)
    charts, experiment = Charts(run), problem.experiment()
    program = Program(problem, run.time, charts.lines, charts.peaks, fixed | _shares(problem))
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


def _posed(subject: Plan | Problem) -> tuple[Problem, dict[str, Variable], set[str], list[str]]:
    """With a rule's numbers as they are to be shown, the names that the rule sets, and notes."""
    if isinstance(subject, Problem):
        return subject, {}, set(), []
    problem, rule, notes = subject._problem, subject.feedback, [_OWN_CASE] * bool(subject._set)
    if not isinstance(rule, Rule):
        return problem.given(inputs=subject.schedule), {}, set(), notes + [_REPLANNED] * bool(rule)
    ruled, model = with_rule(rule, problem, {}), problem.model
    meanings: list[tuple[str, tuple[float, float] | None]] = [
        (f"{rule.watch} at which the rule {does}", None) for does in ("acts", "lets go")
    ]
    meanings += [(f"{name} while it acts", model.locate(name)[0].bounds) for name in rule.levels]
    added = (ruled.model.by_name[name] for name in ruled.values if name not in problem.values)
    tuned = {
        variable.name: replace(variable, description=meaning, bounds=bounds)
        for variable, (meaning, bounds) in zip(added, meanings, strict=True)
    }
    return ruled, tuned, set_by_events(ruled.model) - set_by_events(model), notes


def _shares(problem: Problem) -> set[str]:
    """The params that cannot move, if the shares of a stay add up only at their present values."""
    experiment = problem.experiment()
    model = experiment.declared
    try:
        check_values(model, experiment.arrays, [v.name for v in model.of_kind(Kind.PARAM)])
    except ModelError:
        flows = [f.name for f in model.flows if any(completes(model, f, s) for s in model.stays)]
        used = model.needs(flows, (*COMPUTED, Kind.PARAM))
        return {name for name in used if model.by_name[name].kind is Kind.PARAM}
    return set()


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
