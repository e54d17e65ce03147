"""From the arguments of `fit` to a problem that can be searched."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from episteer.errors import UsageError
from episteer.fitting.clock import Clock
from episteer.fitting.matching import read_pairs, with_matches
from episteer.fitting.noise import NOISES, Noise, find_noise
from episteer.fitting.priors import Prior
from episteer.fitting.problem import Problem
from episteer.fitting.reports import Reporting, Reports, find_clock, make_reports
from episteer.fitting.stepping import Step, read_steps, with_steps
from episteer.fitting.unknowns import (
    MAX_UNKNOWNS,
    Unknown,
    elements_of,
    make_unknown,
    read_free,
    value_of,
)
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.model.values import starting_values
from episteer.simulation.schedules import Schedule, read_schedules
from episteer.tables.cells import folded, listed, positions_of, quoted
from episteer.tables.data import Data
from episteer.tables.selection import as_list

MAX_TIME = 1_000_000
MAX_REPORTS, MAX_REPORTS_BY_UNKNOWNS = 20_000, 200_000


@dataclass(frozen=True)
class Setup:
    """`model` is the user's, and `stepped` has the steps too. `end` is the last report's time."""

    model: Model
    stepped: Model
    data: Data
    clock: Clock
    steps: tuple[Step, ...]
    end: float
    problem: Problem
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Request:
    """The arguments of `fit` that say what is compared with what."""

    match: Any
    free: Any
    noise: Any
    start: Any
    steps: Any
    reporting: Reporting
    values: Any
    inputs: Any
    threads: int | None
    priors: Mapping[str, Prior]


def set_up(model: Model, data: Data, request: Request) -> Setup:
    warnings = [*model.warnings, *data.warnings]
    pairs = _pairs(model, data, request.match, warnings)
    _, matches = _observed(model, pairs)
    if request.reporting != Reporting() and not any(match.rises for match in matches):
        raise UsageError("interval and covers are for a column that is matched with new(...)")
    noises = _noises(request.noise, [column for _, column in pairs])
    clock = find_clock(model, data, matches, request.start, request.reporting)
    warnings += clock.doubts(data, request.start is not None)
    series = [
        make_reports(model, data, match, noise, clock, request.reporting, warnings)
        for match, noise in zip(matches, noises, strict=True)
    ]
    end = max(float(reports.rows.end[-1]) for reports in series)
    _require_near(end, clock)
    steps = read_steps(model, request.steps, clock, end)
    unknowns = _unknowns(model, request, steps)
    schedules = _known_schedules(model, request.inputs, unknowns, steps)
    _check_size(series, unknowns)
    stepped = model.memo(
        ("stepped", steps, *(unknowns[step.level] for step in steps)),
        lambda: with_steps(model, steps, unknowns),
    )
    observed, matches = _observed(stepped, pairs)
    series = [replace(r, match=match) for r, match in zip(series, matches, strict=True)]
    values = dict(request.values or {})
    problem = Problem(
        observed, tuple(unknowns.values()), tuple(series), values, schedules, request.threads
    )
    return Setup(model, stepped, data, clock, steps, end, problem, tuple(warnings))


def _observed(model: Model, pairs: list[tuple[str, str]]) -> tuple[Model, list[Any]]:
    return model.memo(("observed", *pairs), lambda: with_matches(model, pairs))


def _pairs(model: Model, data: Data, match: Any, warnings: list[str]) -> list[tuple[str, str]]:
    pairs = [(text, data.find(column)) for text, column in read_pairs(match)]
    if not pairs:
        # Not outputs: a total called `cases` must not be taken for a column of new cases.
        pairs = [(name, name) for name in model.states if name in data.values]
        if not pairs:
            raise UsageError(
                "say what the data measure",
                hint='give --match I=COLUMN, or --match "new(FLOW)=COLUMN"; the columns are '
                + listed(list(data.values), 12),
            )
        names = listed([name for name, _ in pairs])
        warnings.append(f"no --match was given, so {names} were matched to the states so named")
    columns = [column for _, column in pairs]
    for column in columns:
        if columns.count(column) > 1:
            raise UsageError(f"{quoted(column)} is matched twice, so it would count twice")
    return pairs


def _noises(noise: Any, columns: list[str]) -> list[Noise]:
    """From a name, `{"deaths": "poisson"}`, or texts such as `["negbin", "deaths=poisson"]`."""
    if isinstance(noise, Mapping):
        given = list(noise.items())
    else:
        given = [str(text).rpartition("=")[::2] for text in as_list(noise)]
    general = {folded(str(name)): find_noise(name) for column, name in given if column == ""}
    if len(general) > 1:
        hint = "name the column, as in --noise deaths=poisson"
        raise UsageError("more than one noise is given for all series", hint=hint)
    chosen = dict.fromkeys(columns, next(iter(general.values()), NOISES["normal"]))
    for column, name in given:
        if column != "":
            found = positions_of(str(column), columns)
            if not found:
                raise UsageError(f"a noise is given for {quoted(column)}, which is not matched")
            chosen[columns[found[0]]] = find_noise(name)
    return list(chosen.values())


def _unknowns(model: Model, request: Request, steps: Sequence[Step]) -> dict[str, Unknown]:
    start = starting_values(model, request.values)
    if start.runs is not None:
        raise UsageError("a fit takes one value for each name, not a batch")
    levels = {step.level: step.target for step in steps}
    free = read_free(model, request.free, levels)
    if request.free is None:
        given = {element for name in request.values or () for element in elements_of(model, name)}
        schedules = read_schedules(model, request.inputs).items()
        given.update(name for name, schedule in schedules if schedule.times.min() <= 0)
        free = {name: ends for name, ends in free.items() if name not in given}
    unknowns = {}
    for name in dict.fromkeys([*free, *levels]):
        like = levels.get(name, name)
        guess, ends = value_of(model, start.arrays, like), free.get(name) or free.get(like)
        prior = request.priors.get(name)
        if prior and not ends and not model.locate(like)[0].bounds:
            ends = prior.range(positive=guess >= 0)
        unknowns[name] = replace(make_unknown(model, like, guess, ends), name=name)
    if not unknowns:
        params = ", ".join(v.name for v in model.of_kind(Kind.PARAM)[:20])
        hint = f"name them with --free; the params are {params}"
        raise UsageError("there is nothing to estimate", hint=hint)
    if len(unknowns) > MAX_UNKNOWNS:
        raise UsageError(f"the fit has {len(unknowns):,} unknowns; the limit is {MAX_UNKNOWNS}")
    return unknowns


def _known_schedules(
    model: Model, inputs: Any, unknowns: Mapping[str, Unknown], steps: Sequence[Step]
) -> dict[str, Schedule] | None:
    schedules = read_schedules(model, inputs)
    for name, schedule in schedules.items():
        if schedule.runs is not None:
            raise UsageError("a fit takes one schedule for each name, not a batch")
        if any(step.target == name for step in steps):
            raise UsageError(f"'{name}' has both a schedule and steps", hint="give only one")
        if name in unknowns and schedule.times[0] <= 0:
            hint = "leave it out of --free, or use --steps to estimate its levels"
            raise UsageError(f"'{name}' follows a schedule from the start", hint=hint)
    return schedules or None


def _require_near(end: float, clock: Clock) -> None:
    if end > MAX_TIME:
        raise UsageError(
            f"the last report, at {clock.show(end)}, is the model's time {end:,.0f}; the limit is "
            f"{MAX_TIME:,}",
            hint="check that time and --start, or give the model a longer unit of time",
        )


def _check_size(series: Sequence[Reports], unknowns: Mapping[str, Unknown]) -> None:
    count = sum(len(reports.observed) for reports in series)
    spreads = sum(bool(reports.noise.spread_name) for reports in series)
    if count > (most := min(MAX_REPORTS, MAX_REPORTS_BY_UNKNOWNS // len(unknowns))):
        raise UsageError(
            f"the fit has {count:,} reports; with these unknowns, the limit is {most:,}",
            hint="keep fewer rows with --from and --to, or add them up by week",
        )
    if count < len(unknowns) + spreads:
        noise = " and the size of the noise" * bool(spreads)
        raise UsageError(
            f"too few reports ({count}) to estimate {', '.join(unknowns)}{noise}",
            hint="free fewer names, or give more data",
        )
