"""Draws from the noises of `observe`. Each draw has its own luck, whatever is drawn with it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from episteer.kernels.frame import address
from episteer.kernels.llvm import elementary, jit
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, Array, Module, Value
from episteer.kernels.stochastic import samplers
from episteer.kernels.stochastic.streams import Luck, round_keys
from episteer.progress import checkpoint

_WIDTH = 8
_AT_ONCE = 1 << 20
_SITES = 4  # for each series
# A negative binomial of this size is a Poisson to all digits.
_LARGEST_SIZE = 1e30


def _negbin(luck: Luck, mean: Value, size: Value) -> Value:
    size = size.at_most(_LARGEST_SIZE)
    level = samplers.gamma(luck.at(1, luck.turn), luck.at(2, luck.turn), size)
    return samplers.poisson(luck, (mean * (level / size)).at_most(1e300))


_DRAWS: dict[str, Callable[[Luck, Value, Value], Value]] = {
    "normal": lambda luck, mean, sd: mean + sd * samplers.normal(luck),
    "lognormal": lambda luck, median, sd: (
        median * elementary.apply("exp", [sd * samplers.normal(luck)])
    ),
    "poisson": lambda luck, mean, _: samplers.poisson(luck, mean),
    "negbin": _negbin,
    "binomial": lambda luck, n, p: samplers.binomial(luck, (n + 0.5).intrinsic("floor"), p),
}


@cache
def _library(noise: str) -> jit.Library:
    """`draw` takes rows of two arguments, the turn and the stream, and writes over the first."""
    module = Module()
    code = module.function("draw", INTEGER, [POINTER, POINTER, INTEGER], True)
    rows, keys, count = code.args
    reals, integers = (Array(rows, item).windows(_WIDTH) for item in (REAL, INTEGER))
    for at in code.loop(0, count, _WIDTH):
        luck = Luck(keys, integers[at + 2 * count], integers[at + 3 * count])
        reals[at] = _DRAWS[noise](luck, reals[at], reals[at + count])
    code.give(code.constant(0, INTEGER))
    return jit.compile_module(module)


def draw_noise(
    noise: str,
    args: list[np.ndarray],
    seed: int,
    series: int,
    streams: np.ndarray,
    turns: np.ndarray,
) -> np.ndarray:
    """All arrays are broadcast. The args must suit the noise; what is not finite gives NaN."""
    parts = np.broadcast_arrays(args[0], args[-1], turns, streams | (series * _SITES << 32))
    usable = np.isfinite(parts[0]) & ~np.isnan(parts[1])
    usable &= np.isfinite(parts[1]) | (noise == "negbin")
    parts, keys = tuple(part[usable] for part in parts), round_keys(seed)
    for first in range(0, len(parts[0]), _AT_ONCE):
        checkpoint()
        some = [part[first : first + _AT_ONCE] for part in parts]
        count = len(some[0])
        rows = np.ones((4, -(-count // _WIDTH) * _WIDTH))
        rows[:2, :count], rows.view(np.int64)[2:, :count] = some[:2], some[2:]
        _library(noise).call("draw", address(rows), address(keys), rows.shape[1])
        some[0][:] = rows[0, :count]
    drawn = np.full(usable.shape, np.nan)
    drawn[usable] = parts[0]
    return drawn
