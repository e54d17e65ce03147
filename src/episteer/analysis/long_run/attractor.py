"""Where a model ends up, read from ever longer runs and held against its equilibria."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.dynamics.digraph import downstream
from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.spectra import margins, spectrum, verdict
from episteer.analysis.dynamics.system import System, Withheld
from episteer.analysis.dynamics.time_limit import OutOfTime, time_limit
from episteer.analysis.equilibria.modes import spectrum_at, stability_of
from episteer.analysis.equilibria.multiple_roots import located
from episteer.analysis.equilibria.stability import searches_of
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote, summed
from episteer.analysis.long_run.blow_up import last_stretch, out_of_bounds
from episteer.analysis.long_run.confirmation import (
    by_rates_alone,
    held_against_rates,
    leaving,
    of_kind,
    reopened,
    settled_at,
)
from episteer.analysis.long_run.course import Course
from episteer.analysis.long_run.cycles import with_cycles
from episteer.analysis.long_run.extrapolation import STRETCH, Window, suggested_asymptotes
from episteer.errors import NumericalError
from episteer.model.parts import Event
from episteer.text import abridged

_MOST_RUNS = 12
# Of CPU time. The course's own count of work usually comes first.
_SECONDS = 20.0
_TIME_CONSTANTS = 20.0
# Growth can level off at any height, so it is followed to this many times the start.
_BEYOND_DOUBT = 1e30
# Beside a state this many times the start, the others are no more than rounding errors.
_DROWNING = 1e15
_GROWN = 1e3
_UNFINISHED = "longer runs would take too long, so a slower change could still come"


class Reading(NamedTuple):
    """`fates` is by the user's names. `doubts` are the guesses on which they rest."""

    fates: dict[str, Asymptote]
    until: float
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def read_runs(setting: Setting) -> Reading:
    return _Reader(Course(setting)).reading()


