"""From a problem and a doubt to a plan that fresh futures confirm."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.errors import NumericalError, UsageError
from episteer.fitting.curves.horizon import next_rows
from episteer.fitting.result import Fit
from episteer.model.arrays import ArrayEvaluator
from episteer.model.parts import Kind
from episteer.planning.plan import FOUND
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import SLACK, Control
from episteer.planning.problem.parameterization import Phases, Stepped
from episteer.planning.problem.policies import Replanning
from episteer.planning.problem.problem import Problem
from episteer.planning.problem.rules import Timing
from episteer.planning.risk.doubt import COMING_REPORTS, Doubt, levels_seen, runs_to_confirm
from episteer.planning.risk.futures import (
    Futures,
    Lived,
    Outcomes,
    Risk,
    Schedules,
    as_batch,
    watched,
)
from episteer.planning.risk.replanning import Estimating, Outbreaks
from episteer.planning.risk.result import AS_NOW, BAND, FIXED, Prospect, RiskPlan, Sign
from episteer.planning.risk.search import Search
from episteer.planning.risk.totals import gathering
from episteer.planning.storage import StoredPlan
from episteer.planning.verify.infeasibility import NOT_FOUND
from episteer.planning.verify.replay import signs
from episteer.planning.verify.rivals import IDLE, OWN
from episteer.progress import announce
from episteer.simulation.filtering.particles import Paths
from episteer.simulation.run import LimitCheck
from episteer.text import number, percent

_RUNS_OF_A_RIVAL = 4000


def plan_at_risk(
    doubt: Doubt,
    problem: Problem,
    own: Problem | None,
    forms: Sequence[Stepped],
    name: str,
    stored: StoredPlan,
    warnings: Sequence[str],
    seed: int,
) -> RiskPlan:
    """`own` has the user's plan, and `stored` all but the schedule."""
    rng = np.random.default_rng(seed)
    searched, _ = doubt.futures(problem, _seed(rng))
    fresh, doubts = doubt.futures(problem, _seed(rng))
    if doubt.fit is not None:
        problem, forms = _from_levels_in_force(fresh, forms)
        searched, fresh = (replace(each, problem=problem) for each in (searched, fresh))
    tried = [_confirmed(doubt, searched, fresh, form, doubt.runs, rng) for form in forms]
    schedule, found = min(
        tried, key=lambda each: (max(each[1].broken.mean(), doubt.risk), each[1].mean_cost()[0])
    )
    ways = {IDLE: as_batch([fresh.idle])}
    if doubt.fit is not None:
        ways[AS_NOW if own is None else OWN] = {}
    elif own is not None:
        ways[OWN] = _own_schedules(problem, own)
    ways[FOUND], luck = as_batch([schedule]), _seed(rng)
    some = fresh.particles.sample(_RUNS_OF_A_RIVAL, luck)
    paths = {way: fresh.filter.ahead(some, problem.end, inputs=x) for way, x in ways.items()}
    outcomes = {way: fresh.concluded([x.measures], x.particles) for way, x in paths.items()}
    if AS_NOW in paths and np.array_equal(outcomes[AS_NOW].effort, outcomes[IDLE].effort):
        del paths[AS_NOW]
    lived = {
        way: Lived(outcomes[way], x.time, {name: x[name][0] for name in watched(problem)})
        for way, x in paths.items()
    }
    prospects = _prospects(problem, lived | {FOUND: lived[FOUND]._replace(outcomes=found)}, doubt)
    said = [*_still_true(warnings, problem), *doubts, *_better_rivals(prospects, doubt.risk)]
    plan = _plan(doubt, fresh, name, replace(stored, schedule=schedule), found, prospects, said)
    now = {x.label: np.nanquantile(fresh.particles[x.label], BAND) for x in problem.limits}
    if doubt.fit is None:
        return replace(plan, present=now)
    return replace(
        plan,
        warnings=tuple(dict.fromkeys((*doubt.fit.warnings, *plan.warnings))),
        present=now,
        signs=tuple(_signs(doubt.fit, paths[FOUND], outcomes[FOUND].broken[0])) * plan.feasible,
        seen=levels_seen(doubt.fit, problem),
    )


