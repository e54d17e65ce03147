"""Plans and stress tests in sentences, the same in the terminal, the report and a notebook."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from episteer.model.model import Model
from episteer.planning.rules import Replanning, Rule
from episteer.simulation.aftermath import rebound_warning
from episteer.simulation.run import LimitCheck
from episteer.text import called, listed, moment, number, percent, plural

if TYPE_CHECKING:
    from episteer.planning.plan import Plan
    from episteer.planning.replay import Standing
    from episteer.planning.stress.result import Stress

NO_TRADE_OFF = (
    "there is no trade-off curve, since no cap on the states changes the cost",
    "there is no trade-off curve for mpc",
)
MAP_LABELS = ("this plan holds", "another plan could", "none was found")
_MOST_LISTED = 4
_MOST_ROWS = 40


def stated(check: LimitCheck) -> str:
    return f"{check.label} {'≤' if check.upper else '≥'} {number(check.bound)}"


def worst_value(check: LimitCheck, digits: int = 6) -> str:
    """With enough digits that a broken limit does not look kept."""
    while not check.kept and digits < 12 and number(check.worst, digits) == number(check.bound):
        digits += 1
    return number(check.worst, digits)


def extreme(check: LimitCheck, unit: str, until: float) -> str:
    """As in "J peaks at 0.01 on day 42.7"."""
    if math.isnan(check.worst):
        return "the run fails"
    how = f"{'peaks at' if check.upper else 'falls to'} {worst_value(check)}"
    after = ", after the horizon" if check.time > until else ""
    return f"{check.label} {how} {moment(unit, check.time)}{after}"


def length(unit: str, time: float) -> str:
    if unit in ("", "time"):
        return f"{number(time)} time unit{'s' * (time != 1)}"
    return f"{number(time)} {unit if time == 1 else plural(unit)}"


def _few(items: Sequence[str]) -> str:
    rest = len(items) - _MOST_LISTED + 1
    return listed([*items[: _MOST_LISTED - 1], f"{rest:,} more"] if rest > 1 else items)


def verdict(plan: Plan) -> str:
    """Whether there is a plan, and what it costs; or why there is none."""
    cost = f"{plan.objective} = {number(plan.cost)}"
    if not plan.feasible:
        return f"{_refusal(plan)} {_nearest(plan, cost)}"
    limits = _few([stated(check) for check in plan.limits])
    cost = cost.replace(" = ", " ≤ ") if plan.checked else cost
    where = " in every case checked" * bool(plan.checked)
    if _is_idle(plan) and limits:
        return f"No action is needed to keep {limits}{where}."
    subject = "The plan" if plan.feedback is None else "The feedback rule"
    if not limits:
        return f"The best plan found reaches {cost}{where}."
    return f"{subject} keeps {limits}{where}, at a cost of {cost}."


def _is_idle(plan: Plan) -> bool:
    defaults = {lever.name: ((0.0, lever.default),) for lever in plan._problem.levers}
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
    return f"No {what} was found that keeps {stated(culprit)}{together}, though one may exist."


def _nearest(plan: Plan, cost: str) -> str:
    assert plan._tightest is not None
    limit = stated(plan._tightest._replace(bound=plan.lowest_cap))
    return f"The tightest limit that was held is {limit}, at a cost of {cost}."


def evidence(plan: Plan) -> list[str]:
    """What the replay showed, and how far it goes."""
    unit, problem = plan.model.time_unit, plan._problem
    checks = sorted(plan.limits, key=lambda check: (check.kept, check != plan._tightest))
    found = []
    if checks:
        extremes = "; ".join(extreme(check, unit, plan.until) for check in checks[:_MOST_LISTED])
        found.append(f"In the {'worst ' * bool(plan.checked)}replay, {extremes}.")
    if plan.checked:
        found.append(f"Checked on {plan.checked}.")
    if plan.cause == "not found" and problem.aftermath and _needs_longer(plan):
        found.append(
            "A plan must also hold after the horizon, with the inputs back at their defaults: "
            "give it longer with --until, or drop that demand with --no-aftermath."
        )
    elif problem.aftermath and plan.feasible:
        found.append(
            f"That includes the {length(unit, problem.last_time - plan.until)} after the horizon, "
            "with the inputs back at their defaults."
        )
    if plan.feasible and any(lever.levels for lever in problem.levers) and plan.form == "hold":
        found.append(
            "This is exact: no other choice of these levels at these times costs less."
            if plan.exact
            else "This is the best found: there are too many choices of levels to rule all out."
        )
    return found


def _needs_longer(plan: Plan) -> bool:
    acting = any(plan.schedule[x.name][-1][1] != x.default for x in plan._problem.levers)
    return acting or any(not check.kept and check.time >= plan.until for check in plan.limits)


def described_feedback(plan: Plan) -> str:
    rule, unit = plan.feedback, plan.model.time_unit
    if isinstance(rule, Rule):
        on, off = ("rises", "falls") if rule.rising else ("falls", "rises")
        levels = _few([f"{name} = {number(level)}" for name, level in rule.levels.items()])
        return (
            f"Set {levels} when {rule.watch} {on} to {number(rule.on, 9)}, and lift that when it "
            f"{off} to {number(rule.off, 9)}, with at least {length(unit, rule.dwell)} between "
            "switches."
        )
    if isinstance(rule, Replanning):
        age = f" as it was {length(unit, rule.delay)} before" if rule.delay else ""
        return (
            f"Replan every {length(unit, rule.hold)} from the state{age}, aiming "
            f"{percent(rule.margin)} short of the limits, and more when forecasts have "
            "fallen short."
        )
    return ""


def _described_steps(plan: Plan) -> str:
    """A short schedule in words, and nothing for a long one."""
    if _is_idle(plan) or sum(map(len, plan.schedule.values())) > 2 * _MOST_LISTED:
        return ""
    unit, told = plan.model.time_unit, []
    for name, ((_, first), *later) in plan.schedule.items():
        steps = [f", then {number(x, 3)} from {_instant(unit, time)}" for time, x in later]
        what = called(name, plan.model.locate(name)[0].description)
        told.append(f"{what} to {number(first, 3)}{''.join(steps) or ' throughout'}")
    return f"It sets {'; and '.join(told)}."


def _instant(unit: str, time: float) -> str:
    """As in "day 68.1" or "1.4 seconds"."""
    return moment(unit, time, 3).partition(" ")[2]


def plan_summary(plan: Plan) -> str:
    """The plan in brief, for someone who has to decide."""
    what = described_feedback(plan) or _described_steps(plan)
    if not plan.feasible or not plan.limits or _is_idle(plan):
        return f"{verdict(plan)} {what}".rstrip()
    limits = _few([stated(check) for check in plan.limits])
    where = " in every case checked" * bool(plan.checked)
    kind = {"threshold": "The cheapest threshold rule found", "mpc": "Replanning"}.get(plan.form)
    return (
        f"{kind or 'The cheapest plan found'} keeps {limits}{where}, at a cost of "
        f"{'at most ' * bool(where)}{number(plan.cost, 4)}, as {plan.objective}. {what}"
    ).rstrip()


def plan_findings(plan: Plan) -> tuple[str, ...]:
    return tuple(filter(None, (verdict(plan), described_feedback(plan), *evidence(plan))))


def checked(cases: str, searched: bool) -> str:
    return (
        f"{cases}, and the worst found between them; a sample is not a proof" if searched else cases
    )


def nearby_cases(names: Sequence[str]) -> str:
    each = "each of " * (len(names) > 1)
    return f"{2 * len(names)} cases with {each}{listed(names)} 10% lower and higher"


def made_with(names: Sequence[str]) -> str:
    return f"the plan was made with {_few(names)} set, but this test uses the model's own"


def wider_margin(usual: float, needed: float) -> str:
    return f"a margin of {percent(usual)} was too small for this system, so it is {percent(needed)}"


def stuck_warnings(model: Model, stuck: Sequence[Sequence[float]]) -> list[str]:
    """For each case, `stuck` has the times at which replanning had no solution."""
    cases = [times for times in stuck if times]
    if not cases:
        return []
    among = f"in {len(cases):,} of {len(stuck):,} cases, " * (len(stuck) > 1)
    times = _few([number(time) for time in cases[0]])
    when = f"{model.time_unit or 'time'} {times}{' in the first' * (len(cases) > 1)}"
    return [f"{among}no plan kept the limits at some steps ({when}), so those do the least harm"]


def chance_rebounds(model: Model, end: float, after: Standing, rebounding: np.ndarray) -> list[str]:
    if not rebounding.any():
        return []
    excess = np.where(rebounding[:, None], after.excess, -np.inf)
    run, at = np.unravel_index(excess.argmax(), excess.shape)
    text = rebound_warning(model, after.limits[at], end, after.worst[run, at], after.time[run, at])
    return [f"in {rebounding.sum():,} of {len(rebounding):,} runs, {text}"]


def case_name(stress: Stress, case: int) -> str:
    """The varied values; of nearby cases, the one that differs."""
    values = {name: float(column[case]) for name, column in stress.values.items()}
    if stress.nearby:
        values = dict([list(values.items())[case // 2]])
    return _few([f"{name} = {number(value)}" for name, value in values.items()])


def stress_findings(stress: Stress) -> tuple[str, ...]:
    found = [_tally(stress), _worst_case(stress)]
    if stress.safe_stretches is not None:
        found.append(_safe_range(stress, stress.safe_stretches))
    if stress.map is not None and stress.map.any() and stress.runs is None:
        other, none = (int((stress.map == colour).sum()) for colour in (1, 2))
        found.append(
            f"Where it breaks, another plan could hold in {other:,} cases, "
            f"and none was found in {none:,}."
        )
    return tuple(found)


def _tally(stress: Stress) -> str:
    standing, kept = stress._found.standing, stress.kept
    limits = _few([stated(check) for check in standing.checks()])
    several = len(standing.limits) > 1
    subject = f"The limit{'s' * several} {limits}"
    hold = f"hold{'s' * (not several)}"
    if stress.runs is not None and stress.chance_broken is not None:
        runs = f"{percent(stress.share_kept)} of {stress.runs * len(kept):,} runs with chance"
        cases = f", {stress.runs:,} in each of {stress.checked}" if stress.values else ""
        return f"{subject} {hold} in {runs}{cases}."
    if not stress.values:
        broken = "are not all kept" if several else "is broken"
        return f"{subject} {hold if stress.ok else broken} in {stress.checked}."
    broken = f"{subject} {'do not all hold' if several else 'breaks'} in {(~kept).sum():,} of"
    if stress.nearby:
        some = "one of " * (len(stress.values) > 1)
        outcome = f"{subject} {hold} in all" if stress.ok else broken
        return (
            f"This {'has room' if stress.ok else 'is fragile'}: with {some}"
            f"{listed([*stress.values], 'or')} 10% off, t{outcome[1:]} {len(kept)} cases."
        )
    if stress.ok:
        return f"{subject} {hold} in all of {stress.checked}."
    if stress._found.between:
        return f"{subject} {hold} in all of {stress.checked}, but not between them."
    return f"{broken} {stress.checked}; the share kept is {percent(stress.share_kept)}."


def _worst_case(stress: Stress) -> str:
    at, unit = stress.worst_case, stress.model.time_unit
    check = stress.check(at)
    what = extreme(check, unit, stress.until)
    opening = f"In the worst case, {case_name(stress, at)}, " if stress.values else ""
    if stress.chance_broken is not None:
        chance, low, high = map(percent, stress.chance_broken[at])
        opening += "the" if opening else "The"
        return (
            f"{opening} chance of a break is {chance} (95% interval {low} to {high}); "
            f"in the worst run, {what}."
        )
    onset = stress.breaks_at[at]
    since = "from the start" if onset == 0 else moment(unit, onset)
    if check.bound and not check.kept and math.isfinite(check.worst):
        gap = number(100 * abs(check.worst / check.bound - 1), 2)
        what += f", {gap}% {'over' if check.upper else 'under'} the limit"
    return f"{opening}{what}{'' if math.isnan(onset) else f'; it breaks {since}'}."


def _safe_range(stress: Stress, stretches: Sequence[tuple[float, float]]) -> str:
    (name,) = stress.values
    if not stretches:
        return f"No value of {name} that was tried is safe."
    spans = [
        f"just {low}" if low == high else f"from {low} to {high}"
        for low, high in ((number(low), number(high)) for low, high in stretches)
    ]
    others = f", and again {_few(spans[1:])}" if spans[1:] else ""
    opening = "The" if stress._located else "Among the values tried, the"
    return f"{opening} safe range of {name} is {spans[0]}{others}."


def as_html(
    findings: Sequence[str],
    warnings: Sequence[str],
    columns: Mapping[str, np.ndarray] | None = None,
) -> str:
    parts = [f"<p>{html.escape(sentence)}</p>" for sentence in findings]
    if columns:
        rows = [[number(x) for x in row] for row in zip(*columns.values(), strict=True)]
        rows = [[*columns], *rows[:_MOST_ROWS], *[["…"]] * (len(rows) > _MOST_ROWS)]
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows)
        parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>")
    return "".join([*parts, *(f"<p>Warning: {html.escape(text)}</p>" for text in warnings)])
