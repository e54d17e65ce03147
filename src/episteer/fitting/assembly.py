"""A `Fit` put together from profiles, or from posterior chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from episteer.fitting.bayes.posterior import Posterior, cut_off
from episteer.fitting.bayes.sampling import Chains, centre_of
from episteer.fitting.curves import fitted
from episteer.fitting.curves.horizon import assumptions
from episteer.fitting.curves.predictive import FixedEquations
from episteer.fitting.intervals import identifiability, residuals
from episteer.fitting.intervals.estimates import Estimate, short
from episteer.fitting.intervals.intervals import Intervals
from episteer.fitting.likelihood.unknowns import values_at
from episteer.fitting.observations.reports import Rows
from episteer.fitting.reproduction import Period, caveats
from episteer.fitting.result import Fit, Sampled
from episteer.fitting.setup import Setup
from episteer.progress import announce

_DRAWS_FOR_BANDS = 2000


def from_profiles(
    setup: Setup,
    intervals: Intervals,
    periods: Sequence[Period],
    rows: Sequence[tuple[int, Rows]],
    seed: int,
) -> Fit:
    likelihood, best, diagnosis = setup.likelihood, intervals.best, intervals.diagnosis
    values = {name: estimate.value for name, estimate in intervals.estimates.items()}
    r0, r0_after = by_period(setup, periods, intervals.derived)
    warnings = [
        *setup.warnings,
        *identifiability.explain(likelihood, diagnosis, intervals.combinations),
        *identifiability.explain_ranges(likelihood, diagnosis, intervals.estimates, best),
        *_open_r0(r0),
        *caveats(setup, best.point),
        *intervals.warnings,
        *_unconfirmed(intervals),
        *residuals.doubts(likelihood, best, setup.clock),
        *_run_warnings(setup, values),
        *assumptions(rows),
    ]
    return Fit(
        intervals.estimates,
        values,
        *_scores(setup, intervals),
        r0,
        r0_after,
        intervals.combinations,
        fitted.at_optimum(setup, intervals, rows),
        None,
        seed,
        tuple(warnings),
        setup,
        FixedEquations(likelihood, best),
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
    likelihood = setup.likelihood
    every = chains.points.reshape(-1, len(posterior.unknowns))
    marginals = {n: Estimate.of_draws(v) for n, v in values_at(posterior.unknowns, every).items()}
    estimates = {unknown.name: marginals.pop(unknown.name) for unknown in likelihood.unknowns}
    many = chains.draws(_DRAWS_FOR_BANDS)
    some, _ = posterior.split(many)
    r0, r0_after = by_period(setup, periods, [Estimate.of_draws(p.r0(some)) for p in periods])
    centre, off_ridge = centre_of(posterior, chains, every)
    point, _ = posterior.split(centre[None])
    values = {
        name: float(value) for name, value in values_at(likelihood.unknowns, point[0]).items()
    }
    tangles = identifiability.explain(likelihood, intervals.diagnosis, intervals.combinations)
    warnings = [
        *setup.warnings,
        *([] if chains.convergence.converged else [chains.convergence.warning()]),
        *(f"without the priors, {text}" for text in tangles),
        *([] if intervals.diagnosis.tangled else chains.warnings),
        *cut_off(posterior, every),
        *off_ridge,
        *caveats(setup, intervals.best.point),
        *_unconfirmed(intervals),
        *residuals.doubts(likelihood, intervals.best, setup.clock),
        *_run_warnings(setup, values),
        *assumptions(rows),
    ]
    priors = {name: prior.text(name) for name, prior in posterior.priors.items()}
    scenarios = values_at(likelihood.unknowns, chains.draws(draws))
    return Fit(
        estimates,
        values,
        *_scores(setup, intervals),
        r0,
        r0_after,
        {},
        fitted.over_draws(setup, posterior, centre, many, rows, seed),
        Sampled(priors, marginals, chains.convergence, scenarios, posterior, chains),
        seed,
        tuple(warnings),
        setup,
        FixedEquations(likelihood, intervals.best, (posterior, chains)),
    )


def _scores(setup: Setup, intervals: Intervals) -> tuple[float, float]:
    """The highest log-likelihood, and Akaike's criterion."""
    count = len(setup.likelihood.unknowns) + sum(map(bool, setup.likelihood.spread_names))
    return -intervals.best.cost, 2 * (count + intervals.best.cost)


def by_period(
    setup: Setup, periods: Sequence[Period], estimates: Sequence[Estimate]
) -> tuple[Estimate | None, dict[str, Estimate]]:
    by_time = {period.time: estimate for period, estimate in zip(periods, estimates, strict=True)}
    first = by_time.pop(setup.model.start, None)
    return first, {setup.clock.show(time): estimate for time, estimate in by_time.items()}


def _unconfirmed(intervals: Intervals) -> Iterator[str]:
    if not intervals.best.confirmed:
        yield (
            "searches from other starting points end at different fits, so a better one than this "
            "may exist; narrow the ranges, or compare with another --seed"
        )


def _open_r0(r0: Estimate | None) -> Iterator[str]:
    if r0 and (r0.low_open or r0.high_open) and r0.relative_width > identifiability.WIDE:
        low, high = short(r0.low), short(r0.high)
        yield f"R0 is not determined by these data: anything from {low} to {high} fits"


def _run_warnings(setup: Setup, values: dict[str, float]) -> list[str]:
    times = np.array([setup.end])
    # A single run words its warnings better, but needs a kernel of its own.
    if not setup.likelihood.run({name: [value] for name, value in values.items()}, times).warnings:
        return []
    return [
        f"with the fitted values, {text}" for text in setup.likelihood.run(values, times).warnings
    ]