class _Reader:
    def __init__(self, course: Course) -> None:
        self._course, self._size = course, course.size
        self._windows: list[Window] = []
        self._asymptotes = [UNDETERMINED] * (course.columns + 2 * len(course.tests))
        # The states that the last fresh run did not bear out.
        self._left: np.ndarray | None = None

    def reading(self) -> Reading:
        course, doubts = self._course, []
        try:
            with time_limit(_SECONDS):
                decided = any(
                    map(self._read, _first_end(course) * STRETCH ** np.arange(_MOST_RUNS))
                )
        except OutOfTime:
            decided, doubts = False, [_UNFINISHED]
        except NumericalError as error:
            return self._after_failure(error)
        if not self._windows:
            reach = course.setting.start + course.clock.reach
            past = f" past the model's changes up to t = {reach:g}" * bool(course.clock.reach)
            raise Withheld(f"the limit is unknown: a long run{past} takes too long")
        window = self._windows[-1]
        _require_no_underflow(course, window.system, window.system.start)
        if (event := self._pending()) is not None:
            line = f" on line {event.span.line}" if event.span else ""
            raise Withheld(f"the limit is unknown: the event{line} comes after the longest run")
        if window.largest[: self._size].max() < _GROWN * course.system.size:
            self._asymptotes = _without_growth(window.system, self._asymptotes)
        if not decided:
            self._asymptotes = self._at_rest(self._asymptotes, last_chance=True)
            doubts += self._last_test()
        return self._result(self._asymptotes, window.end, (), doubts)

    def _read(self, end: float) -> bool:
        """Make a run to `end`, and say whether it decides."""
        course, before = self._course, self._asymptotes
        window = course.window(end)
        found = suggested_asymptotes([*self._windows, window])
        self._windows.append(window)
        found = self._at_rest(held_against_rates(course, window, found), last_chance=False)
        if window.largest[: self._size].max() > _DROWNING * course.system.size:
            pairs = zip(before, found, strict=True)
            found = [a if a.kind == "settles" and b.kind != "grows" else b for a, b in pairs]
        self._asymptotes = found = with_cycles(course, found, window.end)
        if self._pending() or not _is_decided(course, window, before, found):
            return False
        self._left = leaving(course, window, found)
        self._asymptotes = reopened(found, self._left)
        return not self._left.any()

    def _last_test(self) -> list[str]:
        """Where the runs did not decide, what they suggest must still pass the fresh run."""
        course = self._course
        try:
            with time_limit(_SECONDS):
                left = leaving(course, self._windows[-1], self._asymptotes)
        except OutOfTime:
            return []
        self._asymptotes = reopened(self._asymptotes, left)
        if self._left is not None:
            left |= self._left & of_kind(self._asymptotes[: self._size], "undetermined")
        names = abridged(course.shown.among(left))
        return [f"{names} seemed to settle or repeat, but not in a fresh run"] * bool(names)

    def _pending(self) -> Event | None:
        """An event whose test is bound to change, since one side gains on the other for good."""
        values = self._windows[-1].values
        for event, *columns in self._course.tests:
            gaps = values[:, columns[1]] - values[:, columns[0]]
            if (gaps > 0).all() or (gaps < 0).all():
                low, high = (self._asymptotes[at] for at in columns[:: int(np.sign(gaps[0]))])
                if _overtakes(low, high):
                    return event
        return None

    def _at_rest(self, asymptotes: list[Asymptote], last_chance: bool) -> list[Asymptote]:
        """Give the states the values of a lone equilibrium that the runs are closing in on.

        It must be stable and very near. At the `last_chance`, marginal and fairly near will do.
        """
        windows, size = self._windows, self._size
        window, system = windows[-1], windows[-1].system
        if len(windows) < 3 or system.graphs.reads_time or not by_rates_alone(system):
            return asymptotes
        near, largest = 0.05 if last_chance else 1e-3, window.largest[:size]
        wide = np.ptp(window.values[:, :size], axis=0) > 2 * near * largest
        if wide[~system.sinks].any() or (last_chance and UNDETERMINED not in asymptotes[:size]):
            return asymptotes
        search = searches_of(system)[-1]
        point = search.solve(system.start)
        root = None if point is None else located(search, point)
        if root is None or (root.multiplicity < 2 and len(search.neutral_directions(root.point))):
            return asymptotes
        sizes = np.where(root.point != 0, np.abs(root.point), largest + 1e-300)
        first, second, third = (
            (np.abs(each.values[:, :size] - root.point) / sizes)[:, search.moving].max()
            for each in windows[-3:]
        )
        closing = third < 1e-6 or (third < near and third < 0.7 * second < 0.49 * first)
        allowed = ("stable", "marginal")[: 1 + (last_chance or root.multiplicity > 1)]
        if not closing or stability_of(search, root.point, root)[1] not in allowed:
            return asymptotes
        return settled_at(asymptotes, root.point, search.moving)

    def _after_failure(self, error: NumericalError) -> Reading:
        """Close in on the failure, to see whether something had grown out of all bounds by then."""
        course, windows = self._course, self._windows
        reached = windows[-1].end if windows else 0.0
        note, found = f"No run gets further: {error.message}.", None
        try:
            with time_limit(_SECONDS / 2):
                times, values = last_stretch(
                    course, reached, STRETCH * reached or _first_end(course)
                )
                system = windows[-1].system if windows else course.system
                _require_no_underflow(course, system, values[-1, : self._size])
                found = out_of_bounds(course, times, values, self._asymptotes)
        except (OutOfTime, NumericalError):
            pass
        if found is not None:
            return self._result(found, float(times[-1]), (note,), ())
        if all(asymptote is UNDETERMINED for asymptote in self._asymptotes[: self._size]):
            raise Withheld(f"the limit is unknown: {error.message}")
        return self._result(self._asymptotes, reached, (), (f"longer runs fail: {error.message}",))

    def _result(
        self, found: list[Asymptote], end: float, notes: tuple[str, ...], doubts: Sequence[str]
    ) -> Reading:
        course, shown = self._course, self._course.shown
        seen = found[course.columns - len(shown.names) : course.columns]
        for place in () if shown.plain else range(len(seen)):
            parts = [found[at] for at in np.flatnonzero(shown.places == place)]
            if len(parts) == 1 or UNDETERMINED in parts or of_kind(parts, "settles").all():
                seen[place] = summed(parts)
        fates = dict(zip(shown.names, seen, strict=True))
        return Reading(fates, course.setting.start + end, notes, tuple(doubts))


