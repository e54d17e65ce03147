"""R0, equilibria and poles, as the page shows them beside the curves."""

from __future__ import annotations

from typing import Any

from episteer.analysis.glance import glance
from episteer.analysis.wording import blocks
from episteer.analysis.wording.outline import glance_outline
from episteer.explorer.view import Request
from episteer.text import number

_MOST_POLES, _MOST_LISTED = 500, 8


def dynamics(request: Request) -> dict[str, Any]:
    found = glance(request.model, request.values, request.keywords["inputs"])
    poles = found.linear and {
        "at": blocks.point(found.linear.at),
        "listed": _listed(found.linear.eigenvalues.tolist()),
        "points": [(x.real, x.imag) for x in found.linear.eigenvalues[:_MOST_POLES].tolist()],
    }
    return {
        "r0": None if found.r0 is None else {"value": found.r0, "text": number(found.r0, 4)},
        "equilibria": [getattr(block, "text", "") for block in glance_outline(found)],
        "poles": poles,
        "declined": {part: blocks.sentence(reason) for part, reason in found.declined.items()},
        "caveats": [blocks.sentence(w) for w in found.warnings if w not in request.model.warnings],
    }


def _listed(poles: list[complex]) -> list[str]:
    """The least stable ones. A complex pair is written once, with ±."""
    upper = [pole for pole in poles if pole.imag >= 0][:_MOST_LISTED]
    more = len(poles) - sum(2 if pole.imag else 1 for pole in upper)
    return [blocks.short(pole, 4) for pole in upper] + [f"and {more} more"] * bool(more)
