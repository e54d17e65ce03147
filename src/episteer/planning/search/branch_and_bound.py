"""Plans that may only use listed levels: a local search, and then branch and bound."""

from __future__ import annotations

import itertools
import math

import numpy as np

from episteer.model.expressions import Time, names_in, walk
from episteer.model.parts import COMPUTED, Kind, Reduction
from episteer.optimize.differential_evolution import evolve
from episteer.optimize.goal import Goal
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Hold, Stepped
from episteer.planning.search.shooting import Shooting
from episteer.progress import announce


def _form(shooting: Shooting) -> Hold:
    assert isinstance(shooting.form, Hold)
    return shooting.form


def _runs(shooting: Shooting) -> int:
    return int(min(tuning.MOST_LEVEL_RUNS, tuning.LEVELS_BUDGET / shooting.price))


def is_small(shooting: Shooting) -> bool:
    """Whether every plan could be tried."""
    form = _form(shooting)
    return math.prod(len(control.levels) for control in form.controls) ** len(form.times) <= _runs(
        shooting
    )


def roundings(form: Hold, relaxed: Stepped, point: np.ndarray) -> np.ndarray:
    """Listed levels whose running sums follow those of a plan with any levels, at several leads."""
    leads = np.linspace(-0.4, 2.0, 13)
    fine = any(control.finely_listed for control in form.controls)
    gains = np.array([1.0, *([1.002, 1.005, 1.01, 1.02] if fine else []), 1.05, 1.15, 1.4])
    shares = []
    for control, wanted in zip(form.controls, relaxed.levels(point[None]), strict=True):
        if not control.levels:
            shares += [np.full(len(leads) * len(gains), control.share(x)) for x in wanted[0]]
            continue
        owed = np.repeat(leads, len(gains)) * (control.high - control.low) / len(control.levels)
        for level in wanted[0]:
            owed = owed + control.default + (level - control.default) * np.tile(gains, len(leads))
            shares.append(control.share(owed))
            owed -= control.level(shares[-1])
    return np.unique(np.transpose(shares), axis=0)


