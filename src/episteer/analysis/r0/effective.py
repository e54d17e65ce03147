"""The effective R along a run, and the moment when it falls below 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.setting import MOST_ZOOMS, Setting, crossing
from episteer.analysis.r0.reproduction import effective_along
from episteer.results import Record
from episteer.simulation.run import Run


@dataclass(frozen=True)
class EffectiveR(Record):
    """The effective R along the run, and when it first falls below 1, if it does."""

    time: np.ndarray
    values: np.ndarray
    below_one_at: float | None


def effective_of(setting: Setting, run: Run) -> EffectiveR:
    """Rows are added where R falls below 1, so that the moment is right for any horizon."""
    time, values = run.time, effective_along(setting.system, run)
    for zoom in range(MOST_ZOOMS + 1):
        falls = np.flatnonzero((values[:-1] >= 1) & (values[1:] < 1))
        if not len(falls):
            return EffectiveR(time, values, None)
        before, after = time[falls[0] : falls[0] + 2]
        between = np.setdiff1d(setting.on_steps(np.linspace(before, after, 9)), time)
        close = after - before < 1e-3 * after and not run.model.discrete
        if close or not len(between) or zoom == MOST_ZOOMS:
            break
        fresh = effective_along(setting.system, run.resampled(between))
        time, values = (
            np.insert(time, falls[0] + 1, between),
            np.insert(values, falls[0] + 1, fresh),
        )
    return EffectiveR(time, values, crossing(time, 1 - values, falls[0] + 1, run.model.discrete))
