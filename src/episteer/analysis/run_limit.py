"""Where a model ends up, read from ever longer runs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from episteer.analysis.budget import OutOfTime, time_limit
from episteer.analysis.fates import Fate
from episteer.analysis.links import block
from episteer.analysis.results import chosen, listed
from episteer.analysis.setting import Setting
from episteer.analysis.spectra import margins, spectrum, verdict
from episteer.analysis.system import NotApplicable
from episteer.errors import NumericalError

_STRETCH = 4.0
_MOST_RUNS = 12
_SAMPLES = 1200
_SECONDS = 6.0
_STEADY = 1e-7
_TIME_CONSTANTS = 20.0
_UNKNOWN = Fate("undetermined", math.nan)


@dataclass(frozen=True)
class _Window:
    """The second half of a run. `values` has shape (times, states)."""

    times: np.ndarray
    values: np.ndarray
    largest: np.ndarray

    @property
    def end(self) -> float:
        return float(self.times[-1])


def run_fates(setting: Setting) -> tuple[list[Fate], float, list[str]]:
    """Each state's fate, the time up to which the model was run, and caveats."""
    windows: list[_Window] = []
    fates, notes = [_UNKNOWN] * len(setting.system.start), []
    try:
        with time_limit(_SECONDS):
            for window in _windows(setting, windows):
                before, fates = fates, _judge(windows, fates)
                agreed = all(
                    a.kind == b.kind != _UNKNOWN.kind for a, b in zip(before, fates, strict=True)
                )
                if agreed and window.end >= _TIME_CONSTANTS * _slowest_time(setting, window):
                    break
            _require_no_underflow(setting, windows[-1])
            fates = _with_periods(setting, fates, windows[-1].end)
    except OutOfTime:
        if not windows:
            raise NotApplicable("the limit is unknown: a long run takes too long") from None
        notes.append("Longer runs would take too long; a slower change could still come.")
    except NumericalError as error:
        return _after_failure(setting, windows, fates, error)
    return fates, windows[-1].end, notes


def _windows(setting: Setting, found: list[_Window]) -> Iterator[_Window]:
    own = setting.model.until or setting.horizon
    first = max(min(setting.horizon, own), 2 * setting.switch_times.max(initial=0.0))
    for count in range(_MOST_RUNS):
        found.append(_window(setting, first * _STRETCH**count))
        yield found[-1]


