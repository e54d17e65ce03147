"""SciPy's sequential quadratic programming in the unit cube, stopped when it stalls."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from episteer.optimize.settings import BACKTRACKS, BACKTRACKS_EARNED, SLSQP_TOLERANCE


class _Stalled(Exception):
    """The line searches have used up their evaluations."""


def slsqp(
    value: Any, start: np.ndarray, iterations: int, unbounded: int = 0, **more: Any
) -> np.ndarray:
    """A local minimum of `value`. The last `unbounded` coordinates may leave the cube.

    `more` is SciPy's `jac` and `constraints`.
    """
    from scipy.optimize import minimize

    bounds = [(0.0, 1.0)] * (len(start) - unbounded) + [(-1e6, 1e6)] * unbounded
    options = {"maxiter": iterations, "ftol": SLSQP_TOLERANCE}
    latest, spare = start, BACKTRACKS

    def counted(free: np.ndarray) -> Any:
        nonlocal spare
        if (spare := spare - 1) < 0:
            raise _Stalled
        return value(free)

    def stepped(free: np.ndarray) -> None:
        nonlocal latest, spare
        latest, spare = free.copy(), min(BACKTRACKS, spare + BACKTRACKS_EARNED)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        try:
            more |= {"bounds": bounds, "options": options, "callback": stepped}
            return minimize(counted, start, method="SLSQP", **more).x
        except _Stalled:
            return latest
