"""Running totals of flows as ordinary states, for the analyses that must follow them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace

from episteer.model.expressions import Expr, Ref, call, is_delay, names_in, rewrite, walk
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Assignment, Event, Kind, Variable, total_name


def totals_in(model: Model, exprs: Iterable[Expr]) -> frozenset[str]:
    """The totals that `exprs` read, directly or through definitions."""
    used = model.needs(set().union(*map(names_in, exprs)))
    return frozenset(name for name in used if model.by_name[name].kind is Kind.TOTAL)


def state_for(model: Model, total: str) -> str:
    """The name of the state that stands for `total`, such as total_infection."""
    name = total.replace("(", "_").removesuffix(")")
    while name in model.by_name:
        name += "_"
    return name


def with_totals_as_states(model: Model, totals: Collection[str]) -> Model:
    if not totals:
        return model
    names = {total: state_for(model, total) for total in totals}

    def rename(node: Expr) -> Expr:
        if isinstance(node, Ref) and node.name in names:
            return replace(node, name=names[node.name])
        return node

    states, equations = [], []
    for flow in model.of_kind(Kind.FLOW):
        total = model.by_name[total_name(flow.name)]
        if total.name in names:
            name, (loops, rate) = names[total.name], flow.over_all()
            target = Ref(name, rate.indices)
            start = tuple(replace(piece, target=target) for piece in total.definition)
            states.append(Variable(name, Kind.STATE, start, flow.axes, span=flow.span))
            gain = call("add", target, rate) if model.discrete else rate
            equations.append(Assignment(target, gain, loops, flow.span))
    extended = replace(
        model, variables=(*model.variables, *states), equations=(*model.equations, *equations)
    )
    return rewritten(extended, rename)


def rate_nodes(model: Model) -> Iterator[Expr]:
    """Every node of the flows and equations, and of the definitions that they use."""
    rates = [*(flow.rate for flow in model.flows), *(piece.value for piece in model.equations)]
    used = (model.by_name[name] for name in model.needs(set().union(*map(names_in, rates))))
    rates += [piece.value for v in used if v.kind in COMPUTED for piece in v.definition]
    return (node for rate in rates for node in walk(rate))


def rates_are_delayed(model: Model) -> bool:
    return bool(model.delays) and any(map(is_delay, rate_nodes(model)))


def without_delay(node: Expr) -> Expr:
    """A rule for `rewritten`, by which every lag is 0."""
    return node.args[0] if is_delay(node) else node


def rewritten(model: Model, rule: Callable[[Expr], Expr]) -> Model:
    """The model with `rule` applied to every node of every expression."""

    def pieces(assignments: Iterable[Assignment]) -> tuple[Assignment, ...]:
        return tuple(replace(piece, value=rewrite(piece.value, rule)) for piece in assignments)

    def event(old: Event) -> Event:
        timing = {
            key: getattr(old, key) for key in ("trigger", "period", "last", "wait", "priority")
        }
        new = {key: rewrite(expr, rule) for key, expr in timing.items() if expr is not None}
        return replace(old, assignments=pieces(old.assignments), **new)  # type: ignore[arg-type]

    return replace(
        model,
        variables=tuple(replace(v, definition=pieces(v.definition)) for v in model.variables),
        equations=pieces(model.equations),
        events=tuple(map(event, model.events)),
        limits=tuple(replace(limit, value=rewrite(limit.value, rule)) for limit in model.limits),
        text="",
    )
