"""The local search for any model: SLSQP, with the engine's exact derivatives.

A peak has a corner wherever two waves are equally high, which is just where the best plan lies.
So each limit is imposed at many moments, each of them smooth, that move with the plan's switches.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from episteer.model.expressions import Expr, names_in, reads_clock, walk
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, Kind
from episteer.optimize.goal import Goal
from episteer.optimize.settings import FAILED
from episteer.optimize.slsqp import slsqp
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Stepped
from episteer.planning.problem.problem import Problem, case_count
from episteer.planning.search.shooting import Shooting
from episteer.simulation.aftermath import LIMIT_SLACK

# A coordinate this close to a face of the cube rests on it.
_ON_FACE = 1e-6
# On a logarithmic scale, less than this share of a limit is as good as nothing.
_NEXT_TO_NOTHING = 1e-6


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
            count = int(
                tuning.MOMENTS_AFTER * np.sqrt((shooting.reach - problem.end) / shooting.span)
            )
            parts.append(steps + np.linspace(0, 1, count + 1) ** 2)
        watched = [*(limit.value for limit in problem.limits), problem.objective.value]
        pairs = list(zip(watched[: shooting.watched], shooting.at_end.tolist(), strict=False))
        if any(problem.reads(value, Kind.INPUT) and not at_end for value, at_end in pairs):
            parts.append(np.arange(1, steps + 1) - tuning.JUST_BEFORE)
        self.stepwise = [at_end or _follows_levels(problem, value) for value, at_end in pairs]
        self.positions = np.unique(np.concatenate(parts))
        if all(self.stepwise):
            self.positions = np.arange(steps + 1.0)

    def _knots(self, point: np.ndarray) -> np.ndarray:
        reach, starts = self._shooting.reach, self._form.starts(point[None])[0]
        return np.append(starts, [self._shooting.problem.end, reach, reach])

    def _between(self, knots: np.ndarray) -> np.ndarray:
        step, share = self.positions.astype(int), self.positions % 1
        return knots[..., step] + share * (knots[..., step + 1] - knots[..., step])

    def times(self, point: np.ndarray) -> np.ndarray:
        """Those of the positions, and then the horizon."""
        times, dt, start = self._between(self._knots(point)), self._form.dt, self._form.start
        times = times if dt is None else start + np.floor((times - start) / dt + 1e-9) * dt
        return np.append(times, self._shooting.problem.end)

    def moves(self, point: np.ndarray) -> np.ndarray | None:
        """How `times` change with each coordinate, if they do."""
        if (starts := self._form.start_slopes(point)) is None:
            return None
        still = np.zeros((len(starts), 3))
        return np.hstack([self._between(np.hstack([starts, still])), still[:, :1]])

    def add_summits(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> None:
        """Add `peak_times`, and the top of each parabola through a summit near its limit."""
        watched = self._shooting.sampled(point, self.times(point))[: self._shooting.watched, :, :-2]
        ceilings = np.minimum(goal.allowed[: len(watched)], watched.max(axis=(1, 2)))
        before, here, after = watched[..., :-2], watched[..., 1:-1], watched[..., 2:]
        summit = (here > before) & (here >= after) & (here > ceilings[:, None, None] - tuning.NEAR)
        summit[self._shooting.at_end[: len(watched)]] = False
        at = np.nonzero(summit)[-1]
        left, middle, right = (self.positions[at + k] for k in range(3))
        rise = (here - before)[summit] / (middle - left)
        fall = (here - after)[summit] / (right - middle)
        tops = (left + middle + (right - left) * rise / (rise + fall)) / 2
        knots = self._knots(point)[:-1]
        exact = np.interp(peak_times[np.isfinite(peak_times)], knots, np.arange(len(knots)))
        added = np.round(np.append(tops[: tuning.MOST_ROWS], exact), 6)
        self.positions = np.union1d(self.positions, added)


class Sqp:
    """A row is one score in one case at one moment. `owners` has the score of each.

    During the first step, each limit is eased by its entry in `grace`. `gave_up` says that the
    last descent lost its way, or was still gaining when its iterations ran out.
    """

    def __init__(self, shooting: Shooting, grace: np.ndarray | None = None) -> None:
        assert isinstance(shooting.form, Stepped)
        self._grace, self._by_logs, self.gave_up = grace, False, False
        self.form = shooting.form
        self.shooting, self.moments = shooting, Moments(shooting, shooting.form)
        # The peak itself is imposed if it comes right before a jump, or keeps eluding the moments.
        self._looks_left = (
            0 if shooting.problem.model.events or shooting.problem.jumps() else tuning.LOOKS
        )
        self._choose_rows()

    def _choose_rows(self) -> None:
        shooting, positions = self.shooting, self.moments.positions
        self._wanted = np.zeros((len(shooting.measures), len(positions) + 2), bool)
        for wanted, stepwise in zip(self._wanted, self.moments.stepwise, strict=False):
            if stepwise:
                wanted[:-2] = positions % 1 == 0
            else:
                wanted[:-2], wanted[-1] = True, self._looks_left <= 0
        self._wanted[shooting.at_end] = np.arange(len(positions) + 2) == len(positions)
        cases = case_count(shooting.cases)
        self._kept = np.repeat(self._wanted[:, None], cases, axis=1)
        self.owners = np.nonzero(self._kept)[0]

    def rows(self, point: np.ndarray) -> np.ndarray:
        scores = self.shooting.sampled(point, self.moments.times(point))
        if self._grace is not None:
            eased = np.append(self.moments.positions < 1, [False, True])
            scores[: len(self._grace)] -= self._grace[:, None, None] * eased
        return scores[self._kept]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Shape (rows, smooth coordinates)."""
        times, moves = self.moments.times(point), self.moments.moves(point)
        return self.shooting.slopes(point, times, moves, self._wanted)[self._kept]

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        self.moments.add_summits(point, peak_times, goal)
        self._looks_left -= 1
        self._choose_rows()
        return True

    def improve(self, point: np.ndarray, goal: Goal, iterations: int = 60) -> np.ndarray:
        """A local optimum near `point`. It may miss the goal a little, or altogether."""
        if not self.shooting.form.smooth.any():
            return point
        point = self.form.admitted(point)
        lanes = min(len(point), int(self._wanted.sum())) + 1
        affordable = int(tuning.DESCENT_BUDGET / (self.shooting.price * lanes))
        iterations = min(iterations, max(tuning.FEW_ITERATIONS, affordable))
        worst = self._excess(point, goal) + tuning.NEAR
        while True:
            program = _Program(self, point, goal, self._by_logs)
            if self._excess(found := program.solve(iterations), goal) < worst:
                self.gave_up = program.unfinished(iterations)
                return found
            if self._by_logs or all(self.moments.stepwise):
                self.gave_up = True
                return program.best_kept
            # An outbreak far below its limit hardly seems to answer the levels, until a step lets
            # it loose. Its logarithm is nearly linear in them.
            self._by_logs = True

    def _excess(self, point: np.ndarray, goal: Goal) -> float:
        return float((self.rows(point) - goal.allowed[self.owners]).max(initial=0.0))

    def least_harm(self, point: np.ndarray, goal: Goal, iterations: int = 60) -> np.ndarray:
        """Make the excess small at all moments together; the effort only breaks ties.

        Where `goal` has a margin, to break the limit itself is far worse than to eat into that.
        """
        slopes = _Slopes(self, point)

        def harm(free: np.ndarray) -> tuple[float, np.ndarray]:
            rows, owners = slopes.rows(free), self.owners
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
            return total, pull @ slopes.jacobian(free)

        return slopes.whole(slsqp(harm, slopes.start, iterations, jac=True))


