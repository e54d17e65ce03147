"""What the analysis follows over time: the effective R, the linear run, a population's profile."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from episteer.analysis.affine import Affine
from episteer.analysis.linear_limit import projection, transition
from episteer.analysis.long_run import has_closed_form, is_steady
from episteer.analysis.r0.reproduction import effective_along
from episteer.analysis.setting import Setting, series_of
from episteer.model.parts import Kind
from episteer.progress import checkpoint
from episteer.results import Record
from episteer.simulation.run import Run

PARTING = 0.1
_FLOOR = 0.01
_MOST_ZOOMS = 6
_ROWS_BEFORE_PARTING = 40
_SNAPSHOTS = (0.0, 0.1, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class Effective(Record):
    """The effective R along the run, and when it first falls below 1, if it does."""

    time: np.ndarray
    values: np.ndarray
    below_one_at: float | None


@dataclass(frozen=True)
class Comparison(Record):
    """Two runs of the same states, with shape (times, states).

    They part when a state differs by a tenth of the largest size that it has had so far.
    """

    labels: tuple[str, str]
    states: tuple[str, ...]
    time: np.ndarray
    reference: np.ndarray
    other_time: np.ndarray
    other: np.ndarray
    parts_at: float | None
    parts_in: str | None

    _hidden = ("time", "reference", "other_time", "other", "states")


@dataclass(frozen=True)
class Profile(Record):
    """The states at a few times up to the horizon, with shape (times, states)."""

    time: np.ndarray
    values: np.ndarray


def profile_of(setting: Setting) -> Profile:
    times = np.unique(setting.on_steps(setting.horizon * np.array(_SNAPSHOTS)))
    if is_steady(setting) and has_closed_form(setting.system):
        rows = np.array([projection(setting.system, time) for time in times])
        finite = np.isfinite(rows).all(axis=1)
        return Profile(times[finite], rows[finite])
    return Profile(times, setting.states_of(setting.run(times)))


def effective_of(setting: Setting, run: Run) -> Effective:
    """Rows are added where R falls below 1, so that the moment is right for any horizon."""
    time, values = run.time, effective_along(setting.system, run)
    for zoom in range(_MOST_ZOOMS + 1):
        falls = np.flatnonzero((values[:-1] >= 1) & (values[1:] < 1))
        if not len(falls):
            return Effective(time, values, None)
        before, after = time[falls[0] : falls[0] + 2]
        between = np.setdiff1d(setting.on_steps(np.linspace(before, after, 9)), time)
        close = after - before < 1e-3 * after and not run.model.discrete
        if close or not len(between) or zoom == _MOST_ZOOMS:
            break
        fresh = effective_along(setting.system, run.resampled(between))
        time, values = (
            np.insert(time, falls[0] + 1, between),
            np.insert(values, falls[0] + 1, fresh),
        )
    return Effective(time, values, _crossing(time, 1 - values, falls[0] + 1, run.model.discrete))


def _crossing(time: np.ndarray, excess: np.ndarray, row: int, discrete: bool) -> float:
    """When `excess` passes zero on its way to `row`."""
    if discrete or row == 0 or not np.isfinite(excess[row]):
        return float(time[row])
    return float(np.interp(0.0, excess[row - 1 : row + 1], time[row - 1 : row + 1]))


def compared(
    labels: tuple[str, str],
    states: tuple[str, ...],
    reference: tuple[np.ndarray, np.ndarray],
    other: tuple[np.ndarray, np.ndarray],
    discrete: bool,
    overall: bool = False,
) -> Comparison:
    """One of the two runs must have a row at each of the other's times.

    If `overall`, a gap is measured against the state's largest size in the whole run.
    """
    time = min(reference[0], other[0], key=len)
    first, second = (v[np.abs(t[:, None] - time).argmin(axis=0)] for t, v in (reference, other))
    so_far = np.maximum.accumulate(np.abs(first), axis=0)
    # A state that starts at zero would otherwise part at once, by a tenth of nothing.
    floor = np.where(so_far[0] > 0, 0.0, np.maximum(_FLOOR * so_far[-1], 1e-9 * so_far[-1].max()))
    floor = np.maximum(floor, overall * so_far[-1])
    with np.errstate(all="ignore"):
        gaps = np.abs(second - first) / np.maximum(np.maximum(so_far, floor), 1e-300)
    gaps = np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)
    parted = np.flatnonzero(gaps.max(axis=1) > PARTING)
    if not len(parted):
        return Comparison(labels, states, *reference, *other, None, None)
    moment, state = min(
        (_crossing(time, gaps[:, state] - PARTING, parted[0], discrete), state)
        for state in np.flatnonzero(gaps[parted[0]] > PARTING)
    )
    return Comparison(labels, states, *reference, *other, moment, states[state])


def against_linear(setting: Setting, run: Run, affine: Affine) -> Comparison:
    """The linear form from the same start, under the same inputs.

    Runs that part early in a long horizon are compared again on closer times.
    """
    found = _against_linear(setting, run, affine)
    for _ in range(_MOST_ZOOMS):
        row = np.searchsorted(run.time, found.parts_at or np.inf)
        if row >= min(_ROWS_BEFORE_PARTING, len(run.time)):
            break
        end = min(4 * run.time[row], run.time[-1])
        early = setting.grid(8 * _ROWS_BEFORE_PARTING, end)
        times = np.union1d(early, run.time[run.time > end])
        if len(times) <= len(run.time):
            break
        run = run.resampled(times)
        found = _against_linear(setting, run, affine)
    return found


def _against_linear(setting: Setting, run: Run, affine: Affine) -> Comparison:
    system, size = setting.system, len(affine.start)
    change = np.zeros((affine.dynamics.shape[1],) * 2)
    change[:size] = affine.dynamics
    change[:size, :size] -= system.discrete * np.eye(size)
    ahead = functools.lru_cache(4)(lambda gap: transition(change, affine.dt, gap)[:size])
    true, levels = setting.states_of(run), series_of(system, run, Kind.INPUT)
    rows = [true[0]]
    with np.errstate(all="ignore"):
        for gap, held in zip(np.diff(run.time), levels, strict=False):
            checkpoint()
            rows.append(ahead(float(f"{gap:.10g}")) @ np.concatenate([rows[-1], held, [1.0]]))
    runs = (run.time, true), (run.time, np.array(rows))
    return compared(("true", "linear"), system.states, *runs, system.discrete)