def search(
    shooting: Shooting, goal: Goal, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """The best plan found, and whether all others are ruled out."""
    best = _Best(shooting, goal)
    best.offer(points)
    if not is_small(shooting):
        _climb(shooting, best, rng)
    if _branch_and_bound(shooting, goal, best):
        # What a beginning costs at least is not known once later levels are bound to it.
        return best.point, not _form(shooting).paced
    _climb(shooting, best, rng)
    return best.point, False


def climbed(
    shooting: Shooting, goal: Goal, point: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The best that is found by whole steps from `point`, in a form with few coordinates."""
    form, best = shooting.form, _Best(shooting, goal)
    assert isinstance(form, Stepped)
    # A step in one coordinate may take many in another to make up for, which evolution finds.
    shape = (tuning.NEARBY_ISLANDS, tuning.MEMBERS, form.size)
    spread = np.maximum(form.rungs, np.median(form.rungs)) * tuning.NEARBY_RUNGS
    moves = spread * rng.normal(size=shape)
    # Most islands keep to one choice of nearby times, since few levels may suit the best choice.
    times = slice(form.first_time, None)
    moves[2:, :, times] = (form.rungs * rng.uniform(-0.7, 0.7, (shape[0] - 2, 1, form.size)))[
        ..., times
    ]
    population = np.clip(point + moves, 0, 1)
    generations = min(tuning.GENERATIONS, _runs(shooting) // (4 * shape[0] * shape[1]))
    last = evolve(lambda points, _: shooting.scores(points), goal, population, generations, rng)
    best.offer(np.vstack([point, last.best(goal)]))
    _climb(shooting, best, rng)
    return best.point


class _Best:
    def __init__(self, shooting: Shooting, goal: Goal) -> None:
        self._shooting, self._goal = shooting, goal
        self.key = (math.inf, math.inf)
        self.point = np.empty(0)

    def keys(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        violation, value = self._goal.violation(scores), self._goal.value(scores)
        fraction, exponent = np.frexp(value)
        value = np.ldexp(np.round(fraction, tuning.SCORE_DECIMALS + 2), exponent)
        return np.ceil(violation * 10**tuning.SCORE_DECIMALS), value

    def offer(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        violation, value = self.keys(self._shooting.scores(points, exact=True))
        at = np.lexsort((value, violation))[0]
        if (violation[at], value[at]) < self.key:
            self.key, self.point = (violation[at], value[at]), points[at]
        return violation, value


def _climb(shooting: Shooting, best: _Best, rng: np.random.Generator) -> None:
    """Move a few intervals a level up or down, for as long as that finds something better."""
    form = shooting.form
    assert isinstance(form, Stepped)
    rungs, idle = form.rungs, 0
    # A listed level owns a stretch of the cube's side, and is tried in the middle of it.
    edges = rungs / 2 * (np.arange(form.size) < form.first_time)
    count = max(16, min(tuning.MOVES_PER_ROUND, _runs(shooting) // 20))
    if not isinstance(form, Hold):
        count = min(count, tuning.MOVES_PER_COORDINATE * form.size)
    fine = any(x.finely_listed for x in form.controls) or form.first_time < form.size
    for _ in range(_runs(shooting) // (2 * count)):
        points = np.tile(np.clip(best.point, edges, 1 - edges), (count, 1))
        centres = rng.integers(form.size, size=count)
        for turn in range(4):
            near = np.clip(centres + rng.integers(-3, 4, size=count), 0, form.size - 1)
            at = np.where(rng.random(count) < 0.6, near, rng.integers(form.size, size=count))
            moves = rng.choice([-1, 1], count) * (rng.random(count) < 1 - turn / 5)
            moves *= rng.geometric(0.6, count) if fine else 1
            points[np.arange(count), at] += moves * rungs[at]
        before = best.key
        best.offer(np.clip(points, edges, 1 - edges))
        idle = 0 if best.key < before else idle + 1
        if idle == 4:
            return


def _branch_and_bound(shooting: Shooting, goal: Goal, best: _Best) -> bool:
    """Extend all promising beginnings by one interval at a time. False if some were left out."""
    form = _form(shooting)
    if math.prod(len(control.levels) for control in form.controls) > tuning.MOST_CHOICES:
        return False
    choices = np.array(list(itertools.product(*(x.share(x.levels) for x in form.controls))))
    constant = np.array([form.constant(choice[:, None]) for choice in choices])
    cheapest = int(best.offer(constant)[1].argmin())
    intervals, runs = len(form.times), _runs(shooting)
    alive, complete = constant[cheapest][None], True
    for at, end in enumerate(form.edges[1:]):
        announce("trying the levels", at / intervals)
        points = np.repeat(alive, len(choices), axis=0).reshape(-1, len(form.controls), intervals)
        points[:, :, at] = np.tile(choices, (len(alive), 1))
        whole = points.reshape(len(points), -1)
        violation, value = best.offer(whole)
        if at == intervals - 1:
            break
        runs -= len(whole)
        # The interval's level goes on, since the run's last moment must not see the next one.
        points = points.copy()
        points[:, :, at + 1] = points[:, :, at]
        hopeful = _hopeful(shooting, goal, best, points.reshape(len(points), -1), end, value)
        room = max(4, runs // (len(choices) * min(intervals - at - 1, max(2, intervals // 4))))
        complete &= is_small(shooting) or hopeful.sum() <= room
        alive = whole[hopeful]
        if not complete:
            room = max(4, runs // (2 * len(choices) * (intervals - at - 1)))
            alive = alive[_varied(violation[hopeful], value[hopeful])[:room]]
        if not len(alive):
            break
    return complete


def _hopeful(
    shooting: Shooting,
    goal: Goal,
    best: _Best,
    points: np.ndarray,
    end: float,
    cheapest: np.ndarray,
) -> np.ndarray:
    """Which beginnings, up to `end`, could still lead to a better plan than the best so far."""
    so_far = shooting.up_to(end - (shooting.problem.model.dt or 0.0)).scores(points, exact=True)
    so_far[:, shooting.at_end] = -np.inf
    if shooting.problem.addends:
        so_far[:, shooting.objective] = -np.inf
    violation, value = best.keys(so_far)
    if _priced_by_levels(shooting, goal):
        value = cheapest
    return (violation < best.key[0]) | ((violation == best.key[0]) & (value < best.key[1]))


def _priced_by_levels(shooting: Shooting, goal: Goal) -> bool:
    """Whether the same levels cost the same at any time, so that the cheapest ending is known."""
    problem, model = shooting.problem, shooting.problem.model
    aims = {shooting.objective: problem.objective, shooting.effort: problem.effort}
    aim = aims.get(goal.lowered[0]) if len(goal.lowered) == 1 else None
    if aim is None or aim.reduction is not Reduction.INTEGRAL or problem.addends:
        return False
    used = [model.by_name[name] for name in model.needs(names_in(aim.value))]
    texts = [aim.value, *(p.value for v in used if v.kind in COMPUTED for p in v.definition)]
    moved = {model.locate(control.name)[0].name for control in problem.controls}
    ruled = any(p.target.name in moved for event in model.events for p in event.assignments)
    changeable = model.events or problem.inputs or shooting.cases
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
