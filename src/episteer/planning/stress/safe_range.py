"""The stretches of one varied name over which a plan holds, with their ends located."""

from __future__ import annotations

import numpy as np

from episteer.planning import tuning
from episteer.planning.problem.problem import Cases
from episteer.planning.problem.uncertainty import UncertaintySet
from episteer.planning.stress.evaluation import Evaluation, Verdicts
from episteer.progress import announce

_MOST_STRETCHES = 50
# An end lies where the limit is reached, and not where its slack is used up.
_STRICT = 1e-9


def safe_stretches(
    test: Evaluation, uncertainty: UncertaintySet, columns: Cases, found: Verdicts, refine: bool
) -> tuple[tuple[float, float], ...]:
    """The one around the name's usual value comes first if it holds there, or else the longest."""
    ((name, values),) = columns.items()
    kept, usual = found.kept, uncertainty.usual(name)

    def holds(points: np.ndarray) -> np.ndarray:
        extremes = test.extremes(uncertainty.cases({name: points.ravel()}))
        return (extremes.holds & (extremes.excess.max(axis=1) <= _STRICT)).reshape(points.shape)

    if refine and usual is not None and values.min() < usual < values.max():
        # A plan that is cut fine may hold only just around the value that it was made for.
        values, kept = np.append(values, usual), np.append(kept, holds(np.array([usual])))
    order = np.argsort(values, kind="stable")
    values, edges = values[order], np.diff(kept[order].astype(int), prepend=0, append=0)
    ends = np.column_stack([np.flatnonzero(edges > 0), np.flatnonzero(edges < 0) - 1])
    inside, outside = values[ends], values[np.clip(ends + np.array([-1, 1]), 0, len(values) - 1)]
    for done in range(tuning.RANGE_ROUNDS if refine and 0 < len(ends) <= _MOST_STRETCHES else 0):
        announce("finding the safe range", done / tuning.RANGE_ROUNDS)
        points = np.linspace(inside, outside, tuning.RANGE_CUTS + 2, axis=-1)
        safe = np.logical_and.accumulate(holds(points[..., 1:-1]), axis=-1).sum(-1, keepdims=True)
        inside, outside = (np.take_along_axis(points, safe + k, -1)[..., 0] for k in (0, 1))
    stretches = [(low, high) for low, high in inside.tolist()]
    around = [x for x in stretches if usual is not None and x[0] <= usual <= x[1]]
    return tuple(sorted(stretches, key=lambda x: (x not in around, x[0] - x[1])))
