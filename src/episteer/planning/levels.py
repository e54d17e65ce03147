"""Plans that may only use listed levels: a local search, and then branch and bound."""

from __future__ import annotations

import itertools
import math

import numpy as np

from episteer.model.expressions import Time, names_in, walk
from episteer.model.parts import COMPUTED, Kind, Reduction
from episteer.planning.forms import Hold
from episteer.planning.trials import Goal, Trials
from episteer.progress import announce

# The most runs, and the most seconds of `Trials.price`, that each of the two stages may take.
_MOST_RUNS, _BUDGET = 300_000, 3.0
_MOST_CHOICES = 64
_MOVES_PER_ROUND = 1500
# Scores that agree to this many digits differ only by the solver's error.
_DECIMALS = 6


def _form(trials: Trials) -> Hold:
    assert isinstance(trials.form, Hold)
    return trials.form


def _runs(trials: Trials) -> int:
    return int(min(_MOST_RUNS, _BUDGET / trials.price))


def is_small(trials: Trials) -> bool:
    """Whether every plan could be tried."""
    form = _form(trials)
    return math.prod(len(lever.levels) for lever in form.levers) ** len(form.times) <= _runs(trials)


def roundings(form: Hold, relaxed: Hold, point: np.ndarray) -> np.ndarray:
    """Listed levels whose running sums follow those of a plan with any levels, at several leads."""
    leads = np.linspace(-0.4, 2.0, 13)
    gains = np.array([1.0, 1.05, 1.15, 1.4])
    shares = []
    for lever, wanted in zip(form.levers, relaxed.levels(point[None]), strict=True):
        if not lever.levels:
            shares += [np.full(len(leads) * len(gains), lever.share(x)) for x in wanted[0]]
            continue
        owed = np.repeat(leads, len(gains)) * (lever.high - lever.low) / len(lever.levels)
        for level in wanted[0]:
            owed = owed + lever.default + (level - lever.default) * np.tile(gains, len(leads))
            shares.append(lever.share(owed))
            owed -= lever.level(shares[-1])
    return np.unique(np.transpose(shares), axis=0)


