"""R0, equilibria and poles, as the page shows them beside the curves."""

from __future__ import annotations

from typing import Any

from episteer.analysis.quick import quick_analysis
from episteer.explorer.view import Request
from episteer.text import number
from episteer.views.words.analysis import phrases
from episteer.views.words.analysis.analysis import equilibrium_sentences
from episteer.views.words.analysis.reproduction import meaning

_MOST_POLES, _MOST_LISTED = 500, 8


def dynamics(request: Request) -> dict[str, Any]:
    found = quick_analysis(request.model, request.values, request.keywords["inputs"])
    poles = found.linear and {
        "at": phrases.point(found.linear.at),
        "listed": _listed(found.linear.eigenvalues.tolist()),
        "points": [(x.real, x.imag) for x in found.linear.eigenvalues[:_MOST_POLES].tolist()],
    }
    r0 = found.reproduction and {
        "value": found.reproduction.r0,
        "text": number(found.reproduction.r0, 4),
        "meaning": meaning(request.model, found.reproduction),
    }
    return {
        "r0": r0,
        "equilibria": equilibrium_sentences(found),
        "poles": poles,
        "declined": {part: phrases.sentence(reason) for part, reason in found.declined.items()},
        "caveats": [phrases.sentence(w) for w in found.warnings if w not in request.model.warnings],
    }


def _listed(poles: list[complex]) -> list[str]:
    """The least stable ones. A complex pair is written once, with ±."""
    upper = [pole for pole in poles if pole.imag >= 0][:_MOST_LISTED]
    more = len(poles) - sum(2 if pole.imag else 1 for pole in upper)
    return [phrases.short(pole, 4) for pole in upper] + [f"and {more} more"] * bool(more)
