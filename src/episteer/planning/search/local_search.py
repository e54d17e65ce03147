"""Which local search suits a plan.

SQP on the engine takes any model and many cases, but its work grows with the cube of the number of
levels. IPOPT on a collocation takes thousands of levels, if the model is smooth and small.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from episteer.model.stays import with_stages
from episteer.optimize.goal import Goal
from episteer.planning import tuning
from episteer.planning.problem.formulation import most_intervals
from episteer.planning.problem.parameterization import Form, Hold, Stepped
from episteer.planning.problem.problem import Problem, case_count
from episteer.planning.search.shooting import Shooting
from episteer.planning.search.sqp import Sqp


class LocalSearch(Protocol):
    @property
    def gave_up(self) -> bool:
        """Whether the last `improve` stopped short of an optimum."""

    def improve(self, point: np.ndarray, goal: Goal, *, rough: bool = False) -> np.ndarray:
        """A local optimum near `point`. A `rough` one need only be fit to be ranked."""

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        """Watch the limits also near their peaks from now on. False if that cannot be done."""


def _needs_collocation(form: Form, cases: int) -> bool:
    most = tuning.MOST_DENSE_LEVELS if cases == 1 else tuning.MOST_ROBUST_LEVELS
    return isinstance(form, Hold) and bool(form.smooth.all()) and form.size > most


def too_large(problem: Problem, form: Form, cases: int) -> bool:
    """Whether neither search could take so many cases within a few gigabytes."""
    most = most_intervals(problem, max(1, cases // 2))
    return _needs_collocation(form, cases) and form.size // len(form.controls) > most


def local_search(shooting: Shooting) -> LocalSearch:
    if _needs_collocation(shooting.form, case_count(shooting.cases)):
        return collocation(shooting)
    return Sqp(shooting) if isinstance(shooting.form, Stepped) else _Unmoved()


def suits_collocation(shooting: Shooting) -> bool:
    """Whether IPOPT, which knows the curvature, is worth a try where SQP is in doubt."""
    form, problem = shooting.form, shooting.problem
    if not isinstance(form, Hold) or not form.smooth.all() or case_count(shooting.cases) > 1:
        return False
    small = len(with_stages(problem.model).states) <= tuning.FEW_STATES
    either = tuning.FEW_LEVELS < form.size <= tuning.MOST_DENSE_LEVELS
    return small and either and len(form.times) <= most_intervals(problem)


def collocation(shooting: Shooting) -> LocalSearch:
    # CasADi is slow to load.
    from episteer.planning.search.collocation import Collocation

    return Collocation(shooting)


class _Unmoved:
    """For a form whose outcome has no derivatives."""

    gave_up = False

    def improve(self, point: np.ndarray, goal: Goal, *, rough: bool = False) -> np.ndarray:
        return point

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        return False
