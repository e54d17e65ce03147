"""The plan to announce: in plain numbers, and holding also when a param is somewhat off."""

from __future__ import annotations

import math

import numpy as np

from episteer.planning.problem.controls import Control
from episteer.planning.problem.parameterization import Hold, Stepped, steps_of
from episteer.planning.problem.problem import Cases, Problem
from episteer.planning.problem.rules import in_multiples
from episteer.planning.problem.uncertainty import UncertaintySet, read_uncertainty
from episteer.planning.search.branch_and_bound import roundings
from episteer.planning.search.robust import RobustPlan, robust_plan
from episteer.planning.search.search import Proposal
from episteer.planning.verify.replay import standing
from episteer.planning.verify.verify import postponed
from episteer.progress import announce

# A plain step is at most such a share of a range: from 0 to 1, that gives 0.01, 0.005 and 0.001.
_PLAIN_SHARES = (1 / 50, 1 / 150, 1 / 500)
# The share of the cost that a coarser step may add.
_PRICE_OF_PLAINNESS = 0.01
# A plan that lasts so many units of time or more changes on whole ones.
_WHOLE_UNITS = 20


def sturdy_proposal(
    problem: Problem, form: Stepped, point: np.ndarray, nearby: Cases, seed: int
) -> Proposal | None:
    """The least costly one found near `point`, or None if none holds in the `nearby` cases."""
    announce("looking for a sturdy plan")
    columns = {name: np.append(column, np.median(column)) for name, column in nearby.items()}
    uncertainty = read_uncertainty(problem, None, columns or None, None, seed=seed)
    # The answer lies between the cheapest plan and the strongest, so only those two are refined.
    seeds = [point, form.constant(1.0 * (form.rest() < 0.5))][: 1 + bool(nearby)]
    return plain_proposal(problem, form, seeds, uncertainty, seed)


def plain_proposal(
    problem: Problem, form: Stepped, seeds: list[np.ndarray], uncertainty: UncertaintySet, seed: int
) -> Proposal | None:
    """The least costly one found near `seeds` that is in plain numbers and holds in the set."""
    rng = np.random.default_rng(seed)
    made = robust_plan(problem, form, uncertainty, rng, seeds, effort=0.0)
    if standing(problem, made.replay)[0]:
        return None
    made = _in_plain_numbers(problem, form, uncertainty, rng, made)
    if standing(problem, made.replay)[0]:
        return None
    schedule, cases = steps_of(made.best.settings[1]), uncertainty.cases(made.checked)
    late = postponed(problem.given(cases, schedule))
    return Proposal(problem, schedule, cases, made.replay, warnings=(late,) if late else ())


def _in_plain_numbers(
    problem: Problem,
    form: Stepped,
    uncertainty: UncertaintySet,
    rng: np.random.Generator,
    exact: RobustPlan,
) -> RobustPlan:
    """The plainest rounding that costs little more than `exact`, or else the best of them."""
    tried, least = [], standing(problem, exact.replay)[1]
    for share in _PLAIN_SHARES:
        plain = form.remade(
            [in_plain_steps(control, share) for control in form.controls], _grid(form)
        )
        seeds = [plain.carried(form, exact.best.point)]
        if isinstance(plain, Hold):
            seeds += list(roundings(plain, form, exact.best.point))
        made = robust_plan(problem, plain, uncertainty, rng, seeds, effort=0.0)
        tried.append(made)
        if standing(problem, made.replay) <= (0.0, least + _PRICE_OF_PLAINNESS * abs(least)):
            break
        if plain.controls == form.controls:
            break
    return min(tried, key=lambda each: standing(problem, each.replay))


def _plain_step(most: float) -> float:
    """The largest that is 1 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(most) + 1e-9)
    return 5 * power if 5 * power <= most * (1 + 1e-9) else power


def in_plain_steps(control: Control, share: float) -> Control:
    if control.levels or control.low == control.high:
        return control
    most = min(share * (control.high - control.low), control.change)
    return in_multiples(control, _plain_step(most))


def _grid(form: Stepped) -> float:
    whole = 1.0 if form.span >= _WHOLE_UNITS else _plain_step(_PLAIN_SHARES[0] * form.span)
    return form.grid or whole
