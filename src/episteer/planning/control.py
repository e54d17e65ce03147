"""`control`: from a model and its limits to a plan that the replay confirms."""

from __future__ import annotations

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
from episteer.planning.problem.controls import NothingToPlan, as_names
from episteer.planning.problem.parameterization import Stepped, steps_of
from episteer.planning.problem.policies import Rule
from episteer.planning.problem.problem import Problem, case_count
from episteer.planning.problem.uncertainty import FINE, UncertaintySet, read_uncertainty
from episteer.planning.search.robust import robust_plan
from episteer.planning.search.search import Proposal, search_plan
from episteer.planning.search.trade_off import MAX_POINTS
from episteer.planning.storage import StoredPlan
from episteer.planning.tuning import QUICK_EFFORT
from episteer.planning.verify.infeasibility import NOT_FOUND
from episteer.planning.verify.replay import Replay
from episteer.planning.verify.rivals import better_rivals
from episteer.planning.verify.verify import verify
from episteer.simulation.experiment import whole_number
from episteer.text import number

_FEEDBACK = {"threshold": ("watch", "dwell", "levels"), "mpc": ("truth", "delay", "margin", "hold")}


def control(
    model: Model,
    *,
    keep: str | Sequence[str] | None = None,
    minimize: str | None = None,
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
    truth: Mapping[str, Any] | None = None,
    delay: float | None = None,
    margin: float | None = None,
    aftermath: bool = True,
    trade_off: int | None = None,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Plan:
    """The least costly plan that keeps the model's limits, or those in `keep`.

    The cost is the integral of the inputs' sum, or `minimize`: `integral(x)`, `peak(x)` or
    `final(x)`. The plan has `phases` (three unless told), or changes every `hold`, or is one
    `window` of that length. `levels` lists the only values allowed. `move` names the inputs to
    move, and `as_input` gives params a range to be moved in, as in `{"beta": (0.1, 0.5)}`. A
    schedule in `inputs` for an input that is moved is the user's own plan, for comparison.

    With `vary` or `scenarios`, as in `stress`, it is one plan for all the cases. The limits must
    hold after the horizon too, with the inputs at their defaults, unless `aftermath` is False.

    `feedback="threshold"` tunes a rule that acts on `watch`, with switches `dwell` apart or more.
    `feedback="mpc"` replans every `hold`, from the state of `delay` ago of a system with the
    values `truth`, and aims the share `margin` short of each limit.

    `trade_off` asks for that many points of cost against cap. That no plan was found is no error:
    see `feasible`, `cause` and `lowest_cap`.
    """
    shapes = {"phases": phases, "hold": hold, "window": window, "levels": levels}
    feedback_flags = {
        "watch": watch,
        "dwell": dwell,
        "truth": truth,
        "delay": delay,
        "margin": margin,
    }
    form_name = _form_name(feedback, shapes, feedback_flags)
    seed = whole_number(0 if seed is None else seed, "seed", least=0)
    points = _trade_off_points(trade_off)
    model, others, ranges = formulation.with_inputs(model, as_input, values)
    defaults = {name: x for name, x in (values or {}).items() if name not in others}
    fixed = formulation.fixed_problem(model, keep, until, others, inputs, aftermath, threads)
    usual = mpc.FEW_CASES if feedback == "mpc" else FINE
    uncertainty = read_uncertainty(fixed, vary, scenarios, balance, seed=seed, usual=usual)
    problem = formulation.with_controls(
        fixed, minimize, move, levels, ranges, list(uncertainty.columns)
    )
    if not problem.limits and minimize is None:
        hint = 'give a limit, as in --keep "I <= 0.1", or an aim, as in --minimize "peak(I)"'
        raise NothingToPlan("there is no limit to keep and nothing to minimize", hint=hint)
    warnings = [*uncertainty.warnings, *formulation.control_warnings(problem, minimize is None)]
    form = own = None
    if (fixed.values.keys(), fixed.inputs.keys()) != (problem.values.keys(), problem.inputs.keys()):
        own = replace(problem, values=fixed.values, inputs=fixed.inputs)
    if feedback == "mpc":
        rule = mpc_rule(problem, hold, delay, margin, minimize)
        found = tune_mpc(problem, uncertainty, rule, truth or {}, margin is None)
    elif feedback == "threshold":
        found = tune_threshold(problem, uncertainty, watch, dwell, seed, points)
    else:
        form, notes = formulation.stepped_form(problem, phases, hold, window)
        found, warnings = search_plan(problem, form, uncertainty, seed, points), [*warnings, *notes]
    if feedback is None:
        found = _or_a_rival(found, own, form)
    if points and found.trade_off is None:
        why = " for mpc" if feedback == "mpc" else ", since no cap on the states changes the cost"
        warnings.append(f"there is no trade-off curve{why}")
    stored = StoredPlan(
        found.schedule,
        found.feedback,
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
    plan = _verified(problem, form_name, found, stored, warnings)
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
    return plan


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
    forms = [name for name in given if name != "levels"]
    if len(forms) > 1:
        raise UsageError(f"give either {forms[0]} or {forms[1]}, not both")
    return forms[0] if forms else "phases"


def _trade_off_points(trade_off: Any) -> int:
    points = whole_number(trade_off, "trade_off", least=2) if trade_off else 0
    if points > MAX_POINTS:
        raise UsageError(f"a trade-off has at most {MAX_POINTS} points, not {points:,}")
    return points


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
        found = replace(found, warnings=(said,))
    for other in rivals[: rivals.index(rival) if rival else None]:
        said = (
            f"{other.name} keeps the limits at a cost of {number(other.cost)}, which beats this "
            "answer, but lies outside the form, the levels or the ranges that were searched"
        )
        found = replace(found, warnings=(*found.warnings, said))
    return found


def _verified(
    problem: Problem, form: str, found: Proposal, stored: StoredPlan, warnings: Sequence[str]
) -> Plan:
    verdict, rule = verify(problem, found.cases, found.replay, found.exact), found.feedback
    return Plan(
        form,
        verdict.feasible,
        float(found.replay.costs(problem).max()),
        verdict.limits,
        (*warnings, *found.warnings, *verdict.warnings),
        found.shown,
        replace(stored, feasible=verdict.feasible),
        verdict.tightest,
        _culprit=verdict.culprit,
        exact=found.exact,
        cause=verdict.cause,
        lowest_cap=verdict.lowest_cap,
        rule=threshold.rule_lines(rule, problem) if isinstance(rule, Rule) else (),
        trade_off=found.trade_off,
    )
