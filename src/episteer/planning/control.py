"""`control`: from a model and its limits to a plan that the replay confirms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.dates import calendar_of
from episteer.errors import UsageError, did_you_mean
from episteer.model.model import Model
from episteer.planning.feedback import mpc, threshold
from episteer.planning.feedback.feedback import mpc_rule, tune_mpc, tune_threshold
from episteer.planning.plan import Plan
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import SLACK, NothingToPlan, as_names
from episteer.planning.problem.parameterization import Hold, Phases, Stepped, steps_of
from episteer.planning.problem.policies import Rule
from episteer.planning.problem.problem import Problem, case_count
from episteer.planning.problem.rules import Timing, narrowed, with_level_rules
from episteer.planning.problem.uncertainty import (
    FINE,
    UncertaintySet,
    nearby_scenarios,
    read_uncertainty,
)
from episteer.planning.risk.small_counts import chance_warnings
from episteer.planning.search.robust import robust_plan
from episteer.planning.search.search import Proposal, search_plan
from episteer.planning.search.sturdy import plain_proposal, sturdy_proposal
from episteer.planning.search.trade_off import MAX_POINTS
from episteer.planning.storage import StoredPlan
from episteer.planning.tuning import QUICK_EFFORT
from episteer.planning.verify.infeasibility import NOT_FOUND
from episteer.planning.verify.replay import Replay, standing
from episteer.planning.verify.rivals import better_rivals
from episteer.planning.verify.verify import verify
from episteer.simulation.experiment import whole_number
from episteer.text import listed, number

_FEEDBACK = {
    "threshold": ("watch", "dwell", "levels", "max_change", "round", "grid"),
    "mpc": ("truth", "delay", "margin", "hold", "dwell", "max_change", "round", "grid"),
}
_FORMS = ("phases", "hold", "window")


def control(
    model: Model,
    *,
    keep: str | Sequence[str] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    phases: int | None = None,
    hold: float | None = None,
    window: float | None = None,
    levels: Any = None,
    feedback: str | None = None,
    move: str | Sequence[str] | None = None,
    as_input: Any = None,
    vary: Any = None,
    scenarios: Any = None,
    balance: str | None = None,
    watch: str | None = None,
    dwell: float | None = None,
    max_change: float | None = None,
    grid: float | None = None,
    round: float | None = None,
    truth: Mapping[str, Any] | None = None,
    delay: float | None = None,
    margin: float | None = None,
    risk: float | None = None,
    method: str | None = None,
    dt: float | None = None,
    data: Any = None,
    observe: bool = False,
    aftermath: bool = True,
    trade_off: int | None = None,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int | None = None,
    **fitting: Any,
) -> Plan:
    """The least costly plan that keeps the model's limits, or those in `keep`.

    The cost is the integral of the inputs' sum, or `minimize`: a weighted sum of `integral(x)`,
    `peak(x)` and `final(x)`. `maximize` raises such a sum instead. A limit may be on a final value
    or an integral too.

    The plan has `phases` (three unless told), or changes every `hold`, or is one `window` of that
    length. Changes are `dwell` apart or more, at most `max_change`, and on multiples of `grid`.
    Levels are multiples of `round`, or those in `levels`. `move` names the inputs to move, and
    `as_input` gives params a range to be moved in, as in `{"beta": (0.1, 0.5)}`. A schedule in
    `inputs` for an input that is moved is the user's own plan, for comparison.

    With `vary` or `scenarios`, as in `stress`, it is one plan for all the cases. The limits must
    hold after the horizon too, with the inputs at their defaults, unless `aftermath` is False.

    `feedback="threshold"` tunes a rule that acts on `watch`.
    `feedback="mpc"` replans every `hold`, from the state of `delay` ago of a system with the
    values `truth`, and aims the share `margin` short of each limit.

    With `risk`, the limits may break in that share of runs with chance (`method`, `dt`), or of the
    futures that agree with `data`. `fitting` takes the keywords of `fit`, and the plan begins at
    the last report. With `observe`, mpc sees only the reports of the model's `observe` lines.

    `trade_off` asks for that many points of cost against cap. That no plan was found is no error:
    see `feasible`, `cause` and `lowest_cap`.
    """
    arguments = dict(locals())
    shapes = {"phases": phases, "hold": hold, "window": window, "levels": levels}
    shapes |= {"dwell": dwell, "max_change": max_change, "grid": grid, "round": round}
    feedback_flags = {
        "watch": watch,
        "truth": truth,
        "delay": delay,
        "margin": margin,
    }
    form_name = _form_name(feedback, shapes, feedback_flags)
    seed = whole_number(0 if seed is None else seed, "seed", least=0)
    points = _trade_off_points(trade_off)
    doubt = None
    if observe or fitting or any(x is not None for x in (risk, method, dt, data)):
        # They bring in all of fitting, which takes longer to load than a plain plan to find.
        from episteer.planning.risk.advice import plan_at_risk, replan_on_reports
        from episteer.planning.risk.doubt import read_doubt

        doubt = read_doubt(model, arguments, fitting)
    if doubt:
        model, until = doubt.dated(model, until)
    model, others, ranges = formulation.with_inputs(model, as_input, values)
    defaults = {name: x for name, x in (values or {}).items() if name not in others}
    fixed = formulation.fixed_problem(model, keep, until, others, inputs, aftermath, threads)
    fixed = doubt.from_now(fixed) if doubt else fixed
    usual = mpc.FEW_CASES if feedback == "mpc" else FINE
    uncertainty = read_uncertainty(fixed, vary, scenarios, balance, seed=seed, usual=usual)
    problem = formulation.with_controls(
        fixed, minimize, move, levels, ranges, list(uncertainty.columns), maximize
    )
    problem = with_level_rules(problem, max_change, round)
    timing = formulation.read_timing(problem, dwell, grid)
    minimize = minimize if maximize is None else f"-({maximize})"
    if not problem.limits and minimize is None:
        hint = 'give a limit, as in --keep "I <= 0.1", or an aim, as in --minimize "peak(I)"'
        raise NothingToPlan("there is no limit to keep and nothing to minimize", hint=hint)
    warnings = [*uncertainty.warnings, *formulation.control_warnings(problem, minimize is None)]
    form = own = None
    if (fixed.values.keys(), fixed.inputs.keys()) != (problem.values.keys(), problem.inputs.keys()):
        own = replace(problem, values=fixed.values, inputs=fixed.inputs)
    stored = StoredPlan(
        {},
        keep=None if keep is None else as_names(keep, "keep"),
        until=None if until is None else problem.end,
        aftermath=fixed.aftermath,
        as_input=ranges,
        set_values={
            n: np.asarray(x, float).tolist() for n, x in {**defaults, **problem.values}.items()
        },
        inputs=steps_of(problem.inputs),
        calendar=calendar_of(model.time_unit),
    )
    if feedback == "mpc":
        interval = _replanning_interval(problem, hold, timing)
        rule = mpc_rule(problem, interval, delay, margin, minimize, max_change, round)
        if doubt:
            return replan_on_reports(doubt, problem, rule, truth, stored, warnings, seed)
        found = tune_mpc(problem, uncertainty, rule, truth or {}, margin is None)
    elif feedback == "threshold":
        switching = replace(problem, controls=tuple(map(narrowed, problem.controls)))
        found = tune_threshold(switching, uncertainty, watch, dwell, seed, points, timing.grid)
    else:
        forms, notes = formulation.stepped_forms(problem, phases, hold, window, timing)
        if doubt:
            warnings += notes
            return plan_at_risk(doubt, problem, own, forms, form_name, stored, warnings, seed)
        found, form = _best_variant(problem, forms, uncertainty, seed, points)
        warnings += notes
    if feedback is None:
        found = _or_a_rival(found, own, form)
    if points and found.trade_off is None:
        why = " for mpc" if feedback == "mpc" else ", since no cap on the states changes the cost"
        warnings.append(f"there is no trade-off curve{why}")
    stored = replace(stored, schedule=found.schedule, feedback=found.feedback)
    plan = replace(verified(problem, form_name, found, stored, warnings), _form=form)
    if plan.cause == NOT_FOUND and problem.aftermath:
        nearest = found.replay
        if form is not None and not nearest.during.holds.all():
            nearest = _without_aftermath(problem, form, uncertainty, seed)
        plan = replace(plan, _only_aftermath=bool(nearest.during.holds.all()))
    if own is not None:
        plan = replace(plan, _own=own.given(truth))
    if uncertainty.columns:
        whole_set = (
            {"vary": uncertainty.axes} if uncertainty.axes else {"scenarios": uncertainty.columns}
        )
        checked = uncertainty.describe()
        if case_count(found.cases) > uncertainty.size:
            checked += ", and the worst found between them; a sample is not a proof"
        plan = replace(plan, checked=checked, _set={**whole_set, "balance": balance})
    return replace(plan, warnings=(*plan.warnings, *chance_warnings(plan)))


def sturdy_plan(cheapest: Plan, seed: int = 0) -> Plan | None:
    """A plan of the same form in plain numbers that holds in the nearby cases, if one is found.

    `cheapest` must be a feasible schedule. If it was made for a set of cases, those are the ones.
    """
    problem, form, point = cheapest._problem, cheapest._form, cheapest._point
    assert form is not None
    applied = problem.given(inputs=cheapest.schedule)
    if point is None:
        idle = form.constant(form.rest())
        point = form.averaged(applied.inputs) if isinstance(form, Hold) else idle
    nearby = {} if cheapest._set else nearby_scenarios(applied)
    if cheapest._set:
        vary, scenarios, balance = map(cheapest._set.get, ("vary", "scenarios", "balance"))
        whole = read_uncertainty(problem, vary, scenarios, balance, seed=seed)
        found = plain_proposal(problem, form, [point], whole, seed)
    else:
        found = sturdy_proposal(problem, form, point, nearby, seed)
    if found is None:
        return None
    stored = replace(cheapest._stored, schedule=found.schedule)
    plan = replace(verified(problem, cheapest.form, found, stored, ()), _own=cheapest._own)
    plan = replace(plan, warnings=(*plan.warnings, *chance_warnings(plan)))
    if not nearby:
        return replace(plan, checked=cheapest.checked, _set=cheapest._set)
    params = listed(list(nearby), "or")
    return replace(plan, checked=f"the model's own case, and with {params} 10% lower and higher")


def _form_name(feedback: Any, shapes: Mapping[str, Any], tuning: Mapping[str, Any]) -> str:
    given = [name for name, value in {**shapes, **tuning}.items() if value is not None]
    if feedback is not None:
        if not isinstance(feedback, str) or feedback not in _FEEDBACK:
            message = f"feedback must be threshold or mpc, not {feedback!r:.60}"
            raise UsageError(message, hint=did_you_mean(str(feedback), _FEEDBACK))
        if unfit := [name for name in given if name not in _FEEDBACK[feedback]]:
            raise UsageError(f"{unfit[0]} does not go with the feedback {feedback}")
        return feedback
    if unfit := [name for name in given if name in tuning]:
        kind = next(kind for kind, names in _FEEDBACK.items() if unfit[0] in names)
        raise UsageError(f"{unfit[0]} is for feedback", hint=f"add --feedback {kind}")
    forms = [name for name in given if name in _FORMS]
    if len(forms) > 1:
        raise UsageError(f"give either {forms[0]} or {forms[1]}, not both")
    return forms[0] if forms else "phases"


def _replanning_interval(problem: Problem, hold: float | None, timing: Timing) -> float:
    if hold is None:
        hold, unit = max(formulation.usual_interval(problem), timing.dwell), timing.grid
        hold = hold if unit is None else math.ceil(hold / unit - SLACK) * unit
    formulation.require_timely(timing, formulation.duration(problem, hold, "hold"), "hold")
    return hold


def _trade_off_points(trade_off: Any) -> int:
    points = whole_number(trade_off, "trade_off", least=2) if trade_off else 0
    if points > MAX_POINTS:
        raise UsageError(f"a trade-off has at most {MAX_POINTS} points, not {points:,}")
    return points


def _best_variant(
    problem: Problem, forms: Sequence[Stepped], uncertainty: UncertaintySet, seed: int, points: int
) -> tuple[Proposal, Stepped]:
    tried: list[tuple[Proposal, Stepped]] = []
    for form in forms:
        # A plan that waits longer than the dwell anyway gains nothing from a shorter wait.
        if not (tried and isinstance(form, Phases) and form.waits and _waits(tried[-1][0], form)):
            tried.append((search_plan(problem, form, uncertainty, seed, points), form))
    found, form = min(tried, key=lambda each: standing(problem, each[0].replay))
    return replace(found, exact=found.exact and len(forms) == 1), form


def _waits(found: Proposal, form: Phases) -> bool:
    due = form.start + form.dwell * (1 + SLACK)
    early = ((x, step) for x in form.controls for step in found.schedule[x.name] if step[0] <= due)
    return all(level == control.default for control, (_, level) in early)


def _without_aftermath(
    problem: Problem, form: Stepped, uncertainty: UncertaintySet, seed: int
) -> Replay:
    shorter, rng = replace(problem, aftermath=False), np.random.default_rng(seed)
    return robust_plan(shorter, form, uncertainty, rng, effort=QUICK_EFFORT).replay


def _or_a_rival(found: Proposal, own: Problem | None, form: Stepped | None) -> Proposal:
    """The answer is never worse than a plan of its form that was seen to hold."""
    problem = found.shown
    rivals = better_rivals(problem, own, form, found.cases, found.replay)
    if rival := next((each for each in rivals if each.admissible), None):
        said = f"the search found nothing as good as {rival.name}, so that is the answer"
        found = replace(found, schedule=rival.schedule, replay=rival.replay, exact=False)
        found = replace(found, warnings=(said,), point=None)
    for other in rivals[: rivals.index(rival) if rival else None]:
        amount = number(problem.sign * other.cost)
        cost = f"at a cost of {amount}" if problem.sign > 0 else f"and reaches {amount}"
        said = (
            f"{other.name} keeps the limits {cost}, which beats this "
            "answer, but lies outside the form, the levels or the ranges that were searched"
        )
        found = replace(found, warnings=(*found.warnings, said))
    return found


def verified(
    problem: Problem, form: str, found: Proposal, stored: StoredPlan, warnings: Sequence[str]
) -> Plan:
    verdict, rule = verify(problem, found.cases, found.replay, found.exact), found.feedback
    return Plan(
        form,
        verdict.feasible,
        problem.sign * float(found.replay.costs(problem).max()) + 0.0,
        verdict.limits,
        (*warnings, *found.warnings, *verdict.warnings),
        found.shown,
        replace(stored, feasible=verdict.feasible),
        verdict.tightest,
        _culprit=verdict.culprit,
        _point=found.point,
        exact=found.exact,
        cause=verdict.cause,
        lowest_cap=verdict.lowest_cap,
        rule=threshold.rule_lines(rule, problem) if isinstance(rule, Rule) else (),
        trade_off=found.trade_off,
    )
