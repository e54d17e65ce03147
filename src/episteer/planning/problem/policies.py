"""What a plan says to do: steps at fixed times, or one of two kinds of feedback."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

# Pairs of a time and the level that holds from then on.
Steps = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Rule:
    """Once `watch` reaches `on`, the inputs take `levels`; once it is back at `off`, `rest`.

    It acts on high values if `rising`, else on low ones. Switches are at least `dwell` apart.
    With a `grid`, it looks only at multiples of that time from the start.
    """

    watch: str
    rising: bool
    on: float
    off: float
    levels: Mapping[str, float]
    rest: Mapping[str, float]
    dwell: float
    grid: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "threshold", **_fields(self, "grid")}


@dataclass(frozen=True)
class Replanning:
    """Every `hold`, plan from the state as it was `delay` ago, `margin` short of each limit."""

    hold: float
    delay: float
    margin: float
    minimize: str | None
    move: tuple[str, ...]
    max_change: float | None = None
    round: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "mpc", **_fields(self, "max_change", "round"), "move": list(self.move)}


def _fields(rule: Rule | Replanning, *optional: str) -> dict[str, Any]:
    return {name: x for name, x in asdict(rule).items() if x is not None or name not in optional}