def _window(setting: Setting, end: float) -> _Window:
    # Uneven times, so that no cycle is sampled always at the same phase.
    samples = min(_SAMPLES, 200_000 // len(setting.system.start))
    shares = np.append(np.random.default_rng(0).uniform(0.5, 1.0, samples), [0.5, 1.0])
    times = np.concatenate([np.geomspace(1e-4, 0.4, 40), shares]) * end
    dt = setting.model.dt
    times = np.unique(np.round(times / dt) * dt if dt else times)
    values = setting.states_of(setting.run(times, rtol=1e-10))
    largest = np.maximum(np.abs(values).max(axis=0), np.abs(setting.system.start))
    late = times >= 0.45 * times[-1]
    return _Window(times[late], values[late], largest)


def _judge(windows: list[_Window], before: list[Fate]) -> list[Fate]:
    largest = np.max([window.largest for window in windows], axis=0)
    ends = [window.end for window in windows[-4:]]
    return [
        _fate([window.values[:, state] for window in windows[-4:]], ends, largest[state])
        for state in range(len(before))
    ]


def _fate(series: list[np.ndarray], ends: list[float], largest: float) -> Fate:
    last = series[-1]
    vanished = np.abs(last).max() <= 1e-11 * largest and abs(last[-1]) <= 2 * np.abs(last[:9]).max()
    if vanished or np.ptp(last) <= _STEADY * abs(last[-1]):
        return Fate("settles", 0.0 if vanished else float(last[-1]))
    if len(series) < 3:
        return _UNKNOWN
    ranges = [float(np.ptp(values)) for values in series[-3:]]
    rising = all(b.min() > a.max() for a, b in zip(series, series[1:], strict=False))
    falling = all(b.max() < a.min() for a, b in zip(series, series[1:], strict=False))
    if rising or falling:
        return _trend([float(values[-1]) for values in series], ends, largest)
    if (
        abs(ranges[2] - ranges[1]) < 0.03 * ranges[2]
        and abs(ranges[2] - ranges[0]) < 0.1 * ranges[2]
    ):
        return Fate("cycles", math.nan, low=float(last.min()), high=float(last.max()))
    return Fate("swings", math.nan) if ranges[2] > 1.5 * ranges[1] > 2.25 * ranges[0] else _UNKNOWN


def _trend(finals: list[float], ends: list[float], largest: float) -> Fate:
    """The gains from one run to the next keep up for what grows, and shrink for what settles."""
    gains = np.diff(finals)
    ratios = gains[1:] / gains[:-1]
    if (ratios >= 0.99).all():
        straight = abs(ratios[-1] - _STRETCH) < 0.01 * _STRETCH
        slope = float(gains[-1] / (ends[-1] - ends[-2])) if straight else None
        return Fate("grows", math.copysign(math.inf, gains[-1]), slope=slope)
    if len(ratios) < 2 or (ratios > 0.9).any():
        return _UNKNOWN
    # Aitken's extrapolation, for an approach as slow as a power of t.
    earlier, limit = finals[2:] + gains[1:] * ratios / (1 - ratios)
    if abs(limit - earlier) > _STEADY * largest:
        return _UNKNOWN
    return Fate("settles", float(limit) if abs(limit) > 10 * _STEADY * largest else 0.0)


def _slowest_time(setting: Setting, window: _Window) -> float:
    """A run that is shorter than this cannot tell steady growth from slow saturation."""
    system = setting.system_at(window.end)
    slopes = np.nan_to_num(system.jacobian(window.values[-1]), posinf=0.0, neginf=0.0)
    values, errors = spectrum(slopes, system.discrete)
    rates = np.abs(margins(values, system.discrete))
    rates = rates[rates > np.maximum(errors, 1e-10 * rates.max())]
    return (setting.model.dt or 1.0) / rates.min() if len(rates) else 0.0


def _require_no_underflow(setting: Setting, window: _Window) -> None:
    system, final = setting.system_at(window.end), window.values[-1]
    lost = (np.abs(final) < 1e-250) & (system.start > 0)
    if system.discrete or system.graphs.state_switches.any() or system.model.events:
        return
    slopes = block(system.jacobian(final), lost)
    if (
        lost.any()
        and np.isfinite(slopes).all()
        and verdict(*spectrum(slopes, False), False) == "unstable"
    ):
        raise NotApplicable(
            f"the limit is unknown: {listed(chosen(system.states, lost))} sinks below the smallest "
            "number that a run can hold, and in exact arithmetic would come back"
        )


def _with_periods(setting: Setting, fates: list[Fate], end: float) -> list[Fate]:
    if all(fate.kind != "cycles" for fate in fates):
        return fates
    dt, first = setting.model.dt, [fate.kind for fate in fates].index("cycles")
    period = None
    for span in (end / 2, end / 32, end / 512):
        steps = np.arange(max(0, round(end / (dt or 1)) - 4000), round(end / (dt or 1)))
        times = dt * steps if dt else np.linspace(end - span, end, 4000)
        values = setting.states_of(setting.run(times, rtol=1e-10))[:, first]
        period = _discrete_period(values, dt) if dt else _period(times, values)
        if period or dt:
            break
    return [replace(fate, period=period) if fate.kind == "cycles" else fate for fate in fates]


def _discrete_period(values: np.ndarray, dt: float) -> float | None:
    late = values[len(values) // 2 :]
    for lag in range(1, len(late) // 2):
        if np.abs(late[lag:] - late[:-lag]).max() < 1e-6 * np.ptp(late):
            return lag * dt
    return None


def _period(times: np.ndarray, values: np.ndarray) -> float | None:
    """The time between passes near the top, if they are well sampled and all alike."""
    level = values - (0.9 * values.max() + 0.1 * values.min())
    ups = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))
    if not 4 <= len(ups) <= len(times) / 50:
        return None
    passes = times[ups] - level[ups] / (level[ups + 1] - level[ups]) * (times[1] - times[0])
    gaps = np.diff(passes)
    return float(gaps.mean()) if np.ptp(gaps) < 0.01 * gaps.mean() else None


def _after_failure(
    setting: Setting, windows: list[_Window], fates: list[Fate], error: NumericalError
) -> tuple[list[Fate], float, list[str]]:
    """Close in on the failure, to see whether something had grown out of all bounds by then."""
    reached = windows[-1].end if windows else 0.0
    failed, dt = _STRETCH * reached or setting.horizon, setting.model.dt
    final = setting.system.start
    try:
        with time_limit(_SECONDS / 3):
            for _ in range(30):
                middle = (reached + failed) / 2
                try:
                    run = setting.run([dt * round(middle / dt) if dt else middle])
                    reached, final = middle, setting.states_of(run)[-1]
                except NumericalError:
                    failed = middle
    except OutOfTime:
        pass
    huge = np.abs(final) > 1e6 * max(setting.system.size, 1.0)
    note = f"No run gets further: {error.message}."
    if not huge.any():
        if all(fate is _UNKNOWN for fate in fates):
            raise NotApplicable(f"the limit is unknown: {error.message}")
        return fates, windows[-1].end, [note]
    signs = np.sign(windows[-1].values if windows else final[None])
    steady = (signs == np.sign(final)).all(axis=0)
    grown = [
        Fate("grows", math.copysign(math.inf, x)) if s else Fate("swings", math.nan)
        for x, s in zip(final, steady, strict=True)
    ]
    kept = [fate if fate.kind == "settles" else _UNKNOWN for fate in fates]
    return [g if big else k for g, k, big in zip(grown, kept, huge, strict=True)], reached, [note]
