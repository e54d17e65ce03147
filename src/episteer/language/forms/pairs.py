"""Long tables, whose absent pairs cost nothing.

What is 0 wherever such a table is gets one axis of the table's pairs in place of two. A sum along
a row reads only that row's pairs. If a model needs absent pairs too, its tables are made whole.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import ModelError
from episteer.model import limits
from episteer.model.checks import definition_order
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    Index,
    LongData,
    Loop,
    Number,
    Ref,
    Sum,
    add_all,
    loops_in,
    rewrite,
    walk,
)
from episteer.model.labels import make_group
from episteer.model.parts import Assignment, Event, Flow, Group, Kind, Variable, total_name
from episteer.model.substitution import IrregularError, combine, looked_up, substitute

_PAIR = Index(0, (("#pair", 1),))


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The row and the column of each entry of a table."""

    sides: tuple[np.ndarray, np.ndarray]

    @cached_property
    def numbers(self) -> dict[tuple[int, int], int]:
        return {
            pair: at for at, pair in enumerate(zip(*(s.tolist() for s in self.sides), strict=True))
        }


class _Place(NamedTuple):
    """An expression that has this place is 0 unless these are a row and a column in `pairs`."""

    pairs: _Pairs
    indices: tuple[Index, ...]


class _Layout(NamedTuple):
    """The axis `axis` of a variable, and the next, have become `pairs`, perhaps `transposed`."""

    pairs: _Pairs
    axis: int
    transposed: bool


class _NeedsAllError(Exception):
    """The expression that is its argument reads absent pairs."""


def without_absent_pairs(written: Declarations) -> dict[str, Any]:
    """The fields of the model that change."""
    tables = [n for expr in written.expressions() for n in walk(expr) if isinstance(n, LongData)]
    if not tables:
        return {}
    try:
        return _Thinner(written).fields()
    except _NeedsAllError as error:
        size = sum(math.prod(map(len, table.labels)) for table in tables)
        if size > limits.MAX_ELEMENTS:
            raise ModelError(
                f"this needs the absent pairs of a table too, and {size:,} pairs are too many",
                error.args[0].span or tables[0].span,
                "make it a factor of a flow, or of a sum's terms as in sum(b in g, C[a, b]*I[b])",
            ) from None

    def whole(piece: Assignment) -> Assignment:
        value = rewrite(piece.value, lambda n: n.dense() if isinstance(n, LongData) else n)
        return replace(piece, value=value)

    variables = (replace(v, definition=tuple(map(whole, v.definition))) for v in written.variables)
    return {"variables": tuple(variables)}


