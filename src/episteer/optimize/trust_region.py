"""Sequential quadratic programming in the unit cube, with a trust region and a working set.

A program may have thousands of rows, whose values are cheap and whose slopes are dear. So only the
highest of each group, and those that bound the last step, are differentiated. Curvature is learnt
from nothing (BFGS), so a program that is nearly linear is solved in a few long steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episteer.optimize import settings
from episteer.optimize.quadratic import solve_quadratic


@dataclass(frozen=True, eq=False)
class Program:
    """Make the highest of the `lowered` rows low, with all the others at most 0.

    `values` takes a point, and `slopes` also the numbers of the rows wanted. Rows of one of the
    `groups` are much alike. `linear` has an A and b, for A @ point <= b, which the start satisfies.
    """

    values: Callable[[np.ndarray], np.ndarray]
    slopes: Callable[[np.ndarray, np.ndarray], np.ndarray]
    lowered: np.ndarray
    groups: np.ndarray
    linear: tuple[np.ndarray, np.ndarray] | None = None


class _Step(NamedTuple):
    """`value` and `excess` are what the model expects of `move`. `prices` are the multipliers."""

    move: np.ndarray
    value: float
    excess: float
    prices: np.ndarray


class Descent:
    """What it has learnt of one program serves the next, which should be much the same.

    `gave_up` says that the last descent lost its way, or was still gaining when it had to stop.
    """

    def __init__(self) -> None:
        self._hessian: np.ndarray | None = None
        self._radius, self._penalty, self.gave_up = settings.FIRST_RADIUS, 0.0, False

    def solve(
        self, program: Program, start: np.ndarray, iterations: int, rough: bool = False
    ) -> np.ndarray:
        """A local optimum; or the best point on the way that roughly kept the rows, if any did.

        A `rough` one is only good enough to be ranked among others.
        """
        self._radius, self.gave_up = max(self._radius, settings.RESUMED_RADIUS), False
        here = _Linearised(program, start, program.values(start))
        if not here.values.max() < settings.FAILED:
            return start
        here.include(here.leading(here.values, -settings.WITHIN_REACH))
        best, least, passed, self._penalty = None, np.inf, [], 0.0
        for _ in range(iterations):
            value, excess = here.standing(here.values)
            if excess < settings.ROUGHLY_KEPT and value < least:
                best, least = here.point, value
            passed.append((value, excess))
            if _stalled(passed, settings.STILL_GAINING if rough else settings.STALLED):
                break
            here, done = self._advance(here, rough)
            if done:
                break
        else:
            self.gave_up = not _stalled(passed, settings.STILL_GAINING)
        if here.standing(here.values)[1] < settings.ROUGHLY_KEPT:
            return here.point
        self.gave_up = True
        return here.point if best is None else best

    def _advance(self, here: _Linearised, rough: bool) -> tuple[_Linearised, bool]:
        """The next point, and whether no further step would gain."""
        while self._radius > settings.LEAST_RADIUS:
            step = first = here.step(self._hessian, self._radius)
            price = 2 * first.prices[~here.program.lowered[here.rows]].sum() + here.unit
            self._penalty = max(price, np.sqrt(price * self._penalty))
            value, excess = here.standing(here.values)
            merit = value + self._penalty * excess
            hoped = merit - first.value - self._penalty * first.excess
            if not hoped > settings.CONVERGED * (here.unit + self._penalty * excess):
                break
            worst = np.inf
            for left in reversed(range(settings.CORRECTIONS + 1)):
                point = np.clip(here.point + step.move, 0, 1)
                values = here.program.values(point)
                reached, broken = here.standing(values)
                share = (merit - reached - self._penalty * broken) / hoped
                if share > settings.FAIR_GAIN and broken <= max(excess, settings.MOST_EXCESS):
                    longest, there = np.abs(step.move).max(), here.moved(point, values)
                    short = longest < 0.9 * self._radius and hoped < 0.01 * abs(reached)
                    if short and self._foreseen(here, step, values, rough):
                        return there, True
                    if share > settings.GOOD_GAIN and worst == np.inf:
                        self._radius = min(1.0, max(self._radius, 2 * longest))
                    return self._learnt(here, step, there), False
                if not (left and values.max() < settings.FAILED and broken < worst / 2):
                    break
                # The rows bend, or one was overlooked: aim again, from the values that were met.
                worst, added = broken, here.include(here.leading(values, 0.0))
                if not added and broken <= first.excess and here.lowers_one:
                    break
                bent = values[here.rows] - here.jacobian @ step.move
                bent = np.where(np.isin(here.rows, added), here.values[here.rows], bent)
                step = here.step(self._hessian, self._radius, bent)
            self._radius = settings.SHRINK * np.abs(first.move).max()
        return here, True

    def _foreseen(self, here: _Linearised, step: _Step, values: np.ndarray, rough: bool) -> bool:
        """Whether `values` are so nearly what `step` expected that another step would not gain."""
        reached, broken = here.standing(values)
        error = abs(reached - step.value) + self._penalty * broken
        most = max(settings.FORESEEN * here.unit, rough * settings.ROUGHLY_FORESEEN * abs(reached))
        return error < most and values[~here.program.lowered].max(initial=0) < settings.ROUGHLY_KEPT

    def _learnt(self, here: _Linearised, step: _Step, there: _Linearised) -> _Linearised:
        """`there`, after Powell's damped BFGS update of the Lagrangian's curvature."""
        binding, move = np.flatnonzero(step.prices), step.move
        rows = here.rows[binding]
        there.include(np.union1d(rows, there.leading(there.values, -settings.WITHIN_REACH)))
        prices = step.prices[binding] * here.weights[rows]
        change = prices @ (there.jacobian[there.rows.searchsorted(rows)] - here.jacobian[binding])
        bend = change @ move
        if step.excess > settings.TOLERANCE or not move.any():
            # The multipliers of rows that cannot be kept say nothing of the optimum.
            return there
        if self._hessian is None:
            if bend <= 0:
                return there
            self._hessian = np.eye(len(move)) * bend / (move @ move)
        along = self._hessian @ move
        if not (expected := move @ along) > 0:
            return there
        if bend < expected:
            scale = max(bend / expected, settings.LEAST_RESCALING)
            self._hessian, along, expected = scale * self._hessian, scale * along, scale * expected
        if bend < 0.2 * expected:
            change = along + 0.8 * expected / (expected - bend) * (change - along)
        self._hessian += np.outer(change, change / (change @ move))
        self._hessian -= np.outer(along, along / expected)
        return there


def _stalled(passed: list[tuple[float, float]], share: float) -> bool:
    """Whether the last few steps together changed the value and the excess by less than `share`."""
    if len(passed) <= settings.PATIENCE:
        return False
    values, excesses = np.transpose(passed[-settings.PATIENCE - 1 :])
    steady = excesses[-1] < settings.TOLERANCE or np.ptp(excesses) < share * excesses[-1]
    return bool(np.ptp(values) <= share * abs(values[-1]) and (steady or share > excesses[-1]))


class _Linearised:
    """A program at `point`, with the `jacobian` of its working set of `rows`.

    A row's excess is its value times its entry in `weights`, plus that in `shifts`.
    """

    def __init__(self, program: Program, point: np.ndarray, values: np.ndarray) -> None:
        self.program, self.point, self.values = program, point, values
        self.rows, self.jacobian = np.empty(0, int), np.empty((0, len(point)))
        self.weights, self.shifts, self.unit = np.ones(len(values)), np.zeros(len(values)), 1.0

    def moved(self, point: np.ndarray, values: np.ndarray) -> _Linearised:
        there = _Linearised(self.program, point, values)
        there.weights, there.shifts = self.weights.copy(), self.shifts.copy()
        return there

    @property
    def lowers_one(self) -> bool:
        return np.count_nonzero(self.program.lowered[self.rows]) == 1

    def standing(self, values: np.ndarray) -> tuple[float, float]:
        """The value, and the largest excess."""
        lowered, excess = self.program.lowered, values * self.weights + self.shifts
        return float(values[lowered].max()), float(excess[~lowered].max(initial=0.0))

    def _heights(self, values: np.ndarray) -> np.ndarray:
        lowered = self.program.lowered
        return values * self.weights + self.shifts - lowered * values[lowered].max()

    def leading(self, values: np.ndarray, least: float) -> np.ndarray:
        """The highest row of each group that reaches `least`, and then any that nearly bind."""
        heights = self._heights(values)
        rows = np.flatnonzero(heights >= least)
        rows = rows[np.argsort(-heights[rows], kind="stable")]
        firsts = np.sort(np.unique(self.program.groups[rows], return_index=True)[1])
        others = np.delete(rows, firsts)
        rows = np.append(rows[firsts], others[heights[others] > -settings.NEARLY_BINDING])
        top = np.where(self.program.lowered, values, -np.inf).argmax()
        return np.union1d(rows[: settings.MOST_ROWS + len(self.point)], top)

    def include(self, rows: np.ndarray) -> list[int]:
        """Add `rows` to the working set, and give those that were not in it."""
        new = np.setdiff1d(rows, self.rows)
        if not new.size:
            return []
        slopes, kept = self.program.slopes(self.point, new), ~self.program.lowered[new]
        steepness, at = np.abs(slopes[kept]).sum(axis=1), new[kept]
        # Of a steep row only the distance in the cube counts.
        self.weights[at] = settings.STEEP / np.maximum(steepness, settings.STEEP)
        self.shifts[at] = settings.STEEP * settings.CLEARANCE * (steepness > settings.SHEER)
        # A row that nothing moves need only get no worse.
        self.shifts[at] -= (steepness == 0) * self.values[at].clip(0)
        rows = np.append(self.rows, new)
        order = rows.argsort()
        self.rows, self.jacobian = rows[order], np.vstack([self.jacobian, slopes])[order]
        return list(new)

    def step(
        self, hessian: np.ndarray | None, radius: float, values: np.ndarray | None = None
    ) -> _Step:
        """The best move within `radius`, if the rows start from `values`.

        Two more unknowns say how far the highest lowered row lies above the one that is highest
        now, and how far the others break.
        """
        rows, point, size = self.rows, self.point, len(self.point)
        values = self.values[rows] if values is None else values
        lowered, jacobian = self.program.lowered[rows], self.jacobian * self.weights[rows, None]
        values = values * self.weights[rows] + self.shifts[rows]
        top = np.where(lowered, values, -np.inf).argmax()
        gradient = jacobian[top]
        # A far dearer coordinate that rests on a face must not drown what the others can gain.
        resting = np.where(gradient > 0, point, 1 - point) <= settings.CLEARANCE
        steepness = float(np.linalg.norm(gradient[~resting]))
        unit = self.unit = max(steepness, 0.05 * abs(values[top]), 1e-9)
        slopes = np.where(lowered[:, None], (jacobian - gradient) / unit, jacobian)
        room = np.where(lowered, (values[top] - values) / unit, -values) / radius
        low, high = np.maximum(-point / radius, -1), np.minimum((1 - point) / radius, 1)
        matter = np.maximum(slopes * low, slopes * high).sum(axis=1) > room
        matrix = np.column_stack([slopes, -1.0 * lowered, lowered - 1.0])[matter]
        most = room[matter]
        if self.program.linear is not None and len(self.program.linear[1]):
            linear, limits = self.program.linear
            matrix = np.vstack([matrix, np.pad(linear, [(0, 0), (0, 2)])])
            most = np.append(most, (limits - linear @ point).clip(settings.LEAST_GAP) / radius)
        curvature = np.zeros((size + 2, size + 2))
        curvature[:size, :size] = settings.LEAST_CURVATURE * np.eye(size)
        curvature[:size, :size] += 0.0 if hessian is None else hessian * (radius / unit)
        found, multipliers = solve_quadratic(
            curvature,
            np.append(gradient / unit, [1.0, settings.PRICE_OF_EXCESS]),
            matrix,
            most,
            np.append(low, [0.0, 0.0]),
            np.append(high, [np.inf, np.inf]),
        )
        move, prices = radius * found[:size], np.zeros(len(rows))
        prices[matter] = multipliers[: np.count_nonzero(matter)]
        prices[top] = max(0.0, 1 - prices[lowered].sum())
        prices[~lowered] *= unit
        expected = values + jacobian @ move
        bend = 0.0 if hessian is None else move @ hessian @ move / 2
        value, excess = expected[lowered].max() + bend, expected[~lowered].max(initial=0.0)
        return _Step(move, float(value), float(excess), prices)
