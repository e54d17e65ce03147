"""What the analysis follows over time: the effective R, and the linear run beside the true one."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from episteer.analysis.affine import Affine
from episteer.analysis.linear_limit import transition
from episteer.analysis.reproduction import effective_along
from episteer.analysis.results import Result
from episteer.analysis.setting import Setting, series_of
from episteer.model.parts import Kind
from episteer.simulation.run import Run

PARTING = 0.1
_FLOOR = 0.01


@dataclass(frozen=True)
class Effective(Result):
    """The effective R along the run, and when it first falls below 1, if it does."""

    time: np.ndarray
    values: np.ndarray
    below_one_at: float | None


@dataclass(frozen=True)
class Comparison(Result):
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


def effective_of(setting: Setting, run: Run) -> Effective:
    values = effective_along(setting.system, run)
    falls = np.flatnonzero((values[:-1] >= 1) & (values[1:] < 1))
    crossing = (
        _crossing(run.time, 1 - values, falls[0] + 1, run.model.discrete) if len(falls) else None
    )
    return Effective(run.time, values, crossing)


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
) -> Comparison:
    """One of the two runs must have a row at each of the other's times."""
    time = min(reference[0], other[0], key=len)
    first, second = (v[np.abs(t[:, None] - time).argmin(axis=0)] for t, v in (reference, other))
    so_far = np.maximum.accumulate(np.abs(first), axis=0)
    # A state that starts at zero would otherwise part at once, by a tenth of nothing.
    sizes = np.maximum(so_far, np.maximum(_FLOOR * so_far[-1], 1e-9 * so_far[-1].max()))
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(
            np.abs(second - first) / np.maximum(sizes, 1e-300), nan=np.inf, posinf=np.inf
        )
    parted = np.flatnonzero(gaps.max(axis=1) > PARTING)
    if not len(parted):
        return Comparison(labels, states, *reference, *other, None, None)
    state = int(gaps[parted[0]].argmax())
    moment = _crossing(time, gaps[:, state] - PARTING, parted[0], discrete)
    return Comparison(labels, states, *reference, *other, moment, states[state])


def against_linear(setting: Setting, run: Run, affine: Affine) -> Comparison:
    """The linear form from the same start, under the same inputs."""
    system, size = setting.system, len(affine.start)
    change = np.zeros((affine.dynamics.shape[1],) * 2)
    change[:size] = affine.dynamics
    change[:size, :size] -= system.discrete * np.eye(size)
    ahead = functools.cache(lambda gap: transition(change, affine.dt, gap)[:size])
    true, levels = setting.states_of(run), series_of(system, run, Kind.INPUT)
    rows = [true[0]]
    with np.errstate(all="ignore"):
        for gap, held in zip(np.diff(run.time), levels, strict=False):
            rows.append(ahead(float(f"{gap:.12g}")) @ np.concatenate([rows[-1], held, [1.0]]))
    runs = (run.time, true), (run.time, np.array(rows))
    return compared(("true", "linear"), system.states, *runs, system.discrete)