def _follows_levels(problem: Problem, expr: Expr) -> bool:
    """Whether `expr` changes only when the plan's levels do."""
    model = problem.model
    used = [model.by_name[name] for name in model.needs(names_in(expr), (*COMPUTED, Kind.PARAM))]
    texts = [expr, *(piece.value for v in used if v.kind in COMPUTED for piece in v.definition)]
    planned = {control.name for control in problem.controls}
    moved = {model.locate(name)[0].name for name in problem.inputs.keys() - planned}
    return not (
        any(v.kind in (Kind.STATE, Kind.TOTAL) or v.name in moved for v in used)
        or set_by_events(model).intersection(v.name for v in used)
        or any(reads_clock(node) for text in texts for node in walk(text))
    )


class _Slopes:
    """The rows and their derivatives, as functions of the point's smooth coordinates."""

    def __init__(self, sqp: Sqp, point: np.ndarray) -> None:
        self._sqp, self._point = sqp, point
        self._free = np.flatnonzero(sqp.shooting.form.smooth)
        self._columns = np.arange(len(self._free))
        self.start = point[self._free]
        self._known: dict[Any, tuple[bytes, np.ndarray]] = {}

    def freeze(self, which: np.ndarray, shares: np.ndarray) -> None:
        self._point = self._point.copy()
        self._point[self._free[which]] = shares
        self._free, self._columns = self._free[~which], self._columns[~which]
        self.start = self.start[~which]

    def whole(self, free: np.ndarray) -> np.ndarray:
        point = self._point.copy()
        point[self._free] = np.fmin(np.fmax(free[: len(self._free)], 0.0), 1.0)
        return point

    def pacing(self) -> list[dict[str, Any]]:
        """The largest changes allowed, as constraints for SLSQP."""
        if not self._sqp.form.paced:
            return []
        rows, most = self._sqp.form.change_limits()
        slopes = -rows.toarray()[:, self._free]

        def room(free: np.ndarray) -> np.ndarray:
            return most - rows @ self.whole(free)

        def room_slopes(free: np.ndarray) -> np.ndarray:
            return np.pad(slopes, [(0, 0), (0, len(free) - len(self._free))])

        return [{"type": "ineq", "fun": room, "jac": room_slopes}] * bool(len(most))

    def _latest(self, function: Callable[[np.ndarray], np.ndarray], free: np.ndarray) -> np.ndarray:
        key = free[: len(self._free)].tobytes()
        if function not in self._known or self._known[function][0] != key:
            self._known[function] = key, function(self.whole(free))
        return self._known[function][1]

    def rows(self, free: np.ndarray) -> np.ndarray:
        return self._latest(self._sqp.rows, free)

    def jacobian(self, free: np.ndarray) -> np.ndarray:
        return self._latest(self._sqp.slopes, free)[:, self._columns]


