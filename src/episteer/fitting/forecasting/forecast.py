"""`forecast`: from a model and data to the quantiles of the coming reports."""

from __future__ import annotations

import inspect
from typing import Any

from episteer.errors import UsageError, did_you_mean
from episteer.fitting.fit import fit
from episteer.fitting.forecasting.backtest import origins_from, replayed, scored
from episteer.fitting.forecasting.outlook import outlooks
from episteer.fitting.forecasting.result import Forecast
from episteer.model.model import Model
from episteer.simulation.experiment import whole_number

DEFAULT_AHEAD = 4
_FOR_READING = ("time", "where", "cumulative")


def forecast(
    model: Model,
    data: Any,
    *,
    ahead: int = DEFAULT_AHEAD,
    backtest: Any = None,
    location: str | None = None,
    scheduler: Any = None,
    **fitting: Any,
) -> Forecast:
    """The next `ahead` reports of each series, noise included, from a fit to `data`.

    `fitting` takes the keywords of `fit`. With `backtest`, a time or date of the data, it also
    forecasts from that row and every later one, each time from the rows up to it alone, and scores
    those forecasts. `scheduler` sends them to a Dask cluster. `location` names the place in a file
    for a forecast hub.
    """
    known = inspect.signature(fit).parameters.keys() - {"until"}
    for name in fitting.keys() - known:
        hint = did_you_mean(name, known) or "it takes those of fit, with ahead in place of until"
        raise UsageError(f"forecast has no keyword '{name}'", hint=hint)
    ahead = whole_number(ahead, "ahead")
    if scheduler is not None and backtest is None:
        raise UsageError("a scheduler serves a backtest", hint="add --backtest DATE")
    whole = fit(model, data, **fitting)
    origins = [] if backtest is None else origins_from(whole.setup.data, backtest)
    coming, doubts = outlooks(whole, ahead)
    warnings = [*whole.warnings, *doubts]
    past, scores = {}, {}
    if origins:
        keywords = {name: given for name, given in fitting.items() if name not in _FOR_READING}
        past = replayed(whole, keywords, origins, ahead, scheduler)
        scores = scored(whole, past)
        if fitting.get("inputs") or model.series:
            warnings.append(
                "the backtest knew the schedules and series to their ends, which nobody did at "
                "the time, so its scores may flatter"
            )
    return Forecast(coming, scores, past, whole, str(location or ""), tuple(warnings))
