"""The report's own sections: the model, a run of it, and how to make the page again."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from episteer.errors import ModelError
from episteer.language.writer import write_model
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.simulation.experiment import Experiment
from episteer.simulation.run import Run
from episteer.text import called, listed, moment, number, period
from episteer.version import __version__
from episteer.views.diagram.diagram import diagram_figure
from episteer.views.documents.blocks import Block, Code, Heading, Table, aside, paragraph
from episteer.views.plots.runs import plot_course
from episteer.views.plots.style import illustration
from episteer.views.report.command_line import command_line, example_name
from episteer.views.report.section import Section
from episteer.views.words import runs as summary

_MOST_PARAMS, _MOST_ELEMENTS = 60, 6
_MOST_PEAKS, _MOST_CHANGES = 2, 3
# A peak that stands out by less than this share would look like its neighbours once rounded.
_LEVEL = 1e-4


def model_section(experiment: Experiment, estimated: Collection[str] = ()) -> Section:
    """The flow diagram, and the params and inputs as the run starts with them."""
    model = experiment.declared
    variables = model.of_kind(Kind.PARAM) + model.of_kind(Kind.INPUT)
    rows = [_setting_row(experiment, variable, estimated) for variable in variables[:_MOST_PARAMS]]
    parts = [diagram_figure(model), _table(("name", "meaning", "value", "range", "note"), rows)]
    if len(variables) > _MOST_PARAMS:
        parts.append(aside(f"The model's text has {len(variables) - _MOST_PARAMS:,} more."))
    return Section("The model", parts)


def _setting_row(
    experiment: Experiment, variable: Variable, estimated: Collection[str]
) -> list[Any]:
    model = experiment.declared
    values = experiment.arrays[variable.name].ravel()
    if len(values) <= _MOST_ELEMENTS:
        value = "; ".join(number(each, 4) for each in values)
    else:
        ends = dict.fromkeys((number(values.min(), 4), number(values.max(), 4)))
        value = f"{' to '.join(ends)} ({len(values):,} values)"
    notes = ["input"] * (variable.kind is Kind.INPUT)
    for note, names in (
        ("estimated from the data", estimated),
        ("set for this report", set(experiment.overridden) - set(estimated)),
        ("scheduled for this report", experiment.schedules),
    ):
        if any(model.locate(name)[0].name == variable.name for name in names):
            notes.append(note)
    bounds = " to ".join(number(end, 4) for end in variable.bounds or ())
    return [variable.name, variable.description, value, bounds, ", ".join(notes)]


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Table:
    """Without the columns that are empty."""
    used = [at for at in range(len(header)) if any(row[at] != "" for row in rows)]
    return Table([header[at] for at in used], [[row[at] for at in used] for row in rows])


def run_section(run: Run, title: str, lead: str = "") -> Section:
    """A run in sentences, a plot and a table. `lead`, as in "Without action", opens the first."""
    rows, left_out = summary.rows(run)
    rows = list(_distinct(rows, set(run.model.outputs)))
    verdicts = [verdict.sentence for verdict in summary.verdicts(run, onsets=True, digits=3)]
    course = list(_course(run, rows))
    findings = verdicts or [" ".join(course)]
    if lead:
        first = re.sub(r"^(The|By|Nothing)\b", lambda word: word[0].lower(), findings[0])
        findings = [f"{lead}, {first}", *findings[1:]]
    parts: list[Block] = [paragraph(*findings, *(course if verdicts else ()))]
    if rows and not at_rest(run):
        span = period(run.model.time_unit, run.time[0], run.time[-1])
        caption = f"{lead or 'The run'}, {span}." + " A dashed black line is a limit." * bool(
            verdicts
        )
        parts.append(illustration(plot_course(run), caption))
    cells = [[*summary.cells(run, row, 4)[: 6 if _has_peak(row) else 4], "", ""] for row in rows]
    parts.append(_table(("name", "meaning", *summary.HEADING[2:]), cells))
    parts.append(aside(left_out))
    return Section(title, parts, tuple(findings), run.warnings)


def _has_peak(row: summary.Row) -> bool:
    return row.peak - max(row.start, row.final) > _LEVEL * abs(row.peak)


def _course(run: Run, rows: Sequence[summary.Row]) -> Iterator[str]:
    """The peaks of most interest, and the largest changes."""
    model, unit = run.model, run.model.time_unit
    limited = {limit.label for limit in model.limits}
    rows = [row for row in rows if np.isfinite(row[2:]).all()]
    outputs = set(model.outputs)
    peaked = [row for row in rows if _has_peak(row) and row.name not in limited]
    peaked = [row for row in peaked if _base(row) in model.infected] or peaked
    for row in sorted(peaked, key=lambda row: -row.peak)[:_MOST_PEAKS]:
        yield f"{called(*row[:2])} peaks at {number(row.peak, 3)} {moment(unit, row.peak_time, 3)}."
    changed = [row for row in rows if number(row.start, 3) != number(row.final, 3)]
    changed = [row for row in changed if row.name not in outputs] or changed
    changed.sort(key=lambda row: -abs(row.final - row.start))
    changes = [
        f"{called(*row[:2])} has {'risen' if row.final > row.start else 'fallen'} "
        f"from {number(row.start, 3)} to {_ending(row)}"
        for row in changed[:_MOST_CHANGES]
        if abs(row.final - row.start) >= 0.05 * abs(changed[0].final - changed[0].start)
    ]
    if changes:
        yield f"By {moment(unit, run.time[-1]).partition(' ')[2]}, {listed(changes)}."
    elif at_rest(run):
        yield "Nothing changes: the model stays where it starts."
    else:
        yield "The run ends close to where it starts."


def at_rest(run: Run) -> bool:
    variables = run.model.of_kind(Kind.STATE, Kind.OUTPUT)
    return all((run[each.name] == run[each.name][0]).all() for each in variables)


def _ending(row: summary.Row) -> str:
    return "almost 0" if 0 < abs(row.final) < _LEVEL * abs(row.start) else number(row.final, 3)


def _distinct(rows: Sequence[summary.Row], outputs: set[str]) -> Iterator[summary.Row]:
    """An output that repeats a state is left out, and one that repeats a sum stands for it."""

    def course(row: summary.Row) -> tuple[str, ...]:
        return tuple(number(value, 8) for value in row[2:5])

    named = {course(row) for row in rows if row.name in outputs}
    states = [row for row in rows if row.name not in outputs]
    states = [row for row in states if not (row.name.startswith("sum(") and course(row) in named)]
    told = set(map(course, states))
    yield from states
    yield from (row for row in rows if row.name in outputs and course(row) not in told)


def _base(row: summary.Row) -> str:
    return row.name.removeprefix("sum(").removesuffix(")").partition("[")[0]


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
    parts: list[Block] = [
        paragraph(lead),
        Code(command_line("report", example or file, **keywords)),
        Table(("setting", "value"), settings),
        Heading("The model's text"),
        *_texts(model),
    ]
    return Section("To reproduce this page", parts)


def _texts(model: Model) -> Iterator[Block]:
    try:
        text = (model.text or write_model(model)).strip("\n")
        reads_files = re.search(r"(?m)^[^#\n]*\btable\s*\(", text)
        whole = write_model(model) if reads_files else None
    except ModelError as error:
        yield aside(f"This model cannot be written as text: {error.message}.")
        return
    yield Code(text)
    if whole:
        label = "The same model with its tables written out, which needs no files"
        yield Code(whole, label, folded=True)