class _Program:
    """The goal as SLSQP takes it. Where several rows are lowered, a last variable caps them.

    `best_kept` is the best point on the way that roughly kept the goal, or else the first point.
    """

    def __init__(self, sqp: Sqp, point: np.ndarray, goal: Goal, by_logs: bool) -> None:
        self._slopes, self.best_kept, self._least = _Slopes(sqp, point), point, np.inf
        self._passed: list[float] = []
        rows, owners = self._slopes.rows(self._slopes.start), sqp.owners
        self._broken = bool(rows.max() >= FAILED)
        if self._broken:
            return
        jacobian = self._slopes.jacobian(self._slopes.start)
        lowered = np.flatnonzero(np.isin(owners, goal.lowered))
        offsets = np.nan_to_num(goal.offsets, posinf=0.0)[owners]
        self._top = lowered[(rows - offsets)[lowered].argmax()]
        self._level = rows[self._top]
        alike = np.ptp(rows[lowered]) < 1e-9 and np.ptp(jacobian[lowered], axis=0).max() < 1e-9
        self._capped = np.isin(owners, () if alike else goal.lowered)
        slopes, start = jacobian[self._top], self._slopes.start
        resting = np.where(slopes > 0, start <= _ON_FACE, start >= 1 - _ON_FACE)
        steepness = np.linalg.norm(slopes[~resting])
        # A far dearer input that rests at its bound would drown what the others can still gain.
        dear = resting & (np.abs(slopes) > tuning.DEARER * steepness)
        if steepness and dear.any() and (rows <= goal.allowed[owners] + tuning.NEAR).all():
            self._slopes.freeze(dear, np.round(start[dear]))
        self._unit = max(steepness, 0.05 * abs(self._level), 1e-9)
        caps = self._level - offsets[self._top] + offsets
        self._allowed = np.where(self._capped, caps, goal.allowed[owners])
        # What no plan moves, such as the start itself, may sit right on its limit.
        unmoved = ~jacobian.any(axis=1)
        touching = unmoved & ~self._capped & (rows < np.maximum(self._allowed, 0) + LIMIT_SLACK)
        self._allowed = np.where(touching, np.maximum(self._allowed, rows + 1e-9), self._allowed)
        # Long after the horizon, a row can be so steep that only its distance in the cube counts.
        swing = np.where(self._capped, 0.0, tuning.ROUNDING * np.abs(jacobian).sum(axis=1))
        self._allowed -= np.maximum(swing - tuning.ROUGH, 0.0)
        self._weights = 1 / np.maximum(swing / tuning.ROUGH, 1.0)
        on_runs = np.flatnonzero(np.logical_not(sqp.moments.stepwise[: sqp.shooting.limits]))
        # A row of -1 is a quantity of 0 under a positive bound.
        signed = np.isin(owners, owners[rows < -1 - _NEXT_TO_NOTHING]) | (self._allowed <= -1)
        self._logged = by_logs & np.isin(owners, on_runs) & ~self._capped & ~signed
        self._logged &= np.isfinite(self._allowed)
        self._groups = _groups(-self._rooms(self._allowed, rows)[0])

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
            jac=self._value_slopes,
            constraints=room * bool(self._groups.size) + self._slopes.pacing(),
        )
        return self._slopes.whole(found)

    def unfinished(self, iterations: int) -> bool:
        """Whether all the iterations were used, and the last third of them still counted."""
        if len(self._passed) < iterations:
            return False
        gain = (self._passed[-(iterations // 3)] - self._passed[-1]) * self._unit
        return bool(gain > tuning.ROUGH * abs(self._level) + tuning.TIE)

    def _value(self, free: np.ndarray) -> float:
        return min((self._slopes.rows(free)[self._top] - self._level) / self._unit, 1e6)

    def _value_slopes(self, free: np.ndarray) -> np.ndarray:
        if self._capped.any():
            self._passed.append(free[-1])
            return np.eye(len(free))[-1]
        self._passed.append(self._value(free))
        return self._slopes.jacobian(free)[self._top] / self._unit

    def _rooms(self, allowed: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's room, and how fast that shrinks as the row rises."""
        room, weights, at = (allowed - rows) * self._weights, self._weights, self._logged
        if at.any():
            most, now = (np.maximum(x[at] + 1, 0.0) + _NEXT_TO_NOTHING for x in (allowed, rows))
            weights = weights.copy()
            room[at], weights[at] = np.log(most / now), 1 / now
        return room, weights

    def _nearest(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each group the row with the least room, and what `_rooms` says of it."""
        allowed = self._allowed + self._capped * (self._unit * free[-1])
        room, weights = self._rooms(allowed, self._slopes.rows(free))
        chosen = self._groups[np.arange(len(self._groups)), room[self._groups].argmin(axis=1)]
        return chosen, np.maximum(room[chosen], -1e6), weights[chosen]

    def _room(self, free: np.ndarray) -> np.ndarray:
        room = self._nearest(free)[1]
        value = free[-1] if self._capped.any() else self._value(free)
        if room.min() > -tuning.ROUGH and value < self._least:
            self.best_kept, self._least = self._slopes.whole(free), value
        return room

    def _room_slopes(self, free: np.ndarray) -> np.ndarray:
        chosen, _, weights = self._nearest(free)
        slopes = -self._slopes.jacobian(free)[chosen] * weights[:, None]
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
