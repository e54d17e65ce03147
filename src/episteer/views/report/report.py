"""`report`: one self-contained page that gives the answer, the evidence, and how to repeat it."""

from __future__ import annotations

import html
import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from episteer.errors import UsageError, did_you_mean
from episteer.files import write_whole
from episteer.fitting.forecasting.result import Forecast
from episteer.fitting.result import Fit
from episteer.model.model import Model
from episteer.planning.control import control
from episteer.planning.plan import Plan
from episteer.planning.problem.problem import Problem
from episteer.planning.risk.doubt import fitting_names, time_unit_of
from episteer.planning.risk.result import RiskPlan
from episteer.planning.stress.result import Stress
from episteer.progress import announce
from episteer.results import Result
from episteer.simulation.experiment import prepare
from episteer.text import moment, period, printable
from episteer.version import __version__
from episteer.views.documents.html import as_html
from episteer.views.report.evidence import Evidence
from episteer.views.report.outlook import advised, outlook_sections
from episteer.views.report.section import Section
from episteer.views.report.sections import model_section, source_section

_AT_RISK = ("risk", "method", "dt", "data", "observe")
SUFFIXES = (".html", ".htm")
# Near the start of every report.
GENERATOR = '<meta name="generator" content="Episteer'


@dataclass(frozen=True, eq=False, repr=False)
class Report(Result):
    """`html` is the whole page, and `findings` are the sentences that open it.

    `plan` is the plan that it shows. `stress` tests that plan, or else the given settings.
    `sturdy` is the plan that it recommends, in plain numbers and holding in the nearby cases.
    A report from data has a `forecast`.
    """

    title: str
    html: str
    findings: tuple[str, ...]
    warnings: tuple[str, ...]
    plan: Plan | None
    stress: Stress | None
    sturdy: Plan | None = None
    forecast: Forecast | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        if Path(path).suffix.lower() not in SUFFIXES:
            hint = "end its name in .html; for a PDF, print the page from a browser"
            raise UsageError(f"cannot write a report to {path}", hint=hint)
        write_whole(path, self.html)

    def to_dict(self) -> dict[str, Any]:
        """What `episteer report --json` prints, but for the name of the file."""
        return {
            "title": self.title,
            "findings": list(self.findings),
            "plan": None if self.plan is None else self.plan.to_dict(),
            "sturdy": None if self.sturdy is None else self.sturdy.to_dict(),
            "stress": None if self.stress is None else self.stress.to_dict(),
            **({} if self.forecast is None else {"forecast": self.forecast.to_dict()}),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return f"<Report on {self.title!r}. {' '.join(self.findings)}>"

    def _repr_html_(self) -> str:
        """In a frame, so that the page's styles leave the notebook alone."""
        return (
            f'<iframe sandbox title="Report" srcdoc="{html.escape(self.html)}" '
            'style="width:100%;height:45rem;border:1px solid #d9dee4"></iframe>'
        )


def report(
    model: Model,
    *,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    plan: bool = True,
    live: bool = False,
    ahead: int | None = None,
    backtest: Any = None,
    **planning: Any,
) -> Report:
    """The flows, the run without action, a plan and how fragile it is, and the analysis.

    `planning` takes the keywords of `control`. There is a plan if the model has a limit and an
    input with a range, unless `plan` is False. Values or schedules for that input are the user's
    own plan, which is shown and tested too. With `live`, the page has sliders that work offline.

    With a risk, the page is about the plan and its risk. With `data` it opens with where things
    stand, and a forecast `ahead` whose track record begins at `backtest`. If there is nothing to
    plan, it ends there.
    """
    _check_keywords(plan, planning)
    planning = {name: given for name, given in planning.items() if given is not None}
    settings = {"values": values, "inputs": inputs, "until": until}
    forecasting = {"ahead": ahead, "backtest": backtest}
    if "data" not in planning:
        for name in (name for name, given in forecasting.items() if given is not None):
            raise UsageError(f"{name} is for a forecast", hint="add --data FILE")
    if planning.get("method") == "ode" and "data" not in planning:
        del planning["method"]
    if any(planning.get(x, False) is not False for x in (*_AT_RISK, *fitting_names())):
        given = {**settings, **planning}
        found = advised(model, given, plan, ahead, backtest)
        return report_on(
            model, *found, given | forecasting | {"plan": None if plan else False}, live
        )
    evidence = Evidence(model, settings, planning, plan)
    experiment = evidence.given.experiment()
    announce("drawing the page")
    repeated = {**settings, **planning, "plan": None if plan else False, "live": live or None}
    sections = [
        model_section(experiment),
        *evidence.sections,
        source_section(experiment, model, repeated),
    ]
    span = period(model.time_unit, experiment.start, experiment.end)
    count = f"{len(model.states):,} state{'s' * (len(model.states) != 1)}"
    subtitle = f"{count} in {'discrete' if model.discrete else 'continuous'} time, {span}"
    made = _report(model, subtitle, sections)
    made = replace(made, plan=evidence.plan, stress=evidence.stress, sturdy=evidence.sturdy)
    return _with_sliders(made, made.sturdy or made.plan or evidence.own) if live else made


def _with_sliders(made: Report, subject: Plan | Problem) -> Report:
    from episteer.views.live.page import with_sliders

    announce("compiling the sliders")
    return replace(made, html=with_sliders(made.html, subject))


def report_on(
    model: Model,
    plan: RiskPlan | None,
    coming: Forecast | None,
    given: Mapping[str, Any],
    live: bool = False,
) -> Report:
    """The page on results that are at hand. `given` has the keywords that make them again."""
    announce("drawing the page")
    fit = coming.fit if coming else plan.fit if plan else None
    estimated = {} if fit is None else _estimated(fit, model)
    if plan is not None:
        experiment = plan._problem.given(estimated).experiment()
        subtitle = f"A plan for {period(plan.model.time_unit, plan._problem.start, plan.until)}"
    else:
        assert fit is not None
        if live:
            raise UsageError("sliders go with a plan, and this page has only a forecast")
        values = {**fit.setup.likelihood.values, **estimated}
        experiment = prepare(model, until=fit.setup.end, values=values or None)
        subtitle = f"A forecast from the last report, {moment(time_unit_of(fit), fit.setup.end)}"
    sections = [
        *outlook_sections(plan, coming),
        model_section(experiment, estimated),
        source_section(experiment, model, {**given, "live": live or None}),
    ]
    made = replace(_report(model, subtitle, sections), plan=plan, forecast=coming)
    return _with_sliders(made, plan) if live and plan else made


def _estimated(fit: Fit, model: Model) -> dict[str, float]:
    """Without the levels of steps, which are no names of the user's model."""
    return {n: x for n, x in fit.values.items() if n.partition("[")[0] in model.by_name}


def _report(model: Model, subtitle: str, sections: Sequence[Section]) -> Report:
    title = model.title or Path(model.name).stem
    findings = tuple(dict.fromkeys(each for part in sections for each in part.findings))
    warnings = tuple(dict.fromkeys(each for part in sections for each in part.warnings))
    page = _page(title, subtitle, findings, warnings, sections)
    return Report(title, page, findings, warnings, None, None)


def _check_keywords(plan: Any, planning: Mapping[str, Any]) -> None:
    if not isinstance(plan, bool):
        hint = "to report on a plan that you have, pass inputs=plan.schedule and plan=False"
        raise UsageError(f"plan must be True or False, not {plan!r:.60}", hint=hint)
    known = {*inspect.signature(control).parameters, *fitting_names()} - {"fitting"}
    for name in planning.keys() - known:
        hint = did_you_mean(name, known) or "it takes those of control"
        raise UsageError(f"report has no keyword '{name}'", hint=hint)


def _page(
    title: str,
    subtitle: str,
    findings: Sequence[str],
    warnings: Sequence[str],
    sections: Sequence[Section],
) -> str:
    folder = resources.files("episteer.views.report")
    template, css = ((folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css"))
    pages = jinja2.Environment(autoescape=True, trim_blocks=True, keep_trailing_newline=True)
    page = pages.from_string(template).render(
        title=title,
        subtitle=subtitle,
        findings=findings,
        warnings=[each[:1].upper() + each[1:] if each[:4] == "the " else each for each in warnings],
        sections=[(each.title, as_html(each.blocks)) for each in sections],
        css=css,
        version=__version__,
    )
    return printable(page)
