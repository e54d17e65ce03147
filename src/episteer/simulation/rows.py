"""The times of a run's rows, when they are not listed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model import limits
from episteer.simulation.experiment import (
    Experiment,
    check_result_size,
    given_times,
    regular_times,
    whole_number,
)

_ROWS_IF_LONG = 1000
# Log-spaced rows begin one unit of time after the start, or this share of the horizon if sooner.
_FIRST_SHARE = 1e-6


def even_rows(experiment: Experiment, step: float | None) -> np.ndarray:
    """Where a row at every unit of time would not fit, the default is a round step that does."""
    model, span = experiment.model, experiment.end - experiment.start
    unit, numbers = model.dt or 1.0, max(1, len(model.states)) * (experiment.runs or 1)
    too_many = span / unit * numbers > limits.MAX_RESULT_NUMBERS
    if step is None and too_many and span / unit > _ROWS_IF_LONG:
        least = span / unit / _ROWS_IF_LONG
        power = 10.0 ** math.floor(math.log10(least))
        step = unit * next(x * power for x in (1, 2, 5, 10) if x * power >= least)
    return regular_times(model, experiment.start, experiment.end, step)


def log_spaced_rows(experiment: Experiment, count: Any) -> np.ndarray:
    """The start, and `count` rows whose time since then grows by a steady factor."""
    count = whole_number(count, "log_rows", least=2)
    check_result_size(count)
    model, start, end = experiment.model, experiment.start, experiment.end
    if end == start:
        raise UsageError("log-spaced rows need a horizon after the start")
    span = end - start
    if model.dt is None:
        since = np.geomspace(min(1.0, span * _FIRST_SHARE), span, count)
    else:
        since = np.rint(np.geomspace(1.0, span / model.dt, count)) * model.dt
    times = np.concatenate(
        [[start], np.minimum(start + since[since < span * (1 - 1e-12)], end), [end]]
    )
    return given_times(model, np.unique(times), start)
