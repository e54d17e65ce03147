"""The model without infection, beside the linear equations of a trace of it, for the engine.

Runs of it take in whatever the engine does: seasons, switches, events and delays.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.analysis.r0.terms import Term, Terms
from episteer.model import parts
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Time,
    call,
    is_delay,
    names_in,
    rewrite,
)
from episteer.model.functions import COMPARISONS
from episteer.model.partials import ZERO, tangent
from episteer.model.parts import COMPUTED, Assignment, Event, Flow, Group, Kind, Variable
from episteer.model.structure import vanishes, vanishing
from episteer.simulation.simulate import simulate

SCALE = "scale#"
_TRACE = Number(1e-100)
_RTOL = 1e-10
_AT_REST = 1e-8
_RUNAWAY = 1e9
_LONGEST_RUN = 4096
Arrays = Mapping[str, np.ndarray]


class Invasion:
    """`new` has the (term, place in its changes) of each new infection; SCALE multiplies them.

    A state called `I'` is the trace in I. If `held`, the other states stay as they are. With a
    `time`, the rates are frozen at it. Totals that only events read are taken for 0.
    """

    def __init__(
        self,
        terms: Terms,
        infected: Collection[str],
        new: Collection[tuple[int, int]],
        events: Iterable[Event] = (),
        held: bool = False,
        time: float | None = None,
    ) -> None:
        self._source, self._infected, self._time = terms.model, set(infected), time
        self._zero = vanishing(terms.model, infected)
        self._absent = self._infected | {v.name for v in terms.model.of_kind(Kind.TOTAL)}
        self._held = {v.name for v in terms.model.of_kind(Kind.STATE) if held} - self._infected
        self._variables = [Variable.scalar(SCALE, Kind.PARAM, Number(1.0))]
        self._flows: list[Flow] = []
        self._traced: set[str] = set()
        for variable in terms.model.order:
            self._declare(variable)
        for at, term in enumerate(terms.terms):
            self._add(term, [(at, place) in new for place in range(len(term.changes))])
        self.model = replace(
            terms.model,
            variables=tuple(self._variables),
            flows=tuple(self._flows),
            events=tuple(filter(None, map(self._event, events))),
            infected=(),
            observations=(),
            warnings=(),
        )
        self.traces = [v for v in self.model.of_kind(Kind.STATE) if v.name.endswith("'")]

    def _declare(self, variable: Variable) -> None:
        if variable.kind is Kind.TOTAL:
            return
        if variable.series is not None:
            self._variables.append(variable)
            return
        computed, old = variable.kind in COMPUTED, variable.definition
        pieces = tuple(replace(p, value=self._base(p.value) if computed else ZERO) for p in old)
        kind = Kind.LET if computed else variable.kind
        self._variables.append(Variable(variable.name, kind, pieces, variable.axes))
        traced = tuple(self._traced_piece(p, computed) for p in old)
        if variable.name in self._infected or any(piece.value != ZERO for piece in traced):
            self._variables.append(Variable(f"{variable.name}'", kind, traced, variable.axes))
            self._traced.add(variable.name)

    def _traced_piece(self, piece: Assignment, computed: bool = True) -> Assignment:
        value = self._tangent(piece.value) if computed else ZERO
        return Assignment(_trace(piece.target), value, piece.loops)

    def _base(self, expr: Expr) -> Expr:
        """`expr` with nobody infected. A test such as I > 0 is read as it is with a trace."""

        def tests(node: Expr) -> Expr:
            if isinstance(node, Call) and node.function in COMPARISONS:
                args = (_TRACE if a != ZERO and vanishes(a, self._zero) else a for a in node.args)
                return replace(node, args=tuple(args))
            return node

        def values(node: Expr) -> Expr:
            if self._time is not None and (isinstance(node, Time) or is_delay(node)):
                return node.args[0] if is_delay(node) else Number(self._time)
            return ZERO if isinstance(node, Ref) and node.name in self._absent else node

        return rewrite(rewrite(expr, tests), values)

    def _tangent(self, expr: Expr) -> Expr:
        lagged: dict[str, Expr] = {}

        def change(node: Ref | Time) -> Expr:
            moves = isinstance(node, Ref) and (
                node.name in self._traced or f"{node.name}'" in lagged
            )
            return _trace(node) if isinstance(node, Ref) and moves else ZERO

        def restored(node: Expr) -> Expr:
            return lagged.get(node.name, node) if isinstance(node, Ref) else node

        def named(node: Expr) -> Expr:
            if not is_delay(node):
                return node
            name, slope = f"#delay{len(lagged)}", tangent(node.args[0], change)
            lagged[name] = rewrite(node, restored)
            if slope != ZERO:
                lagged[f"{name}'"] = rewrite(call("delay", slope, node.args[1], 0), restored)
            return Ref(name)

        return self._base(rewrite(tangent(rewrite(expr, named), change), restored))

    def _add(self, term: Term, new: list[bool]) -> None:
        sick = [change.state.name in self._infected for change in term.changes]
        pairs = list(zip(term.changes, sick, new, strict=True))
        if not any(new) and not vanishes(term.rate, self._zero):
            healthy = [c for c, ill, _ in pairs if not ill and c.state.name not in self._held]
            self._flow(self._base(term.rate), term.loops, healthy)
        if any(sick) and (slope := self._tangent(term.rate)) != ZERO:
            for fresh, rate in ((True, call("mul", Ref(SCALE), slope)), (False, slope)):
                own = [c for c, ill, is_new in pairs if ill and is_new == fresh]
                self._flow(rate, term.loops, [replace(c, state=_trace(c.state)) for c in own])

    def _flow(self, rate: Expr, loops: tuple[Loop, ...], changes: list[parts.Term]) -> None:
        if not changes:
            return
        name = f"flow#{len(self._flows)}"
        sides = (
            [replace(c, count=abs(c.count)) for c in changes if c.count * s > 0] for s in (-1, 1)
        )
        flow = Flow(name, *map(tuple, sides), loops)  # type: ignore[call-arg,arg-type]
        axes = tuple(Group(loop.name, tuple(map(str, range(loop.size)))) for loop in loops)
        self._variables.append(
            Variable(name, Kind.FLOW, (Assignment(flow.rate, rate, loops),), axes)
        )
        self._flows.append(flow)

    def _event(self, event: Event) -> Event | None:
        pieces = tuple(
            self._traced_piece(piece)
            if piece.target.name in self._infected
            else replace(piece, value=self._base(piece.value))
            for piece in event.assignments
            if piece.target.name not in self._held - self._source.needs(names_in(event.trigger))
        )
        changed = replace(event, trigger=self._base(event.trigger), assignments=pieces)
        return replace(changed, fires_at_start=False) if pieces else None

    def relevant(self) -> list[Variable]:
        """The healthy states that the trace feels, directly or through others."""
        model, reads = self.model, {}  # type: ignore[var-annotated]
        for flow in model.flows:
            for change in flow.changes:
                reads.setdefault(change.state.name, set()).add(flow.name)
        for piece in (piece for event in model.events for piece in event.assignments):
            reads.setdefault(piece.target.name, set()).update(names_in(piece.value))
        found = {v.name for v in self.traces}
        while (more := model.needs(found.union(*(reads.get(name, ()) for name in found)))) != found:
            found = more
        moved = (v for v in model.of_kind(*parts.SETTABLE) if v.name in found and v.name in reads)
        return [variable for variable in moved if variable not in self.traces]

    def run(self, arrays: Arrays, start: float, times: Any, names: Iterable[str]) -> Arrays:
        """For each of `names`, an array of shape (times, *its shape, cases). NaN if a run fails."""
        model, values = self.model, {}
        cases = max(array.shape[-1] for array in arrays.values())
        for variable in model.of_kind(*parts.SETTABLE):
            if (array := arrays.get(variable.name)) is not None and variable.name != SCALE:
                values[variable.name] = (
                    np.moveaxis(array, -1, 0) if array.shape[-1] > 1 else array[..., 0]
                )
        values[SCALE] = np.broadcast_to(arrays.get(SCALE, 1.0), cases)
        run = simulate(model, start=start, times=times, values=values, rtol=_RTOL)
        return {name: np.moveaxis(run[name], 0, -1) for name in names}

    def settled(self, arrays: Arrays, start: float, period: float, most: int) -> tuple[Arrays, Any]:
        """The arrays after so many periods that they repeat, and for which cases they do."""
        names = [variable.name for variable in self.relevant()]
        now, count, turns = dict(arrays), 1, 0
        rests: Any = np.ones(1, dtype=bool)
        size = sum(np.abs(_flat(arrays[name])).sum(axis=0) for name in names)
        while names and turns < most:
            old = dict(now)
            for _ in range(math.ceil(count / _LONGEST_RUN) if self.model.events else 1):
                span = period * (min(count, _LONGEST_RUN) if self.model.events else count)
                ends = self.run(now, start, [start + span], names)
                now |= {name: np.where(np.isfinite(x[0]), x[0], 1e200) for name, x in ends.items()}
            gaps = (_flat(np.abs(now[n] - old[n]) - _AT_REST * np.abs(now[n])) for n in names)
            rests = np.max([gap.max(axis=0) for gap in gaps], axis=0) <= 1e-5 * _AT_REST * size
            grown = sum(np.abs(_flat(now[name])).sum(axis=0) for name in names)
            lost = (grown >= 1e200) | ((grown > _RUNAWAY * size) & ~rests)
            if (rests | lost).all():
                return now, rests & ~lost
            turns, count = turns + count, 4 * count
        return now, rests


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def _trace(ref: Ref) -> Ref:
    return replace(ref, name=f"{ref.name}'")
