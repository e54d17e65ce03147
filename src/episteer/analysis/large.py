"""R0 and growth, which need one eigenvalue each, for a model too large for the other parts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from episteer.analysis.dynamics.system import NotApplicable, large_system_of
from episteer.analysis.dynamics.time_limit import OutOfTime, time_limit
from episteer.analysis.growth.large_matrix import large_growth_of
from episteer.analysis.growth.projection_matrix import Growth
from episteer.analysis.r0.reproduction import Reproduction, reproduction_of
from episteer.errors import NumericalError
from episteer.model.model import Model
from episteer.progress import announce

T = TypeVar("T")
_PART_SECONDS = 120.0


def large_parts(
    model: Model, values: Mapping[str, Any] | None, time: float | None, frozen: bool = False
) -> tuple[Reproduction | None, Growth | None, dict[str, str]]:
    """Also the reason for each that is missing."""
    system, declined = large_system_of(model, values, time), {}

    def attempt(part: str, find: Callable[[], T]) -> T | None:
        announce(f"analysing: {part}")
        try:
            with np.errstate(all="ignore"), time_limit(_PART_SECONDS):
                return find()
        except OutOfTime:
            what = part.replace("r0", "R0")
            declined[part] = f"the work on '{what}' was stopped after {_PART_SECONDS:g} s"
        except NotApplicable as reason:
            declined[part] = str(reason)
        except NumericalError as error:
            declined[part] = error.message
        return None

    reproduction = attempt("r0", lambda: reproduction_of(system, frozen=frozen))
    return reproduction, attempt("growth", lambda: large_growth_of(system)), declined
