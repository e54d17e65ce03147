"""A run in a table and in sentences: final values, peaks, and whether the limits hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from episteer.model.parts import Kind, Limit, Measure, Reduction, Variable
from episteer.simulation.failures import when
from episteer.simulation.measure import measured_values, request_for
from episteer.simulation.run import LimitCheck, Run
from episteer.text import called, instant, moment, number, period
from episteer.views.documents.blocks import Block, Table, aside, paragraph
from episteer.views.words import limits
from episteer.views.words.series import MOST_LINES, adds_up

HEADING = ("name", "", "start", "final", "peak", "peak time")
_MOST_ROWS = 40
_MOST_LIMITS = 6


class Row(NamedTuple):
    name: str
    description: str
    start: float
    final: float
    peak: float
    peak_time: float


class Verdict(NamedTuple):
    kept: bool
    sentence: str


def rows(run: Run) -> tuple[list[Row], str]:
    """A row for each state and output, and a remark if any is left out. Large groups are summed."""
    variables = (*run.model.of_kind(Kind.STATE), *run.model.of_kind(Kind.OUTPUT))
    roomy = len(run.names) <= _MOST_ROWS
    named = [pair for variable in variables for pair in _names(run, variable, roomy)]
    found = []
    for name, asked, description in named[:_MOST_ROWS]:
        series = run[asked]
        peak = run.peaks[name] if name == asked else run.peak(asked)
        found.append(Row(name, description, float(series[0]), float(series[-1]), *peak))
    left_out = len(set(run.names) - {row.name for row in found})
    return found, f"{left_out:,} of the {len(run.names):,} series are not listed." * bool(left_out)


def cells(run: Run, row: Row, digits: int = 6) -> list[str]:
    numbers = (number(x, digits) for x in row[2:-1])
    return [*row[:2], *numbers, instant(run.model.time_unit, row.peak_time, digits)]


def _names(run: Run, variable: Variable, roomy: bool) -> Iterator[tuple[str, str, str]]:
    """What to call each row, how to ask the run for it, and its description."""
    if variable.axes and not (roomy and variable.size <= MOST_LINES) and adds_up(run, variable):
        yield f"sum({variable.name})", f"sum(`{variable.name}`)", variable.description
    else:
        for element in variable.elements[: None if roomy else MOST_LINES]:
            yield element, element, variable.description


def verdicts(run: Run, *, onsets: bool = False, digits: int = 4) -> list[Verdict]:
    """A sentence on each limit, the broken ones first. With `onsets` it says when they break."""
    pairs = list(zip(run.model.limits, run.limits, strict=True))
    times = _onsets(run) if onsets and pairs else [None] * len(pairs)
    found = [
        Verdict(bool(check.kept), _sentence(run, limit, check, time, digits))
        for (limit, check), time in zip(pairs, times, strict=True)
    ]
    found.sort(key=lambda verdict: verdict.kept)
    if len(found) <= _MOST_LIMITS:
        return found
    rest = found[_MOST_LIMITS - 1 :]
    broken = sum(not verdict.kept for verdict in rest)
    closing = f"Of {len(rest):,} further limits, {broken:,} are broken."
    return [*found[: _MOST_LIMITS - 1], Verdict(not broken, closing)]


def _onsets(run: Run) -> list[float | None]:
    measures = [Measure(Reduction.ONSET, limit.excess) for limit in run.model.limits]
    request, numbers = request_for(measures)
    return measured_values(run._solve(request), request, measures, numbers)[0].tolist()


def _sentence(run: Run, limit: Limit, check: LimitCheck, onset: float | None, digits: int) -> str:
    unit = run.model.time_unit
    at = moment(unit, check.time, min(digits, 4))
    stated = called(limits.stated(check), limit.description)
    if limit.at_horizon:
        outcome = "holds" if check.kept else "is broken"
        return f"The limit {stated} {outcome}: it comes to {limits.worst_value(check, digits)}."
    variable = run.model.by_name.get(limit.label)
    subject = called(limit.label, variable.description if variable else "")
    extreme = f"{'peaks at' if limit.upper else 'falls to'} {limits.worst_value(check, digits)}"
    if check.kept:
        outcome = "holds"
    elif onset is None or not onset <= run.time[-1]:
        outcome = "is broken"
    else:
        since = "from the start" if onset == run._experiment.start else moment(unit, onset, 3)
        outcome = f"is broken {since}"
    return f"The limit {stated} {outcome}: {subject} {extreme} {at}."


def headline(run: Run) -> str:
    model = run.model
    span = period(model.time_unit, run.time[0], run.time[-1])
    if (seed := getattr(run, "seed", None)) is not None:
        span += f", one run with chance (seed {seed})"
    return f"{model.title or model.name}, {span}"


def caption(run: Run) -> str:
    what = "Run" if run.runs is None else f"{run.runs:,} runs"
    span = f"{when(run.model, run.time[0])} to {instant(run.model.time_unit, run.time[-1])}"
    return f"{what} of {(run.model.title or run.model.name)!r}, {span}"


def summary(run: Run) -> list[Block]:
    if run.runs is not None:
        return [paragraph(caption(run))]
    found, remark = rows(run)
    return [
        paragraph(headline(run)),
        Table(HEADING, [cells(run, row) for row in found], digits=6),
        aside(remark and f"{remark} --out and --json give them all."),
        paragraph(*(verdict.sentence for verdict in verdicts(run, digits=6))),
    ]
