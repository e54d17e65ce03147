"""The sections of a report at a stated risk: the present, the forecast, the plan and its signs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from episteer.errors import EpisteerError
from episteer.fitting.forecasting.forecast import forecast
from episteer.fitting.forecasting.result import Forecast
from episteer.fitting.result import Fit
from episteer.model.model import Model
from episteer.planning.control import control
from episteer.planning.risk.doubt import checked_doubt, fit_keywords, fitting_names, read_reports
from episteer.planning.risk.result import RiskPlan
from episteer.progress import announce
from episteer.tables.times import show
from episteer.text import number, percent
from episteer.views.documents.blocks import Block, Heading, Table, aside, paragraph
from episteer.views.plots.fits import plot_fit
from episteer.views.plots.forecasts import plot_forecast
from episteer.views.plots.risk import plot_risk
from episteer.views.plots.style import illustration
from episteer.views.report.section import Section
from episteer.views.words import forecasts, plans
from episteer.views.words import risk as words

# Unless told, the backtest replays so many rows, if there are three times as many.
_REPLAYED = 4
_LEAST_COVERAGE = 0.85


def advised(
    model: Model, given: Mapping[str, Any], ahead: int | None, backtest: Any
) -> tuple[RiskPlan, Forecast | None, list[Section]]:
    """`given` has the keywords of `control`."""
    coming, fitting = None, {name: x for name, x in given.items() if name in fitting_names()}
    checked_doubt(model, given, fitting)
    if given.get("data") is not None and not isinstance(given["data"], Fit):
        coming = _forecast(model, given, fitting, ahead, backtest)
        spent = {*fitting, "method", "dt"}
        given = {name: x for name, x in given.items() if name not in spent} | {"data": coming.fit}
    plan = control(model, **given)
    assert isinstance(plan, RiskPlan)
    sections = [] if plan.fit is None else [_present(plan, plan.fit)]
    sections += [] if coming is None else [_coming(coming)]
    return plan, coming, [*sections, _plan(plan, coming), *([_signs(plan)] if plan.signs else [])]


def _forecast(
    model: Model, given: Mapping[str, Any], fitting: Mapping[str, Any], ahead: Any, backtest: Any
) -> Forecast:
    announce("fitting and forecasting")
    data, fitting = read_reports(model, given["data"], fitting)
    keywords = fit_keywords(given, fitting) | ({} if ahead is None else {"ahead": ahead})
    times = np.unique(data.time)
    if backtest is None and len(times) >= 3 * _REPLAYED:
        try:
            return forecast(model, data, backtest=times[-1 - _REPLAYED], **keywords)
        except EpisteerError:
            pass  # Nobody asked for it, and the page will say that there is no track record.
    return forecast(model, data, backtest=backtest, **keywords)


def _present(plan: RiskPlan, fit: Fit) -> Section:
    reported = [
        f"The last report of {column}, for {show(x.time[-1])}, was {number(x.observed[-1], 4)}."
        for column, x in fit.series.items()
    ]
    said = [*words.standing(plan), _trend(fit)]
    header, *rows = fit.rows()
    blocks: list[Block] = [
        paragraph(*reported, *said),
        illustration(plot_fit(fit), "The reports so far, and the model that was fitted to them."),
        Heading("What the data say of the model's values", level=3),
        Table(header, rows),
    ]
    opening = " ".join(filter(None, (*reported[:2], *said)))
    return Section("Where things stand", blocks, (opening,))


def _trend(fit: Fit) -> str:
    if (found := fit.effective_r) is None:
        return ""
    low, middle, high = (found.quantiles[level][-1] for level in (0.025, 0.5, 0.975))
    trend = "growing" if low > 1 else "shrinking" if high < 1 else "on no clear course"
    return (
        f"Each case now causes about {middle:.2f} more (95%: {low:.2f} to {high:.2f}), so the "
        f"outbreak is {trend}."
    )


def _coming(coming: Forecast) -> Section:
    said = forecasts.findings(coming)
    blocks: list[Block] = [
        paragraph(*said),
        aside("The forecast is for the measures now in force, without the plan below."),
        illustration(plot_forecast(coming), "The coming reports, and any earlier forecasts."),
        *(table for table in forecasts.tables(coming) if table.rows),
    ]
    opening = " ".join([said[0], "That is with no new measures.", *said[1:]])
    return Section("What is likely next", blocks, (opening,), coming.warnings)


def _plan(plan: RiskPlan, coming: Forecast | None) -> Section:
    what = " ".join(filter(None, (words.verdict(plan), words.rule(plan), words.steps(plan))))
    evidence, assumed = words.evidence(plan), [*_distrust(coming), *words.assumptions(plan)]
    caption = "The middle future under each way of acting, with a band that holds 90% of them."
    blocks: list[Block] = [
        paragraph(what),
        paragraph(*evidence, words.aftermath(plan), *assumed),
        illustration(plot_risk(plan, title=""), caption),
        Heading(words.steps_title(plan) if plan.feedback else "The steps", level=3),
        plans.schedule_table(plan),
        Heading("Compared", level=3),
        words.prospect_table(plan),
    ]
    findings = (what, " ".join(evidence), *assumed)
    return Section(plans.plan_title(plan), blocks, findings, plan.warnings)


def _distrust(coming: Forecast | None) -> list[str]:
    """The risk comes from the same model as the forecasts, and is no better than they are."""
    scores = list(coming.scores.values()) if coming else []
    if all(x.coverage_95 >= _LEAST_COVERAGE for x in scores):
        return []
    held = percent(min(x.coverage_95 for x in scores), 0)
    return [
        f"Take care: this model's 95% bands held only {held} of the recent reports, so the true "
        "risk may be far higher than stated. Improve the model before acting on it."
    ]


def _signs(plan: RiskPlan) -> Section:
    blocks: list[Block] = [
        paragraph(words.sign(plan)),
        paragraph("If the plan is followed, nine in ten reports should lie between these ends."),
        words.sign_table(plan),
    ]
    return Section("When to plan again", blocks, (words.sign(plan),))
