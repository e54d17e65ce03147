"""Plans that were there to be seen, held against the search's answer: no action, and the user's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from episteer.planning.problem.controls import SLACK
from episteer.planning.problem.parameterization import Hold, Phases, Stepped, merged
from episteer.planning.problem.policies import Steps
from episteer.planning.problem.problem import Cases, Problem
from episteer.planning.problem.rules import is_multiple
from episteer.planning.verify.replay import Replay, replay_plan

IDLE, OWN = "no action", "your plan"
# Far more than the replay's error, and far less than anyone would act on.
_CHEAPER = 1e-6


class Rival(NamedTuple):
    """`admissible` if it has the form that was asked for, and only levels that are allowed."""

    name: str
    schedule: dict[str, Steps]
    replay: Replay
    cost: float
    admissible: bool


def better_rivals(
    problem: Problem, own: Problem | None, form: Stepped | None, cases: Cases, found: Replay
) -> list[Rival]:
    """Those that hold in `cases` where `found` does not, or cost less. The cheapest is first."""
    holds = found.judged(problem.aftermath).holds.all()
    cost = found.costs(problem).max() if holds else np.inf
    rivals = _holding(problem, {IDLE: problem, OWN: own}, form, cases)
    better = (x for x in rivals if x.cost + _CHEAPER * abs(x.cost) < cost)
    return sorted(better, key=lambda rival: rival.cost)


def _holding(
    problem: Problem, ways: Mapping[str, Problem | None], form: Stepped | None, cases: Cases
) -> Iterator[Rival]:
    for name, way in ways.items():
        if way is not None:
            schedule = schedule_of(way)
            replay = replay_plan(problem.given(cases, schedule))
            cost = float(replay.costs(problem).max())
            if replay.judged(problem.aftermath).holds.all() and np.isfinite(cost):
                yield Rival(name, schedule, replay, cost, _admissible(schedule, form))


def schedule_of(way: Problem) -> dict[str, Steps]:
    """The controls' levels from the start up to the horizon."""
    experiment, found = way.experiment(), {}
    for control in way.controls:
        variable, position = way.model.locate(control.name)
        opening = np.ravel(experiment.arrays[variable.name][position or ...])[0]
        times, levels = np.array([experiment.start]), np.array([opening])
        if (given := experiment.schedules.get(control.name)) is not None:
            times = np.union1d(times, given.times[given.times > experiment.start])
            levels = given.at(times, opening)[0]
        found[control.name] = merged(times.tolist(), levels.tolist(), way.end)
    return found


def _admissible(schedule: Mapping[str, Steps], form: Stepped | None) -> bool:
    if form is None:
        return False
    for control in form.controls:
        levels = np.array([[level for _, level in schedule[control.name]]])
        paced = np.allclose(control.paced(levels), levels, rtol=SLACK, atol=0)
        if not paced or not all(map(control.allows, levels[0].tolist())):
            return False
    changes = np.unique([time for steps in schedule.values() for time, _ in steps[1:]])
    if isinstance(form, Hold):
        return bool(np.isclose(changes[:, None], form.times, rtol=1e-12).any(axis=1).all())
    waits = all(schedule[x.name][0][1] == x.default for x in form.controls)
    if not isinstance(form, Phases):
        return waits and not changes.size
    gaps = np.diff(np.append(form.start, changes))[int(waits) :]
    on_grid = form.grid is None or is_multiple(changes - form.start, form.grid)
    return len(changes) < form.count and on_grid and bool((gaps >= form.dwell * (1 - SLACK)).all())
