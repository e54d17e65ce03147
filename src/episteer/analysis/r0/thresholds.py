"""What would bring R0 to 1: a share of the susceptible immune, or the level of an input."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.system import NotApplicable, Snapshot, System, input_ranges
from episteer.analysis.r0.next_generation import NextGeneration
from episteer.analysis.r0.verification import growth_rate, with_immune
from episteer.results import Record

_NEARLY_ALL = 1 - 1e-9
_SOLVED = 1e-9
_NO_GROWTH = 1e-7


@dataclass(frozen=True)
class Threshold(Record):
    """The `level` of an input at which R0 is 1, or None, and the least R0 in the range tried."""

    input: str
    level: float | None
    lowest: float
    tried: tuple[float, float]


def herd_threshold(
    system: Snapshot, generations: NextGeneration, state: np.ndarray, r0: float
) -> float:
    """NaN if infection lasts however many are immune.

    Where the model has a place for the immune, the share is put there, and growth must be 0. If it
    is not, as when the recovered shield others, the share is that at which it is.
    """
    instant = system.instant if isinstance(system, System) else system

    def excess(share: float) -> float:
        return generations.at(instant, state, share).number - 1

    share = _share(excess, 1 - 1 / r0, _SOLVED)
    if not isinstance(system, System) or math.isnan(share):
        return share

    def growth(share: float) -> float:
        moved = with_immune(system.instant, generations, state, share)
        return math.nan if moved is None else growth_rate(system, generations, moved)

    return _share(growth, share, _NO_GROWTH) if abs(growth(share)) > _NO_GROWTH else share


def _share(excess: Callable[[float], float], guess: float, tolerance: float) -> float:
    from scipy.optimize import brentq

    try:
        if abs(first := excess(guess)) <= tolerance:
            return guess
        if first > 0 and not excess(_NEARLY_ALL) < 0:
            return math.nan
        ends = (guess, _NEARLY_ALL) if first > 0 else (0.0, guess)
        return float(brentq(excess, *ends, xtol=1e-12))
    except (NotApplicable, ValueError):
        return math.nan


def input_threshold(
    system: System, position: int, r0: Callable[[np.ndarray], np.ndarray]
) -> Threshold:
    """`r0` gives R0 for each of some levels of the input."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        return float(r0(np.array([level]))[0]) - 1

    name = system.model.inputs[position]
    levels = _levels(system, position)
    excesses = r0(levels) - 1
    crossings = np.flatnonzero(excesses[:-1] * excesses[1:] <= 0)
    lowest = float(np.min(excesses[np.isfinite(excesses)], initial=np.inf)) + 1
    tried = (float(levels[0]), float(levels[-1]))
    for left in sorted(crossings, key=lambda at: abs(levels[at] - system.inputs[position])):
        try:
            level = brentq(excess, levels[left], levels[left + 1], xtol=1e-300, rtol=1e-13)
        except (ValueError, RuntimeError):
            continue
        if abs(excess(level)) < 1e-6:
            return Threshold(name, float(level), lowest, tried)
    return Threshold(name, None, lowest, tried)


def _levels(system: System, position: int) -> np.ndarray:
    """Levels across an input's range, closer together at its ends. No range means 0 and up."""
    low, high = input_ranges(system.model, system.inputs)[position]
    bounds = system.model.locate(system.model.inputs[position])[0].bounds
    ends = 10.0 ** np.arange(-9, -1, 2)
    shares = np.unique([*np.linspace(0, 1, 9), *ends, *(1 - ends)])
    if bounds is None or not math.isfinite(bounds[1]):
        shares = np.concatenate([shares, 10.0 ** np.arange(1, 10)])
    return low + (high - low) * shares
