"""A fit in words and tables."""

from __future__ import annotations

import os
from collections.abc import Iterator

from episteer.fitting.intervals.estimates import Estimate, short
from episteer.fitting.result import Fit
from episteer.tables.times import show
from episteer.text import number
from episteer.views.documents.blocks import Block, Table, paragraph

_MOST_STATES = 20
_FORECAST_HEADER = ("series", "at", "expected", "95% interval", "95% of reports")


def caption(fit: Fit) -> str:
    values = ", ".join(f"{name} = {estimate}" for name, estimate in fit.estimates.items())
    values = values or f"log-likelihood {fit.log_likelihood:.2f}"
    warned = f"; {len(fit.warnings)} in .warnings" * bool(fit.warnings)
    return f"Fit of {_title(fit)}: {values}{warned}"


def summary(fit: Fit) -> list[Block]:
    header, *estimates = rows(fit)
    return [
        paragraph(_title(fit)),
        Table(header, estimates),
        paragraph(*_notes(fit)),
        Table(("", "median", "95% interval"), list(_present_rows(fit)), _present_title(fit)),
        Table(_FORECAST_HEADER, list(_forecast_rows(fit)), "Forecast"),
    ]


def _title(fit: Fit) -> str:
    model = fit.setup.model
    return f"{model.title or model.name}, fitted to {os.path.basename(fit.setup.data.name)}"


def _reported(fit: Fit) -> Iterator[tuple[str, Estimate]]:
    yield from fit.estimates.items()
    yield from fit.combinations.items()
    if fit.r0:
        yield "R0" if "R0" not in fit.estimates else "R0 of the flows", fit.r0
    yield from ((f"R0 from {time}", estimate) for time, estimate in fit.r0_after.items())
    if fit.bayes:
        yield from fit.bayes.noise.items()


def rows(fit: Fit) -> Iterator[tuple[str, ...]]:
    """The summary's table, its header first."""
    setup = fit.setup
    meanings = {name: setup.stepped.locate(name)[0].description for name in fit.estimates}
    for name in fit.estimates.keys() & setup.model.states:
        meanings[name] = f"{meanings[name]} at the start".strip()
    yield "", "median" if fit.bayes else "estimate", "95% interval", ""
    for name, estimate in _reported(fit):
        if not fit.estimates:
            yield name, short(estimate.value), "", ""
            continue
        value = "-" if estimate.undetermined else short(estimate.value, estimate.digits())
        yield name, value, estimate.interval(), meanings.get(name, "")


def _notes(fit: Fit) -> Iterator[str]:
    """The summary's sentences: what was fitted to what, and how well."""
    if any(estimate.low_open or estimate.high_open for _, estimate in _reported(fit)):
        yield "* this end is set by a range, not by the data"
    for (column, series), reports in zip(
        fit.series.items(), fit.setup.likelihood.series, strict=True
    ):
        span = f"{show(series.time[0])} to {show(series.time[-1])}"
        spread = (
            "" if series.spread is None else f", {reports.noise.spread_name} {short(series.spread)}"
        )
        count = f"{len(series.time):,} report{'s' * (len(series.time) > 1)}, {span}"
        yield f"{series.match} = {column}: {count}; {series.noise} noise{spread}"
    height = f"{fit.log_likelihood:.3f}"
    if chance := fit.filtering:
        steps = f", steps of {number(chance.dt)}" if chance.dt else ""
        yield f"with chance: method {chance.method}{steps}, {chance.particles:,} particles a filter"
        height = f"{fit.log_likelihood:.2f} (standard error {fit.log_likelihood_se:.2f})"
    yield f"time 0 is {show(fit.start)}; log-likelihood {height}, AIC {fit.aic:.1f}"
    if chance and fit.r0 and not fit.effective_r:
        yield "no effective R: the model is too large, or the rates depend on its past"
    if fit.bayes:
        run = fit.bayes.convergence
        yield f"priors: {'; '.join(fit.bayes.priors.values())}"
        yield (
            f"{run.walkers} walkers, {run.iterations:,} iterations: R-hat at most "
            f"{max(run.r_hat.values()):.3f}, at least "
            f"{min(run.effective_draws.values()):,.0f} effective draws"
        )


def _present_title(fit: Fit) -> str:
    return f"At the last report, {fit.setup.clock.show(fit.setup.end)}"


def _present_rows(fit: Fit) -> Iterator[tuple[str, ...]]:
    shown = list(fit.states.items())[-_MOST_STATES:]
    for name, bands in [("effective R", fit.effective_r), *shown]:
        if bands:
            low, median, high = (short(bands.quantiles[x][-1], 3) for x in (0.025, 0.5, 0.975))
            yield name, median, f"{low} to {high}"


def _forecast_rows(fit: Fit) -> Iterator[tuple[str, ...]]:
    """The next report, the highest and the last."""
    for name, series in fit.series.items():
        if (ahead := series.forecast) is not None:
            for at in sorted({0, int(ahead.expected.argmax()), len(ahead.time) - 1}):
                yield (
                    name,
                    show(ahead.time[at]),
                    number(ahead.expected[at], 3),
                    f"{number(ahead.low[at], 3)} to {number(ahead.high[at], 3)}",
                    f"{number(ahead.report_low[at], 3)} to {number(ahead.report_high[at], 3)}",
                )
