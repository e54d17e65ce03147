"""Levenberg-Marquardt descents inside the unit cube, many in step so that each call is a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from episteer.optimize.multistart import LocalMethod, LocalOptimum
from episteer.optimize.settings import (
    DAMPING_LADDER,
    DIFFERENCE,
    FIRST_DAMPING,
    LEAST_DAMPING,
    LONGEST_STEP,
    MOST_DAMPING,
)

Quantity = Callable[[np.ndarray], np.ndarray]


class Misfit(Protocol):
    """A cost that depends on a point through its means, shape (points, means), as least squares do.

    It may also depend on `spreads`, whose best values follow from the means.
    """

    def mean(self, points: np.ndarray) -> np.ndarray: ...

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """The slopes of the means, with shape (points, unknowns, means)."""

    def best_spreads(self, mean: np.ndarray) -> np.ndarray: ...

    def cost(self, mean: np.ndarray, spreads: np.ndarray) -> np.ndarray: ...

    def slopes(self, mean: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost's slope in each mean, and a positive stand-in for its curvature."""


@dataclass(frozen=True)
class Pull:
    """For each descent, a spring that draws one quantity (or None) towards a target."""

    quantities: Sequence[Quantity | None]
    targets: np.ndarray
    stiffness: np.ndarray

    def measure(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        values = self.targets[owners]
        for quantity in {id(q): q for q in self.quantities if q is not None}.values():
            rows = np.array([q is quantity for q in self.quantities])[owners]
            if rows.any():
                values[rows] = quantity(points[rows])
        return values

    def slopes(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Shape (points, unknowns, 1)."""
        if all(self.quantities[owner] is None for owner in owners):
            return np.zeros((*points.shape, 1))
        return differentiate(
            lambda near: self.measure(near, np.repeat(owners, len(near) // len(owners))), points
        )


@dataclass
class Points:
    """Points with their means, the pulled quantity as a last column. `cost` has no spring in it."""

    points: np.ndarray
    mean: np.ndarray
    spreads: np.ndarray
    cost: np.ndarray
    total: np.ndarray

    def take(self, rows: np.ndarray, other: Points, chosen: np.ndarray) -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)[chosen]


class Descents:
    """`owners` arguments say which descent each point belongs to."""

    def __init__(self, misfit: Misfit, starts: np.ndarray, pull: Pull | None = None) -> None:
        count = len(starts)
        self._misfit = misfit
        self._pull = pull or Pull([None] * count, np.zeros(count), np.zeros(count))
        self.now = self._evaluate(starts.copy(), np.arange(count))
        self.settled = np.zeros(count, bool)

    def _evaluate(self, points: np.ndarray, owners: np.ndarray) -> Points:
        mean = np.column_stack([self._misfit.mean(points), self._pull.measure(points, owners)])
        spreads = self._misfit.best_spreads(mean[:, :-1])
        cost = self._misfit.cost(mean[:, :-1], spreads)
        spring = self._pull.stiffness[owners] * (mean[:, -1] - self._pull.targets[owners]) ** 2 / 2
        return Points(
            points, mean, spreads, cost, np.nan_to_num(cost + spring, nan=np.inf, posinf=np.inf)
        )

    def linearise(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobian (descents, unknowns, means), and the slope and curvature in each mean."""
        now, pull = self.now, self._pull
        here = now.points[owners]
        jacobian = np.concatenate([self._misfit.jacobian(here), pull.slopes(here, owners)], axis=2)
        slopes, bends = self._misfit.slopes(now.mean[owners, :-1], now.spreads[owners])
        stiffness = pull.stiffness[owners]
        force = stiffness * (now.mean[owners, -1] - pull.targets[owners])
        return jacobian, np.column_stack([slopes, force]), np.column_stack([bends, stiffness])

    def run(self, tolerance: float, rounds: int, held: np.ndarray | None = None) -> Points:
        """Descend until a round gains less than `tolerance`. The `held` coordinates stay put."""
        held = np.zeros(self.now.points.shape, bool) if held is None else held
        damping = np.full(len(held), FIRST_DAMPING)
        self.settled[:] = held.all(axis=1)
        for _ in range(rounds):
            owners = np.flatnonzero(~self.settled & np.isfinite(self.now.total))
            if not owners.size:
                break
            tried = damping[owners, None] * DAMPING_LADDER
            gain, promised, rung = self._round(owners, held[owners], tried, tolerance)
            chosen = np.where(gain > 0, tried[np.arange(len(owners)), rung], 1e3 * tried[:, -1])
            damping[owners] = np.maximum(chosen, LEAST_DAMPING)
            flat = (gain < tolerance) & ((gain > 0) | (promised < tolerance))
            self.settled[owners] = flat | (chosen > MOST_DAMPING)
        return self.now

    def _round(
        self, owners: np.ndarray, held: np.ndarray, damping: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One step: what it gained, what the linear model promised, and the best rung."""
        now, (count, rungs) = self.now, damping.shape
        here = now.points[owners]
        jacobian, slopes, bends = self.linearise(owners)
        gradient = np.einsum("kpn,kn->kp", jacobian, slopes)
        weighted = jacobian * bends[:, None]
        curvature = weighted @ jacobian.transpose(0, 2, 1)
        held = held | ((here <= 0) & (gradient > 0)) | ((here >= 1) & (gradient < 0))
        solve = _solver(curvature, gradient, damping, held)
        steps = -solve(np.repeat(gradient[:, None], rungs, axis=1))
        promised = -np.einsum("kp,kp->k", gradient, steps[:, 0]) / 2
        ends = np.clip(here[:, None] + steps, 0, 1)
        each = np.repeat(owners, rungs)
        trials = self._evaluate(ends.reshape(count * rungs, -1), each)
        gains = now.total[owners, None] - trials.total.reshape(count, rungs)
        if ((gains[:, 0] < promised / 2) & (promised > 10 * tolerance)).any():
            # A straight step leaves a curved valley; this one returns to its floor.
            strayed = trials.mean.reshape(count, rungs, -1) - now.mean[owners, None]
            strayed = np.nan_to_num(strayed - (ends - here[:, None]) @ jacobian, posinf=0, neginf=0)
            bent = np.clip(ends - solve(strayed @ weighted.transpose(0, 2, 1)), 0, 1)
            second = self._evaluate(bent.reshape(count * rungs, -1), each)
            better = np.flatnonzero(second.total < trials.total)
            trials.take(better, second, better)
            gains = now.total[owners, None] - trials.total.reshape(count, rungs)
        rung, gain = gains.argmax(axis=1), gains.max(axis=1)
        moved = np.flatnonzero(gain > 0)
        now.take(owners[moved], trials, moved * rungs + rung[moved])
        return gain, promised, rung


def levenberg_marquardt(
    misfit: Misfit, tolerance: float, rounds: int
) -> LocalMethod[tuple[Descents, int]]:
    """The local method for `multistart`. An end's state is its batch, and its row in that."""

    def method(starts: np.ndarray) -> Iterator[LocalOptimum[tuple[Descents, int]]]:
        descents = Descents(misfit, starts)
        found = descents.run(tolerance, rounds)
        for row, (point, cost) in enumerate(zip(found.points, found.cost, strict=True)):
            yield LocalOptimum(point, (0.0, float(cost)), (descents, row))

    return method


def differentiate(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Slopes of shape (points, unknowns, results), by differences that stay inside the cube.

    It is for a quantity such as R0, which is not read from a run.
    """
    count, size = points.shape
    shifts = DIFFERENCE * np.stack([np.eye(size), -np.eye(size)])
    shifted = np.clip(points[:, None, None] + shifts, 0, 1)
    results = function(shifted.reshape(-1, size)).reshape(count, 2, size, -1)
    widths = (shifted[:, 0] - shifted[:, 1]).sum(axis=-1, keepdims=True)
    return np.nan_to_num((results[:, 0] - results[:, 1]) / widths, posinf=0, neginf=0)


def _solver(
    curvature: np.ndarray, gradient: np.ndarray, damping: np.ndarray, held: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves the damped normal equations for right sides of shape (descents, rungs, unknowns)."""
    identity = np.eye(held.shape[1])
    diagonal = np.einsum("kpp->kp", curvature) + 1
    scale = np.nan_to_num(~held / np.sqrt(diagonal))
    scaled = np.nan_to_num(curvature * scale[:, :, None] * scale[:, None, :], posinf=0, neginf=0)
    # The second term keeps the step short in a direction that the data hardly see.
    restraint = np.nan_to_num(np.abs(gradient) / LONGEST_STEP / diagonal, posinf=1)
    added = damping[:, :, None] + (restraint * (diagonal < 100) + held)[:, None]
    matrix = scaled[:, None] + added[..., None] * identity

    def solve(right: np.ndarray) -> np.ndarray:
        right = np.nan_to_num(right * scale[:, None], posinf=0, neginf=0)
        steps = np.nan_to_num(np.linalg.solve(matrix, right[..., None])[..., 0] * scale[:, None])
        return steps / np.maximum(1, np.abs(steps).max(axis=-1, keepdims=True) / LONGEST_STEP)

    return solve
