"""A system's states under the user's own names: stages are summed, and memories left out."""

from __future__ import annotations

import numpy as np

from episteer.analysis.dynamics.system import Snapshot
from episteer.model.parts import Kind, Variable


def _shown(system: Snapshot, variable: Variable) -> Variable | None:
    if variable.name not in system.lagged.by_name:
        return None
    known, staged = system.source.by_name, variable.name.removeprefix("stages(").removesuffix(")")
    return variable if variable.name in known else known.get(staged, variable)


def shown_variables(system: Snapshot) -> list[Variable]:
    return list(filter(None, (_shown(system, v) for v in system.model.of_kind(Kind.STATE))))


def folding(system: Snapshot) -> tuple[tuple[str, ...], np.ndarray]:
    """The names to show, and for each state its place among them, or -1."""

    def make() -> tuple[tuple[str, ...], np.ndarray]:
        names: list[str] = []
        places = []
        for variable in system.model.of_kind(Kind.STATE):
            if (shown := _shown(system, variable)) is None:
                places.append(np.full(variable.size, -1))
                continue
            places.append(len(names) + np.arange(variable.size) // (variable.size // shown.size))
            names += shown.elements
        return tuple(names), np.concatenate(places)

    return system.model.memo("folding", make)


def shown_names(system: Snapshot, chosen: np.ndarray) -> list[str]:
    names, places = folding(system)
    return [names[place] for place in np.unique(places[chosen]).tolist() if place >= 0]


def shown_state(system: Snapshot, states: np.ndarray) -> dict[str, float]:
    names, places = folding(system)
    sums = np.bincount(places[places >= 0], states[places >= 0], len(names))
    return dict(zip(names, (sums + 0.0).tolist(), strict=True))
