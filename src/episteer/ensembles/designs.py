"""Which cases to run: ranges, grids, quasi-random samples and tables of cases.

A design gives any stretch of its cases on demand, and always the same ones, so that ten million
cases need never be in memory at once, and a worker can make its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from episteer.ensembles.sequence import SobolSequence
from episteer.errors import DataError, UsageError, did_you_mean
from episteer.files import explaining_garbled_text
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Variable
from episteer.model.values import as_numbers

Cases = dict[str, np.ndarray]
MAX_CASES = 1_000_000_000
_MOST_POINTS = 1_000_000
_FORMS = "give a range such as (0.1, 0.5), a list of values, or None for the declared range"
# What samplers write beside their draws.
_BOOKKEEPING = {"case", "chain", "draw", "log_likelihood", "log_posterior", "r0", "run", "size"}


@dataclass(frozen=True)
class Range:
    """All values from `low` to `high`, spread evenly, or evenly in their logarithm."""

    low: float
    high: float
    log: bool = False

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values at `shares` of the way along. Both ends are exact."""
        if self.log:
            inside = self.low * np.exp(shares * math.log(self.high / self.low))
        else:
            inside = self.low + shares * (self.high - self.low)
        return np.where(shares < 1, inside, self.high)

    def points(self, count: int) -> np.ndarray:
        # Rounded, so that a grid from 0.1 to 0.5 has 0.3 and not 0.30000000000000004.
        exact = self.at(np.linspace(0, 1, count))
        return np.array([self.low, *(float(f"{x:.15g}") for x in exact[1:-1]), self.high])


@dataclass(frozen=True)
class Levels:
    """Only these values."""

    values: tuple[float, ...]

    def at(self, shares: np.ndarray) -> np.ndarray:
        count = len(self.values)
        return np.array(self.values)[np.minimum((shares * count).astype(np.intp), count - 1)]

    def points(self, count: int) -> np.ndarray:
        return np.array(self.values)


Axis = Range | Levels


def read_vary(model: Model, vary: Any) -> dict[str, Axis]:
    """`vary` maps names to `(low, high)`, `(low, high, "log")`, a list of values, or None.

    None, or a name on its own, stands for the range that the model declares.
    """
    if isinstance(vary, str):
        vary = [vary]
    if isinstance(vary, list | tuple) and all(isinstance(name, str) for name in vary):
        vary = dict.fromkeys(vary)
    if not hasattr(vary, "items") or not len(vary):
        raise UsageError("vary must map names to ranges, such as {'beta': (0.1, 0.5)}")
    axes: dict[str, Axis] = {}
    for name, given in vary.items():
        variable, spelling = _settable(model, name)
        if spelling in axes:
            raise UsageError(f"'{spelling}' is varied twice")
        axes[spelling] = _axis(variable, spelling, given)
    return axes


def _settable(model: Model, name: str) -> tuple[Variable, str]:
    """The variable, and the spelling that results use."""
    variable, position = model.locate(name)
    if variable.kind not in SETTABLE:
        hint = "vary a param, an input or a starting value"
        raise UsageError(f"'{name}' is computed, so it cannot be varied", hint=hint)
    if position is None:
        return variable, variable.name
    return variable, variable.element(position)


def _axis(variable: Variable, name: str, given: Any) -> Axis:
    if isinstance(given, Range | Levels):
        return given
    if given is None:
        if variable.bounds is None or not np.isfinite(variable.bounds).all():
            raise UsageError(
                f"the model declares no range for '{name}'",
                hint=f"give one, as in {name}=0.1..0.5, or add 'in [low, high]' to its line",
            )
        given = variable.bounds
    log = isinstance(given, tuple) and len(given) == 3 and str(given[2]) == "log"
    if isinstance(given, str):
        raise UsageError(f"the range of '{name}' is a text", hint=_FORMS)
    numbers = as_numbers(given[:2] if log else given, f"the range of '{name}'")
    if numbers.ndim != 1 or not numbers.size:
        raise UsageError(f"cannot vary '{name}' over {given!r:.60}", hint=_FORMS)
    if not isinstance(given, tuple) or len(numbers) != 2:
        return Levels(tuple(numbers.tolist()))
    low, high = numbers.tolist()
    if not 0 < high - low < math.inf:
        raise UsageError(f"the range of '{name}' must rise, but goes from {low:g} to {high:g}")
    if log and low <= 0:
        raise UsageError(f"a logarithmic range must be above zero, but '{name}' starts at {low:g}")
    return Range(low, high, log)


class Design:
    """`size` cases. `cases(first, stop)` has a flat array for each of `names`."""

    kind: ClassVar[str]
    names: tuple[str, ...]
    size: int
    axes: Mapping[str, Axis]

    def extremes(self, name: str) -> tuple[float, float]:
        axis = self.axes[name]
        if isinstance(axis, Range):
            return axis.low, axis.high
        return min(axis.values), max(axis.values)

    def cases(self, first: int = 0, stop: int | None = None) -> Cases:
        return self._between(first, self.size if stop is None else min(stop, self.size))

    def _between(self, first: int, stop: int) -> Cases:
        raise NotImplementedError

    def _set_size(self, size: int) -> None:
        if size > MAX_CASES:
            raise UsageError(
                f"the design has {size:,} cases; the limit is {MAX_CASES:,}",
                hint="take fewer, or a sample in place of a grid",
            )
        self.size = size


