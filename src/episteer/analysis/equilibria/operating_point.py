"""The operating point, at which a model is linearised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.system import NotApplicable, System
from episteer.analysis.equilibria.stability import equilibria_of, searches_of
from episteer.analysis.r0.reproduction import free_state
from episteer.errors import UsageError, did_you_mean
from episteer.model.arrays import flatten
from episteer.model.parts import Kind
from episteer.model.values import starting_values

NAMED_POINTS = ("start", "disease-free", "endemic")


def point_of(setting: Setting, at: Any) -> tuple[Setting, np.ndarray | None]:
    """States that `at` does not name are 0. Inputs and params in it join the values."""
    if at is None:
        return setting, None
    if isinstance(at, str):
        return setting, named_point(setting.system, at)
    if not hasattr(at, "items"):
        raise UsageError("at must map states to numbers, such as {'S': 1}")
    kinds = {name: setting.model.locate(name)[0].kind for name in at}
    levels = {name: value for name, value in at.items() if kinds[name] is not Kind.STATE}
    setting = replace(setting, values={**setting.values, **levels}) if levels else setting
    model = setting.system.model
    given = {name: value for name, value in at.items() if name not in levels}
    named = (v.name for v in setting.model.of_kind(Kind.STATE))
    totals = (v.name for v in model.of_kind(Kind.STATE) if v.name.isidentifier())
    start = starting_values(model, dict.fromkeys((*named, *totals), 0.0) | given)
    if start.runs is not None:
        raise UsageError("at takes one value for each state")
    return setting, flatten(model, start.arrays, Kind.STATE)[:, 0]


def named_point(system: System, name: str) -> np.ndarray:
    if name not in NAMED_POINTS:
        hint = (
            did_you_mean(name, NAMED_POINTS)
            or f"give states as in S=1,I=0, or one of {', '.join(NAMED_POINTS)}"
        )
        raise UsageError(f"there is no point called '{name[:60]}'", hint=hint)
    if name == "start":
        return system.start
    free, infected = free_state(system)
    if name == "disease-free":
        return free
    found = equilibria_of(searches_of(system, free), infected, [free])
    endemic = [e for e in (*found.whole, *found.partial) if e.kind == "endemic"]
    if not endemic:
        raise NotApplicable("no endemic equilibrium was found")
    return min(endemic, key=lambda e: e.stability != "stable").point


def default_point(system: System, points: Sequence[np.ndarray]) -> np.ndarray:
    """For a model with no disease-free state: one of the equilibria, or else the start.

    It is the nearest to the start of those in which the fewest populations have died out.
    """
    start = system.start
    if len(points) < 2:
        return points[0] if points else start
    typical = system.size * np.linspace(0.31, 0.73, len(start))
    alone = np.eye(len(start), dtype=bool)
    stays_zero = np.array([not system.change(typical * ~own)[own].any() for own in alone])
    living = (start > 0) & (stays_zero | system.counted)
    return min(points, key=lambda x: ((x[living] <= 0).sum(), np.linalg.norm(x - start)))
