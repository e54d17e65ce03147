"""What must hold of every model, wherever it came from. The kernels rely on it for safety."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Sequence

import numpy as np

from episteer.errors import ModelError, Span, did_you_mean
from episteer.model import limits
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    Index,
    Loop,
    LoopValue,
    Number,
    Ref,
    Sum,
    children,
    is_delay,
    names_in,
    reads_clock,
    replaced,
    walk,
)
from episteer.model.functions import FUNCTIONS, WITH_MEMORY
from episteer.model.parts import COMPUTED, SETTABLE, Assignment, Event, Kind, Variable


def check(model: Declarations) -> tuple[Variable, ...]:
    """Returns the variables in the order of `definition_order`."""
    _check_declarations(model)
    checker = ExpressionChecker(model)
    for variable in model.variables:
        for piece in variable.definition:
            checker.assignment(piece, variable.kind in SETTABLE or variable.series is not None)
        _check_coverage(variable, variable.definition, "defined", whole=True)
    for piece in model.equations:
        checker.assignment(piece)
    for flow in model.flows:
        for term in (*flow.sources, *flow.targets):
            checker.expression(term.state, flow.loops)
        checker.expression(flow.rate, flow.loops)
    for event in model.events:
        for expr in event.timing:
            checker.expression(expr)
        for piece in event.assignments:
            checker.assignment(piece)
    for limit in model.limits:
        checker.expression(limit.value)
        checker.expression(limit.bound)
    order = definition_order(model)
    _check_dynamics(model)
    _check_events(model)
    _check_rows(model)
    _check_drifts(model, checker)
    _check_observations(model, checker)
    return order


def _check_drifts(model: Declarations, checker: ExpressionChecker) -> None:
    pieces = [Assignment(d.target, d.sd, d.loops, d.span) for d in model.drifts]
    for piece in pieces:
        checker.assignment(piece)
        _require_constant(model, piece.value, "the sd of a drift", piece.span)
    for name, own in _by_target(pieces).items():
        # With `with_moving`, a param that follows a scheduled one is a let.
        if model.by_name[name].kind in (Kind.STATE, Kind.FLOW, Kind.OUTPUT) or name in model.sizes:
            raise ModelError(f"'{name}' cannot drift", own[0].span, "name a param, such as a rate")
        _check_coverage(model.by_name[name], own, "given a drift")


def _check_observations(model: Declarations, checker: ExpressionChecker) -> None:
    seen = set()
    for each in model.observations:
        if each.column in seen:
            raise ModelError(
                f"'{each.column}' is observed twice", each.span, "remove one of the two"
            )
        seen.add(each.column)
        columns = dict.fromkeys(map(Ref, each.columns), Number(0.0))
        for arg in each.args:
            checker.expression(replaced(arg, columns))
        if each.over is not None:
            checker.expression(each.over)
            _require_constant(model, each.over, "the length after 'over'", each.span)


def _check_rows(model: Declarations) -> None:
    reported = {id(p.value) for v in model.of_kind(Kind.LET, Kind.OUTPUT) for p in v.definition}
    for expr in (*model.expressions(), *model.delays):
        if id(expr) not in reported or is_delay(expr):
            refuse_rows(model, expr)
    for name in model.by_row:
        nodes = (node for piece in model.by_name[name].definition for node in walk(piece.value))
        if (delay := next(filter(is_delay, nodes), None)) is not None:
            message = "new(flow) cannot share a line with a delay or a window"
            raise ModelError(message, delay.span, "give this part a name with 'let'")


def refuse_rows(model: Declarations, expr: Expr) -> None:
    """What a run does, and what is measured of it, cannot depend on how often it is reported."""
    if (node := model.first_by_row(expr)) is not None:
        what = f"'{node.name}' uses new(flow), which" if isinstance(node, Ref) else "new(flow)"
        raise ModelError(
            f"{what} counts from one reported row to the next, so only an output can use it",
            node.span or expr.span,
            "say over how long, as in new(infection, 7)",
        )


def _check_declarations(model: Declarations) -> None:
    seen: dict[str, Variable] = {}
    for variable in model.variables:
        first = seen.setdefault(variable.name, variable)
        if first is not variable:
            where = f"it is first defined on line {first.span.line}" if first.span else ""
            raise ModelError(f"'{variable.name}' is defined twice", variable.span, where)
        if variable.size == 0:
            raise ModelError(f"'{variable.name}' has no elements", variable.span)
    states = [variable for variable in model.variables if variable.kind is Kind.STATE]
    _check_size(states, limits.MAX_STATES, "states")
    _check_size(model.variables, limits.MAX_ELEMENTS, "numbers")
    if model.dt is not None and not 0 < model.dt < math.inf:
        raise ModelError(f"the length of a step must be positive, not {model.dt}")
    if not math.isfinite(model.start):
        raise ModelError(f"the first time must be finite, not {model.start}")
    for name in (*model.clamped, *model.infected):
        if name not in seen or seen[name].kind is not Kind.STATE:
            hint = did_you_mean(name, (state.name for state in states))
            raise ModelError(f"'{name}' is not a state", hint=hint)


def _check_size(variables: Sequence[Variable], most: int, what: str) -> None:
    count = sum(variable.size for variable in variables)
    if count > most:
        largest = max(variables, key=lambda variable: variable.size)
        raise ModelError(f"the model has {count:,} {what}; the limit is {most:,}", largest.span)


class ExpressionChecker:
    """Checks names, indices and size, and adds up the size over all that it has seen."""

    def __init__(self, model: Declarations) -> None:
        self._model = model
        self._nodes = 0
        self._terms = 0

    def assignment(self, piece: Assignment, allow_data: bool = False) -> None:
        self.expression(piece.target, piece.loops)
        self.expression(piece.value, piece.loops, allow_data)

    def expression(self, expr: Expr, loops: Iterable[Loop] = (), allow_data: bool = False) -> None:
        scope = {loop.name: loop for loop in loops}
        pending = [(expr, scope, math.prod(loop.size for loop in scope.values()), 0)]
        while pending:
            node, scope, repeats, depth = pending.pop()
            span = node.span or expr.span
            self._count(repeats if not children(node) else 0, depth, span)
            self._check_node(node, scope, allow_data, span)
            if isinstance(node, Sum):
                scope, repeats = {**scope, node.loop.name: node.loop}, repeats * node.loop.size
            pending.extend((child, scope, repeats, depth + 1) for child in children(node))

    def _count(self, terms: int, depth: int, span: Span | None) -> None:
        self._nodes += 1
        self._terms += terms
        for count, most, what in (
            (depth, limits.MAX_DEPTH, "levels of nesting"),
            (self._nodes, limits.MAX_NODES, "operations in its text"),
            (self._terms, limits.MAX_TERMS_PER_STEP, "terms to compute in each step"),
        ):
            if count > most:
                raise ModelError(f"the model has more than {most:,} {what}", span)

    def _check_node(
        self, node: Expr, scope: dict[str, Loop], allow_data: bool, span: Span | None
    ) -> None:
        match node:
            case Ref(name=name):
                variable = self._model.by_name.get(name)
                if variable is None:
                    hint = did_you_mean(name, self._model.by_name)
                    raise ModelError(f"unknown name '{name}'", span, hint)
                _check_indices(f"'{name}'", node.indices, variable.shape, scope, span)
            case Data():
                if not allow_data:
                    hint = "declare it as a param, and use the param here"
                    raise ModelError("a table or a list cannot stand here", span, hint)
                _check_indices("the table", node.indices, node.values.shape, scope, span)
            case LoopValue(name=name) if name not in scope:
                raise ModelError(f"unknown index '{name}'", span)
            case Sum(loop=loop) if loop.name in scope:
                raise ModelError(f"the index '{loop.name}' is already in use", span, "rename it")
            case Sum(loop=loop) if loop.size <= 0:
                raise ModelError("this sum has no terms", span)
            case Call(function=function) if function in WITH_MEMORY:
                if len(node.args) not in WITH_MEMORY[function]:
                    raise ModelError(f"'{function}' cannot take {len(node.args)} values", span)
            case Call(function=function) if function not in FUNCTIONS:
                hint = did_you_mean(function, FUNCTIONS)
                raise ModelError(f"unknown function '{function}'", span, hint)
            case Call(function=function) if len(node.args) != FUNCTIONS[function].arity:
                arity = FUNCTIONS[function].arity
                raise ModelError(f"'{function}' takes {arity}, not {len(node.args)}, values", span)


def _check_indices(
    what: str,
    indices: Sequence[Index],
    shape: Sequence[int],
    scope: dict[str, Loop],
    span: Span | None,
) -> None:
    if len(indices) != len(shape):
        raise ModelError(f"{what} takes {len(shape)}, not {len(indices)}, indices", span)
    for index, size in zip(indices, shape, strict=True):
        lowest = highest = index.offset
        for name, factor in index.terms:
            if name not in scope:
                raise ModelError(f"unknown index '{name}'", span)
            ends = (factor * scope[name].start, factor * (scope[name].stop - 1))
            lowest, highest = lowest + min(ends), highest + max(ends)
        if index.lookup is not None:
            entries = index.lookup.values
            inside = lowest >= 0 and highest < len(entries)
            lowest, highest = (entries.min(), entries.max()) if inside else (0, size)
        if lowest < 0 or highest >= size:
            side = "before its first" if lowest < 0 else "past its last"
            raise ModelError(
                f"index out of range: {what} is used {side} element",
                span,
                "narrow the range, and give the end a line of its own",
            )


def positions(target: Ref, loops: Sequence[Loop], shape: Sequence[int]) -> np.ndarray:
    """The flat position of `target` on each turn of `loops`."""
    grids = np.ix_(*(np.arange(loop.start, loop.stop) for loop in loops))
    bound = {loop.name: grid for loop, grid in zip(loops, grids, strict=True)}
    flat = np.zeros([loop.size for loop in loops], dtype=np.int64)
    for index, size in zip(target.indices, shape, strict=True):
        flat = flat * size + index.at(bound)  # type: ignore[arg-type]
    return flat.ravel()


def _check_coverage(
    variable: Variable, pieces: Iterable[Assignment], verb: str, whole: bool = False
) -> np.ndarray:
    counts = np.zeros(variable.size, dtype=np.int64)
    for piece in pieces:
        flat = positions(piece.target, piece.loops, variable.shape)
        np.add.at(counts, flat, 1)
        repeated = flat[counts[flat] > 1]
        if repeated.size:
            raise ModelError(
                f"'{variable.elements[repeated[0]]}' is {verb} twice",
                piece.span or variable.span,
                "remove one of the two",
            )
    if whole and not counts.all():
        missing = variable.elements[int(counts.argmin())]
        raise ModelError(f"'{missing}' has no value", variable.span, "give every element one")
    return counts > 0


def _by_target(pieces: Iterable[Assignment]) -> dict[str, list[Assignment]]:
    grouped: dict[str, list[Assignment]] = {}
    for piece in pieces:
        grouped.setdefault(piece.target.name, []).append(piece)
    return grouped


def _require_state(model: Declarations, ref: Ref, span: Span | None, use: str) -> Variable:
    variable = model.by_name[ref.name]
    if variable.kind is not Kind.STATE:
        raise ModelError(
            f"'{ref.name}' is declared with '{variable.kind}', so it cannot have {use}",
            ref.span or span,
            "declare it with 'state'",
        )
    return variable


def _check_dynamics(model: Declarations) -> None:
    has_equation = {}
    for name, pieces in _by_target(model.equations).items():
        state = _require_state(model, pieces[0].target, pieces[0].span, "an equation")
        has_equation[name] = _check_coverage(state, pieces, "given an equation")
    for flow in model.flows:
        span = model.by_name[flow.name].span
        for term in (*flow.sources, *flow.targets):
            state = _require_state(model, term.state, span, "a flow")
            if not math.isfinite(term.count):
                raise ModelError(f"the count of '{state.name}' in a flow must be finite", span)
            taken = has_equation.get(state.name)
            if taken is not None and taken[positions(term.state, flow.loops, state.shape)].any():
                raise ModelError(
                    f"'{state.name}' has both a flow and an equation",
                    term.state.span or span,
                    "write the flow into the equation, or the equation as flows",
                )


def _check_events(model: Declarations) -> None:
    for event in model.events:
        for name, pieces in _by_target(event.assignments).items():
            variable = model.by_name[name]
            if variable.kind not in SETTABLE:
                raise ModelError(
                    f"an event cannot set '{name}', which is computed",
                    pieces[0].target.span or event.span,
                    "an event sets states, params and inputs",
                )
            if name in model.sizes:
                message = f"an event cannot set '{name}', which decides the size of the model"
                raise ModelError(message, pieces[0].target.span, "give the event another param")
            _check_coverage(variable, pieces, "set by this event")
        _check_timing(model, event)
    for limit in model.limits:
        _require_constant(model, limit.bound, "the bound of a limit", limit.span)


def _check_timing(model: Declarations, event: Event) -> None:
    if event.timed and (event.wait is not None or not event.persistent):
        raise ModelError("only a 'when' event can wait", event.span, "add the wait to its time")
    if event.period is None and event.last is not None:
        raise ModelError("only a repeated event has a last time", event.span)
    if event.period is not None and not event.timed:
        raise ModelError("an event with a condition has no period", event.span)
    if event.timed:
        what = "the time of an 'at' event" if event.period is None else "the times of 'every'"
        for expr in (event.trigger, event.period, event.last):
            if expr is not None:
                _require_constant(model, expr, what, event.span)


def _require_constant(model: Declarations, expr: Expr, what: str, span: Span | None) -> None:
    used = [model.by_name[name] for name in model.needs(names_in(expr))]
    texts = [expr, *(piece.value for v in used if v.kind in COMPUTED for piece in v.definition)]
    if any(variable.kind in (Kind.STATE, Kind.TOTAL) for variable in used) or any(
        reads_clock(node) for text in texts for node in walk(text)
    ):
        raise ModelError(f"{what} may use only numbers and params", expr.span or span)


def definition_order(model: Declarations) -> tuple[Variable, ...]:
    # Sorted, so that generated code is the same in every process and its cache hits.
    graph = {name: sorted(used) for name, used in model.reads.items()}
    try:
        names = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        if len(cycle) > 12:
            cycle[8:-2] = [f"{len(cycle) - 10:,} more, the last of which"]
        raise ModelError(
            f"a cycle among definitions: {' uses '.join(cycle)}",
            model.by_name[cycle[0]].span,
            "give one of them a value that does not depend on the others",
        ) from None
    return tuple(model.by_name[name] for name in names)
