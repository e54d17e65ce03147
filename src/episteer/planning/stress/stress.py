"""`stress`: a plan or a feedback rule against other starts and params."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.planning.feedback import mpc
from episteer.planning.problem import formulation
from episteer.planning.problem.policies import Replanning
from episteer.planning.problem.problem import Cases, pick_cases
from episteer.planning.problem.uncertainty import (
    FINE,
    UncertaintySet,
    joined,
    nearby_scenarios,
    read_uncertainty,
)
from episteer.planning.storage import StoredPlan
from episteer.planning.stress.alternatives import could_hold
from episteer.planning.stress.evaluation import Evaluation, Verdicts
from episteer.planning.stress.result import ANOTHER_COULD, HOLDS, NONE_FOUND, Stress
from episteer.planning.stress.safe_range import safe_stretches
from episteer.progress import announce
from episteer.simulation.experiment import whole_number
from episteer.text import abridged, listed

# The points along one range, along each of two, and in a sample of more.
_WITH_CHANCE = (11, 5, 32)


class MadePlan(Protocol):
    """What `control` returns."""

    @property
    def _stored(self) -> StoredPlan: ...


def stress(
    model: Model,
    plan: MadePlan | StoredPlan | None = None,
    *,
    keep: str | Sequence[str] | None = None,
    vary: Any = None,
    scenarios: Any = None,
    nearby: bool = False,
    balance: str | None = None,
    points: int | None = None,
    aftermath: bool = False,
    as_input: Any = None,
    method: str = "ode",
    runs: int | None = None,
    dt: float | None = None,
    risk: float | None = None,
    until: float | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Stress:
    """Where `plan`, or the schedules in `inputs`, keep the model's limits or those in `keep`.

    `vary` maps params and starting values to ranges, as in `{"E": (0.045, 0.245)}`, with `points`
    along each of one or two, or in a sample of more. `scenarios` is a table with a row for each
    case. `nearby` moves each param 10% down and up. The state `balance` keeps the total as it was.

    A limit that breaks only after the horizon is a warning, unless `aftermath` is True. A plan
    brings the limits and the horizon that it was given, unless others are given here.

    With the `method` "exact" or "binomial", each case has `runs` runs with chance, and is kept
    if at most the share `risk` of them break a limit.
    """
    stored = _as_stored(plan)
    seed = whole_number(0 if seed is None else seed, "seed", least=0)
    model, others, ranges = formulation.with_inputs(model, as_input, values)
    stored = stored.on_calendar_of(model.time_unit)
    converted = {name: ends for name, ends in stored.as_input.items() if name not in ranges}
    model, others, _ = formulation.with_inputs(model, converted, others)
    keep, until = stored.keep if keep is None else keep, stored.until if until is None else until
    problem = formulation.fixed_problem(model, keep, until, others, inputs, aftermath, threads)
    if not problem.limits:
        hint = 'give one, as in --keep "I <= 0.1", or add a keep line to the model'
        raise UsageError("there is no limit to test", hint=hint)
    test = Evaluation(problem, stored, [*ranges, *converted], seed, method, runs, dt, risk)
    if nearby:
        if vary is not None or scenarios is not None:
            raise UsageError("nearby chooses its own cases, so leave out vary and scenarios")
        scenarios = nearby_scenarios(test.problem) or None
    slow = isinstance(stored.feedback, Replanning)
    usual = mpc.FEW_CASES if slow else FINE if test.chance is None else _WITH_CHANCE
    cases = read_uncertainty(test.problem, vary, scenarios, balance, points, seed, usual)
    test.refuse_varied(cases.columns)
    announce("testing the cases")
    columns, found = cases.columns, test.verdicts(cases.cases())
    refine = not slow and test.chance is None and bool(cases.ranges)
    if refine and found.kept.all():
        columns, found = _with_hidden_break(test, cases, found, seed)
    given = {*(values or ()), *problem.inputs, *columns}
    result = Stress(
        problem.model,
        problem.end,
        columns,
        cases.describe() if not nearby or not columns else _nearby_cases(list(columns)),
        found,
        (*cases.warnings, *_differences(stored, given), *found.warnings),
        aftermath=problem.aftermath,
        nearby=bool(nearby and columns),
        usual={name: cases.usual(name) for name in columns},
        _axes=cases.axes,
        _located=refine,
    )
    if len(cases.axes) == 1:
        return replace(result, safe_stretches=safe_stretches(test, cases, columns, found, refine))
    if len(cases.shape) == 2:
        return replace(result, map=_map(test, cases, found, seed))
    return result


def _as_stored(plan: Any) -> StoredPlan:
    if plan is None:
        return StoredPlan({})
    stored = getattr(plan, "_stored", plan)
    if not isinstance(stored, StoredPlan):
        hint = "use es.load_plan(path) for a file, and inputs= for a schedule"
        raise UsageError(f"expected a plan, not {plan!r:.60}", hint=hint)
    return stored


def _differences(stored: StoredPlan, given: set[str]) -> list[str]:
    """How this test departs from what the plan was made for, without the user saying so."""
    found = [] if stored.feasible else ["this plan did not keep its limits when it was made"]
    if missing := [name for name in (*stored.set_values, *stored.inputs) if name not in given]:
        names = abridged(missing, most=4, shown=3)
        found.append(f"the plan was made with {names} set, but this test uses the model's own")
    return found


def _with_hidden_break(
    test: Evaluation, cases: UncertaintySet, found: Verdicts, seed: int
) -> tuple[Cases, Verdicts]:
    """The cases, and one more if a limit breaks between them."""
    announce("looking between the cases")
    rng = np.random.default_rng(seed)
    worst, _ = cases.climbed(
        lambda x: test.extremes(cases.cases(x)).excess.max(1), found.excess, rng
    )
    worst = pick_cases(worst, [0])
    if test.extremes(cases.cases(worst)).holds.all():
        return cases.columns, found
    columns = joined(cases.columns, worst)
    return columns, replace(test.verdicts(cases.cases(columns)), between=True)


def _map(test: Evaluation, cases: UncertaintySet, found: Verdicts, seed: int) -> np.ndarray:
    kept = found.kept[: cases.size]
    colours = np.where(kept, HOLDS, NONE_FOUND)
    broken = np.flatnonzero(~kept)
    if broken.size and test.chance is None:
        # Another plan must last, unless this one is only ever good up to the horizon.
        lasting = test.problem.aftermath or not kept.any() or found.lasting.any()
        hard = cases.cases(pick_cases(cases.columns, broken))
        if (problem := test.open_problem(list(cases.columns), bool(lasting))) is not None:
            colours[broken[could_hold(problem, hard, np.random.default_rng(seed))]] = ANOTHER_COULD
    return colours.reshape(cases.shape)


def _nearby_cases(names: Sequence[str]) -> str:
    each = "each of " * (len(names) > 1)
    return f"{2 * len(names)} cases with {each}{listed(names)} 10% lower and higher"
