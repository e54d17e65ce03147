"""Rows that add up other rows, and so must not be counted with them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from episteer.errors import DataError
from episteer.tables.cells import Cell, Holds, as_text, folded, quoted
from episteer.tables.labels import span_of
from episteer.tables.table import Table

_TOTAL = re.compile(
    r"(?:grand |sub ?)?(?:totals?|totale|totaal|totalt|sum|summe|gesamt|insgesamt|zusammen|razem"
    r"|all ages|both sexes|tous âges|итого|всего|合計|合计|总计):?"
)
# These may also be labels like any other, so the numbers must bear them out.
_MAYBE_TOTAL = re.compile(
    r"all(?: (?!other).*)?|alle(?: .*)?|tous|toutes|tod[oa]s|tutti|both|ensemble|overall|combined"
    r"|world|global|national|nationwide|tot|0+ ?\+|.*\b(?:(?:sub ?)?totals?|insgesamt|gesamt)\b.*"
)
# Parts that were rounded one by one miss their total a little.
_ROUNDING = 0.005
_NEARLY = 0.03
_MOST_NAMED = 100


def is_total(label: Cell) -> bool:
    return isinstance(label, str) and _TOTAL.fullmatch(folded(label)) is not None


def may_be_total(label: Cell) -> bool:
    return is_total(label) or (
        isinstance(label, str) and _MAYBE_TOTAL.fullmatch(folded(label)) is not None
    )


def _numbers(table: Table, besides: int) -> np.ndarray:
    columns = [at for at in range(table.width) if at != besides and table.kind(at) is Holds.NUMBER]
    return table.roughly(columns)


def _adds_up(numbers: np.ndarray, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each column, whether the `own` rows hold the sum of the `others`."""
    total, rest = np.nansum(numbers[own], axis=0), np.nansum(numbers[others], axis=0)
    return np.isclose(total, rest, rtol=_ROUNDING, atol=0) & (others.sum() > 1)


def _dropping(table: Table, rows: np.ndarray) -> Table:
    if not rows.any():
        return table
    table.account.read_as["total_line"] = table.line(int(rows.argmax()))
    return replace(table, rows=table.rows[~rows], body=np.setdiff1d(table.body, table.rows[rows]))


def without_totals(table: Table, columns: Collection[int], group: Sequence[str] = ()) -> Table:
    """The table without rows whose label in `columns` is a total's, unless `group` has it."""
    wanted = {folded(label) for label in group if may_be_total(label)}
    for column in columns:
        cells, which = table.distinct(column)
        named = [at for at, cell in enumerate(cells) if may_be_total(cell)][:_MOST_NAMED]
        others = ~np.isin(which, named)
        if not named or not others.any():
            continue
        numbers, dropped = _numbers(table, column), np.zeros(len(table), bool)
        for at in (at for at in named if folded(cells[at]) not in wanted):
            own, sure = which == at, is_total(cells[at])
            adds = (_adds_up(numbers, own, others) & np.nan_to_num(numbers[own]).any(axis=0)).any()
            low, high = np.fmin.reduce(numbers[others]), np.fmax.reduce(numbers[others])
            average = ((low < numbers[own]) & (numbers[own] < high)).all()
            label = f"{table.name}, line {table.line(int(own.argmax()))}: {quoted(cells[at])}"
            if not (sure or adds or group):
                table.account.warn(f"{label} is in the group; if it is a total, delete its row")
                continue
            dropped |= own
            if not (sure and (adds or average)):
                fact = "is the sum of the other rows" if adds else "is not their sum"
                how = "" if adds else "was taken for a total of the other rows, though it "
                table.account.warn(f"{label} {how}{fact}, and was left out")
        table = _dropping(table, dropped)
    return table


def without_total_columns(table: Table, group: Sequence[str] = ()) -> Table:
    """A matrix without its margin of totals."""
    wanted = set(map(folded, group))
    named = [at for at, name in enumerate(table.header or ()) if may_be_total(name)]
    for at in reversed([at for at in named if folded(table.names[at]) not in wanted]):
        parts = _numbers(table, at)
        adds = np.allclose(np.nansum(parts, axis=1), table.roughly([at])[:, 0], rtol=_ROUNDING)
        if parts.shape[1] > 1 and (adds or is_total(table.names[at])):
            assert table.header is not None
            header = table.header[:at] + table.header[at + 1 :]
            table = replace(table, header=header, columns=np.delete(table.columns, at))
    return table


