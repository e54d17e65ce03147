"""`fit`: from a model and data to estimates with intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.extras import require
from episteer.files import explaining_garbled_text
from episteer.fitting import assembly
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.bayes.priors import read_priors
from episteer.fitting.bayes.sampling import DEFAULT_ITERATIONS, MAX_ITERATIONS, sample
from episteer.fitting.curves.horizon import rows_to_report
from episteer.fitting.intervals.intervals import find_intervals
from episteer.fitting.likelihood.maximum import maximize, rescaled
from episteer.fitting.observations.observe import read_matched
from episteer.fitting.observations.reports import Reporting
from episteer.fitting.reproduction import periods
from episteer.fitting.result import Fit
from episteer.fitting.setup import Request, set_up
from episteer.fitting.stochastic.caution import chance_matters
from episteer.fitting.stochastic.fit import Sampling, fit_with_filter
from episteer.fitting.stochastic.noisy import read_chance
from episteer.language.reader import resized
from episteer.model.model import Model, require_model
from episteer.simulation.experiment import one_number, whole_number
from episteer.tables.data import Data

DEFAULT_DRAWS = 200
_FEWEST_ITERATIONS = 20
_NOT_REPEATED = ("model", "data", "time", "where", "cumulative", "until", "scheduler")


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
    gaps: str | None = None,
    time: str | None = None,
    where: Any = None,
    cumulative: str | Sequence[str] | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: Any = None,
    method: str | None = None,
    dt: float | None = None,
    particles: int | None = None,
    bayes: bool = False,
    priors: Mapping[str, str] | Sequence[str] | str | None = None,
    draws: int | None = None,
    iterations: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
) -> Fit:
    """Estimate the `free` params and starting values from `data`, with 95% intervals.

    `data` comes from `read_data`, or is anything that it reads; `time`, `where` and `cumulative`
    are passed on to it. `match` says what each column measures, as in `{"I": "in_bed"}` or
    `{"share*new(infection)": "cases"}`. `free` lists names, or maps them to ranges; it defaults
    to the params that have one. `noise` is "normal", "poisson" or "negbin", for all columns or
    by column. `start` is the data's time at the model's time 0. `steps` gives the times at which
    a param takes a new unknown level. `interval` and `covers` say what a row of new cases covers,
    if not the time since the row before. `gaps="carry"` says that the cases of a row with no value
    are in the next report, and "lost" that they are in none. `until` is the end of a forecast.

    With the `method` "binomial" or "exact", or a model that has a `drift`, chance moves the
    outbreak too, and filters of so many `particles` estimate the likelihood. `dt` is their step,
    and a Dask `scheduler` can run them. `free="none"` only evaluates the likelihood.

    With `bayes`, estimates and bands come from the posterior under `priors`, such as
    `{"beta": "normal(2, 1)"}`. The sampler stops when it has converged or after `iterations`,
    and `draws` of its points are kept as scenarios.
    """
    keywords = {name: x for name, x in locals().items() if name not in _NOT_REPEATED}
    require_model(model)
    model = resized(model, values)
    seed = 0 if seed is None else whole_number(seed, "seed", 0)
    chance = read_chance(model, method, dt, particles, scheduler)
    draws, iterations = _sampler_sizes(bayes, priors, draws, iterations)
    length = None if interval is None else one_number(interval, "interval")
    reporting = Reporting(length, covers, gaps)
    request = Request(
        match, free, noise, start, steps, reporting, values, inputs, threads, read_priors(priors)
    )
    setup = set_up(model, read_for_fit(model, data, match, time, where, cumulative), request)
    rows, rng = rows_to_report(setup, until), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        likelihood = rescaled(setup.likelihood, rng)
        setup = replace(setup, likelihood=likelihood, keywords=keywords)
        if chance.moves(model):
            sampling = Sampling(request.priors, draws, iterations) if bayes else None
            return fit_with_filter(setup, chance, sampling, rows, seed, scheduler)
        posterior = Posterior(likelihood, request.priors) if bayes else None
        best = maximize(likelihood, rng)
        setup = replace(setup, warnings=(*setup.warnings, *chance_matters(setup, best)))
        with_r0 = periods(setup, best.point)
        if posterior is None:
            intervals = find_intervals(likelihood, best, [period.r0 for period in with_r0])
            return assembly.from_profiles(setup, intervals, with_r0, rows, seed)
        intervals = find_intervals(likelihood, best, [])
        chains = sample(posterior, intervals, iterations or DEFAULT_ITERATIONS, rng)
        return assembly.from_chains(setup, intervals, with_r0, rows, seed, posterior, chains, draws)


def _sampler_sizes(bayes: bool, priors: Any, draws: Any, iterations: Any) -> tuple[int, int | None]:
    if bayes:
        require("emcee", "bayes", "a Bayesian fit")
    elif priors or draws is not None or iterations is not None:
        raise UsageError("priors, draws and iterations are for a Bayesian fit", hint="add --bayes")
    draws = DEFAULT_DRAWS if draws is None else whole_number(draws, "draws")
    if iterations is None:
        return draws, None
    if whole_number(iterations, "iterations", _FEWEST_ITERATIONS) > MAX_ITERATIONS:
        raise UsageError(f"the limit is {MAX_ITERATIONS:,} iterations")
    return draws, int(iterations)


def read_for_fit(
    model: Model, data: Any, match: Any, time: Any, where: Any, cumulative: Any
) -> Data:
    if isinstance(data, Data) and (time or where or cumulative):
        raise UsageError("the data is already read; give time, where and cumulative to read_data")
    return read_matched(data, match, model, time=time, where=where, cumulative=cumulative)
