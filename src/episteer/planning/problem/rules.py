"""What makes a plan fit to announce: how often and how far it changes, and in which numbers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.planning.problem.controls import EXACT_DIGITS, SLACK, Control, rounded
from episteer.planning.problem.problem import Problem
from episteer.simulation.experiment import one_number

# A finer rounding is searched in steps of ten, a hundred or more of its own.
_MOST_MULTIPLES = 2000


class Timing(NamedTuple):
    """Changes are `dwell` apart or more, and fall on multiples of `grid` from the start."""

    dwell: float = 0.0
    grid: float | None = None


def with_level_rules(problem: Problem, max_change: Any, step: Any) -> Problem:
    """A change counts from the default at the start, and back to it if the aftermath counts."""
    controls = problem.controls
    if step is not None:
        controls = tuple(in_multiples(each, _positive(step, "round")) for each in controls)
    if max_change is not None:
        change = _positive(max_change, "max_change")
        controls = tuple(replace(x, change=change, returns=problem.aftermath) for x in controls)
        for control in controls:
            near = narrowed(control)
            if near.low == near.high == control.default and control.low < control.high:
                raise _too_small(control)
    return replace(problem, controls=controls)


def _positive(value: Any, name: str) -> float:
    if (number := one_number(value, name)) <= 0:
        raise UsageError(f"{name} must be above 0, not {number:g}")
    return number


def in_multiples(control: Control, step: float) -> Control:
    """With only the multiples of `step` as levels, and its default, since that is no action."""
    if control.levels:
        if odd := [x for x in control.levels if not is_multiple(x, step)]:
            raise UsageError(f"the level {odd[0]:g} is no multiple of round, {step:g}")
        return control
    while (control.high - control.low) / step > _MOST_MULTIPLES:
        step *= 10
    first, last = math.ceil(control.low / step - SLACK), math.floor(control.high / step + SLACK)
    levels = {rounded(k * step, EXACT_DIGITS) for k in range(first, last + 1)}
    if not levels - {control.default}:
        ends = f"[{control.low:g}, {control.high:g}]"
        message = f"in multiples of {step:g}, '{control.name}' cannot move within {ends}"
        raise UsageError(message, hint="round more finely")
    levels |= {control.default} if control.low <= control.default <= control.high else set()
    return replace(control, low=min(levels), high=max(levels), levels=tuple(sorted(levels)))


def narrowed(control: Control) -> Control:
    """For a plan that only ever changes between the default and one other level."""
    if control.change == math.inf:
        return control
    reach, default = control.change, control.default
    levels = tuple(x for x in control.levels if abs(x - default) <= reach * (1 + SLACK))
    low = max(control.low, rounded(default - reach, EXACT_DIGITS))
    high = min(control.high, rounded(default + reach, EXACT_DIGITS))
    if low > high or (control.levels and not levels):
        raise _too_small(control)
    low, high = (levels[0], levels[-1]) if levels else (low, high)
    return Control(control.name, low, high, default, levels)


def _too_small(control: Control) -> UsageError:
    return UsageError(
        f"with a max_change of {control.change:g}, '{control.name}' can reach no other level "
        f"from its default, {control.default:g}"
    )


def is_multiple(value: Any, step: float) -> bool:
    steps = np.divide(value, step)
    return bool(np.allclose(steps, np.rint(steps), rtol=SLACK, atol=SLACK))
