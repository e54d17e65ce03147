"""From the arguments of `fit` to a likelihood that can be maximised."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from episteer.errors import UsageError
from episteer.fitting.bayes.priors import Prior
from episteer.fitting.likelihood.change_points import Step, read_steps, with_steps
from episteer.fitting.likelihood.likelihood import Likelihood, shaping_names
from episteer.fitting.likelihood.unknowns import (
    MAX_UNKNOWNS,
    Unknown,
    elements_of,
    make_unknown,
    read_free,
    value_of,
)
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.observe import observe, with_outputs
from episteer.fitting.observations.reports import Reporting, Reports
from episteer.model.expressions import names_in
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.model.values import starting_values
from episteer.simulation.schedules import Schedule, read_schedules
from episteer.tables.data import Data
from episteer.tables.selection import as_list

MAX_TIME = 1_000_000
NOTHING = "none"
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
    likelihood: Likelihood
    warnings: tuple[str, ...]
    # The keywords of `fit` that would make the same fit of other rows of `data`.
    keywords: Mapping[str, Any] = field(default_factory=dict)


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
    clock, series = observe(
        model,
        data,
        request.match,
        request.noise,
        request.start,
        request.reporting,
        request.values,
        warnings,
    )
    end = max(float(reports.rows.end[-1]) for reports in series)
    _require_near(end, clock)
    steps = read_steps(model, request.steps, clock, end)
    unknowns = _unknowns(model, request, steps, series)
    _require_known_intervals(model, series, unknowns)
    schedules = _known_schedules(model, request.inputs, unknowns, steps)
    _check_size(series, unknowns)
    stepped = model.memo(
        ("stepped", steps, *(unknowns[step.level] for step in steps)),
        lambda: with_steps(model, steps, unknowns),
    )
    observed, matched = with_outputs(stepped, series)
    values = dict(request.values or {})
    likelihood = Likelihood(
        observed, tuple(unknowns.values()), matched, values, schedules, request.threads
    )
    return Setup(model, stepped, data, clock, steps, end, likelihood, tuple(warnings))


def _unknowns(
    model: Model, request: Request, steps: Sequence[Step], series: list[Reports]
) -> dict[str, Unknown]:
    start = starting_values(model, request.values)
    if start.runs is not None:
        raise UsageError("a fit takes one value for each name, not a batch")
    levels = {step.level: step.target for step in steps}
    none = as_list(request.free) == [NOTHING] and NOTHING not in model.by_name
    free = {} if none else read_free(model, request.free, levels)
    if request.free is None:
        given = {element for name in request.values or () for element in elements_of(model, name)}
        schedules = read_schedules(model, request.inputs).items()
        given.update(name for name, schedule in schedules if schedule.times.min() <= model.start)
        given.update(x for name in _unused(model, series) for x in elements_of(model, name))
        free = {name: ends for name, ends in free.items() if name not in given}
    unknowns = {}
    for name in dict.fromkeys([*free, *levels]):
        like = levels.get(name, name)
        guess, ends = value_of(model, start.arrays, like), free.get(name) or free.get(like)
        prior = request.priors.get(name)
        if prior and not ends and not model.locate(like)[0].bounds:
            ends = prior.range(positive=guess >= 0)
        unknowns[name] = replace(make_unknown(model, like, guess, ends), name=name)
    if not unknowns and not none:
        params = ", ".join(v.name for v in model.of_kind(Kind.PARAM)[:20])
        hint = f"name them with --free; the params are {params}"
        raise UsageError("there is nothing to estimate", hint=hint)
    if len(unknowns) > MAX_UNKNOWNS:
        raise UsageError(f"the fit has {len(unknowns):,} unknowns; the limit is {MAX_UNKNOWNS}")
    return unknowns


def _unused(model: Model, series: list[Reports]) -> set[str]:
    """The params that serve only `observe` lines, when matches have taken their place."""
    if series[0].match.line or not model.observations:
        return set()
    read = {name for line in model.observations for arg in line.args for name in names_in(arg)}
    read = model.needs(read & model.by_name.keys(), tuple(Kind))
    read -= shaping_names(*with_outputs(model, series))
    return {name for name in read if model.by_name[name].kind is Kind.PARAM}


def _require_known_intervals(
    model: Model, series: Sequence[Reports], unknowns: Mapping[str, Unknown]
) -> None:
    for line in (reports.match.line for reports in series):
        if line and line.over is not None:
            for name in sorted(model.needs(names_in(line.over), (Kind.PARAM, Kind.LET))):
                if not unknowns.keys().isdisjoint(model.by_name[name].elements):
                    problem = f"'{name}' says how long a report covers, so it cannot be estimated"
                    raise UsageError(problem, line.span, "fix it with --set")


def _known_schedules(
    model: Model, inputs: Any, unknowns: Mapping[str, Unknown], steps: Sequence[Step]
) -> dict[str, Schedule] | None:
    schedules = read_schedules(model, inputs)
    for name, schedule in schedules.items():
        if schedule.runs is not None:
            raise UsageError("a fit takes one schedule for each name, not a batch")
        if any(step.target == name for step in steps):
            raise UsageError(f"'{name}' has both a schedule and steps", hint="give only one")
        if name in unknowns and schedule.times[0] <= model.start:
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
    spreads = sum(bool(reports.spread_name) for reports in series)
    if count > (most := min(MAX_REPORTS, MAX_REPORTS_BY_UNKNOWNS // max(1, len(unknowns)))):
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
