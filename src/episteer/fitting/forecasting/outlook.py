"""The quantiles of the next reports of one fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from episteer.fitting.curves.horizon import latest_row, next_rows
from episteer.fitting.forecasting.scoring import LEVELS
from episteer.fitting.observations.reports import Rows
from episteer.fitting.result import Fit
from episteer.results import Record, plain
from episteer.tables.times import written


@dataclass(frozen=True)
class Outlook(Record):
    """One series from its row of `origin` on. `quantiles` maps a level to an array over `time`.

    Times are the data's, and `rows` has them in the model's.
    """

    _hidden: ClassVar[tuple[str, ...]] = ("rows",)

    origin: Any
    time: np.ndarray
    quantiles: dict[float, np.ndarray]
    rows: Rows

    @property
    def table(self) -> np.ndarray:
        """Shape (levels, times)."""
        return np.array(list(self.quantiles.values()))

    def to_dict(self) -> dict[str, Any]:
        return {
            "origin": written(np.array([self.origin]))[0],
            "time": written(self.time),
            "quantiles": {str(level): plain(row) for level, row in self.quantiles.items()},
        }


def outlooks(fit: Fit, ahead: int) -> tuple[dict[str, Outlook], tuple[str, ...]]:
    """For each column, and the warnings about them."""
    setup, found = fit.setup, {}
    wanted = next_rows(setup, ahead)
    with np.errstate(all="ignore"):
        predicted = fit.predictor.predict(wanted, np.random.default_rng(fit.seed))
    for (at, rows), draws in zip(wanted, predicted.reports, strict=True):
        reports = setup.likelihood.series[at]
        # A count's quantile is a count.
        method: Any = "inverted_cdf" if reports.noise.counts else "linear"
        quantiles = dict(
            zip(LEVELS, np.quantile(draws, LEVELS, axis=0, method=method), strict=True)
        )
        origin = setup.clock.to_data(latest_row(setup, reports))[()]
        found[reports.column] = Outlook(origin, setup.clock.to_data(rows.at), quantiles, rows)
    return found, predicted.warnings
