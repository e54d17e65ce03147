"""The mean, sd and quantiles of many cells over any number of runs, in bounded memory.

Runs are sorted in blocks of `capacity`. Two blocks of equal weight merge into one of twice the
weight that keeps every other value (Manku, Rajagopalan and Lindsay 1998). The tree of merges
depends only on the runs' numbers, so the bits do not depend on who added which runs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from episteer.progress import checkpoint
from episteer.results import plain

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_NUMBERS_A_BLOCK = 1 << 22
_LEAST_CAPACITY, _MOST_CAPACITY = 1 << 7, 1 << 16


def capacity_for(cells: int) -> int:
    fitting = max(_LEAST_CAPACITY, min(_MOST_CAPACITY, _NUMBERS_A_BLOCK // max(1, cells)))
    return 1 << (fitting.bit_length() - 1)


class Moments(NamedTuple):
    """For each cell. `mean` and `squares` are of the `finite` values, the extremes of all."""

    finite: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @staticmethod
    def of(ordered: np.ndarray) -> Moments:
        lowest, highest = ordered[:, 0], np.fmax.reduce(ordered, axis=1)
        usable: Any = True
        finite = np.full(len(ordered), ordered.shape[1])
        if not np.isfinite(ordered[:, [0, -1]]).all():
            usable = np.isfinite(ordered)
            finite, ordered = usable.sum(axis=1), np.where(usable, ordered, 0.0)
        # Counts add up exactly, but a third that never changes must still have an sd of zero.
        mean = np.where(lowest == highest, lowest, ordered.sum(axis=1) / np.maximum(finite, 1))
        mean = np.where(finite > 0, mean, 0.0)
        apart = (ordered - mean[:, None]) * usable
        return Moments(
            finite, mean, np.square(apart, out=apart).sum(axis=1), lowest.copy(), highest
        )

    def joined(self, other: Moments) -> Moments:
        finite, step = self.finite + other.finite, other.mean - self.mean
        share = other.finite / np.maximum(finite, 1)
        return Moments(
            finite,
            self.mean + step * share,
            self.squares + other.squares + step * step * share * self.finite,
            np.fmin(self.lowest, other.lowest),
            np.fmax(self.highest, other.highest),
        )


@dataclass(frozen=True, eq=False)
class Spread:
    """`ordered` has each cell's values, sorted; if there were too many, an even choice of them."""

    runs: int
    ordered: np.ndarray
    moments: Moments

    def __getitem__(self, cells: Any) -> Spread:
        return Spread(self.runs, self.ordered[cells], Moments(*(x[cells] for x in self.moments)))

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.moments.finite > 0, self.moments.mean, np.nan)

    @property
    def sd(self) -> np.ndarray:
        finite = self.moments.finite
        return np.sqrt(self.moments.squares / np.where(finite > 1, finite - 1, np.nan))

    def quantile(self, level: float) -> np.ndarray:
        """As NumPy's, over the values that are not NaN."""
        if level in (0, 1):
            return self.moments.highest if level else self.moments.lowest
        weight = self.runs / self.ordered.shape[1]
        valid = np.full(len(self.ordered), self.ordered.shape[1])
        gaps = np.isnan(self.ordered[:, -1])
        valid[gaps] = np.maximum((~np.isnan(self.ordered[gaps])).sum(axis=1), 1)
        place = np.clip((level * (valid * weight - 1) - (weight - 1) / 2) / weight, 0, valid - 1)
        cells = np.arange(len(place))
        low, high = (self.ordered[cells, side(place).astype(int)] for side in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            return np.where(low == high, low, low + (high - low) * (place % 1))

    def described(self) -> list[dict[str, Any]]:
        """Each cell as JSON."""
        ends = (self.mean, self.sd, self.moments.lowest, self.moments.highest)
        rows = plain(np.column_stack([*ends, *map(self.quantile, LEVELS)]))
        return [
            dict(zip(("mean", "sd", "min", "max"), row, strict=False))
            | {"quantiles": dict(zip(map(str, LEVELS), row[len(ends) :], strict=True))}
            for row in rows
        ]


class Digest:
    """Takes consecutive runs from number `first` on. `capacity` is a power of two, or all runs."""

    def __init__(self, capacity: int, first: int = 0) -> None:
        self._capacity, self._next = capacity, first
        self._blocks: list[Spread] = []
        self._loose: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        """`values` has the shape (cells, runs)."""
        self._loose.append(values)
        if sum(each.shape[1] for each in self._loose) < self._capacity:
            return
        loose = np.concatenate(self._loose, axis=1) if len(self._loose) > 1 else values
        whole = loose.shape[1] - loose.shape[1] % self._capacity
        self._loose = [loose[:, whole:].copy()] if whole < loose.shape[1] else []
        for first in range(0, whole, self._capacity):
            self._push(_sorted(loose[:, first : first + self._capacity]))

    def absorb(self, later: Digest) -> None:
        """Take the runs of a digest that began where this one ends, at a multiple of its length."""
        for block in later._blocks:
            self._push(block)
        for values in later._loose:
            self.add(values)

    def _push(self, block: Spread) -> None:
        checkpoint()
        self._next += block.runs
        while self._blocks and self._blocks[-1].runs == block.runs:
            earlier, runs = self._blocks.pop(), 2 * block.runs
            merged = np.concatenate([earlier.ordered, block.ordered], axis=1)
            merged.sort(axis=1)
            # Odd and even places take turns, so that their errors cancel.
            offset = (self._next // runs + runs.bit_length()) % 2
            block = Spread(runs, merged[:, offset::2].copy(), _joined([earlier, block]))
        self._blocks.append(block)

    def spread(self) -> Spread:
        blocks = list(self._blocks)
        if self._loose:
            blocks.append(_sorted(np.concatenate(self._loose, axis=1)))
        if len(blocks) == 1:
            return blocks[0]
        runs = sum(block.runs for block in blocks)
        sizes = [block.ordered.shape[1] for block in blocks]
        if sum(sizes) == runs:
            values = np.concatenate([block.ordered for block in blocks], axis=1)
            values.sort(axis=1)
            return Spread(runs, values, _joined(blocks))
        weights = np.repeat([b.runs / size for b, size in zip(blocks, sizes, strict=True)], sizes)
        ranks = (np.arange(2 * self._capacity) + 0.5) * (runs / (2 * self._capacity))
        chosen = np.empty((len(blocks[0].ordered), len(ranks)))
        for cell in range(len(chosen)):
            checkpoint()
            row = np.concatenate([block.ordered[cell] for block in blocks])
            order = row.argsort(kind="stable")
            chosen[cell] = row[order[np.searchsorted(weights[order].cumsum(), ranks)]]
        return Spread(runs, chosen, _joined(blocks))


def _sorted(values: np.ndarray) -> Spread:
    ordered = np.add(values, 0.0, order="C")  # which also turns -0 into 0
    ordered.sort(axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        return Spread(ordered.shape[1], ordered, Moments.of(ordered))


def _joined(blocks: list[Spread]) -> Moments:
    moments = blocks[0].moments
    with np.errstate(over="ignore", invalid="ignore"):
        for block in blocks[1:]:
            moments = moments.joined(block.moments)
    return moments
