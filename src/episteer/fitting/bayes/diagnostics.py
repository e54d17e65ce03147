"""Convergence diagnostics: whether the walkers have run long enough to trust."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from episteer.results import Record

_MOST_R_HAT = 1.03
_FEWEST_EFFECTIVE = 1000
# emcee's own rule: a shorter chain cannot measure its autocorrelation time.
_FEWEST_TIMES = 50
_MOST_ASSESSED = 4000


@dataclass(frozen=True)
class Convergence(Record):
    """For each unknown: split R-hat of its ranks, effective draws, and autocorrelation time."""

    converged: bool
    iterations: int
    walkers: int
    acceptance: float
    r_hat: Mapping[str, float]
    effective_draws: Mapping[str, float]
    autocorrelation_time: Mapping[str, float]

    def warning(self) -> str:
        slowest = max(self.autocorrelation_time, key=self.autocorrelation_time.__getitem__)
        return (
            f"the sampler has not converged after {self.iterations:,} iterations, so the "
            f"intervals and draws are unreliable: R-hat is up to {max(self.r_hat.values()):.3f} "
            f"(it should be below {_MOST_R_HAT}), and {slowest} takes at least "
            f"{self.autocorrelation_time[slowest]:.0f} iterations to forget where it was (the run "
            f"should last {_FEWEST_TIMES} times that); give more --iterations, tighter priors, "
            "or fewer unknowns"
        )


def assess(
    chain: np.ndarray, names: Sequence[str], iterations: int, fewest: int = _FEWEST_EFFECTIVE
) -> Convergence:
    """`chain` has shape (iterations, walkers, unknowns), and needs `fewest` effective draws."""
    from emcee.autocorr import integrated_time

    length, walkers, _ = chain.shape
    acceptance = float((chain[1:] != chain[:-1]).any(axis=2).mean())
    thin = 1 + length // _MOST_ASSESSED
    scores = _normal_scores(chain[::thin])
    with np.errstate(all="ignore"):
        times = thin * np.maximum(np.nan_to_num(integrated_time(scores, tol=0), nan=length), 1)
        r_hat = np.maximum(_split_r_hat(scores), _split_r_hat(np.abs(scores)))
    effective = length * walkers / times
    converged = (
        r_hat.max() < _MOST_R_HAT
        and effective.min() >= fewest
        and length >= _FEWEST_TIMES * times.max()
    )
    by_name = (dict(zip(names, each.tolist(), strict=True)) for each in (r_hat, effective, times))
    return Convergence(bool(converged), iterations, walkers, acceptance, *by_name)


def _normal_scores(chain: np.ndarray) -> np.ndarray:
    flat = chain.reshape(-1, chain.shape[-1])
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in flat.T])
    return special.ndtri((ranks + 0.625) / (len(flat) + 0.25)).reshape(chain.shape)


def _split_r_hat(chain: np.ndarray) -> np.ndarray:
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    return np.nan_to_num(np.sqrt((half - 1) / half + between / within), nan=np.inf, posinf=np.inf)
