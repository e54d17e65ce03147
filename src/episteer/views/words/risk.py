"""A plan at a stated risk, in sentences and tables."""

from __future__ import annotations

import math

from episteer.planning.plan import FOUND
from episteer.planning.problem.policies import Replanning
from episteer.planning.risk.futures import Risk
from episteer.planning.risk.result import Prospect, RiskPlan, Sign
from episteer.planning.verify.rivals import IDLE
from episteer.text import called, instant, listed, moment, number, percent, time_span
from episteer.views.documents.blocks import Block, Table, paragraph
from episteer.views.words import plans
from episteer.views.words.limits import stated
from episteer.views.words.stress import WIDTH, few

_MOST_LIMITS, _MOST_SPOKEN_STEPS = 6, 8


def caption(plan: RiskPlan) -> str:
    return f"Plan for {plan.model.title or plan.model.name!r}. {verdict(plan)}"


def summary(plan: RiskPlan) -> list[Block]:
    said = [*standing(plan), verdict(plan), rule(plan), *evidence(plan), aftermath(plan)]
    return [
        paragraph(plan.model.title or plan.model.name),
        paragraph(*said, *assumptions(plan), sign(plan), width=WIDTH),
        plans.schedule_table(plan)._replace(caption=f"{steps_title(plan)}:"),
        prospect_table(plan)._replace(caption="Compared:"),
    ]


def steps_title(plan: RiskPlan) -> str:
    return "What it did in a middling outbreak" if plan.feedback else plans.plan_title(plan)


def _short(value: float) -> str:
    return number(float(f"{value:.3g}"))


def _share(chance: float) -> str:
    return percent(chance, 0 if chance >= 0.195 or chance in (0, 1) else 1 + (chance < 0.005))


def _when(plan: RiskPlan, time: float) -> str:
    """As in "9 March 2020" or "day 12"."""
    return moment(plan.model.time_unit, time, 3).partition(" ")[2]


def _called(plan: RiskPlan, label: str) -> str:
    variable = plan.model.by_name.get(label)
    return called(label, variable.description if variable else "")


def _futures(plan: RiskPlan) -> str:
    if plan.feedback is not None:
        return "simulated outbreaks"
    if plan.fit is not None:
        return "futures that agree with the data"
    return "runs with drift" if plan.method == "ode" else f"{plan.method} runs"


def _breaks(risk: Risk) -> str:
    return f"{_share(risk.chance)} (95% interval: {_share(risk.low)} to {_share(risk.high)})"


def _is_idle(plan: RiskPlan) -> bool:
    steps = [(x.default, plan.schedule[x.name]) for x in plan._problem.controls]
    return not plan.feedback and all(level == rest for rest, own in steps for _, level in own)


def verdict(plan: RiskPlan) -> str:
    limits = few([stated(check) for check in plan.limits])
    cost = f"a cost of {number(plan.cost, 4)}, as {plan.objective}"
    allowed, reached = percent(plan.allowed), _share(plan.risk.chance)
    if plan.feedback is not None:
        meets = "within" if plan.feasible else "above"
        return (
            f"Replanning on the reports fails to keep {limits} in {reached} of outbreaks, "
            f"{meets} the {allowed} allowed, at {cost}, on average."
        )
    if plan.cause == "start":
        return (
            f"No plan can keep {limits} at a risk of {allowed}: it may be too late already. "
            f"The least risk reached is {reached}, at {cost}."
        )
    if not plan.feasible:
        return (
            f"No plan was found that keeps {limits} at a risk of {allowed}. "
            f"The least risk reached is {reached}, at {cost}."
        )
    sure = f"with a chance of at least {percent(1 - plan.allowed)}"
    if _is_idle(plan):
        return f"No action is needed to keep {limits} {sure}."
    return f"The cheapest plan found that keeps {limits} {sure} has {cost}."


def rule(plan: RiskPlan) -> str:
    if not isinstance(feedback := plan.feedback, Replanning):
        return ""
    unit = plan.model.time_unit
    age = f", which come {time_span(unit, feedback.delay)} late," * bool(feedback.delay)
    advice = " A larger --margin or a shorter --hold may help." * (not plan.feasible)
    return (
        f"Every {time_span(unit, feedback.hold)} it estimates the state from the reports{age} and "
        f"plans again, aiming {percent(feedback.margin)} short of the limits.{advice}"
    )


