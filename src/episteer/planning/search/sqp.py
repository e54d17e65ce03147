"""The local search for any model: SQP, with the engine's exact derivatives.

A peak has a corner wherever two waves are equally high, which is just where the best plan lies.
So each limit is imposed at many moments, each of them smooth, that move with the plan's switches.
"""

from __future__ import annotations

import numpy as np

from episteer.model.expressions import Expr, names_in, reads_clock, walk
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, Kind
from episteer.optimize.goal import Goal
from episteer.optimize.trust_region import Descent, Program
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Stepped
from episteer.planning.problem.problem import Problem, case_count
from episteer.planning.search.shooting import Shooting

# On a logarithmic scale, less than this share of a limit is as good as nothing.
_NEXT_TO_NOTHING = 1e-9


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
        self._first = self.positions

    @property
    def stretches(self) -> np.ndarray:
        """For each position, the number of the last one up to it that was there at first."""
        return self._first.searchsorted(self.positions, "right") - 1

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
        """Add `peak_times`, and finer moments on both sides of each summit near its limit."""
        watched = self._shooting.sampled(point, self.times(point))[: self._shooting.watched, :, :-2]
        ceilings = np.minimum(goal.allowed[: len(watched)], watched.max(axis=(1, 2)))
        before, here, after = watched[..., :-2], watched[..., 1:-1], watched[..., 2:]
        summit = (here > before) & (here >= after) & (here > ceilings[:, None, None] - tuning.NEAR)
        summit[self._shooting.at_end[: len(watched)]] = False
        at = np.flatnonzero(summit.any(axis=(0, 1)))
        gaps = np.union1d(at, at + 1)
        shares = np.arange(1, tuning.CLOSER) / tuning.CLOSER
        tops = self.positions[gaps, None] + np.diff(self.positions)[gaps, None] * shares
        knots = self._knots(point)[:-1]
        exact = np.interp(peak_times[np.isfinite(peak_times)], knots, np.arange(len(knots)))
        added = np.round(np.append(tops, exact), 6)
        self.positions = np.union1d(self.positions, added)