def search(
    trials: Trials, goal: Goal, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """The best plan found, and whether all others are ruled out."""
    best = _Best(trials, goal)
    best.offer(points)
    if not is_small(trials):
        _climb(trials, best, rng)
    if _branch_and_bound(trials, goal, best):
        return best.point, True
    _climb(trials, best, rng)
    return best.point, False


class _Best:
    def __init__(self, trials: Trials, goal: Goal) -> None:
        self._trials, self._goal = trials, goal
        self.key = (math.inf, math.inf)
        self.point = np.empty(0)

    def keys(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        violation, value = self._goal.violation(scores), self._goal.value(scores)
        fraction, exponent = np.frexp(value)
        value = np.ldexp(np.round(fraction, _DECIMALS + 2), exponent)
        return np.ceil(violation * 10**_DECIMALS), value

    def offer(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        violation, value = self.keys(self._trials.scores(points, exact=True))
        at = np.lexsort((value, violation))[0]
        if (violation[at], value[at]) < self.key:
            self.key, self.point = (violation[at], value[at]), points[at]
        return violation, value


def _climb(trials: Trials, best: _Best, rng: np.random.Generator) -> None:
    """Move a few intervals a level up or down, for as long as that finds something better."""
    form = _form(trials)
    rungs = np.repeat([1 / len(lever.levels) for lever in form.levers], len(form.times))
    count = max(16, min(_MOVES_PER_ROUND, _runs(trials) // 20))
    idle = 0
    for _ in range(_runs(trials) // (2 * count)):
        points = np.tile(np.clip(best.point, rungs / 2, 1 - rungs / 2), (count, 1))
        centres = rng.integers(form.size, size=count)
        for turn in range(4):
            near = np.clip(centres + rng.integers(-3, 4, size=count), 0, form.size - 1)
            at = np.where(rng.random(count) < 0.6, near, rng.integers(form.size, size=count))
            moves = rng.choice([-1, 1], count) * (rng.random(count) < 1 - turn / 5)
            points[np.arange(count), at] += moves * rungs[at]
        before = best.key
        best.offer(np.clip(points, rungs / 2, 1 - rungs / 2))
        idle = 0 if best.key < before else idle + 1
        if idle == 4:
            return


def _branch_and_bound(trials: Trials, goal: Goal, best: _Best) -> bool:
    """Extend all promising beginnings by one interval at a time. False if some were left out."""
    form = _form(trials)
    if math.prod(len(lever.levels) for lever in form.levers) > _MOST_CHOICES:
        return False
    choices = np.array(list(itertools.product(*(x.share(x.levels) for x in form.levers))))
    constant = np.array([form.constant(choice[:, None]) for choice in choices])
    cheapest = int(best.offer(constant)[1].argmin())
    intervals, runs = len(form.times), _runs(trials)
    alive, complete = constant[cheapest][None], True
    for at, end in enumerate(form.edges[1:]):
        announce("trying the levels", at / intervals)
        points = np.repeat(alive, len(choices), axis=0).reshape(-1, len(form.levers), intervals)
        points[:, :, at] = np.tile(choices, (len(alive), 1))
        whole = points.reshape(len(points), -1)
        violation, value = best.offer(whole)
        if at == intervals - 1:
            break
        runs -= len(whole)
        # The interval's level goes on, since the run's last moment must not see the next one.
        points = points.copy()
        points[:, :, at + 1] = points[:, :, at]
        hopeful = _hopeful(trials, goal, best, points.reshape(len(points), -1), end, value)
        room = max(4, runs // (len(choices) * min(intervals - at - 1, max(2, intervals // 4))))
        complete &= is_small(trials) or hopeful.sum() <= room
        alive = whole[hopeful]
        if not complete:
            room = max(4, runs // (2 * len(choices) * (intervals - at - 1)))
            alive = alive[_varied(violation[hopeful], value[hopeful])[:room]]
        if not len(alive):
            break
    return complete


def _hopeful(
    trials: Trials, goal: Goal, best: _Best, points: np.ndarray, end: float, cheapest: np.ndarray
) -> np.ndarray:
    """Which beginnings, up to `end`, could still lead to a better plan than the best so far."""
    so_far = trials.up_to(end - (trials.problem.model.dt or 0.0)).scores(points, exact=True)
    so_far[:, trials.watched :] = -np.inf
    violation, value = best.keys(so_far)
    if _priced_by_levels(trials, goal):
        value = cheapest
    return (violation < best.key[0]) | ((violation == best.key[0]) & (value < best.key[1]))


def _priced_by_levels(trials: Trials, goal: Goal) -> bool:
    """Whether the same levels cost the same at any time, so that the cheapest ending is known."""
    problem, model = trials.problem, trials.problem.model
    aims = {trials.objective: problem.objective, trials.effort: problem.effort}
    aim = aims.get(goal.lowered[0]) if len(goal.lowered) == 1 else None
    if aim is None or aim.reduction is not Reduction.INTEGRAL:
        return False
    used = [model.by_name[name] for name in model.needs(names_in(aim.value))]
    texts = [aim.value, *(p.value for v in used if v.kind in COMPUTED for p in v.definition)]
    moved = {model.locate(lever.name)[0].name for lever in problem.levers}
    ruled = any(p.target.name in moved for event in model.events for p in event.assignments)
    changeable = model.events or problem.inputs or trials.cases
    return not (
        ruled
        or problem.reads(aim.value, Kind.STATE, Kind.TOTAL)
        or any(isinstance(node, Time) for text in texts for node in walk(text))
        or (changeable and any(v.kind not in COMPUTED and v.name not in moved for v in used))
    )


def _varied(violation: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The safest plan at each cost, then the second safest at each, and so on."""
    bands = (
        np.searchsorted(np.quantile(value, np.linspace(0, 1, 32)), value) if len(value) else value
    )
    order = np.lexsort((violation, bands))
    places = np.arange(len(order)) - np.searchsorted(bands[order], bands[order])
    return order[np.argsort(places, kind="stable")]
