"""Priors, written as `beta ~ normal(2, 1)` or `1/size ~ exponential(5)`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from episteer.errors import UsageError, did_you_mean
from episteer.fitting.likelihood.unknowns import read_number
from episteer.tables.selection import as_list

_TAIL = 1e-9
_CALL = re.compile(r"\s*([A-Za-z_-]+)\s*\((.*)\)\s*")


class Family(NamedTuple):
    """`log_density` lacks its constant. The `positive` arguments must be above zero."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    log_density: Callable[..., Any]
    quantile: Callable[..., Any]


def _within(x: Any, low: float, high: float, inside: Any) -> Any:
    return np.where((x >= low) & (x <= high), inside, -np.inf)


FAMILIES = {
    "normal": Family(
        ("mean", "sd"),
        ("sd",),
        lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
        lambda q, mean, sd: mean + sd * special.ndtri(q),
    ),
    "halfnormal": Family(
        ("sd",),
        ("sd",),
        lambda x, sd: _within(x, 0, np.inf, -0.5 * (x / sd) ** 2),
        lambda q, sd: sd * special.ndtri((1 + q) / 2),
    ),
    "lognormal": Family(
        ("meanlog", "sdlog"),
        ("sdlog",),
        lambda x, mean, sd: -0.5 * ((np.log(x) - mean) / sd) ** 2 - np.log(x),
        lambda q, mean, sd: np.exp(mean + sd * special.ndtri(q)),
    ),
    "exponential": Family(
        ("rate",),
        ("rate",),
        lambda x, rate: _within(x, 0, np.inf, -rate * x),
        lambda q, rate: -np.log1p(-q) / rate,
    ),
    "gamma": Family(
        ("shape", "rate"),
        ("shape", "rate"),
        lambda x, shape, rate: (shape - 1) * np.log(x) - rate * x,
        lambda q, shape, rate: special.gammaincinv(shape, q) / rate,
    ),
    "beta": Family(
        ("a", "b"),
        ("a", "b"),
        lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        lambda q, a, b: special.betaincinv(a, b, q),
    ),
    "uniform": Family(
        ("low", "high"),
        (),
        lambda x, low, high: _within(x, low, high, 0.0),
        lambda q, low, high: low + q * (high - low),
    ),
    "loguniform": Family(
        ("low", "high"),
        ("low",),
        lambda x, low, high: _within(x, low, high, -np.log(x)),
        lambda q, low, high: low * (high / low) ** q,
    ),
}


@dataclass(frozen=True)
class Prior:
    """The distribution of a value, or of its reciprocal if `inverted`."""

    family: str
    arguments: tuple[float, ...]
    inverted: bool = False

    def log_density(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            x = 1 / value if self.inverted else value
            density = FAMILIES[self.family].log_density(x, *self.arguments)
            density = density + 2 * np.log(np.abs(x)) if self.inverted else density
        return np.where(np.isfinite(density), density, -np.inf)

    def quantile(self, share: Any) -> Any:
        return FAMILIES[self.family].quantile(share, *self.arguments)

    def range(self, positive: bool) -> tuple[float, float]:
        """Where nearly all of the prior lies; above zero only, if `positive`."""
        low, high = map(float, self.quantile(np.array([_TAIL, 1 - _TAIL])))
        if high <= 0 and (self.inverted or positive):
            return (1 / high, 1 / low) if self.inverted and high < 0 else (low, high)
        if self.inverted:
            return 1 / high, 1 / max(low, 1e-6 * high)
        return (0.0 if positive and low < 1e-4 * high else low), high

    def text(self, name: str) -> str:
        arguments = ", ".join(f"{argument:g}" for argument in self.arguments)
        return f"{'1/' * self.inverted}{name} ~ {self.family}({arguments})"


def read_priors(priors: Any) -> dict[str, Prior]:
    """From `{"beta": "normal(2, 1)"}`, or from texts such as `"beta ~ normal(2, 1)"`."""
    if isinstance(priors, Mapping):
        pairs = [(str(name), text) for name, text in priors.items()]
    else:
        pairs = [str(text).replace("=", "~").partition("~")[::2] for text in as_list(priors)]
    found = {}
    for target, text in pairs:
        name = re.sub(r"^1\s*/", "", target.strip()).strip()
        if name in found:
            raise UsageError(f"'{name}' has two priors")
        found[name] = _read(name, text, inverted=name != target.strip())
    return found


def _read(name: str, text: Any, inverted: bool) -> Prior:
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    if call is None:
        hint = 'write it as "beta ~ normal(2, 1)"'
        raise UsageError(f"cannot read the prior of '{name}'", hint=hint)
    family = re.sub("[_-]", "", call[1]).casefold()
    if family not in FAMILIES:
        hint = did_you_mean(family, FAMILIES) or f"give one of {', '.join(FAMILIES)}"
        raise UsageError(f"unknown prior '{call[1]}'", hint=hint)
    names, positive, *_ = FAMILIES[family]
    form = f"{family}({', '.join(names)})"
    try:
        given = dict(zip(names, map(read_number, call[2].split(",")), strict=True))
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"the prior of '{name}' must be {form}, with numbers") from None
    if any(given[argument] <= 0 for argument in positive):
        raise UsageError(f"in the prior {form} of '{name}', {' and '.join(positive)} must be > 0")
    if "low" in given and given["low"] >= given["high"]:
        raise UsageError(f"in the prior {form} of '{name}', low must be below high")
    return Prior(family, tuple(given.values()), inverted)
