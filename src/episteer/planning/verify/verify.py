"""From the replay of the best plan found to a verdict on it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.errors import NumericalError
from episteer.planning.problem.problem import Cases, Problem
from episteer.planning.verify.infeasibility import IMPOSSIBLE, NOT_FOUND, cause_of, loosened
from episteer.planning.verify.replay import Replay, replay_plan
from episteer.simulation.failures import when
from episteer.simulation.run import LimitCheck

_MOST_STEPS = 2_000_000


class Verification(NamedTuple):
    """`tightest` is the limit to report. If one breaks, `culprit` is what `cause` concerns."""

    feasible: bool
    limits: tuple[LimitCheck, ...]
    tightest: LimitCheck | None
    warnings: tuple[str, ...]
    cause: str | None = None
    culprit: LimitCheck | None = None
    lowest_cap: float | None = None


def verify(problem: Problem, cases: Cases, found: Replay, exact: bool) -> Verification:
    """`found` is the replay in `cases`. `exact` says that no plan of its form is better."""
    extremes = found.judged(problem.aftermath)
    checks = extremes.checks()
    warnings = (*found.cautions(), *(() if problem.aftermath else found.rebounds()))
    ranked = np.argsort(-extremes.excess.max(axis=0), kind="stable").tolist()
    # A limit on the inputs alone is met exactly by most plans, and says little.
    ranked.sort(key=lambda k: checks[k].kept and not problem.on_states(problem.limits[k]))
    if extremes.holds.all():
        return Verification(True, checks, checks[ranked[0]] if checks else None, warnings)
    tightest, (cause, culprit) = checks[ranked[0]], cause_of(problem, cases, extremes)
    cause = IMPOSSIBLE if exact and cause == NOT_FOUND else cause
    lowest = loosened(tightest.worst, tightest.upper)
    return Verification(False, checks, tightest, warnings, cause, culprit, lowest)


def require_finished(problem: Problem, found: Replay) -> None:
    if found.measured.failed.any():
        raise found.measured.error(int(found.measured.failed.argmax()))
    if (
        np.isnan(found.during.worst).any()
        or not np.isfinite(np.delete(found.measures, 1, axis=1)).all()
    ):
        raise NumericalError("a limit or the cost is not a finite number under any plan tried")
    if problem.aftermath and np.isnan([*found.overall.worst.flat, *found.costs(problem)]).any():
        raise NumericalError(
            "the run fails after the horizon, so the aftermath cannot be checked",
            hint="use --no-aftermath to plan up to the horizon only",
        )


def postponed(applied: Problem) -> str | None:
    """A warning if a limit breaks, or the run fails, soon after the aftermath has ended.

    The aftermath has an end, and a search may learn to push a wave just past it.
    """
    model, longer = applied.model, replace(applied, patience=2 * applied.patience)
    too_long = model.dt is not None and longer.last_time / model.dt > _MOST_STEPS
    if not (applied.aftermath and applied.limits) or too_long:
        return None
    extremes = replay_plan(longer).overall
    if extremes.holds.all():
        return None
    broken = next(check for check in extremes.checks() if not check.kept)
    outcome = f"the limit on {broken.label} breaks by {when(model, broken.time)}"
    return (
        f"this only postpones the trouble: the limits hold up to {when(model, applied.last_time)}, "
        f"but with no further action {'the run then fails' if np.isnan(broken.worst) else outcome}"
    )
