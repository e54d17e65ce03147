"""Where any fit leaves the outbreak: particles at its last report, to go on from."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.curves.horizon import next_rows
from episteer.fitting.curves.predictive import FixedEquations
from episteer.fitting.result import Bands, Fit
from episteer.fitting.stochastic import states
from episteer.fitting.stochastic.filtering import WithChance, mixed
from episteer.fitting.stochastic.noisy import Chance, Noisy
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.particles import Particles

# A plan's risk is a far tail, so it takes more sets of values than a forecast.
_SETS = 600
_RUNS_FOR_R = 400


class Present(NamedTuple):
    filter: Filter
    particles: Particles
    warnings: tuple[str, ...]


@np.errstate(all="ignore")
def particles_now(fit: Fit, count: int, seed: int, *, ahead: int = 4, **options: Any) -> Present:
    """One filter of `count` particles, which carry the doubt about both the values and the state.

    The filter has `ahead` coming rows of each series, and the `options` of `Filter`, such as
    `steered` and `measures`. The warnings are in addition to the fit's.
    """
    rng, predictor = np.random.default_rng(seed), fit.predictor
    wanted = next_rows(fit.setup, ahead) if ahead else []
    if isinstance(predictor, WithChance):
        filter = predictor.noisy.filter_with(wanted, **options)
        return Present(filter, predictor.at_last_report(filter, count, rng, _SETS), ())
    noisy, points, warnings = _plausible(fit, count, rng)
    filter = noisy.filter_with(wanted, **options)
    particles = mixed(filter, noisy.given(points), len(points), 1, count, rng)
    return Present(filter, particles, warnings)


@np.errstate(all="ignore")
def effective_r_of(fit: Fit) -> Bands | None:
    """A fit with chance has its own. That of fixed equations is from runs at plausible values."""
    if fit.filtering or not fit.r0 or fit.setup.model.delays:
        return fit.effective_r
    setup, rng = fit.setup, np.random.default_rng(fit.seed)
    noisy, points, _ = _plausible(fit, _RUNS_FOR_R, rng)
    filter = noisy.filter_with(watch=states.to_watch(setup))
    try:
        first = filter.start(1, filters=len(points), seed=0, **noisy.given(points))
        paths = filter.ahead(first, setup.end)
    except UsageError:  # The runs would pass the limit on memory.
        return None
    return states.cases_of(setup, fit.values, paths, rng).effective_r()


def _plausible(
    fit: Fit, count: int, rng: np.random.Generator
) -> tuple[Noisy, np.ndarray, tuple[str, ...]]:
    """Of fixed equations: points as a filter takes them, and any warning."""
    predictor = fit.predictor
    assert isinstance(predictor, FixedEquations)
    posterior = Posterior(predictor.likelihood, {})
    own, spreads, warnings = predictor.plausible(count, rng)
    kept = [at for at, name in enumerate(predictor.likelihood.spread_names) if name]
    unknowns = zip(posterior.unknowns[own.shape[1] :], kept, strict=True)
    points = np.column_stack([own, *(each.position(spreads[:, at]) for each, at in unknowns)])
    return Noisy(posterior, Chance()), points, warnings
