"""A report from data or at a risk: the present, the forecast, the plan and its signs."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from episteer.errors import EpisteerError, UsageError
from episteer.fitting.forecasting.backtest import origins_from
from episteer.fitting.forecasting.forecast import DEFAULT_AHEAD, forecast
from episteer.fitting.forecasting.result import Forecast
from episteer.fitting.result import Fit
from episteer.model.model import Model
from episteer.planning.control import control
from episteer.planning.problem.controls import NothingToPlan
from episteer.planning.risk.doubt import (
    fit_keywords,
    fit_of,
    fitting_names,
    read_reports,
    time_unit_of,
)
from episteer.planning.risk.result import RiskPlan
from episteer.progress import announce
from episteer.simulation.experiment import whole_number
from episteer.tables.data import Data
from episteer.text import number, percent
from episteer.views.documents.blocks import Block, Heading, Table, aside, paragraph
from episteer.views.plots.fits import plot_fit
from episteer.views.plots.forecasts import plot_forecast
from episteer.views.plots.risk import plot_risk
from episteer.views.plots.style import illustration
from episteer.views.report.section import Section
from episteer.views.words import forecasts, plans
from episteer.views.words import risk as words
from episteer.views.words.advice import when

# Unless told, the backtest replays so many rows, if there are three times as many.
_REPLAYED = 4
_MOST_SPOKEN_SERIES = 3
_NO_RECORD = "The forecast has no track record; --backtest DATE replays the past for one."
_NO_PLAN = "No plan was looked for. That takes a limit, and an input with a range."


def advised(
    model: Model, given: Mapping[str, Any], search: bool, ahead: int | None, backtest: Any
) -> tuple[RiskPlan | None, Forecast | None]:
    """`given` has the keywords of `control`. A file alone is enough for a forecast."""
    fitting = {name: x for name, x in given.items() if name in fitting_names()}
    data, plan = given.get("data"), None
    asked = given.keys() - {"data", *fit_keywords(given, fitting), "values", "inputs", "until"}
    if not search and (asked or data is None):
        what = min(asked, default="a risk")
        raise UsageError(f"{what} is for a plan, but the plan is to be left out")
    others = {name: x for name, x in given.items() if name not in fitting}
    if data is not None and not isinstance(data, Fit):
        data, fitting = read_reports(model, data, fitting)
        if backtest is not None:
            origins_from(data, backtest)  # So that a wrong date is refused before the work.
    ahead = DEFAULT_AHEAD if ahead is None else whole_number(ahead, "ahead")
    try:
        plan = control(model, **{**others, **fitting, "data": data}) if search else None
    except NothingToPlan:
        if asked or data is None:
            raise
    assert plan is None or isinstance(plan, RiskPlan)
    if data is None:
        return plan, None
    fitted = plan.fit if plan and plan.fit else fit_of(model, data, given, fitting)
    return plan, _forecast(model, fitted, ahead, backtest)


def usual_backtest(data: Data) -> Any:
    """Where the track record begins unless the user says so; None if the rows are too few."""
    times = np.unique(data.time)
    return times[-1 - _REPLAYED] if len(times) >= 3 * _REPLAYED else None


def _forecast(model: Model, fit: Fit, ahead: int, backtest: Any) -> Forecast:
    announce("forecasting")
    if backtest is None and (usual := usual_backtest(fit.setup.data)) is not None:
        # Nobody asked for it, and the page will say that there is no track record.
        with suppress(EpisteerError):
            return forecast(model, fit, ahead=ahead, backtest=usual)
    return forecast(model, fit, ahead=ahead, backtest=backtest)


def outlook_sections(plan: RiskPlan | None, coming: Forecast | None) -> list[Section]:
    fit = coming.fit if coming else plan.fit if plan else None
    sections = [] if fit is None else [_present(fit, plan)]
    sections += [] if coming is None else [_coming(coming, plan)]
    sections += [] if plan is None else [_plan(plan, coming)]
    return sections + ([_signs(plan)] if plan and words.sign(plan) else [])


def _dated(fit: Fit, time: Any) -> str:
    """From a time of the data."""
    return when(time_unit_of(fit), float(fit.setup.clock.to_model(time)))


def _present(fit: Fit, plan: RiskPlan | None) -> Section:
    reported = [
        f"The report of {column} for {_dated(fit, x.time[-1])} was {number(x.observed[-1], 4)}."
        for column, x in fit.series.items()
    ]
    said = [*(words.standing(plan) if plan else ()), _trend(fit)]
    if not fit.setup.clock.dated and fit.start:
        said.append(f"Times are the model's, whose 0 is {number(fit.start)} in the data.")
    header, *rows = fit.rows()
    starred = any("*" in row[2] for row in rows)
    blocks: list[Block] = [
        paragraph(*reported, *said),
        illustration(plot_fit(fit), "The reports so far, and the model that was fitted to them."),
        Heading("What the data say of the model's values", level=3),
        Table(header, rows, note="* This end is set by a range, not by the data." * starred),
    ]
    opening = " ".join(filter(None, (*reported[:_MOST_SPOKEN_SERIES], *said)))
    return Section("Where things stand", blocks, (opening,), fit.warnings)


def _trend(fit: Fit) -> str:
    if (found := fit.effective_r) is None:
        return ""
    low, middle, high = (found.quantiles[level][-1] for level in (0.025, 0.5, 0.975))
    trend = "is growing" if low > 1 else "is shrinking" if high < 1 else "may grow or shrink"
    return (
        f"Each case causes about {middle:.2f} more (95% range: {low:.2f} to {high:.2f}), so the "
        f"outbreak {trend}."
    )


def _coming(coming: Forecast, plan: RiskPlan | None) -> Section:
    expected = [
        f"Expect the report of {column} for {_dated(coming.fit, x.time[-1])} "
        f"to be {words.about((x.quantiles[q][-1] for q in (0.025, 0.5, 0.975)), '95%')}."
        for column, x in coming.forecast.items()
    ]
    expected[0] = expected[0].replace("Expect", "With no new measures, expect", 1)
    record = [forecasts.trust(*scored) for scored in coming.scores.items()] or [_NO_RECORD]
    crossing = words.crossing(plan) if plan else ""
    blocks: list[Block] = [
        paragraph(*expected, crossing),
        paragraph(*record),
        illustration(plot_forecast(coming), "The coming reports, and any earlier forecasts."),
        *(table for table in forecasts.tables(coming) if table.rows),
        aside(_NO_PLAN * (plan is None and not coming.fit.setup.model.limits)),
    ]
    openings = ([*expected[:_MOST_SPOKEN_SERIES], crossing], record[:_MOST_SPOKEN_SERIES])
    findings = tuple(" ".join(each).strip() for each in openings)
    return Section("What is likely next", blocks, findings, coming.warnings)


def _plan(plan: RiskPlan, coming: Forecast | None) -> Section:
    what = " ".join(filter(None, (words.verdict(plan), words.rule(plan), words.steps(plan))))
    evidence, effects = " ".join(words.evidence(plan)), words.effects(plan)
    assumed = [*distrust(coming), *words.assumptions(plan)]
    blocks: list[Block] = [
        paragraph(what),
        paragraph(evidence, *words.scope(plan)),
        paragraph(effects),
        paragraph(*assumed),
        illustration(plot_risk(plan, title=""), words.FUTURES),
        Heading(words.steps_title(plan) if plan.feedback else "The steps", level=3),
        plans.schedule_table(plan),
        Heading("Compared", level=3),
        words.prospect_table(plan),
    ]
    # Without the aftermath, a reader who stops at the opening must learn where the promise ends.
    ending = "" if plan.last_time > plan.until else " ".join(words.scope(plan)[:2])
    findings = (what, f"{evidence} {ending}".strip(), effects, *assumed)
    return Section(plans.plan_title(plan), blocks, tuple(filter(None, findings)), plan.warnings)


def distrust(coming: Forecast | None) -> list[str]:
    """The risk comes from the same model as the forecasts, and is no better than they are."""
    scores = list(coming.scores.values()) if coming else []
    if coming is None or all(x.coverage_95 >= forecasts.LEAST_COVERAGE for x in scores):
        return []
    held = percent(min(x.coverage_95 for x in scores), 0)
    remedy = " A drift line lets a rate wander, and often helps." * (
        not coming.fit.setup.model.drifts
    )
    return [
        f"Take care: this model's 95% bands held only {held} of the recent reports, so the true "
        f"risk may be far higher than stated. Improve the model before acting on it.{remedy}"
    ]


def _signs(plan: RiskPlan) -> Section:
    blocks: list[Block] = [
        paragraph(words.sign(plan)),
        paragraph("If the plan is followed, nine in ten reports should lie between these ends."),
        words.sign_table(plan),
    ]
    return Section("When to plan again", blocks, (words.sign(plan),))
