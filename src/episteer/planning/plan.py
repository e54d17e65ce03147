"""The result of `control`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from episteer.dates import calendar_of
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.planning.problem.parameterization import Stepped
from episteer.planning.problem.policies import Replanning, Rule, Steps
from episteer.planning.problem.problem import Problem
from episteer.planning.search.trade_off import TradeOff
from episteer.planning.storage import StoredPlan
from episteer.planning.stress.result import Stress
from episteer.planning.stress.stress import stress
from episteer.planning.verify.replay import replay_plan
from episteer.planning.verify.rivals import IDLE, OWN, schedule_of
from episteer.results import Result, plain
from episteer.simulation.exports import columns, plain_checks
from episteer.simulation.run import LimitCheck, Run
from episteer.simulation.simulate import simulate

FOUND = "this plan"


@dataclass(frozen=True, eq=False)
class Outcome:
    """One way of acting, judged like the plan: with the aftermath, unless that is turned off."""

    cost: float
    kept: bool
    limits: tuple[LimitCheck, ...]
    run: Run

    def to_dict(self) -> dict[str, Any]:
        peaks, series = self.run.peaks.items(), columns(self.run, Kind.STATE, Kind.OUTPUT).items()
        return {
            "cost": plain(self.cost),
            "kept": self.kept,
            "limits": plain_checks(self.limits),
            "peaks": {name: {"value": plain(x.value), "time": plain(x.time)} for name, x in peaks},
            "final": {name: plain(values[-1]) for name, values in series},
        }


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """A schedule or a feedback rule, with the evidence of its replay.

    `schedule` gives each input's pairs of a time and the level from then on; for feedback it is
    what the rule applied. `cost` and `limits` are the worst over the cases that `checked` names.
    With `maximize`, `cost` is the value that is reached.
    If the plan is not `feasible`, it is the one that comes nearest, and `cause` is "start",
    "impossible" or "not found". `exact` says that no plan of this form is better.
    """

    form: str
    feasible: bool
    cost: float
    limits: tuple[LimitCheck, ...]
    warnings: tuple[str, ...]
    _problem: Problem
    _stored: StoredPlan
    _tightest: LimitCheck | None = None
    # The user's own plan, and the arguments of `stress` for the set that this one was made for.
    _own: Problem | None = None
    _set: Mapping[str, Any] = field(default_factory=dict)
    # What the cause concerns.
    _culprit: LimitCheck | None = None
    _only_aftermath: bool = False
    checked: str = ""
    exact: bool = False
    cause: str | None = None
    lowest_cap: float | None = None
    rule: tuple[str, ...] = ()
    trade_off: TradeOff | None = None
    # The form that was searched, and the plan in its coordinates if the search found it.
    _form: Stepped | None = None
    _point: np.ndarray | None = None

    @property
    def schedule(self) -> Mapping[str, Steps]:
        return dict(self._stored.schedule)

    @property
    def feedback(self) -> Rule | Replanning | None:
        return self._stored.feedback

    @property
    def model(self) -> Model:
        """The model with the limits in force."""
        return self._problem.model

    @property
    def until(self) -> float:
        return self._problem.end

    @property
    def objective(self) -> str:
        return self._problem.objective.label

    @property
    def worst(self) -> float | None:
        """The extreme value of the limit that is the most broken, or the nearest to it."""
        return None if self._tightest is None else self._tightest.worst

    @cached_property
    def run(self) -> Run:
        """The model's own case under the schedule; for mpc, the true system."""
        return _run(self._problem.given(inputs=self.schedule))

    @cached_property
    def comparison(self) -> Mapping[str, Outcome]:
        """No action, the user's own plan if there is one, and this plan, in the case of `run`."""
        idle = self._problem
        if not idle.model.events:
            # As a schedule, no action runs on the kernels that the plan has compiled.
            idle = idle.given(inputs=schedule_of(idle))
        ways = {
            IDLE: idle,
            OWN: self._own,
            FOUND: self._problem.given(inputs=self.schedule),
        }
        outcomes = {}
        for name, problem in ways.items():
            if problem is not None and not (found := replay_plan(problem)).measured.failed[0]:
                extremes = found.judged(problem.aftermath)
                cost = problem.sign * float(found.costs(problem)[0]) + 0.0
                run = self.run if name == FOUND else _run(problem)
                outcomes[name] = Outcome(cost, bool(extremes.holds[0]), extremes.checks(), run)
        return outcomes

    def stress(self, **arguments: Any) -> Stress:
        """`es.stress` of this plan, with the model and the settings that it was made with."""
        stored = replace(self._stored, keep=None)
        own = {
            "values": stored.set_values,
            "inputs": stored.inputs,
            "threads": self._problem.threads,
        }
        return stress(self.model, stored, **{**own, **arguments})

    @cached_property
    def fragility(self) -> Stress | None:
        """The test on the set that the plan was made for, or with each param 10% off.

        None without limits, and for mpc, where every case takes a search.
        """
        if not self.limits or self.form == "mpc":
            return None
        return self.stress(aftermath=self._problem.aftermath, **(self._set or {"nearby": True}))

    def to_dict(self) -> dict[str, Any]:
        """What `episteer control --json` prints, and `save` writes."""
        answer = self._stored.to_dict() | {
            "form": self.form,
            "objective": self.objective,
            "cost": plain(self.cost),
            "worst": None if self.worst is None else plain(self.worst),
            "limits": plain_checks(self.limits),
            "until": self.until,
            "checked": self.checked,
            "exact": self.exact,
            "verdict": self._view("verdict"),
            "comparison": {name: each.to_dict() for name, each in self.comparison.items()},
            "warnings": list(self.warnings),
        }
        if not self.feasible:
            answer |= {"cause": self.cause, "lowest_cap": self.lowest_cap}
        if calendar := calendar_of(self.model.time_unit):
            answer["dates"] = {
                name: calendar.written([time for time, _ in steps])
                for name, steps in self.schedule.items()
            }
        if self.rule:
            answer["rule"] = list(self.rule)
        if (curve := self.trade_off) is not None:
            pairs = zip(curve.caps, curve.costs, strict=True)
            answer["trade_off"] = [{"cap": cap, "cost": cost} for cap, cost in pairs]
        return answer

    def to_columns(self) -> dict[str, Any]:
        """A row for each time at which any input changes."""
        (heading, times), *levels = self._levels().items()
        calendar = calendar_of(self.model.time_unit)
        dates = {"date": calendar.written(times)} if calendar and "date" not in dict(levels) else {}
        return {heading: times, **dates, **dict(levels)}

    def _levels(self) -> dict[str, np.ndarray]:
        steps = {name: np.array(pairs).T for name, pairs in self.schedule.items()}
        times = np.unique(np.concatenate([own for own, _ in steps.values()]))
        levels = {n: x[np.searchsorted(own, times, "right") - 1] for n, (own, x) in steps.items()}
        return {"t" if "time" in self.model.by_name else "time": times, **levels}


def _run(problem: Problem) -> Run:
    # A row a time unit would be too few for seconds, and too many for centuries of days.
    usual = problem.model.discrete or 20 <= problem.end - problem.start <= 20_000
    times = None if usual else np.linspace(problem.start, problem.end, 201)
    values, inputs = problem.values or None, problem.inputs
    return simulate(problem.model, times=times, until=problem.end, values=values, inputs=inputs)
