"""The local search for any model: SLSQP, with derivatives from one batch of nudged runs.

A peak has a corner wherever two waves are equally high, which is just where the best plan lies.
So each limit is imposed at many moments, each of them smooth, that move with the plan's switches.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from episteer.model.parts import Kind
from episteer.optimize.goal import Goal
from episteer.optimize.settings import FAILED
from episteer.optimize.slsqp import slsqp
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Stepped
from episteer.planning.search.shooting import Shooting


class Moments:
    """Where limits are imposed. Position k + f is the share f of the way through step k."""

    def __init__(self, shooting: Shooting, form: Stepped) -> None:
        self._shooting, self._form = shooting, form
        problem = shooting.problem
        steps = form.starts(np.zeros((1, form.size))).shape[1]
        each = max(2, -(-tuning.MOMENTS // steps))
        # In a long step, the run still answers the switch that opened it only for a while.
        within = np.linspace(0, 1, each + 1) ** (2 if each > 16 else 1)
        parts = [np.add.outer(np.arange(steps), within).ravel()]
        if shooting.reach > problem.end:
            count = int(tuning.MOMENTS_AFTER * np.sqrt(shooting.reach / problem.end - 1))
            parts.append(steps + np.linspace(0, 1, count + 1) ** 2)
        watched = [*(limit.value for limit in problem.limits), problem.objective.value]
        if any(problem.reads(value, Kind.INPUT) for value in watched[: shooting.watched]):
            parts.append(np.arange(1, steps + 1) - tuning.JUST_BEFORE)
        self.positions = np.unique(np.concatenate(parts))

    def _knots(self, points: np.ndarray) -> np.ndarray:
        starts, shooting = self._form.starts(points), self._shooting
        ends = np.broadcast_to(
            [shooting.problem.end, shooting.reach, shooting.reach], (len(starts), 3)
        )
        return np.column_stack([starts, ends])

    def times(self, points: np.ndarray) -> np.ndarray:
        knots, dt = self._knots(points), self._form.dt
        step, share = self.positions.astype(int), self.positions % 1
        times = knots[:, step] + share * (knots[:, step + 1] - knots[:, step])
        times = np.minimum(times, self._shooting.reach)
        return times if dt is None else np.floor(times / dt + 1e-9) * dt

    def add_summits(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> None:
        """Add `peak_times`, and the top of each parabola through a summit near its limit."""
        watched = self._shooting.sampled(point[None], self.times(point[None]))[0][0, ..., :-1]
        ceilings = np.minimum(goal.allowed[: len(watched)], watched.max(axis=(1, 2)))
        before, here, after = watched[..., :-2], watched[..., 1:-1], watched[..., 2:]
        summit = (here > before) & (here >= after) & (here > ceilings[:, None, None] - tuning.NEAR)
        at = np.nonzero(summit)[-1]
        left, middle, right = (self.positions[at + k] for k in range(3))
        rise = (here - before)[summit] / (middle - left)
        fall = (here - after)[summit] / (right - middle)
        tops = (left + middle + (right - left) * rise / (rise + fall)) / 2
        knots = self._knots(point[None])[0, :-1]
        exact = np.interp(peak_times[np.isfinite(peak_times)], knots, np.arange(len(knots)))
        added = np.round(np.append(tops[: tuning.MOST_ROWS], exact), 6)
        self.positions = np.union1d(self.positions, added)


class Sqp:
    """During the first step, each limit is eased by its entry in `grace`."""

    def __init__(self, shooting: Shooting, grace: np.ndarray | None = None) -> None:
        assert isinstance(shooting.form, Stepped)
        self._grace = grace
        self.shooting, self.moments = shooting, Moments(shooting, shooting.form)
        # The peak itself is imposed if it comes right before a jump, or keeps eluding the moments.
        self._looks_left = (
            0 if shooting.problem.model.events or shooting.problem.jumps() else tuning.LOOKS
        )

    def rows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every score in every case at every moment, and which score each column belongs to."""
        watched, others = self.shooting.sampled(points, self.moments.times(points))
        if self._grace is not None:
            eased = np.append(self.moments.positions < 1, True)
            watched[:, : len(self._grace)] -= self._grace[:, None, None] * eased
        if self._looks_left > 0:
            watched = watched[..., :-1]
        sizes = [part[0, 0].size for part in (watched, others) for _ in range(part.shape[1])]
        flat = [part.reshape(len(points), -1) for part in (watched, others)]
        return np.concatenate(flat, axis=1), np.repeat(np.arange(len(sizes)), sizes)

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        self.moments.add_summits(point, peak_times, goal)
        self._looks_left -= 1
        return True

    def improve(self, point: np.ndarray, goal: Goal, iterations: int = 60) -> np.ndarray:
        """A local optimum near `point`. It may miss the goal a little, or altogether."""
        if not self.shooting.form.smooth.any():
            return point
        affordable = int(tuning.DESCENT_BUDGET / (self.shooting.price * (len(point) + 1)))
        return _Program(self, point, goal).solve(
            min(iterations, max(tuning.FEW_ITERATIONS, affordable))
        )

    def least_harm(self, point: np.ndarray, goal: Goal, iterations: int = 60) -> np.ndarray:
        """Make the excess small at all moments together; the effort only breaks ties.

        Where `goal` has a margin, to break the limit itself is far worse than to eat into that.
        """
        slopes = _Slopes(self, point)

        def harm(free: np.ndarray) -> tuple[float, np.ndarray]:
            rows, jacobian, owners = slopes.at(free)
            pull = tuning.EFFORT_WEIGHT * (owners == self.shooting.effort)
            total = pull @ rows
            for allowed, weight in (
                (goal.allowed, tuning.MARGIN_WEIGHT),
                (goal.allowed.clip(0), 1.0),
            ):
                excess = np.maximum(rows - allowed[owners], 0.0)
                eased = np.hypot(excess, tuning.CORNER)
                total += weight * (eased - tuning.CORNER).sum()
                pull = pull + weight * excess / eased
            return total, jacobian @ pull

        return slopes.whole(slsqp(harm, slopes.start, iterations, jac=True))


