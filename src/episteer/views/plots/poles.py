"""The panels of an analysis that show equilibria, poles and transfer functions."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.model.model import Model
from episteer.text import abridged, number
from episteer.views.plots import style
from episteer.views.plots.trajectories import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from episteer.analysis.bifurcations.diagram import Diagram
    from episteer.analysis.linear.root_locus import RootLocus
    from episteer.analysis.linear.transfer import Transfer
    from episteer.analysis.result import Analysis

_MOST_PATHS = 12
_FREQUENCIES = 600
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


def bifurcations(analysis: Analysis) -> list[Panel]:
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


def poles(analysis: Analysis) -> list[Panel]:
    model, path, transfer = analysis.model, analysis.pole_path, analysis.transfer
    if path is not None and np.isfinite(path.poles).any():
        growth = partial(_draw_growth, model=model, path=path)
        plane = Panel("", partial(_draw_locus, model=model, path=path))
        turning = bool(np.nan_to_num(path.poles.imag).any())
        return [Panel(f"Poles as {path.name} varies", growth), *[plane] * turning]
    if transfer is not None and len(transfer.poles):
        draw = partial(_draw_roots, model=model, poles=transfer.poles, zeros=transfer.zeros)
        return [Panel(f"Poles and zeros from {transfer.source} to {transfer.target}", draw)]
    if analysis.linear is None:
        return []
    values = analysis.linear.eigenvalues
    return [Panel("Poles", partial(_draw_roots, model=model, poles=values, zeros=values[:0]))]


def _draw_growth(ax: Axes, model: Model, path: RootLocus) -> None:
    shown = path.poles[:, :_MOST_PATHS]
    growth = np.abs(shown) if model.discrete else shown.real
    marker = "o" if len(path.values) <= 12 else ""
    lines = ax.plot(
        path.values, growth, color=style.BLUE, linewidth=1.8, marker=marker, markersize=4
    )
    hidden = path.poles.shape[1] > _MOST_PATHS
    lines[0].set_label(f"the {_MOST_PATHS} least stable poles" if hidden else "poles")
    edge = float(model.discrete)
    style.draw_limit(ax, edge, "unstable above")
    for at, value in enumerate(path.crossings):
        label = style.literal(f"stability changes at {number(value, 4)}") if at < 3 else None
        ax.axvline(value, color=style.VERMILION, linestyle="dotted", linewidth=1.3, label=label)
    if _is_geometric(path.values):
        ax.set_xscale("log")
    ax.margins(x=0.01)
    ax.set_xlabel(style.literal(path.name))
    ax.set_ylabel("size" if model.discrete else f"real part ({_per_time(model)})")


def _is_geometric(values: np.ndarray) -> bool:
    spread = len(values) > 3 and values[0] > 0 and values[-1] > 20 * values[0]
    return bool(spread and np.allclose(values[1:] / values[:-1], values[1] / values[0]))


def _draw_locus(ax: Axes, model: Model, path: RootLocus) -> None:
    shown = path.poles[:, : 4 * _MOST_PATHS]
    levels = np.repeat(path.values, shown.shape[1])
    scale = "log" if _is_geometric(path.values) else "linear"
    dots = ax.scatter(shown.real, shown.imag, s=14, c=levels, cmap=style.HEAT_MAP, norm=scale)
    ax.figure.colorbar(dots, ax=ax, label=style.literal(path.name), pad=0.01)
    _draw_plane(ax, model)


def _draw_roots(ax: Axes, model: Model, poles: np.ndarray, zeros: np.ndarray) -> None:
    for values, marker, hue, label in (
        (poles, "x", style.VERMILION, "poles"),
        (zeros, "o", style.BLUE, "zeros"),
    ):
        if len(values):
            size = 8 if len(values) <= 30 else 4
            ax.plot(values.real, values.imag, marker, c=hue, ms=size, mfc="none", label=label)
    _draw_plane(ax, model)


def _draw_plane(ax: Axes, model: Model) -> None:
    if model.discrete:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(
            circle.real, circle.imag, "--", c=style.INK, linewidth=1.1, label="unstable outside"
        )
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.axvline(0, c=style.INK, linestyle="dashed", linewidth=1.1, label="unstable to the right")
    ax.set_xlabel("real part" + f" ({_per_time(model)})" * (not model.discrete))
    ax.set_ylabel("imaginary part")


def _per_time(model: Model) -> str:
    return style.literal(f"per {model.time_unit or 'unit of time'}")


def _rates(transfer: Transfer, roots: np.ndarray) -> np.ndarray:
    """Roots as rates in a unit of time, without those that set no scale of time."""
    rates = np.log(roots[roots != 0]) / transfer.dt if transfer.dt else roots
    return rates[rates != 0]


def bode(analysis: Analysis) -> list[Panel]:
    found = analysis.transfer
    if found is None or not found.numerator.any():
        return []
    title = f"Bode plot from {found.source} to {found.target}"
    draw = partial(_draw_bode, model=analysis.model, transfer=found)
    return [
        Panel(title, partial(draw, phase=False), 2.0),
        Panel("", partial(draw, phase=True), 2.0),
    ]


def _frequencies(transfer: Transfer) -> np.ndarray:
    rates = _rates(transfer, np.concatenate([transfer.poles, transfer.zeros]))
    corners = np.abs(rates) if len(rates) else np.array([1 / (transfer.dt or 1.0)])
    high = math.pi / transfer.dt if transfer.dt else 30 * corners.max()
    spread = np.geomspace(min(corners.min(), high) / 30, high, _FREQUENCIES)
    # A lightly damped peak is narrower than any even spacing.
    peaks = np.abs(rates.imag[rates.real != 0])
    return np.union1d(spread, peaks[(peaks > spread[0]) & (peaks < high)])


def _draw_bode(ax: Axes, model: Model, transfer: Transfer, phase: bool) -> None:
    frequencies = _frequencies(transfer)
    gains = transfer.frequency_response(frequencies)
    usable = np.isfinite(gains) & (gains != 0)
    frequencies, gains = frequencies[usable], gains[usable]
    values = np.degrees(np.unwrap(np.angle(gains))) if phase else 20 * np.log10(np.abs(gains))
    ax.semilogx(frequencies, values, color=style.BLUE, linewidth=1.8)
    ax.margins(x=0)
    ax.set_ylabel("phase (degrees)" if phase else "gain (dB)")
    if phase:
        ax.locator_params(axis="y", nbins=6, steps=[1, 1.5, 3, 4.5, 9, 10])
        ax.set_xlabel(f"frequency (radians {_per_time(model)})")


def step(analysis: Analysis) -> list[Panel]:
    found = analysis.transfer
    if found is None:
        return []
    cause = f"{found.source} = 1" if found.from_start else f"a step of 1 in {found.source}"
    return [Panel(f"Response to {cause}", partial(_draw_step, analysis=analysis, found=found), 2.5)]


def _duration(transfer: Transfer, horizon: float) -> float:
    """Long enough to settle, or to show growth or a few lasting swings."""
    rates = _rates(transfer, transfer.poles)
    if not len(rates):
        return horizon
    if rates.real.max() > 1e-9 * np.abs(rates).max():
        return 3 / rates.real.max()
    return float((6 / np.maximum(-rates.real, np.abs(rates.imag) / 20)).max())


def _draw_step(ax: Axes, analysis: Analysis, found: Transfer) -> None:
    time, values = found.response(
        max(_duration(found, analysis.horizon - analysis.model.start), 10 * (found.dt or 0))
    )
    marker = "o" if len(time) <= 60 else ""
    ax.plot(time, values, color=style.BLUE, linewidth=1.8, marker=marker, markersize=3)
    if found.stable and not found.from_start:
        style.draw_limit(ax, found.gain, f"settles at {number(found.gain, 4)}")
    ax.margins(x=0)
    ax.set_xlabel(style.time_label(analysis.model))
    ax.set_ylabel(style.literal(f"change in {found.target[:24]}"))
