"""The report's own sections: the model, a run of it, and how to make the page again."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from episteer.errors import ModelError
from episteer.language.writer import write_model
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.simulation.experiment import Experiment
from episteer.simulation.run import Run
from episteer.text import listed, moment, number, period
from episteer.version import __version__
from episteer.views import summary
from episteer.views.command_line import command_line, example_name
from episteer.views.diagram import diagram_figure
from episteer.views.run_plots import plot_run
from episteer.views.section import (
    Section,
    code,
    escaped,
    heading,
    paragraph,
    picture,
    remark,
    table,
)

_MOST_PARAMS, _MOST_ELEMENTS, _MOST_LINES_OPEN = 60, 6, 150
_MOST_PEAKS, _MOST_CHANGES = 2, 3
# A peak that stands out by less than this share would look like its neighbours once rounded.
_LEVEL = 1e-4


def model_section(experiment: Experiment) -> Section:
    """The flow diagram, and the params and inputs as the run starts with them."""
    model = experiment.declared
    variables = model.of_kind(Kind.PARAM) + model.of_kind(Kind.INPUT)
    rows = [_setting_row(experiment, variable) for variable in variables[:_MOST_PARAMS]]
    parts = [diagram_figure(model), _table(("name", "meaning", "value", "range", "note"), rows)]
    if len(variables) > _MOST_PARAMS:
        parts.append(remark(f"The model's text has {len(variables) - _MOST_PARAMS:,} more."))
    return Section("The model", "".join(parts))


def _setting_row(experiment: Experiment, variable: Variable) -> list[Any]:
    model = experiment.declared
    values = experiment.arrays[variable.name].ravel()
    if len(values) <= _MOST_ELEMENTS:
        value = ", ".join(number(each, 4) for each in values)
    else:
        ends = dict.fromkeys((number(values.min(), 4), number(values.max(), 4)))
        value = f"{' to '.join(ends)} ({len(values):,} values)"
    notes = ["input"] * (variable.kind is Kind.INPUT)
    for note, names in (("set", experiment.overridden), ("scheduled", experiment.schedules)):
        if any(model.locate(name)[0].name == variable.name for name in names):
            notes.append(f"{note} for this report")
    bounds = " to ".join(number(end, 4) for end in variable.bounds or ())
    return [variable.name, variable.description, value, bounds, ", ".join(notes)]


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Without the columns that are empty."""
    used = [at for at in range(len(header)) if any(row[at] != "" for row in rows)]
    return table([header[at] for at in used], [[row[at] for at in used] for row in rows])


def run_section(run: Run, title: str, lead: str = "") -> Section:
    """A run in sentences, a plot and a table. `lead`, as in "Without action", opens the first."""
    rows, left_out = summary.rows(run)
    verdicts = [verdict.sentence for verdict in summary.verdicts(run, onsets=True, digits=3)]
    course = list(_course(run, rows))
    findings = verdicts or course
    if lead and findings:
        first = re.sub(r"^(The|By|Nothing)\b", lambda word: word[0].lower(), findings[0])
        findings = [f"{lead}, {first}", *findings[1:]]
    parts = [paragraph(" ".join([*verdicts, *course]))]
    if rows:
        span = period(run.model.time_unit, run.time[0], run.time[-1])
        caption = f"{title}, {span}." + " A dashed black line is a limit." * bool(verdicts)
        parts.append(picture(plot_run(run, title=""), caption))
    cells = [(*row[:4], *(row[4:] if _has_peak(row) else ("", ""))) for row in rows]
    parts.append(_table(("name", "meaning", *summary.HEADING[2:]), cells))
    parts += [remark(left_out)] * bool(left_out)
    return Section(title, "".join(parts), tuple(findings), run.warnings)


def _has_peak(row: summary.Row) -> bool:
    return row.peak - max(row.start, row.final) > _LEVEL * abs(row.peak)


