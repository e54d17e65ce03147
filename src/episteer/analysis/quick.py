"""R0, equilibria and poles in a moment, for showing beside a slider."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.analysis.dynamics.setting import Shown, setting_of
from episteer.analysis.dynamics.system import Intractable
from episteer.analysis.equilibria.stability import Equilibrium
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.linear.linearization import poles_at
from episteer.analysis.r0.reproduction import Reproduction
from episteer.model.model import Model
from episteer.results import Record


@dataclass(frozen=True)
class Poles(Record):
    at: Mapping[str, float]
    eigenvalues: np.ndarray


@dataclass(frozen=True)
class QuickAnalysis(Record):
    """The keys of a full analysis that are quick to find. The equilibria are what a short search
    found. `declined` gives the reason for each part that is missing."""

    r0: float | None
    equilibria: tuple[Equilibrium, ...]
    partial_equilibria: tuple[Equilibrium, ...]
    accumulating: tuple[str, ...]
    linear: Poles | None
    declined: Mapping[str, str]
    warnings: tuple[str, ...]
    reproduction: Reproduction | None = None


def quick_analysis(
    model: Model, values: Mapping[str, Any] | None = None, inputs: Mapping[str, Any] | None = None
) -> QuickAnalysis:
    try:
        steady = SteadyStates(setting_of(model, values, inputs), quick=True)
    except Intractable as reason:
        return QuickAnalysis(
            None, (), (), (), None, dict.fromkeys(("r0", "equilibria", "linear"), str(reason)), ()
        )
    system, point, found = steady.system, steady.point, steady.equilibria
    return QuickAnalysis(
        steady.reproduction.r0 if steady.reproduction else None,
        found.whole if found else (),
        found.partial if found else (),
        found.accumulating if found else (),
        steady.attempt(
            "linear", lambda: Poles(Shown(system).named(point), poles_at(system, point))
        ),
        steady.declined,
        tuple(steady.caveats()),
        steady.reproduction,
    )
