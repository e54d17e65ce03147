"""What had become of the states where the runs of a model can go no further."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from episteer.analysis.dynamics.time_limit import OutOfTime
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote
from episteer.analysis.long_run.course import Course
from episteer.errors import NumericalError

_HALVINGS = 48
_SAMPLES = 400
_HUGE = 1e6


def last_stretch(course: Course, reached: float, failed: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and columns from the start to just before the failure, closer towards the end."""
    last = None
    with suppress(OutOfTime):
        for _ in range(_HALVINGS):
            middle = (reached + failed) / 2
            try:
                last, reached = course.at(np.array([middle]))[0], middle
            except NumericalError:
                failed = middle
    shares = np.concatenate([np.linspace(0, 1, _SAMPLES), 1 - np.geomspace(1e-9, 1, _SAMPLES)])
    times = np.unique(course.on_steps(reached * shares))
    values = course.at(times)
    # A run to other times blows up a little earlier or later, and so has not come as near.
    values[-1] = values[-1] if last is None else last
    return times, values


def out_of_bounds(
    course: Course, times: np.ndarray, values: np.ndarray, asymptotes: Sequence[Asymptote]
) -> list[Asymptote] | None:
    """None if no state had grown out of all bounds."""
    huge = np.abs(values[-1]) > _HUGE * np.maximum(np.abs(values[0]), max(course.system.size, 1.0))
    if not huge[: course.size].any():
        return None
    found = [asymptote if asymptote.kind == "settles" else UNDETERMINED for asymptote in asymptotes]
    for column in np.flatnonzero(huge).tolist():
        own = values[:, column]
        # Only once it has left its earlier range do its turns count.
        outside = own[np.abs(own) > 10 * max(np.abs(own[times <= times[-1] / 2]).max(), 0.0)]
        if np.count_nonzero(np.diff(np.sign(outside))) > 1:
            found[column] = Asymptote("swings", math.nan)
        elif own[0] > 0 > own[-1]:
            gone = int((own <= 0).argmax())
            found[column] = _collapse(course, column, *times[gone - 1 : gone + 1])
        else:
            found[column] = Asymptote("grows", math.copysign(math.inf, own[-1]))
    return found


def _collapse(course: Course, column: int, before: float, after: float) -> Asymptote:
    with suppress(NumericalError, OutOfTime):
        for _ in range(3):
            times = course.on_steps(np.linspace(before, after, 101))
            gone = max(1, int((course.at(times)[:, column] <= 0).argmax()))
            before, after = times[gone - 1 : gone + 1]
    return Asymptote("collapses", -math.inf, zero_at=course.setting.start + float(after))
