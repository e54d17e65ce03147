"""Eigenvalues with their rounding errors, and what they say about stability."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from episteer.analysis.dynamics.digraph import block, classes

EPSILON = float(np.finfo(float).eps)
_SAFETY = 200.0
_LARGEST_ERROR = 1e-5


def spectrum(change: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of A, least stable first, and a bound on the error of each.

    `change` is A, or A - I in discrete time. Each class of states is solved alone, which keeps
    the repeated eigenvalues of a chain of stages exact.
    """
    solved = [_solve(block(change, members), discrete) for members in classes(change != 0)]
    if not solved:
        return np.empty(0, dtype=complex), np.empty(0)
    values, errors = (np.concatenate(part) for part in zip(*solved, strict=True))
    real = np.where(np.abs(values.real) <= errors, 0.0, values.real) + discrete
    if discrete:
        real[np.abs(real) <= errors] = 0.0
    values = real + 1j * np.where(np.abs(values.imag) <= errors, 0.0, values.imag)
    growth = margins(values, discrete)
    step = np.maximum(errors.max(), 1e-300)
    order = np.lexsort((-values.imag, -values.real, -np.round(growth / step)))
    return values[order], errors[order]


def _solve(matrix: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    if len(matrix) == 1:
        return matrix[0].astype(complex), np.array([_SAFETY * EPSILON * discrete])
    balanced = scipy.linalg.lapack.dgebal(matrix, scale=True)[0]
    values, left, right = scipy.linalg.eig(balanced, left=True)
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    relative = np.minimum(_SAFETY * EPSILON / np.maximum(overlap, EPSILON), _LARGEST_ERROR)
    return values, relative * max(np.linalg.norm(balanced, 1), discrete)


def margins(values: np.ndarray, discrete: bool) -> np.ndarray:
    """Positive for a mode that grows, and negative for one that decays."""
    return np.abs(values) - 1.0 if discrete else values.real


def without_neutral(values: np.ndarray, count: int, discrete: bool) -> np.ndarray:
    """The positions of all but the `count` eigenvalues that stand for no change at all."""
    return np.sort(np.argsort(np.abs(values - discrete), kind="stable")[count:])


def verdict(values: np.ndarray, errors: np.ndarray, discrete: bool) -> str:
    growth = margins(values, discrete)
    if (growth > errors).any():
        return "unstable"
    return "marginal" if (growth >= -errors).any() else "stable"


def transition(change: np.ndarray, dt: float | None, time: float) -> np.ndarray:
    """The matrix that takes the states `time` ahead: a power, or an exponential."""
    with np.errstate(all="ignore"):
        if dt is None:
            return scipy.linalg.expm(change * time)
        return np.linalg.matrix_power(change + np.eye(len(change)), math.floor(time / dt + 1e-9))
