"""What a plan means for someone who has to decide: what to do, what it buys, what it rests on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from episteer.model.parts import Flow, Kind
from episteer.planning.plan import FOUND, Plan
from episteer.planning.verify.rivals import IDLE
from episteer.simulation.run import Run
from episteer.text import called, listed, moment, number
from episteer.views.documents.blocks import Table
from episteer.views.words import plans as words
from episteer.views.words.limits import is_total, stated, worst_value
from episteer.views.words.stress import MOST_LISTED, few

RECOMMENDED, CHEAPEST = "recommended", "cheapest"
# An outcome that moves by less than this share is as good as unchanged.
_HARDLY = 0.02
_DIGITS = 3


class Effect(NamedTuple):
    what: str
    without: float
    under: float


def recommendation(sturdy: Plan) -> str:
    limits = few([stated(check) for check in sturdy.limits])
    params = list(sturdy.fragility.values) if sturdy.fragility else []
    some = "any one of " * (len(params) > 1)
    also = f", even if {some}{listed(params, 'or')} is 10% off" if params else ""
    if words.is_idle(sturdy):
        return f"No action is needed to keep {limits}{also}."
    steps = words.described_steps(sturdy, 6) or "Its steps are listed below."
    return f"The recommended plan keeps {limits}{also}. {steps}"


def price(sturdy: Plan, cheapest: Plan) -> str:
    """Both costs are those of the model's own case."""
    own, least = sturdy.comparison[FOUND].cost, cheapest.cost
    test, better = cheapest.fragility, "cheapest" if cheapest._problem.sign > 0 else "best"
    digits = next((n for n in range(_DIGITS, 7) if number(own, n) != number(least, n)), _DIGITS)
    verb = "costs" if cheapest._problem.sign > 0 else "reaches"
    plainly = ": each level times how long it lasts, added up"
    what = cheapest.objective + plainly * (cheapest.objective == cheapest._problem.effort.label)
    said = (
        f"The recommended plan {verb} {number(own, digits)}, as {what}. "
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
        f"The plan is most sensitive to {called(name, plan.model.by_name[name].description)}: if "
        f"that is 10% {way}, {check.label} reaches {worst_value(check, _DIGITS)}, against a limit "
        f"of {number(check.bound)}."
    )


def effects(plan: Plan) -> str:
    """What the plan changes, and what it does not."""
    if words.is_idle(plan) or not {IDLE, FOUND} <= plan.comparison.keys():
        return ""
    run, changed, same = plan.run, [], []
    states = [name for name in run.model.states if run[name][0] >= 0]
    shares = bool(run.model.flows) and np.isclose(sum(run[x][0] for x in states), 1, rtol=1e-3)

    def amount(value: float, counted: bool) -> str:
        return f"{number(100 * value, _DIGITS)}%" if shares and counted else number(value, _DIGITS)

    for counted, found in ((False, _extremes(plan)), (True, _totals(plan))):
        for what, without, under in list(found)[:MOST_LISTED]:
            before, after = amount(without, counted), amount(under, counted)
            if abs(under - without) > _HARDLY * abs(without):
                changed.append(f"{what} from {before} to {after}")
            elif before == after:
                same.append(f"{what}, {after} either way")
            else:
                same.append(f"{what}, {after} with it and {before} without")
    told = [f"The plan takes {listed(changed)}."] * bool(changed)
    told += [f"It makes next to no difference to {'; or to '.join(same)}."] * bool(same)
    end = moment(run.model.time_unit, plan.until).partition(" ")[2]
    return " ".join([*told, f"Totals are up to {end}."] if any(_totals(plan)) else told)


def _extremes(plan: Plan) -> Iterator[Effect]:
    checks = (plan.comparison[name].limits for name in (IDLE, FOUND))
    for limit, without, under in zip(plan.model.limits, *checks, strict=True):
        if plan._problem.on_states(limit) and np.isfinite(without.worst):
            which = "" if is_total(under) else "the peak of " if limit.upper else "the low of "
            yield Effect(which + _called(plan, limit.label), without.worst, under.worst)


def _totals(plan: Plan) -> Iterator[Effect]:
    """New infections, and what gathers in each state that nobody leaves, such as the dead."""
    model, idle = plan.model, plan.comparison[IDLE].run

    def infects(flow: Flow) -> bool:
        return sum(x.count for x in flow.changes if x.state.name in model.infected) > 0

    def summed(run: Run, name: str) -> np.ndarray:
        return run[name].reshape(len(run.time), -1).sum(axis=1)

    if totals := [f"total({flow.name})" for flow in model.flows if infects(flow)]:
        ends = (sum(summed(run, name)[-1] for name in totals) for run in (idle, plan.run))
        yield Effect("the total newly infected", *map(float, ends))
    left = {term.state.name for flow in model.flows for term in flow.sources}
    for state in model.of_kind(Kind.STATE):
        without, under = summed(idle, state.name), summed(plan.run, state.name)
        rising = all((np.diff(x) >= -1e-9 * np.abs(x).max()).all() for x in (without, under))
        if state.name not in left and rising and without[-1] > without[0]:
            yield Effect(f"the total of {_called(plan, state.name)}", without[-1], under[-1])


def _called(plan: Plan, name: str) -> str:
    variable = plan.model.by_name.get(name)
    return called(name, variable.description if variable else "")


def side_by_side(sturdy: Plan, cheapest: Plan) -> Table:
    outcomes = {RECOMMENDED if name == FOUND else name: x for name, x in sturdy.comparison.items()}
    table = words.comparison_table(sturdy, outcomes | {CHEAPEST: cheapest.comparison[FOUND]})
    tests = (sturdy.fragility, cheapest.fragility)
    if not all(test and test.nearby for test in tests):
        return table
    row: list[Any] = ["nearby cases that hold", *[""] * (len(outcomes) - 1)]
    row += [f"{test.kept.sum()} of {len(test.kept)}" for test in tests if test]
    return table._replace(rows=[table.rows[0], row, *table.rows[1:]], digits=_DIGITS + 1)