class Grid(Design):
    """Every combination, the last name changing fastest. A range gives `points` values."""

    kind = "grid"

    def __init__(self, axes: Mapping[str, Axis], points: int) -> None:
        if not 2 <= points <= _MOST_POINTS:
            raise UsageError(
                f"a grid has 2 to {_MOST_POINTS:,} points along each range, not {points:,}"
            )
        self.names, self.axes = tuple(axes), dict(axes)
        self.shape = tuple(points if isinstance(a, Range) else len(a.values) for a in axes.values())
        self._set_size(math.prod(self.shape))
        self._points = [axis.points(points) for axis in axes.values()]

    def _between(self, first: int, stop: int) -> Cases:
        rest, found = np.arange(first, stop), {}
        for name, points in zip(self.names[::-1], self._points[::-1], strict=True):
            rest, position = np.divmod(rest, len(points))
            found[name] = points[position]
        return {name: found[name] for name in self.names}


class Sample(Design):
    """The first `size` points of a scrambled Sobol sequence, which fill the ranges evenly."""

    kind = "sample"

    def __init__(self, axes: Mapping[str, Axis], size: int, seed: int = 0) -> None:
        self.names, self.axes, self.seed = tuple(axes), dict(axes), seed
        self._set_size(size)
        self._sequence = self._new_sequence()

    def _new_sequence(self) -> SobolSequence:
        return SobolSequence(len(self.names), self.size, self.seed)

    def _between(self, first: int, stop: int) -> Cases:
        return self._spread(self._sequence.points(np.arange(first, stop)))

    def _spread(self, shares: np.ndarray) -> Cases:
        return {name: axis.at(shares[:, at]) for at, (name, axis) in enumerate(self.axes.items())}


class Saltelli(Sample):
    """The cases behind Sobol indices, in `groups` groups of `len(names) + 2`.

    A group is a point A, a point B, and for each name A with that name's value taken from B.
    """

    kind = "sobol"

    def __init__(self, axes: Mapping[str, Axis], groups: int, seed: int = 0) -> None:
        self.groups, self.group_size = groups, len(axes) + 2
        super().__init__(axes, groups * self.group_size, seed)

    def _new_sequence(self) -> SobolSequence:
        return SobolSequence(2 * len(self.names), self.groups, self.seed)

    def _between(self, first: int, stop: int) -> Cases:
        count = len(self.names)
        group, member = np.divmod(np.arange(first, stop), self.group_size)
        pairs = self._sequence.points(group)
        from_b = (member[:, None] == 1) | (member[:, None] == np.arange(2, count + 2))
        return self._spread(np.where(from_b, pairs[:, count:], pairs[:, :count]))


class Table(Design):
    """The rows of a table. `warnings` has the reader's, and names the columns left out."""

    kind = "table"

    def __init__(self, columns: Cases, warnings: tuple[str, ...] = ()) -> None:
        self.names, self._columns, self.warnings = tuple(columns), columns, warnings
        self.axes = {}
        self._set_size(len(columns[self.names[0]]))

    def extremes(self, name: str) -> tuple[float, float]:
        return float(self._columns[name].min()), float(self._columns[name].max())

    def _between(self, first: int, stop: int) -> Cases:
        return {name: column[first:stop] for name, column in self._columns.items()}


@explaining_garbled_text()
def read_scenarios(model: Model, source: Any) -> Table:
    """A file, a frame or a dict with a column for each name and a row for each case."""
    from episteer.tables.lookup import read_columns

    variables = model.of_kind(*SETTABLE)
    known = list(dict.fromkeys(name for v in variables for name in (v.name, *v.elements)))
    read, warnings = read_columns(source, known=known)
    columns, ignored = {}, []
    for name, column in read.items():
        if name.casefold() in _BOOKKEEPING and name not in known:
            continue
        try:
            columns[_settable(model, name)[1]] = column
        except UsageError as error:
            # A slip in a name must not quietly leave that name at its default.
            hint = "" if name in model.by_name else did_you_mean(name, set(known) - set(read))
            if hint or name.partition("[")[0] in known:
                message = f"the column '{name}' of the cases is not a name in the model"
                raise DataError(message, hint=hint or error.message) from None
            ignored.append(f"'{name}'")
    if not columns:
        raise DataError(
            "no column of the cases names a param, an input or a starting value",
            hint=f"the model has {', '.join(variable.name for variable in variables[:20])}",
        )
    notes = (f"ignored in the cases, since the model cannot set them: {', '.join(ignored)}",)
    return Table(columns, warnings + notes if ignored else warnings)
