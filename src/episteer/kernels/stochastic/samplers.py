"""Binomial, Poisson and other draws, exact for all their arguments, in every lane at once.

Small means go by inversion. Large ones go by transformed rejection, with the hats of Hörmann
(1993: BTRS and PTRS), and with densities arranged to lose no digits when the counts are huge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from episteer.kernels.llvm.code import INTEGER, Code, Operand, Value, polynomial
from episteer.kernels.llvm.elementary import apply, exp_series, log_series
from episteer.kernels.stochastic.streams import Luck

# Inversion is the faster up to here, since one rejected lane makes all lanes try again.
_LARGEST_INVERTED_MEAN = 30.0
# Inversion has reached any such chance before its table ends.
_NEGLIGIBLE, _MOST_TERMS = 1e-25, 160
_TERMS_AT_ONCE = 4
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_TABULATED = 10
# The published Poisson hat dips up to 0.6% below the density, so it is raised here.
_POISSON_MARGIN = 1.01


class Hat(NamedTuple):
    """Proposals are floor((2a/(0.5 - |u|) + b)*u + centre), for u between -0.5 and 0.5."""

    a: Value
    b: Value
    centre: Value
    height: Value
    squeeze: Value
    largest: Operand


def binomial(luck: Luck, trials: Value, chance: Value) -> Value:
    return _call("binomial", _binomial, luck, trials, chance)


def poisson(luck: Luck, mean: Value) -> Value:
    return _call("poisson", _poisson, luck, mean)


def exponential(uniform: Value) -> Value:
    return -log_series(uniform)


def normal(luck: Luck) -> Value:
    """By Box and Muller's transform."""
    radial, angular = luck.uniforms()
    return (2.0 * exponential(radial)).intrinsic("sqrt") * apply("cos", [angular * (2 * math.pi)])


def gamma(luck: Luck, judging: Luck, shape: Value) -> Value:
    """Of scale 1, by rejection from a cubed normal (Marsaglia and Tsang 2000)."""
    code, small = shape.code, shape < 1.0
    d = small.choose(shape + 1.0, shape) - 1 / 3
    c = 1.0 / (9.0 * d).intrinsic("sqrt")
    drawn, attempt = code.cell(-1.0, shape.type), code.cell(0, INTEGER)
    with code.forever() as loop:
        x = normal(luck.attempt(attempt.get()))
        verdict, shrinking = judging.attempt(attempt.get()).uniforms()
        y = c * x
        rise = y * y.times_plus(y + 3.0, 3.0)
        level = (3.0 * _log1p(y) - rise).times_plus(d, 0.5 * x * x)
        kept = (drawn.get() < 0.0) & (y > -1.0) & (log_series(verdict) < level)
        share = small.choose(apply("exp", [log_series(shrinking) / shape]), 1.0)
        drawn.set(d * (rise + 1.0).at_least(0.0) * share, kept)
        loop.leave_if(~(drawn.get() < 0.0).any())
        attempt.set(attempt.get() + 1)
    return drawn.get()


def chance_within(hazard: Value) -> Value:
    """1 - exp(-hazard), to full precision also for a tiny hazard."""
    series = polynomial(-hazard, [1 / math.factorial(power) for power in range(1, 14)])
    return (hazard < 0.3).choose(hazard * series, 1.0 - exp_series(-hazard.at_most(100.0)))


def _call(name: str, body: Callable[..., Value], luck: Luck, *numbers: Value) -> Value:
    code, args = luck.keys.code, (*luck, *numbers)
    name = f"episteer.{name}.{numbers[0].type.suffix}"
    if name not in code.module:
        callee = code.module.function(name, numbers[0].type, [arg.type for arg in args])
        callee.give(body(Luck(*callee.args[: len(luck)]), *callee.args[len(luck) :]))
    return code.call(name, numbers[0].type, *args)


def _binomial(luck: Luck, n: Value, chance: Value) -> Value:
    code, flipped = n.code, chance > 0.5
    p = flipped.choose(1.0 - chance, chance)
    mean, odds = n * p, p / (1.0 - p)
    small, large = (mean > 0.0) & (mean < _LARGEST_INVERTED_MEAN), mean >= _LARGEST_INVERTED_MEAN
    drawn, first = code.cell(0.0, n.type), luck.uniforms()
    with code.when(small):
        at_zero = exp_series(small.choose(n * _log1p(-p), 0.0))
        drawn.set(_invert(first[0], small.choose(at_zero, 0.0), (n + 1.0) * odds, odds).at_most(n))
    with code.when(large):
        sd = (mean * (1.0 - p)).intrinsic("sqrt")
        b = sd.times_plus(2.53, 1.15)
        a, per_b = b.times_plus(0.0248, p.times_plus(0.01, -0.0873)), 1.0 / b
        hat = Hat(a, b, mean + 0.5, per_b.times_plus(5.1, 2.83) * sd, 0.92 - 4.2 * per_b, n)
        mode = (mean + p).intrinsic("floor")
        per_mode, per_rest = 1.0 / (mode + 1.0), 1.0 / (n - mode + 1.0)
        slope = log_series(odds * (n - mode + 1.0) * per_mode)
        at_mode = _stirling_series(per_mode) + _stirling_series(per_rest)

        def log_density(k: Value, lanes: Value) -> Value:
            shift = k - mode
            bends = (k + 0.5) * _log1p(shift * per_mode) + (n - k + 0.5) * _log1p(-shift * per_rest)
            remainders = _stirling_remainder(k, lanes) + _stirling_remainder(n - k, lanes)
            return shift * slope - bends + (at_mode - remainders)

        drawn.set(_reject(luck, first, large, hat, log_density), large)
    return flipped.choose(n - drawn.get(), drawn.get())