def without_footing(table: Table, cases: bool = False) -> Table:
    """The table without totals that stand in place of a time, or foot all its columns.

    Among `cases`, "total" may well be the worst one, so leaving it out is worth a warning.
    """
    leading = (table.grid.codes[np.ix_(table.rows, table.columns[:3])] != 0).argmax(axis=1)
    dropped = np.zeros(len(table), bool)
    for column in np.unique(leading).tolist():
        cells, which = table.distinct(column)
        worded = (at for at, cell in enumerate(cells) if as_text(cell)[:1].isalpha())
        for at in [at for at in worded if is_total(cells[at])]:
            own, kind = (which == at) & (leading == column), table.kind(column)
            if own.all() or not own.any() or (own.sum() > 1 and kind is not Holds.DATE):
                continue
            if kind is Holds.TEXT:
                numbers = _numbers(table, column)
                filled = ~np.isnan(numbers[own][0])
                if not (own[-1] and filled.any() and _adds_up(numbers, own, ~own)[filled].all()):
                    continue
                if cases:
                    table.account.warn(
                        f"{table.name}, line {table.line(-1)}: {quoted(cells[at])} is the sum of "
                        "the other rows, and was left out; if it is a case, rename it"
                    )
            dropped |= own
    return _dropping(table, dropped)


def warn_of_double_counts(table: Table, column: int) -> None:
    """A group's labels may hold a total under any name, such as that of the country."""
    cells = table.cells(column)
    if _warn_of_overlaps(table, cells) or all(map(span_of, cells)):
        return
    for values in _numbers(table, column).T:
        at, whole = int(np.nan_to_num(values).argmax()), np.nansum(values)
        parts, digits = np.count_nonzero(values > 0) - 1, len(f"{values[at]:g}".strip("0."))
        # 10, 20, 30 is no sign of anything, and neither is a share of one half.
        telling = parts > 2 or (parts == 2 and (digits > 1 or at == 0))
        shares = math.isclose(whole, 1) or math.isclose(whole, 100)
        if telling and not shares and math.isclose(2 * values[at], whole, rel_tol=1e-4):
            table.account.warn(
                f"{table.name}, line {table.line(at)}: {quoted(cells[at])} is the sum of the other "
                "rows, and is in the group with them; if it is a total, call it Total"
            )
            return


def _warn_of_overlaps(table: Table, labels: Sequence[Cell]) -> bool:
    """Whether one range of ages lies within another, as 60-64 does within 60+."""
    spans = sorted((s[0], -s[1], as_text(label)) for label in labels if (s := span_of(label)))
    for (_, end, outer), (_, own_end, inner) in itertools.pairwise(spans):
        if own_end >= end:
            table.account.warn(
                f"in {table.name}, {quoted(inner)} lies within {quoted(outer)}, so may count twice"
            )
            return True
    return False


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
    for column in labels if crowd > 1 else ():
        values = [numbers for at, numbers in series.items() if at != column]
        cells, which = table.distinct(column)
        # A number may be a code, such as 0 for all ages, if it recurs like a label.
        if table.kind(column) is not Holds.TEXT and len(cells) > crowd:
            continue
        if values and len(cells) > 1:
            _Labels(table, column, cells, which[rows], slots, values, kept).drop_totals()
    return kept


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
        named = [at for at, cell in enumerate(cells) if may_be_total(cell)][:_MOST_NAMED]
        for at in named:
            self._judge(at, kept & ~np.isin(which, named))
        sizes = (np.bincount(which, np.nan_to_num(values) * kept) for values in self._values)
        for at in sorted({int(size.argmax()) for size in sizes} - set(named)):
            self._judge(at, kept & (which != at))
        _warn_of_overlaps(self._table, [cells[at] for at in np.unique(which[kept])])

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
        exact = [total for total, rest in sums if _agree(total, rest, _ROUNDING)]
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
        return np.where(gaps & ~np.isclose(*sums, rtol=_ROUNDING, atol=0), 0.0, sums)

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
