"""Which run the sliders move, for each kind of plan, and what the reader must know of it."""

from __future__ import annotations

from dataclasses import replace

from episteer.errors import ModelError
from episteer.language.forms.stays import check_values
from episteer.model.expressions import Number, Time, call
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, Kind, Limit, Variable
from episteer.model.stays import completes
from episteer.planning.feedback.threshold import with_rule
from episteer.planning.plan import Plan
from episteer.planning.problem.formulation import fixed_problem, with_inputs
from episteer.planning.problem.policies import Rule
from episteer.planning.problem.problem import Problem
from episteer.planning.risk.result import RiskPlan
from episteer.text import moment

_OWN_CASE = "The plan was made for a set of cases; the sliders show one case at a time."
_REPLANNED = (
    "The plan is made anew as measurements come in. Here the levels that it applied are held at "
    "their dates, so they do not answer to the other sliders."
)
_NO_CHANCE = (
    "The sliders show one run without chance, so a limit that holds here may still be at risk."
)
_FITTED = "It has the fitted values, and its limits count from the start of the plan, {}."


def posed(subject: Plan | Problem) -> tuple[Problem, dict[str, Variable], set[str], list[str]]:
    """With a rule's numbers as they are to be shown, the names that the rule sets, and notes."""
    if isinstance(subject, Problem):
        return subject, {}, set(), []
    problem, rule, notes = subject._problem, subject.feedback, [_OWN_CASE] * bool(subject._set)
    if isinstance(subject, RiskPlan):
        notes = [_NO_CHANCE]
        if subject.fit is not None:
            notes.append(_FITTED.format(moment(problem.model.time_unit, problem.start)))
            problem = _fitted(subject, subject.fit.model)
    if not isinstance(rule, Rule):
        return problem.given(inputs=subject.schedule), {}, set(), notes + [_REPLANNED] * bool(rule)
    ruled, model = with_rule(rule, problem, {}), problem.model
    meanings: list[tuple[str, tuple[float, float] | None]] = [
        (f"{rule.watch} at which the rule {does}", None) for does in ("acts", "lets go")
    ]
    meanings += [(f"{name} while it acts", model.locate(name)[0].bounds) for name in rule.levels]
    added = (ruled.model.by_name[name] for name in ruled.values if name not in problem.values)
    tuned = {
        variable.name: replace(variable, description=meaning, bounds=bounds)
        for variable, (meaning, bounds) in zip(added, meanings, strict=True)
    }
    return ruled, tuned, set_by_events(ruled.model) - set_by_events(model), notes


def _fitted(plan: RiskPlan, model: Model) -> Problem:
    """The run begins where the fit does, but what came before the plan breaks no limit."""
    problem = plan._problem
    model = with_inputs(model, plan._stored.as_input or None, None)[0]
    model = replace(model, limits=problem.model.limits, text="")

    def from_now(limit: Limit) -> Limit:
        room = call("max", call("abs", limit.bound), 1.0)
        kept = call("sub" if limit.upper else "add", limit.bound, room)
        past = Number(0.0) if limit.at_horizon else kept
        return replace(
            limit, value=call("if", call("lt", Time(), problem.start), past, limit.value)
        )

    whole = fixed_problem(model, None, problem.end, {}, None, problem.aftermath, problem.threads)
    return replace(whole, limits=tuple(map(from_now, problem.limits)))


def rigid_shares(problem: Problem) -> set[str]:
    """The params that cannot move, if the shares of a stay add up only at their present values."""
    experiment = problem.experiment()
    model = experiment.declared
    try:
        check_values(model, experiment.arrays, [v.name for v in model.of_kind(Kind.PARAM)])
    except ModelError:
        flows = [f.name for f in model.flows if any(completes(model, f, s) for s in model.stays)]
        used = model.needs(flows, (*COMPUTED, Kind.PARAM))
        return {name for name in used if model.by_name[name].kind is Kind.PARAM}
    return set()
