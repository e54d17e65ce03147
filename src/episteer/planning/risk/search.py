"""The cheapest plan whose limits break in no more than a given share of futures.

Plans that are compared meet the same futures, and each comparison draws new ones. So the search
cannot learn the luck of one sample.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from episteer.dates import SECONDS, calendar_of, singular
from episteer.errors import UsageError
from episteer.planning.problem.parameterization import Hold, Phases, Stepped, steps_of
from episteer.planning.risk.evolution import Evolution
from episteer.planning.risk.futures import Futures, Outcomes, Schedules
from episteer.planning.search.sturdy import in_plain_steps
from episteer.progress import announce

_DRAWN = 100
_FIRST_GENERATIONS, _GENERATIONS_A_COORDINATE, _MOST_GENERATIONS = 10, 5, 80
# How many runs should break in a first and in a closer look at a plan.
_FIRST_LOOK, _CLOSER_LOOK, _MOST_RUNS_A_LOOK = 4, 12, 2000
# The widest spread of a generation, stage by stage. Noise alone would keep it wide.
_SPREADS = (0.1, 0.05, 0.025)
_PHASES_OF_A_HOLD = 5
_BISECTIONS = 8
_NEARLY = 0.02
_CUTS = np.linspace(0, 0.6, 31) ** 2
# Levels are multiples of a step of at most such a share of their range: the coarser one, unless it
# adds more than this share to what the plan costs.
_FINE, PLAIN, _PRICE_OF_PLAINNESS = 1 / 500, 1 / 50, 0.02
_WHOLE_UNITS = 20
_MOST_SECONDS = 1800


def _in_plain_numbers(form: Stepped, unit: str, share: float) -> Stepped:
    """Further digits would be noise. Unless told otherwise, a change falls on a whole day."""
    grid = form.grid
    if grid is None and not (isinstance(form, Phases) and form.dwell % 1):
        grid = 1.0 if form.span >= _WHOLE_UNITS else 10.0 ** math.floor(math.log10(form.span / 100))
        if calendar_of(unit) and singular(unit) in ("day", "week"):
            grid = max(grid, SECONDS["day"] / SECONDS[singular(unit)])
    return form.remade([in_plain_steps(control, share) for control in form.controls], grid)


class _Climb:
    """From one start, moving its `free` coordinates. A score is cost plus `penalty` * overshoot."""

    def __init__(
        self,
        form: Stepped,
        start: np.ndarray,
        free: np.ndarray,
        penalty: float,
        rng: np.random.Generator,
    ) -> None:
        # A day early on matters more than a late one, so times move by their square roots.
        self._power = np.where(np.arange(form.size) < form.first_time, 1, 2)
        self._start, self._free = start ** (1 / self._power), free
        self.evolution = Evolution(self._start[free], _SPREADS[0] / 2, rng)
        self.penalty = self.first_penalty = penalty
        self.towards_safety = np.zeros_like(start)

    def whole(self, parts: np.ndarray) -> np.ndarray:
        points = np.tile(self._start, (len(parts), 1))
        points[:, self._free] = parts
        return np.asarray(np.clip(points, 0, 1) ** self._power)

    @property
    def point(self) -> np.ndarray:
        return np.asarray(self.whole(self.evolution.mean[None])[0])


class Search:
    """`runs` is how many futures the last adjustment may use."""

    def __init__(
        self, futures: Futures, form: Stepped, risk: float, runs: int, rng: np.random.Generator
    ) -> None:
        model = futures.problem.model
        self._plainer, form = (_in_plain_numbers(form, model.time_unit, x) for x in (PLAIN, _FINE))
        self._futures, self._form, self._risk, self._runs = futures, form, risk, runs
        self._rng, self._shape = rng, form
        if isinstance(form, Hold) and len(form.times) >= 2 * _PHASES_OF_A_HOLD:
            # Noise would leave so many free levels jagged.
            unpaced = [replace(control, change=np.inf) for control in form.controls]
            self._shape = Phases(unpaced, form.end, model.dt, _PHASES_OF_A_HOLD, form.start)
        self._first, self._closer = (
            min(max(math.ceil(broken / risk), 10 * broken), _MOST_RUNS_A_LOOK)
            for broken in (_FIRST_LOOK, _CLOSER_LOOK)
        )

    def proposals(self) -> Iterator[Schedules]:
        """Ever more careful plans, for as long as the caller finds that the last one fails."""
        self._require_affordable()
        announce("searching for a plan at this risk")
        climbs, safest = self._climbs()
        plainer = copy(self)
        plainer._form = self._plainer
        # Two standard errors short, so that fresh runs will seldom put it above the risk.
        error = math.sqrt(self._risk * (1 - self._risk) / self._runs)
        aims = [self._risk - errors * error for errors in (2, 4, 8)]
        # Samples that rest on few draws of the values differ by more than that.
        aims.append(aims[-1] / 2)
        if self._breaks_often(safest, self._risk, self._runs, self._seed()):
            extremes = [self._shape.constant(share) for share in (0.0, 1.0)]
            safest = self._least_risk([*(x.point for x in climbs), safest, *extremes])
            if self._breaks_often(safest, self._risk, self._runs, self._seed()):
                plans = [each._plan(each._within_budget(safest)) for each in (plainer, self)]
                risks = self._futures.judge(plans, self._runs // 4, 0).broken.mean(axis=1)
                yield plans[bool(risks[0] > risks[1] * (1 + _PRICE_OF_PLAINNESS))]
                return
        seed = self._seed()
        rough = [self._adjusted(x, safest, aims[0], self._runs // 4, seed) for x in climbs]
        climb = climbs[self._scores(self._look(rough, self._closer))[0].argmin()]
        for aim in aims:
            asked = climb, safest, aim, self._runs, self._seed()
            fine = self._plan(self._adjusted(*asked))
            if aim == aims[-1] or self._plainer.controls == self._form.controls:
                yield fine
                continue
            plain = plainer._plan(plainer._adjusted(*asked))
            found = self._futures.judge([self._futures.idle, fine, plain], self._closer, seed)
            idle, least, cost = found.mean_cost()
            yield plain if cost - least <= _PRICE_OF_PLAINNESS * abs(least - idle) else fine

    def _plan(self, point: np.ndarray) -> Schedules:
        point = np.clip(point, 0, 1)
        if isinstance(self._form, Hold) and isinstance(self._shape, Phases):
            point = self._form.averaged(self._shape.announced(point)[1])
        return steps_of(self._form.announced(point)[1])

    def _seed(self) -> int:
        return int(self._rng.integers(1 << 62))

    def _look(self, points: Sequence[np.ndarray] | np.ndarray, runs: int) -> Outcomes:
        return self._futures.judge([self._plan(point) for point in points], runs, self._seed())

    def _scores(self, found: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        """The cost, with ties broken by the effort, and the overshoot."""
        cost, effort = found.mean_cost(), np.nan_to_num(found.effort).mean(axis=1)
        cost = np.nan_to_num(cost, nan=np.nan_to_num(cost).max())
        tie = 1e-6 * (np.abs(cost).max() or 1.0) / (effort.max() or 1.0)
        return cost + tie * effort, found.overshoot(self._risk)

    def _require_affordable(self) -> None:
        trial, began = 8, time.thread_time()
        self._look([self._shape.constant(self._shape.rest())], trial)
        first = time.thread_time() - began
        runs = 1500 * self._first + 400 * self._closer + 4 * self._runs
        # A few runs are mostly overhead, so only what further ones add is counted.
        if first * runs / trial > _MOST_SECONDS:
            began = time.thread_time()
            self._futures.judge([self._futures.idle], 5 * trial, 0)
            seconds = (time.thread_time() - began - first) / (4 * trial) * runs
            if seconds > _MOST_SECONDS:
                raise UsageError(
                    f"this search needs some {runs:,} runs, or {seconds / 60:,.0f} minutes of "
                    f"computing; the limit is {_MOST_SECONDS // 60}",
                    hint="use --method binomial with a long --dt, --no-aftermath or a larger risk",
                )

    def _climbs(self) -> tuple[list[_Climb], np.ndarray]:
        """The best among all plans, and among pulses. Also gives the safest point seen."""
        shape = self._shape
        steady = [shape.constant(x) for x in (shape.rest(), *np.linspace(0, 1, 9))]
        points = np.vstack([*steady, shape.draw(self._rng, _DRAWN), self._pulses()])
        cost, over = self._scores(self._look(points, self._first))
        ranked = np.lexsort((cost, np.maximum(over, 0)))
        safest, best = points[np.lexsort((cost, over))[0]], ranked[0]
        # Dear enough that no plan which is plainly broken beats the best one seen.
        gap = over - max(over[best], 0)
        plainly = gap > gap.max() / 4
        saved = (cost[best] - cost[plainly]) / gap[plainly]
        penalty = max(2 * saved.max(initial=0), 1e-2 * np.ptp(cost) / (np.ptp(over) or 1.0), 1e-300)
        # A pulse stays one, which leaves less to search.
        phase = np.arange(shape.size) % (shape.first_time // len(shape.controls))
        at_an_end = (np.arange(shape.size) < shape.first_time) & np.isin(phase, (0, phase.max()))
        fixed = at_an_end & isinstance(shape, Phases) & (phase.max() > 1)
        kinds, found = np.split(np.arange(len(points)), [len(points) - _DRAWN]), []
        for kind, free in zip(kinds, (np.ones_like(fixed), ~fixed), strict=True):
            # A milder penalty may favour another start.
            scores = [(cost + x * np.maximum(over, 0))[kind] for x in (penalty, penalty / 3)]
            starts = points[kind[np.unique(np.argmin(scores, axis=1))]]
            climbs = [_Climb(shape, start, free, penalty, self._rng) for start in starts]
            for climb in climbs:
                self._advance(climb, _FIRST_GENERATIONS, self._first, _SPREADS[0])
            found.append(self._ranked(climbs)[0] if len(climbs) > 1 else climbs[0])
            generations = min(_GENERATIONS_A_COORDINATE * (free.sum() + 1), _MOST_GENERATIONS)
            for runs, spread in zip((self._first, self._closer), _SPREADS[1:], strict=True):
                self._advance(found[-1], generations // 2, runs, spread)
        return found, safest

    def _pulses(self) -> np.ndarray:
        """Plans that wait, act at one level, and stop. Few random ones do, and many good ones."""
        shape = self._shape
        points = shape.draw(self._rng, _DRAWN)
        shares = shape.shares(points)
        steps = np.arange(shares.shape[-1])
        first, last = np.sort(self._rng.integers(len(steps), size=(2, _DRAWN, 1, 1)), axis=0)
        if isinstance(shape, Phases) and len(steps) > 2:
            first, last = np.ones_like(first), np.full_like(last, len(steps) - 2)
            points[:, shape.first_time] *= self._rng.random(_DRAWN) ** 2
        levels = self._rng.random((_DRAWN, len(shape.controls), 1))
        acting = np.where((first <= steps) & (steps <= last), levels, shape.rest())
        points[:, : shape.first_time] = acting.reshape(_DRAWN, -1)
        return points

    def _ranked(self, climbs: Sequence[_Climb]) -> list[_Climb]:
        """By the best score on each one's line to safety, as a mean may be on either side."""
        line = np.linspace(-1.5, 3, 10)[:, None]
        points = np.vstack([x.point + line * x.towards_safety for x in climbs])
        cost, over = self._scores(self._look(points, 2 * self._closer))
        scores = cost + max(x.penalty for x in climbs) * np.maximum(over, 0)
        return [climbs[at] for at in scores.reshape(len(climbs), -1).min(axis=1).argsort()]

    def _advance(self, climb: _Climb, generations: int, runs: int, spread: float) -> None:
        for _ in range(generations):
            climb.evolution.narrow(spread)
            points = climb.whole(climb.evolution.ask())
            cost, over = self._scores(self._look(points, runs))
            order = np.argsort(cost + climb.penalty * np.maximum(over, 0), kind="stable")
            climb.evolution.tell(order)
            # The penalty settles where about half of the better plans overshoot.
            outside = (over[order[: len(order) // 2]] > 0).mean()
            climb.penalty *= math.exp(0.4 * (outside - 0.5))
            climb.penalty = max(climb.penalty, climb.first_penalty / 4)
            slope = (over - over.mean()) @ (points - points.mean(axis=0)) / len(points)
            climb.towards_safety = 0.7 * climb.towards_safety - 0.3 * slope / (over.std() or 1.0)

    def _least_risk(self, starts: Sequence[np.ndarray]) -> np.ndarray:
        """Ties go to one that holds up to the horizon, the least overshoot, and the least cost."""

        def ranked(points: Sequence[np.ndarray] | np.ndarray, runs: int) -> np.ndarray:
            found = self._look(points, runs)
            during = found.broken_during.mean(axis=1) > self._risk / 2
            return np.lexsort((*self._scores(found), during, found.broken.mean(axis=1)))

        evolution = Evolution(starts[ranked(starts, self._closer)[0]], 0.1, self._rng)
        for _ in range(2 * _FIRST_GENERATIONS):
            evolution.tell(ranked(evolution.ask(), self._first))
        points = [np.clip(evolution.mean, 0, 1), *starts]
        return points[int(ranked(points, self._runs // 4)[0])]

    def _breaks_often(self, point: np.ndarray, aim: float, most: int, seed: int) -> bool:
        """A clear case is settled by a few runs."""
        for runs in (most // 16, most // 4, most):
            chance = self._futures.judge([self._plan(point)], runs, seed).broken.mean()
            if abs(chance - aim) > 3 * math.sqrt(self._risk * (1 - self._risk) / runs):
                break
        return bool(chance > aim)

    def _adjusted(
        self, climb: _Climb, safest: np.ndarray, aim: float, runs: int, seed: int
    ) -> np.ndarray:
        """The point at which the chance is `aim`, on a line from the search's end to safety."""
        shape, centre, way = self._shape, climb.point, climb.towards_safety
        rest = shape.constant(shape.rest())
        resting = (np.abs(centre - rest) < _NEARLY) & (np.arange(shape.size) < shape.first_time)
        centre, way = np.where(resting, rest, centre), np.where(resting, 0.0, way)
        known: dict[str, bool] = {}

        def breaks(point: np.ndarray) -> bool:
            point = self._within_budget(point)
            if (key := repr(self._plan(point))) not in known:
                known[key] = self._breaks_often(point, aim, runs, seed)
            return known[key]

        risky = breaks(centre)
        ladder = [centre + (steps if risky else -steps) * way for steps in (1, 3, 9, 27)]
        near = centre
        for far in [*ladder, safest] if risky else ladder:
            if breaks(far) != risky:
                break
            near = far
        else:
            return self._within_budget(near if risky else centre)
        broken, safe = (near, far) if risky else (far, near)
        for _ in range(_BISECTIONS if far is safest else _BISECTIONS // 2):
            middle = (broken + safe) / 2
            broken, safe = (middle, safe) if breaks(middle) else (broken, middle)
        return self._within_budget(safe)

    def _within_budget(self, point: np.ndarray) -> np.ndarray:
        """Weakened until any limits on the inputs alone hold. Those break in all runs or none."""
        problem, shape = self._futures.problem, self._shape
        if not any(certain := [not problem.on_states(limit) for limit in problem.limits]):
            return point
        rest = np.append(
            shape.constant(shape.rest())[: shape.first_time], point[shape.first_time :]
        )
        points = point + _CUTS[:, None] * (rest - point)
        kept = self._futures.judge(list(map(self._plan, points)), 1, 0).kept[:, 0, certain]
        return np.asarray(points[kept.all(axis=1).argmax()])
