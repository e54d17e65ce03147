"""The result of `fit`."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from episteer.errors import UsageError
from episteer.files import TABLE_SUFFIXES, suffix_of, write_whole
from episteer.fitting.bayes import inference_data
from episteer.fitting.bayes.diagnostics import Convergence
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.bayes.sampling import Chains
from episteer.fitting.curves.predictive import Predictor
from episteer.fitting.curves.series import Series, curve_columns
from episteer.fitting.fitted_model import Draws, Ending, at_end, fitted_model, names_at_end
from episteer.fitting.intervals.estimates import Estimate
from episteer.fitting.setup import Setup
from episteer.formats.loading import SBML_SUFFIXES
from episteer.formats.saving import save
from episteer.model.model import Model
from episteer.results import Record, Result, plain
from episteer.sheets import write_table
from episteer.tables.times import written

FORMAT, VERSION = "episteer-fit", 1
_MODEL_SUFFIXES = (".epi", *SBML_SUFFIXES)


@dataclass(frozen=True)
class Sampled(Record):
    """What only a Bayesian fit has."""

    _hidden: ClassVar[tuple[str, ...]] = ("draws", "posterior", "chains")

    priors: Mapping[str, str]
    noise: Mapping[str, Estimate]
    convergence: Convergence
    draws: Mapping[str, np.ndarray]
    posterior: Posterior
    chains: Chains

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        super().__setstate__(state)
        for column in self.draws.values():
            column.flags.writeable = False


@dataclass(frozen=True)
class Bands(Record):
    """`quantiles` maps a level to an array over `time`, which is the data's."""

    time: np.ndarray
    quantiles: dict[float, np.ndarray]

    def to_dict(self) -> dict[str, Any]:
        levels = {str(level): plain(row) for level, row in self.quantiles.items()}
        return {"time": written(self.time), "quantiles": levels}


