"""The evolution strategy with covariance adaptation (Hansen 2016), in the unit cube.

It uses only ranks within a generation and averages over many, so it bears noisy scores.
"""

from __future__ import annotations

import numpy as np

_WIDEST = 0.4


class Evolution:
    def __init__(self, mean: np.ndarray, sigma: float, rng: np.random.Generator) -> None:
        size = len(mean)
        self.mean, self._sigma, self._rng = mean, sigma, rng
        self.count = 2 * (4 + int(3 * np.log(size)))
        weights = np.log((self.count + 1) / 2 / np.arange(1, self.count // 2 + 1))
        self._weights = weights / weights.sum()
        self._covariance = np.eye(size)
        self._path, self._sigma_path = np.zeros((2, size))

    def ask(self) -> np.ndarray:
        """Points in mirrored pairs. Some may lie outside the cube."""
        values, vectors = np.linalg.eigh(self._covariance)
        root = vectors * np.sqrt(np.maximum(values, 1e-14)) @ vectors.T
        half = self._rng.standard_normal((self.count // 2, len(self.mean)))
        self._normals = np.vstack([half, -half])
        self._steps = self._normals @ root
        return np.asarray(self.mean + self._sigma * self._steps)

    def tell(self, order: np.ndarray) -> None:
        """`order` has the positions of the points last asked for, best first."""
        weights, size = self._weights, len(self.mean)
        best, mass = order[: len(weights)], 1 / float(weights @ weights)
        step = weights @ self._steps[best]
        self.mean = np.clip(self.mean + self._sigma * step, -0.05, 1.05)

        def faded(path: np.ndarray, rate: float, new: np.ndarray) -> np.ndarray:
            return np.asarray((1 - rate) * path + np.sqrt(rate * (2 - rate) * mass) * new)

        rate = (mass + 2) / (size + mass + 5)
        self._sigma_path = faded(self._sigma_path, rate, weights @ self._normals[best])
        self._path = faded(self._path, (4 + mass / size) / (size + 4 + 2 * mass / size), step)
        one = 2 / ((size + 1.3) ** 2 + mass)
        many = min(1 - one, 2 * (mass - 2 + 1 / mass) / ((size + 2) ** 2 + mass))
        self._covariance = (
            (1 - one - many) * self._covariance
            + one * np.outer(self._path, self._path)
            + many * (self._steps[best].T * weights) @ self._steps[best]
        )
        usual = np.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
        growth = np.exp(rate / (1 + rate) * (np.linalg.norm(self._sigma_path) / usual - 1))
        self._sigma *= growth
        self.narrow(_WIDEST)

    def narrow(self, spread: float) -> None:
        """So that no coordinate has a larger standard deviation."""
        self._sigma = min(self._sigma, spread / self._covariance.diagonal().max() ** 0.5)
