"""How often chance would break a plan that was made without it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from episteer.errors import EpisteerError
from episteer.model.parts import Kind
from episteer.planning.plan import Plan
from episteer.planning.risk.futures import Futures, Risk
from episteer.text import percent

# Chance moves a count by about its square root, which up to here is 5% of it or more.
_SMALL_COUNTS = (2, 400)
_FEWEST_PEOPLE, _MOST_PEOPLE = 20, 20_000
_RUNS, _TRIAL = 400, 4
_WORTH_SAYING = 0.1


def chance_warnings(plan: Plan) -> Iterator[str]:
    """Nothing, at no cost, unless a schedule keeps a small limit on a count of individuals."""
    problem, model, tightest = plan._problem, plan.model, plan._tightest
    if not plan.feasible or plan.feedback or tightest is None or model.equations or not model.flows:
        return
    limit = next(x for x in problem.limits if x.label == tightest.label)
    small = _SMALL_COUNTS[0] <= tightest.bound <= _SMALL_COUNTS[1]
    if not small or not problem.on_states(limit):
        return
    arrays = problem.experiment().arrays
    counts = np.concatenate([arrays[x.name].ravel() for x in model.of_kind(Kind.STATE)])
    if (counts % 1).any() or not _FEWEST_PEOPLE <= counts.sum() <= _MOST_PEOPLE:
        return
    problem, method = replace(problem, aftermath=False), "binomial" if model.discrete else "exact"
    try:
        futures = Futures.from_the_start(problem, method, None, 0)
    except EpisteerError:
        return  # Then the model does not count individuals.
    if futures.judge([plan.schedule], _TRIAL, 0).failed.any():
        return
    found = futures.judge([plan.schedule], _RUNS, 1)
    if (risk := Risk.of(found.broken[0])).low > _WORTH_SAYING and not found.failed.any():
        yield (
            f"if these are counts of individuals, chance breaks this plan in "
            f"{percent(risk.chance, 0)} of {_RUNS} {method} runs; for one that holds in 95%, add "
            f"--method {method} --risk 0.05"
        )
