"""A plan in sentences and tables, the same in the terminal, the report and a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from episteer.model.parts import Kind
from episteer.planning.plan import FOUND, Outcome, Plan
from episteer.planning.problem.policies import Replanning, Rule
from episteer.planning.verify.rivals import IDLE
from episteer.simulation.run import Run
from episteer.text import called, date, moment, number, percent, time_heading, time_span
from episteer.views.documents.blocks import Block, Code, Table, paragraph
from episteer.views.words.limits import is_total, stated, worst_value
from episteer.views.words.series import adds_up
from episteer.views.words.stress import MOST_LISTED, WIDTH, extreme, few, stress_findings

_MOST_STEPS, _MOST_SERIES, _MOST_LIMITS, _MOST_INPUTS_ACROSS = 40, 10, 6, 8


def caption(plan: Plan) -> str:
    return f"Plan for {plan.model.title or plan.model.name!r}. {verdict(plan)}"


def summary(plan: Plan) -> list[Block]:
    title = plan.model.title or plan.model.name
    blocks: list[Block] = [paragraph(title), paragraph(*plan_findings(plan), width=WIDTH)]
    if plan.rule:
        blocks.append(Code("\n".join(plan.rule), "As lines for the model:"))
    steps, scope = schedule_table(plan), comparison_scope(plan)
    name = plan_title(plan) if plan.feedback is None else f"What it applied{scope}"
    note = steps.note and f"{steps.note} --out and --json give them all."
    blocks.append(steps._replace(caption=f"{name}:", note=note))
    if plan.comparison:
        blocks.append(comparison_table(plan)._replace(caption=f"Compared{scope}:"))
    if plan.trade_off is not None:
        blocks.append(trade_off_table(plan)._replace(caption="Cost against the limit:"))
    if plan.feasible and not plan.checked and (test := plan.fragility) and test.values:
        advice = "" if test.ok else "For a plan that holds over a range, add --vary."
        blocks.append(paragraph(*stress_findings(test), advice, width=WIDTH))
    return blocks


def plan_title(plan: Plan) -> str:
    return "The plan" if plan.feasible else "The plan that comes nearest"


def verdict(plan: Plan) -> str:
    """Whether there is a plan, and what it costs; or why there is none."""
    cost = f"{plan.objective} = {number(plan.cost)}"
    if not plan.feasible:
        return f"{_refusal(plan)} {_nearest(plan, cost)}"
    limits = few([stated(check) for check in plan.limits])
    cost = cost.replace(" = ", " ≥ " if _raises(plan) else " ≤ ") if plan.checked else cost
    where = " in every case checked" * bool(plan.checked)
    if is_idle(plan) and limits and not _raises(plan):
        return f"No action is needed to keep {limits}{where}."
    subject = "The plan" if plan.feedback is None else "The feedback rule"
    if not limits:
        return f"The best plan found reaches {cost}{where}."
    return f"{subject} keeps {limits}{where}, {_at_cost(plan)} {cost}."


def _raises(plan: Plan) -> bool:
    return plan._problem.sign < 0


def _at_cost(plan: Plan) -> str:
    return "and reaches" if _raises(plan) else "at a cost of"


def is_idle(plan: Plan) -> bool:
    defaults = {
        control.name: ((plan._problem.start, control.default),)
        for control in plan._problem.controls
    }
    return plan.feedback is None and plan.schedule == defaults


def _refusal(plan: Plan) -> str:
    culprit = plan._culprit
    assert culprit is not None
    if plan.cause == "start":
        return (
            f"No plan exists: the start already breaks {stated(culprit)}, with "
            f"{culprit.label} = {worst_value(culprit)}{' in the worst case' * bool(plan.checked)}."
        )
    together = " together with the other limits" * (len(plan.limits) > 1)
    if plan.exact:
        return f"No plan with these levels and times keeps {stated(culprit)}{together}."
    if plan.cause == "impossible":
        return (
            f"No plan exists: whatever the inputs do within their ranges, {stated(culprit)} breaks."
        )
    what = "plan" if plan.feedback is None else "feedback rule"
    if plan._only_aftermath:
        return (
            f"Only the aftermath stands in the way: {stated(culprit)} can be kept up to the "
            f"horizon, but no {what} was found under which it still holds afterwards."
        )
    return f"No {what} was found that keeps {stated(culprit)}{together}, though one may exist."


def _nearest(plan: Plan, cost: str) -> str:
    assert plan._tightest is not None
    limit = stated(plan._tightest._replace(bound=plan.lowest_cap))
    linked = "with" if _raises(plan) else "at a cost of"
    return f"The tightest limit that was held is {limit}, {linked} {cost}."


def evidence(plan: Plan) -> list[str]:
    """What the replay showed, and how far it goes."""
    unit, problem = plan.model.time_unit, plan._problem
    checks = sorted(plan.limits, key=lambda check: (check.kept, check != plan._tightest))
    found = []
    if checks:
        extremes = "; ".join(extreme(check, unit, plan.until) for check in checks[:MOST_LISTED])
        found.append(f"In the {'worst ' * bool(plan.checked)}replay, {extremes}.")
    if plan.checked:
        found.append(f"Checked on {plan.checked}.")
    if plan.cause == "not found" and problem.aftermath and _needs_longer(plan):
        found.append(
            "A plan must also hold after the horizon, with the inputs back at their defaults: "
            "give it longer with --until, or drop that demand with --no-aftermath."
        )
    elif problem.aftermath and plan.feasible:
        span = time_span(unit, problem.last_time - plan.until)
        found.append(
            f"That includes the {span} after the horizon, with the inputs back at their defaults."
        )
    if (
        plan.feasible
        and any(control.levels for control in problem.controls)
        and plan.form == "hold"
    ):
        found.append(
            "This is exact: no other choice of these levels at these times costs less."
            if plan.exact
            else "This is the best found: there are too many choices of levels to rule all out."
        )
    return found


def _needs_longer(plan: Plan) -> bool:
    acting = any(plan.schedule[x.name][-1][1] != x.default for x in plan._problem.controls)
    return (
        acting
        or plan._only_aftermath
        or any(not check.kept and check.time >= plan.until for check in plan.limits)
    )


def described_feedback(plan: Plan) -> str:
    rule, unit = plan.feedback, plan.model.time_unit
    if isinstance(rule, Rule):
        on, off = ("rises", "falls") if rule.rising else ("falls", "rises")
        levels = few([f"{name} = {number(level)}" for name, level in rule.levels.items()])
        looks = f" Look only every {time_span(unit, rule.grid)}." if rule.grid else ""
        return (
            f"Set {levels} when {rule.watch} {on} to {number(rule.on, 9)}, and lift that when it "
            f"{off} to {number(rule.off, 9)}, with at least {time_span(unit, rule.dwell)} between "
            f"switches.{looks}"
        )
    if isinstance(rule, Replanning):
        age = f" as it was {time_span(unit, rule.delay)} before" if rule.delay else ""
        return (
            f"Replan every {time_span(unit, rule.hold)} from the state{age}, aiming "
            f"{percent(rule.margin)} short of the limits, and more when forecasts have "
            "fallen short."
        )
    return ""


def described_steps(plan: Plan, digits: int = 3) -> str:
    """A short schedule in words, and nothing for a long one."""
    if is_idle(plan) or sum(map(len, plan.schedule.values())) > 2 * MOST_LISTED:
        return ""
    unit, told = plan.model.time_unit, []
    for name, ((_, first), *later) in plan.schedule.items():
        steps = [
            f", then {number(x, digits)} from {_instant(unit, time, digits)}" for time, x in later
        ]
        what = called(name, plan.model.locate(name)[0].description)
        told.append(f"{what} to {number(first, digits)}{''.join(steps) or ' throughout'}")
    return f"It sets {'; and '.join(told)}."


def _instant(unit: str, time: float, digits: int) -> str:
    """As in "day 68.1", "1.4 seconds" or "Monday 9 March 2020"."""
    return date(unit, time, weekday=True) or moment(unit, time, digits).partition(" ")[2]


def gain(plan: Plan) -> str:
    """What the plan buys, when its aim is an outcome and not the effort."""
    problem = plan._problem
    if not plan.feasible or not problem.aims_at_outcome:
        return ""
    if is_idle(plan) or not {IDLE, FOUND} <= plan.comparison.keys():
        return ""
    without, under = (plan.comparison[name].cost for name in (IDLE, FOUND))
    digits = next((n for n in range(2, 9) if number(without, n) != number(under, n)), 3)
    return (
        f"It takes {plan.objective} from {number(without, digits)} without action to "
        f"{number(under, digits)}{comparison_scope(plan)}."
    )


def plan_summary(plan: Plan) -> str:
    """The plan in brief, for someone who has to decide."""
    what = described_feedback(plan) or described_steps(plan)
    what = f"{gain(plan)} {what}".strip()
    if not plan.feasible or not plan.limits or is_idle(plan) or _raises(plan):
        return f"{verdict(plan)} {what}".rstrip()
    limits = few([stated(check) for check in plan.limits])
    where = " in every case checked" * bool(plan.checked)
    kind = {"threshold": "The cheapest threshold rule found", "mpc": "Replanning"}.get(plan.form)
    return (
        f"{kind or 'The cheapest plan found'} keeps {limits}{where}, at a cost of "
        f"{'at most ' * bool(where)}{number(plan.cost, 4)}, as {plan.objective}. {what}"
    ).rstrip()


def plan_findings(plan: Plan) -> tuple[str, ...]:
    return tuple(filter(None, (verdict(plan), described_feedback(plan), *evidence(plan))))


def schedule_table(plan: Plan) -> Table:
    """A row for each step, and a remark on any that are left out."""
    columns = plan._levels()
    levels: list[Any]
    times, *levels = columns.values()
    # A plan's own times can be typed back in; those of a threshold rule are crossings.
    shown = [number(time, 6 if plan.form == "threshold" else 9) for time in times[:_MOST_STEPS]]
    start, names = _from(plan.model.time_unit), list(columns)[1:]
    left_out = len(times) - len(shown)
    remark = f"{left_out:,} further steps are not listed." * bool(left_out)
    if len(names) > max(_MOST_INPUTS_ACROSS, len(shown)):
        rows = [[name, *row[:_MOST_STEPS]] for name, row in zip(names, levels, strict=True)]
        return Table([start, *shown], rows, note=remark, digits=6)
    if date(unit := plan.model.time_unit, times[0]):
        names, levels = ["on", *names], [[date(unit, x, weekday=True) for x in times], *levels]
    return Table([start, *names], list(zip(shown, *levels, strict=False)), note=remark, digits=6)


def _from(unit: str) -> str:
    unit = "".join(unit)  # Without its calendar.
    return f"from {unit if moment(unit, 0).endswith(f'{unit} 0') and unit else time_heading(unit)}"


def comparison_table(
    plan: Plan, ways: Mapping[str, Outcome] | None = None, digits: int = 6
) -> Table:
    ways = ways or plan.comparison
    outcomes, aim = list(ways.values()), "cost: " * (not _raises(plan)) + plan.objective
    rows: list[list[Any]] = [[aim, *(each.cost for each in outcomes)]]
    order = np.argsort([check != plan._tightest for check in plan.limits], kind="stable")
    for at in order[:_MOST_LIMITS]:
        checks = [each.limits[at] for each in outcomes]
        rows.append([stated(checks[0]), *("holds" if x.kept else "broken" for x in checks)])
        which = "" if is_total(checks[0]) else "highest " if checks[0].upper else "lowest "
        rows.append([which + checks[0].label, *(worst_value(x, digits) for x in checks)])
    limited = {check.label for check in plan.limits if check.upper}
    series = _series(plan.run)
    runs = [each.run for each in outcomes]
    peaks = [run._find_peaks([run._probe(asked) for asked in series.values()]) for run in runs]
    finals = []
    for (name, asked), highest in zip(series.items(), zip(*peaks, strict=True), strict=True):
        ends = np.array([run[asked][[0, -1]] for run in runs])
        values = np.array([peak.value for peak in highest])
        # A peak at either end tells nothing new.
        if (values > ends.max(axis=1) + 1e-6 * np.abs(values)).any() and name not in limited:
            rows.append([f"peak {name}", *values])
        finals.append([f"final {name}", *ends[:, 1]])
    return Table(["", *ways], rows + finals, note=_comparison_remark(plan))


def _series(run: Run) -> dict[str, str]:
    """The first states and outputs, and how to ask a run for each. Groups are summed if many."""
    found = {}
    for variable in (*run.model.of_kind(Kind.STATE), *run.model.of_kind(Kind.OUTPUT)):
        if variable.axes and len(run.names) > _MOST_SERIES and adds_up(run, variable):
            found[f"sum({variable.name})"] = f"sum(`{variable.name}`)"
        else:
            found |= {element: element for element in variable.elements[:_MOST_SERIES]}
    return dict(list(found.items())[:_MOST_SERIES])


def _comparison_remark(plan: Plan) -> str:
    shown = _series(plan.run)
    covered = (
        name in shown or f"sum({name.partition('[')[0]})" in shown for name in plan.run.names
    )
    return "" if all(covered) else "Further states and outputs are not listed."


def comparison_scope(plan: Plan) -> str:
    return " in the model's own case" if plan.checked else ""


def trade_off_table(plan: Plan) -> Table:
    curve = plan.trade_off
    assert curve is not None
    heading = f"{'cap' if curve.upper else 'floor'} on {curve.label}"
    return Table([heading, plan.objective], list(zip(curve.caps, curve.costs, strict=True)))
