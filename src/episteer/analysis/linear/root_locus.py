"""The root locus: how the poles move as a param or an input is varied."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.spectra import margins
from episteer.analysis.dynamics.system import NotApplicable
from episteer.analysis.equilibria.operating_point import default_point, named_point, point_of
from episteer.analysis.equilibria.stability import searches_of
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.linear.linearization import poles_at
from episteer.errors import ModelError, UsageError
from episteer.model.model import Model
from episteer.model.values import as_numbers, starting_values
from episteer.progress import announce
from episteer.results import Record

Guesses = Callable[[float], Iterable[np.ndarray]]
_POINTS = 41
_MOST_POINTS = 2_000
_FORM = "name one param or input, as in u, u=0..0.85 or u=0,0.5,0.85"


@dataclass(frozen=True)
class RootLocus(Record):
    """`poles` has a row for each of `values`, least stable first, and NaN where no equilibrium is.

    `crossings` are the values at which a pole begins or ceases to grow.
    """

    name: str
    values: np.ndarray
    poles: np.ndarray
    crossings: tuple[float, ...]


class _Poles(NamedTuple):
    value: float
    poles: np.ndarray
    point: Any


def values_to_try(model: Model, vary: Any) -> tuple[str, np.ndarray]:
    """`vary` is a name, or maps one to (low, high), to a list of values, or to None."""
    ranges = {vary: None} if isinstance(vary, str) else vary
    if not hasattr(ranges, "items") or len(ranges) != 1:
        raise UsageError("poles are followed along one name at a time", hint=_FORM)
    [(name, given)] = ranges.items()
    given = model.locate(name)[0].bounds if given is None else given
    if given is None:
        raise UsageError(f"'{name}' has no range", hint=f"give one, as in {name}=0..1")
    spread: Any = np.linspace
    if isinstance(given, tuple) and given[2:] == ("log",):
        given, spread = given[:2], np.geomspace
    values = as_numbers(given, f"the range of '{name}'")
    if isinstance(given, tuple) and values.shape == (2,):
        if spread is np.geomspace and values.min() <= 0:
            raise UsageError(f"a logarithmic range of '{name}' must be positive")
        return name, spread(values[0], values[1], _POINTS if len(model.states) <= 100 else 11)
    if values.ndim != 1 or not 1 <= len(values) <= _MOST_POINTS:
        raise UsageError(f"give from 1 to {_MOST_POINTS:,} values of '{name}'", hint=_FORM)
    return name, np.sort(values)


def root_locus(
    setting: Setting, at: Any, name: str, values: np.ndarray, guesses: Guesses | None = None
) -> RootLocus:
    """A named or default point moves with the value, as a disease-free state may.

    `guesses` gives points near the equilibria at any value, which spares a search at each.
    """
    discrete, size = setting.model.discrete, len(setting.system.start)
    starting_values(setting.model, {name: values[len(values) // 2]})

    def poles(value: float) -> _Poles:
        found, given = (
            np.full(size, complex(np.nan, np.nan)),
            {**at, name: value} if hasattr(at, "items") else at,
        )
        with suppress(NotApplicable, ModelError), np.errstate(all="ignore"):
            varied, point = point_of(setting.varied(name, value), given)
            if point is None:
                point = _default_point(varied, guesses(value) if guesses else None)
            own = poles_at(varied.system, point)[:size]
            return _Poles(value, np.append(own, found[len(own) :]), point)
        return _Poles(value, found, None)

    rows: list[_Poles] = []
    for value in values:
        announce(f"following the poles along {name}", len(rows) / len(values))
        rows.append(poles(float(value)))

    def grows(found: _Poles) -> bool:
        return bool(margins(found.poles, discrete)[0] > 1e-13 * discrete)

    def crossing(low: _Poles, high: _Poles) -> float | None:
        """None where the point is gone in between, or jumps to another equilibrium."""
        if low.point is None or high.point is None or grows(low) == grows(high):
            return None
        apart = np.abs(high.point - low.point).max()
        for _ in range(30 if size <= 100 else 10):
            if (middle := poles((low.value + high.value) / 2)).point is None:
                return None
            low, high = (middle, high) if grows(middle) == grows(low) else (low, middle)
        jumps = np.abs(high.point - low.point).max() > 0.1 * apart + 1e-9 * setting.system.size
        return None if jumps else (low.value + high.value) / 2

    crossings = (crossing(*pair) for pair in itertools.pairwise(rows))
    found = tuple(value for value in crossings if value is not None)
    return RootLocus(name, values, np.array([row.poles for row in rows]), found)


def _default_point(varied: Setting, guesses: Iterable[np.ndarray] | None) -> np.ndarray:
    """An equilibrium. A disease-free one serves even where R0 is undefined."""
    system, steady = varied.system, SteadyStates(varied, quick=True, confirm=False)
    if system.graphs.linear:
        return system.start
    search = searches_of(system)[-1]
    with suppress(NotApplicable):
        if search.field.rests(free := named_point(system, "disease-free")):
            return free
    if guesses is not None:
        points = [point for point in map(search.solve, guesses) if point is not None]
    else:
        found = steady.equilibria
        points = [rest.point for rest in (*found.whole, *found.partial)] if found else []
    if not points:
        raise NotApplicable("there is no equilibrium")
    return default_point(system, points)