def _course(run: Run, rows: Sequence[summary.Row]) -> Iterator[str]:
    """The peaks of most interest, and the largest changes."""
    model, unit = run.model, run.model.time_unit
    limited = {limit.label for limit in model.limits}
    rows = [row for row in rows if np.isfinite(row[2:]).all()]
    outputs = set(model.outputs)
    # An output that merely repeats a state would say the same thing twice.
    told = {_rounded(row) for row in rows if row.name not in outputs}
    rows = [row for row in rows if row.name not in outputs or _rounded(row) not in told]
    peaked = [row for row in rows if _has_peak(row) and row.name not in limited]
    peaked = [row for row in peaked if _base(row) in model.infected] or peaked
    for row in sorted(peaked, key=lambda row: -row.peak)[:_MOST_PEAKS]:
        yield f"{_called(row)} peaks at {number(row.peak, 3)} {moment(unit, row.peak_time, 3)}."
    changed = [row for row in rows if number(row.start, 3) != number(row.final, 3)]
    changed = [row for row in changed if row.name not in outputs] or changed
    changed.sort(key=lambda row: -abs(row.final - row.start))
    changes = [
        f"{_called(row)} has {'risen' if row.final > row.start else 'fallen'} "
        f"from {number(row.start, 3)} to {number(row.final, 3)}"
        for row in changed[:_MOST_CHANGES]
        if abs(row.final - row.start) >= 0.05 * abs(changed[0].final - changed[0].start)
    ]
    if changes:
        yield f"By {moment(unit, run.time[-1]).partition(' ')[2]}, {listed(changes)}."
    elif not any(
        np.ptp(run[variable.name], axis=0).any() for variable in model.of_kind(Kind.STATE)
    ):
        advice = f" Give {model.inputs[0]} a schedule to move it." if model.inputs else ""
        yield f"Nothing changes: the model stays where it starts.{advice}"
    else:
        yield "The run ends close to where it starts."


def _rounded(row: summary.Row) -> tuple[str, ...]:
    return tuple(number(value, 8) for value in row[2:5])


def _base(row: summary.Row) -> str:
    return row.name.removeprefix("sum(").removesuffix(")").partition("[")[0]


def _called(row: summary.Row) -> str:
    plain = row.description in ("", row.name)
    return row.name if plain else f"{row.name} ({row.description})"


def source_section(experiment: Experiment, model: Model, keywords: Mapping[str, Any]) -> Section:
    """The command that makes this page again, the settings, and the model's text."""
    example = example_name(model)
    file = f"{PurePath(model.name).stem or 'model'}.epi"
    lead = "Run this command:" if example else f"Save the text below as {file}, and run:"
    method = "exact steps" if model.discrete else f"relative tolerance {number(experiment.rtol)}"
    settings = [
        ("Episteer", f"version {__version__}"),
        ("Horizon", period(model.time_unit, experiment.start, experiment.end)),
        ("Solver", method),
    ]
    parts = [
        paragraph(lead),
        code(command_line("report", example or file, **keywords)),
        table(("setting", "value"), settings),
        heading("The model's text"),
        *_texts(model),
    ]
    return Section("To reproduce this page", "".join(parts))


def _texts(model: Model) -> Iterator[str]:
    try:
        text = (model.text or write_model(model)).strip("\n")
        reads_files = re.search(r"(?m)^[^#\n]*\btable\s*\(", text)
        whole = write_model(model) if reads_files else None
    except ModelError as error:
        yield remark(f"This model cannot be written as text: {error.message}.")
        return
    lines = text.count("\n") + 1
    yield code(text) if lines <= _MOST_LINES_OPEN else _folded(f"All {lines:,} lines", text)
    if whole:
        yield _folded("The same model with its tables written out, which needs no files", whole)


def _folded(label: str, text: str) -> str:
    return f"<details><summary>{escaped(label)}</summary>{code(text)}</details>"
