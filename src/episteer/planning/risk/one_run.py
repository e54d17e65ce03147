"""A plan from data as one run without chance, for those who cannot take many futures."""

from __future__ import annotations

from dataclasses import replace

from episteer.errors import UsageError
from episteer.fitting.result import Fit
from episteer.model.expressions import Expr, Time, call, reads_clock, walk
from episteer.model.parts import Kind, Limit, Measure, Reduction
from episteer.planning.problem.formulation import fixed_problem
from episteer.planning.problem.problem import Problem
from episteer.planning.risk.futures import Schedules

_FAR_BELOW = -1e300


def fitted_problem(problem: Problem, fit: Fit, schedule: Schedules) -> Problem:
    """With the fitted values and the schedule. Limits and costs count from the plan's start.

    After a fit with chance no values retrace the past, so time 0 is then the last report.
    """
    now, shift, model = problem.start, 0.0, fit.model
    if fit.filtering is not None:
        asked = [x.value for x in problem.limits] + [x.value for x in problem.terms]
        timed = any(reads_clock(node) for value in asked for node in walk(value))
        if timed or any(problem.reads(value, Kind.TOTAL) for value in asked):
            raise UsageError("after a fit with chance, one run cannot judge a total or a time")
        shift, model = now, fit.model_at_end
    else:
        problem = _blind_before(problem, now)
    model = replace(model, limits=problem.model.limits, text="")
    plain = fixed_problem(
        model, None, problem.end - shift, {}, None, problem.aftermath, problem.threads
    )
    parts = ("controls", "limits", "objective", "effort", "addends", "sign")
    plain = replace(plain, **{name: getattr(problem, name) for name in parts})
    steps = {name: [(time - shift, level) for time, level in x] for name, x in schedule.items()}
    return plain.given(inputs=steps)


def _blind_before(problem: Problem, now: float) -> Problem:
    def since(value: Expr, before: Expr | float) -> Expr:
        return call("if", call("lt", Time(), now), before, value)

    def limit(x: Limit) -> Limit:
        room = call("max", call("abs", x.bound), 1.0)
        kept = call("sub" if x.upper else "add", x.bound, room)
        return replace(x, value=since(x.value, 0.0 if x.at_horizon else kept))

    def term(x: Measure) -> Measure:
        return replace(x, value=since(x.value, _FAR_BELOW * (x.reduction is Reduction.PEAK)))

    return replace(
        problem,
        limits=tuple(map(limit, problem.limits)),
        objective=term(problem.objective),
        effort=term(problem.effort),
        addends=tuple((weight, term(x)) for weight, x in problem.addends),
    )
