"""A forecast as a fan chart, after the reports and any earlier forecasts of a backtest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.fitting.forecasting.outlook import Outlook
from episteer.fitting.forecasting.result import Forecast
from episteer.views.plots import style
from episteer.views.plots.fits import chosen_series, dots, label_time, scale_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS = ((0.025, 0.975, 0.13), (0.1, 0.9, 0.17), (0.25, 0.75, 0.25))
# Of the past, so many times the forecast's own length is shown, or all of a backtest.
_PAST_SHOWN = 6


def plot_forecast(
    forecast: Forecast, ax: Axes | None = None, *, show: Any = None, log: bool = False
) -> Figure:
    """`show` names the columns to draw. With `ax`, the first is drawn there."""
    names = chosen_series(forecast.fit, show, ax)
    figure, panels = style.new_figure(len(names), ax=ax, share_x=True)
    for name, panel in zip(names, panels, strict=False):
        series, latest = forecast.fit.series[name], forecast.forecast[name]
        earlier = forecast.backtest.get(name, ())[:: len(latest.time)]
        first = latest.origin - _PAST_SHOWN * (latest.time[-1] - latest.origin)
        shown = series.time >= min([first, *(each.origin for each in earlier)])
        panel.plot(series.time[shown], series.observed[shown], **dots(series), label="reports")
        for outlook, hue in ((latest, style.VERMILION), *((x, style.BLUE) for x in earlier)):
            reported = series.observed[series.time == outlook.origin].mean()
            label = "forecast" if outlook is latest else "earlier" if outlook is earlier[0] else ""
            until = latest.time[-1] if outlook is latest else latest.origin
            _fan(panel, outlook, reported, until, hue, label)
        scale_counts(panel, series, name, log)
    style.set_title(panels[0], "The coming reports: median, and bands for 50, 80 and 95%")
    style.legend(panels[0])
    label_time(panels[-1], forecast.fit)
    return figure


def _fan(ax: Axes, outlook: Outlook, reported: float, until: Any, hue: str, label: str) -> None:
    """It opens from the last report that it knew."""
    time = np.append(outlook.origin, outlook.time)
    time = time[time <= until]
    curves = {x: np.append(reported, row)[: len(time)] for x, row in outlook.quantiles.items()}
    for low, high, alpha in _BANDS:
        ax.fill_between(time, curves[low], curves[high], color=hue, alpha=alpha, lw=0)
    ax.plot(time, curves[0.5], color=hue, linewidth=1.8, label=label or None)
