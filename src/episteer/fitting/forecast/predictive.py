"""Draws of reports to come from a fit to fixed equations: doubt about the values, and noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from episteer.errors import NumericalError
from episteer.fitting.bayes.modes import importance_sample
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.bayes.sampling import Chains
from episteer.fitting.likelihood.likelihood import Likelihood, Timetable
from episteer.fitting.likelihood.maximum import Optimum
from episteer.fitting.observations.reports import Rows

# The outermost quantile is 1%, which then rests on 80 simulated reports.
_DRAWS, _REPORTS_A_DRAW = 2000, 4
_FEWEST_EFFECTIVE = 50


class Predicted(NamedTuple):
    """For each series asked for, an array of shape (draws, rows)."""

    reports: list[np.ndarray]
    warnings: tuple[str, ...] = ()


class Predictor(Protocol):
    def predict(self, wanted: Sequence[tuple[int, Rows]], rng: np.random.Generator) -> Predicted:
        """`wanted` pairs the position of a series with rows that are still to come."""


@dataclass(frozen=True)
class FixedEquations:
    """Without `chains`, the values are weighed by the likelihood and the default priors."""

    likelihood: Likelihood
    best: Optimum
    sampled: tuple[Posterior, Chains] | None = None

    def plausible(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Points and their spreads, and how many independent draws they are worth."""
        if self.sampled is not None:
            posterior, chains = self.sampled
            return *posterior.split(chains.draws(count)), np.inf
        posterior = Posterior(self.likelihood, {})
        points, effective = importance_sample(posterior, self.best, count, rng)
        return *posterior.split(points), effective

    def predict(self, wanted: Sequence[tuple[int, Rows]], rng: np.random.Generator) -> Predicted:
        series = self.likelihood.series
        points, spreads, effective = self.plausible(_DRAWS, rng)
        means = self.likelihood.predict(
            points, Timetable([(series[k].match, x) for k, x in wanted])
        )
        if failed := int((~np.isfinite(means).all(axis=1)).sum()):
            problem = f"{failed:,} of {len(means):,} plausible sets of values cannot be run so far"
            raise NumericalError(problem, hint="ask for a shorter forecast")
        means, spreads = (np.tile(each, (_REPORTS_A_DRAW, 1)) for each in (means, spreads))
        parts = np.split(means, np.cumsum([len(rows.at) for _, rows in wanted])[:-1], axis=1)
        reports = [
            series[at].noise.draw(series[at].noise.admit(part), spreads[:, [at]], rng)
            for (at, _), part in zip(wanted, parts, strict=True)
        ]
        rough = (
            f"the doubt about the values rests on only about {effective:.0f} independent draws, so "
            "the bands are rough; --bayes samples it with more care"
        )
        return Predicted(reports, (rough,) * (effective < _FEWEST_EFFECTIVE))
