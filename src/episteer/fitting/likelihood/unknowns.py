"""What is estimated, and the unit cube in which it is searched for."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind
from episteer.tables.selection import as_list

MAX_UNKNOWNS = 60
# Without a range, a name is searched within this factor of its value. Seeds are the least known.
_FACTOR = {Kind.PARAM: 100.0, Kind.INPUT: 100.0, Kind.STATE: 1000.0}
_TOP_LEVEL_COMMA = re.compile(r",(?![^\[(]*[\])])")

Range = tuple[float, float]


@dataclass(frozen=True)
class Unknown:
    """A number to estimate within [low, high]. `declared` says that the user chose that range.

    Its position runs from 0 to 1 on a scale that is logarithmic, except close to zero if the
    range includes zero.
    """

    name: str
    guess: float
    low: float
    high: float
    declared: bool = True

    @property
    def knee(self) -> float:
        """The size below which the scale of a range with zero in it is linear."""
        widest = max(abs(self.low), abs(self.high))
        return min(abs(self.guess) or widest / 10, widest) / 10

    def _warped(self, value: Any) -> Any:
        return np.log(value) if self.low > 0 else np.arcsinh(value / self.knee)

    @property
    def _ends(self) -> tuple[float, float]:
        return self._warped(self.low), self._warped(self.high)

    def position(self, value: Any) -> Any:
        first, last = self._ends
        return (self._warped(np.clip(value, self.low, self.high)) - first) / (last - first)

    def value(self, position: Any) -> Any:
        first, last = self._ends
        warped = first + position * (last - first)
        value = np.exp(warped) if self.low > 0 else self.knee * np.sinh(warped)
        return np.where(position <= 0, self.low, np.where(position >= 1, self.high, value))

    def stretch(self, value: np.ndarray) -> np.ndarray:
        """d value / d position."""
        first, last = self._ends
        return (last - first) * np.exp(self.log_stretch(value))

    def log_stretch(self, value: np.ndarray) -> np.ndarray:
        """The logarithm of d value / d position, up to a constant."""
        return np.log(value if self.low > 0 else np.hypot(value, self.knee))


def values_at(unknowns: Sequence[Unknown], points: np.ndarray) -> dict[str, np.ndarray]:
    """The values at `points`, whose last axis runs over `unknowns`."""
    return {unknown.name: unknown.value(points[..., at]) for at, unknown in enumerate(unknowns)}


def split_names(given: Any) -> list[str]:
    """`"beta,C[a,b]"`, or a list of such texts, as single names."""
    texts = as_list(given)
    if not all(isinstance(text, str) for text in texts):
        raise UsageError(f"names must be text, not {given!r:.60}")
    parts = (part.strip() for text in texts for part in _TOP_LEVEL_COMMA.split(text))
    return [part for part in parts if part]


def read_free(model: Model, free: Any, levels: Collection[str]) -> dict[str, Range | None]:
    """Each element to estimate, with the range given for it. `levels` are those of steps."""
    if free is None:
        free = [v.name for v in model.of_kind(Kind.PARAM) if v.bounds]
    if not isinstance(free, Mapping):
        parts = (text.partition("=") for text in split_names(free))
        free = {name.strip(): ends.split("..") if sign else None for name, sign, ends in parts}
    elements: dict[str, Range | None] = {}
    for name, ends in free.items():
        for element in [name] if name in levels else elements_of(model, name):
            elements[element] = None if ends is None else _range(name, ends)
    return elements


def elements_of(model: Model, name: str) -> tuple[str, ...]:
    """The elements that `name` stands for. `I(0)` is another way to write the starting value."""
    variable, position = model.locate(name.removesuffix("(0)") if isinstance(name, str) else name)
    if variable.kind not in SETTABLE:
        hint = "name a param, an input or a state's starting value"
        raise UsageError(f"'{name}' is computed, so it cannot be estimated", hint=hint)
    if position is None:
        return variable.elements
    return (variable.element(position),)


def _range(name: str, ends: Any) -> Range:
    with suppress(ValueError, ZeroDivisionError):
        low, high = (read_number(str(end)) for end in as_list(ends))
        if low < high:
            return low, high
    hint = f"write it as {name}=0.1..2"
    raise UsageError(f"the range of '{name}' must be a number and a higher one", hint=hint)


def read_number(text: str) -> float:
    """A number, a fraction such as 1/7, or the logarithm of either."""
    if logarithm := re.fullmatch(r"\s*log\((.*)\)\s*", text):
        return math.log(read_number(logarithm[1]))
    top, slash, bottom = text.partition("/")
    number = float(top) / (float(bottom) if slash else 1)
    if not math.isfinite(number):
        raise ValueError(text)
    return number


def value_of(model: Model, arrays: Mapping[str, np.ndarray], element: str) -> float:
    variable, position = model.locate(element)
    return float(arrays[variable.name][position or ()][0])


def make_unknown(model: Model, name: str, guess: float, ends: Range | None) -> Unknown:
    variable, _ = model.locate(name)
    ends = ends or variable.bounds
    if ends is not None:
        if not -math.inf < ends[0] < ends[1] < math.inf:
            hint = f"give one, as in --free {name}=0.1..2"
            raise UsageError(f"'{name}' needs a finite range with room in it", hint=hint)
        return Unknown(name, guess, *ends)
    if guess == 0 or not math.isfinite(guess):
        hint = f"give one, as in --free {name}=0..100"
        raise UsageError(f"'{name}' is {guess:g} and has no range to search", hint=hint)
    low, high = sorted((guess / _FACTOR[variable.kind], guess * _FACTOR[variable.kind]))
    return Unknown(name, guess, low, high, declared=False)
