"""Which run the sliders move, for each kind of plan, and what the reader must know of it."""

from __future__ import annotations

from dataclasses import replace

from episteer.errors import ModelError
from episteer.language.forms.stays import check_values
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, Kind, Variable
from episteer.model.stays import completes
from episteer.planning.feedback.threshold import with_rule
from episteer.planning.plan import Plan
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
_FITTED = "It has the fitted values, and its limits and cost count from the plan's start, {}."
_FROM_NOW = "It starts from a typical state at the last report, {}, and counts its time from then."


def posed(subject: Plan | Problem) -> tuple[Problem, dict[str, Variable], set[str], list[str]]:
    """With a rule's numbers as they are to be shown, the names that the rule sets, and notes."""
    if isinstance(subject, Problem):
        return subject, {}, set(), []
    problem, rule, notes = subject._problem, subject.feedback, [_OWN_CASE] * bool(subject._set)
    if isinstance(subject, RiskPlan):
        notes = [_NO_CHANCE]
        if subject.fit is not None:
            said = _FITTED if subject.fit.filtering is None else _FROM_NOW
            notes.append(said.format(moment(problem.model.time_unit, problem.start)))
            return subject._one_run, {}, set(), notes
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
