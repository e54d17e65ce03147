"""A plan at a stated risk: the spread of its futures beside the alternatives, and its inputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from episteer.planning.plan import FOUND
from episteer.planning.risk.result import RiskPlan
from episteer.planning.verify.rivals import IDLE
from episteer.views.plots import style
from episteer.views.words.advice import described

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HUES = {FOUND: style.BLUE, IDLE: style.VERMILION}
_MOST_INPUTS = 8
# A far higher peak without action would flatten the plan's own course.
_HEADROOM = 3


def plot_risk(plan: RiskPlan, ax: Axes | None = None, *, title: str | None = None) -> Figure:
    """With `ax`, only the futures are drawn."""
    figure, panels = style.new_figure(2, ax=ax, heights=(3.2, 1.4), share_x=True)
    top, check, model = panels[0], plan._tightest, plan.model
    assert check is not None
    for way, each in plan.prospects.items():
        (low, middle, high), hue = each.course, _HUES.get(way, style.SLATE)
        top.fill_between(each.time, low, high, color=hue, alpha=0.17, lw=0)
        top.plot(each.time, middle, color=hue, linewidth=1.8, label=way)
    if not next(x for x in plan._problem.limits if x.label == check.label).at_horizon:
        style.draw_limit(top, check.bound)
        room = _HEADROOM * max(check.bound, plan.prospects[FOUND].course.max())
        if check.bound > 0 and min(x.course.min() for x in plan.prospects.values()) >= 0:
            top.set_ylim(0, min(top.get_ylim()[1], room))
    top.set_ylabel(style.literal(described(plan, check.label)))
    top.set_xlim(plan._problem.start, plan.until)
    style.set_title(top, "The median future, and a band for 90%" if title is None else title)
    style.legend(top)
    for panel in panels[1:]:
        for at, (name, steps) in enumerate(list(plan.schedule.items())[:_MOST_INPUTS]):
            times, levels = zip(*steps, (plan.until, steps[-1][1]), strict=True)
            label = style.literal(described(plan, name))
            hue = style.colour(at) if len(plan.schedule) > 1 else style.INPUT
            panel.step(times, levels, where="post", color=hue, label=label)
        panel.update_datalim([(plan.until, x.default) for x in plan._problem.controls])
        panel.autoscale_view(scalex=False)
        style.legend(panel)
    style.label_time(panels[-1], model)
    return figure
