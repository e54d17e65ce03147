"""`plot`: the picture that suits a result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from episteer.errors import UsageError, did_you_mean
from episteer.simulation.run import Run
from episteer.views.plots.runs import plot_runs
from episteer.views.registry import plotter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    if isinstance(result, Mapping) and all(isinstance(run, Run) for run in result.values()):
        return plot_runs
    if (draw := plotter(result)) is None:
        hint = "give it a result, as in es.plot(es.simulate(model))"
        raise UsageError(f"cannot plot {result!r:.60}", hint=hint)
    return draw
