"""`episteer report`."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from episteer.cli import options, output
from episteer.cli.control import Planning, control_flags, read_settings, risk_flags
from episteer.cli.forecast import Ahead, Backtest
from episteer.errors import DataError
from episteer.planning.risk.result import RiskPlan
from episteer.views.report.report import GENERATOR, SUFFIXES, Report, report

Out = Annotated[
    Path | None, options.flag("--out", "FILE", "The page to write. Default: MODEL-report.html.")
]
Live = Annotated[
    bool,
    options.flag("--live", None, "Add sliders for the params and the plan, which work offline."),
]
NoPlan = Annotated[bool, options.flag("--no-plan", None, "Leave out the search for a plan.")]


@options.with_flags(planning=control_flags, at_risk=risk_flags)
def command(
    model: options.ModelName,
    planning: Planning,
    at_risk: dict[str, Any],
    ahead: Ahead = None,
    backtest: Backtest = None,
    no_plan: NoPlan = False,
    live: Live = False,
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    out: Out = None,
    as_json: options.Json = False,
) -> None:
    """Write one self-contained page: the model, its run, a plan and how fragile that is.

    The exit status is 1 if no plan meets a risk.
    """
    loaded, settings = read_settings(model, sets, inputs, until, at_risk)
    path = out or _unasked_path(model)
    options.check_outputs(path, SUFFIXES)
    keywords = settings | planning.keywords(loaded) | at_risk
    # Whoever is sent the page does not see the terminal.
    warned = replace(loaded, warnings=(*output.cautions(), *loaded.warnings))
    page = report(warned, plan=not no_plan, live=live, ahead=ahead, backtest=backtest, **keywords)
    page.save(path)
    if as_json:
        output.print_json({"file": str(path), **page.to_dict()})
    else:
        output.show(page, as_json, _describe)
    output.wrote(path)
    if isinstance(page.plan, RiskPlan) and not page.plan.feasible:
        raise typer.Exit(output.ANSWER_IS_NO)


def _unasked_path(model: str) -> Path:
    """A name that the user did not choose may replace an earlier report, and nothing else."""
    path = Path(f"{Path(model).stem}-report.html")
    if path.is_file():
        with path.open("rb") as file:
            if GENERATOR.encode() not in file.read(500):
                raise DataError(f"{path} exists and is not a report", hint="name a file with --out")
    return path


def _describe(page: Report) -> str:
    wrapped = (textwrap.fill(f"- {each}", 100, subsequent_indent="  ") for each in page.findings)
    return "\n".join([page.title, "", *wrapped])
