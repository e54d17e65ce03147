"""`control`: from a model and its limits to a plan that the replay confirms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import NumericalError, UsageError, did_you_mean
from episteer.model.model import Model
from episteer.planning import causes, posing, predictive, threshold
from episteer.planning.designing import Design, design
from episteer.planning.forms import Form, merged, steps_of
from episteer.planning.levers import NothingToPlan, as_names
from episteer.planning.plan import Plan
from episteer.planning.postponing import PATIENT, postponed
from episteer.planning.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.replay import Replay
from episteer.planning.rules import Replanning, Rule, Steps
from episteer.planning.spread import FINE, Spread, read_spread
from episteer.planning.storage import StoredPlan
from episteer.planning.trade_off import MAX_POINTS, TradeOff
from episteer.planning.trade_off import trade_off as trade_off_curve
from episteer.simulation.experiment import one_number, whole_number
from episteer.views.words import plans as wording

_FEEDBACK = {"threshold": ("watch", "dwell", "levels"), "mpc": ("truth", "delay", "margin", "hold")}


@dataclass(frozen=True, eq=False)
class _Found:
    """`replay` is of the plan in `cases`. `shown` is the case that `schedule` is for."""

    shown: Problem
    schedule: dict[str, Steps]
    cases: Cases
    replay: Replay
    feedback: Rule | Replanning | None = None
    exact: bool = False
    trade_off: TradeOff | None = None
    warnings: tuple[str, ...] = ()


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
    tuning = {"watch": watch, "dwell": dwell, "truth": truth, "delay": delay, "margin": margin}
    form_name = _form_name(feedback, shapes, tuning)
    seed = whole_number(0 if seed is None else seed, "seed", least=0)
    points = _trade_off_points(trade_off)
    model, others, ranges = posing.with_inputs(model, as_input, values)
    defaults = {name: x for name, x in (values or {}).items() if name not in others}
    fixed = posing.fixed_problem(model, keep, until, others, inputs, aftermath, threads)
    usual = predictive.FEW_CASES if feedback == "mpc" else FINE
    spread = read_spread(fixed, vary, scenarios, balance, seed=seed, usual=usual)
    problem = posing.with_levers(fixed, minimize, move, levels, ranges, list(spread.columns))
    if not problem.limits and minimize is None:
        hint = 'give a limit, as in --keep "I <= 0.1", or an aim, as in --minimize "peak(I)"'
        raise NothingToPlan("there is no limit to keep and nothing to minimize", hint=hint)
    warnings = [*spread.warnings, *posing.lever_warnings(problem, minimize is None)]
    if feedback == "mpc":
        rule = _replanning(problem, hold, delay, margin, minimize)
        found = _by_replanning(problem, spread, rule, truth or {}, margin is None)
    elif feedback == "threshold":
        dwell = posing.duration(problem, _or_usual(problem, dwell), "dwell")
        rules = threshold.Thresholds(problem, spread.cases(), watch, dwell)
        found = _by_search(problem, rules, spread, seed, points)
    else:
        form, notes = posing.stepped_form(problem, phases, hold, window)
        found, warnings = _by_search(problem, form, spread, seed, points), [*warnings, *notes]
    if points and found.trade_off is None:
        warnings.append(wording.NO_TRADE_OFF[feedback == "mpc"])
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
    )
    plan = _judged(problem, form_name, found, stored, warnings)
    if (fixed.values.keys(), fixed.inputs.keys()) != (problem.values.keys(), problem.inputs.keys()):
        own = replace(problem, values=fixed.values, inputs=fixed.inputs)
        plan = replace(plan, _own=own.given(truth))
    if spread.columns:
        whole_set = {"vary": spread.axes} if spread.axes else {"scenarios": spread.columns}
        checked = wording.checked(spread.describe(), case_count(found.cases) > spread.size)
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


def _or_usual(problem: Problem, interval: float | None) -> float:
    return posing.usual_interval(problem) if interval is None else interval


def _by_search(problem: Problem, form: Form, spread: Spread, seed: int, points: int) -> _Found:
    rng = np.random.default_rng(seed)
    posed = form.problem if isinstance(form, threshold.Thresholds) else problem
    made = design(posed, form, spread, rng)
    _require_finished(posed, made.replay)
    if (warning := _postponed(posed, spread, made)) is not None:
        patient = replace(posed, patience=PATIENT)
        again = design(patient, form, spread, rng, [made.best.point])
        if again.replay.overall.holds.all() and _postponed(patient, spread, again) is None:
            posed, made, warning = patient, again, None
    curve = trade_off_curve(posed, form, spread, rng, made, points) if points else None
    schedule, rule = steps_of(made.best.settings[1]), None
    if isinstance(form, threshold.Thresholds):
        rule = form.rule(made.best.point)
        schedule = threshold.applied_schedule(rule, problem)
    cases = spread.cases(made.checked)
    # What rules out other plans speaks only of the cases that were searched.
    verdicts = {x.judged(posed.aftermath).holds.all() for x in (made.replay, made.best.replay)}
    exact = made.best.exhaustive and len(verdicts) == 1
    shown, warnings = replace(problem, patience=posed.patience), (warning,) if warning else ()
    return _Found(shown, schedule, cases, made.replay, rule, exact, curve, warnings)


def _postponed(problem: Problem, spread: Spread, made: Design) -> str | None:
    values, inputs = made.best.settings
    applied = problem.given({**spread.cases(made.checked), **values}, inputs)
    return postponed(applied) if made.replay.overall.holds.all() else None


def _replanning(
    problem: Problem, hold: Any, delay: Any, margin: Any, minimize: str | None
) -> Replanning:
    share = predictive.MARGINS[0] if margin is None else one_number(margin, "margin")
    if not 0 <= share <= predictive.MOST_MARGIN:
        raise UsageError(
            f"the margin is a share of the limit from 0 to {predictive.MOST_MARGIN}, not {share:g}"
        )
    return Replanning(
        posing.duration(problem, _or_usual(problem, hold), "hold"),
        posing.duration(problem, delay or 0, "delay", positive=False),
        share,
        minimize,
        tuple(lever.name for lever in problem.levers),
    )


def _by_replanning(
    problem: Problem, spread: Spread, rule: Replanning, truth: Mapping[str, Any], tune: bool
) -> _Found:
    """The schedule shown is the true system's. The cases of a set are laid over `truth`."""
    single = posing.true_case(problem, truth)
    cases = {**pick_cases(single, [0] * spread.size), **spread.cases()}
    tried = []
    for margin in predictive.MARGINS if tune else (rule.margin,):
        controller = predictive.Controller(problem, replace(rule, margin=margin))
        loops = controller.loops(cases)
        found = controller.scheduled(cases, loops).replay()
        _require_finished(problem, found)
        standing = found.judged(problem.aftermath)
        tried.append((standing.excess.max(initial=0.0), margin, controller, loops, found))
        # A wider margin is no use once it has stopped helping.
        if standing.holds.all() or (len(tried) > 1 and tried[-1][0] > 0.99 * tried[-2][0]):
            break
    _, margin, controller, loops, found = min(tried, key=lambda each: each[0])
    shown = controller.loops(single)[0] if spread.columns else loops[0]
    times = controller.times.tolist()
    rows = zip(problem.levers, shown.levels.tolist(), strict=True)
    schedule = {lever.name: merged(times, row, problem.end) for lever, row in rows}
    warnings = wording.stuck_warnings(problem.model, [loop.stuck for loop in loops])
    if found.overall.holds.all() and (late := postponed(controller.scheduled(cases, loops))):
        warnings.append(late)
    if margin != rule.margin:
        warnings.append(wording.wider_margin(rule.margin, margin))
    rule = replace(rule, margin=margin)
    return _Found(problem.given(truth), schedule, cases, found, rule, warnings=tuple(warnings))


