"""The root locus: how the poles move as a param or an input is varied."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.spectra import margins
from episteer.analysis.dynamics.system import NotApplicable
from episteer.analysis.equilibria.operating_point import named_point, point_of
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.linear.linearization import poles_at
from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.model.values import as_numbers
from episteer.progress import announce
from episteer.results import Record

_POINTS = 41
_MOST_POINTS = 2_000
_FORM = "name one param or input, as in u, u=0..0.85 or u=0,0.5,0.85"


@dataclass(frozen=True)
class RootLocus(Record):
    """`poles` has a row for each of `values`, least stable first, and NaN where there is no point.

    `crossings` are the values at which a pole begins or ceases to grow.
    """

    name: str
    values: np.ndarray
    poles: np.ndarray
    crossings: tuple[float, ...]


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


def root_locus(setting: Setting, at: Any, name: str, values: np.ndarray) -> RootLocus:
    """A named or default point moves with the value, as a disease-free state may."""
    discrete, size = setting.model.discrete, len(setting.system.start)
    schedules = {key: schedule for key, schedule in setting.schedules.items() if key != name}

    def poles(value: float) -> np.ndarray:
        varied = replace(setting, values={**setting.values, name: value}, schedules=schedules)
        try:
            varied, point = point_of(varied, {**at, name: value} if hasattr(at, "items") else at)
            if point is None:
                point = _default_point(varied)
            return poles_at(varied.system, point)
        except NotApplicable:
            return np.full(size, complex(np.nan, np.nan))

    rows: list[np.ndarray] = []
    for value in values:
        announce(f"following the poles along {name}", len(rows) / len(values))
        rows.append(poles(float(value)))

    def grows(found: np.ndarray) -> bool:
        return bool(margins(found, discrete).max() > 1e-13 * discrete)

    crossings = []
    for at_row in range(len(rows) - 1):
        low, high = values[at_row : at_row + 2]
        before, after = rows[at_row : at_row + 2]
        if np.isfinite([before, after]).all() and grows(before) != grows(after):
            for _ in range(30 if size <= 100 else 10):
                middle = (low + high) / 2
                same = grows(poles(float(middle))) == grows(before)
                low, high = (middle, high) if same else (low, middle)
            crossings.append(float((low + high) / 2))
    return RootLocus(name, values, np.array(rows), tuple(crossings))


def _default_point(varied: Setting) -> np.ndarray:
    """A disease-free state serves even where R0 is undefined."""
    if varied.system.graphs.linear:
        return varied.system.start
    try:
        return named_point(varied.system, "disease-free")
    except NotApplicable:
        return SteadyStates(varied, quick=True).point
