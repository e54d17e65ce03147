"""From an uploaded table to a fit, a forecast, a plan at a risk, and their files.

A request has all that its step rests on. The worker keeps its last results, so a later step reuses
the earlier ones, and makes them again if they are gone.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, TypeVar

from episteer.errors import UsageError
from episteer.explorer.downloads import written
from episteer.explorer.uploads import reading_of, table_of
from episteer.explorer.view import Request
from episteer.fitting.fit import fit as estimate
from episteer.fitting.forecasting.forecast import forecast as look_ahead
from episteer.fitting.forecasting.result import Forecast
from episteer.fitting.observations.observe import read_matched
from episteer.fitting.result import Fit
from episteer.planning.control import control
from episteer.planning.risk.result import RiskPlan
from episteer.progress import announce
from episteer.results import Result
from episteer.tables.times import show
from episteer.views.documents.blocks import Block, Paragraph, Table
from episteer.views.documents.html import as_html
from episteer.views.plots.plot import plot
from episteer.views.plots.style import illustration
from episteer.views.registry import summary
from episteer.views.report.outlook import distrust, usual_backtest
from episteer.views.report.report import report_on
from episteer.views.words.risk import FUTURES

T = TypeVar("T")

# Only these pass from the page to the library, and none of them names a file or a machine.
_FITTING = {
    **dict.fromkeys(("match", "free", "noise", "steps"), list),
    **dict.fromkeys(("start", "covers", "gaps", "method"), str),
    "interval": float,
    "seed": float,
    "bayes": bool,
}
_FORECASTING = {"ahead": float, "backtest": str}
_PLANNING = {"keep": str, **dict.fromkeys(("risk", "phases", "hold", "window"), float)}
_OF_A_FIT = ("source", "text", "opened", "values", "inputs", "table", "reading", "fitting")
_MOST_KEPT = 3


def fit(request: Request) -> dict[str, Any]:
    found = _fit(request)
    caption = (
        "The dark band is the doubt about the curve. The light one should hold 95% of reports."
    )
    return _shown(found, found, caption) | {
        "values": dict(found.values),
        "drifting": list(dict.fromkeys(each.target.name for each in found.setup.model.drifts)),
        "undetermined": [name for name, each in found.estimates.items() if each.undetermined],
        "command": request.command("fit", found.setup.data.name, **_of_the_fit(request)),
    }


def forecast(request: Request) -> dict[str, Any]:
    found = _forecast(request)
    keywords = _of_the_fit(request) | _forecasting(request)
    caption = "The coming reports, without the plan below, and any earlier forecasts."
    return _shown(found, found.fit, caption) | {
        "distrust": distrust(found),
        "command": request.command("forecast", found.fit.setup.data.name, **keywords),
    }


def advise(request: Request) -> dict[str, Any]:
    found, fitted = _plan(request), _fit(request)
    keywords = {"data": fitted.setup.data} | _of_the_fit(request) | _planning(request)
    return _shown(found, fitted, FUTURES, title="") | {
        "ok": found.feasible,
        "command": request.command("control", **keywords),
    }


def export(request: Request) -> dict[str, Any]:
    what = request.get("what", str)
    if what == "report":
        return _report(request)
    files = {"fitted": (_fit, ".epi"), "forecast": (_forecast, ".csv"), "plan": (_plan, ".csv")}
    if what not in files:
        raise UsageError(f"the explorer makes no file of '{what[:20]}'")
    make, suffix = files[what]
    return {
        "name": f"{request.stem}-{what}{suffix}",
        "content": written(suffix, make(request).save),
    }


def _report(request: Request) -> dict[str, Any]:
    coming, live = _forecast(request), request.get("live", bool)
    plan = _plan(request) if request.get("planning", dict) else None
    keywords = {"data": coming.fit.setup.data} | _of_the_fit(request) | _forecasting(request)
    keywords |= _planning(request) if plan else {"plan": False}
    # Left to the report, the track record moves on with next week's table.
    usual = usual_backtest(coming.fit.setup.data)
    if usual is not None and keywords.get("backtest") == show(usual):
        del keywords["backtest"]
    page = report_on(request.model, plan, coming, keywords, live)
    return {
        "name": f"{request.stem}-report.html",
        "content": written(".html", page.save),
        "findings": page.findings,
        "command": request.command("report", **keywords, live=live or None),
    }


def _kept(*fields: str) -> Callable[[Callable[[Request], T]], Callable[[Request], T]]:
    """Remember the last few results, by the `fields` of their requests."""

    def decorate(make: Callable[[Request], T]) -> Callable[[Request], T]:
        results: dict[bytes, T] = {}

        @wraps(make)
        def remembering(request: Request) -> T:
            said = json.dumps([request.fields.get(name) for name in fields])
            key = hashlib.sha256(said.encode()).digest()
            results[key] = results.pop(key) if key in results else make(request)
            for old in list(results)[:-_MOST_KEPT]:
                del results[old]
            return results[key]

        return remembering

    return decorate


@_kept(*_OF_A_FIT)
def _fit(request: Request) -> Fit:
    announce("fitting")
    model, keywords = request.model, _fitting(request)
    data = read_matched(
        table_of(request),
        keywords.get("match"),
        model,
        **{"cumulative": None} | reading_of(request),
    )
    return estimate(model, data, **keywords)


@_kept(*_OF_A_FIT, "forecasting")
def _forecast(request: Request) -> Forecast:
    fitted = _fit(request)
    return look_ahead(fitted.setup.model, fitted, **_forecasting(request))


@_kept(*_OF_A_FIT, "planning")
def _plan(request: Request) -> RiskPlan:
    fitted = _fit(request)
    shared = {n: x for n, x in _fitting(request).items() if n in ("values", "inputs", "seed")}
    found = control(fitted.setup.model, data=fitted, **shared, **_planning(request))
    assert isinstance(found, RiskPlan)
    return found


def _fitting(request: Request) -> dict[str, Any]:
    settings = {name: request.keywords[name] for name in ("values", "inputs")}
    return settings | request.part("fitting").options(_FITTING)


def _of_the_fit(request: Request) -> dict[str, Any]:
    return reading_of(request) | _fitting(request)


def _forecasting(request: Request) -> dict[str, Any]:
    return request.part("forecasting").options(_FORECASTING)


def _planning(request: Request) -> dict[str, Any]:
    part = request.part("planning")
    # The plan's end is a date, or else a number.
    end = str if isinstance(part.fields.get("until"), str) else float
    keywords = part.options(_PLANNING | {"until": end})
    return keywords | ({"aftermath": False} if part.get("onlyWithinRun", bool) else {})


def _shown(result: Result, fitted: Fit, caption: str, **drawing: Any) -> dict[str, Any]:
    """What the command prints and draws. The fit's warnings are worded with the fit alone."""
    announce("drawing")
    model = fitted.setup.model
    blocks = list(_by_sentence(summary(result), model.title or model.name))
    details = (at for at, x in enumerate(blocks) if isinstance(x, Table) and x.caption)
    blocks.insert(next(details, len(blocks)), illustration(plot(result, **drawing), caption))
    own = [each for each in result.warnings if result is fitted or each not in fitted.warnings]
    return {"html": as_html(blocks), "warnings": own, "inherited": len(result.warnings) - len(own)}


def _by_sentence(blocks: Sequence[Block], title: str) -> Iterator[Block]:
    """A line a sentence, as in a terminal, and without the model's title."""
    for block in blocks:
        if isinstance(block, Paragraph):
            yield from (block._replace(sentences=[x]) for x in block.sentences if x != title)
        else:
            yield block
