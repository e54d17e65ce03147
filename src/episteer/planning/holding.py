"""Which local search suits a plan that changes at regular intervals.

SLSQP on the engine takes any model and needs no set-up, but its work grows with the cube of the
number of levels. IPOPT on a collocation takes thousands, if the model is smooth.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from episteer.model.parts import Kind
from episteer.planning.polish import Polisher
from episteer.planning.problem import Problem, case_count
from episteer.planning.trials import Goal, Trials

if TYPE_CHECKING:
    from episteer.planning.collocation import Collocation

_FEW_LEVELS = 64
MOST_DENSE_LEVELS = 240
# The blocks that IPOPT factorises at each step are dense in the states of one case.
_MOST_ENTRIES = 1_500_000
_LEAST_STEPS = 150


def suits_collocation(problem: Problem, intervals: int, cases: int = 1) -> bool:
    """Whether the model is small enough, and nothing in it jumps as a state or an input moves."""
    model = problem.model
    steps = max(_LEAST_STEPS, intervals) if model.dt is None else 2 * problem.end / model.dt / 3
    if model.events or cases * steps * (len(model.states) + 10) ** 2 > _MOST_ENTRIES:
        return False
    return not any(problem.reads(x, Kind.STATE, Kind.TOTAL, Kind.INPUT) for x in problem.jumps())


def local_search(trials: Trials) -> Polisher | SparseFirst:
    form = trials.form
    intervals = form.size // len(form.levers)
    # A stiff model is slow on the engine, and no harder than another for IPOPT.
    if (form.size <= _FEW_LEVELS and not trials.handed_over) or not form.smooth.all():
        return Polisher(trials)
    cases = case_count(trials.cases) if form.size <= MOST_DENSE_LEVELS else 1
    if not suits_collocation(trials.problem, intervals, cases):
        return Polisher(trials)
    return SparseFirst(trials)


class SparseFirst:
    """IPOPT, and SLSQP from the time that it fails if the plan is small enough for that."""

    def __init__(self, trials: Trials) -> None:
        from episteer.planning.collocation import Collocation

        self._sparse: Collocation | None = Collocation(trials)
        self._dense = Polisher(trials) if trials.form.size <= MOST_DENSE_LEVELS else None

    def improve(self, point: np.ndarray, goal: Goal) -> np.ndarray:
        if self._sparse is not None:
            point = self._sparse.improve(point, goal)
            if self._sparse.solved or self._dense is None:
                return point
            self._sparse = None
        assert self._dense is not None
        return self._dense.improve(point, goal)

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> None:
        """A collocation's nodes are fixed; what lies between them is made up for by tightening."""
        if self._sparse is None and self._dense is not None:
            self._dense.look_closer(point, peak_times, goal)
