"""Which module words each kind of result, and which function draws it.

Kinds go by the name of their class, so that showing a run does not import the optimisers.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from episteer import display
from episteer.views.documents.blocks import Block


class Views(NamedTuple):
    """`words` is a module with `caption(result)`, one line, and `summary(result)`, a document."""

    words: str
    plot: str = ""


_VIEWS = {
    "Model": Views("words.models"),
    "Data": Views("words.data"),
    "Run": Views("words.runs", "plots.runs.plot_run"),
    "Ensemble": Views("words.ensembles", "plots.ensembles.plot_ensemble"),
    "Sweep": Views("words.sweeps", "plots.sweeps.plot_sweep"),
    "Check": Views("words.analysis.check"),
    "Analysis": Views("words.analysis.analysis", "plots.analysis.plot_analysis"),
    "Plan": Views("words.plans", "plots.plans.plot_plan"),
    "RiskPlan": Views("words.risk", "plots.risk.plot_risk"),
    "Stress": Views("words.stress", "plots.stress.plot_stress"),
    "Forecast": Views("words.forecasts", "plots.forecasts.plot_forecast"),
    "Fit": Views("words.fits", "plots.fits.plot_fit"),
}


def _views_of(thing: object) -> Views:
    own = (kind.__name__ for kind in type(thing).__mro__ if kind.__module__.startswith("episteer"))
    return next((_VIEWS[name] for name in own if name in _VIEWS), Views(""))


def _function(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"episteer.views.{module}"), name)


def plotter(thing: object) -> Callable[..., Any] | None:
    path = _views_of(thing).plot
    return _function(path) if path else None


def summary(thing: object) -> list[Block]:
    return list(_function(f"{_views_of(thing).words}.summary")(thing))


def present(thing: object, view: str) -> str:
    """The summary as "text" or as "html", or what the words' function of that name gives."""
    if view == "text":
        return _function("documents.terminal.as_text")(summary(thing))
    if view == "html":
        return _function("notebook.as_cell")(thing, summary(thing))
    return _function(f"{_views_of(thing).words}.{view}")(thing)


display.register(present)
