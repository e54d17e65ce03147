"""What a plan means for someone who has to decide: what to do, what it buys, what it rests on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from episteer.model.parts import Kind, Limit
from episteer.planning.plan import FOUND, Plan
from episteer.planning.risk.totals import INFECTED, gathering, gathers
from episteer.planning.verify.rivals import IDLE
from episteer.text import called, date, listed, moment, number
from episteer.views.documents.blocks import Table
from episteer.views.words import plans as words
from episteer.views.words.limits import stated, worst_value
from episteer.views.words.stress import MOST_LISTED, few

RECOMMENDED, CHEAPEST = "recommended", "cheapest"
# An outcome that moves by less than this share is as good as unchanged.
_HARDLY = 0.02
_DIGITS = 3


def recommendation(sturdy: Plan) -> str:
    limits = few([stated(check) for check in sturdy.limits])
    params = list(sturdy.fragility.values) if sturdy.fragility else []
    some = "any one of " * (len(params) > 1)
    also = f", even if {some}{listed(params, 'or')} is 10% off" if params else ""
    also = " in every case checked" if sturdy._set else also
    if words.is_idle(sturdy):
        return f"No action is needed to keep {limits}{also}."
    steps = words.described_feedback(sturdy) or words.described_steps(sturdy, 6)
    steps = steps or "Its steps are listed below."
    return f"The recommended plan keeps {limits}{also}. {steps}"


def price(sturdy: Plan, cheapest: Plan) -> str:
    """Both costs are those of the model's own case."""
    own, least = (plan.comparison[FOUND].cost for plan in (sturdy, cheapest))
    test, better = cheapest.fragility, "cheapest" if cheapest._problem.sign > 0 else "best"
    digits = next((n for n in range(_DIGITS, 7) if number(own, n) != number(least, n)), _DIGITS)
    verb = "costs" if cheapest._problem.sign > 0 else "reaches"
    said = (
        f"The recommended plan {verb} {number(own, digits)}, as {cost_in_words(cheapest)}. "
        f"The {better} plan found {verb} {number(least, digits)}"
    )
    gap = cheapest._problem.sign * (own - least)
    if gap <= 0 or number(own, digits) == number(least, digits):
        return f"{said}."
    share = f"{number(100 * gap / abs(least), 2)}%" if least else number(gap, _DIGITS)
    if test is None or test.ok:
        return f"{said}, so plain numbers cost {share}."
    broken = f"{(~test.kept).sum()} of the {len(test.kept)} cases with a param 10% off"
    return f"{said}, but breaks in {broken}. So the price of safety is {share}."


def sensitivity(plan: Plan) -> str:
    """The param whose 10% error takes a limit furthest towards its bound."""
    test = plan.fragility
    if test is None or not test.nearby or np.ptp(test.worst) <= 1e-6 * np.abs(test.worst).max():
        return ""
    at = test.worst_case
    name, check = list(test.values)[at // 2], test.check(at)
    if not np.isfinite(check.worst):
        return ""
    way = "higher" if test.values[name][at] > test.values[name][at ^ 1] else "lower"
    return (
        f"The plan is most sensitive to {described(plan, name)}: if "
        f"that is 10% {way}, {check.label} reaches {worst_value(check, _DIGITS)}, against a limit "
        f"of {number(check.bound)}."
    )


def effects(plan: Plan) -> str:
    """What the plan changes, and what it does not."""
    if words.is_idle(plan) or not {IDLE, FOUND} <= plan.comparison.keys():
        return ""
    checks = (plan.comparison[name].limits for name in (IDLE, FOUND))
    runs = plan.comparison[IDLE].run, plan.run
    totals = {
        name: [sum(run[x].reshape(len(run.time), -1).sum(axis=1) for x in parts) for run in runs]
        for name, parts in gathering(plan.model).items()
    }
    return changes(plan, [[check.worst for check in each] for each in checks], totals)


def changes(plan: Plan, worst: Sequence[Any], totals: Mapping[str, Sequence[Any]]) -> str:
    """`worst` has the limits' extremes, and `totals` courses: without the plan, and with it."""
    problem, model = plan._problem, plan.model
    start = problem.experiment()
    everyone = sum(
        np.maximum(start.arrays[x.name], 0).sum() for x in start.model.of_kind(Kind.STATE)
    )
    shares = bool(model.flows) and np.isclose(everyone, 1, rtol=1e-3)

    def amount(value: float, counted: bool = False) -> str:
        return f"{short(100 * value)}%" if shares and counted else short(value)

    extremes = [
        (_extreme(plan, limit), without, under, False)
        for limit, without, under in zip(problem.limits, *worst, strict=True)
        if problem.on_states(limit) and np.isfinite(without)
    ]
    gathered = [
        (f"the total {'of ' * (name != INFECTED)}{described(plan, name)}", x[-1], y[-1], True)
        for name, (x, y) in totals.items()
        if gathers(x, y) and all(limit.label != name for limit in problem.limits)
    ]
    changed, same = [], []
    for what, without, under, counted in (*extremes[:MOST_LISTED], *gathered[:MOST_LISTED]):
        before, after = amount(without, counted), amount(under, counted)
        if abs(under - without) > _HARDLY * abs(without):
            changed.append(f"{what} from {before} to {after}")
        elif before == after:
            same.append(f"{what}, {after} either way")
        else:
            same.append(f"{what}, {after} with it and {before} without")
    told = [f"The plan takes {listed(changed)}."] * bool(changed)
    told += [f"It makes next to no difference to {'; or to '.join(same)}."] * bool(same)
    return " ".join(
        told + [f"Totals are up to {when(model.time_unit, plan.until)}."] * bool(gathered)
    )


def _extreme(plan: Plan, limit: Limit) -> str:
    which = "" if limit.at_horizon else "the peak of " if limit.upper else "the low of "
    return which + described(plan, limit.label)


def described(plan: Plan, name: str) -> str:
    variable = plan.model.by_name.get(name)
    return called(name, variable.description if variable else "")


def when(unit: str, time: float, weekday: bool = False) -> str:
    """As in "9 March 2020" or "day 12"."""
    return date(unit, time, weekday) or moment(unit, time, 4).partition(" ")[2]


def short(value: float) -> str:
    """Three digits, also before the point."""
    return number(float(f"{value:.{_DIGITS}g}"))


def cost_in_words(plan: Plan) -> str:
    """As in "integral(u): each level times how long it lasts, added up"."""
    plainly = ": each level times how long it lasts, added up"
    return plan.objective + plainly * (plan.objective == plan._problem.effort.label)


def side_by_side(sturdy: Plan, cheapest: Plan) -> Table:
    outcomes = {RECOMMENDED if name == FOUND else name: x for name, x in sturdy.comparison.items()}
    table = words.comparison_table(
        sturdy, outcomes | {CHEAPEST: cheapest.comparison[FOUND]}, _DIGITS + 1
    )
    tests = (sturdy.fragility, cheapest.fragility)
    if not all(test and test.nearby for test in tests):
        return table
    row: list[Any] = ["nearby cases that hold", *[""] * (len(outcomes) - 1)]
    row += [f"{test.kept.sum()} of {len(test.kept)}" for test in tests if test]
    return table._replace(rows=[table.rows[0], row, *table.rows[1:]], digits=_DIGITS + 1)