def _require_finished(problem: Problem, found: Replay) -> None:
    if found.measured.failed.any():
        raise found.measured.error(int(found.measured.failed.argmax()))
    if np.isnan(found.during.worst).any() or not np.isfinite(found.measures[:, 0]).all():
        raise NumericalError("a limit or the cost is not a finite number under any plan tried")
    if problem.aftermath and np.isnan([*found.overall.worst.flat, *problem.costs(found)]).any():
        raise NumericalError(
            "the run fails after the horizon, so the aftermath cannot be checked",
            hint="use --no-aftermath to plan up to the horizon only",
        )


def _judged(
    problem: Problem, form: str, found: _Found, stored: StoredPlan, warnings: Sequence[str]
) -> Plan:
    standing = found.replay.judged(problem.aftermath)
    feasible, checks = bool(standing.holds.all()), standing.checks()
    rebounds = () if problem.aftermath else found.replay.rebounds()
    ranked = np.argsort(-standing.excess.max(axis=0), kind="stable").tolist()
    # A limit on the inputs alone is met exactly by most plans, and says little.
    ranked.sort(key=lambda k: checks[k].kept and not problem.on_states(problem.limits[k]))
    rule = found.feedback
    plan = Plan(
        form,
        feasible,
        float(problem.costs(found.replay).max()),
        checks,
        (*warnings, *found.warnings, *found.replay.cautions(), *rebounds),
        found.shown,
        replace(stored, feasible=feasible),
        checks[ranked[0]] if checks else None,
        exact=found.exact,
        rule=threshold.rule_lines(rule, problem) if isinstance(rule, Rule) else (),
        trade_off=found.trade_off,
    )
    if feasible:
        return plan
    cause, culprit = causes.cause_of(problem, found.cases, standing)
    if found.exact and cause == causes.NOT_FOUND:
        cause = causes.IMPOSSIBLE
    lowest = causes.loosened(checks[ranked[0]].worst, checks[ranked[0]].upper)
    return replace(plan, cause=cause, lowest_cap=lowest, _culprit=culprit)
