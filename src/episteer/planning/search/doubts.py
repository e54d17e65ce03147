"""A second look at the search's answer, by routes that need no derivatives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.planning import tuning
from episteer.planning.problem.parameterization import Hold, Stepped
from episteer.planning.problem.problem import Problem
from episteer.planning.problem.uncertainty import UncertaintySet
from episteer.planning.search.robust import RobustPlan, robust_plan
from episteer.planning.search.shooting import Shooting
from episteer.planning.verify.replay import standing

GAVE_UP = "the optimiser gave up before it had converged, so a better plan of this form may exist"
NO_OPTIMUM = (
    "this plan touches no limit, and a small change still improves it, so it is not the best "
    "of its form; try another seed, or fewer steps"
)


def reconsidered(
    problem: Problem,
    form: Stepped,
    uncertainty: UncertaintySet,
    rng: np.random.Generator,
    made: RobustPlan,
) -> tuple[RobustPlan, tuple[str, ...]]:
    """`made` or a better plan, and the doubts that remain about it."""

    def or_from(point: np.ndarray) -> RobustPlan:
        again = robust_plan(problem, form, uncertainty, rng, [point], effort=0.0)
        return min(made, again, key=lambda each: standing(problem, each.replay))

    # With a set of cases, a plan of many steps has started from a coarser one already.
    guided = bool(uncertainty.columns) and form.size > tuning.FEW_LEVELS
    if made.best.gave_up and isinstance(form, Hold) and len(form.times) > 1 and not guided:
        # A plan with steps twice as long is one of this form too, and is easier to find.
        coarse = Hold(form.controls, form.end, form.dt, form.times[::2])
        guide = robust_plan(problem, coarse, uncertainty, rng)
        made = or_from(form.averaged(guide.best.settings[1]))
    if standing(problem, made.replay)[0]:
        return made, ()
    if (nudged := _better_nearby(problem, form, uncertainty, made)) is not None:
        made = or_from(nudged)
        if _better_nearby(problem, form, uncertainty, made) is not None:
            return made, (NO_OPTIMUM,)
    return made, (GAVE_UP,) * made.best.gave_up


def _better_nearby(
    problem: Problem, form: Stepped, uncertainty: UncertaintySet, made: RobustPlan
) -> np.ndarray | None:
    """If no limit holds the plan back, a point close by that holds and is plainly better."""
    room = -made.replay.judged(problem.aftermath).excess.max(initial=-np.inf)
    if room < tuning.ROUGH + made.margin or not form.smooth.any():
        return None
    shooting = Shooting(problem, form, uncertainty.cases(made.binding), problem.last_time)
    point, goal = made.best.point, shooting.goal()
    goal = replace(goal, allowed=goal.allowed - tuning.ROUGH)
    blocks = np.array_split(np.flatnonzero(form.smooth), tuning.NUDGED_BLOCKS)
    ways = np.array([np.isin(np.arange(form.size), block) for block in blocks if block.size], float)
    ways = np.vstack([ways, -ways, (form.constant(form.rest()) - point) * form.smooth])
    points = np.clip(np.vstack([point, *(point + x * ways for x in tuning.NUDGES)]), 0, 1)
    scores = shooting.scores(points, exact=True)
    best, values = goal.order(scores)[0], goal.value(scores)
    plainly = values[0] - tuning.ROUGH * abs(values[0]) - tuning.TIE
    return points[best] if values[best] < plainly and not goal.violation(scores[best]) else None