class _Thinner:
    def __init__(self, written: Declarations) -> None:
        self._written = written
        self._tables: dict[bytes, _Pairs] = {}
        self._layouts: dict[str, _Layout] = {}
        self._added: list[Variable] = []

    def fields(self) -> dict[str, Any]:
        written = self._written
        self._find_layouts()
        thin = {variable.name: self._variable(variable) for variable in written.variables}
        fields: dict[str, Any] = {
            "flows": tuple(map(self._flow, written.flows)),
            "equations": tuple(map(self._assignment, written.equations)),
            "events": tuple(map(self._event, written.events)),
            "limits": tuple(
                replace(x, value=self._thin(x.value), bound=self._thin(x.bound))
                for x in written.limits
            ),
            "observations": tuple(
                replace(x, args=tuple(map(self._thin, x.args))) for x in written.observations
            ),
        }
        for drift in written.drifts:
            if drift.target.name in self._layouts:
                raise _NeedsAllError(drift.target)
        originals: dict[Hashable, Any] = {v.name: v for v in written.variables if thin[v.name] != v}
        originals |= dict.fromkeys(variable.name for variable in self._added)
        for name, parts in fields.items():
            originals |= dict(zip(parts, getattr(written, name), strict=True))
        variables = (*thin.values(), *self._added)
        return fields | {"variables": variables, "originals": originals}

    def _find_layouts(self) -> None:
        # A flow's total may be read before the flow is met, so one pass may not find them all.
        order, found = definition_order(self._written), -1
        while found < (found := len(self._layouts)):
            for variable in order:
                if variable.name not in self._layouts and (layout := self._layout_of(variable)):
                    self._layouts[variable.name] = layout
                    if variable.kind is Kind.FLOW:
                        self._layouts[total_name(variable.name)] = layout

    def _layout_of(self, variable: Variable) -> _Layout | None:
        piece, *others = variable.definition
        if others or variable.kind is Kind.STATE or len(piece.loops) != len(variable.axes):
            return None
        along = piece.target.indices
        for pairs, indices in self._places(piece.value):
            for axis, transposed in itertools.product(range(len(along) - 1), (False, True)):
                if along[axis : axis + 2][:: -1 if transposed else 1] == indices:
                    return _Layout(pairs, axis, transposed)
        return None

    def _place_of(self, node: Expr) -> _Place | None:
        if isinstance(node, LongData):
            key = node.rows.tobytes() + node.columns.tobytes()
            pairs = self._tables.setdefault(key, _Pairs((node.rows, node.columns)))
            return _Place(pairs, node.indices)
        if not isinstance(node, Ref) or node.name not in self._layouts:
            return None
        if len(node.indices) < len(self._written.by_name[node.name].axes):
            return None
        pairs, axis, transposed = self._layouts[node.name]
        return _Place(pairs, node.indices[axis : axis + 2][:: -1 if transposed else 1])

    def _places(self, expr: Expr) -> list[_Place]:
        match expr:
            case Sum():
                return self._places(expr.body)
            case Call("mul", (left, right)):
                return self._places(left) + self._places(right)
            case Call("div" | "neg" | "new", (first, *_)) | Call("delay", (first, _)):
                return self._places(first)
            case Call("add" | "sub" | "if", (*_, one, other)) | Call("delay", (one, _, other)):
                found = [self._places(side) for side in (one, other) if side != Number(0.0)]
                return [place for place in found[0] if place in found[-1]] if found else []
        return [place] if (place := self._place_of(expr)) else []

    def _on_pair(self, expr: Expr, place: _Place, pair: Index, loops: Mapping[str, Index]) -> Expr:
        """`expr` where `place` is the pair number `pair`, and so `loops` have these values."""

        def rule(node: Expr) -> Expr:
            return self._entry(node, pair) if self._place_of(node) == place else node

        try:
            return substitute(self._settled(rewrite(expr, rule)), loops)
        except IrregularError:
            raise _NeedsAllError(expr) from None

    def _entry(self, node: Expr, pair: Index) -> Expr:
        if isinstance(node, Data):
            return Data(node.values, (pair,), node.span)
        assert isinstance(node, Ref)
        axis = self._layouts[node.name].axis
        return replace(node, indices=(*node.indices[:axis], pair, *node.indices[axis + 2 :]))

    def _settled(self, expr: Expr) -> Expr:
        """Once sums and flows have had their turn, only a pair given by its labels can be read."""

        def rule(node: Expr) -> Expr:
            if (place := self._place_of(node)) is None:
                return node
            row, column = place.indices
            if row.terms or column.terms:
                raise _NeedsAllError(node)
            number = place.pairs.numbers.get((row.offset, column.offset))
            return Number(0.0) if number is None else self._entry(node, Index(number))

        return rewrite(expr, rule)

    def _variable(self, variable: Variable) -> Variable:
        axes = variable.axes
        if (layout := self._layouts.get(variable.name)) is not None:
            axes = (*axes[: layout.axis], _pair_group(axes, layout), *axes[layout.axis + 2 :])
        pieces = tuple(map(self._assignment, variable.definition))
        return replace(variable, axes=axes, definition=pieces)

    def _assignment(self, piece: Assignment) -> Assignment:
        value, place = self._summed(piece.value, piece.loops), self._place_of(piece.target)
        if place is None or not any(index.terms for index in place.indices):
            target = self._settled(piece.target)
            if not isinstance(target, Ref):
                raise _NeedsAllError(piece.target)
            return replace(piece, target=target, value=self._settled(value))
        if value != Number(0.0) and place not in self._places(value):
            raise _NeedsAllError(piece.target)
        loops, turn = self._over_pairs(piece.target, place, piece.loops)
        target, value = (self._on_pair(x, place, _PAIR, turn) for x in (piece.target, value))
        assert isinstance(target, Ref)
        return Assignment(target, value, loops, piece.span)

    def _over_pairs(
        self, target: Ref, place: _Place, loops: Sequence[Loop]
    ) -> tuple[tuple[Loop, ...], dict[str, Index]]:
        """`loops` with one over the pairs for the two of `place`, and those two's values."""
        if math.prod(loop.size for loop in loops) != self._written.by_name[target.name].size:
            raise _NeedsAllError(target)
        sides = zip(place.indices, place.pairs.sides, strict=True)
        turn = {i.terms[0][0]: looked_up(side - i.offset, _PAIR) for i, side in sides}
        pair = Loop(_PAIR.terms[0][0], 0, len(place.pairs.sides[0]))
        return tuple(dict.fromkeys(pair if x.name in turn else x for x in loops)), turn

    def _flow(self, flow: Flow) -> Flow:
        if (place := self._place_of(flow.rate)) is None:
            return flow
        loops, turn = self._over_pairs(flow.rate, place, flow.loops)
        sources, targets = (
            tuple(replace(t, state=self._on_pair(t.state, place, _PAIR, turn)) for t in side)  # type: ignore[arg-type]
            for side in (flow.sources, flow.targets)
        )
        return Flow(flow.name, sources, targets, loops)

    def _event(self, event: Event) -> Event:
        names = ("trigger", "period", "last", "wait", "priority")
        timing: dict[str, Any] = {n: self._thin(x) for n in names if (x := getattr(event, n))}
        return replace(event, assignments=tuple(map(self._assignment, event.assignments)), **timing)

    def _thin(self, expr: Expr) -> Expr:
        return self._settled(self._summed(expr, ()))

    def _summed(self, expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        """`expr` with each sum along a row or a column of a table taken over its pairs."""
        if isinstance(expr, Call):
            return replace(expr, args=tuple([self._summed(arg, loops) for arg in expr.args]))
        if not isinstance(expr, Sum):
            return expr
        return self._sum(replace(expr, body=self._summed(expr.body, (*loops, expr.loop))), loops)

    def _sum(self, expr: Sum, loops: tuple[Loop, ...]) -> Expr:
        own, body = ((expr.loop.name, 1),), expr.body
        for place in self._places(body):
            for side, (index, other) in enumerate((place.indices, place.indices[::-1])):
                plain = other.terms in ((), *(((loop.name, 1),) for loop in loops))
                if index.terms == own and plain:
                    return add_all(list(self._parts(expr, place, side, loops)))
        splits = isinstance(body, Call) and body.function in ("add", "sub")
        if isinstance(body, Call) and splits and any(map(self._place_of, walk(body))):
            return replace(
                body, args=tuple(self._sum(replace(expr, body=x), loops) for x in body.args)
            )
        return expr

    def _parts(
        self, expr: Sum, place: _Place, side: int, loops: tuple[Loop, ...]
    ) -> Iterator[Expr]:
        """A row of 5 pairs has a part of 4 and a part of 1. The parts of one length share a let."""
        inner, outer = place.indices[side], place.indices[1 - side]
        row = next((x for x in loops if x.name in dict(outer.terms)), Loop("#row", 0, 1))
        turns = place.pairs.sides[side] - inner.offset
        rows = place.pairs.sides[1 - side] - outer.offset - row.start
        kept = (
            (turns >= expr.loop.start) & (turns < expr.loop.stop) & (rows >= 0) & (rows < row.size)
        )
        numbers = np.flatnonzero(kept)[np.argsort(rows[kept], kind="stable")]
        counts = np.bincount(rows[kept], minlength=row.size)
        firsts = np.cumsum(counts) - counts
        others = tuple(x for x in loops if x is not row and x.name in loops_in(expr))
        for length in (1 << bit for bit in range(int(counts.max()).bit_length())):
            if not (members := np.flatnonzero(counts & length)).size:
                continue
            starts = firsts[members] + (counts[members] & (length - 1))
            pairs = numbers[(starts[:, None] + np.arange(length)).ravel()]
            name = f"sum #{len(self._added) + 1}"
            part, term = (
                Loop(f"#part of {name}", 0, len(members)),
                Loop(f"#term of {name}", 0, length),
            )
            at = combine(Index.along(term), Index.along(part), length)
            turn = {
                expr.loop.name: looked_up(turns[pairs], at),
                row.name: looked_up(members + row.start, Index.along(part)),
            }
            value = Sum(term, self._on_pair(expr.body, place, looked_up(pairs, at), turn))
            # Rows with no part of this length read a last element that is 0.
            slots = np.full(row.size, len(members))
            slots[members] = np.arange(len(members))
            self._add_let(name, value, part, others, spare=len(members) < row.size)
            slot = looked_up(slots, Index.along(row) if outer.terms else Index())
            yield Ref(name, (slot, *map(Index.along, others)), expr.span)

    def _add_let(
        self, name: str, value: Sum, part: Loop, others: tuple[Loop, ...], spare: bool
    ) -> None:
        rest = tuple(map(Index.along, others))
        pieces = [Assignment(Ref(name, (Index.along(part), *rest)), value, (part, *others))]
        if spare:
            pieces.append(Assignment(Ref(name, (Index(part.size), *rest)), Number(0.0), others))
        sizes = (part.size + spare, *(loop.size for loop in others))
        axes = tuple(make_group("part", [*map(str, range(size))]) for size in sizes)
        self._added.append(Variable(name, Kind.LET, tuple(pieces), axes, span=value.body.span))


def _pair_group(axes: Sequence[Group], layout: _Layout) -> Group:
    first, second = axes[layout.axis : layout.axis + 2]
    down, across = (side.tolist() for side in layout.pairs.sides[:: -1 if layout.transposed else 1])
    labels = (f"{first.labels[i]},{second.labels[j]}" for i, j in zip(down, across, strict=True))
    return Group(f"pairs of {first.name} and {second.name}", tuple(labels))
