"""The report's sections on a plan and on its stress test."""

from __future__ import annotations

from collections.abc import Iterator

from episteer.planning.plan import FOUND, Plan
from episteer.planning.stress.result import Stress
from episteer.text import listed
from episteer.views.documents.blocks import Block, Code, Heading, aside, paragraph
from episteer.views.plots.plans import plot_beside, plot_plan
from episteer.views.plots.stress import plot_stress
from episteer.views.plots.style import illustration
from episteer.views.report.section import Section
from episteer.views.words import advice
from episteer.views.words import plans as words
from episteer.views.words.stress import case_caption, case_table, stress_findings


def plan_sections(plan: Plan, sturdy: Plan | None = None) -> list[Section]:
    """The plan beside the other ways of acting, and its trade-off curve if it has one."""
    first = _plan(plan) if sturdy is None else _advice(sturdy, plan)
    return [first, *([_trade_off(plan)] if plan.trade_off is not None else [])]


def _advice(sturdy: Plan, cheapest: Plan) -> Section:
    said = [f"{advice.recommendation(sturdy)} {words.gain(sturdy)}".strip(), advice.effects(sturdy)]
    said += [advice.price(sturdy, cheapest), advice.sensitivity(sturdy)]
    findings = tuple(filter(None, said))
    ways = listed([name for name in sturdy.comparison if name != FOUND] + ["the two plans"])
    picture = plot_beside(sturdy, cheapest, (advice.RECOMMENDED, advice.CHEAPEST))
    blocks: list[Block] = [
        *map(paragraph, findings),
        aside(*words.evidence(sturdy)[1:]),
        illustration(picture, f"The course with {ways}, and the inputs."),
        *_steps(sturdy),
        Heading("Compared", level=3),
        advice.side_by_side(sturdy, cheapest),
        Heading("The cheapest plan", level=3),
        paragraph(words.plan_summary(cheapest)),
        words.schedule_table(cheapest),
    ]
    own = [f"for the recommended plan, {x}" for x in sturdy.warnings if x not in cheapest.warnings]
    warnings = (*cheapest.warnings, *own)
    return Section("The plan", blocks, findings, warnings)


def _plan(plan: Plan) -> Section:
    scope = words.comparison_scope(plan)
    caption = f"The course with {listed(list(plan.comparison))}{scope}, and the inputs."
    effects = advice.effects(plan) if plan.feasible else ""
    blocks: list[Block] = [
        paragraph(*words.plan_findings(plan), effects),
        illustration(plot_plan(plan, show="course", title=""), caption),
        *_steps(plan),
        Heading(f"Compared{scope}", level=3),
        words.comparison_table(plan),
    ]
    findings = tuple(filter(None, (words.plan_summary(plan), effects)))
    return Section(words.plan_title(plan), blocks, findings, plan.warnings)


def _steps(plan: Plan) -> Iterator[Block]:
    if plan.rule:
        yield Heading("The rule, as lines for the model", level=3)
        yield Code("\n".join(plan.rule))
    applied = f"What the rule applied{words.comparison_scope(plan)}"
    yield Heading("The steps" if plan.feedback is None else applied, level=3)
    yield words.schedule_table(plan)


def _trade_off(plan: Plan) -> Section:
    assert plan.trade_off is not None
    caption = f"The least cost found for each limit on {plan.trade_off.label}."
    blocks: list[Block] = [
        paragraph("Each point is a plan of the same form, searched for and replayed on its own."),
        illustration(plot_plan(plan, show="trade_off", title=""), caption),
        words.trade_off_table(plan),
    ]
    return Section("What the limit costs", blocks)


def stress_section(stress: Stress, subject: str = "it") -> Section:
    findings, cases = stress_findings(stress), case_table(stress)
    caption = "Blue keeps the limits, and orange breaks one."
    caption = caption if stress.map is None else "Where it holds, and where another plan could."
    blocks: list[Block] = [
        paragraph(*findings),
        illustration(plot_stress(stress, title=""), caption),
    ]
    if cases.rows:
        blocks += [Heading(case_caption(stress, len(cases.rows)), level=3), cases]
    title = f"Where {subject} {'holds' if stress.ok else 'breaks'}"
    return Section(title, blocks, (" ".join(findings),), stress.warnings)
