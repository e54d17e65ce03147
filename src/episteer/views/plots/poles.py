"""The panels of an analysis that show poles and transfer functions."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from episteer.model.model import Model
from episteer.text import number
from episteer.views.plots import style
from episteer.views.plots.trajectories import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from episteer.analysis.linear.root_locus import RootLocus
    from episteer.analysis.linear.transfer import Transfer
    from episteer.analysis.result import Analysis

_MOST_PATHS = 12
_FREQUENCIES = 600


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
