"""A `Fit` by particle filters: the search, the estimates, and the past given the reports."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import NumericalError, UsageError
from episteer.fitting.assembly import by_period
from episteer.fitting.bayes.modes import Mode, find_modes
from episteer.fitting.bayes.posterior import Posterior, cut_off
from episteer.fitting.bayes.priors import Prior
from episteer.fitting.curves.horizon import assumptions
from episteer.fitting.curves.series import Curve, Series
from episteer.fitting.intervals.estimates import TAILS, Estimate
from episteer.fitting.likelihood.maximum import maximize, roughly
from episteer.fitting.likelihood.unknowns import values_at
from episteer.fitting.observations.reports import Rows
from episteer.fitting.reproduction import Period, caveats, periods
from episteer.fitting.result import Filtering, Fit, Sampled
from episteer.fitting.setup import Setup
from episteer.fitting.stochastic import chains, climbing, states
from episteer.fitting.stochastic.filtering import SETS, WithChance, over_filters
from episteer.fitting.stochastic.importance import Target
from episteer.fitting.stochastic.maximum import maximum_near
from episteer.fitting.stochastic.noisy import Chance, Noisy, new_seed, require_counts
from episteer.simulation.filtering.particles import Paths
from episteer.simulation.filtering.smoothing import run_filter
from episteer.text import listed

MAX_UNKNOWNS = 20
_REPEATS, _DRAWS_KEPT = 10, 1000
_TO_EVALUATE, _TO_EVALUATE_GUIDED = 2000, 200
# Past this standard error, the log-likelihood is also biased low.
_ROUGH = 1.0
_CROWDED = 0.05  # of a range


class Sampling(NamedTuple):
    priors: Mapping[str, Prior]
    draws: int
    iterations: int | None


class _Found(NamedTuple):
    """`derived` has the R0 of each of `periods`, and `points` are equally plausible."""

    point: np.ndarray
    estimates: dict[str, Estimate]
    periods: list[Period]
    derived: list[Estimate]
    points: np.ndarray
    warnings: list[str]
    bayes: Sampled | None = None


def fit_with_filter(
    setup: Setup,
    chance: Chance,
    sampling: Sampling | None,
    rows: Sequence[tuple[int, Rows]],
    seed: int,
    scheduler: Any,
) -> Fit:
    likelihood, rng = setup.likelihood, np.random.default_rng(seed)
    posterior = Posterior(likelihood, sampling.priors if sampling else {})
    _check(setup, chance, len(posterior.unknowns), sampling)
    usual = climbing.FEWEST_PARTICLES if posterior.unknowns else _TO_EVALUATE
    target = Target(
        Noisy(posterior, chance), not sampling, chance.particles or usual, rng, scheduler
    )
    found = _estimated(setup, target, sampling)

    noisy, point, count = target.noisy, found.point, target.particles
    own = point[: len(likelihood.unknowns)]
    values = {name: float(x) for name, x in values_at(likelihood.unknowns, own).items()}
    ample = chance.particles or max(count, climbing.FEWEST_PARTICLES)
    more = chance.particles or max(ample, min(4 * ample, _TO_EVALUATE))
    last = run_filter(
        noisy.filter,
        more,
        seed=new_seed(rng),
        repeats=_REPEATS,
        smooth=False,
        **noisy.given(point[None]),
    )
    height, error = float(last.log_likelihood[0]), float(last.log_likelihood_se[0])
    if likelihood.unknowns and not np.isfinite(height):
        problem = "no values were found at which the model can give these reports"
        raise NumericalError(problem, hint="; ".join(last.warnings()))
    predictor = WithChance(noisy, found.points, ample)
    paths = predictor.smoothed(noisy.filter_with(watch=states.to_watch(setup)), rng)
    drawn = found.bayes.chains.draws(sampling.draws) if found.bayes and sampling else point
    filtering = Filtering(
        chance.method,
        last.particles.population.step
        if chance.method == "binomial" or setup.model.drifts
        else None,
        count,
        error,
        states.states_of(setup, paths),
        states.cases_of(setup, values, paths, rng).effective_r if found.periods else None,
        partial(predictor.reach, drawn, seed),
    )
    warnings = [*setup.warnings, *found.warnings, *last.warnings(), *caveats(setup, own)]
    warnings += assumptions(rows)
    if _ROUGH < error < np.inf:
        warnings.append(
            f"the log-likelihood has a standard error of {error:.1f}, and is then likely to be "
            "too low; give more --particles"
        )
    return Fit(
        found.estimates,
        values,
        height,
        2 * (len(point) - height),
        *by_period(setup, found.periods, found.derived),
        {},
        dict(_series(setup, predictor, point, paths, rows[1::2], rng)),
        found.bayes,
        seed,
        tuple(dict.fromkeys(warnings)),
        setup,
        predictor,
        filtering,
    )


def _check(setup: Setup, chance: Chance, size: int, sampling: Sampling | None) -> None:
    likelihood = setup.likelihood
    if size > MAX_UNKNOWNS:
        raise UsageError(f"the fit has {size} unknowns; with chance, the limit is {MAX_UNKNOWNS}")
    if sampling and not likelihood.unknowns:
        raise UsageError("with nothing free, there is no posterior", hint="leave out --bayes")
    if chance.method != "ode":
        require_counts(setup)


def _with_r0(setup: Setup, points: np.ndarray) -> tuple[list[Period], list[Estimate]]:
    own = points[:, : len(setup.likelihood.unknowns)]
    found = periods(setup, np.median(own, axis=0))
    return found, [Estimate.of_draws(period.r0(own)) for period in found]


def _estimated(setup: Setup, target: Target, sampling: Sampling | None) -> _Found:
    if not target.size:
        nothing, count = np.empty((SETS, 0)), target.particles
        if target.noisy.with_first_guide().guide:
            climbing.try_guide(target, nothing)
            guided = target.noisy.guide and not target.noisy.chance.particles
            target.particles = _TO_EVALUATE_GUIDED if guided else count
        return _Found(nothing[0], {}, *_with_r0(setup, nothing[:1]), nothing, [])
    posterior, best = target.noisy.posterior, None
    if setup.likelihood.unknowns:
        # What fixed equations cannot explain at all, chance still may.
        with suppress(NumericalError):
            best = (maximize if sampling or not setup.model.drifts else roughly)(
                setup.likelihood, target.rng
            )
    starts = [climbing.first_look(target, best)]
    if sampling and best and (others := find_modes(posterior, best, target.rng)).needed:
        starts += [Mode(mode.centre, 2 * mode.root) for mode in others.each]
        # What a guide learns at one mode would mislead it at another.
        climbing.drop_guide(target)
    summits, arrivals = zip(*(climbing.climb(target, start) for start in starts), strict=True)
    modes = chains.distinct(target, summits) if len(summits) > 1 else list(summits)
    climbing.balance_particles(target, modes[0].centre)
    found = _posterior(setup, target, modes, sampling) if sampling else _best(setup, target, *modes)
    if not all(arrivals):
        found.warnings.append(
            "a search with the filter did not settle, so a better fit or another mode may exist; "
            "narrow the ranges, or compare with another --seed"
        )
    return found


def _best(setup: Setup, target: Target, mode: Mode) -> _Found:
    names = [unknown.name for unknown in setup.likelihood.unknowns]
    found = periods(setup, mode.centre[: len(names)])
    best = maximum_near(target, mode, [("R0", period.r0) for period in found])
    estimates = dict(zip(names, best.estimates, strict=False))
    points = best.sample.points[best.sample.draws(_DRAWS_KEPT)]
    warnings = [*best.warnings, *_at_bounds(setup, estimates, np.median(points, axis=0))]
    return _Found(best.point, estimates, found, best.estimates[len(names) :], points, warnings)


def _at_bounds(
    setup: Setup, estimates: Mapping[str, Estimate], middles: np.ndarray
) -> Iterator[str]:
    """A bound matters if the plausible values, whose medians are `middles`, crowd against it."""
    if vague := [name for name, estimate in estimates.items() if estimate.undetermined]:
        yield f"these data do not determine {listed(vague)}: any value in the range fits"
    for unknown, middle in zip(setup.likelihood.unknowns, middles, strict=False):
        estimate = estimates[unknown.name]
        from_bound = [0.5 - abs(x - 0.5) for x in (unknown.position(estimate.value), middle)]
        if (
            estimate.value
            and unknown.name not in vague
            and from_bound[0] < 1e-3
            and from_bound[1] < _CROWDED
        ):
            yield (
                f"{unknown.name} is at the bound of its range, {estimate.value:.4g}; if values "
                "beyond it make sense, widen it"
            )


def _posterior(setup: Setup, target: Target, modes: list[Mode], sampling: Sampling) -> _Found:
    posterior, unknowns = target.noisy.posterior, setup.likelihood.unknowns
    run = chains.sample_chains(target, modes, sampling.iterations or chains.DEFAULT_ITERATIONS)
    every = run.points.reshape(-1, target.size)
    marginals = {n: Estimate.of_draws(v) for n, v in values_at(posterior.unknowns, every).items()}
    estimates = {unknown.name: marginals.pop(unknown.name) for unknown in unknowns}
    warnings = [run.convergence.warning()] * (not run.convergence.converged)
    warnings += [*run.warnings, *cut_off(posterior, every)]
    point = np.median(every, axis=0)
    density = target.heights(np.tile(point, (_REPEATS, 1))).max() + target.log_prior(point[None])
    if density < np.quantile(run.log_density, 0.05):
        point = every[run.log_density.argmax()]
        warnings.append(
            "the medians do not fit the data together, so the fitted model has the best draw"
        )
    priors = {name: prior.text(name) for name, prior in posterior.priors.items()}
    scenarios = values_at(unknowns, run.draws(sampling.draws))
    sampled = Sampled(priors, marginals, run.convergence, scenarios, posterior, run)
    points = run.draws(_DRAWS_KEPT)
    return _Found(point, estimates, *_with_r0(setup, points), points, warnings, sampled)


def _series(
    setup: Setup,
    predictor: WithChance,
    point: np.ndarray,
    paths: Paths,
    future: Sequence[tuple[int, Rows]],
    rng: np.random.Generator,
) -> Iterator[tuple[str, Series]]:
    def curve(rows: Rows, draws: np.ndarray, expected: np.ndarray) -> Curve:
        middle = np.nanquantile(expected, [0.5, *TAILS], axis=0)
        return Curve(setup.clock.to_data(rows.at), *middle, *np.nanquantile(draws, TAILS, axis=0))

    wanted = [(at, rows) for at, rows in future if len(rows.at)]
    coming = predictor.coming(wanted, rng) if wanted else []
    ahead = {at: curve(rows, *x) for (at, rows), x in zip(wanted, coming, strict=True)}
    spreads = predictor.noisy.posterior.split(point[None])[1][0]
    for at, reports in enumerate(setup.likelihood.series):
        drawn = paths.reports[reports.column]
        order = np.argsort(drawn.rows)
        draws, expected = (over_filters(paths, x)[:, order] for x in (drawn.draws, drawn.expected))
        past = curve(reports.rows, draws, expected)
        scatter = np.maximum(np.nanstd(draws, axis=0), 0.5 if reports.noise.counts else 1e-300)
        yield (
            reports.column,
            Series(
                reports.match.text,
                reports.noise.name,
                float(spreads[at]) if setup.likelihood.spread_names[at] else None,
                past.time,
                reports.observed,
                past.expected,
                (reports.observed - past.expected) / scatter,
                past,
                ahead.get(at),
            ),
        )
