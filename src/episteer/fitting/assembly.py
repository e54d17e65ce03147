"""A `Fit` put together from profiles, or from posterior chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from episteer.fitting import adequacy, bands, identifiability
from episteer.fitting.estimates import Estimate, short
from episteer.fitting.intervals import Intervals
from episteer.fitting.reports import Rows
from episteer.fitting.reproduction import Period
from episteer.fitting.result import Curve, Fit, Sampled, Series
from episteer.fitting.sampling import Chains, Posterior
from episteer.fitting.setup import Setup
from episteer.fitting.unknowns import values_at
from episteer.progress import announce

_DRAWS_FOR_BANDS = 2000
_NEAR_A_BOUND = 0.02


def from_profiles(
    setup: Setup,
    intervals: Intervals,
    periods: Sequence[Period],
    rows: Sequence[tuple[int, Rows]],
    seed: int,
) -> Fit:
    problem, best, diagnosis = setup.problem, intervals.best, intervals.diagnosis
    values = {name: estimate.value for name, estimate in intervals.estimates.items()}
    r0, r0_after = _by_period(setup, periods, intervals.derived)
    warnings = [
        *setup.warnings,
        *identifiability.explain(problem, diagnosis, intervals.combinations),
        *identifiability.explain_ranges(problem, diagnosis, intervals.estimates, best),
        *_open_r0(r0),
        *intervals.warnings,
        *adequacy.doubts(problem, best, setup.clock),
        *_run_warnings(setup, values),
    ]
    found = bands.profile_bands(problem, intervals, rows)
    return Fit(
        intervals.estimates,
        values,
        *_scores(setup, intervals),
        r0,
        r0_after,
        intervals.combinations,
        _series(setup, best.mean, best.spreads, found),
        None,
        seed,
        tuple(warnings),
        setup,
    )


def from_chains(
    setup: Setup,
    intervals: Intervals,
    periods: Sequence[Period],
    rows: Sequence[tuple[int, Rows]],
    seed: int,
    posterior: Posterior,
    chains: Chains,
    draws: int,
) -> Fit:
    announce("summarising")
    problem, rng = setup.problem, np.random.default_rng(seed)
    every = chains.points.reshape(-1, len(posterior.unknowns))
    marginals = {n: Estimate.of_draws(v) for n, v in values_at(posterior.unknowns, every).items()}
    estimates = {unknown.name: marginals.pop(unknown.name) for unknown in problem.unknowns}
    some, spreads = posterior.split(chains.draws(_DRAWS_FOR_BANDS))
    r0, r0_after = _by_period(setup, periods, [Estimate.of_draws(p.r0(some)) for p in periods])
    centre, off_ridge = _centre(posterior, chains, every)
    point, spread = posterior.split(centre[None])
    values = {name: float(value) for name, value in values_at(problem.unknowns, point[0]).items()}
    tangles = identifiability.explain(problem, intervals.diagnosis, intervals.combinations)
    warnings = [
        *setup.warnings,
        *([] if chains.convergence.converged else [chains.convergence.warning()]),
        *(f"without the priors, {text}" for text in tangles),
        *_cut_off(posterior, every),
        *off_ridge,
        *adequacy.doubts(problem, intervals.best, setup.clock),
        *_run_warnings(setup, values),
    ]
    priors = {name: prior.text(name) for name, prior in posterior.priors.items()}
    scenarios = values_at(problem.unknowns, chains.draws(draws))
    found = bands.posterior_bands(problem, some, spreads, rows, rng)
    return Fit(
        estimates,
        values,
        *_scores(setup, intervals),
        r0,
        r0_after,
        {},
        _series(setup, problem.mean(point)[0], spread[0], found),
        Sampled(priors, marginals, chains.convergence, scenarios, posterior, chains),
        seed,
        tuple(warnings),
        setup,
    )


def _centre(
    posterior: Posterior, chains: Chains, every: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The medians, unless together they make an unlikely point, as on a curved ridge."""
    medians = np.median(every, axis=0)
    if posterior(medians[None])[0] >= np.quantile(chains.log_density, 0.05):
        return medians, []
    warning = "the medians do not fit the data together, so the fitted model has the best draw"
    return every[chains.log_density.argmax()], [warning]


def _cut_off(posterior: Posterior, every: np.ndarray) -> Iterator[str]:
    """The unknowns whose posterior is still high where their range ends."""
    for unknown, positions in zip(posterior.problem.unknowns, every.T, strict=False):
        values = unknown.value(positions)
        low, high = np.quantile(values, [0.01, 0.99])
        for end, bound in (("lower", unknown.low), ("upper", unknown.high)):
            near = np.abs(values - bound) < _NEAR_A_BOUND * (high - low)
            if bound != 0 and near.mean() > _NEAR_A_BOUND / 2:
                yield (
                    f"the posterior of {unknown.name} is cut off by the {end} bound of its range, "
                    f"{bound:g}; if values beyond it make sense, widen it"
                )


def _scores(setup: Setup, intervals: Intervals) -> tuple[float, float]:
    """The highest log-likelihood, and Akaike's criterion."""
    count = len(setup.problem.unknowns) + sum(map(bool, setup.problem.spread_names))
    return -intervals.best.cost, 2 * (count + intervals.best.cost)


def _by_period(
    setup: Setup, periods: Sequence[Period], estimates: Sequence[Estimate]
) -> tuple[Estimate | None, dict[str, Estimate]]:
    by_time = {period.time: estimate for period, estimate in zip(periods, estimates, strict=True)}
    first = by_time.pop(0.0, None)
    return first, {setup.clock.show(time): estimate for time, estimate in by_time.items()}


def _open_r0(r0: Estimate | None) -> Iterator[str]:
    if r0 and (r0.low_open or r0.high_open) and r0.relative_width > identifiability.WIDE:
        low, high = short(r0.low), short(r0.high)
        yield f"R0 is not determined by these data: anything from {low} to {high} fits"


def _run_warnings(setup: Setup, values: dict[str, float]) -> list[str]:
    times = np.array([setup.end])
    # A single run words its warnings better, but needs a kernel of its own.
    if not setup.problem.run({name: [value] for name, value in values.items()}, times).warnings:
        return []
    return [f"with the fitted values, {text}" for text in setup.problem.run(values, times).warnings]


def _series(
    setup: Setup, mean: np.ndarray, spreads: np.ndarray, found: Sequence[bands.Band]
) -> dict[str, Series]:
    def curve(band: bands.Band) -> Curve:
        return Curve(setup.clock.to_data(band.rows.at), *band[1:])

    series = {}
    for at, (reports, expected) in enumerate(setup.problem.parts(mean)):
        past, future, noise = found[2 * at], found[2 * at + 1], reports.noise
        series[reports.column] = Series(
            reports.match.text,
            noise.name,
            float(spreads[at]) if noise.spread_name else None,
            setup.clock.to_data(reports.rows.at),
            reports.observed,
            expected,
            noise.residuals(reports.observed, expected, spreads[at]),
            curve(past),
            curve(future) if len(future.expected) else None,
        )
    return series
