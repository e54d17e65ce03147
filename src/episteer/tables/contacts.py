"""Whether a contact matrix agrees with its population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from episteer.errors import UsageError

# Raw surveys are off by about a tenth; matrices that were made reciprocal, by rounding only.
_TOLERANCE = 0.05
_CLEARLY_BETTER = 0.8


@dataclass(frozen=True)
class Reciprocity:
    """The share of all contacts that only one side reports, as given and when transposed."""

    mismatch: float
    transposed_mismatch: float
    worst_pair: tuple[str, str]
    warnings: tuple[str, ...]

    @property
    def transposed(self) -> bool:
        """Whether the transpose fits the population clearly better."""
        return self.transposed_mismatch < _CLEARLY_BETTER * self.mismatch - 1e-9

    @property
    def ok(self) -> bool:
        return self.mismatch <= _TOLERANCE and not self.transposed

    def to_dict(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            "mismatch": self.mismatch,
            "transposed_mismatch": self.transposed_mismatch,
            "transposed": self.transposed,
            "worst_pair": list(self.worst_pair),
        }


def reciprocity(
    contacts: Any, population: Any, labels: Sequence[str], name: str = "the contact matrix"
) -> Reciprocity:
    """Test N[a]*C[a, b] = N[b]*C[b, a], where C[a, b] is the contacts of one a with all of b."""
    matrix, sizes = np.asarray(contacts, dtype=float), np.asarray(population, dtype=float)
    if sizes.ndim != 1 or matrix.shape != (len(sizes), len(sizes)):
        raise UsageError(
            f"{name} has shape {matrix.shape} and the population {sizes.shape}",
            hint="give a square matrix, and a population over the same group",
        )
    if not ((matrix >= 0).all() and (sizes >= 0).all()):
        raise UsageError(f"{name} and the population must not be negative")
    mismatch, gaps = _mismatch(matrix, sizes)
    transposed, _ = _mismatch(matrix.T, sizes)
    a, b = divmod(int(gaps.argmax()), len(sizes))
    pair = (labels[a], labels[b])
    result = Reciprocity(mismatch, transposed, pair, ())
    if result.ok:
        return result
    if result.transposed:
        warning = (
            f"{name} fits the population better when transposed ({transposed:.1%} of contacts "
            f"between groups are unmatched, against {mismatch:.1%} as it stands); a row should be "
            "who makes the contact"
        )
    else:
        warning = (
            f"{name} is not reciprocal: {mismatch:.1%} of contacts between groups are unmatched; "
            f"'{pair[0]}' has {sizes[a] * matrix[a, b]:.4g} in all with '{pair[1]}', which has "
            f"{sizes[b] * matrix[b, a]:.4g} in return"
        )
    return Reciprocity(mismatch, transposed, pair, (warning,))


def _mismatch(matrix: np.ndarray, sizes: np.ndarray) -> tuple[float, np.ndarray]:
    totals = sizes[:, None] * matrix
    gaps = np.abs(totals - totals.T)
    between = 2 * (totals.sum() - np.trace(totals))
    return (float(gaps.sum() / between) if between > 0 else 0.0), gaps
