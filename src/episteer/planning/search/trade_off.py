"""What each cap costs: the same search, from the tightest cap to one that asks for nothing."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.model.expressions import Number
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Form
from episteer.planning.problem.problem import Problem
from episteer.planning.problem.uncertainty import UncertaintySet
from episteer.planning.search.robust import RobustPlan, robust_plan
from episteer.planning.verify.infeasibility import loosened
from episteer.planning.verify.replay import replay_plan, worst_measure
from episteer.progress import announce, watching

MAX_POINTS = 50
_DIGITS = 3


class TradeOff(NamedTuple):
    """The least cost found for each of `caps` on `label`, from the tightest cap on."""

    label: str
    upper: bool
    caps: tuple[float, ...]
    costs: tuple[float, ...]


def trade_off(
    problem: Problem,
    form: Form,
    uncertainty: UncertaintySet,
    rng: np.random.Generator,
    found: RobustPlan,
    points: int,
) -> TradeOff | None:
    """For the tightest limit on the states. None if there is none, or no cap changes the cost."""
    checks = found.replay.judged(problem.aftermath)
    ranked = np.argsort(-checks.excess.max(axis=0), kind="stable").tolist()
    on_states = (k for k in ranked if problem.on_states(problem.limits[k]))
    if (at := next(on_states, None)) is None:
        return None
    limit, sign = problem.limits[at], 1 if problem.limits[at].upper else -1
    own = checks.checks()[at]

    def capped(cap: float) -> Problem:
        limits = [replace(x, bound=Number(cap)) if x is limit else x for x in problem.limits]
        return replace(problem, limits=tuple(limits))

    def solved(posed: Problem, seeds: list[RobustPlan], done: float) -> RobustPlan:
        announce("trading cost against the cap", done / (points + 2))
        with watching(lambda stage, share: None):
            return robust_plan(
                posed,
                form,
                uncertainty,
                rng,
                [x.best.point for x in seeds],
                tuning.TRADE_OFF_EFFORT,
            )

    def reached(plan: RobustPlan) -> float:
        settings = plan.best.settings
        again = replay_plan(
            problem.given({**uncertainty.cases(plan.checked), **settings[0]}, settings[1])
        )
        return again.judged(problem.aftermath).checks()[at].worst

    unlimited = replace(problem, limits=tuple(x for x in problem.limits if x is not limit))
    safest = solved(replace(unlimited, objective=worst_measure(limit), addends=()), [found], 0)
    cheapest = solved(unlimited, [found], 1)
    tightest, loosest = reached(safest), reached(cheapest)
    if not sign * (loosest - tightest) > 1e-6 * abs(loosest):
        return None
    # The cost climbs fastest near the tightest cap.
    caps = tightest + (loosest - tightest) * np.linspace(0, 1, points) ** 1.6
    digits = _DIGITS + int(np.log10(max(1.0, abs(loosest / (loosest - tightest)) / 2)))
    curve = {own.bound: float(found.replay.costs(problem).max())} if checks.holds.all() else {}
    last = safest
    for done, cap in enumerate(loosened(x, limit.upper, digits) for x in caps.tolist()):
        if cap not in curve:
            plan = solved(capped(cap), [last, found], done + 2)
            if plan.replay.judged(problem.aftermath).holds.all():
                curve[cap], last = float(plan.replay.costs(problem).max()), plan
    order = sorted(curve, key=lambda cap: sign * cap)
    # A plan that keeps a tighter cap keeps the looser ones too.
    costs = (problem.sign * np.minimum.accumulate([curve[cap] for cap in order])).tolist()
    return TradeOff(limit.label, limit.upper, tuple(order), tuple(costs)) if order else None
