"""A fit's series as the particle filter takes them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.fitting.likelihood.likelihood import Likelihood, Wanted
from episteer.fitting.likelihood.unknowns import Unknown
from episteer.fitting.observations.reports import Reports
from episteer.model.expressions import Expr, Number, Ref, call, replaced
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.simulation.filtering.series import Series


class Filtered(NamedTuple):
    """`unknowns` are the likelihood's and then its spreads, which `model` has as params."""

    model: Model
    series: tuple[Series, ...]
    unknowns: tuple[Unknown, ...]


def for_filter(likelihood: Likelihood, coming: Wanted = ()) -> Filtered:
    """The rows of `coming` follow those of their series, with no values."""
    model, spreads = likelihood.model, likelihood.spread_unknowns
    params = tuple(Variable.scalar(u.name, Kind.PARAM, Number(u.guess)) for u in spreads)
    whole = model.memo(
        ("filtered", *spreads), lambda: replace(model, variables=(*model.variables, *params))
    )
    series = []
    for at, reports in enumerate(likelihood.series):
        every = [reports.rows, *(rows for k, rows in coming if k == at)]
        times, begin, end = np.hstack([rows.times for rows in every])
        values = np.append(reports.observed, np.full(len(end) - len(reports.observed), np.nan))
        columns = {n: np.hstack([rows.columns[n] for rows in every]) for n in reports.rows.columns}
        args = _arguments(reports, likelihood.spread_names[at])
        name, noise = reports.column, reports.noise.name
        series.append(Series(name, noise, args, begin, end, values, columns, at=times))
    return Filtered(whole, tuple(series), (*likelihood.unknowns, *spreads))


def _arguments(reports: Reports, spread: str) -> tuple[Expr, ...]:
    match = reports.match
    if match.line:
        return match.line.args
    mean = replaced(match.formula, {Ref(name): call("new", Ref(name)) for name in match.rises})
    return (mean, Ref(spread)) if spread else (mean,)
