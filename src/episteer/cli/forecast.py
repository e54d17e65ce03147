"""`episteer forecast`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from episteer.cli import options, output
from episteer.cli.data import File, reading
from episteer.cli.fit import filtering, fitting
from episteer.cli.options import flag
from episteer.fitting.forecasting.forecast import DEFAULT_AHEAD, forecast
from episteer.fitting.observations.observe import read_matched
from episteer.results import RESULT_SUFFIXES

Ahead = Annotated[
    int | None, flag("--ahead", "N", f"How many rows to forecast. Default: {DEFAULT_AHEAD}.")
]
Backtest = Annotated[
    str | None,
    flag("--backtest", "DATE", "Also forecast from this row and each later one, and score that."),
]
Location = Annotated[str | None, flag("--location", "NAME", "The place, for the table of --out.")]
Out = Annotated[
    Path | None, flag("--out", "FILE", "Write a forecast hub's table (.csv), or the .json.")
]


@options.with_flags(keywords=fitting, chance=filtering, read_with=reading)
def command(
    model: options.ModelName,
    file: File,
    keywords: dict[str, Any],
    chance: dict[str, Any],
    read_with: dict[str, Any],
    ahead: Ahead = None,
    backtest: Backtest = None,
    location: Location = None,
    scheduler: options.Scheduler = None,
    sets: options.Set = None,
    inputs: options.Input = None,
    out: Out = None,
    plot: options.Plot = None,
    log: options.Log = False,
    as_json: options.Json = False,
) -> None:
    """Forecast the coming reports, and score such forecasts on the past."""
    settings = options.read_settings(model, sets, inputs)
    data = read_matched(file, keywords["match"], settings.model, **read_with)
    options.check_outputs(out, RESULT_SUFFIXES, plot)
    options.check_log(log, plot)
    own = chance | options.given(
        ahead=ahead, backtest=backtest, location=location, scheduler=scheduler
    )
    result = forecast(
        settings.model, data, values=settings.values, inputs=settings.inputs, **keywords, **own
    )
    output.tabulate(result, out)
    output.draw(result, plot, log=log)
    output.show(result, as_json)
