"""A system's states under the user's own names: stages are summed, and memories left out."""

from __future__ import annotations

import numpy as np

from episteer.analysis.dynamics.system import Snapshot
from episteer.model.parts import Kind


def folding(system: Snapshot) -> tuple[tuple[str, ...], np.ndarray]:
    """The names to show, and for each state its place among them, or -1."""

    def make() -> tuple[tuple[str, ...], np.ndarray]:
        names: list[str] = []
        places = []
        for variable in system.model.of_kind(Kind.STATE):
            staged = variable.name.removeprefix("stages(").removesuffix(")")
            shown = system.source.by_name.get(variable.name) or system.source.by_name.get(staged)
            if variable.name not in system.lagged.by_name:
                places.append(np.full(variable.size, -1))
                continue
            elements = (shown or variable).elements
            places.append(len(names) + np.arange(variable.size) // (variable.size // len(elements)))
            names += elements
        return tuple(names), np.concatenate(places)

    return system.model.memo(("folding", id(system.source)), make)


def shown_names(system: Snapshot, chosen: np.ndarray) -> list[str]:
    names, places = folding(system)
    return [names[place] for place in np.unique(places[chosen]).tolist() if place >= 0]


def shown_state(system: Snapshot, states: np.ndarray) -> dict[str, float]:
    names, places = folding(system)
    sums = np.bincount(places[places >= 0], states[places >= 0], len(names))
    return dict(zip(names, (sums + 0.0).tolist(), strict=True))
