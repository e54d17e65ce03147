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
from episteer.fitting.curves.bands import count_failed
from episteer.fitting.curves.horizon import assumptions
from episteer.fitting.likelihood.likelihood import Likelihood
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
    ) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
        """Points and their spreads, and a warning if they are worth few independent draws."""
        if self.sampled is not None:
            posterior, chains = self.sampled
            return *posterior.split(chains.draws(count)), ()
        if not self.likelihood.unknowns:
            return np.zeros((count, 0)), np.tile(self.best.spreads, (count, 1)), ()
        posterior = Posterior(self.likelihood, {})
        points, effective = importance_sample(posterior, self.best, count, rng)
        rough = (
            f"the doubt about the values rests on only about {effective:.0f} independent draws; "
            "--bayes samples it with more care"
        )
        return *posterior.split(points), (rough,) * (effective < _FEWEST_EFFECTIVE)

    def predict(self, wanted: Sequence[tuple[int, Rows]], rng: np.random.Generator) -> Predicted:
        likelihood = self.likelihood
        points, spreads, warnings = self.plausible(_DRAWS, rng)
        means = likelihood.predict(points, likelihood.timetable(wanted))
        if failed := count_failed(likelihood, means, spreads, wanted):
            problem = f"{failed:,} of {len(means):,} plausible sets of values cannot be run so far"
            raise NumericalError(problem, hint="ask for a shorter forecast")
        means, spreads = (np.tile(each, (_REPORTS_A_DRAW, 1)) for each in (means, spreads))
        parts = likelihood.scatter(means, spreads, wanted)
        reports = [r.noise.draw(r.noise.admit(mean), spread, rng) for r, mean, spread in parts]
        return Predicted(reports, assumptions(wanted) + warnings)
