"""The inputs that a plan moves, and the levels that each may take."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind
from episteer.model.values import as_numbers, starting_values

DIGITS = 6
# Enough to keep a number as it is, but for the round-off of a sum or a product.
EXACT_DIGITS, SLACK = 12, 1e-9
_FEW_LEVELS = 12
_SNAP = 2e-6


class NothingToPlan(UsageError):
    """The model has no input to move, or nothing to move it for."""


@dataclass(frozen=True)
class Control:
    """A control variable: one element of an input.

    `levels`, if any, are the only ones allowed, in rising order. A level is within `change` of
    the one before it, and the first of the level `in_force`. If it `returns`, the last is within
    `change` of the default.
    """

    name: str
    low: float
    high: float
    default: float
    levels: tuple[float, ...] = ()
    change: float = np.inf
    returns: bool = False
    # For a plan that begins in mid-run, the level until then.
    previous: float | None = None

    @property
    def in_force(self) -> float:
        return self.default if self.previous is None else self.previous

    @property
    def finely_listed(self) -> bool:
        """Whether its levels are so many that the best plan with any levels is a good guide."""
        return len(self.levels) > _FEW_LEVELS

    def allows(self, level: float) -> bool:
        return level in self.levels if self.levels else self.low <= level <= self.high

    def paced(self, wished: np.ndarray) -> np.ndarray:
        """Each row of levels, with those cut back that change by more than is allowed."""
        if self.change == np.inf:
            return wished
        levels, listed, reach = wished.copy(), np.array(self.levels), self.change * (1 + SLACK)
        passes = (levels.T, self.in_force), (levels.T[::-1], self.default)
        for columns, first in passes[: 1 + self.returns]:
            before = np.full(len(levels), first)
            for column in columns:
                low, high = before - self.change, before + self.change
                if self.levels:
                    low = listed[np.searchsorted(listed, before - reach)]
                    high = listed[np.searchsorted(listed, before + reach, "right") - 1]
                before = np.clip(column, low, high, out=column)
        return levels

    def level(self, share: np.ndarray) -> np.ndarray:
        """The level that lies `share` of the way through what is allowed."""
        if not self.levels:
            return self.low + share * (self.high - self.low)
        count = len(self.levels)
        return np.array(self.levels)[np.clip((share * count).astype(int), 0, count - 1)]

    def share(self, level: Any) -> np.ndarray:
        """The inverse of `level`, for the nearest level that is allowed."""
        if not self.levels:
            return np.clip((np.asarray(level) - self.low) / (self.high - self.low), 0, 1)
        nearest = np.abs(np.subtract.outer(level, self.levels)).argmin(axis=-1)
        return (nearest + 0.5) / len(self.levels)

    def tidy(self, level: float) -> float:
        """A level that can be printed in full and typed back in."""
        if level in self.levels:
            return float(level)
        for plain in (self.default, self.low, self.high):
            near = abs(level - plain) <= _SNAP * (self.high - self.low)
            if level == plain or (near and self.low <= plain <= self.high):
                return plain
        return min(max(rounded(level), self.low), self.high)


def rounded(value: float, digits: int = DIGITS) -> float:
    return float(f"{value:.{digits}g}") + 0.0


def elements_of(model: Model, name: str) -> tuple[str, ...]:
    variable, position = model.locate(name)
    if position is None:
        return variable.elements
    return (variable.element(position),)


def choose_controls(
    model: Model,
    values: Mapping[str, Any],
    given: Collection[str],
    move: str | Sequence[str] | None = None,
    levels: Any = None,
) -> tuple[Control, ...]:
    """The inputs named in `move`; or else those with a range, less any that the user fixes.

    `given` has the elements that are set or scheduled. If that is all of them, it is the user's
    own plan and not a wish to fix them.
    """
    allowed = _read_levels(model, levels)
    if move is None:
        ranged = [n for n in model.inputs if n in allowed or _has_range(model, n)]
        ruled = set_by_events(model)
        free = [name for name in ranged if model.locate(name)[0].name not in ruled] or ranged
        names = [name for name in free if name not in given] or free
    else:
        names = [e for name in as_names(move, "move") for e in _input_elements(model, name)]
    if not names:
        hint = "declare one, as in 'input u = 0 in [0, 1]', or use --as-input NAME=LOW..HIGH"
        raise NothingToPlan("the model has no input with a range for a plan to move", hint=hint)
    arrays = idle_arrays(model, values)
    return tuple(_control(model, arrays, name, allowed) for name in dict.fromkeys(names))


def idle_arrays(model: Model, values: Mapping[str, Any]) -> Mapping[str, np.ndarray]:
    """The starting values under `values`, but with every input at its default."""
    kept = {n: x for n, x in values.items() if model.locate(n)[0].kind is not Kind.INPUT}
    return starting_values(model, kept).arrays


def as_names(given: Any, what: str) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise UsageError(f"{what} must be a text or a list of texts, not {given!r:.60}")
    return names


def without_levels(controls: Sequence[Control]) -> tuple[Control, ...]:
    """Controls that may also take every level between the listed ones."""
    return tuple(
        replace(control, levels=()) if control.low < control.high else control
        for control in controls
    )


def _has_range(model: Model, name: str) -> bool:
    bounds = model.locate(name)[0].bounds
    return bounds is not None and bounds[0] < bounds[1]


def _input_elements(model: Model, name: str) -> tuple[str, ...]:
    if model.locate(name)[0].kind is not Kind.INPUT:
        hint = f"for a param, use --as-input {name}=LOW..HIGH"
        raise UsageError(f"'{name}' is not an input, so a plan cannot move it", hint=hint)
    return elements_of(model, name)


def _read_levels(model: Model, levels: Any) -> dict[str, tuple[float, ...]]:
    if levels is None:
        return {}
    by_name = levels if hasattr(levels, "items") else dict.fromkeys(model.inputs, levels)
    allowed: dict[str, tuple[float, ...]] = {}
    for name, given in by_name.items():
        listed = as_numbers(given, f"the levels of '{name}'")
        if listed.ndim != 1 or not listed.size:
            raise UsageError("levels must be a list of numbers, such as 0,0.6")
        allowed |= dict.fromkeys(_input_elements(model, name), tuple(np.unique(listed).tolist()))
    return allowed


def _control(
    model: Model,
    arrays: Mapping[str, np.ndarray],
    name: str,
    allowed: Mapping[str, tuple[float, ...]],
) -> Control:
    variable, position = model.locate(name)
    default = float(arrays[variable.name][position or ...].ravel()[0])
    low, high = variable.bounds or (-np.inf, np.inf)
    if levels := allowed.get(name):
        if outside := [level for level in levels if not low <= level <= high]:
            raise UsageError(
                f"the level {outside[0]:g} is outside the range of '{name}', [{low:g}, {high:g}]"
            )
        return Control(name, levels[0], levels[-1], default, levels)
    if not np.isfinite([low, high]).all() or low == high:
        hint = f"give it one with --as-input {variable.name}=LOW..HIGH, or in the model"
        raise UsageError(f"the input '{name}' has no range", hint=hint)
    return Control(name, float(low), float(high), default)
