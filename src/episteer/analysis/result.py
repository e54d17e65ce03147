"""The result of `analyze`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from episteer.analysis.bifurcations.diagram import Bifurcation, Diagram
from episteer.analysis.conservation.laws import Conserved
from episteer.analysis.equilibria.stability import Equilibrium
from episteer.analysis.exact.messages import Formula
from episteer.analysis.growth.projection_matrix import Growth
from episteer.analysis.linear.comparison import Comparison
from episteer.analysis.linear.conversion import Conversion
from episteer.analysis.linear.linearization import LinearForm
from episteer.analysis.linear.root_locus import RootLocus
from episteer.analysis.linear.transfer import Transfer
from episteer.analysis.long_run.limit import LongRun, Profile
from episteer.analysis.r0.effective import EffectiveR
from episteer.analysis.r0.reproduction import Reproduction
from episteer.model.model import Model
from episteer.results import Record, Result, plain


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Record, Result):
    """A part that does not apply is None or empty, and `declined` gives the reason.

    `partial_equilibria` are equilibria of the other states while those in `accumulating` grow.
    `formulas` has the symbolic results of each part. `frozen` says for which moment the equilibria
    are, if the model changes later.
    """

    model: Model
    states: tuple[str, ...]
    conserved: tuple[Conserved, ...] = ()
    reproduction: Reproduction | None = None
    effective_r: EffectiveR | None = None
    equilibria: tuple[Equilibrium, ...] = ()
    partial_equilibria: tuple[Equilibrium, ...] = ()
    accumulating: tuple[str, ...] = ()
    equilibria_complete: bool = False
    linear: LinearForm | None = None
    comparison: Comparison | None = None
    transfer: Transfer | None = None
    long_run: LongRun | None = None
    growth: Growth | None = None
    profile: Profile | None = None
    pole_path: RootLocus | None = None
    conversion: Conversion | None = None
    formulas: Mapping[str, tuple[Formula, ...]] = field(default_factory=dict)
    declined: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    horizon: float = 0.0
    frozen: str = ""
    diagram: Diagram | None = None

    _hidden = ("model", "profile", "horizon", "frozen")

    @property
    def r0(self) -> float | None:
        return self.reproduction.r0 if self.reproduction else None

    @property
    def limit(self) -> dict[str, float] | None:
        """Where each state ends up: infinite if it grows without bound, NaN if it never settles."""
        if self.long_run is None:
            return None
        return {name: fate.value for name, fate in self.long_run.fates.items()}

    @property
    def bifurcations(self) -> tuple[Bifurcation, ...] | None:
        """None unless they were sought, by `vary`."""
        return self.diagram.bifurcations if self.diagram else None

    def to_dict(self) -> dict[str, Any]:
        """What `episteer analyze --json` prints."""
        leading = {"r0": plain(self.r0), "limit": plain(self.limit)}
        return leading | super().to_dict() | {"bifurcations": plain(self.bifurcations)}

    def to_latex(self) -> str:
        """A whole document, which needs only standard packages."""
        return self._view("latex")

    def __str__(self) -> str:
        return self._view("text")
