"""IPOPT on one program, in silence, and stopped when the caller asks."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from episteer.progress import checkpoint

_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 150,
    "tol": 1e-8,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,
    # With its own choices, MUMPS can be far slower near the optimum.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 8,
    "mumps_pivot_order": 6,
}


class Ipopt:
    """`program` has CasADi's x, f and g, and in p the weight of the objective."""

    def __init__(self, program: dict[str, Any]) -> None:
        self._guard = _Guard(program["x"].numel(), program["g"].numel())
        options = _QUIET | {"ipopt": _OPTIONS, "iteration_callback": self._guard}
        self._solver = casadi.nlpsol("plan", "ipopt", program, options)

    def solve(self, start: np.ndarray, shares: int, weight: float, **bounds: Any) -> Any:
        """The first `shares` unknowns at the optimum, or None if IPOPT fails."""
        answer = self._solver(x0=start, p=weight, **bounds)
        self._guard.raise_if_stopped()
        ending = self._solver.stats()
        if ending["return_status"] == "NonIpopt_Exception_Thrown":
            # That is how CasADi passes on Ctrl-C.
            raise KeyboardInterrupt
        return np.clip(answer["x"].full().ravel()[:shares], 0, 1) if ending["success"] else None


class _Guard(casadi.Callback):
    """Lets the caller stop IPOPT between two iterations."""

    def __init__(self, unknowns: int, rows: int) -> None:
        casadi.Callback.__init__(self)
        self._sizes = {"f": 1, "x": unknowns, "lam_x": unknowns, "g": rows, "lam_g": rows}
        self._stopped: BaseException | None = None
        self.construct("guard", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, at: int) -> Any:
        size = self._sizes.get(casadi.nlpsol_out(at))
        return casadi.Sparsity(0, 0) if size is None else casadi.Sparsity.dense(size)

    def eval(self, _: Any) -> list[int]:
        try:
            checkpoint()
        except BaseException as error:  # It cannot pass through IPOPT, so it waits.
            self._stopped = error
        return [int(self._stopped is not None)]

    def raise_if_stopped(self) -> None:
        if self._stopped is not None:
            raise self._stopped
