"""Two runs side by side, such as the linear and the true one, and when they part."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.setting import MOST_ZOOMS, Setting, crossing, series_of
from episteer.analysis.dynamics.spectra import transition
from episteer.analysis.linear.affine import Affine
from episteer.model.parts import Kind
from episteer.progress import checkpoint
from episteer.results import Record
from episteer.simulation.run import Run

PARTING = 0.1
_FLOOR = 0.01
_ROWS_BEFORE_PARTING = 40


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
    first, second = (v[np.searchsorted((t[:-1] + t[1:]) / 2, time)] for t, v in (reference, other))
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
        (crossing(time, gaps[:, state] - PARTING, parted[0], discrete), state)
        for state in np.flatnonzero(gaps[parted[0]] > PARTING)
    )
    return Comparison(labels, states, *reference, *other, moment, states[state])


def against_linear(setting: Setting, run: Run, affine: Affine) -> Comparison:
    """The linear form from the same start, under the same inputs.

    Runs that part early in a long horizon are compared again on closer times.
    """
    found = _against_linear(setting, run, affine)
    for _ in range(MOST_ZOOMS):
        row = np.searchsorted(run.time, np.inf if found.parts_at is None else found.parts_at)
        if row >= min(_ROWS_BEFORE_PARTING, len(run.time)):
            break
        end = min(run.time[0] + 4 * (run.time[row] - run.time[0]), run.time[-1])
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
