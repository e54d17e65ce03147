"""The likelihood as particle filters estimate it: without bias, but with noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.likelihood.filtered import for_filter
from episteer.fitting.likelihood.unknowns import values_at
from episteer.fitting.observations.reports import Rows
from episteer.fitting.setup import Setup
from episteer.model.model import Model
from episteer.simulation.cluster import in_order, stretches
from episteer.simulation.experiment import one_number, prepare, whole_number
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.guiding import Guide, first_guide
from episteer.simulation.filtering.particles import Particles
from episteer.simulation.stochastic.trial import counting, is_stochastic

MAX_PARTICLES = 100_000
# What a report that no particle explains adds. It weighs nothing, but fewer of them rank higher.
IMPOSSIBLE = -1e6
_PARTICLES_AT_ONCE = 16_384


@dataclass(frozen=True)
class Chance:
    """How the model moves. Without `particles`, the fit chooses their number."""

    method: str = "ode"
    dt: float | None = None
    particles: int | None = None

    def moves(self, model: Model) -> bool:
        return self.method != "ode" or bool(model.drifts)


def read_chance(model: Model, method: Any, dt: Any, particles: Any, scheduler: Any) -> Chance:
    method = "ode" if method is None else method
    if not is_stochastic(method) and not model.drifts:
        for name, given in {"dt": dt, "particles": particles, "scheduler": scheduler}.items():
            if given is not None:
                hint = "add --method binomial or exact, or give the model a 'drift' line"
                raise UsageError(f"'{name}' is for a fit with chance", hint=hint)
    if particles is not None and whole_number(particles, "particles", 2) > MAX_PARTICLES:
        raise UsageError(f"the limit is {MAX_PARTICLES:,} particles")
    step = None if dt is None else one_number(dt, "dt")
    return Chance(method, step, None if particles is None else int(particles))


def require_counts(setup: Setup) -> None:
    """Estimated starting values are rounded, which must not hide states that are shares."""
    counting(prepare(setup.stepped, until=setup.end, values=setup.likelihood.values))


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


@dataclass(frozen=True)
class Noisy:
    """Points are those of `posterior`: the unknowns, and then the spreads of the noises."""

    posterior: Posterior
    chance: Chance
    guide: Guide | None = None

    def filter_with(self, wanted: Sequence[tuple[int, Rows]] = (), **options: Any) -> Filter:
        """Each series has its `wanted` rows after its own."""
        likelihood, chance = self.posterior.likelihood, self.chance
        return Filter(
            *for_filter(likelihood, wanted)[:2],
            method=chance.method,
            dt=chance.dt,
            rounded=True,
            threads=likelihood.threads,
            guide=self.guide,
            **options,
        )

    @cached_property
    def filter(self) -> Filter:
        return self.filter_with()

    def given(self, points: np.ndarray) -> dict[str, Any]:
        """The keywords that start a filter at each of `points`."""
        likelihood = self.posterior.likelihood
        values = {**likelihood.values, **values_at(self.posterior.unknowns, points)}
        return {"values": values, "inputs": likelihood.inputs}

    def heights(
        self, points: np.ndarray, particles: int, rng: np.random.Generator, scheduler: Any = None
    ) -> np.ndarray:
        """The log-likelihoods, each from one filter."""
        parts = stretches(len(points), max(1, _PARTICLES_AT_ONCE // particles))
        batch = _Batch(self, points, particles, new_seed(rng))
        return np.concatenate(list(in_order(batch, parts, scheduler)))

    def with_first_guide(self) -> Noisy:
        """One that has yet to learn, if a guide can serve: all chance must be in the drifts."""
        names = [unknown.name for unknown in self.posterior.unknowns]
        guide = first_guide(self.filter.model, names) if self.chance.method == "ode" else None
        return replace(self, guide=guide) if guide else self

    def rehearsed(
        self, points: np.ndarray, particles: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Noisy]:
        """As `heights`, and with a guide that has learned from them."""
        given, seed = self.given(points), new_seed(rng)
        first = self.filter.start(particles, filters=len(points), seed=seed, **given)
        last, guide = self.filter.rehearse(first)
        return _heights(last), replace(self, guide=guide)


def _heights(last: Particles) -> np.ndarray:
    return np.where(np.isfinite(last.increments), last.increments, IMPOSSIBLE).sum(axis=0)


@dataclass(frozen=True)
class _Batch:
    noisy: Noisy
    points: np.ndarray
    particles: int
    seed: int

    def __call__(self, part: range) -> np.ndarray:
        filter, given = self.noisy.filter, self.noisy.given(self.points[part.start : part.stop])
        first = filter.start(
            self.particles, filters=len(part), seed=self.seed + part.start, **given
        )
        return _heights(filter.assimilate(first))