def _poisson(luck: Luck, mean: Value) -> Value:
    code = mean.code
    small, large = (mean > 0.0) & (mean < _LARGEST_INVERTED_MEAN), mean >= _LARGEST_INVERTED_MEAN
    drawn, first = code.cell(0.0, mean.type), luck.uniforms()
    with code.when(small):
        at_zero = exp_series(small.choose(-mean, 0.0))
        drawn.set(_invert(first[0], small.choose(at_zero, 0.0), mean, 0.0))
    with code.when(large):
        sd, per_mean = mean.intrinsic("sqrt"), 1.0 / mean
        b = sd.times_plus(2.53, 0.931)
        height = (1.1239 + 1.1328 / (b - 3.4)) * sd * (_POISSON_MARGIN * math.sqrt(2 * math.pi))
        squeeze = (0.9277 - 3.6224 / (b - 2.0)) / _POISSON_MARGIN**2
        hat = Hat(b.times_plus(0.02483, -0.059), b, mean + 0.43, height, squeeze, math.inf)

        def log_density(k: Value, lanes: Value) -> Value:
            shift = k - mean + 1.0
            return shift - (k + 0.5) * _log1p(shift * per_mean) - _stirling_remainder(k, lanes)

        drawn.set(_reject(luck, first, large, hat, log_density), large)
    return drawn.get()


def _invert(uniform: Value, at_zero: Value, top: Value, drop: Operand) -> Value:
    """Walk up a distribution in which the chance of k is (top/k - drop) times that of k - 1."""
    code = uniform.code
    reciprocals = code.table([1 / k for k in range(1, _MOST_TERMS + 1)])
    left, chance, count = code.cell(uniform), code.cell(at_zero), code.cell(0.0, uniform.type)
    term = code.cell(0, INTEGER)
    with code.forever() as loop:
        going = (left.get() > chance.get()) & (chance.get() > _NEGLIGIBLE)
        loop.leave_if(~going.any() | (term.get() >= _MOST_TERMS))
        left.set(-1.0, ~going)
        chance.set(0.0, ~going)
        for ahead in range(_TERMS_AT_ONCE):
            count.set(count.get() + 1.0, left.get() > chance.get())
            left.set(left.get() - chance.get())
            chance.set(chance.get() * top.times_plus(reciprocals[term.get() + ahead], -drop))
        term.set(term.get() + _TERMS_AT_ONCE)
    return count.get()


def _reject(
    luck: Luck,
    first: tuple[Value, Value],
    lanes: Value,
    hat: Hat,
    log_density: Callable[[Value, Value], Value],
) -> Value:
    code: Code = lanes.code
    pending, drawn = code.cell(lanes.to_real()), code.cell(0.0, hat.a.type)
    uniforms, attempt = [code.cell(x) for x in first], code.cell(0, INTEGER)
    with code.forever() as loop:
        u, v, open_ = uniforms[0].get() - 0.5, uniforms[1].get(), pending.get() > 0.0
        margin = 0.5 - abs(u)
        per_margin = 1.0 / margin
        k = (hat.a * 2.0).times_plus(per_margin, hat.b).times_plus(u, hat.centre).intrinsic("floor")
        drawn.set(k, open_)
        open_ &= ~((margin >= 0.07) & (v <= hat.squeeze))
        pending.set(open_.to_real())
        doubtful = open_ & (k >= 0.0) & (k <= hat.largest)
        with code.when(doubtful):
            level = v * hat.height / (hat.a * per_margin).times_plus(per_margin, hat.b)
            pending.set(0.0, doubtful & (log_series(level) <= log_density(k, doubtful)))
        loop.leave_if(~(pending.get() > 0.0).any())
        attempt.set(attempt.get() + 1)
        for cell, fresh in zip(uniforms, luck.attempt(attempt.get()).uniforms(), strict=True):
            cell.set(fresh)
    return drawn.get()


def _log1p(x: Value) -> Value:
    whole = x + 1.0
    return log_series(whole) + (x - (whole - 1.0)) / whole


def _stirling_series(reciprocal: Value) -> Value:
    return reciprocal * polynomial(reciprocal * reciprocal, _STIRLING)


def _stirling_remainder(k: Value, lanes: Value) -> Value:
    """What Stirling's formula at k + 1 leaves out of log(k!)."""
    code = k.code
    remainder, early = code.cell(_stirling_series(1.0 / (k + 1.0))), lanes & (k < float(_TABULATED))
    with code.when(early, rarely=True):
        for x in range(1, _TABULATED + 1):
            exact = math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2
            remainder.set(exact, k.equals(x - 1.0))
    return remainder.get()
