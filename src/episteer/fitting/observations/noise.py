"""How reports scatter around what the model expects.

`observed` has shape (reports,), `mean` (cases, reports), and `spread` (cases, 1): the standard
deviation of normal noise, or the size of negative-binomial noise.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from episteer.errors import UsageError, did_you_mean

# A count where the model expects none is very unlikely, not impossible: a search can then recover.
_LEAST_COUNT = 1e-10
# Below this share of the data's size, a misfit is the solver's and not the model's.
_LEAST_RELATIVE_SD = 1e-6
_LOG_SIZES = np.linspace(math.log(1e-2), math.log(1e7), 13)
_ROUGH_SIZES = (0.5, 5.0, 50.0)


class Noise(ABC):
    name: str
    spread_name = ""
    counts = True

    @abstractmethod
    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The log-likelihood of each report."""

    @abstractmethod
    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, share: float, mean: np.ndarray, spread: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def draw(
        self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...

    def best_spread(self, observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.ones((len(mean), 1))

    def spread_range(self, observed: np.ndarray) -> tuple[float, float]:
        return math.exp(_LOG_SIZES[0]), math.exp(_LOG_SIZES[-1])

    def rough_log_likelihood(self, observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Good enough to rank the points of a global search."""
        return self.log_density(observed, mean, self.best_spread(observed, mean)).sum(axis=-1)

    def admit(self, mean: np.ndarray) -> np.ndarray:
        """The nearest mean that this noise can have."""
        return np.maximum(mean, _LEAST_COUNT) if self.counts else mean

    def residuals(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Deviance residuals, which are about standard normal if the model is right."""
        perfect = self.log_density(observed, self.admit(observed), spread)
        deviance = 2 * (perfect - self.log_density(observed, mean, spread))
        return np.sign(observed - mean) * np.sqrt(np.maximum(deviance, 0))


class Normal(Noise):
    name, spread_name, counts = "normal", "sd", False

    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return -0.5 * ((observed - mean) / spread) ** 2 - np.log(spread * math.sqrt(2 * math.pi))

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.broadcast_to(spread**2, mean.shape)

    def quantile(self, share: float, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean + special.ndtri(share) * spread

    def draw(self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(mean, spread)

    def best_spread(self, observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
        sd = np.sqrt(((observed - mean) ** 2).mean(axis=-1, keepdims=True))
        return np.maximum(sd, self.spread_range(observed)[0])

    def spread_range(self, observed: np.ndarray) -> tuple[float, float]:
        size = float(np.sqrt((observed**2).mean())) or 1.0
        return _LEAST_RELATIVE_SD * size, 100 * size


class Poisson(Noise):
    name = "poisson"

    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return observed * np.log(mean) - mean - special.gammaln(observed + 1)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean

    def quantile(self, share: float, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return _whole(special.pdtrik(share, mean))

    def draw(self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)


class NegativeBinomial(Noise):
    """The variance is mean + mean²/size."""

    name, spread_name = "negbin", "size"

    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        ways = special.gammaln(observed + spread) - special.gammaln(spread)
        ways = ways - special.gammaln(observed + 1)
        return (
            ways + observed * np.log(mean / spread) - (observed + spread) * np.log1p(mean / spread)
        )

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean + mean**2 / spread

    def quantile(self, share: float, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return _whole(special.nbdtrik(share, spread, spread / (spread + mean)))

    def draw(self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return Poisson().draw(rng.gamma(spread, mean / spread), spread, rng)

    def rough_log_likelihood(self, observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
        sizes = np.reshape(_ROUGH_SIZES, (-1, 1, 1))
        return self.log_density(observed, mean, sizes).sum(axis=-1).max(axis=0)

    def best_spread(self, observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The best of a grid of sizes, refined by ever narrower parabolas."""

        def height(log_size: np.ndarray) -> np.ndarray:
            return self.log_density(observed, mean, np.exp(log_size)[..., None]).sum(axis=-1)

        best = _LOG_SIZES[height(_LOG_SIZES[:, None]).argmax(axis=0)]
        for width in (0.6, 0.1, 0.01):
            left, middle, right = height(best + np.array([[-width], [0], [width]]))
            bend = np.maximum(2 * middle - left - right, 1e-300)
            step = np.clip((right - left) / 2, -3 * bend, 3 * bend) / bend * width
            best = np.clip(best + np.nan_to_num(step), _LOG_SIZES[0], _LOG_SIZES[-1])
        return np.exp(best)[:, None]


NOISES = {noise.name: noise for noise in (Normal(), Poisson(), NegativeBinomial())}


def find_noise(name: str) -> Noise:
    if not isinstance(name, str) or name.casefold() not in NOISES:
        hint = did_you_mean(str(name), NOISES) or f"give one of {', '.join(NOISES)}"
        raise UsageError(f"unknown noise {name!r}", hint=hint)
    return NOISES[name.casefold()]


def _whole(quantile: np.ndarray) -> np.ndarray:
    # SciPy's inverses give NaN or a huge bound where the answer is below zero.
    return np.ceil(np.where(quantile < 1e99, quantile, 0))
