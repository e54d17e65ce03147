"""Particle MCMC (Andrieu, Doucet and Holenstein 2010) with proposals that span all the modes.

A proposal does not depend on where its chain is, so any number of them are filtered at once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from episteer.fitting.bayes.diagnostics import assess
from episteer.fitting.bayes.modes import Mode, Modes, mode_warnings, separate
from episteer.fitting.bayes.sampling import Chains
from episteer.fitting.stochastic.importance import Sample, Target, refitted
from episteer.progress import announce

DEFAULT_ITERATIONS = 3000
_CHAINS, _FEWEST_EFFECTIVE = 8, 400
_WARM_UP_ROUNDS, _WARM_ENOUGH = 8, 100
_FIRST_CHECK, _CHECK_GROWTH = 150, 1.4
# In log-density: a summit this far below the highest holds nothing.
_NEGLIGIBLE = 15.0


def distinct(target: Target, summits: Sequence[Mode]) -> list[Mode]:
    """Those that are high, and that a valley parts from each higher one."""

    def density(points: np.ndarray) -> np.ndarray:
        heights = target.heights(points.repeat(4, axis=0)).reshape(-1, 4)
        return special.logsumexp(heights, axis=1) + target.log_prior(points)

    heights = density(np.array([mode.centre for mode in summits]))
    kept = [summits[int(heights.argmax())]]
    for at in np.argsort(-heights)[1:].tolist():
        high = heights[at] > heights.max() - _NEGLIGIBLE
        if high and all(separate(density, summits[at].centre, x.centre) for x in kept):
            kept.append(summits[at])
    return [Mode(mode.centre, mode.root) for mode in kept]


def sample_chains(target: Target, modes: Sequence[Mode], most: int) -> Chains:
    """Run until the diagnostics pass, or for `most` iterations."""
    sample, rng = Sample(target, Modes(modes, True)), target.rng
    for done in range(_WARM_UP_ROUNDS):
        announce("warming up", done / _WARM_UP_ROUNDS)
        sample.grow(2 * target.batch * len(modes))
        sample.adapt()
        if sample.effective > _WARM_ENOUGH:
            break
    names = [unknown.name for unknown in target.noisy.posterior.unknowns]
    visits = [sample.draws(_CHAINS)]
    while True:
        goal = min(most, max(_FIRST_CHECK, int(len(visits) * _CHECK_GROWTH)))
        while len(visits) <= goal:
            announce("sampling", len(visits) / (goal + 1))
            fresh = sample.grow(_CHAINS * min(goal + 1 - len(visits), _FIRST_CHECK))
            ratios = sample.log_density - sample.proposal.log_density(sample.points)
            places = np.arange(len(ratios))[fresh]
            for offers in places[: len(places) // _CHAINS * _CHAINS].reshape(-1, _CHAINS):
                taken = ratios[offers] - ratios[visits[-1]] > -rng.exponential(size=_CHAINS)
                visits.append(np.where(taken, offers, visits[-1]))
        kept = np.array(visits[len(visits) // 10 :])
        chain = sample.points[kept]
        convergence = assess(chain, names, goal, _FEWEST_EFFECTIVE)
        if convergence.converged or goal == most:
            break
        sample.adapt()
    homes = Modes(modes, True).nearest(sample.points)
    weighed = [
        refitted(mode, sample.points, sample.weights * (homes == at))
        for at, mode in enumerate(modes)
    ]
    warnings = mode_warnings(target.noisy.posterior, Modes(weighed, True), chain)
    return Chains(chain, sample.log_density[kept], convergence, tuple(warnings))
