"""The result of `fit`."""

from __future__ import annotations

import html
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from episteer.errors import UsageError
from episteer.files import TABLE_SUFFIXES, write_whole
from episteer.fitting import exchange, fitted
from episteer.fitting.convergence import Convergence
from episteer.fitting.estimates import Estimate, short
from episteer.fitting.sampling import Chains, Posterior
from episteer.fitting.setup import Setup
from episteer.formats.loading import SBML_SUFFIXES
from episteer.formats.saving import save
from episteer.model.model import Model
from episteer.results import Record, plain
from episteer.sheets import write_table
from episteer.tables.times import show, written

FORMAT, VERSION = "episteer-fit", 1
_MODEL_SUFFIXES = (".epi", *SBML_SUFFIXES)


class _Timed(Record):
    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"time": written(self.time)}  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Curve(_Timed):
    """What the model expects, with 95% bounds on that and on a single report."""

    time: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    report_low: np.ndarray
    report_high: np.ndarray


@dataclass(frozen=True)
class Series(_Timed):
    """One column beside its fit. `spread` is the noise's sd or size, and None for Poisson."""

    _hidden: ClassVar[tuple[str, ...]] = ("curve",)

    match: str
    noise: str
    spread: float | None
    time: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    curve: Curve
    forecast: Curve | None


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


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record):
    """Get one from `fit`. `fit["beta"]` is an estimate, and `fit.model` has the fitted values.

    `r0_after` has R0 with the levels that hold from each step on. `combinations` are those that
    the data determine, of unknowns that they do not. `start` is the data's time at the model's 0.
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
    _setup: Setup

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.estimates:
            hint = f"the estimates are of {', '.join(self.estimates)}"
            raise UsageError(f"'{name}' was not estimated", hint=hint)
        return self.estimates[name]

    @property
    def start(self) -> Any:
        return self._setup.clock.start

    @property
    def steps(self) -> dict[str, Any]:
        """For the level of each step, the data's time from which it holds."""
        return {s.level: self._setup.clock.to_data(s.time)[()] for s in self._setup.steps}

    @cached_property
    def model(self) -> Model:
        return fitted.fitted_model(self._setup, self.values, self.estimates)

    @cached_property
    def model_at_end(self) -> Model:
        """The fitted model with the last report as its time 0, for planning what comes next."""
        return fitted.model_at_end(self._setup, self.values, self.estimates)

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """Posterior draws, as scenarios for `model`."""
        return self._sampled("posterior draws").draws

    @property
    def draws_at_end(self) -> Mapping[str, np.ndarray]:
        """The same draws, as scenarios for `model_at_end`."""
        return fitted.values_at_end(self._setup, self.draws)

    def _sampled(self, what: str) -> Sampled:
        if self.bayes is None:
            raise UsageError(f"only a Bayesian fit has {what}", hint="fit with bayes=True")
        return self.bayes

    def to_arviz(self) -> Any:
        """The posterior, a walker a chain, with the data and each report's log-likelihood."""
        sampled = self._sampled("chains")
        return exchange.to_arviz(self._setup, sampled.posterior, sampled.chains, self.seed)

    def to_dict(self) -> dict[str, Any]:
        """What `episteer fit --json` prints."""
        setup = self._setup
        estimates = plain(self.estimates)
        for unknown in setup.problem.unknowns:
            estimates[unknown.name]["range"] = [unknown.low, unknown.high]
        steps = {
            step.level: {"name": step.target, "from": written(setup.clock.to_data([step.time]))[0]}
            for step in setup.steps
        }
        names = ("log_likelihood", "aic", "r0", "r0_after", "combinations", "series", "bayes")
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
            return save(self.model_at_end if at_end else self.model, path)
        if suffix in TABLE_SUFFIXES:
            write_table(path, self.draws_at_end if at_end else self.draws)
        elif suffix == ".nc":
            exchange.write_netcdf(self.to_arviz(), path)
        else:
            write_whole(path, json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")
        return ()

    def curves(self) -> dict[str, list[Any]]:
        """A row for each report and each forecast, as columns that pandas or a table can take."""
        return exchange.curve_columns(self.series)

    @property
    def title(self) -> str:
        model = self._setup.model
        return f"{model.title or model.name}, fitted to {os.path.basename(self._setup.data.name)}"

    def _reported(self) -> Iterator[tuple[str, Estimate]]:
        yield from self.estimates.items()
        yield from self.combinations.items()
        if self.r0:
            yield "R0" if "R0" not in self.estimates else "R0 of the flows", self.r0
        yield from ((f"R0 from {time}", estimate) for time, estimate in self.r0_after.items())
        if self.bayes:
            yield from self.bayes.noise.items()

    def rows(self) -> Iterator[tuple[str, ...]]:
        """The summary's table, its header first."""
        setup = self._setup
        meanings = {name: setup.stepped.locate(name)[0].description for name in self.estimates}
        for name in self.estimates.keys() & setup.model.states:
            meanings[name] = f"{meanings[name]} at the start".strip()
        yield "", "median" if self.bayes else "estimate", "95% interval", ""
        for name, estimate in self._reported():
            value = "-" if estimate.undetermined else short(estimate.value, estimate.digits())
            yield name, value, estimate.interval(), meanings.get(name, "")

    def notes(self) -> Iterator[str]:
        """The summary's sentences: what was fitted to what, and how well."""
        if any(estimate.low_open or estimate.high_open for _, estimate in self._reported()):
            yield "* this end is set by a range, not by the data"
        for (column, series), reports in zip(
            self.series.items(), self._setup.problem.series, strict=True
        ):
            span = f"{show(series.time[0])} to {show(series.time[-1])}"
            spread = (
                ""
                if series.spread is None
                else f", {reports.noise.spread_name} {short(series.spread)}"
            )
            count = f"{len(series.time):,} report{'s' * (len(series.time) > 1)}, {span}"
            yield f"{series.match} = {column}: {count}; {series.noise} noise{spread}"
        yield (
            f"time 0 is {show(self.start)}; log-likelihood {self.log_likelihood:.3f}, "
            f"AIC {self.aic:.1f}"
        )
        if self.bayes:
            run = self.bayes.convergence
            yield f"priors: {'; '.join(self.bayes.priors.values())}"
            yield (
                f"{run.walkers} walkers, {run.iterations:,} iterations: R-hat at most "
                f"{max(run.r_hat.values()):.3f}, at least "
                f"{min(run.effective_draws.values()):,.0f} effective draws"
            )

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {estimate}" for name, estimate in self.estimates.items())
        warned = f"; {len(self.warnings)} in .warnings" * bool(self.warnings)
        return f"<Fit of {self.title}: {values}{warned}>"

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self.rows())
        texts = [*self.notes(), *(f"Warning: {warning}" for warning in self.warnings)]
        paragraphs = "".join(f"<p>{html.escape(text)}</p>" for text in texts)
        return f"<table><tr>{'</tr><tr>'.join(cells)}</tr></table>{paragraphs}"


def check_destination(path: str | os.PathLike[str], bayes: bool) -> str:
    """The path's extension, if a fit can be written to it."""
    suffix = Path(path).suffix.lower()
    if suffix in (*TABLE_SUFFIXES, ".nc") and not bayes:
        hint = "add --bayes; the fitted model goes to .epi, and its curves to --curves"
        raise UsageError(f"{path} would hold posterior draws, but the fit has none", hint=hint)
    if suffix not in (*_MODEL_SUFFIXES, *TABLE_SUFFIXES, ".nc", ".json"):
        hint = "end it in .epi or .xml (model), .csv or .xlsx (draws), .nc (ArviZ) or .json"
        raise UsageError(f"cannot tell what to write to {path}", hint=hint)
    return suffix
