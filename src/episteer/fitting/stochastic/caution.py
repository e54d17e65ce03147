"""Whether chance in the outbreak itself would matter to a fit of fixed equations."""

from __future__ import annotations

import numpy as np

from episteer.errors import EpisteerError
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.likelihood.maximum import Optimum
from episteer.fitting.likelihood.unknowns import values_at
from episteer.fitting.setup import Setup
from episteer.fitting.stochastic.noisy import Chance, Noisy, require_counts
from episteer.model.parts import Kind
from episteer.model.values import starting_values

_SMALL_COUNT = 100
_RUNS, _STEPS_A_REPORT = 200, 8
# An interval that should be this many times as wide holds the truth two times in three.
_TELLING = 2.0


def chance_matters(setup: Setup, best: Optimum) -> list[str]:
    observed, unknowns = setup.likelihood.observed, setup.likelihood.unknowns
    counts = ((observed >= 0) & (observed == observed.round())).all()
    if not (unknowns and counts and (observed.max() < _SMALL_COUNT or _starts_small(setup, best))):
        return []
    try:
        factors = _widening(setup, best) * _acting(setup)
    except EpisteerError:
        # The model does not count individuals, so it has no runs with chance.
        return []
    if not factors.max() >= _TELLING:
        return []
    return [
        "with so few individuals, chance in the course of the outbreak matters: the interval "
        f"of {unknowns[factors.argmax()].name} should be about {factors.max():.0f} times as wide; "
        f"fit with --method {'binomial' if setup.model.discrete else 'exact'}"
    ]


def _starts_small(setup: Setup, best: Optimum) -> bool:
    """The luck of the first few cases shapes an outbreak, however large it grows."""
    values = {**setup.likelihood.values, **values_at(setup.likelihood.unknowns, best.point)}
    arrays = starting_values(setup.stepped, values).arrays
    totals = (arrays[state.name].sum() for state in setup.stepped.of_kind(Kind.STATE))
    return any(1 <= total < _SMALL_COUNT for total in totals)


def _acting(setup: Setup) -> np.ndarray:
    """False for an unknown that only sets the start, and so stands for the early luck too."""
    model, passed = setup.stepped, tuple(set(Kind) - {Kind.STATE})
    acting = model.needs((flow.name for flow in model.flows), passed)
    starting = model.needs((state.name for state in model.of_kind(Kind.STATE)), tuple(Kind))
    variables = [model.locate(unknown.name)[0] for unknown in setup.likelihood.unknowns]
    return np.array(
        [x.kind is not Kind.STATE and x.name not in starting - acting for x in variables]
    )


def _widening(setup: Setup, best: Optimum) -> np.ndarray:
    """For each unknown, from how far one linear step would move it for each run with chance."""
    likelihood = setup.likelihood
    require_counts(setup)
    spacing = min(reports.spacing for reports in likelihood.series)
    step = None if setup.model.discrete else spacing / _STEPS_A_REPORT
    noisy = Noisy(Posterior(likelihood, {}), Chance("binomial", step))
    given = noisy.given(noisy.posterior.joined(best.point[None], best.spreads))
    drawn = noisy.filter.ahead(noisy.filter.start(_RUNS, seed=0, **given), setup.end).reports
    parts = (drawn[reports.column] for reports in likelihood.series)
    runs = np.hstack([part.expected[0][:, np.argsort(part.rows)] for part in parts])
    # An outbreak that dies out at once is not one that anybody fits.
    runs = runs[runs.sum(axis=1) > likelihood.observed.sum() / 5]
    scatter = likelihood.scatter(best.mean, best.spreads)
    variance = np.hstack([r.noise.variance(mean, spread) for r, mean, spread in scatter])
    slopes = likelihood.jacobian(best.point[None])[0, :, : len(variance)]
    if len(runs) < _RUNS / 10:
        return np.ones(len(slopes))
    moves = runs @ (slopes / variance).T @ best.covariance
    return np.sqrt(1 + np.nan_to_num(moves.var(axis=0)) / np.diag(best.covariance))
