"""The panels of an analysis that show branches of equilibria along a param."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.text import abridged, number
from episteer.views.plots import style
from episteer.views.plots.trajectories import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from episteer.analysis.bifurcations.diagram import Diagram
    from episteer.analysis.result import Analysis

_MOST_PANELS = 3
# Told apart by their dashes as well, for print. The stable lie on top where branches coincide.
_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": style.BLUE, "linestyle": "solid", "linewidth": 2.2, "zorder": 3},
    "unstable": {"color": style.VERMILION, "linestyle": "dashed", "linewidth": 1.6},
    "marginal": {"color": style.SLATE, "linestyle": "dashdot", "linewidth": 1.6},
    "undetermined": {"color": style.MUTED, "linestyle": "dotted", "linewidth": 1.6},
}
_MARKED: dict[str, Any] = {"c": style.INK, "mfc": "white", "ms": 7, "zorder": 4, "clip_on": False}
_MARKERS = {"fold": "o", "transcritical": "s", "pitchfork": "^", "hopf": "D", "flip": "v"}


def panels(analysis: Analysis) -> list[Panel]:
    found = analysis.diagram
    if found is None or not found.branches:
        return []
    shown = _quantities(analysis, found)
    return [
        Panel(
            f"Equilibria as {found.name} varies" * (at == 0),
            partial(_draw_branches, found=found, label=label, names=names, first=at == 0),
            3.0 if at == 0 else 2.3,
        )
        for at, (label, names) in enumerate(shown.items())
    ]


def _quantities(analysis: Analysis, found: Diagram) -> dict[str, list[str]]:
    """The infected together, or else the first states, with each group summed if they are many."""
    infected = analysis.reproduction.infected if analysis.reproduction else ()
    infected = tuple(name for name in infected if name in found.states)
    if infected and len(found.states) > 2:
        return {" + ".join(infected) if len(infected) <= 4 else "all infected": list(infected)}
    groups: dict[str, list[str]] = {}
    for name in sorted(found.states, key=lambda name: name not in infected):
        whole = name.partition("[")[0] if len(found.states) > _MOST_PANELS else name
        groups.setdefault(whole if whole == name else f"all {whole}", []).append(name)
    return dict(list(groups.items())[:_MOST_PANELS])


def _draw_branches(ax: Axes, found: Diagram, label: str, names: list[str], first: bool) -> None:
    chosen, named = np.isin(found.states, names), set()
    lines = [(branch, branch.states[:, chosen].sum(axis=1)) for branch in found.branches]
    for branch, levels in sorted(lines, key=lambda line: list(_LINES).index(line[0].stability)):
        text = branch.stability if first and branch.stability not in named else None
        named.add(branch.stability)
        ax.plot(branch.values, levels, label=text, **_LINES[branch.stability])
    marked = [sum(point.state[name] for name in names) for point in found.points]
    for point, level in zip(found.points, marked, strict=True):
        alike = [number(x.value, 4) for x in found.bifurcations if x.kind == point.kind]
        text = f"{point.kind.replace('hopf', 'Hopf')} at {abridged(alike, most=3, shown=2)}"
        shown = text if first and point.kind not in named else None
        named.add(point.kind)
        ax.plot(point.value, level, _MARKERS[point.kind], label=shown, **_MARKED)
    if found.log:
        ax.set_xscale("log")
    ax.set_xlim(*found.range)
    _keep_in_view(ax, found, lines, marked)
    ax.set_xlabel(style.literal(found.name))
    ax.set_ylabel(style.literal(label[:32]))


def _keep_in_view(ax: Axes, found: Diagram, lines: list[Any], marked: list[float]) -> None:
    """A branch that runs off to infinity must not flatten all the others."""
    spread: Any = np.geomspace if found.log else np.linspace
    grid, levels = spread(*found.range, 102)[1:-1], []
    for branch, own in lines:
        order = np.argsort(branch.values)
        levels += [*np.interp(grid, branch.values[order], own[order], np.nan, np.nan)]
    usual = np.nanpercentile([*levels, *marked, 0.0], [3, 97])
    low, high = min(usual[0], *marked, np.inf), max(usual[1], *marked, -np.inf)
    bottom, top = ax.get_ylim()
    if high > low and top - bottom > 4 * (high - low):
        least = min(own.min() for _, own in lines)
        ax.set_ylim(max(least, 2 * low - high) - 0.08 * (high - low), min(top, 2 * high - low))
