"""The result of `stress`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from episteer.ensembles.designs import Axis
from episteer.model.model import Model
from episteer.planning.stress.evaluation import Verdicts
from episteer.results import Result, plain
from episteer.simulation.run import LimitCheck

HOLDS, ANOTHER_COULD, NONE_FOUND = range(3)


@dataclass(frozen=True, eq=False, repr=False)
class Stress(Result):
    """How a plan fares in each case. `values` and the other arrays have an entry for each.

    `worst` is the extreme of the limit that is the tightest in the case, and `breaks_at` is when
    a limit first breaks, or NaN. For two varied names, `map` has a row for each value of the
    first: 0 where the plan holds, 1 where another plan could, and 2 where none was found.
    """

    model: Model
    until: float
    values: Mapping[str, np.ndarray]
    checked: str
    _found: Verdicts
    warnings: tuple[str, ...]
    aftermath: bool = False
    nearby: bool = False
    usual: Mapping[str, float | None] = field(default_factory=dict)
    safe_stretches: tuple[tuple[float, float], ...] | None = None
    map: np.ndarray | None = None
    _axes: Mapping[str, Axis] = field(default_factory=dict)
    # Whether the ends of the safe range were located between the cases.
    _located: bool = False

    @property
    def kept(self) -> np.ndarray:
        return self._found.kept.copy()

    @property
    def ok(self) -> bool:
        return bool(self._found.kept.all())

    @property
    def runs(self) -> int | None:
        """The runs with chance in each case, or None without chance."""
        return None if self._found.chance is None else self._found.chance.runs

    @property
    def share_kept(self) -> float:
        """Of the cases, or with chance of all the runs."""
        chances = self.chance_broken
        return float(self.kept.mean() if chances is None else 1 - chances[:, 0].mean())

    @cached_property
    def chance_broken(self) -> np.ndarray | None:
        """With chance, a row for each case: the share of runs that break, and its 95% interval."""
        if self._found.broken_runs is None or self.runs is None:
            return None
        from episteer.simulation.stochastic.chances import chance_of

        return np.array([chance_of(count, self.runs) for count in self._found.broken_runs])

    @cached_property
    def _tightest(self) -> np.ndarray:
        """For each case the limit to report. One on the inputs alone counts only if broken."""
        extremes, problem = self._found.extremes, self._found.applied
        telling = np.array(list(map(problem.on_states, extremes.limits))) | ~extremes.kept
        return np.where(telling, extremes.excess, -np.inf).argmax(axis=1)

    def _of_tightest(self, array: np.ndarray) -> np.ndarray:
        return np.take_along_axis(array, self._tightest[:, None], axis=1)[:, 0]

    @property
    def worst(self) -> np.ndarray:
        return self._of_tightest(self._found.extremes.worst)

    @property
    def breaks_at(self) -> np.ndarray:
        return self._found.breaks_at.copy()

    @cached_property
    def ranking(self) -> np.ndarray:
        """The positions of the cases, the worst first."""
        excess, counts = self._of_tightest(self._found.extremes.excess), self._found.broken_runs
        return np.lexsort((-excess,) if counts is None else (-excess, -counts))

    @property
    def worst_case(self) -> int:
        return int(self.ranking[0])

    @property
    def safe_range(self) -> dict[str, tuple[float, float] | None]:
        """For one varied name, the first of `safe_stretches`, or None if there is none."""
        if self.safe_stretches is None:
            return {}
        return dict.fromkeys(self.values, next(iter(self.safe_stretches), None))

    def check(self, case: int) -> LimitCheck:
        """The tightest limit in one case."""
        return self._found.extremes.check(case, int(self._tightest[case]), self._found.kept[case])

    def _results(self) -> dict[str, Any]:
        extremes = self._found.extremes
        return {
            "kept": self.kept,
            "worst": self.worst,
            "worst_at": self._of_tightest(extremes.time),
            "breaks_at": self.breaks_at,
            "limit": np.array([limit.label for limit in extremes.limits])[self._tightest],
            "bound": self._of_tightest(extremes.bound),
        }

    def to_columns(self) -> dict[str, np.ndarray]:
        """A row for each case. A result's name gets an underscore if the model has that name."""
        results = self._results()
        if self.chance_broken is not None:
            names = ("chance_broken", "chance_low", "chance_high")
            results |= dict(zip(names, self.chance_broken.T, strict=True))
        taken = self.model.by_name
        return {**self.values, **{name + "_" * (name in taken): x for name, x in results.items()}}

    def to_pandas(self) -> Any:
        from episteer.extras import require

        return require("pandas", "frames", "to_pandas").DataFrame(self.to_columns())

    def to_dict(self) -> dict[str, Any]:
        """What `episteer stress --json` prints."""
        values = {name: column.tolist() for name, column in self.values.items()}
        results = {n: x.tolist() if n == "limit" else plain(x) for n, x in self._results().items()}
        if self.chance_broken is not None:
            rows = self.chance_broken.tolist()
            results["chance_broken"] = [{"chance": p, "low": a, "high": b} for p, a, b in rows]
        cases = [
            {"values": {name: x[at] for name, x in values.items()}}
            | {name: x[at] for name, x in results.items()}
            for at in range(len(self._found.kept))
        ]
        answer = {
            "ok": self.ok,
            "share_kept": self.share_kept,
            "checked": self.checked,
            "worst_case": cases[self.worst_case],
            "cases": cases,
            "warnings": list(self.warnings),
        }
        if self.safe_stretches is not None:
            answer["safe_range"] = {n: ends and list(ends) for n, ends in self.safe_range.items()}
        if self.map is not None:
            axes = {name: values.tolist() for name, values in self.map_axes.items()}
            answer["map"] = {"axes": axes, "cells": self.map.tolist()}
        if (chance := self._found.chance) is not None:
            answer |= {"method": chance.method, "runs": chance.runs, "seed": chance.seed}
        return answer

    @property
    def map_axes(self) -> dict[str, np.ndarray]:
        """The values that the rows of `map` stand for, and those of its columns."""
        if self.map is None:
            return {}
        (first, rows), (second, columns) = self.values.items()
        width = self.map.shape[1]
        return {first: rows[: self.map.size : width], second: columns[:width]}