class Sqp:
    """A row is one score in one case at one moment. `owners` has the score of each.

    During the first step, each limit is eased by its entry in `grace`. `gave_up` says that the
    last descent lost its way, or was still gaining when its iterations ran out.
    """

    def __init__(self, shooting: Shooting, grace: np.ndarray | None = None) -> None:
        assert isinstance(shooting.form, Stepped)
        self._grace, self.form, self.gave_up = grace, shooting.form, False
        self.shooting, self.moments = shooting, Moments(shooting, shooting.form)
        self._free_times = self.form.smooth & (np.arange(self.form.size) >= self.form.first_time)
        self._descents: dict[tuple[int, ...], Descent] = {}
        # The peak itself is imposed if it comes right before a jump, or keeps eluding the moments.
        self._looks_left = (
            0 if shooting.problem.model.events or shooting.problem.jumps() else tuning.LOOKS
        )
        self._choose_rows()

    def _choose_rows(self) -> None:
        shooting, positions = self.shooting, self.moments.positions
        wanted = np.zeros((len(shooting.measures), len(positions) + 2), bool)
        for row, stepwise in zip(wanted, self.moments.stepwise, strict=False):
            if stepwise:
                row[:-2] = positions % 1 == 0
            else:
                row[:-2], row[-1] = True, self._looks_left <= 0
        wanted[shooting.at_end] = np.arange(len(positions) + 2) == len(positions)
        self._kept = np.repeat(wanted[:, None], case_count(shooting.cases), axis=1)
        self.owners, self._cases, self._columns = np.nonzero(self._kept)
        stretches = np.append(self.moments.stretches, len(positions) + np.arange(2))
        self._groups = self.owners * wanted.shape[1] + stretches[self._columns]
        self._latest: tuple[bytes, np.ndarray] | None = None

    def rows(self, point: np.ndarray) -> np.ndarray:
        if self._latest is None or self._latest[0] != point.tobytes():
            scores = self.shooting.sampled(point, self.moments.times(point))
            if self._grace is not None:
                eased = np.append(self.moments.positions < 1, [False, True])
                scores[: len(self._grace)] -= self._grace[:, None, None] * eased
            self._latest = point.tobytes(), scores[self._kept]
        return self._latest[1]

    def _slopes(self, point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Shape (rows, free coordinates)."""
        times, moves = self.moments.times(point), self.moments.moves(point)
        which = self.owners[rows], self._cases[rows], self._columns[rows]
        slopes = self.shooting.slopes(point, times, moves, *which)
        return slopes * self.shooting.stretching.slopes(self._free(point))

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        self.moments.add_summits(point, peak_times, goal)
        self._looks_left -= 1
        self._choose_rows()
        return True

    def improve(
        self,
        point: np.ndarray,
        goal: Goal,
        iterations: int = tuning.ITERATIONS,
        *,
        rough: bool = False,
    ) -> np.ndarray:
        """A local optimum near `point`. It may miss the goal a little, or altogether."""
        if not self.form.smooth.any():
            return point
        point = self.form.admitted(point)
        lanes = min(len(point), len(self.owners) // case_count(self.shooting.cases)) + 1
        affordable = int(tuning.DESCENT_BUDGET / (self.shooting.price * lanes))
        iterations = min(iterations, max(tuning.FEW_ITERATIONS, affordable))
        descent = self._descents.setdefault(goal.lowered, Descent())
        program = self._program(point, goal)
        found = descent.solve(program, self._free(point), iterations, rough)
        self.gave_up = descent.gave_up
        return self._whole(point, found)

    def _free(self, point: np.ndarray) -> np.ndarray:
        return self.shooting.stretching.free(point[self.form.smooth])

    def _whole(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        whole = point.copy()
        whole[self.form.smooth] = self.shooting.stretching.shares(free)
        # Round-off must not swap two switches that meet.
        whole[self._free_times] = np.maximum.accumulate(whole[self._free_times])
        return whole

    def _program(self, point: np.ndarray, goal: Goal) -> Program:
        """Over the smooth coordinates. The others stay as in `point`."""
        lowered = np.flatnonzero(np.isin(self.owners, goal.lowered))
        limited = np.flatnonzero(np.isfinite(goal.allowed)[self.owners])
        used = np.append(lowered, limited)
        lowers, owners = np.arange(len(used)) < len(lowered), self.owners[used]
        zeros = np.where(lowers, goal.offsets[owners], goal.allowed[owners])
        # An outbreak far below its limit hardly seems to answer the levels, until a step lets it
        # loose. Its logarithm is nearly linear in them. A row of -1 is a quantity of 0.
        on_runs = np.flatnonzero(np.logical_not(self.moments.stepwise[: self.shooting.limits]))
        growing = np.isin(owners, on_runs) & ~lowers & (zeros > -1)

        def measured(whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The values, and how fast each rises with its row."""
            excess = self.rows(whole)[used] - zeros
            shares = 1 + excess / np.where(growing, zeros + 1, 1.0)
            logged = growing & (shares > _NEXT_TO_NOTHING) & (shares < 1)
            shares = np.where(logged, shares, 1.0)
            return np.where(logged, (zeros + 1) * np.log(shares), excess), 1 / shares

        def values(free: np.ndarray) -> np.ndarray:
            return measured(self._whole(point, free))[0]

        def slopes(free: np.ndarray, at: np.ndarray) -> np.ndarray:
            whole = self._whole(point, free)
            return self._slopes(whole, used[at]) * measured(whole)[1][at, None]

        return Program(values, slopes, lowers, 2 * self._groups[used] + lowers, self._linear(point))

    def _linear(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest changes, and the order of the switches: there is a corner where two cross."""
        form, order = self.form, -np.diff(np.eye(self.form.size)[self._free_times], axis=0)
        if not form.paced:
            return order[:, form.smooth], np.zeros(len(order))
        rows, most = form.change_limits()
        most = np.append(most - rows @ (point * ~form.smooth), np.zeros(len(order)))
        return np.vstack([rows.toarray(), order])[:, form.smooth], most

    def least_harm(self, point: np.ndarray, goal: Goal) -> np.ndarray:
        """Make the excess small at all moments together; the effort only breaks ties.

        Where `goal` has a margin, to break the limit itself is far worse than to eat into that.
        """
        if not self.form.smooth.any():
            return point
        point = self.form.admitted(point)
        bounds = (goal.allowed, tuning.MARGIN_WEIGHT), (goal.allowed.clip(0), 1.0)

        def harm(free: np.ndarray) -> tuple[float, np.ndarray]:
            """Also how it changes with each row."""
            rows = self.rows(self._whole(point, free))
            pull = tuning.EFFORT_WEIGHT * (self.owners == self.shooting.effort)
            total = pull @ rows
            for allowed, weight in bounds:
                excess = np.maximum(rows - allowed[self.owners], 0.0)
                eased = np.hypot(excess, tuning.CORNER)
                total += weight * (eased - tuning.CORNER).sum()
                pull = pull + weight * excess / eased
            return total, pull

        def slopes(free: np.ndarray, _: np.ndarray) -> np.ndarray:
            rows = np.flatnonzero(pull := harm(free)[1])
            return pull[None, rows] @ self._slopes(self._whole(point, free), rows)

        only = np.ones(1, bool), np.zeros(1, int)
        program = Program(lambda x: np.array([harm(x)[0]]), slopes, *only, self._linear(point))
        found = Descent().solve(program, self._free(point), tuning.ITERATIONS)
        return self._whole(point, found)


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