@dataclass(frozen=True)
class Filtering(Record):
    """What only a fit with chance has. The effective R takes a while, and is found on demand."""

    _hidden: ClassVar[tuple[str, ...]] = ("log_likelihood_se", "states", "find_r", "reach")

    method: str
    dt: float | None
    particles: int
    log_likelihood_se: float
    states: Mapping[str, Bands]
    find_r: Callable[[], Bands | None] | None
    # Gives these names in particles at the last report: one for each posterior draw, if any.
    reach: Callable[[Sequence[str]], dict[str, np.ndarray]]

    @cached_property
    def effective_r(self) -> Bands | None:
        return self.find_r() if self.find_r else None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record, Result):
    """Get one from `fit`. `fit["beta"]` is an estimate, and `fit.model` has the fitted values.

    `r0_after` has R0 with the levels that hold from each step on. `combinations` are those that
    the data determine, of unknowns that they do not. `start` is the data's time at the model's 0.
    Only a fit with chance has `filtering`, `states` and `effective_r`.
    """

    estimates: Mapping[str, Estimate]
    values: Mapping[str, float]
    log_likelihood: float
    aic: float
    r0: Estimate | None
    r0_after: Mapping[str, Estimate]
    combinations: Mapping[str, Estimate]
    series: Mapping[str, Series]
    bayes: Sampled | None
    seed: int
    warnings: tuple[str, ...]
    setup: Setup
    predictor: Predictor
    filtering: Filtering | None = None

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.estimates:
            hint = f"the estimates are of {', '.join(self.estimates)}"
            raise UsageError(f"'{name}' was not estimated", hint=hint)
        return self.estimates[name]

    @property
    def log_likelihood_se(self) -> float:
        """Its Monte Carlo error."""
        return self.filtering.log_likelihood_se if self.filtering else 0.0

    @property
    def states(self) -> Mapping[str, Bands]:
        """The states and the drifting params over time, given the reports."""
        return self.filtering.states if self.filtering else {}

    @property
    def effective_r(self) -> Bands | None:
        return self.filtering.effective_r if self.filtering else None

    @property
    def start(self) -> Any:
        return self.setup.clock.start

    @property
    def steps(self) -> dict[str, Any]:
        """For the level of each step, the data's time from which it holds."""
        return {s.level: self.setup.clock.to_data(s.time)[()] for s in self.setup.steps}

    @cached_property
    def model(self) -> Model:
        return fitted_model(self.setup, self.values, self.estimates, self.warnings)

    @cached_property
    def _ending(self) -> Ending:
        draws = self.bayes.draws if self.bayes else None
        reached = self.filtering.reach(names_at_end(self.setup)) if self.filtering else None
        return at_end(self.setup, self.values, self.estimates, self.warnings, draws, reached)

    @property
    def model_at_end(self) -> Model:
        """The fitted model with the last report as its time 0, for planning what comes next."""
        return self._ending.model

    @property
    def draws(self) -> Draws:
        """Posterior draws, as scenarios for `model`."""
        return Draws(self._sampled("posterior draws").draws, self.warnings)

    @property
    def draws_at_end(self) -> Draws:
        """The same draws, as scenarios for `model_at_end`."""
        self._sampled("posterior draws")
        return self._ending.draws

    def _sampled(self, what: str) -> Sampled:
        if self.bayes is None:
            raise UsageError(f"only a Bayesian fit has {what}", hint="fit with bayes=True")
        return self.bayes

    def to_arviz(self) -> Any:
        """The posterior, a walker a chain, with the data and each report's log-likelihood."""
        sampled = self._sampled("chains")
        return inference_data.to_arviz(
            sampled.posterior, sampled.chains, self.setup.clock, self.seed, not self.filtering
        )

    def to_dict(self) -> dict[str, Any]:
        """What `episteer fit --json` prints."""
        setup = self.setup
        estimates = plain(self.estimates)
        for unknown in setup.likelihood.unknowns:
            estimates[unknown.name]["range"] = [unknown.low, unknown.high]
        steps = {
            step.level: {"name": step.target, "from": written(setup.clock.to_data([step.time]))[0]}
            for step in setup.steps
        }
        names = ["log_likelihood", "log_likelihood_se", "aic", "r0", "r0_after", "effective_r"]
        names += ["combinations", "series", "states", "bayes", "filtering"]
        return {
            "format": FORMAT,
            "version": VERSION,
            "estimates": estimates,
            **{name: plain(getattr(self, name)) for name in names},
            "start": written(np.array([self.start]))[0],
            "steps": steps,
            "seed": self.seed,
            "read_as": setup.data.to_dict()["read_as"],
            "warnings": list(self.warnings),
        }

    def save(self, path: str | os.PathLike[str], *, at_end: bool = False) -> tuple[str, ...]:
        """Write the model (.epi, .xml), draws (.csv, .tsv, .xlsx), chains (.nc) or summary (.json).

        With `at_end`, model and draws start at the last report. Returns warnings about what a
        format cannot hold.
        """
        suffix = check_destination(path, self.bayes is not None)
        if suffix in _MODEL_SUFFIXES:
            if at_end:
                return (*save(self.model_at_end, path), *self._ending.warnings)
            return save(self.model, path)
        if suffix in TABLE_SUFFIXES:
            comments = [f"Warning: {warning}" for warning in self.warnings]
            write_table(path, self.draws_at_end if at_end else self.draws, comments=comments)
        elif suffix == ".nc":
            inference_data.write_netcdf(self.to_arviz(), path)
        else:
            write_whole(path, json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")
        return ()

    def curves(self) -> dict[str, list[Any]]:
        """A row for each report and each forecast, as columns that pandas or a table can take."""
        return curve_columns(self.series)

    def rows(self) -> Any:
        """The summary's table, its header first."""
        return self._view("rows")


def check_destination(path: str | os.PathLike[str], bayes: bool) -> str:
    """The path's extension, if a fit can be written to it."""
    suffix = suffix_of(path)
    if suffix in (*TABLE_SUFFIXES, ".nc") and not bayes:
        hint = "add --bayes; the fitted model goes to .epi, and its curves to --curves"
        raise UsageError(f"{path} would hold posterior draws, but the fit has none", hint=hint)
    if suffix not in (*_MODEL_SUFFIXES, *TABLE_SUFFIXES, ".nc", ".json"):
        hint = "end it in .epi or .xml (model), .csv or .xlsx (draws), .nc (ArviZ) or .json"
        raise UsageError(f"cannot tell what to write to {path}", hint=hint)
    return suffix
