"""The period and the range of a lasting cycle, and whether it really lasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote

_SAMPLES = 4000
_SAME_RANGE = 1e-4


def with_cycles(setting: Setting, asymptotes: Sequence[Asymptote], end: float) -> list[Asymptote]:
    """A regular cycle must have at `end` the range that it had at half that time.

    Otherwise it is a swing that fades or builds up slowly, and its asymptote is still open.
    """
    cycling = np.flatnonzero([asymptote.kind == "cycles" for asymptote in asymptotes])
    found = list(asymptotes)
    if not len(cycling):
        return found
    periods = _periods(setting, cycling, end)
    longest = max(filter(None, periods), default=None)
    if longest is None:
        return found
    early, late = _turns(setting, longest, end)
    for state, period in zip(cycling.tolist(), periods, strict=True):
        if period:
            low, high = float(late[:, state].min()), float(late[:, state].max())
            slack = _SAME_RANGE * (high - low) + _missed(late[:, state], setting.model.discrete)
            lasts = abs(np.ptp(early[:, state]) - (high - low)) <= slack
            cycle = replace(asymptotes[state], period=period, low=low, high=high)
            found[state] = cycle if lasts else UNDETERMINED
    return found


def _missed(turn: np.ndarray, discrete: bool) -> float:
    """How much of the range can lie between samples, as it does at a kink."""
    steps = np.abs(np.diff(turn, prepend=turn[0], append=turn[-1]))
    beside = sum(steps[at : at + 2].max() for at in (turn.argmin(), turn.argmax()))
    return 0.0 if discrete else float(min(beside, 0.01 * np.ptp(turn)))


def _turns(setting: Setting, period: float, end: float) -> list[np.ndarray]:
    """The states over one turn before half of `end`, and over one before `end`."""
    dt = setting.model.dt
    back = np.arange(round(period / dt), -1, -1) * dt if dt else np.linspace(period, 0, _SAMPLES)
    times = setting.on_steps(np.concatenate([end / 2 - back, end - back]))
    return np.split(setting.states_of(setting.run(times, rtol=1e-10)), 2)


def _periods(setting: Setting, states: np.ndarray, end: float) -> list[float | None]:
    dt = setting.model.dt
    if dt:
        last = round(end / dt)
        run = setting.run(dt * np.arange(max(last // 2, last - _SAMPLES), last))
        return [_lag(values, dt) for values in setting.states_of(run)[:, states].T]
    found: list[float | None] = [None] * len(states)
    for span in end / 2 / 8.0 ** np.arange(6):
        times = np.linspace(end - span, end, _SAMPLES)
        columns = setting.states_of(setting.run(times, rtol=1e-10))[:, states].T
        found = [known or _period(times, own) for known, own in zip(found, columns, strict=True)]
        resolved = np.abs(np.diff(columns)).mean(axis=1) < 0.002 * np.ptp(columns, axis=1)
        if all(found) or resolved.all():
            break
    return found


def _lag(values: np.ndarray, dt: float) -> float | None:
    for lag in range(1, len(values) // 2):
        if np.abs(values[lag:] - values[:-lag]).max() < 1e-6 * np.ptp(values):
            return lag * dt
    return None


def _period(times: np.ndarray, values: np.ndarray) -> float | None:
    """The time between passes near the top, if they are well sampled and all alike.

    A cycle may come near the top more than once in a turn, as a doubled one does.
    """
    level = values - (0.8 * values.max() + 0.2 * values.min())
    ups = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))
    if len(ups) > len(times) / 50:
        return None
    passes = times[ups] - level[ups] / (level[ups + 1] - level[ups]) * (times[1] - times[0])
    for lag in range(1, min(9, len(passes) // 2)):
        gaps = passes[lag:] - passes[:-lag]
        if np.ptp(gaps) < 0.005 * gaps.mean():
            return float(gaps.mean())
    return None
