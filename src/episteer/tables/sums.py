"""The rows of a long or wide file that can be added up without counting anybody twice."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import Cell, Holds, quoted
from episteer.tables.table import Table
from episteer.tables.totals import (
    MOST_NAMED,
    ROUNDING,
    is_total,
    may_be_total,
    summed_runs,
    warn_of_overlaps,
)

_NEARLY = 0.03
# A country, its regions and their districts each hold everybody once.
_LEVELS = (2, 3, 4)
_MOST_RUNS = 20


def parts_of_sums(
    table: Table,
    rows: np.ndarray,
    slots: np.ndarray,
    labels: Sequence[int],
    series: dict[int, np.ndarray],
) -> np.ndarray:
    """Which records to add up: not those that hold the total of the others in their slot.

    `rows` has each record's row, and `series` the records' values by the column that they are in.
    """
    kept, slots = np.ones(len(rows), bool), np.unique(slots, return_inverse=True)[1]
    crowd = np.bincount(slots).max()
    worded = [at for at in labels if table.kind(at) is Holds.TEXT]
    coded = [at for at in labels if at not in worded and _recurs(table, at, rows, slots, crowd)]
    # Codes are small, and a column of populations recurs too.
    coded.sort(key=lambda at: np.nan_to_num(table.roughly([at])).max())
    for column in worded + coded if crowd > 1 else ():
        values = [numbers for at, numbers in series.items() if at != column]
        cells, which = table.distinct(column)
        if values and len(cells) > 1:
            _Labels(table, column, cells, which[rows], slots, values, kept).drop_totals()
    return kept


def _recurs(table: Table, column: int, rows: np.ndarray, slots: np.ndarray, crowd: int) -> bool:
    """Whether the numbers recur like labels, and so may be codes, such as 0 for all ages."""
    cells, which = table.distinct(column)
    if not 1 < len(cells) <= crowd or (table.roughly([column]) % 1 > 0).any():
        return False
    pairs = len(np.unique(slots * len(cells) + which[rows]))
    return bool(pairs >= 0.9 * len(cells) * (slots.max() + 1))


class _Labels:
    """The labels of one column, for each record. Totals are struck out of `kept`."""

    def __init__(
        self,
        table: Table,
        column: int,
        cells: list[Cell],
        which: np.ndarray,
        slots: np.ndarray,
        values: list[np.ndarray],
        kept: np.ndarray,
    ) -> None:
        self._table, self._cells, self._which, self._slots = table, cells, which, slots
        self._name, self._values, self._kept = table.names[column], values, kept

    def drop_totals(self) -> None:
        cells, which, kept = self._cells, self._which, self._kept
        named = [at for at, cell in enumerate(cells) if may_be_total(cell)][:MOST_NAMED]
        for at in named:
            self._judge(at, kept & ~np.isin(which, named))
        sizes = (np.bincount(which, np.nan_to_num(values) * kept) for values in self._values)
        for at in sorted({int(size.argmax()) for size in sizes} - set(named)):
            self._judge(at, kept & (which != at))
        if not warn_of_overlaps(self._table, [cells[at] for at in np.unique(which[kept])]):
            self._warn_of_subtotals()

    def _warn_of_subtotals(self) -> None:
        """Labels are numbered in the file's order, where a subtotal stands beside its parts."""
        which, kept = self._which, self._kept
        for values in self._values:
            sizes = np.bincount(which, np.nan_to_num(values) * kept)
            largest = int(sizes.argmax())
            trials = [(*found, 1) for found in itertools.islice(summed_runs(sizes), _MOST_RUNS)]
            deep = (k for k in _LEVELS if len(sizes) > 2 * k + 1)
            trials += [(largest, range(len(sizes)), k) for k in deep]
            for at, run, levels in trials:
                parts = kept & (run.start <= which) & (which < run.stop) & (which != at)
                total, rest = self._sums(values, kept & (which == at), parts)
                if len(set(total) - {0}) > 1 and _agree(levels * total, rest, 0):
                    self._table.account.warn(
                        f"the rows with {quoted(self._cells[at])} in {quoted(self._name)} are sums "
                        "of others, so the sums count twice; choose the rows with --where"
                    )
                    return

    def _judge(self, at: int, others: np.ndarray) -> None:
        slots, size = self._slots, self._slots.max() + 1
        own = self._kept & (self._which == at)
        shared = (np.bincount(slots, own, size) > 0) & (np.bincount(slots, others, size) > 0)
        if not shared.any():
            return
        sums = [self._sums(values, own, others)[:, shared] for values in self._values]
        parts = np.count_nonzero(np.bincount(self._which[others]))
        label, warn = self._cells[at], self._table.account.warn
        rows = f"the rows with {quoted(label)} in {quoted(self._name)}"
        exact = [total for total, rest in sums if _agree(total, rest, ROUNDING)]
        if not may_be_total(label):
            near = any(_agree(total, rest, _NEARLY) for total, rest in sums if len(set(total)) > 3)
            if parts < 2 or not (exact or near):
                return
            if not any(len(set(total)) > 1 and total.max() >= 10 for total in exact):
                warn(f"{rows} hold the sum of the others, or nearly; a total would count twice")
                return
        elif not exact and not is_total(label) and not self._is_largest(own, others):
            warn(f"the sums include {rows}; a total would count twice")
            return
        elif not exact and all(rest.sum() > (1 + _NEARLY) * total.sum() for total, rest in sums):
            raise DataError(
                f"in {self._table.name}, {rows} are less than the sum of the others, so those "
                "overlap, or are rates",
                hint="choose the rows to add with --where",
            )
        self._kept[own & shared[slots]] = False
        if exact:
            warn(f"{rows} are totals of the others, and were left out of the sums")
        else:
            warn(
                f"{rows} were left out of the sums as totals, but the others do not add up to them"
            )

    def _sums(self, values: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        """Each part's sum in each slot. Sums that differ where a value is missing say nothing."""
        slots = self._slots
        sums = np.array([np.bincount(slots, np.nan_to_num(values) * part) for part in parts])
        gaps = np.bincount(slots, np.isnan(values) & np.any(parts, axis=0)) > 0
        return np.where(gaps & ~np.isclose(sums[0], sums[1], rtol=ROUNDING, atol=0), 0.0, sums)

    def _is_largest(self, own: np.ndarray, others: np.ndarray) -> bool:
        return any(
            np.nansum(values[own]) >= np.bincount(self._which, np.nan_to_num(values) * others).max()
            for values in self._values
        )


def _agree(total: np.ndarray, rest: np.ndarray, tolerance: float) -> bool:
    """A few times may differ, as where a part is suppressed or was revised."""
    used = (total != 0) | (rest != 0)
    close = np.isclose(total[used], rest[used], rtol=tolerance, atol=0)
    return bool(used.any() and close.mean() >= 0.9)
