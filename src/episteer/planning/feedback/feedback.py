"""Tuning a feedback rule of either kind, and finding what it applies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from episteer.errors import UsageError
from episteer.planning import tuning
from episteer.planning.feedback import mpc, threshold
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import EXACT_DIGITS, SLACK, rounded
from episteer.planning.problem.parameterization import merged
from episteer.planning.problem.policies import Replanning
from episteer.planning.problem.problem import Problem, pick_cases
from episteer.planning.problem.rules import Timing
from episteer.planning.problem.uncertainty import UncertaintySet
from episteer.planning.search.search import Proposal, search_plan
from episteer.planning.verify.replay import replay_plan
from episteer.planning.verify.verify import postponed, require_finished
from episteer.simulation.experiment import one_number
from episteer.text import percent


def tune_threshold(
    problem: Problem,
    uncertainty: UncertaintySet,
    watch: str | None,
    dwell: float | None,
    seed: int,
    points: int,
    grid: float | None = None,
) -> Proposal:
    dwell = formulation.duration(problem, _or_usual(problem, dwell), "dwell")
    if grid is not None:
        dwell = rounded(math.ceil(dwell / grid - SLACK) * grid, EXACT_DIGITS)
    form = threshold.Thresholds(problem, uncertainty.cases(), watch, Timing(dwell, grid))
    found = search_plan(form.problem, form, uncertainty, seed, points)
    assert found.point is not None
    rule, shown = form.rule(found.point), replace(problem, patience=found.shown.patience)
    schedule = threshold.applied_schedule(rule, problem)
    return replace(found, shown=shown, schedule=schedule, feedback=rule)


def mpc_rule(
    problem: Problem,
    hold: Any,
    delay: Any,
    margin: Any,
    minimize: str | None,
    max_change: Any = None,
    step: Any = None,
) -> Replanning:
    share = tuning.MARGINS[0] if margin is None else one_number(margin, "margin")
    if not 0 <= share <= tuning.MOST_MARGIN:
        raise UsageError(
            f"the margin is a share of the limit from 0 to {tuning.MOST_MARGIN}, not {share:g}"
        )
    return Replanning(
        formulation.duration(problem, _or_usual(problem, hold), "hold"),
        formulation.duration(problem, delay or 0, "delay", positive=False),
        share,
        minimize,
        tuple(control.name for control in problem.controls),
        *(None if x is None else float(x) for x in (max_change, step)),
    )


def tune_mpc(
    problem: Problem,
    uncertainty: UncertaintySet,
    rule: Replanning,
    truth: Mapping[str, Any],
    tune: bool,
) -> Proposal:
    """The schedule shown is the true system's. The cases of a set are laid over `truth`."""
    single = formulation.true_case(problem, truth)
    cases = {**pick_cases(single, [0] * uncertainty.size), **uncertainty.cases()}
    tried = []
    for margin in tuning.MARGINS if tune else (rule.margin,):
        controller = mpc.Controller(problem, replace(rule, margin=margin))
        loops = controller.loops(cases)
        found = replay_plan(controller.scheduled(cases, loops))
        require_finished(problem, found)
        extremes = found.judged(problem.aftermath)
        tried.append((extremes.excess.max(initial=0.0), margin, controller, loops, found))
        # A wider margin is no use once it has stopped helping.
        if extremes.holds.all() or (len(tried) > 1 and tried[-1][0] > 0.99 * tried[-2][0]):
            break
    _, margin, controller, loops, found = min(tried, key=lambda each: each[0])
    shown = controller.loops(single)[0] if uncertainty.columns else loops[0]
    times = controller.times.tolist()
    rows = zip(problem.controls, shown.levels.tolist(), strict=True)
    schedule = {control.name: merged(times, row, problem.end) for control, row in rows}
    warnings = mpc.stuck_warnings(problem.model, [loop.stuck for loop in loops])
    if found.overall.holds.all() and (late := postponed(controller.scheduled(cases, loops))):
        warnings.append(late)
    if margin != rule.margin:
        usual, needed = percent(rule.margin), percent(margin)
        warnings.append(f"a margin of {usual} was too small for this system, so it is {needed}")
    rule = replace(rule, margin=margin)
    return Proposal(problem.given(truth), schedule, cases, found, rule, warnings=tuple(warnings))


def _or_usual(problem: Problem, interval: float | None) -> float:
    return formulation.usual_interval(problem) if interval is None else interval
