"""Hashes that tell whether stored parts belong to a sweep."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from episteer.ensembles.task import Task
from episteer.version import __version__

# Rewording these changes no number.
_WORDING = {"span", "description", "text", "title", "warnings", "time_unit"}


def fingerprints(task: Task) -> dict[str, str]:
    """By the words in which a difference is reported."""
    model = task.model
    content: list[Any] = [model.variables, model.flows, model.equations, model.events, model.limits]
    content += [model.drifts] if model.drifts else []
    return {
        "model": _hash([*content, model.clamped, model.dt]),
        "design": _hash([task.design.kind, vars(task.design), task.repeats]),
        "list of measures": _hash(task.measures),
        "setting of values, inputs, horizon, method, seed or tolerances": _hash(task.settings),
        "version of Episteer": __version__,
    }


def _hash(thing: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(thing):
        digest.update(piece)
    return digest.hexdigest()[:32]


def _pieces(thing: Any) -> Iterator[bytes]:
    pending = [thing]
    while pending:
        thing = pending.pop()
        if isinstance(thing, np.ndarray):
            yield f"array{thing.shape}".encode() + (thing + 0.0).astype("<f8").tobytes()
            continue
        if isinstance(thing, str | int | float | None):
            yield f"{thing!r};".encode(errors="backslashreplace")
            continue
        if is_dataclass(thing):
            inside = [getattr(thing, x.name) for x in fields(thing) if x.name not in _WORDING]
        elif isinstance(thing, Mapping):
            inside = [(key, thing[key]) for key in sorted(thing)]
        else:
            inside = list(thing) if isinstance(thing, list | tuple) else [vars(thing)]
        yield f"{type(thing).__name__}{len(inside)}(".encode()
        pending += inside
