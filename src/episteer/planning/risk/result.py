"""A plan with the risk that it breaks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from episteer.dates import calendar_of
from episteer.errors import UsageError
from episteer.fitting.result import Fit
from episteer.planning.plan import FOUND, Outcome, Plan
from episteer.planning.problem.controls import Control
from episteer.planning.problem.problem import Problem
from episteer.planning.risk.futures import Risk
from episteer.planning.risk.one_run import fitted_problem
from episteer.planning.stress.result import Stress
from episteer.results import plain
from episteer.simulation.run import Run
from episteer.simulation.simulate import simulate

AS_NOW, FIXED = "no change", "a fixed plan"
BAND = (0.05, 0.5, 0.95)


class Prospect(NamedTuple):
    """One way of acting, over many futures. `cost` is the mean.

    `worst` has the quantiles `BAND` of each limit's extreme, and `course` those of the tightest
    limit's value at each `time`. `during` is the chance that a limit breaks before the horizon.
    `totals` has the median course of new infections, and of each state that nobody leaves.
    """

    cost: float
    risk: Risk
    worst: np.ndarray
    time: np.ndarray
    course: np.ndarray
    during: float
    totals: Mapping[str, np.ndarray]


class Sign(NamedTuple):
    """Under the plan, 5% of these reports are below `low`, and 5% above `high`.

    `risk_below` and `risk_above` are the plan's risk after such a one.
    """

    column: str
    time: float
    low: float
    high: float
    risk_below: float
    risk_above: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RiskPlan(Plan):
    """A plan that may break in the share `allowed` of futures. `risk` is from fresh ones.

    `cost` is the mean. In `limits`, the worst value is the one that this share of futures passes.
    `prospects` has the plan beside other ways of acting. After a `fit`, `present` has the
    quantiles `BAND` of each limited value now, `signs` are the reports that should prompt a new
    plan, and `seen` has the range of each input that the data show at several levels.
    """

    allowed: float
    method: str
    prospects: Mapping[str, Prospect]
    last_time: float
    fit: Fit | None = None
    present: Mapping[str, np.ndarray] = field(default_factory=dict)
    signs: tuple[Sign, ...] = ()
    seen: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def untested(self) -> tuple[str, ...]:
        """The inputs that the plan takes where the data have not seen them."""

        def beyond(control: Control) -> bool:
            low, high = self.seen.get(control.name, (control.in_force, control.in_force))
            return any(not low <= level <= high for _, level in self.schedule[control.name])

        return tuple(x.name for x in self._problem.controls if self.fit is not None and beyond(x))

    @property
    def risk(self) -> Risk:
        return self.prospects[FOUND].risk

    @cached_property
    def _one_run(self) -> Problem:
        if self.fit is None:
            return self._problem.given(inputs=self.schedule)
        return fitted_problem(self._problem, self.fit, self.schedule)

    @cached_property
    def run(self) -> Run:
        """Without chance, with the fitted values. After a fit with chance, 0 is the last report."""
        one = self._one_run
        return simulate(one.model, until=one.end, values=one.values or None, inputs=one.inputs)

    @cached_property
    def comparison(self) -> Mapping[str, Outcome]:
        """Nothing, as one run says little here: see `prospects`."""
        return {}

    @cached_property
    def fragility(self) -> Stress | None:
        return None

    def stress(self, **arguments: Any) -> Stress:
        if self.fit is not None or self.feedback is not None:
            hint = "its risk already takes in the doubt: see risk and prospects"
            raise UsageError("a plan that rests on reports cannot be stressed", hint=hint)
        return super().stress(**arguments)

    def to_dict(self) -> dict[str, Any]:
        answer = super().to_dict()
        answer["risk"] = {**self.risk._asdict(), "allowed": self.allowed}
        answer["prospects"] = {
            name: {"cost": plain(each.cost), "risk": each.risk._asdict(), "during": each.during}
            for name, each in self.prospects.items()
        }
        if self.fit is not None:
            signs = [{name: plain(x) for name, x in each._asdict().items()} for each in self.signs]
            if calendar := calendar_of(self.model.time_unit):
                signs = [{**sign, "date": calendar.written(sign["time"])} for sign in signs]
            answer |= {"fit": self.fit.to_dict(), "signs": signs, "untested": list(self.untested)}
        return answer
