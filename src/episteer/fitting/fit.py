"""`fit`: from a model and data to estimates with intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.errors import DataError, UsageError
from episteer.extras import require
from episteer.files import explaining_garbled_text
from episteer.fitting import assembly, bands
from episteer.fitting.intervals import find_intervals
from episteer.fitting.matching import read_pairs
from episteer.fitting.priors import read_priors
from episteer.fitting.reports import Reporting, Rows
from episteer.fitting.reproduction import periods
from episteer.fitting.result import Fit
from episteer.fitting.sampling import DEFAULT_ITERATIONS, MAX_ITERATIONS, Posterior, sample
from episteer.fitting.scales import rescaled
from episteer.fitting.search import search
from episteer.fitting.setup import Request, Setup, set_up
from episteer.model.model import Model, require_model
from episteer.simulation.experiment import one_number, whole_number
from episteer.tables.data import Data
from episteer.tables.selection import as_list
from episteer.tables.series import read_data

DEFAULT_DRAWS = 200
_FEWEST_ITERATIONS = 20


@explaining_garbled_text()
def fit(
    model: Model,
    data: Any,
    *,
    match: Mapping[str, str] | Sequence[str] | str | None = None,
    free: Mapping[str, Any] | Sequence[str] | str | None = None,
    noise: Mapping[str, str] | Sequence[str] | str | None = None,
    start: Any = None,
    steps: Mapping[str, Any] | Sequence[str] | str | None = None,
    interval: float | None = None,
    covers: str | None = None,
    time: str | None = None,
    where: Any = None,
    cumulative: str | Sequence[str] | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: Any = None,
    bayes: bool = False,
    priors: Mapping[str, str] | Sequence[str] | str | None = None,
    draws: int | None = None,
    iterations: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Fit:
    """Estimate the `free` params and starting values from `data`, with 95% intervals.

    `data` comes from `read_data`, or is anything that it reads; `time`, `where` and `cumulative`
    are passed on to it. `match` says what each column measures, as in `{"I": "in_bed"}` or
    `{"share*new(infection)": "cases"}`. `free` lists names, or maps them to ranges; it defaults
    to the params that have one. `noise` is "normal", "poisson" or "negbin", for all columns or
    by column. `start` is the data's time at the model's time 0. `steps` gives the times at which
    a param takes a new unknown level. `interval` and `covers` say what a row of new cases covers,
    if not the time since the row before. `until` is the end of a forecast.

    With `bayes`, estimates and bands come from the posterior under `priors`, such as
    `{"beta": "normal(2, 1)"}`. The sampler stops when it has converged or after `iterations`,
    and `draws` of its points are kept as scenarios.
    """
    require_model(model)
    seed = 0 if seed is None else whole_number(seed, "seed", 0)
    draws, iterations = _sampler_sizes(bayes, priors, draws, iterations)
    reporting = Reporting(None if interval is None else one_number(interval, "interval"), covers)
    request = Request(
        match, free, noise, start, steps, reporting, values, inputs, threads, read_priors(priors)
    )
    setup = set_up(model, _read(data, match, time, where, cumulative), request)
    rows, rng = _rows_to_report(setup, until), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        problem = rescaled(setup.problem, rng)
        setup = replace(setup, problem=problem)
        posterior = Posterior(problem, request.priors) if bayes else None
        best = search(problem, rng)
        with_r0 = periods(setup, best.point)
        if posterior is None:
            intervals = find_intervals(problem, best, [period.r0 for period in with_r0])
            return assembly.from_profiles(setup, intervals, with_r0, rows, seed)
        intervals = find_intervals(problem, best, [])
        chains = sample(posterior, intervals, iterations, rng)
        return assembly.from_chains(setup, intervals, with_r0, rows, seed, posterior, chains, draws)


def _sampler_sizes(bayes: bool, priors: Any, draws: Any, iterations: Any) -> tuple[int, int]:
    if bayes:
        require("emcee", "bayes", "a Bayesian fit")
    elif priors or draws is not None or iterations is not None:
        raise UsageError("priors, draws and iterations are for a Bayesian fit", hint="add --bayes")
    draws = DEFAULT_DRAWS if draws is None else whole_number(draws, "draws")
    if iterations is None:
        return draws, DEFAULT_ITERATIONS
    if whole_number(iterations, "iterations", _FEWEST_ITERATIONS) > MAX_ITERATIONS:
        raise UsageError(f"the limit is {MAX_ITERATIONS:,} iterations")
    return draws, int(iterations)


def read_matched(source: Any, match: Any, **options: Any) -> Data:
    """Only the columns that the fit needs, so that a flaw in another one does not stop it."""

    def read(matched: list[str]) -> Data:
        if isinstance(source, Data):
            for column in matched:
                source.find(column)
            return source
        columns = [*matched, *as_list(options["cumulative"])] if matched else None
        return read_data(source, columns=columns, **options)

    pairs = read_pairs(match)
    try:
        return read([column for _, column in pairs])
    except DataError as error:
        try:
            read([str(text) for text, _ in pairs])
        except DataError:
            raise error from None
        text, column = pairs[0]
        hint = f'the model\'s side comes first: match "{column}={text}"'
        raise DataError(error.message, hint=hint) from None


def _read(data: Any, match: Any, time: Any, where: Any, cumulative: Any) -> Data:
    if isinstance(data, Data) and (time or where or cumulative):
        raise UsageError("the data is already read; give time, where and cumulative to read_data")
    return read_matched(data, match, time=time, where=where, cumulative=cumulative)


def _rows_to_report(setup: Setup, until: Any) -> list[tuple[int, Rows]]:
    """For each series in turn, the rows of its curve and then those of its forecast."""
    horizon = 0.0 if until is None else setup.clock.read(until, "until")
    rows = []
    for at, reports in enumerate(setup.problem.series):
        rows.append((at, bands.past_rows(reports, setup.model.discrete)))
        if setup.data.period == "month" and not setup.clock.by_calendar:
            rows.append((at, bands.future_months(reports, horizon, setup.clock)))
        else:
            rows.append((at, bands.future_rows(reports, horizon, setup.model.dt)))
    if until is not None and not any(len(future.at) for _, future in rows[1::2]):
        raise UsageError(
            f"a forecast until {setup.clock.show(horizon)} does not reach the next report",
            hint=f"the data end at {setup.clock.show(setup.end)}, the model's time {setup.end:g}",
        )
    return rows
