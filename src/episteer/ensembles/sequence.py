"""SciPy's scrambled Sobol sequence, with any point at hand at once."""

from __future__ import annotations

import numpy as np

from episteer.errors import UsageError
from episteer.progress import checkpoint

_BITS = 30
_MOST_DIMENSIONS = 1000
_BITS_A_TABLE = 10
_NUMBERS_SKIPPED_AT_ONCE = 1 << 25


class SobolSequence:
    """The first `size` points.

    SciPy reaches a point by passing all those before it. But a point is the first one, XORed with
    a fixed vector for each bit in the Gray code of its number. Those few vectors are all that a
    worker needs, so its points do not depend on its own SciPy either.
    """

    def __init__(self, dimensions: int, size: int, seed: int) -> None:
        from scipy.stats import qmc

        if dimensions > _MOST_DIMENSIONS:
            raise UsageError(
                f"a quasi-random sample takes up to {_MOST_DIMENSIONS:,} names, "
                "or half as many for Sobol indices"
            )
        engine = qmc.Sobol(dimensions, bits=_BITS, rng=seed)
        found = []
        # The Gray code of 2^k - 1 has a single bit.
        for bits in range((size - 1).bit_length() + 1):
            while (behind := (1 << bits) - 1 - engine.num_generated) > 0:
                checkpoint()
                engine.fast_forward(min(behind, _NUMBERS_SKIPPED_AT_ONCE // dimensions))
            found.append(np.ldexp(engine.random(1)[0], _BITS).astype(np.uint32))
        self._first, self._vectors = found[0], np.array(found)[1:] ^ found[0]

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """Shape (numbers, dimensions), from 0 up to 1."""
        gray = numbers ^ (numbers >> 1)
        found = np.tile(self._first, (len(numbers), 1))
        for low in range(0, len(self._vectors), _BITS_A_TABLE):
            table = np.zeros_like(self._first)[None]
            for vector in self._vectors[low : low + _BITS_A_TABLE]:
                table = np.concatenate([table, table ^ vector])
            found ^= table.take((gray >> low) % len(table), axis=0)
        return found * 2.0**-_BITS