def _first_end(course: Course) -> float:
    """The first run covers the model's own horizon, its clock, and time for a state to move."""
    setting, system = course.setting, course.system
    rates, dt = np.abs(np.nan_to_num(system.jacobian(system.start)).diagonal()), setting.model.dt
    return max(
        replace(setting, until=None).horizon - setting.start,
        2.5 * course.clock.reach,
        16 * dt if dt else 1 / (rates.max() or math.inf),
    )


def _overtakes(low: Asymptote, high: Asymptote) -> bool:
    if low.slope and high.slope:
        return low.slope > high.slope + 1e-6 * abs(high.slope)
    return (low.value == math.inf) != (high.value == -math.inf) and low.value != high.value


def _without_growth(system: System, asymptotes: list[Asymptote]) -> list[Asymptote]:
    """In runs that have not got far, only what gathers up from settled states surely grows."""
    lasting = of_kind(asymptotes, "settles", "cycles")
    if (lasting[: len(system.start)] | system.sinks).all():
        return asymptotes
    return reopened(asymptotes, ~lasting)


def _is_decided(
    course: Course, window: Window, before: Sequence[Asymptote], found: Sequence[Asymptote]
) -> bool:
    size, system = course.size, window.system
    if UNDETERMINED in found[: course.columns]:
        return False
    unbounded = of_kind(found[:size], "grows", "swings")
    if (unbounded & ~system.sinks).any():
        return bool(window.largest[:size][unbounded].max() > _BEYOND_DOUBT * course.system.size)
    # A rate that fades with time may yet stop a sink; one that comes round again does not.
    fades = system.graphs.reads_time and not course.clock.periods
    if fades and any(a.kind == "grows" and a.slope is None for a in found[:size]):
        return False
    pairs = zip(before[: course.columns], found, strict=False)
    if not all(a.kind == b.kind and _same_period(a.period, b.period) for a, b in pairs):
        return False
    longest = max(asymptote.period or 0.0 for asymptote in found)
    return window.end >= _TIME_CONSTANTS * (longest or _slowest_time(system))


def _same_period(first: float | None, second: float | None) -> bool:
    return math.isclose(first or 0.0, second or 0.0, rel_tol=1e-3)


def _slowest_time(system: System) -> float:
    """A run that is shorter than this cannot tell steady growth from slow saturation."""
    slopes = np.nan_to_num(system.jacobian(system.start), posinf=0.0, neginf=0.0)
    values, errors = spectrum(slopes, system.discrete)
    rates = np.abs(margins(values, system.discrete))
    rates = rates[rates > np.maximum(errors, 1e-10 * rates.max())]
    return (system.model.dt or 1.0) / rates.min() if len(rates) else 0.0


def _require_no_underflow(course: Course, system: System, final: np.ndarray) -> None:
    gone = (np.abs(final) < 1e-250) & ~overdrawn(system)
    lost = gone & (course.system.start > 0)
    if not lost.any() or system.graphs.state_switches.any() or system.model.events:
        return
    # What was never there, such as an absent strain, has no remainder.
    gone &= downstream(np.nan_to_num(system.jacobian(final)) != 0, lost)
    found = None if course.clock.periods else spectrum_at(system, final, gone)
    if found is not None and verdict(*found, system.discrete) == "unstable":
        raise Withheld(
            f"the limit is unknown: the run takes {abridged(course.shown.among(lost))} below "
            "the smallest number that it can hold, from where any remainder would grow back"
        )
