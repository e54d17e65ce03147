"""The result of `analyze`."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from episteer.analysis.conservation.laws import Conserved
from episteer.analysis.conversion import Conversion
from episteer.analysis.courses import Comparison, Effective, Profile
from episteer.analysis.equilibria import Equilibrium
from episteer.analysis.exact.messages import Formula
from episteer.analysis.growth import Growth
from episteer.analysis.linear_form import LinearForm
from episteer.analysis.long_run import LongRun
from episteer.analysis.pole_path import PolePath
from episteer.analysis.r0.reproduction import Reproduction
from episteer.analysis.transfer import Transfer
from episteer.analysis.wording.outline import outline
from episteer.analysis.wording.rendering import as_latex, as_text
from episteer.model.model import Model
from episteer.results import Record, plain


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Record):
    """A part that does not apply is None or empty, and `declined` gives the reason.

    `partial_equilibria` are rest points of the other states while those in `accumulating` grow.
    `formulas` has the symbolic results of each part.
    """

    model: Model
    states: tuple[str, ...]
    conserved: tuple[Conserved, ...]
    reproduction: Reproduction | None
    effective_r: Effective | None
    equilibria: tuple[Equilibrium, ...]
    partial_equilibria: tuple[Equilibrium, ...]
    accumulating: tuple[str, ...]
    equilibria_complete: bool
    linear: LinearForm | None
    comparison: Comparison | None
    transfer: Transfer | None
    long_run: LongRun | None
    growth: Growth | None
    profile: Profile | None
    pole_path: PolePath | None
    conversion: Conversion | None
    formulas: Mapping[str, tuple[Formula, ...]]
    declined: Mapping[str, str]
    warnings: tuple[str, ...]
    horizon: float

    _hidden = ("model", "profile", "horizon")

    @property
    def r0(self) -> float | None:
        return self.reproduction.r0 if self.reproduction else None

    @property
    def limit(self) -> dict[str, float] | None:
        """Where each state ends up: infinite if it grows without bound, NaN if it never settles."""
        if self.long_run is None:
            return None
        return {name: fate.value for name, fate in self.long_run.fates.items()}

    def to_dict(self) -> dict[str, Any]:
        """What `episteer analyze --json` prints."""
        return {"r0": plain(self.r0), "limit": plain(self.limit), **super().to_dict()}

    def to_latex(self) -> str:
        """A whole document, which needs only standard packages."""
        return as_latex(outline(self, typeset=True))

    def __str__(self) -> str:
        return as_text(outline(self, typeset=False))

    def __repr__(self) -> str:
        r0 = "" if self.r0 is None else f": R0 = {self.r0:.6g}"
        return f"<Analysis of {(self.model.title or self.model.name)!r}{r0}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