def replan_on_reports(
    doubt: Doubt,
    problem: Problem,
    rule: Replanning,
    truth: Mapping[str, Any] | None,
    stored: StoredPlan,
    warnings: Sequence[str],
    seed: int,
) -> RiskPlan:
    """The schedule shown is that of an outbreak of middling cost."""
    rng = np.random.default_rng(seed)
    outbreaks = Outbreaks(problem, doubt, rule, truth or {}, _seed(rng))
    believed = outbreaks.believed()
    forms, _ = formulation.stepped_forms(problem, None, None, None, Timing())
    fixed, _ = _confirmed(doubt, believed, believed, forms[-1], runs_to_confirm(doubt.risk), rng)
    ways = {IDLE: outbreaks.under(believed.idle), FIXED: outbreaks.under(fixed)}
    ways[FOUND], schedules = outbreaks.steered(fixed)
    found, prospects = ways[FOUND].outcomes, _prospects(problem, ways, doubt)
    middling = schedules[np.argsort(found.cost[0])[len(schedules) // 2]]
    stored = replace(stored, schedule=middling, feedback=Estimating(**vars(rule)))
    return _plan(doubt, believed, "mpc", stored, found, prospects, [*warnings, *outbreaks.warnings])


def _from_levels_in_force(
    futures: Futures, forms: Sequence[Stepped]
) -> tuple[Problem, list[Stepped]]:
    """The first change counts from the measures now in force."""

    def resumed(controls: Sequence[Control]) -> tuple[Control, ...]:
        return tuple(replace(x, previous=futures.level_now(x.name)) for x in controls)

    problem = replace(futures.problem, controls=resumed(futures.problem.controls))
    if any(control.in_force != control.default for control in problem.controls):
        # To lift them while the plan waits would be a change too.
        forms = [form for form in forms if not (isinstance(form, Phases) and form.waits)]
    forms = [form.remade(resumed(form.controls), form.grid) for form in forms]
    for form in forms:
        kept = form.constant(np.array([[x.share(x.in_force)] for x in form.controls]))
        kept[form.first_time :] = 0.5
        for control, levels in zip(problem.controls, form.levels(kept[None]), strict=True):
            if not _within_reach(control, levels[0, 0]):
                raise UsageError(
                    f"'{control.name}' is at {control.in_force:g} now, so a plan of this form "
                    f"cannot end at {control.default:g} by changes of at most {control.change:g}",
                    hint="allow more steps, with --phases or --hold",
                )
    return problem, forms


def _within_reach(control: Control, level: float) -> bool:
    return abs(level - control.in_force) <= control.change * (1 + SLACK)


def _still_true(warnings: Sequence[str], problem: Problem) -> list[str]:
    """Events that are over before the plan begins do not override it."""
    values = ArrayEvaluator(problem.model, problem.experiment().arrays)
    over = all(
        x.timed and x.period is None and values.expression(x.trigger).max() <= problem.start
        for x in problem.model.events
    )
    return [each for each in warnings if not (over and each.startswith("an event in the model"))]


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1 << 31))


