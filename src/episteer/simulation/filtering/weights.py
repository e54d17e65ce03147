"""From reports to the logarithms of the particles' weights."""

from __future__ import annotations

import math
from collections.abc import Callable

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
# Their slopes by the expected report. They take the report, that, and the noise's last argument.
SLOPES: dict[str, Callable[..., np.ndarray]] = {
    "normal": lambda y, mean, sd: (y - mean) / sd**2,
    "lognormal": lambda y, median, sdlog: np.log(y / median) / (median * sdlog**2),
    "poisson": lambda y, mean, _: (y - mean) / mean,
    "negbin": lambda y, mean, size: (y - mean) / (mean + mean**2 / size),
    "binomial": lambda y, mean, p: (y - mean) / (mean * (1 - p)),
}


def log_mean(logs: np.ndarray, axis: int) -> np.ndarray:
    return np.logaddexp.reduce(logs, axis=axis) - math.log(logs.shape[axis])
