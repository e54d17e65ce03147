"""The aftermath has an end, and a search may learn to push a wave just past it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.planning.problem import Problem
from episteer.simulation.failures import when

PATIENT = 10
_MOST_STEPS = 2_000_000


def postponed(applied: Problem) -> str | None:
    """A warning if a limit breaks, or the run fails, soon after the aftermath has ended."""
    model, longer = applied.model, replace(applied, patience=2 * applied.patience)
    too_long = model.dt is not None and longer.last_time / model.dt > _MOST_STEPS
    if not (applied.aftermath and applied.limits) or too_long:
        return None
    standing = longer.replay().overall
    if standing.holds.all():
        return None
    broken = next(check for check in standing.checks() if not check.kept)
    outcome = f"the limit on {broken.label} breaks by {when(model, broken.time)}"
    return (
        f"this only postpones the trouble: the limits hold up to {when(model, applied.last_time)}, "
        f"but with no further action {'the run then fails' if np.isnan(broken.worst) else outcome}"
    )
