"""From runs to what rows of reports should say."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from episteer.fitting.observations.matching import Match, evaluate
from episteer.fitting.observations.reports import Rows
from episteer.model.expressions import Expr, Ref, Time, names_in
from episteer.model.partials import ZERO, tangent


class Timetable:
    """The times that some rows need from a run, and where each row finds its own.

    Results have the means of all rows side by side, and then the spreads that have a formula.
    """

    def __init__(self, wanted: Sequence[tuple[Match, Rows]]) -> None:
        every = [np.concatenate(rows.times) for _, rows in wanted]
        self.times = np.unique(np.concatenate(every))
        self._wanted = wanted
        self._places = [np.searchsorted(self.times, times).reshape(3, -1) for times in every]
        self._formulas = [(k, match.formula) for k, (match, _) in enumerate(wanted)]
        self._formulas += [(k, m.spread) for k, (m, _) in enumerate(wanted) if m.spread is not None]
        read = (names_in(x).difference(wanted[k][0].columns) for k, x in self._formulas)
        self.names = sorted(set[str]().union(*read))

    def expected(self, run: Any) -> np.ndarray:
        """From a batch, an array of shape (runs, results)."""
        values = {name: np.atleast_2d(run[name])[..., None] for name in self.names}
        return self._evaluate(self._formulas, values, 1)[..., 0]

    def slopes(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Of `expected`, with shape (runs, results, unknowns), from those of each of `names`."""
        run = {name: values[:, at, :, None] for at, name in enumerate(self.names)}
        run |= {f"{name}'": slopes[:, at] for at, name in enumerate(self.names)}
        return self._evaluate(self._tangents, run, slopes.shape[-1])

    @cached_property
    def _tangents(self) -> list[tuple[int, Expr]]:
        def change(leaf: Ref | Time) -> Expr:
            if isinstance(leaf, Ref) and leaf.name in self.names:
                return Ref(f"{leaf.name}'")
            return ZERO

        return [(k, tangent(formula, change)) for k, formula in self._formulas]

    def _evaluate(
        self, formulas: Sequence[tuple[int, Expr]], run: Mapping[str, np.ndarray], depth: int
    ) -> np.ndarray:
        runs, parts = len(run[self.names[0]]), []
        with np.errstate(all="ignore"):
            for k, formula in formulas:
                part = evaluate(formula, partial(self._read, run, k))
                parts.append(np.broadcast_to(part, (runs, self._places[k].shape[1], depth)))
        return np.concatenate(parts, axis=1, dtype=float)

    def _read(self, run: Mapping[str, np.ndarray], k: int, name: str) -> np.ndarray:
        (match, rows), (at, begin, end) = self._wanted[k], self._places[k]
        if name in match.columns:
            return rows.columns[name][:, None]
        if name.removesuffix("'") in match.rises:
            return run[name][:, end] - run[name][:, begin]
        # An `observe` line means the same here as in runs with chance.
        return run[name][:, end if match.line else at]
