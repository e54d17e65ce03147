"""The report's sections on a plan and on its stress test."""

from __future__ import annotations

from typing import TYPE_CHECKING

from episteer.text import listed
from episteer.views import plan_text
from episteer.views.documents.section import (
    Section,
    code,
    heading,
    paragraph,
    picture,
    remark,
    table,
)
from episteer.views.plots.plans import plot_plan, plot_stress
from episteer.views.words import plans as wording

if TYPE_CHECKING:
    from episteer.planning.plan import Plan
    from episteer.planning.stress.result import Stress


def plan_sections(plan: Plan) -> list[Section]:
    """The plan beside the other ways of acting, and its trade-off curve if it has one."""
    return [_plan(plan), *([_trade_off(plan)] if plan.trade_off is not None else [])]


def _plan(plan: Plan) -> Section:
    findings = wording.plan_findings(plan)
    steps, left_out = plan_text.schedule_table(plan)
    scope = f" {plan_text.comparison_scope(plan)}".rstrip()
    caption = f"The course with {listed(list(plan.comparison))}{scope}, and the inputs."
    parts = [
        paragraph(" ".join(findings)),
        picture(plot_plan(plan, show="course", title=""), caption),
        heading("The rule, as lines for the model") + code("\n".join(plan.rule))
        if plan.rule
        else "",
        heading("The steps" if plan.feedback is None else f"What the rule applied{scope}"),
        table(*steps, digits=6),
        remark(left_out) if left_out else "",
        heading(f"Compared{scope}"),
        table(*plan_text.comparison_table(plan)),
        remark(others) if (others := plan_text.comparison_remark(plan)) else "",
    ]
    title = "The plan" if plan.feasible else "The plan that comes nearest"
    return Section(title, "".join(parts), (wording.plan_summary(plan),), plan.warnings)


def _trade_off(plan: Plan) -> Section:
    assert plan.trade_off is not None
    caption = f"The least cost found for each limit on {plan.trade_off.label}."
    parts = [
        paragraph("Each point is a plan of the same form, searched for and replayed on its own."),
        picture(plot_plan(plan, show="trade_off", title=""), caption),
        table(*plan_text.trade_off_table(plan)),
    ]
    return Section("What the limit costs", "".join(parts))


def stress_section(stress: Stress) -> Section:
    findings = wording.stress_findings(stress)
    header, rows = plan_text.case_table(stress)
    caption = "Blue keeps the limits, and orange breaks one."
    caption = caption if stress.map is None else "Where it holds, and where another plan could."
    parts = [paragraph(" ".join(findings)), picture(plot_stress(stress, title=""), caption)]
    if rows:
        parts += [heading(plan_text.case_caption(stress, len(rows))), table(header, rows)]
    title = "Where it holds" if stress.ok else "Where it breaks"
    return Section(title, "".join(parts), (" ".join(findings),), stress.warnings)
