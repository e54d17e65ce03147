"""The search from end to end: a robust plan, a check that it lasts, and the trade-off."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from episteer.planning import tuning
from episteer.planning.problem.parameterization import Form, Stepped, steps_of
from episteer.planning.problem.policies import Replanning, Rule, Steps
from episteer.planning.problem.problem import Cases, Problem
from episteer.planning.problem.uncertainty import UncertaintySet
from episteer.planning.search.doubts import GAVE_UP, reconsidered
from episteer.planning.search.robust import RobustPlan, robust_plan
from episteer.planning.search.trade_off import TradeOff
from episteer.planning.search.trade_off import trade_off as trade_off_curve
from episteer.planning.verify.replay import Replay
from episteer.planning.verify.verify import postponed, require_finished


@dataclass(frozen=True, eq=False)
class Proposal:
    """`replay` is of the plan in `cases`. `shown` is the case that `schedule` is for.

    `point` is the plan in the coordinates of its form.
    """

    shown: Problem
    schedule: dict[str, Steps]
    cases: Cases
    replay: Replay
    feedback: Rule | Replanning | None = None
    exact: bool = False
    trade_off: TradeOff | None = None
    warnings: tuple[str, ...] = ()
    point: np.ndarray | None = None


def search_plan(
    problem: Problem, form: Form, uncertainty: UncertaintySet, seed: int, points: int
) -> Proposal:
    rng = np.random.default_rng(seed)
    made = robust_plan(problem, form, uncertainty, rng)
    require_finished(problem, made.replay)
    doubts: tuple[str, ...] = ()
    if isinstance(form, Stepped):
        made, doubts = reconsidered(problem, form, uncertainty, rng, made)
    if (warning := _postponed(problem, uncertainty, made)) is not None:
        patient = replace(problem, patience=tuning.PATIENT)
        again = robust_plan(patient, form, uncertainty, rng, [made.best.point])
        if again.replay.overall.holds.all() and _postponed(patient, uncertainty, again) is None:
            problem, made, warning, doubts = patient, again, None, (GAVE_UP,) * again.best.gave_up
    curve = trade_off_curve(problem, form, uncertainty, rng, made, points) if points else None
    schedule, cases = steps_of(made.best.settings[1]), uncertainty.cases(made.checked)
    # What rules out other plans speaks only of the cases that were searched.
    verdicts = {x.judged(problem.aftermath).holds.all() for x in (made.replay, made.best.replay)}
    exact = made.best.exhaustive and len(verdicts) == 1
    warnings = (warning, *doubts) if warning else doubts
    return Proposal(
        problem, schedule, cases, made.replay, None, exact, curve, warnings, made.best.point
    )


def _postponed(problem: Problem, uncertainty: UncertaintySet, made: RobustPlan) -> str | None:
    values, inputs = made.best.settings
    applied = problem.given({**uncertainty.cases(made.checked), **values}, inputs)
    return postponed(applied) if made.replay.overall.holds.all() else None
