"""Plans a sparse LU factorisation once, as tables that `linear` follows.

The pivots are on the diagonal, in Markowitz's order. None is chosen by its size: a poor one slows
Newton's method, which shortens the step, and a short step's matrix has a dominant diagonal.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from episteer.kernels.stiff.jacobian import Entries
from episteer.progress import checkpoint

MOST_ENTRIES = 8_000_000
_MOST_PLANNED_PRODUCTS = 300_000_000
# Eliminating computed values first is the chain rule, and loses no digits. It is done unless
# that multiplies their entries by more than this.
_MOST_CHAIN_FILL = 8
# A remainder that is this large and this full is not worth ordering.
_DENSE_SIZE, _DENSE_SHARE = 40, 0.5


class TooDenseError(Exception):
    """The factors would take too much memory or time."""


class Plan(NamedTuple):
    """The factors have `entries`, row by row: those of L, the pivot's inverse, and those of U.

    | Table | Each item |
    |---|---|
    | rows | In the order of elimination: its unknown, and where its derivatives end |
    | spans | By unknown: the entry of its pivot, and where its entries end |
    | columns | By entry: its unknown |
    | derivatives, factors | The column and the stored value; what that is multiplied by |
    | sweeps | The first `forward` with L, then with U: a place, where its terms end, its pivot |
    | terms | An entry, and the place that it multiplies |

    A solution has `places`: the states, and the computed values that it cannot do without.
    """

    tables: dict[str, np.ndarray]
    entries: int
    places: int
    forward: int
    sweeps: int
    products: int  # in one factorisation


def plan(states: int, unknowns: int, found: Entries) -> Plan:
    order, lower, upper, products = _eliminate(states, unknowns, found)
    columns: list[int] = []
    spans = np.zeros((unknowns, 2), dtype=np.int64)
    for row in order:
        columns += (*lower[row], row, *upper[row])
        spans[row] = len(columns) - len(upper[row]) - 1, len(columns)
    rank = np.argsort(order)
    by_row = np.argsort(rank[found.rows], kind="stable")
    ends = np.bincount(rank[found.rows], minlength=unknowns).cumsum()

    # The right side is zero for computed values, and nobody asks for their solution.
    driven, wanted = set(range(states)), set(range(states))
    for row in order:
        if not driven.isdisjoint(lower[row]):
            driven.add(row)
        if row in wanted:
            wanted.update(upper[row])
    places = {unknown: place for place, unknown in enumerate(sorted(driven | wanted))}
    sweeps: list[tuple[int, int, int]] = []
    terms: list[int] = []
    pivots = spans[:, 0].tolist()

    def sweep(row: int, first: int, others: list[int], among: set[int]) -> None:
        for entry, other in enumerate(others, first):
            if other in among:
                terms.extend((entry, places[other]))
        sweeps.append((places[row], len(terms) // 2, pivots[row]))

    for row in order:
        if row in driven:
            sweep(row, pivots[row] - len(lower[row]), lower[row], driven)
    forward = len(sweeps)
    for row in reversed(order):
        if row in wanted and upper[row]:
            sweep(row, pivots[row] + 1, upper[row], wanted)
    integers = {
        "rows": np.column_stack([order, ends]),
        "spans": spans,
        "columns": columns,
        "derivatives": np.column_stack([found.columns, found.stored])[by_row],
        "sweeps": sweeps,
        "terms": terms,
    }
    tables = {name: np.array(table, dtype=np.int64) for name, table in integers.items()}
    tables["factors"] = found.factors[by_row].astype(float)
    return Plan(tables, len(columns), len(places), forward, len(sweeps), products)


def _eliminate(
    states: int, unknowns: int, found: Entries
) -> tuple[list[int], list[list[int]], list[list[int]], int]:
    """The order; for each row, its columns in L (in that order) and in U; and the products."""
    reads: list[set[int]] = [set() for _ in range(unknowns)]
    readers: list[set[int]] = [set() for _ in range(unknowns)]
    for row, column in zip(found.rows.tolist(), found.columns.tolist(), strict=True):
        if row != column:
            reads[row].add(column)
            readers[column].add(row)

    def priority(unknown: int) -> tuple[bool, int, int]:
        across, down = len(reads[unknown]), len(readers[unknown])
        later = unknown < states or across * down > _MOST_CHAIN_FILL * (across + down)
        return later, across * down, unknown

    order: list[int] = []
    lower: list[list[int]] = [[] for _ in range(unknowns)]
    upper: list[list[int]] = [[] for _ in range(unknowns)]
    waiting = {unknown: priority(unknown) for unknown in range(unknowns)}
    queue = sorted(waiting.values())
    entries, products = unknowns, 0
    while waiting:
        later, fill, pivot = popped = heapq.heappop(queue)
        if waiting.get(pivot) != popped:
            continue
        if later and len(waiting) > _DENSE_SIZE and fill > _DENSE_SHARE * len(waiting) ** 2:
            break
        across, down = reads[pivot], readers[pivot]
        entries, products = entries + len(across) + len(down), products + fill
        if entries > MOST_ENTRIES or products > _MOST_PLANNED_PRODUCTS:
            raise TooDenseError
        checkpoint()
        del waiting[pivot]
        order.append(pivot)
        upper[pivot] = sorted(across)
        for row in down:
            lower[row].append(pivot)
        for neighbours, sets, gained in ((down, reads, across), (across, readers, down)):
            for other in neighbours:
                sets[other] |= gained
                sets[other] -= {pivot, other}
        for other in across | down:
            if (changed := priority(other)) != waiting[other]:
                waiting[other] = changed
                heapq.heappush(queue, changed)
    rest = list(waiting)
    if entries + len(rest) ** 2 > MOST_ENTRIES:
        raise TooDenseError
    for at, row in enumerate(rest):
        lower[row] += rest[:at]
        upper[row] = rest[at + 1 :]
    return order + rest, lower, upper, products + len(rest) ** 3 // 3
