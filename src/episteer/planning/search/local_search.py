"""Which local search suits a plan that changes at regular intervals.

SLSQP on the engine takes any model and needs no set-up, but its work grows with the cube of the
number of levels. IPOPT on a collocation takes thousands, if the model is smooth and small.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from episteer.model.stays import with_stages
from episteer.optimize.goal import Goal
from episteer.planning import tuning
from episteer.planning.problem.formulation import most_intervals
from episteer.planning.problem.parameterization import Form, Hold
from episteer.planning.problem.problem import Problem, case_count
from episteer.planning.search.shooting import Shooting
from episteer.planning.search.sqp import Sqp

if TYPE_CHECKING:
    from episteer.planning.search.collocation import Collocation


def too_large(problem: Problem, form: Form, cases: int) -> bool:
    """Whether neither search could take so many cases within a few gigabytes."""
    if not isinstance(form, Hold) or not form.smooth.all() or form.size <= tuning.MOST_DENSE_LEVELS:
        return False
    return len(form.times) > most_intervals(problem, max(1, cases // 2))


def local_search(shooting: Shooting) -> Sqp | CollocationFirst:
    form, problem = shooting.form, shooting.problem
    if form.size <= tuning.FEW_LEVELS or not form.smooth.all() or problem.model.delays:
        return Sqp(shooting)
    dense = form.size <= tuning.MOST_DENSE_LEVELS
    if dense and len(with_stages(problem.model).states) > tuning.FEW_STATES:
        return Sqp(shooting)
    most = most_intervals(problem, case_count(shooting.cases) if dense else 1)
    return Sqp(shooting) if form.size // len(form.controls) > most else CollocationFirst(shooting)


class CollocationFirst:
    """IPOPT, and SLSQP from the time that it fails if the plan is small enough for that."""

    def __init__(self, shooting: Shooting) -> None:
        from episteer.planning.search.collocation import Collocation

        self._sparse: Collocation | None = Collocation(shooting)
        self._dense = Sqp(shooting) if shooting.form.size <= tuning.MOST_DENSE_LEVELS else None

    @property
    def gave_up(self) -> bool:
        if self._sparse is not None:
            return not self._sparse.solved
        return self._dense is not None and self._dense.gave_up

    def improve(self, point: np.ndarray, goal: Goal) -> np.ndarray:
        if self._sparse is not None:
            point = self._sparse.improve(point, goal)
            if self._sparse.solved or self._dense is None:
                return point
            self._sparse = None
        assert self._dense is not None
        return self._dense.improve(point, goal)

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        """A collocation's nodes are fixed; what lies between them is made up for by tightening."""
        if self._sparse is not None or self._dense is None:
            return False
        return self._dense.look_closer(point, peak_times, goal)
