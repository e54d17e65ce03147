"""Which pictures an analysis has, and how they are put together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from episteer.errors import UsageError, did_you_mean
from episteer.text import listed
from episteer.views.plots import bifurcations, poles, style
from episteer.views.plots import trajectories as courses
from episteer.views.plots.trajectories import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.analysis.result import Analysis


class _Picture(NamedTuple):
    """`panels` gives none if the analysis lacks what the picture `needs`."""

    panels: Callable[[Analysis], list[Panel]]
    needs: str


_PICTURES = {
    "linear": _Picture(courses.linear, "a model that is not linear, and its linear form"),
    "effective": _Picture(courses.effective, "a model that has an R0"),
    "poles": _Picture(poles.poles, "a linear form"),
    "bifurcations": _Picture(bifurcations.panels, "equilibria along a name (--vary)"),
    "bode": _Picture(poles.bode, "a transfer function that is not 0 (--transfer FROM:TO)"),
    "step": _Picture(poles.step, "a transfer function (--transfer FROM:TO)"),
    "ages": _Picture(courses.ages, "a matrix population model"),
    "structure": _Picture(courses.structure, "a population with one stable structure"),
    "conversion": _Picture(courses.conversion, "a conversion (--to-discrete or --to-continuous)"),
}


def plot_analysis(
    analysis: Analysis, ax: Axes | None = None, *, show: str | Sequence[str] | None = None
) -> Figure:
    """`show` picks from linear, effective, poles, bifurcations, bode, step, ages, structure and
    conversion.

    By default it is what the analysis was asked for. With `ax`, the first panel is drawn there.
    """
    names = [show] if isinstance(show, str) else list(show or _usual(analysis))
    panels = [panel for name in dict.fromkeys(names) for panel in _panels(analysis, name)]
    heights = [3.4 if len(panels) == 1 else panel.height for panel in panels]
    figure, axes = style.new_figure(len(panels), ax=ax, heights=heights)
    for panel, each in zip(panels, axes, strict=False):
        panel.draw(each)
        style.legend(each)
        if panel.title:
            style.set_title(each, panel.title)
    figure.align_ylabels(axes)
    return figure


def available(analysis: Analysis) -> list[str]:
    return [name for name, picture in _PICTURES.items() if picture.panels(analysis)]


def _usual(analysis: Analysis) -> list[str]:
    present = available(analysis)
    asked = ["bode", "step", "bifurcations", "conversion"]
    asked += ["poles"] * (analysis.pole_path is not None and "bifurcations" not in present)
    for wanted in (asked, ["linear", "effective", "ages", "structure"]):
        if names := [name for name in wanted if name in present]:
            return names
    return ["poles"]


def _panels(analysis: Analysis, name: str) -> list[Panel]:
    present = available(analysis)
    offer = f"this analysis has {listed(present)}" if present else ""
    if name not in _PICTURES:
        hint = did_you_mean(str(name), _PICTURES) or offer
        raise UsageError(f"an analysis has no picture called {name!r:.60}", hint=hint)
    if name not in present:
        raise UsageError(f"the picture '{name}' needs {_PICTURES[name].needs}", hint=offer)
    return _PICTURES[name].panels(analysis)
