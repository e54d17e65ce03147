"""Which local search suits a plan that changes at regular intervals.

SLSQP on the engine takes any model and needs no set-up, but its work grows with the cube of the
number of levels. IPOPT on a collocation takes thousands, if the model is smooth.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from episteer.model.parts import Kind
from episteer.planning.forms import Form, Hold
from episteer.planning.polish import Polisher
from episteer.planning.problem import Problem, case_count
from episteer.planning.trials import Goal, Trials

if TYPE_CHECKING:
    from episteer.planning.collocation import Collocation

FEW_LEVELS = 64
MOST_DENSE_LEVELS = 240
# The blocks that IPOPT factorises at each step are dense in the states of one case.
_MOST_ENTRIES = 1_500_000
_LEAST_STEPS = 150


def most_intervals(problem: Problem, cases: int = 1) -> float:
    """How many a collocation can take: none if anything jumps as a state or an input moves."""
    model, moving = problem.model, (Kind.STATE, Kind.TOTAL, Kind.INPUT)
    if model.events or any(problem.reads(jump, *moving) for jump in problem.jumps()):
        return 0
    room = _MOST_ENTRIES // (cases * (len(model.states) + 10) ** 2)
    if model.dt is None:
        return room if room >= _LEAST_STEPS else 0
    # Every step is a node, up to twice the horizon; but a continuous step has three.
    return math.inf if room >= 2 * problem.end / model.dt / 3 else 0


def too_large(problem: Problem, form: Form, cases: int) -> bool:
    """Whether neither search could take so many cases within a few gigabytes."""
    if not isinstance(form, Hold) or not form.smooth.all() or form.size <= MOST_DENSE_LEVELS:
        return False
    return len(form.times) > most_intervals(problem, max(1, cases // 2))


def local_search(trials: Trials) -> Polisher | SparseFirst:
    form = trials.form
    intervals = form.size // len(form.levers)
    # A stiff model is slow on the engine, and no harder than another for IPOPT.
    if (form.size <= FEW_LEVELS and not trials.handed_over) or not form.smooth.all():
        return Polisher(trials)
    cases = case_count(trials.cases) if form.size <= MOST_DENSE_LEVELS else 1
    if intervals > most_intervals(trials.problem, cases):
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

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        """A collocation's nodes are fixed; what lies between them is made up for by tightening."""
        if self._sparse is not None or self._dense is None:
            return False
        return self._dense.look_closer(point, peak_times, goal)
