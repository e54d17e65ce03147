"""The least period and the range of a lasting cycle, and whether it really lasts.

A length of time is a period if the run, shifted by it, lies on itself. The lengths to try are the
model's own periods, and the times between passes near the top.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote
from episteer.analysis.long_run.course import RTOL, Course

_SAMPLES, _PROBES = 4000, 150
# It has many divisors, so that whole shares of a turn are whole numbers of samples.
_TURN = 5040
_MOST_STEPS = 12_000
_MOST_PASSES, _MOST_MULTIPLES, _MOST_LEADS = 16, 8, 3
# No run is called irregular before it has made so many passes.
_ENOUGH_PASSES = 40
# Mismatches after a shift, as shares of the usual swing.
_REPEATS, _REPEATS_IN_STEPS, _NEARLY = 1e-5, 1e-8, 5e-3
_SAME_RANGE = 1e-4
_MOST_ZOOMED = 10_000


def with_cycles(course: Course, asymptotes: Sequence[Asymptote], end: float) -> list[Asymptote]:
    """Each cycle with its period, or with none if it is irregular, or open if it still changes."""
    found = list(asymptotes)
    left = [at for at in range(course.columns) if found[at].kind == "cycles"]
    # The model's own periods are tried first, since they cost no search.
    if left and len(forced := _forced(course, end)):
        left = _measure(course, found, left, forced, _mismatches(course, forced, end)[1], end)
    irregular = False
    for _ in range(_MOST_LEADS):
        if not left:
            break
        lead = left[0]
        shifts, seasoned = _shifts(course, lead, end)
        early, late = _mismatches(course, shifts, end)
        left = _measure(course, found, left, shifts, late, end)
        irregular = lead in left and seasoned
        if irregular and late[:, lead].min(initial=np.inf) < _NEARLY:
            at = late[:, lead].argmin()
            irregular = not _fades(course, shifts[at], end, lead, early[at, lead], late[at, lead])
        if lead in left and not irregular:
            found[lead] = UNDETERMINED
        left = [column for column in left if column != lead]
    # The rest move along with the last that was examined, and share its verdict.
    return [UNDETERMINED if at in left and not irregular else x for at, x in enumerate(found)]


def _measure(
    course: Course,
    found: list[Asymptote],
    columns: list[int],
    shifts: np.ndarray,
    mismatches: np.ndarray,
    end: float,
) -> list[int]:
    """Enter in `found` those of `columns` that one of `shifts` repeats, and return the others."""
    repeats = mismatches < (_REPEATS_IN_STEPS if course.system.discrete else _REPEATS)
    periods = {at: shifts[repeats[:, at].argmax()] for at in columns if repeats[:, at].any()}
    for period in set(periods.values()):
        own, turns = [at for at in periods if periods[at] == period], _turns(course, period, end)
        for at in own:
            found[at] = _regular(course, found[at], period, *turns[..., at])
        own = [at for at in own if found[at].period]
        lows, highs = _ranges(course, own, period, end, turns[1]).tolist()
        for at, low, high in zip(own, lows, highs, strict=True):
            found[at] = replace(found[at], low=low, high=high)
    return [at for at in columns if at not in periods]


def _mismatch(first: np.ndarray, second: np.ndarray, swing: np.ndarray, axis: int) -> np.ndarray:
    return np.abs(first - second).mean(axis=axis) / np.maximum(swing, 1e-300)


def _swing(values: np.ndarray) -> np.ndarray:
    return np.abs(values - values.mean(axis=0)).mean(axis=0)


def _mismatches(course: Course, shifts: np.ndarray, end: float) -> np.ndarray:
    """For the times before half of `end`, and before `end`: shape (2, shifts, columns)."""
    shares = (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    times = np.array([end / 2, end])[:, None, None] - shares * shifts.max(initial=0.0)
    times = course.on_steps(times)
    values = course.at(times - np.append(0.0, shifts)[:, None])
    return _mismatch(values[:, :1], values[:, 1:], _swing(values[1, 0]), axis=2)


def _forced(course: Course, end: float) -> np.ndarray:
    found = np.unique(np.outer(course.clock.periods, np.arange(1, _MOST_MULTIPLES + 1)))
    if dt := course.setting.model.dt:
        found = found[np.isclose(found / dt, np.round(found / dt), rtol=1e-12)]
    return found[found <= end / 4]


def _shifts(course: Course, column: int, end: float) -> tuple[np.ndarray, bool]:
    """What may be periods of `column`, from the least; and whether it has made many turns."""
    dt = course.setting.model.dt
    times, values = _resolved(course, column, end)
    level = 0.8 * values.max() + 0.2 * values.min()
    ups = np.flatnonzero((values[:-1] < level) & (values[1:] >= level))
    seasoned = len(ups) * end / 2 >= _ENOUGH_PASSES * np.ptp(times)
    forced = _forced(course, end)
    if dt:
        last = values[-1 - np.arange(0, min(_PROBES, len(values) // 2))]
        lags = np.arange(1, len(values) // 2 + 1)
        gaps = _mismatch(values[-1 - np.arange(len(last)) - lags[:, None]], last, _swing(values), 1)
        seen = dt * np.append(lags[gaps < _REPEATS_IN_STEPS][:2], lags[gaps.argmin()])
    else:
        ups = ups[-_MOST_PASSES - 1 :]
        passes = _crossings(course, column, level, times[ups], times[ups + 1])
        seen = passes[-1:] - passes[-2::-1]
    seen = seen[~np.isclose(seen[:, None], forced, rtol=_REPEATS, atol=0).any(axis=1)]
    shifts = np.union1d(seen, forced)
    return shifts[shifts <= end / 4], seasoned


def _resolved(course: Course, column: int, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The longest stretch before `end` on which the samples follow the column's turns."""
    if dt := course.setting.model.dt:
        last = round(end / dt)
        times = dt * np.arange(max(last // 2, last - _MOST_STEPS), last + 1)
        return times, course.at(times)[:, column]
    spans = end / 2 / 4.0 ** np.arange(9)
    jitter = np.random.default_rng(0).uniform(0, 0.9, _SAMPLES)
    stretches = end - spans[:, None] * (np.arange(_SAMPLES) + jitter)[::-1] / _SAMPLES
    if course.columns * stretches.size > 1e7:
        stretches = stretches[:, ::4]
    values = course.at(stretches)[..., column]
    smooth = np.abs(np.diff(values)).mean(axis=1) < 0.05 * _swing(values.T)
    chosen = smooth.argmax() if smooth.any() else -1
    return stretches[chosen], values[chosen]


def _crossings(
    course: Course, column: int, level: float, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """When `column` rises to `level`, by ever closer samples, which also suits a jump."""
    for _ in range(3 if len(before) else 0):
        times = np.linspace(before, after, 129, axis=1)
        rises = np.maximum((course.at(times)[..., column] >= level).argmax(axis=1), 1)
        before, after = (times[np.arange(len(times)), at] for at in (rises - 1, rises))
    return after


def _turns(course: Course, period: float, end: float) -> np.ndarray:
    """One turn before half of `end`, and one before `end`: shape (2, samples, columns).

    This run has another tolerance, so a cycle that the solver's errors make does not last.
    """
    return course.at(np.array([[end / 2], [end]]) - _back(course, period), RTOL / 10)


def _back(course: Course, period: float) -> np.ndarray:
    dt = course.setting.model.dt
    back = dt * np.arange(round(period / dt)) if dt else period * (np.arange(_TURN) + 0.3) / _TURN
    return back[::-1]


def _ranges(
    course: Course, columns: list[int], period: float, end: float, turn: np.ndarray
) -> np.ndarray:
    """The least and the largest value of each column, by closer samples around those of `turn`."""
    signs, own = np.array([[-1.0], [1.0]]), turn[:, columns]
    best = np.array([own.min(axis=0), own.max(axis=0)])
    if course.system.discrete or not 0 < len(columns) * course.columns <= _MOST_ZOOMED:
        return best
    middles = end - _back(course, period)[[own.argmin(axis=0), own.argmax(axis=0)]]
    for reach in period / _TURN / 50.0 ** np.arange(3):
        times = middles[..., None] + np.linspace(-reach, reach, 101)
        values = course.at(times, RTOL / 10)[:, np.arange(len(columns)), :, columns]
        values = np.moveaxis(values, 0, 1) * signs[..., None]
        middles = np.take_along_axis(times, values.argmax(axis=2)[..., None], axis=2)[..., 0]
    return values.max(axis=2) * signs


def _regular(
    course: Course, cycle: Asymptote, period: float, early: np.ndarray, late: np.ndarray
) -> Asymptote:
    """A turn may hold several alike. If they differ, that must last as the range does."""
    discrete = course.system.discrete
    slack = _SAME_RANGE * np.ptp(late) + _missed(late, discrete)
    if abs(np.ptp(early) - np.ptp(late)) > slack:
        return UNDETERMINED
    parts = 1
    for count in (count for count in range(2, 61) if not len(late) % count):
        before, now = (
            _mismatch(turn, np.roll(turn, len(turn) // count), _swing(late), 0)
            for turn in (early, late)
        )
        if now < (_REPEATS_IN_STEPS if discrete else _REPEATS):
            parts = count
        elif now < 0.1 and now < 0.9 * before:
            return UNDETERMINED
    return replace(cycle, period=float(period / parts))


def _fades(course: Course, shift: float, end: float, at: int, before: float, now: float) -> bool:
    """Whether a run that nearly repeats is still closing in on a cycle, or on rest."""
    early, late = _turns(course, shift, end)[..., at]
    slack = max(_SAME_RANGE, 3 * now) * np.ptp(late) + _missed(late, course.system.discrete)
    return bool(now < 0.7 * before or abs(np.ptp(early) - np.ptp(late)) > slack)


def _missed(turn: np.ndarray, discrete: bool) -> float:
    """How much of the range can lie between samples, as it does at a kink."""
    steps = np.abs(np.diff(turn, prepend=turn[0], append=turn[-1]))
    beside = sum(steps[at : at + 2].max() for at in (turn.argmin(), turn.argmax()))
    return 0.0 if discrete else float(min(beside, 0.01 * np.ptp(turn)))
