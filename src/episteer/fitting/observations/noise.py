"""How reports scatter around what the model expects.

`observed` has shape (reports,), `mean` (cases, reports), and `spread` that or (cases, 1). The
spread is the sd, the sdlog, the negative binomial's size or the binomial's n. A lognormal's "mean"
is its median, and a binomial's is n*p. Mean and spread are then orthogonal, which searches rely on.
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
# A number no farther than this outside its range is there by the solver's error.
_ROUND_OFF = 1e-6
# Stands for zero where one must divide.
_TINY = 1e-100
_NUDGE = 1e-3

Slopes = tuple[np.ndarray, np.ndarray]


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

    def slopes(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        """The slope of minus the log-density in the mean, and a positive stand-in for its bend."""
        weight = 1 / self.variance(mean, spread)
        # Where far too few are expected, Fisher's weight alone would ask for a huge step.
        surprise = observed / (2 * mean + 2) if self.counts else 1
        return weight * (mean - observed), weight * np.maximum(1, surprise)

    def spread_slopes(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        """The same in the spread. The weights are scaled to the bend of the whole series."""
        score, weight = self._score(observed, mean, spread)
        further, _ = self._score(observed, mean, spread * math.exp(_NUDGE))
        bend = (score - further).sum(axis=-1, keepdims=True) / _NUDGE
        scale = np.fmax(bend / (weight.sum(axis=-1, keepdims=True) + _TINY), 0.5)
        return -score / spread, scale * weight / spread**2

    def _score(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        """The log-density's slope in the spread's logarithm, and about Fisher's weight for that."""
        return np.zeros_like(mean), np.zeros_like(mean)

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

    def admit_spread(self, spread: np.ndarray) -> np.ndarray:
        least = _LEAST_COUNT if self.counts else _TINY
        return np.where(spread > -_ROUND_OFF, np.maximum(spread, least), np.nan)

    def most(self, spread: np.ndarray) -> np.ndarray | float:
        """The highest report that there can be."""
        return math.inf

    def residuals(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Deviance residuals, which are about standard normal if the model is right."""
        perfect = self.log_density(observed, self.admit(observed), spread)
        deviance = 2 * (perfect - self.log_density(observed, mean, spread))
        return np.sign(observed - mean) * np.sqrt(np.maximum(deviance, 0))


class Normal(Noise):
    name, spread_name, counts = "normal", "sd", False

    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        sd = np.where(spread > _TINY, spread, np.nan)
        return -0.5 * ((observed - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def _score(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        return ((observed - mean) / spread) ** 2 - 1, np.full_like(mean, 2.0)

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


class Lognormal(Noise):
    name, spread_name, counts = "lognormal", "sdlog", False
    _logs = Normal()

    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self._logs.log_density(np.log(observed), np.log(mean), spread) - np.log(observed)

    def slopes(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        slope, weight = self._logs.slopes(np.log(observed), np.log(mean), spread)
        return slope / mean, weight / mean**2

    def _score(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        return self._logs._score(np.log(observed), np.log(mean), spread)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean**2 * np.exp(spread**2) * np.expm1(spread**2)

    def quantile(self, share: float, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean * np.exp(special.ndtri(share) * spread)

    def draw(self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.lognormal(np.log(mean), spread)

    def best_spread(self, observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
        sd = np.sqrt((np.log(observed / mean) ** 2).mean(axis=-1, keepdims=True))
        return np.maximum(sd, _LEAST_RELATIVE_SD)

    def spread_range(self, observed: np.ndarray) -> tuple[float, float]:
        return _LEAST_RELATIVE_SD, 100.0

    def admit(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(mean, _TINY)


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

    def _score(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        ways = special.digamma(observed + spread) - special.digamma(spread)
        slope = ways - np.log1p(mean / spread) + (mean - observed) / (mean + spread)
        return spread * slope, (mean / (mean + spread)) ** 2 / 2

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
        for width in (0.6, 0.3, 0.1, 0.02):
            left, middle, right = height(best + np.array([[-width], [0], [width]]))
            bend = np.maximum(2 * middle - left - right, 1e-300)
            # A longer step from the flat side would leap far past the peak.
            step = np.clip((right - left) / 2, -1.5 * bend, 1.5 * bend) / bend * width
            best = np.clip(best + np.nan_to_num(step), _LOG_SIZES[0], _LOG_SIZES[-1])
        return np.exp(best)[:, None]


class Binomial(Noise):
    """An n that is not whole, as a state is, enters through the gamma function."""

    name = "binomial"

    def _chance(self, mean: np.ndarray, n: np.ndarray) -> np.ndarray:
        chance = mean / n
        return np.where(chance <= 1 + _ROUND_OFF, np.minimum(chance, 1 - _LEAST_COUNT), np.nan)

    def log_density(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        chance, others = self._chance(mean, spread), spread - observed
        ways = special.gammaln(spread + 1) - special.gammaln(others + 1)
        ways = np.where(others > -_ROUND_OFF, ways - special.gammaln(observed + 1), -np.inf)
        return ways + observed * np.log(chance) + others * np.log1p(-chance)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean * (1 - self._chance(mean, spread))

    def _score(self, observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> Slopes:
        chance, others = self._chance(mean, spread), spread - observed
        ways = special.digamma(spread + 1) - special.digamma(others + 1) + np.log1p(-chance)
        odds = chance / (1 - chance)
        return spread * ways - observed + others * odds, odds**2 / 2

    def quantile(self, share: float, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        n = self.most(spread)
        return np.minimum(_whole(special.bdtrik(share, n, self._chance(mean, spread))), n)

    def draw(self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self.most(spread).astype(int), self._chance(mean, spread)).astype(float)

    def most(self, spread: np.ndarray) -> np.ndarray:
        return np.round(spread)


NOISES: dict[str, Noise] = {
    noise.name: noise
    for noise in (Normal(), Lognormal(), Poisson(), NegativeBinomial(), Binomial())
}


def find_noise(name: str) -> Noise:
    """A noise that needs nothing but a mean."""
    known = [each for each in NOISES if each != "binomial"]
    if str(name).casefold() == "binomial":
        hint = "add a line to the model, as in: observe positive = binomial(tested, I/N)"
        raise UsageError("binomial noise needs the number tested", hint=hint)
    if not isinstance(name, str) or name.casefold() not in known:
        hint = did_you_mean(str(name), known) or f"give one of {', '.join(known)}"
        raise UsageError(f"unknown noise {name!r}", hint=hint)
    return NOISES[name.casefold()]


def _whole(quantile: np.ndarray) -> np.ndarray:
    # SciPy's inverses give NaN or a huge bound where the answer is below zero.
    return np.ceil(np.where(quantile < 1e99, quantile, 0))
