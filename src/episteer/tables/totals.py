"""Rows that add up other rows, and so must not be counted with them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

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
ROUNDING = 0.005
_RARELY = 0.02
MOST_NAMED = 100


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
    return np.isclose(total, rest, rtol=ROUNDING, atol=0) & (others.sum() > 1)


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
        named = [at for at, cell in enumerate(cells) if may_be_total(cell)][:MOST_NAMED]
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
        adds = np.allclose(np.nansum(parts, axis=1), table.roughly([at])[:, 0], rtol=ROUNDING)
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
        for at in [at for at in worded if may_be_total(cells[at])]:
            own, kind = (which == at) & (leading == column), table.kind(column)
            if own.all() or not own.any() or (own.sum() > 1 and kind is not Holds.DATE):
                continue
            if kind is Holds.TEXT or cases:
                numbers = _numbers(table, column)
                filled = ~np.isnan(numbers[own][0])
                if not (
                    own[-1]
                    and is_total(cells[at])
                    and filled.any()
                    and _adds_up(numbers, own, ~own)[filled].all()
                ):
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
    if warn_of_overlaps(table, cells) or all(map(span_of, cells)):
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
        # By chance, a run of rows would add up to one of them about this often.
        whole_numbers = values[values > 0].astype(np.int64)
        if (values % 1 == 0).all() and parts > 2:
            chance = 2 * len(values) * np.gcd.reduce(whole_numbers) / np.median(whole_numbers)
            for at, run in itertools.islice(summed_runs(values), int(chance < _RARELY)):
                table.account.warn(
                    f"{table.name}, line {table.line(at)}: {quoted(cells[at])} is the sum of the "
                    f"rows from {quoted(cells[run[0]])} to {quoted(cells[run[-1]])}, and is in "
                    "the group with them; if it is a subtotal, delete its row"
                )
                return


def summed_runs(values: np.ndarray) -> Iterator[tuple[int, range]]:
    """Each value that is the sum of those just after it, or just before, and where they are."""
    running = np.append(0.0, np.cumsum(np.maximum(values, 0)))
    for sign, edges in ((1, np.arange(1, len(running))), (-1, np.arange(len(values)))):
        wanted = running[edges] + sign * values
        ends = np.minimum(np.searchsorted(running, wanted), len(values))
        for at in np.flatnonzero((running[ends] == wanted) & (values > 0)).tolist():
            run = range(*sorted((edges[at], ends[at])))
            if np.count_nonzero(values[run.start : run.stop]) > 1:
                yield at, run


def warn_of_overlaps(table: Table, labels: Sequence[Cell]) -> bool:
    """Whether one range of ages lies within another, as 60-64 does within 60+."""
    spans = sorted((s[0], -s[1], as_text(label)) for label in labels if (s := span_of(label)))
    for (_, end, outer), (_, own_end, inner) in itertools.pairwise(spans):
        if own_end >= end:
            table.account.warn(
                f"in {table.name}, {quoted(inner)} lies within {quoted(outer)}, so may count twice"
            )
            return True
    return False
