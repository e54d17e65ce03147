"""Why no plan was found, as far as that can be known."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from episteer.model.expressions import names_in
from episteer.model.parts import COMPUTED, Kind, Limit
from episteer.planning.problem.controls import DIGITS, rounded
from episteer.planning.problem.problem import Cases, Problem, pick_cases
from episteer.planning.verify.reachability import least_peak
from episteer.planning.verify.replay import Extremes, replay
from episteer.simulation.aftermath import worse
from episteer.simulation.run import LimitCheck

START, IMPOSSIBLE, NOT_FOUND = "start", "impossible", "not found"
# Far more than the error with which the bounds are integrated.
_SURE = 1e-5


def cause_of(problem: Problem, cases: Cases, nearest: Extremes) -> tuple[str, LimitCheck]:
    """The cause, and the limit that it concerns. `nearest` is the best plan found, in `cases`.

    When the start is the cause, the check is that of the start.
    """
    opening = replace(problem.experiment(cases), end=problem.start)
    measures = [problem.objective, problem.effort, *problem.terms[1:]]
    at_start = replay(opening, problem.limits, measures, patience=0).during.checks()
    for limit, check, reached in zip(problem.limits, at_start, nearest.checks(), strict=True):
        mendable = limit.at_horizon or reached.kept or _moves_at_once(problem, limit)
        if not check.kept and not mendable:
            return START, check
    run, at = nearest.tightest()
    limit, check = problem.limits[at], nearest.checks()[at]
    if limit.at_horizon:
        return NOT_FOUND, check
    one = {name: column[0] for name, column in pick_cases(cases, [run]).items()}
    least = least_peak(problem.given(one), worse(limit), min(check.time, problem.end))
    sign, slack = 1 if limit.upper else -1, _SURE * max(abs(check.bound), abs(check.worst))
    proved = sign * check.bound + slack < least <= sign * check.worst + slack
    return IMPOSSIBLE if proved else NOT_FOUND, check


def _moves_at_once(problem: Problem, limit: Limit) -> bool:
    """Whether a control changes the limit's quantity directly, or through a starting value."""
    model = problem.model
    used = model.needs(names_in(limit.value), (*COMPUTED, Kind.PARAM, Kind.INPUT, Kind.STATE))
    return any(model.locate(control.name)[0].name in used for control in problem.controls)


def loosened(worst: float, upper: bool, digits: int = DIGITS) -> float:
    """A bound that `worst` keeps, short enough to be typed."""
    short = rounded(worst, digits)
    if not np.isfinite(worst) or (short >= worst if upper else short <= worst):
        return short
    last_digit = 10.0 ** (math.floor(math.log10(abs(worst))) - digits + 1)
    return rounded(short + (last_digit if upper else -last_digit), digits + 1)