class _Slopes:
    """The rows and their derivatives, as functions of the point's smooth coordinates."""

    def __init__(self, sqp: Sqp, point: np.ndarray) -> None:
        self._sqp, self._point = sqp, point
        self._free = np.flatnonzero(sqp.shooting.form.smooth)
        self.start = point[self._free]
        self._known: tuple[bytes, Any] = b"", None

    def freeze(self, which: np.ndarray, shares: np.ndarray) -> None:
        self._point = self._point.copy()
        self._point[self._free[which]] = shares
        self._free, self.start, self._known = self._free[~which], self.start[~which], (b"", None)

    def whole(self, free: np.ndarray) -> np.ndarray:
        point = self._point.copy()
        point[self._free] = np.clip(np.nan_to_num(free[: len(self._free)]), 0, 1)
        return point

    def at(self, free: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, Any, np.ndarray]:
        point, count = self.whole(free), len(self._free)
        key, known = self._known
        if key == point.tobytes() and (known[1] is not None or not slopes):
            return known
        if not slopes and count >= tuning.FREE_RUNS:
            rows, owners = self._sqp.rows(point[None])
            known = rows[0], None, owners
        else:
            nudges = np.where(point[self._free] + tuning.NUDGE > 1, -tuning.NUDGE, tuning.NUDGE)
            points = np.tile(point, (count + 1, 1))
            points[np.arange(1, count + 1), self._free] += nudges
            rows, owners = self._sqp.rows(points)
            jacobian = (rows[1:] - rows[0]) / nudges[:, None]
            jacobian[(rows[1:] >= FAILED) | (rows[0] >= FAILED)] = 0.0
            known = rows[0], jacobian, owners
        self._known = point.tobytes(), known
        return known


