"""What a model declares, before it is checked."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from episteer.model.expressions import Call, Expr, Number, Ref, is_call, is_delay, names_in, walk
from episteer.model.parts import (
    COMPUTED,
    Assignment,
    Drift,
    Event,
    Flow,
    Group,
    Kind,
    Limit,
    Observation,
    Variable,
    leaving_name,
    total_name,
)


@dataclass(frozen=True, eq=False, repr=False)
class Declarations:
    variables: tuple[Variable, ...]
    flows: tuple[Flow, ...] = ()
    equations: tuple[Assignment, ...] = ()
    events: tuple[Event, ...] = ()
    limits: tuple[Limit, ...] = ()
    groups: tuple[Group, ...] = ()
    clamped: tuple[str, ...] = ()
    infected: tuple[str, ...] = ()
    dt: float | None = None
    time_unit: str = "day"
    until: float | None = None
    title: str = ""
    name: str = "model"
    text: str = ""
    warnings: tuple[str, ...] = ()
    start: float = 0.0
    drifts: tuple[Drift, ...] = ()
    observations: tuple[Observation, ...] = ()
    functions: tuple[str, ...] = ()  # their lines, for expressions that are given later
    sizes: tuple[str, ...] = ()  # the params that decide how many elements or stages there are
    folder: Path | None = None  # with `confined`, how to read `text` again for other sizes
    confined: bool = False
    # How each part that a long table has changed was written: a variable by its name (None if
    # it was added), and any other part by itself.
    originals: Mapping[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def as_written(self) -> Declarations:
        """With each long table as a whole matrix. To be shown; it may be far too large to run."""
        if not (originals := self.originals):
            return self
        parts = {each.name: getattr(self, each.name) for each in fields(Declarations)}
        for name in ("flows", "equations", "events", "limits", "observations"):
            parts[name] = tuple(originals.get(part, part) for part in parts[name])
        parts["variables"] = tuple(
            replace(written, kind=variable.kind, bounds=variable.bounds)
            for variable in self.variables
            if (written := originals.get(variable.name, variable)) is not None
        )
        parts["originals"] = {}
        return Declarations(**parts)

    @property
    def discrete(self) -> bool:
        return self.dt is not None

    @cached_property
    def states(self) -> tuple[str, ...]:
        return self._elements(Kind.STATE)

    @cached_property
    def params(self) -> tuple[str, ...]:
        return self._elements(Kind.PARAM)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return self._elements(Kind.INPUT)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return self._elements(Kind.OUTPUT)

    def _elements(self, kind: Kind) -> tuple[str, ...]:
        return tuple(itertools.chain.from_iterable(v.elements for v in self.of_kind(kind)))

    def of_kind(self, *kinds: Kind) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.by_name.values() if variable.kind in kinds)

    @cached_property
    def by_name(self) -> Mapping[str, Variable]:
        """Every variable, with the running total of each flow."""
        totals = [_total_of(v) for v in self.variables if v.kind is Kind.FLOW]
        return {variable.name: variable for variable in (*self.variables, *totals)}

    @cached_property
    def reads(self) -> Mapping[str, frozenset[str]]:
        """The names that each variable's definition uses."""
        return {
            name: frozenset().union(*(names_in(piece.value) for piece in variable.definition))
            for name, variable in self.by_name.items()
        }

    def needs(self, names: Iterable[str], through: tuple[Kind, ...] = COMPUTED) -> set[str]:
        """`names` and all that they use, following the definitions of the kinds in `through`."""
        found = set(names)
        pending = list(found)
        while pending:
            name = pending.pop()
            if self.by_name[name].kind in through:
                fresh = self.reads[name] - found
                found |= fresh
                pending.extend(fresh)
        return found

    def assignments(self) -> Iterator[Assignment]:
        """Every definition, equation and event assignment."""
        for variable in self.variables:
            yield from variable.definition
        yield from self.equations
        for event in self.events:
            yield from event.assignments

    def expressions(self) -> Iterator[Expr]:
        """Every right side, every event's timing, and both sides of every limit."""
        yield from (piece.value for piece in self.assignments())
        for event in self.events:
            yield from event.timing
        for limit in self.limits:
            yield from (limit.value, limit.bound)

    @cached_property
    def delays(self) -> tuple[Call, ...]:
        """Every use of `delay`."""
        return tuple(node for expr in self.expressions() for node in walk(expr) if is_delay(node))

    @cached_property
    def stays(self) -> Mapping[str, Variable]:
        """For each state that has a stay, the let of those who complete it."""
        lets = ((v.name, self.by_name.get(leaving_name(v.name))) for v in self.of_kind(Kind.STATE))
        return {name: v for name, v in lets if v and is_call(v.definition[0].value, "leaving")}

    @cached_property
    def series(self) -> tuple[Variable, ...]:
        """The lets that follow a series."""
        return tuple(variable for variable in self.variables if variable.series is not None)

    @cached_property
    def by_row(self) -> frozenset[str]:
        """The names that use `new(flow)`, and so have a value only at reported rows."""
        found = {
            variable.name
            for variable in self.variables
            for piece in variable.definition
            if any(is_call(node, "new") for node in walk(piece.value))
        }
        while found and (more := {n for n, used in self.reads.items() if used & found} - found):
            found |= more
        return frozenset(found)

    def first_by_row(self, expr: Expr) -> Expr | None:
        """The part of `expr` that has a value only at reported rows, if there is one."""
        for node in walk(expr):
            if is_call(node, "new") or (isinstance(node, Ref) and node.name in self.by_row):
                return node
        return None


def _total_of(flow: Variable) -> Variable:
    loops, element = flow.over_all()
    name = total_name(flow.name)
    zero = Assignment(Ref(name, element.indices), Number(0.0), loops)
    return Variable(name, Kind.TOTAL, (zero,), flow.axes, span=flow.span)
