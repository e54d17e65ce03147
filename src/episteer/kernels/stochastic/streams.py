"""Random numbers by Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).

The generator has no state. Each pair of numbers is a function of the seed, the run, the flow and
a count, so nothing depends on which lane, thread or machine has the run, and a change to one
flow leaves the luck of the others as it was.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import INTEGER, Array, Position, Value

ROUNDS = 10
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_OFFSETS = np.arange(ROUNDS, dtype=np.int64)[:, None] * (0x9E3779B9, 0xBB67AE85)
_WORD = 0xFFFFFFFF
# Half of the counter holds the run, then the site that draws, then the attempt.
_SITE_SHIFT, _ATTEMPT_SHIFT = 32, 54
LAST_SITE = (1 << (_ATTEMPT_SHIFT - _SITE_SHIFT)) - 1
# Flows count their sites from the first. Rounding and the lines have the last two.
LAST_DRIFT_SITE = LAST_SITE - 2
# What a job's arrays must hold besides the model's values. No model can spell these names.
KEYS, STREAM = "`keys`", "`stream`"


def round_keys(seed: int) -> np.ndarray:
    """The two keys of each round, for a seed of up to 64 bits."""
    return ((_KEY_OFFSETS + np.array([seed & _WORD, seed >> 32])) & _WORD).ravel()


class Luck(NamedTuple):
    """The address of a pair of random numbers. `keys` points at the `round_keys`."""

    keys: Value
    turn: Value
    stream: Value

    def at(self, site: Position, turn: Value) -> Luck:
        shifted = self.keys.code.unify(site)[0] << _SITE_SHIFT
        return Luck(self.keys, turn, self.stream | shifted)

    def attempt(self, number: Value) -> Luck:
        return self._replace(stream=self.stream | (number << _ATTEMPT_SHIFT))

    def bits(self) -> tuple[Value, Value]:
        # Each word is the low half of an integer; the high halves are left to hold anything.
        keys = Array(self.keys, INTEGER)
        a, b, c, d = self.turn, self.turn >> 32, self.stream, self.stream >> 32
        for number in range(ROUNDS):
            first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
            a, b = (second >> 32) ^ b ^ keys[2 * number], second
            c, d = (first >> 32) ^ d ^ keys[2 * number + 1], first
        return (b << 32) | (a & _WORD), (d << 32) | (c & _WORD)

    def uniforms(self) -> tuple[Value, Value]:
        """Two independent numbers strictly between 0 and 1."""
        first, second = (((x >> 12) | (1023 << 52)).from_bits() for x in self.bits())
        return first - (1 - 2.0**-53), second - (1 - 2.0**-53)


def run_luck(frame: Frame) -> Luck:
    stream = frame.slots[frame.system.blocks[STREAM].offset].to_integer()
    return Luck(frame.shared(KEYS).pointer, stream, stream)
