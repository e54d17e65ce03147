"""What a run says of a report: the arguments of its noise, and draws from that noise."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.errors import ModelError
from episteer.kernels.rewriting import over
from episteer.kernels.stochastic.noises import draw_noise
from episteer.kernels.system import Probe
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Call, Expr, Loop, Number, Ref, Sum, is_call, names_in
from episteer.model.model import Model
from episteer.model.substitution import written_out

# An argument no farther than this outside its range is there by a solver's round-off.
_ROUND_OFF = 1e-6
# Keeps the luck of reports apart from that of the run.
_OWN_LUCK = 0x5851F42D4C957F2D


class Formula(NamedTuple):
    """The arguments of a noise, in terms of data columns and of what a run can be asked for.

    `present` is read at a report's end, and each of `risen` as its rise since the beginning.
    """

    model: Model
    noise: str
    args: tuple[Expr, ...]
    present: dict[str, Probe]
    risen: dict[str, Probe]

    def arguments(self, known: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """For each case of `known`. They are NaN where they do not suit the noise."""
        first, *others = (self._value(arg, known) for arg in self.args)
        if self.noise != "normal":
            first = _within(first, np.inf)
        if self.noise == "binomial":
            return [first, _within(others[0], 1.0)]
        return [first, *(x if x.min() > 0 else np.where(x > 0, x, np.nan) for x in others)]

    def _value(self, arg: Expr, known: Mapping[str, np.ndarray]) -> np.ndarray:
        if isinstance(arg, Number):
            return np.array([arg.value], dtype=float)
        if isinstance(arg, Ref):
            return known[arg.name]
        return ArrayEvaluator(self.model, known).expression(arg)

    def expected(self, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """The mean, or for a lognormal the median."""
        return arguments[0] * arguments[1] if self.noise == "binomial" else arguments[0]

    def draw(
        self,
        arguments: list[np.ndarray],
        seed: int,
        number: int,
        streams: np.ndarray,
        turns: np.ndarray,
    ) -> np.ndarray:
        """A draw depends on nothing but the seed, the series' `number`, its stream and its turn."""
        return draw_noise(self.noise, arguments, seed ^ _OWN_LUCK, number, streams, turns)


def _within(values: np.ndarray, most: float) -> np.ndarray:
    if values.min() >= 0 and (most == np.inf or values.max() <= most):
        return values
    near = (values >= -_ROUND_OFF) & (values <= most + _ROUND_OFF)
    return np.where(near, np.clip(values, 0, most), np.nan)


def formula_of(model: Model, noise: str, args: Sequence[Expr], columns: Collection[str]) -> Formula:
    present: dict[str, Probe] = {}
    risen: dict[str, Probe] = {}

    def named(parts: dict[str, Probe], expr: Expr, loops: tuple[Loop, ...]) -> Ref:
        name = f"`part {len(present) + len(risen)}`"
        parts[name] = over(expr, loops)
        return parts[name].ref(name)

    def split(expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        if isinstance(expr, Number) or (isinstance(expr, Ref) and expr.name in columns):
            return expr
        if model.first_by_row(expr) is None and names_in(expr).isdisjoint(columns):
            return named(present, expr, loops)
        if is_call(expr, "new"):
            return named(risen, expr.args[0], loops)
        if isinstance(expr, Sum):
            return replace(expr, body=split(expr.body, (*loops, expr.loop)))
        if isinstance(expr, Ref):
            return split(_definition(model, expr), loops)
        assert isinstance(expr, Call)
        return replace(expr, args=tuple(split(arg, loops) for arg in expr.args))

    return Formula(model, noise, tuple(split(arg, ()) for arg in args), present, risen)


def _definition(model: Model, ref: Ref) -> Expr:
    inside = written_out(model.by_name[ref.name], ref, ref.name)
    if inside is None:
        raise ModelError(
            f"'{ref.name}' cannot be observed as it stands",
            ref.span,
            "write out what is observed, as in new(sum(infection))",
        )
    return inside
