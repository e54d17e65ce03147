"""Systematic resampling (Kitagawa 1996) from the logarithms of weights, for many filters."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from episteer.kernels.frame import address
from episteer.kernels.llvm import jit
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, Array, Module, Value
from episteer.kernels.llvm.elementary import exp_series, log_series
from episteer.kernels.stochastic.streams import LAST_SITE, Luck, round_keys

_WIDTH = 8
# A weight this far below the largest is none.
_LEAST_LOG = -700.0


class Resampled(NamedTuple):
    """A filter in which no particle has any weight keeps them all."""

    parents: np.ndarray  # positions among all filters' particles
    log_mean: np.ndarray  # of each filter's weights
    effective: np.ndarray  # so many particles of equal weight would tell as much


def resample(logs: np.ndarray, luck: np.ndarray, seed: int) -> Resampled:
    """`logs` has the shape (filters, particles), and no NaN. `luck` has each filter's stream."""
    filters, count = logs.shape
    logs, luck = np.ascontiguousarray(logs, float), np.ascontiguousarray(luck, np.int64)
    parents, sums = np.zeros(logs.size + 1, np.int64), np.empty((2, filters))
    shares, keys = np.empty(count + _WIDTH), round_keys(seed)
    table = np.array([*map(address, (logs, luck, keys, parents, sums)), count])
    _library().call("resample", address(table), address(shares), filters)
    return Resampled(parents[:-1].reshape(filters, count), sums[0], sums[1])


@cache
def _library() -> jit.Library:
    module = Module()
    code = module.function("resample", INTEGER, [POINTER, POINTER, INTEGER], True)
    table, shares, filters = Array(code.args[0], POINTER), Array(code.args[1], REAL), code.args[2]
    count, keys, sums = Array(code.args[0], INTEGER)[5], table[2], Array(table[4], REAL)
    for number in code.loop(0, filters):
        first, stream = number * count, Array(table[1], INTEGER)[number]
        top = _exponentiate(Array(table[0], REAL).after(first), shares, count)
        total, squares = code.cell(0.0), code.cell(0.0)
        for at in code.loop(0, count):
            total.set(total.get() + shares[at])
            squares.set(shares[at].times_plus(shares[at], squares.get()))
            shares[at] = total.get()
        sums[number] = top + log_series(total.get() / count.to_real())
        effective = total.get() * total.get() / squares.get()
        sums[filters + number] = (top > -math.inf).choose(effective, 0.0)
        turn = code.constant(-1, INTEGER)
        offset = Luck(keys, turn, stream).at(LAST_SITE, turn).uniforms()[0]
        _choose(shares, offset, Array(table[3], INTEGER).after(first), first, count)
    code.give(code.constant(0, INTEGER))
    return jit.compile_module(module)


def _exponentiate(logs: Array, shares: Array, count: Value) -> Value:
    """Write the weights as shares of the largest, and give its logarithm."""
    code = count.code
    top = code.cell(-math.inf)
    for at in code.loop(0, count):
        top.set(logs[at].at_least(top.get()))
        shares[at] = logs[at]
    for at in code.loop(0, count, _WIDTH):
        below = (top.get() > -math.inf).choose(shares.windows(_WIDTH)[at] - top.get(), 0.0)
        shares.windows(_WIDTH)[at] = (below > _LEAST_LOG).choose(exp_series(below), 0.0)
    return top.get()


def _choose(reach: Array, offset: Value, parents: Array, first: Value, count: Value) -> None:
    """A child's parent is the first whose children end after it. No branch depends on them."""
    code, total = count.code, reach[count - 1]
    scale = count.to_real() / total
    parents[0] = 0
    for at in code.loop(0, count):
        end = reach[at].times_plus(scale, offset).to_integer().at_most(count)
        # Or round-off could leave the last child to a particle of no weight.
        parents[(reach[at] < total).choose(end, count)] = at + 1
    parent = code.cell(0, INTEGER)
    for at in code.loop(0, count):
        parent.set(parents[at].at_least(parent.get()))
        parents[at] = parent.get() + first