def _confirmed(
    doubt: Doubt,
    searched: Futures,
    fresh: Futures,
    form: Stepped,
    runs: int,
    rng: np.random.Generator,
) -> tuple[Schedules, Outcomes]:
    """The first plan that holds often enough in `fresh`, or else the last one tried."""
    problem, idle, spare = searched.problem, searched.idle, None
    allowed = all(x.allows(x.default) and _within_reach(x, x.default) for x in problem.controls)
    if allowed and searched.judge([idle], runs // 8, _seed(rng)).broken.mean() <= doubt.risk:
        without = fresh.judge([idle], runs, _seed(rng))
        spare = (idle, without) if without.broken.mean() <= doubt.risk else None
    if spare and problem.terms == (problem.effort,):
        return spare
    for schedule in Search(searched, form, doubt.risk, runs, rng).proposals():
        announce("confirming the plan on fresh runs")
        found = fresh.judge([schedule], runs, _seed(rng))
        if holds := found.broken.mean() <= doubt.risk:
            break
    if spare and (not holds or spare[1].mean_cost()[0] <= found.mean_cost()[0]):
        return spare
    if found.failed.all():
        raise NumericalError("every run fails, under the best plan found")
    return schedule, found


def _own_schedules(problem: Problem, own: Problem) -> dict[str, Any]:
    experiment, found = own.experiment(), {}
    for control in problem.controls:
        variable, position = problem.model.locate(control.name)
        level = float(experiment.arrays[variable.name][position or ...].ravel()[0])
        steps = [(problem.start, level)]
        if (schedule := own.inputs.get(control.name)) is not None:
            steps += zip(np.maximum(schedule.times, problem.start), schedule.levels, strict=True)
        found[control.name] = tuple(steps)
    return as_batch([found])


def _prospects(problem: Problem, ways: Mapping[str, Lived], doubt: Doubt) -> dict[str, Prospect]:
    label = _checks(problem, ways[FOUND].outcomes, doubt.risk)[1].label
    return {
        way: Prospect(
            problem.sign * float(found.mean_cost()[0]),
            Risk.of(found.broken[0], related=doubt.fit is not None),
            _band(found.worst[0] * signs(problem.limits)),
            time,
            _band(values[label]),
            float(found.broken_during.mean()),
            {name: _band(values[name])[1] for name in gathering(problem.model)},
        )
        for way, (found, time, values) in ways.items()
    }


def _band(runs: np.ndarray) -> np.ndarray:
    """A run that fails counts for the risk alone."""
    whole = runs[np.isfinite(runs).all(axis=1)]
    return np.quantile(whole if len(whole) else runs, BAND, axis=0)


def _checks(
    problem: Problem, found: Outcomes, risk: float
) -> tuple[tuple[LimitCheck, ...], LimitCheck]:
    """Each limit in the run that the share `risk` of runs is worse than, and the tightest."""
    gaps = np.nan_to_num(found.worst[0] - found.bound[0], nan=np.inf)
    runs = np.argsort(gaps, axis=0)[len(gaps) - 1 - int(risk * len(gaps) + 1e-9)]
    checks = []
    for at, (limit, sign) in enumerate(zip(problem.limits, signs(problem.limits), strict=True)):
        bound, worst = (float(sign * x[0, runs[at], at]) for x in (found.bound, found.worst))
        kept = bool(found.kept[0, runs[at], at])
        checks.append(LimitCheck(limit.label, limit.upper, bound, worst, np.nan, kept))
    on_states = [problem.on_states(limit) for limit in problem.limits]
    return tuple(checks), checks[np.lexsort((on_states, (~found.kept[0]).mean(axis=0)))[-1]]


def _better_rivals(prospects: Mapping[str, Prospect], risk: float) -> Iterator[str]:
    found = prospects[FOUND]
    for way in prospects.keys() & {OWN, AS_NOW}:
        other = prospects[way]
        if other.risk.high <= risk < found.risk.chance:
            yield f"{way} meets the risk at a cost of {number(other.cost, 4)}, unlike this answer"


def _signs(fit: Fit, paths: Paths, broken: np.ndarray) -> Iterator[Sign]:
    for at, rows in next_rows(fit.setup, COMING_REPORTS):
        column = fit.setup.likelihood.series[at].column
        drawn = paths.reports[column]
        for end, reports in zip(drawn.time, drawn.draws[0].T, strict=True):
            # A file may name a week by its first day.
            time = rows.at[np.abs(rows.end - end).argmin()]
            if np.isnan(reports).all():
                continue
            low, high = np.nanquantile(reports, [BAND[0], BAND[-1]], method="inverted_cdf")
            risks = (
                broken[x].mean() if x.any() else np.nan for x in (reports < low, reports > high)
            )
            yield Sign(column, *map(float, (time, low, high, *risks)))


def _plan(
    doubt: Doubt,
    futures: Futures,
    form: str,
    stored: StoredPlan,
    found: Outcomes,
    prospects: Mapping[str, Prospect],
    warnings: Sequence[str],
) -> RiskPlan:
    problem, feasible = futures.problem, prospects[FOUND].risk.chance <= doubt.risk
    checks, tightest = _checks(problem, found, doubt.risk)
    if failed := float(found.failed.mean()):
        warnings = [*warnings, f"{percent(failed)} of the runs fail, and count as breaking a limit"]
    # A limit on the states that is passed already, whatever is done.
    passed = np.zeros(futures.particles.count, dtype=bool)
    for limit, check in zip(problem.limits, checks, strict=True):
        if not limit.at_horizon and not problem.reads(limit.value, Kind.INPUT):
            gap = futures.particles[limit.label][0] - check.bound
            passed |= gap > 0 if limit.upper else gap < 0
    return RiskPlan(
        form=form,
        feasible=feasible,
        cost=prospects[FOUND].cost,
        limits=checks,
        warnings=tuple(warnings),
        _problem=problem,
        _stored=replace(stored, feasible=feasible),
        _tightest=tightest,
        _only_aftermath=not feasible and prospects[FOUND].during <= doubt.risk,
        cause=None if feasible else "start" if passed.mean() > doubt.risk else NOT_FOUND,
        allowed=doubt.risk,
        method=futures.filter.process.method,
        prospects=prospects,
        last_time=futures.last_time,
        fit=doubt.fit,
    )
