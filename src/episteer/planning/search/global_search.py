"""The global search: varied points from which a local search is worth running."""

from __future__ import annotations

import itertools

import numpy as np

from episteer.optimize.differential_evolution import evolve
from episteer.optimize.goal import Goal
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Hold, Phases, Stepped, regular_starts
from episteer.planning.search.shooting import Shooting
from episteer.planning.search.sqp import Sqp


def explore(shooting: Shooting, goal: Goal, rng: np.random.Generator, effort: float) -> np.ndarray:
    """Starting points in the form of `shooting`. `effort` scales the work, and is at most 1."""
    form = shooting.form
    if not isinstance(form, Stepped):
        return _evolved(shooting, goal, rng, effort, 3 * tuning.GENERATIONS)
    plain = np.array([form.constant(shares) for shares in (form.rest(), 1.0, 0.0, 0.5)])
    if isinstance(form, Hold):
        coarse = _in_phases(form)
        found = _evolved(shooting.on(coarse), goal, rng, effort / 3, tuning.GENERATIONS // 2)
        return np.array([*(form.averaged(coarse.announced(x)[1]) for x in found), *plain])
    generations = tuning.GENERATIONS if form.smooth.all() else 2 * tuning.GENERATIONS
    return np.concatenate([_evolved(shooting, goal, rng, effort, generations), plain])


def scattered(form: Hold, rng: np.random.Generator, count: int) -> list[np.ndarray]:
    """Starts that owe nothing to the evolution: the middle of every range, and random phases."""
    coarse = _in_phases(form)
    drawn = (form.averaged(coarse.announced(x)[1]) for x in coarse.draw(rng, max(1, count - 1)))
    return [form.constant(0.5), *drawn][: max(0, count)]


def _in_phases(form: Hold) -> Phases:
    return Phases(form.controls, form.end, form.dt, 3, form.start)


def _evolved(
    shooting: Shooting, goal: Goal, rng: np.random.Generator, effort: float, generations: int
) -> np.ndarray:
    runs = effort * tuning.EVOLUTION_BUDGET / shooting.price
    members = tuning.MEMBERS if runs > 1000 else 8
    islands = int(np.clip(runs / (members * generations), 2, max(2, effort * tuning.ISLANDS)))
    generations = int(min(generations, runs / (members * islands)))
    population = shooting.form.draw(rng, islands * members).reshape(islands, members, -1)
    last = evolve(lambda points, _: shooting.scores(points), goal, population, generations, rng)
    return last.best(goal)


def rearranged(shooting: Shooting, goal: Goal, point: np.ndarray) -> list[np.ndarray]:
    """Other uses of a phased plan's switches, which no small change of `point` would find."""
    form = shooting.form
    if not isinstance(form, Phases) or form.count < 3:
        return []
    return [*_guided(shooting, form, goal, point), *_reinserted(form, point)]


def _guided(shooting: Shooting, form: Phases, goal: Goal, point: np.ndarray) -> list[np.ndarray]:
    """The phases that come nearest to the best plan with many short steps."""
    intervals = min(tuning.GUIDE_INTERVALS, tuning.MOST_GUIDE_LEVELS // len(form.controls))
    hold = form.span / max(intervals, 1)
    hold = hold if form.dt is None else np.ceil(hold / form.dt) * form.dt
    fine = Hold(form.controls, form.end, form.dt, form.start + regular_starts(form.span, hold))
    if len(fine.times) <= form.count or not fine.smooth.all():
        return []
    start = fine.averaged(form.announced(point)[1])
    guide = Sqp(shooting.on(fine)).improve(start, goal, rough=True)
    shares = fine.shares(guide[None])[0]
    cuts = segments(shares, form.count)
    means = [shares[:, first:last].mean(axis=1) for first, last in itertools.pairwise(cuts)]
    return [form.point(fine.times[cuts[:-1]], np.transpose(means))]


def segments(series: np.ndarray, count: int) -> list[int]:
    """The `count` + 1 cuts of the columns that leave the least squared spread within the parts."""
    size = series.shape[1]
    spread = np.full((size + 1, size + 1), np.inf)
    for first, last in itertools.combinations(range(size + 1), 2):
        spread[first, last] = (last - first) * series[:, first:last].var(axis=1).sum()
    least, previous = spread[0], []
    for _ in range(count - 1):
        totals = least[:, None] + spread
        least = totals.min(axis=0)
        previous.append(totals.argmin(axis=0))
    cuts = [size]
    for choice in reversed(previous):
        cuts.append(int(choice[cuts[-1]]))
    return [0, *reversed(cuts)]


def _reinserted(form: Phases, point: np.ndarray) -> list[np.ndarray]:
    """The two phases that matter least apart are joined, and each phase in turn is split."""
    starts, shares = form.starts(point[None])[0], form.shares(point[None])[0]
    lengths = np.diff(np.append(starts, form.end))
    gains = np.abs(np.diff(shares)).sum(axis=0) * np.minimum(lengths[:-1], lengths[1:])
    joined = int(gains.argmin())
    shorter = joined + int(lengths[joined + 1] < lengths[joined])
    starts, shares = np.delete(starts, joined + 1), np.delete(shares, shorter, axis=1)
    lengths = np.diff(np.append(starts, form.end))
    return [
        form.point(
            np.insert(starts, at + 1, starts[at] + share * lengths[at]),
            np.insert(shares, at, shares[:, at], axis=1),
        )
        for share in (0.15, 0.8)
        for at in range(len(starts))
    ]
