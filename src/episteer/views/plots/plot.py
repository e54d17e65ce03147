"""`plot`: the picture that suits a result."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from episteer.errors import UsageError, did_you_mean
from episteer.simulation.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By the name of the result's class, so that drawing a run does not import the optimisers.
_PLOTS = {
    "Run": "runs.plot_run",
    "Analysis": "analysis.plot_analysis",
    "Ensemble": "ensembles.plot_ensemble",
    "Sweep": "sweeps.plot_sweep",
    "Plan": "plans.plot_plan",
    "Stress": "plans.plot_stress",
    "Fit": "fits.plot_fit",
}


def plot(result: Any, ax: Axes | None = None, **options: Any) -> Figure:
    """Draw a run, an analysis, a plan, a stress test, a sweep or a fit.

    A dict or a list of runs is drawn in one picture. With `ax`, the main panel is drawn there.
    Runs take `show` (names or expressions to draw), `log` and `title`.
    """
    if isinstance(result, Sequence) and result and all(isinstance(run, Run) for run in result):
        result = {f"run {at}": run for at, run in enumerate(result, 1)}
    draw = _plot_for(result)
    known = list(inspect.signature(draw).parameters)[2:]
    for name in options.keys() - set(known):
        hint = did_you_mean(name, known) or f"it takes {', '.join(['ax', *known])}"
        raise UsageError(f"the plot of this result has no option '{name}'", hint=hint)
    return draw(result, ax=ax, **options)


def _plot_for(result: Any) -> Callable[..., Figure]:
    own = [kind.__name__ for kind in type(result).__mro__ if kind.__module__.startswith("episteer")]
    path = next((_PLOTS[name] for name in own if name in _PLOTS), None)
    if isinstance(result, Mapping) and all(isinstance(run, Run) for run in result.values()):
        path = "runs.plot_runs"
    if path is None:
        hint = "give it a result, as in es.plot(es.simulate(model))"
        raise UsageError(f"cannot plot {result!r:.60}", hint=hint)
    module, _, function = path.partition(".")
    return getattr(importlib.import_module(f"episteer.views.plots.{module}"), function)
