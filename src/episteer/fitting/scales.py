"""The order of magnitude of unknowns whose range reaches zero, where the guess may be far off.

A rate per pair of people, declared `in [0, 1]`, can be 1e-6. Even steps would never find it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.fitting.problem import Problem
from episteer.fitting.search import explore
from episteer.fitting.unknowns import Unknown

_SMALLEST = 1e-12
# In log-likelihood. A value that does this much better than zero and than the guess's scale counts.
_DECISIVE = 10.0


def rescaled(problem: Problem, rng: np.random.Generator) -> Problem:
    """`problem`, with a new guess for each unknown that the data want far closer to zero."""
    fine = replace(problem, unknowns=tuple(map(_over_all_magnitudes, problem.unknowns)))
    if fine.unknowns == problem.unknowns:
        return problem
    points, costs = explore(fine, rng)
    best, unknowns = points[costs.argmin()], list(problem.unknowns)
    for at, (own, wide) in enumerate(zip(problem.unknowns, fine.unknowns, strict=True)):
        value = float(wide.value(best[at]))
        if own != wide and abs(value) < own.knee:
            ends = np.tile(best, (2, 1))
            ends[:, at] = wide.position(np.array([0, np.copysign(own.knee, value)]))
            if fine.rough_cost(ends).min() > costs.min() + _DECISIVE:
                unknowns[at] = replace(own, guess=value)
    return replace(problem, unknowns=tuple(unknowns))


def _over_all_magnitudes(unknown: Unknown) -> Unknown:
    if not unknown.low <= 0 <= unknown.high:
        return unknown
    return replace(unknown, guess=min(unknown.knee, _SMALLEST * (unknown.high - unknown.low)))