class _Program:
    """The goal as SLSQP takes it. Where several rows are lowered, a last variable caps them."""

    def __init__(self, sqp: Sqp, point: np.ndarray, goal: Goal) -> None:
        self._slopes = _Slopes(sqp, point)
        rows, jacobian, owners = self._slopes.at(self._slopes.start)
        lowered = np.flatnonzero(np.isin(owners, goal.lowered))
        offsets = np.nan_to_num(goal.offsets, posinf=0.0)[owners]
        self._top = lowered[(rows - offsets)[lowered].argmax()]
        self._level = rows[self._top]
        alike = np.ptp(rows[lowered]) < 1e-9 and np.ptp(jacobian[:, lowered], axis=1).max() < 1e-4
        self._capped = np.isin(owners, () if alike else goal.lowered)
        slopes, start = jacobian[:, self._top], self._slopes.start
        resting = np.where(slopes > 0, start <= tuning.NUDGE, start >= 1 - tuning.NUDGE)
        steepness = np.linalg.norm(slopes[~resting])
        # A far dearer input that rests at its bound would drown what the others can still gain.
        dear = resting & (np.abs(slopes) > tuning.DEARER * steepness)
        if steepness and dear.any() and (rows <= goal.allowed[owners] + tuning.NEAR).all():
            self._slopes.freeze(dear, np.round(start[dear]))
        self._unit = max(steepness, 0.05 * abs(self._level), 1e-9)
        caps = self._level - offsets[self._top] + offsets
        self._allowed = np.where(self._capped, caps, goal.allowed[owners])
        # What no plan moves, such as the start itself, may sit right on its limit.
        unmoved = np.abs(jacobian).max(axis=0) < tuning.UNMOVED
        touching = unmoved & ~self._capped & (rows < np.maximum(self._allowed, 0) + tuning.UNMOVED)
        self._allowed = np.where(touching, np.maximum(self._allowed, rows + 1e-9), self._allowed)
        self._groups = _groups(rows - self._allowed)
        self._broken = bool(rows.max() >= FAILED)

    def solve(self, iterations: int) -> np.ndarray:
        start = self._slopes.start
        if self._broken:
            return self._slopes.whole(start)
        capped = bool(self._capped.any())
        room = [{"type": "ineq", "fun": self._room, "jac": self._room_slopes}]
        found = slsqp(
            (lambda free: free[-1]) if capped else self._value,
            np.append(start, 0.0) if capped else start,
            iterations,
            unbounded=int(capped),
            jac=(lambda free: np.eye(len(free))[-1]) if capped else self._value_slopes,
            constraints=room if self._groups.size else (),
        )
        return self._slopes.whole(found)

    def _value(self, free: np.ndarray) -> float:
        return min((self._slopes.at(free, False)[0][self._top] - self._level) / self._unit, 1e6)

    def _value_slopes(self, free: np.ndarray) -> np.ndarray:
        return self._slopes.at(free)[1][:, self._top] / self._unit

    def _nearest(self, free: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each group the row with the least room, and that room."""
        room = self._allowed + self._capped * (self._unit * free[-1]) - rows
        chosen = self._groups[np.arange(len(self._groups)), room[self._groups].argmin(axis=1)]
        return chosen, np.maximum(room[chosen], -1e6)

    def _room(self, free: np.ndarray) -> np.ndarray:
        return self._nearest(free, self._slopes.at(free, False)[0])[1]

    def _room_slopes(self, free: np.ndarray) -> np.ndarray:
        rows, jacobian, _ = self._slopes.at(free)
        chosen = self._nearest(free, rows)[0]
        slopes = -jacobian[:, chosen].T
        if self._capped.any():
            return np.column_stack([slopes, self._capped[chosen] * self._unit])
        return slopes


def _groups(excess: np.ndarray) -> np.ndarray:
    """The rows that count, in groups of which only the worst is imposed.

    Rows near their limit stand alone, and the rest are pooled with their neighbours in time.
    """
    rows = np.flatnonzero(np.isfinite(excess))
    if len(rows) <= tuning.MOST_ROWS:
        return rows[:, None]
    ranked = rows[np.argsort(-excess[rows], kind="stable")]
    pools = tuning.MOST_ROWS // 4
    alone, others = ranked[: tuning.MOST_ROWS - pools], np.sort(ranked[tuning.MOST_ROWS - pools :])
    width = -(-len(others) // pools)
    pooled = np.pad(others, (0, -len(others) % width), mode="edge").reshape(-1, width)
    return np.concatenate([np.repeat(alone[:, None], width, axis=1), pooled])
