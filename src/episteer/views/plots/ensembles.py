"""Runs with chance as a fan chart, with the spread of their peaks and final values below."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.system import Probe
from episteer.model.parts import Kind
from episteer.simulation.digest import LEVELS, Spread
from episteer.simulation.stochastic.extinction import sum_of
from episteer.text import number, percent
from episteer.views.plots import style
from episteer.views.words.ensembles import counted_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from episteer.simulation.stochastic.ensemble import Ensemble

_MOST_FANS, _MOST_UNASKED = 12, 3
_SAMPLE_PATHS = 5
_BINS = 40
_LONGEST_DESCRIPTION = 21


class _Fan(NamedTuple):
    name: str
    probe: Probe
    colour: str
    description: str
    bounds: tuple[float, ...]


def plot_ensemble(
    draws: Ensemble,
    ax: Axes | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    title: str | None = None,
) -> Figure:
    """The median, the middle 50% and 95%, and a few runs. With `ax`, only the first fan.

    Unless `show` names what to draw, that is the infected and what has a limit, and histograms
    follow of the peak and of the last state's final value.
    """
    fans = _chosen(draws, [show] if isinstance(show, str) else show)
    fans = fans[:1] if ax is not None else fans
    histograms = _histograms(draws, fans) if show is None and ax is None else []
    heights = [3.0 if len(fans) == 1 else 2.1] * len(fans) + [1.45] * len(histograms)
    figure, panels = style.new_figure(len(heights), ax=ax, heights=heights)
    for fan, panel in zip(fans, panels, strict=False):
        _draw_fan(panel, draws, fan, log, keyed=panel is panels[0])
    for panel in panels[: len(fans)]:
        style.label_time(panel, draws.model, named=panel is panels[len(fans) - 1])
    for histogram, panel in zip(histograms, panels[len(fans) :], strict=True):
        _draw_histogram(panel, *histogram)
    if title is None and ax is None:
        title = f"{draws.model.title or draws.model.name}: {counted_runs(draws.runs)}"
    if title:
        style.set_title(panels[0], title)
    figure.align_ylabels(panels)
    return figure


def _chosen(draws: Ensemble, show: Sequence[str] | None) -> list[_Fan]:
    model = draws.model
    if show is None:
        named = {probe: label for label, probe, _ in draws._agenda.lineages}
        named = named or dict(_state(draws, v.name) for v in model.of_kind(Kind.STATE))
        risks = sorted(zip(draws.limits, model.limits, strict=True), key=lambda x: -x[0].chance)
        risks = [pair for pair in risks if not pair[1].at_horizon]
        limited = {Probe(limit.value): limit.label for _, limit in risks[: _MOST_UNASKED - 1]}
        named = dict(list(named.items())[: _MOST_UNASKED - len(limited)]) | limited
    else:
        variables = [model.by_name.get(name) for name in show]
        pairs = zip(show, variables, strict=True)
        names = [each for name, v in pairs for each in (v.elements if v else [name])]
        if not 0 < len(names) <= _MOST_FANS:
            hint = "name some elements of a group, or its sum, as in sum(I)"
            raise UsageError(f"a picture takes 1 to {_MOST_FANS} fans, not {len(names)}", hint=hint)
        named = {draws._probe(name): name for name in names}
    return [_fan(draws, name, probe) for probe, name in named.items()]


def _state(draws: Ensemble, name: str) -> tuple[Probe, str]:
    grouped = draws.model.by_name[name].axes
    return Probe(sum_of(draws.model, name)), f"sum({name})" if grouped else name


def _fan(draws: Ensemble, name: str, probe: Probe) -> _Fan:
    model = draws.model
    variable = model.by_name.get(name.removeprefix("sum(").removesuffix(")").partition("[")[0])
    place = style.palette_places(model).get(variable.name if variable else "", 1)
    pairs = zip(model.limits, draws.limits, strict=True)
    bounds = [risk.bound for x, risk in pairs if Probe(x.value) == probe and not x.at_horizon]
    description = variable.description if variable and not variable.axes else ""
    return _Fan(name, probe, style.colour(place), description, tuple(filter(np.isfinite, bounds)))


def _draw_fan(ax: Axes, draws: Ensemble, fan: _Fan, log: bool, keyed: bool) -> None:
    time, spread = draws.time, draws._spread(fan.probe)
    lowest, low, median, high, highest = map(spread.quantile, LEVELS)

    def key(label: str) -> dict[str, Any]:
        return {"label": label} if keyed else {}

    ax.plot(time, median, color=fan.colour, linewidth=2, zorder=3, **key("median"))
    ax.fill_between(time, low, high, color=fan.colour, alpha=0.32, lw=0, **key("50% of runs"))
    ax.fill_between(time, lowest, highest, color=fan.colour, alpha=0.15, lw=0, **key("95% of runs"))
    count = min(_SAMPLE_PATHS, draws.runs)
    for at, path in enumerate(draws._first_runs(count)._series(fan.probe)[:count]):
        label = {} if at else key("single runs")
        ax.plot(time, path, color=style.SLATE, linewidth=0.6, alpha=0.6, **label)
    for bound in fan.bounds:
        style.draw_limit(ax, bound)
    described = 0 < len(fan.description) <= _LONGEST_DESCRIPTION
    ax.set_ylabel(style.literal(f"{fan.name}: {fan.description}" if described else fan.name[:40]))
    if time[-1] > time[0]:
        ax.set_xlim(time[0], time[-1])
    if log and (highest > 0).any():
        ax.set_yscale("log", nonpositive="clip")
    elif not (lowest < 0).any():
        ax.update_datalim([(time[0], 0.0)])
        ax.autoscale_view(scalex=False)
    style.legend(ax)


def _histograms(draws: Ensemble, fans: Sequence[_Fan]) -> list[tuple[Spread, _Fan, str]]:
    spreads, found = draws._summary.spreads, []
    peaked = next((fan for fan in fans if fan.bounds), fans[0])
    if ("peak", peaked.probe) in spreads:
        found.append((spreads["peak", peaked.probe], peaked, f"peak of {peaked.name}"))
    probe, name = _state(draws, draws.model.of_kind(Kind.STATE)[-1].name)
    final = draws._spread(probe)[-1:]
    moment = f"{draws.model.time_unit or 'time'} {number(draws.time[-1])}"
    found.append((final, _fan(draws, name, probe)._replace(bounds=()), f"{name} at {moment}"))
    return [each for each in found if each[0].sd[0] > 0]


def _draw_histogram(ax: Axes, spread: Spread, fan: _Fan, label: str) -> None:
    values = spread.ordered[0][np.isfinite(spread.ordered[0])]
    reach = np.ptp([*values[:1], *values[-1:], *fan.bounds])
    edges: Any = max(1, round(_BINS * np.ptp(values) / reach))
    if (values == np.rint(values)).all():
        # Each bin holds equally many whole numbers.
        width = np.ceil((reach + 1) / _BINS)
        edges = values[0] - 0.5 + width * np.arange((values[-1] - values[0]) // width + 2)
    weights = np.full(len(values), 1 / spread.ordered.shape[1])
    ax.hist(values, edges, weights=weights, color=fan.colour, edgecolor="white", linewidth=0.4)
    for bound in fan.bounds:
        ax.axvline(bound, **style.LIMIT_LINE)
    ax.yaxis.set_major_formatter(lambda share, _: percent(share, 1).replace(".0%", "%"))
    ax.locator_params(axis="y", nbins=3)
    ax.grid(False, axis="x")
    ax.set(xlabel=style.literal(label), ylabel="runs")
