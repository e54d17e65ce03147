"""`forecast`: from a model and data to the quantiles of the coming reports."""

from __future__ import annotations

import inspect
from typing import Any

from episteer.errors import UsageError, did_you_mean
from episteer.fitting.fit import fit, read_for_fit
from episteer.fitting.forecasting.backtest import origins_from, replayed, scored
from episteer.fitting.forecasting.outlook import outlooks
from episteer.fitting.forecasting.result import Forecast
from episteer.fitting.result import Fit
from episteer.fitting.stochastic.noisy import Chance
from episteer.language.reader import resized
from episteer.model.model import Model, require_model
from episteer.simulation.experiment import whole_number

DEFAULT_AHEAD, MAX_AHEAD = 4, 1000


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

    `fitting` takes the keywords of `fit`; or `data` is a finished fit, which is then not repeated.
    With `backtest`, a time or date of the data, it also forecasts from that row and every later
    one, each time from the rows up to it alone, and scores those forecasts. `scheduler` sends them
    to a Dask cluster, or else the filters of a fit with chance.
    `location` names the place in a file for a forecast hub.
    """
    known = inspect.signature(fit).parameters.keys() - {"until"}
    for name in fitting.keys() - known:
        hint = did_you_mean(name, known) or "it takes those of fit, with ahead in place of until"
        raise UsageError(f"forecast has no keyword '{name}'", hint=hint)
    ahead = whole_number(ahead, "ahead")
    if ahead > MAX_AHEAD:
        raise UsageError(f"a forecast can look {MAX_AHEAD:,} rows ahead, not {ahead:,}")
    require_model(model)
    if isinstance(data, Fit):
        _require_finished(model, data, fitting)
        rows = data.setup.data
    else:
        reading = {name: fitting.pop(name, None) for name in ("time", "where", "cumulative")}
        rows = read_for_fit(model, data, fitting.get("match"), **reading)
    origins = [] if backtest is None else origins_from(rows, backtest)
    if scheduler is not None and not origins:
        if isinstance(data, Fit) or not Chance(fitting.get("method") or "ode").moves(model):
            problem = "a scheduler serves a backtest, or a fit with chance"
            raise UsageError(problem, hint="add --backtest DATE")
        fitting["scheduler"] = scheduler
    whole = data if isinstance(data, Fit) else fit(model, rows, **fitting)
    coming, doubts = outlooks(whole, ahead)
    warnings = [*whole.warnings, *doubts]
    past, scores = {}, {}
    if origins:
        past = replayed(whole, origins, ahead, scheduler)
        scores = scored(whole, past)
        if whole.setup.likelihood.inputs or model.series:
            warnings.append(
                "the backtest knew the schedules and series to their ends, which nobody did at "
                "the time, so its scores may flatter"
            )
    return Forecast(coming, scores, past, whole, str(location or ""), tuple(warnings))


def _require_finished(model: Model, whole: Fit, fitting: dict[str, Any]) -> None:
    if fitting:
        raise UsageError(f"the fit is finished, so it is too late for '{next(iter(fitting))}'")
    if resized(model, whole.setup.likelihood.values).text != whole.setup.model.text:
        raise UsageError("the fit is of another model")
