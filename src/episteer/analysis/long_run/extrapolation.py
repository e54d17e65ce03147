"""What a few runs, each longer than the last, suggest about the asymptote of each state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.system import System
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote

STRETCH = 4.0
_STEADY = 1e-7


@dataclass(frozen=True)
class Window:
    """The second half of a run. `values` has shape (times, columns); see `Course`.

    `largest` is each column's size over the whole run, and `system` starts where the run ends.
    """

    times: np.ndarray
    values: np.ndarray
    largest: np.ndarray
    system: System

    @property
    def end(self) -> float:
        return float(self.times[-1])


def suggested_asymptotes(windows: Sequence[Window]) -> list[Asymptote]:
    largest = np.max([window.largest for window in windows], axis=0)
    return [_asymptote(windows[-4:], state, size) for state, size in enumerate(largest)]


def _asymptote(windows: Sequence[Window], state: int, largest: float) -> Asymptote:
    series = [window.values[:, state] for window in windows]
    last = series[-1]
    vanished = np.abs(last).max() <= 1e-11 * largest and abs(last[-1]) <= 2 * np.abs(last[:9]).max()
    if vanished or np.ptp(last) <= _STEADY * abs(last[-1]):
        return Asymptote("settles", 0.0 if vanished else float(last[-1]))
    if len(series) < 3:
        return UNDETERMINED
    rising = all(b.min() > a.max() for a, b in itertools.pairwise(series))
    falling = all(b.max() < a.min() for a, b in itertools.pairwise(series))
    if rising or falling:
        return _trend(windows, series, largest)
    if (np.diff(last) >= 0).all() or (np.diff(last) <= 0).all():
        return UNDETERMINED
    first, second, third = (float(np.ptp(values)) for values in series[-3:])
    if abs(third - second) < 0.1 * third and abs(third - first) < 0.2 * third:
        return Asymptote("cycles", math.nan, low=float(last.min()), high=float(last.max()))
    widening = third > 1.5 * second > 2.25 * first and third > largest / 2
    return Asymptote("swings", math.nan) if widening else UNDETERMINED


def _trend(windows: Sequence[Window], series: Sequence[np.ndarray], largest: float) -> Asymptote:
    """The gains from one run to the next keep up for what grows, and shrink for what settles."""
    finals = np.array([values[-1] for values in series])
    gains = np.diff(finals)
    ratios = gains[1:] / gains[:-1]
    if (ratios >= 0.99).all():
        return _growth(windows[-1].times, series[-1], math.copysign(math.inf, gains[-1]))
    if len(ratios) < 2 or (ratios > 0.9).any():
        return UNDETERMINED
    # Aitken's extrapolation, for an approach as slow as a power of t.
    earlier, limit = finals[2:] + gains[1:] * ratios / (1 - ratios)
    if abs(limit - earlier) > _STEADY * largest:
        return UNDETERMINED
    return Asymptote("settles", float(limit) if abs(limit) > 10 * _STEADY * largest else 0.0)


def _growth(times: np.ndarray, values: np.ndarray, limit: float) -> Asymptote:
    """With its slope or its factor, if the whole window keeps to one."""
    if (slope := _straight(times, values)) is not None:
        return Asymptote("grows", limit, slope=slope)
    rate = _straight(times, np.log(np.abs(values))) if values.all() else None
    return Asymptote("grows", limit, factor=None if rate is None else math.exp(min(rate, 709)))


def _straight(times: np.ndarray, values: np.ndarray) -> float | None:
    slope = float((values[-1] - values[0]) / (times[-1] - times[0]))
    gaps = values - values[0] - slope * (times - times[0])
    return slope if np.abs(gaps).max() <= 1e-7 * np.ptp(values) else None