def steps(plan: RiskPlan) -> str:
    """A short schedule in words."""
    if plan.feedback or _is_idle(plan):
        return ""
    if sum(map(len, plan.schedule.values())) > _MOST_SPOKEN_STEPS:
        return ""
    told = (
        f"{_called(plan, name)} to "
        + ", then ".join(f"{number(x, 3)} from {_when(plan, time)}" for time, x in own)
        for name, own in plan.schedule.items()
    )
    return (
        f"It sets {'; and '.join(told)}. The plan ends {moment(plan.model.time_unit, plan.until)}."
    )


def evidence(plan: RiskPlan) -> list[str]:
    risk, limit = plan.risk, "the limit" if len(plan.limits) == 1 else "a limit"
    fresh = ", which the search never saw," * (plan.feedback is None)
    found = [f"In {risk.runs:,} {_futures(plan)}{fresh} {limit} broke in {_breaks(risk)}."]
    if others := [
        f"{_share(each.risk.chance)} with {way}"
        + f" (at a cost of {number(each.cost, 4)})" * (way != IDLE)
        for way, each in plan.prospects.items()
        if way != FOUND and not (way == IDLE and _is_idle(plan))
    ]:
        found.append(f"That compares with {listed(others)}.")
    return found


def aftermath(plan: RiskPlan) -> str:
    span = time_span(plan.model.time_unit, plan.last_time - plan.until)
    counted = (
        f"A rebound counts too, in the {span} after the plan ends and its measures are lifted."
    )
    return counted if plan.last_time > plan.until else ""


def standing(plan: RiskPlan) -> list[str]:
    """Where things stand at the last report."""
    if plan.fit is None:
        return []
    now, problem = moment(plan.model.time_unit, plan.fit.setup.end), plan._problem
    return [
        f"At the last report, {now}, {_called(plan, check.label)} was about {_short(middle)} "
        f"(90% range: {_short(low)} to {_short(high)}); the limit is {number(check.bound)}."
        for limit, check in list(zip(problem.limits, plan.limits, strict=True))[:_MOST_LIMITS]
        if problem.on_states(limit) and not limit.at_horizon
        for low, middle, high in [plan.present[check.label]]
    ]


def assumptions(plan: RiskPlan) -> list[str]:
    if not plan.untested or _is_idle(plan):
        return []
    names = listed([_called(plan, name) for name in plan.untested])
    return [
        f"The data show no known change in {names}, so they say nothing of what one achieves: "
        "that is the model's assumption, and the risk is only as good as it is."
    ]


def sign(plan: RiskPlan) -> str:
    """The next report that should prompt a new plan."""
    if not plan.signs:
        return ""
    first = min(plan.signs, key=lambda each: each.time)
    then = ""
    if first.risk_above > 1.5 * plan.risk.chance and plan.feasible:
        then = f": the risk would then be about {percent(first.risk_above, 0)}"
    below = f" Do so too if it is below {_short(first.low)}." * (first.low > 0)
    return (
        f"Make a new plan at once if the report of {first.column} that closes "
        f"{moment(plan.model.time_unit, first.time)} is above {_short(first.high)}{then}.{below}"
    )


def sign_table(plan: RiskPlan) -> Table:
    def row(each: Sign) -> list[str]:
        risk = "" if math.isnan(each.risk_above) else percent(each.risk_above, 0)
        ends = instant(plan.model.time_unit, each.time)
        return [each.column, ends, _short(each.low), _short(each.high), risk]

    header = ("report", "closing", "low", "high", "risk after a higher one")
    return Table(header, [row(each) for each in plan.signs])


def prospect_table(plan: RiskPlan) -> Table:
    ways = list(plan.prospects.values())
    rows = [
        [f"mean cost: {plan.objective}", *(number(each.cost, 4) for each in ways)],
        ["chance that a limit breaks", *(_share(each.risk.chance) for each in ways)],
    ]
    for at, limit in enumerate(plan._problem.limits[:_MOST_LIMITS]):
        which = "" if limit.at_horizon else "highest " if limit.upper else "lowest "
        rows.append([f"{which}{limit.label} (90% range)", *(_spread(x, at) for x in ways)])
    return Table(["", *plan.prospects], rows)


def _spread(way: Prospect, at: int) -> str:
    low, middle, high = map(_short, way.worst[:, at])
    return middle if low == high else f"{middle} ({low} to {high})"
