"""A plan at a stated risk, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from episteer.planning.plan import FOUND
from episteer.planning.problem.controls import Control
from episteer.planning.problem.policies import Replanning
from episteer.planning.risk.futures import Risk
from episteer.planning.risk.result import AS_NOW, RiskPlan, Sign
from episteer.planning.verify.rivals import IDLE
from episteer.text import instant, listed, moment, number, percent, time_span
from episteer.views.documents.blocks import Block, Table, paragraph
from episteer.views.words import plans
from episteer.views.words.advice import changes, cost_in_words, described, short, when
from episteer.views.words.limits import stated
from episteer.views.words.stress import WIDTH, few

FUTURES = "The middle future under each way of acting, with a band that holds 90% of them."
_MOST_LIMITS, _MOST_SPOKEN_STEPS = 6, 8
# A risk that differs by less than this factor is no news.
_MARKEDLY = 1.5


def caption(plan: RiskPlan) -> str:
    return f"Plan for {plan.model.title or plan.model.name!r}. {verdict(plan)}"


def summary(plan: RiskPlan) -> list[Block]:
    said = [*standing(plan), verdict(plan), rule(plan), *evidence(plan), effects(plan)]
    return [
        paragraph(plan.model.title or plan.model.name),
        paragraph(*said, *scope(plan), *assumptions(plan), sign(plan), width=WIDTH),
        plans.schedule_table(plan)._replace(caption=f"{steps_title(plan)}:"),
        prospect_table(plan)._replace(caption="Compared:"),
    ]


def steps_title(plan: RiskPlan) -> str:
    return "What it did in a middling outbreak" if plan.feedback else plans.plan_title(plan)


def as_known(values: Iterable[float]) -> list[str]:
    """The ends and the middle of a range, with no more digits than its width leaves meaning."""
    values = list(values)
    width, least = max(values) - min(values), min((abs(x) for x in values if x), default=0.0)
    if not 0 < width < math.inf:
        return list(map(short, values))
    place = math.floor(math.log10(min(width / 2, least / 10)))
    return [number(float(f"{round(x, -place):.{3 if width < least else 2}g}")) for x in values]


def about(band: Iterable[float], share: str) -> str:
    first, mid, last = as_known(band)
    return mid if first == last else f"about {mid} ({share} range: {first} to {last})"


def _share(chance: float) -> str:
    return percent(chance, 0 if chance >= 0.195 or chance in (0, 1) else 1 + (chance < 0.005))


def _futures(plan: RiskPlan) -> str:
    if plan.feedback is not None:
        return "simulated outbreaks"
    if plan.fit is not None:
        return "futures that agree with the data"
    return "runs with drift" if plan.method == "ode" else f"{plan.method} runs"


def _breaks(risk: Risk) -> str:
    return f"{_share(risk.chance)} (95% interval: {_share(risk.low)} to {_share(risk.high)})"


def _as_now(plan: RiskPlan) -> str:
    """The way of acting that changes nothing."""
    return AS_NOW if AS_NOW in plan.prospects else IDLE


def verdict(plan: RiskPlan) -> str:
    limits, raises = few([stated(check) for check in plan.limits]), plan._problem.sign < 0
    cost = f"{'reaches' if raises else 'costs'} {short(plan.cost)}"
    cost += " on average" * bool(plan.feedback or plan._problem.aims_at_outcome)
    cost += f", as {cost_in_words(plan)}"
    allowed, reached = percent(plan.allowed), _share(plan.risk.chance)
    if plan.feedback is not None:
        return (
            f"With replanning on the reports, {limits} breaks in {reached} of outbreaks, "
            f"{'within' if plan.feasible else 'above'} the {allowed} allowed. It {cost}."
        )
    if not plan.feasible:
        refusal = f"No plan was found that keeps {limits} at a risk of {allowed}."
        if plan.cause == "start":
            refusal = (
                f"No plan can keep {limits} at a risk of {allowed}: it may be too late already."
            )
        return f"{refusal} The least risk reached is {reached}, by a plan that {cost}."
    sure = f"with a chance of at least {percent(1 - plan.allowed)}"
    if plans.is_idle(plan):
        lifted = ", so the measures in force can be lifted" * (_as_now(plan) == AS_NOW)
        return f"No action is needed to keep {limits} {sure}{lifted}."
    return f"The {'best' if raises else 'cheapest'} plan found that keeps {limits} {sure} {cost}."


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
    if plan.feedback or plans.is_idle(plan):
        return ""
    if sum(map(len, plan.schedule.values())) > _MOST_SPOKEN_STEPS:
        return "Its steps are listed below."
    return " ".join(_steps_of(plan, control) for control in plan._problem.controls)


def _steps_of(plan: RiskPlan, control: Control) -> str:
    unit, own, level, told = plan.model.time_unit, plan.schedule[control.name], control.in_force, []
    lifted = [(plan.until, control.default)] * plan._problem.aftermath
    for time, following in (*own, *lifted):
        if following != level:
            back = "back " * (following == control.default)
            told.append(f"{back}to {number(following)} from {when(unit, time, weekday=True)}")
        level = following
    name, now = described(plan, control.name), number(control.in_force)
    if not told:
        return f"It leaves {name} at {now}."
    name += f", which is {now} now," * (control.in_force != control.default)
    return f"It sets {name} {', then '.join(told)}."


def evidence(plan: RiskPlan) -> list[str]:
    risk, limit = plan.risk, "the limit" if len(plan.limits) == 1 else "a limit"
    fresh = ", which the search never saw," * (plan.feedback is None)
    found = [f"In {risk.runs:,} {_futures(plan)}{fresh} {limit} broke in {_breaks(risk)}."]
    if others := [
        f"{_share(each.risk.chance)} with {way}"
        + f" ({plan.objective} = {short(each.cost)})" * (way != IDLE)
        for way, each in plan.prospects.items()
        if way != FOUND and not (way == IDLE and plans.is_idle(plan))
    ]:
        found.append(f"That compares with {listed(others)}.")
    return found + ([] if plan.feasible else [*_obstacles(plan)])


def _obstacles(plan: RiskPlan) -> Iterator[str]:
    during, end = plan.prospects[FOUND].during, when(plan.model.time_unit, plan.until)
    rebounds = plan._only_aftermath or plan.risk.chance > _MARKEDLY * during
    if rebounds:
        lead = "Much of the risk is a rebound"
        lead = "Only the aftermath stands in the way" if plan._only_aftermath else lead
        yield f"{lead}: up to {end}, when all measures are lifted, it is {_share(during)}."
    if plan.model.drifts and not plan.feedback and plan.cause != "start":
        yield (
            "While a rate drifts, no plan that is fixed far ahead is safe: plan for a shorter time "
            "with --until and --no-aftermath, and again after each report."
        )
    elif rebounds:
        yield "Give the plan longer with --until, or plan only up to then with --no-aftermath."


def effects(plan: RiskPlan) -> str:
    """What the plan changes in the middle future, and what it does not."""
    if plans.is_idle(plan) or not plan.feasible:
        return ""
    ways = [plan.prospects[way] for way in (_as_now(plan), FOUND)]
    totals = {name: [way.totals[name] for way in ways] for name in ways[0].totals}
    said = changes(plan, [way.worst[1] for way in ways], totals)
    return said and f"{said} These are medians, against {_as_now(plan)}."


def scope(plan: RiskPlan) -> list[str]:
    """Which times count."""
    unit, problem = plan.model.time_unit, plan._problem
    said = [f"The plan ends {moment(unit, plan.until)}."]
    if plan.last_time > plan.until:
        said.append(
            f"A rebound counts too, in the {time_span(unit, plan.last_time - plan.until)} after "
            "its measures are lifted."
        )
    else:
        said.append("What happens after that does not count.")
    if plan.fit is not None and any("integral" in check.label for check in plan.limits):
        said.append(f"A budget counts from {when(unit, problem.start)}.")
    return said


def standing(plan: RiskPlan) -> list[str]:
    """Where things stand at the last report."""
    if plan.fit is None:
        return []
    unit, problem = plan.model.time_unit, plan._problem
    return [
        f"The model puts {described(plan, check.label)} {moment(unit, problem.start)} at "
        f"{about(plan.present[check.label], '90%')}; the limit is {number(check.bound)}."
        for limit, check in list(zip(problem.limits, plan.limits, strict=True))[:_MOST_LIMITS]
        if problem.on_states(limit) and not limit.at_horizon
    ]


def crossing(plan: RiskPlan) -> str:
    """When the tightest limit would break if nothing changed, in the middle future."""
    check, way = plan._tightest, plan.prospects[_as_now(plan)]
    assert check is not None
    if next(x for x in plan._problem.limits if x.label == check.label).at_horizon:
        return ""
    gap = (way.course[1] - check.bound) * (1 if check.upper else -1)
    if not (at := int(np.argmax(gap > 0))):
        return ""
    time = np.interp(0, gap[at - 1 : at + 1], way.time[at - 1 : at + 1])
    time = round(time, max(0, 1 - math.floor(math.log10(np.ptp(way.time) / 2))))
    return (
        f"With {_as_now(plan)}, {described(plan, check.label)} would most likely pass its limit "
        f"around {when(plan.model.time_unit, time)}."
    )


def assumptions(plan: RiskPlan) -> list[str]:
    never = [described(plan, name) for name in plan.untested if name not in plan.seen]
    said = [
        f"The data show no known change in {listed(never)}, so they say nothing of what one "
        "achieves"
    ] * bool(never)
    said += [
        f"The data show {described(plan, name)} only from {short(low)} to {short(high)}, so they "
        "say nothing of what the plan's other levels achieve"
        for name, (low, high) in plan.seen.items()
        if name in plan.untested
    ]
    ending = ": that is the model's assumption, and the risk is only as good as it is."
    return [f"{'. '.join(said)}{ending}"] * bool(said)


def sign(plan: RiskPlan) -> str:
    """The next report that should prompt a new plan: of several, the one that tells most."""
    if not plan.signs:
        return ""
    first = min(plan.signs, key=lambda x: (x.time, -max(np.nan_to_num(x[-2:]))))
    low, high = as_known((first.low, first.high))
    sides = [(first.risk_above, f"above {high}"), (first.risk_below, f"below {low}")]
    sides = [side for side in sides if not math.isnan(side[0])]
    if not sides:
        return ""
    (risk, worse), *others = sorted(sides, key=lambda side: -side[0])
    alarming = risk > _MARKEDLY * plan.risk.chance
    said = (
        f"Make a new plan at once if the report of {first.column} for "
        f"{when(plan.model.time_unit, first.time)} is {worse}"
    )
    said += f": the risk would then be about {percent(risk, 0)}." if alarming else "."
    for other, better in others:
        milder = alarming and other < plan.risk.chance and not plans.is_idle(plan)
        said += f" If it is {better}, a milder plan may do." if milder else f" So too if {better}."
    return said


def sign_table(plan: RiskPlan) -> Table:
    def row(each: Sign) -> list[str]:
        risks = ("" if math.isnan(x) else percent(x, 0) for x in each[-2:])
        ends = as_known((each.low, each.high))
        return [each.column, instant(plan.model.time_unit, each.time), *ends, *risks]

    header = ("report", "for", "low", "high", "risk if lower", "risk if higher")
    return Table(header, [row(each) for each in plan.signs])


def prospect_table(plan: RiskPlan) -> Table:
    ways, kind = list(plan.prospects.values()), "mean cost: " if plan._problem.sign > 0 else "mean "
    rows = [
        [kind + plan.objective, *(short(each.cost) for each in ways)],
        ["chance that a limit breaks", *(_share(each.risk.chance) for each in ways)],
    ]
    if any(each.risk.chance > _MARKEDLY * each.during for each in ways):
        rows.append(
            ["chance that it does before the plan ends", *(_share(each.during) for each in ways)]
        )
    for at, limit in enumerate(plan._problem.limits[:_MOST_LIMITS]):
        which = "" if limit.at_horizon else "highest " if limit.upper else "lowest "
        spreads = (as_known(each.worst[:, at]) for each in ways)
        cells = (mid if low == high else f"{mid} ({low} to {high})" for low, mid, high in spreads)
        rows.append([f"{which}{limit.label} (90% range)", *cells])
    return Table(["", *plan.prospects], rows)
