"""The tangent model: beside each variable, its change along one direction of the unknowns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import fields, replace

from episteer.model.expressions import Call, Expr, Ref, Time, call, is_delay, names_in, walk
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.partials import FLAT, ZERO, choose, tangent
from episteer.model.parts import (
    COMPUTED,
    Assignment,
    Flow,
    Kind,
    Term,
    Variable,
    total_name,
)

# How much later the present jump comes, and the next switch of a schedule.
LATENESS, SWITCH_LATENESS = "∂t", "∂t of the next switch"
_LEAPS = FLAT - {"and", "or", "not", "eq", "ne"}


def twin(name: str) -> str:
    """The name of a variable's tangent. That of a flow's total is the total of its tangent."""
    flow = name.removeprefix("total(")[:-1]
    return total_name(twin(flow)) if name == total_name(flow) else f"∂ {name}"


class _Derived(Model):
    """Made from a model that was checked, and so not held to the limits on a user's."""

    def __post_init__(self) -> None:
        pass


class Tangents:
    """For a run that yields `roots`, when the variables `varied` change, and perhaps its switches.

    The variables in `active` change too, and those in `at_start` do so from the start. If the run
    `jumps`, something in it leaps at a time that moves. It is not `exact` if that leap comes
    back later, through a `delay` or a `wait`, if a lag or a wait changes itself, or if an
    event at such a time reads a series.
    """

    def __init__(
        self, model: Model, roots: Sequence[Expr], varied: Collection[str], switches_move: bool
    ) -> None:
        self._primal = model
        sides = [piece.value for event in model.events for piece in event.assignments]
        timing = [expr for event in model.events for expr in event.timing]
        roots = [*roots, *sides, *timing, *(piece.value for piece in model.equations)]
        roots += [flow.rate for flow in model.flows]
        moving = {state.name for state in model.of_kind(Kind.STATE)} | set_by_events(model)
        self._used = model.needs(moving | _names(roots), tuple(Kind))
        self.at_start = self._following(varied, tuple(Kind))
        stored = {name for name in self.at_start if model.by_name[name].kind not in COMPUTED}
        # Whether the start of any stored variable is computed from one that changes.
        self.followed = any(model.reads[name] & self.at_start for name in stored)
        self.active = self._following(self.at_start | moving, COMPUTED)
        while totals := self._totals() - self.active:
            self.active = self._following(self.active | totals, COMPUTED)
        nodes = list(self._nodes(roots))
        leaps = [node for node in nodes if isinstance(node, Call) and node.function in _LEAPS]
        times = [expr for event in model.events if event.timed for expr in event.timing]
        lags = [node.args[1] for node in nodes if is_delay(node)]
        lags += [event.wait for event in model.events if event.wait is not None]
        moves = switches_move or bool(model.clamped) or self._changes([*leaps, *times])
        self.jumps = moves and not model.discrete
        clocks = self._clocks(sides) if self.jumps else set()
        self._timed = self.jumps and any(isinstance(node, Time) for node in self._nodes(sides))
        echoes = self._changes(lags) or (self.jumps and lags)
        in_series = clocks.intersection(variable.name for variable in model.series)
        self.exact = model.discrete or not (echoes or in_series)
        self.active = self._following(self.active | (clocks - in_series), COMPUTED)
        self.model = self._extended()

    def _following(self, names: Iterable[str], kinds: tuple[Kind, ...]) -> set[str]:
        found = self._used.intersection(names)
        for variable in self._primal.order:
            name = variable.name
            if variable.kind in kinds and name in self._used and self._primal.reads[name] & found:
                found.add(name)
        return found

    def _totals(self) -> set[str]:
        flows = (flow.name for flow in self._primal.flows if flow.name in self.active)
        return self._used.intersection(map(total_name, flows))

    def _nodes(self, roots: Sequence[Expr]) -> Iterator[Expr]:
        """All that a run computes on the way to `roots`."""
        used = map(self._primal.by_name.__getitem__, self._primal.needs(_names(roots)))
        pieces = (piece for v in used if v.kind in COMPUTED for piece in v.definition)
        return (node for expr in (*roots, *(p.value for p in pieces)) for node in walk(expr))

    def _clocks(self, sides: Sequence[Expr]) -> set[str]:
        """The computed variables through which events read the time."""
        used = map(self._primal.by_name.__getitem__, self._primal.needs(_names(sides)))
        pieces = (piece for v in used if v.kind in COMPUTED for piece in v.definition)
        return {p.target.name for p in pieces if any(isinstance(n, Time) for n in walk(p.value))}

    def _changes(self, exprs: Sequence[Expr]) -> bool:
        return bool(_names(exprs) & self.active)

    def of(self, expr: Expr) -> Expr:
        """The tangent of `expr`, in the names of `model`."""
        return tangent(expr, self._change)

    def _change(self, leaf: Ref | Time) -> Expr:
        if isinstance(leaf, Time):
            return Ref(LATENESS) if self._timed else ZERO
        return _twin_of(leaf) if leaf.name in self.active else ZERO

    def _piece(self, piece: Assignment) -> Assignment:
        return Assignment(_twin_of(piece.target), self.of(piece.value), piece.loops)

    def _effect(self, piece: Assignment) -> Assignment:
        changed = self._piece(piece)
        if piece.target.name not in self._primal.clamped:
            return changed
        return replace(changed, value=choose(call("lt", piece.value, 0), ZERO, changed.value))

    def _extended(self) -> Model:
        model = self._primal
        variables = [
            replace(v, name=twin(v.name), definition=tuple(map(self._piece, v.definition)))
            for v in model.variables
            if v.name in self.active
        ]
        variables += [Variable.scalar(n, Kind.PARAM, ZERO) for n in (LATENESS, SWITCH_LATENESS)]
        flows = [
            Flow(twin(flow.name), _twin_terms(flow.sources), _twin_terms(flow.targets), flow.loops)
            for flow in model.flows
            if flow.name in self.active
        ]
        events = [
            replace(event, assignments=(*event.assignments, *map(self._effect, event.assignments)))
            for event in model.events
        ]
        parts = {field.name: getattr(model, field.name) for field in fields(model)}
        parts["variables"] = (*model.variables, *variables)
        parts["flows"] = (*model.flows, *flows)
        parts["equations"] = (*model.equations, *map(self._piece, model.equations))
        parts["events"], parts["text"] = tuple(events), ""
        return _Derived(**parts)


def _names(exprs: Iterable[Expr]) -> set[str]:
    return set().union(*map(names_in, exprs))


def _twin_of(ref: Ref) -> Ref:
    return Ref(twin(ref.name), ref.indices)


def _twin_terms(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    return tuple(Term(_twin_of(term.state), term.count) for term in terms)
