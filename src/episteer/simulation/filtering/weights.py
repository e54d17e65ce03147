"""From reports to the logarithms of weights, and from weights to the particles that go on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# A negative binomial of this size is a Poisson to all digits.
_LARGEST_SIZE = 1e30


def _times_log(count: np.ndarray, x: np.ndarray) -> np.ndarray:
    """As `xlogy`, which takes several times as long."""
    if count.all():
        return count * np.log(x)
    return xlogy(count, x) if count.any() else x * 0.0


def _by_filter(x: np.ndarray) -> np.ndarray:
    """One column if all particles agree, which saves many a costly function."""
    return x[:, :1] if (x == x[:, :1]).all() else x


def _normal(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    sd = _by_filter(sd)
    return -0.5 * ((y - mean) / sd) ** 2 - (np.log(sd) + _LOG_ROOT_TWO_PI)


def _lognormal(y: np.ndarray, median: np.ndarray, sdlog: np.ndarray) -> np.ndarray:
    return _normal(np.log(y), np.log(median), sdlog) - np.log(y)


def _poisson(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return _times_log(y, mean) - mean - gammaln(y + 1)


def _negbin(y: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    size = np.minimum(_by_filter(size), _LARGEST_SIZE)
    odds, ways = mean / size, -betaln(size, y + 1) - np.log(y + size)
    return _times_log(y, odds) - (y + size) * np.log1p(odds) + ways


def _binomial(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """An `n` that is not whole, as a deterministic run has, goes by the gamma function."""
    n = _by_filter(n)
    rest = np.maximum(n - y, 0)
    ways = np.where(n < y, -np.inf, -betaln(y + 1, rest + 1) - np.log1p(n))
    return _times_log(y, p) + xlog1py(rest, -p) + ways


# They take reports of shape (filters or 1, 1), and arguments that broadcast to all particles.
LOG_DENSITIES: dict[str, Callable[..., np.ndarray]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "poisson": _poisson,
    "negbin": _negbin,
    "binomial": _binomial,
}


class Weights(NamedTuple):
    """`shares` are at most 1, and all 1 in a filter none of whose particles has any weight."""

    shares: np.ndarray
    log_mean: np.ndarray
    effective: np.ndarray  # so many particles of equal weight would tell as much


def weights_of(logs: np.ndarray) -> Weights:
    """`logs` has the shape (filters, particles), and no NaN."""
    top = logs.max(axis=1, keepdims=True)
    lost = top[:, 0] == -np.inf
    shares = np.exp(logs - top)
    shares[lost] = 1.0
    total = shares.sum(axis=1)
    effective = np.where(lost, 0.0, total * total / np.einsum("ij,ij->i", shares, shares))
    return Weights(shares, top[:, 0] + np.log(total / logs.shape[1]), effective)


def resample(shares: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Systematically, from an offset below 1 for each filter. Gives positions among all."""
    filters, count = shares.shape
    reach = np.cumsum(shares, axis=1)
    # Dividing first makes a filter's last reach exactly 1, and so gives no weightless one a child.
    reach /= reach[:, -1:].copy()
    reach *= count
    reach += offsets[:, None]
    ends = reach.astype(np.intp)
    ends += np.arange(0, filters * count, count)[:, None]
    # A child's parent is the first whose children end after it.
    passed = np.bincount(ends.ravel())[:-1]
    return np.cumsum(passed).reshape(filters, count)


def log_mean(logs: np.ndarray, axis: int) -> np.ndarray:
    return np.logaddexp.reduce(logs, axis=axis) - math.log(logs.shape[axis])
