"""The second routes to the long run: the rates at the claimed end, and a fresh run from there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.dynamics.digraph import downstream
from episteer.analysis.dynamics.relaxation import Field
from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.system import System, dependence
from episteer.analysis.equilibria.multiple_roots import located
from episteer.analysis.equilibria.stability import searches_of
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote
from episteer.analysis.long_run.course import RTOL, Course
from episteer.analysis.long_run.extrapolation import Window
from episteer.errors import NumericalError
from episteer.model.expressions import Number
from episteer.model.moving import set_by_events
from episteer.model.parts import Assignment, Event
from episteer.simulation.run import Run

_CANCELS = 1e-4
_STAYS = 1e-5
_TRACE = 1e-10
_MOST_NUDGED_BY_EVENT = 50


def of_kind(asymptotes: Sequence[Asymptote], *kinds: str) -> np.ndarray:
    return np.array([asymptote.kind in kinds for asymptote in asymptotes], dtype=bool)


def reopened(asymptotes: Sequence[Asymptote], doubted: np.ndarray) -> list[Asymptote]:
    marks = np.append(doubted, np.zeros(len(asymptotes) - len(doubted), dtype=bool))
    return [UNDETERMINED if mark else old for old, mark in zip(asymptotes, marks, strict=True)]


def by_rates_alone(system: System) -> bool:
    """Whether the rates decide what comes next, with no event, switch or clamp still to act."""
    over = all(e.timed and (e.period is None or e.last is not None) for e in system.model.events)
    return over and not (system.graphs.state_switches.any() or overdrawn(system).any())


def claimed_end(window: Window, asymptotes: Sequence[Asymptote]) -> tuple[np.ndarray, np.ndarray]:
    """The states, with their limits for those that settle; and which these are."""
    own = asymptotes[: len(window.system.start)]
    settled = of_kind(own, "settles")
    return np.where(settled, [asymptote.value for asymptote in own], window.system.start), settled


def held_against_rates(
    course: Course, window: Window, asymptotes: Sequence[Asymptote]
) -> list[Asymptote]:
    """A state that seems to have settled, where its rates do not cancel, only moves slowly.

    They must cancel at later times too, all through the model's periods.
    """
    system, (point, settled) = window.system, claimed_end(window, asymptotes)
    if not (settled.any() and by_rates_alone(system)):
        return list(asymptotes)
    if not (settled | system.sinks).all():
        links = dependence(system.graphs.change, system.graphs.form.states)
        settled = settled & ~downstream(links, ~settled)
    drifts = np.zeros(len(point), dtype=bool)
    for wait, span in _later(course, window.end):
        later = replace(system, time=system.time + wait) if wait else system
        change = np.abs(later.change(point))
        moves = settled & ~drifts & (change * span > _STAYS * window.largest[: len(point)])
        if moves.any():
            field = Field(later.change, later.jacobian, settled, system.counted)
            drifts |= moves & (change > _CANCELS * field.magnitude(point, later.jacobian(point)))
    if drifts.any() or system.graphs.reads_time or not (settled | system.sinks).all():
        return reopened(asymptotes, drifts)
    search = searches_of(system)[-1]
    root = located(search, point)
    if root is None:
        return reopened(asymptotes, search.moving)
    exact = np.isclose(root.point, point, rtol=1e-3, atol=0).all() and root.multiplicity > 1
    return settled_at(asymptotes, root.point, search.moving & exact)


def settled_at(
    asymptotes: Sequence[Asymptote], point: np.ndarray, which: np.ndarray
) -> list[Asymptote]:
    found = list(asymptotes)
    for state in np.flatnonzero(which).tolist():
        found[state] = Asymptote("settles", float(point[state]) + 0.0)
    return found


def _later(course: Course, end: float) -> list[tuple[float, float]]:
    """Waits after `end`, each with how long a change that is seen there may go on."""
    if not course.system.graphs.reads_time:
        return [(0.0, 1e300)]
    dt, period = course.setting.model.dt or 1.0, max(course.clock.periods, default=0.0)
    within = period * (np.arange(400) + 0.37) / 400 if period else np.empty(0)
    waits = course.on_steps(np.concatenate([within, end * np.geomspace(0.01, 1e3, 25)]))
    return [(wait, (period / 100 or end) / dt) for wait in np.unique(waits).tolist()]


def leaving(course: Course, window: Window, asymptotes: Sequence[Asymptote]) -> np.ndarray:
    """Which states do not keep to their asymptote in a fresh run from the claimed end.

    What has dwindled away is given a trace again, which must not grow.
    """
    (point, settled), size = claimed_end(window, asymptotes), course.size
    largest, own = window.largest[:size], asymptotes[:size]
    lasting = of_kind(own, "settles", "cycles")
    if not lasting.any() or (of_kind(own, "grows", "swings") & ~window.system.sinks).any():
        return np.zeros(size, dtype=bool)
    trace = _TRACE * largest * _dwindled(course, window, point, settled)
    shares = np.append(np.sort(np.random.default_rng(1).uniform(0.5, 1.0, 60)), 1.0)
    try:
        run = _fresh_run(course, window, point, trace, shares * window.end / 2)
    except NumericalError:
        return lasting
    states = course.setting.states_of(run)
    ends = np.array([(a.value, a.value) if a.low is None else (a.low, a.high) for a in own]).T
    # The samples of an irregular run do not meet its rare extremes.
    play = np.array([0.01 if asymptote.period else 1.0 for asymptote in own])
    slack = _STAYS * largest + play * np.nan_to_num(ends[1] - ends[0])
    outside = ((states < ends[0] - slack) | (states > ends[1] + slack)).any(axis=0)
    first, second = (np.abs(half).max(axis=0) for half in np.array_split(states, 2))
    regrows = (trace > 0) & (second > 30 * trace) & (second > 1.5 * first)
    stopped = of_kind(own, "cycles") & (np.ptp(states, axis=0) < 1e-3 * (ends[1] - ends[0]))
    irregular = np.array([not asymptote.period for asymptote in own])
    return lasting & (outside | regrows | (stopped & irregular))


def _dwindled(course: Course, window: Window, point: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """The states that tend to zero from above, and that no clamp, test or event has wiped out."""
    system, final = window.system, window.system.start
    gone = settled & (point == 0) & (final >= 0) & ~system.sinks & (course.system.start >= 0)
    wiped = system.mask(set_by_events(system.model)) | overdrawn(system)
    wiped |= system.graphs.state_switches.any() or system.discrete
    return gone & ~(wiped & gone & (final == 0)).any()


def _fresh_run(
    course: Course, window: Window, point: np.ndarray, trace: np.ndarray, waits: np.ndarray
) -> Run:
    """A run with a past, such as a history or events that wait, is made again from the start."""
    setting, system = course.setting, window.system
    model, now = setting.plain, setting.start + window.end
    times = np.unique(setting.on_steps(now + waits))
    if (fresh := course.resumed(window.end, point + trace)) is not None:
        return fresh.run(times, rtol=RTOL / 10)
    nudged = [at for at in np.flatnonzero(trace).tolist() if system.states[at] in model.states]
    if not 0 < len(nudged) <= _MOST_NUDGED_BY_EVENT:
        return course.run(times - setting.start, RTOL / 10)
    pieces = tuple(Assignment(model.ref(system.states[at]), Number(trace[at])) for at in nudged)
    model = replace(model, events=(*model.events, Event(Number(now), pieces, timed=True)))
    return Setting(model, setting.values, setting.schedules).run(times, rtol=RTOL / 10)
