"""Which numbers get a slider, and how far it goes. The explorer and the live report agree."""

from __future__ import annotations

import math

from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind, Variable

_MOST_VARIABLES = 400
_MOST_ELEMENTS = 1000
_HEADROOM = 3


def declared(model: Model) -> list[Variable]:
    """Leaves out the params that the language adds for `start(x)`."""
    return [v for v in model.of_kind(*SETTABLE) if not v.name.startswith("start(")]


def offered(model: Model, *kinds: Kind) -> list[Variable]:
    small = [variable for variable in declared(model) if variable.size <= _MOST_ELEMENTS]
    return [variable for variable in small[:_MOST_VARIABLES] if variable.kind in kinds]


def size_of(numbers: list[float]) -> float:
    return max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)


def slider_range(
    model: Model, variable: Variable, defaults: list[float], largest_state: float
) -> tuple[float, float]:
    """The model's own range, with a guess from the values for each end that it leaves open."""
    size, is_state = size_of(defaults), variable.kind is Kind.STATE
    reach = _HEADROOM * size or (largest_state if is_state else 0.0) or 1.0
    # What is below 1 is most often a share or a chance.
    is_share = 0 < (largest_state if is_state else size) <= 1 - 1e-9 * (not is_state)
    high = min(_round_up(reach), 1.0 if is_share else 1e300)
    has_equation = any(equation.target.name == variable.name for equation in model.equations)
    signed = min(defaults) < 0 or (has_equation and not size)
    low, top = variable.bounds or (-math.inf, math.inf)
    low = low if math.isfinite(low) else min(-high * signed, top - high)
    top = top if math.isfinite(top) else max(high, low + high * (low > 0))
    return low + 0.0, top if top > low else low + high


def _round_up(number: float) -> float:
    """To one significant digit."""
    digits, _, exponent = f"{min(number, 1e300):.6e}".partition("e")
    return float(f"{math.ceil(float(digits))}e{exponent}")
