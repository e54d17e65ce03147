"""The result of `forecast`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from episteer.fitting.forecasting.backtest import Score
from episteer.fitting.forecasting.outlook import Outlook
from episteer.fitting.result import Bands, Fit
from episteer.fitting.stochastic.present import effective_r_of
from episteer.results import Record, Result, plain
from episteer.tables.data import find_series
from episteer.tables.times import DAY, period_end, written


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Record, Result):
    """`forecast["cases"]` has the `time` and the `quantiles` of that column's next reports.

    After a backtest, `backtest` has the forecasts from the earlier rows, and `scores` their scores.
    """

    forecast: Mapping[str, Outlook]
    scores: Mapping[str, Score]
    backtest: Mapping[str, tuple[Outlook, ...]]
    fit: Fit
    location: str
    warnings: tuple[str, ...]

    def __getitem__(self, column: str) -> Outlook:
        return self.forecast[find_series(column, list(self.forecast), "the forecast")]

    @cached_property
    def effective_r(self) -> Bands | None:
        """Up to the last report, if the model has one."""
        return effective_r_of(self.fit)

    def to_dict(self) -> dict[str, Any]:
        names = ("forecast", "effective_r", "scores", "backtest", "warnings")
        return {"fit": self.fit.to_dict()} | {name: plain(getattr(self, name)) for name in names}

    def to_columns(self) -> dict[str, list[Any]]:
        """In the forecast hubs' layout: a row for each quantile, those of a backtest included."""
        columns: dict[str, list[Any]] = defaultdict(list)
        for target, latest in self.forecast.items():
            for outlook in (*self.backtest.get(target, ()), latest):
                origin, *ends = self._last_days(np.append(outlook.origin, outlook.time))
                for horizon, end in enumerate(ends, 1):
                    for level, values in outlook.quantiles.items():
                        row = {
                            "reference_date": origin,
                            "target": target,
                            "horizon": horizon,
                            "target_end_date": end,
                            **({"location": self.location} if self.location else {}),
                            "output_type": "quantile",
                            "output_type_id": level,
                            "value": float(values[horizon - 1]),
                        }
                        for name, cell in row.items():
                            columns[name].append(cell)
        return dict(columns)

    def _last_days(self, times: np.ndarray) -> list[Any]:
        """The hubs date a week by its end."""
        period = self.fit.setup.data.period
        return written(period_end(times, period) - DAY if period else times)
