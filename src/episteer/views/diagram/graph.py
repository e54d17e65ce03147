"""A model as boxes and arrows. A grouped state is one box."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from episteer.language.printing import Printer, is_hidden
from episteer.model.declarations import Declarations
from episteer.model.expressions import Expr, names_in
from episteer.model.model import Model
from episteer.model.parts import Assignment, Flow, Kind, Variable
from episteer.model.stays import mean_of, stage_count
from episteer.text import abridged, number
from episteer.views.plots import style

_MOST_EQUATIONS = 3


@dataclass(frozen=True)
class Node:
    """`kind` is state, input, or junction: where a flow with several ends meets."""

    key: str
    kind: str
    name: str = ""
    description: str = ""
    equations: tuple[str, ...] = ()
    colour: str = style.INK
    grouped: bool = False


@dataclass(frozen=True)
class Arrow:
    """`kind` is flow, steered (a flow that an input moves) or influence (on an equation).

    An end that is None lies outside the model.
    """

    source: str | None
    target: str | None
    kind: str
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]
    arrows: tuple[Arrow, ...]


def flow_graph(model: Model) -> Graph:
    return _graph(model.as_written, style.palette_places(model))


def _graph(model: Declarations, places: Mapping[str, int]) -> Graph:
    printer = Printer(model)
    equations: dict[str, list[Assignment]] = {}
    for equation in model.equations:
        equations.setdefault(equation.target.name, []).append(equation)
    nodes = [
        _node(
            state, style.colour(places[state.name]), printer, equations.get(state.name, []), model
        )
        for state in model.of_kind(Kind.STATE)
    ]
    arrows = [arrow for flow in model.flows for arrow in _flow_arrows(model, printer, flow)]
    arrows += [arrow for name, own in equations.items() for arrow in _influences(model, name, own)]
    ends = {end for arrow in arrows for end in (arrow.source, arrow.target)}
    nodes += [Node(flow.name, "junction") for flow in model.flows if flow.name in ends]
    inputs = [each for each in model.of_kind(Kind.INPUT) if each.name in ends]
    nodes += [_node(each, style.INPUT, printer, [], model) for each in inputs]
    return Graph(tuple(nodes), _merged(arrows))


def definitions(checked: Model) -> list[str]:
    """The lets that the arrows and equations use, each as in "force = beta·I"."""
    model = checked.as_written
    used = {name for equation in model.equations for name in names_in(equation.value)}
    used = model.needs(used | {flow.name for flow in model.flows})
    printer = Printer(model)
    return [
        f"{_text(printer, piece, piece.target)} = {_text(printer, piece, piece.value)}"
        for variable in model.of_kind(Kind.LET)
        if variable.name in used and not is_hidden(model, variable)
        for piece in variable.definition
    ]


def _node(
    variable: Variable,
    colour: str,
    printer: Printer,
    own: Sequence[Assignment],
    model: Declarations,
) -> Node:
    axes = f"[{', '.join(axis.name for axis in variable.axes)}]" if variable.axes else ""
    keyword = "next" if model.discrete else "deriv"
    equations = [
        f"{keyword} {_text(printer, each, each.target)} = {_text(printer, each, each.value)}"
        + _domain(printer, each, variable)
        for each in own[:_MOST_EQUATIONS]
    ]
    equations += [f"and {len(own) - _MOST_EQUATIONS} more"] * (len(own) > _MOST_EQUATIONS)
    if (leaving := model.stays.get(variable.name)) is not None:
        means = dict.fromkeys(_text(printer, each, mean_of(each)) for each in leaving.definition)
        count = stage_count(leaving)
        equations.append(f"stay {abridged(means, 'or')} in {count:g} stage{'s' * (count != 1)}")
    name, description = variable.name, variable.description
    return Node(name, variable.kind, name + axes, description, (*equations,), colour, bool(axes))


def _domain(printer: Printer, piece: Assignment, variable: Variable) -> str:
    """Which elements an equation is for, unless that is all of them."""
    if math.prod(loop.size for loop in piece.loops) == variable.size:
        return ""
    counters = printer.speller.counters(piece.loops, piece.target, [piece.value])
    return "".join(f", {printer.speller.binder(counter)}" for counter in counters.values())


def _text(printer: Printer, piece: Assignment, expr: Expr) -> str:
    counters = printer.speller.counters(piece.loops, piece.target, [piece.value])
    text = printer.text(expr, counters).replace("*", "·")
    return re.sub(r"(?<![^ (\[^])-", "−", text)


def _flow_arrows(model: Declarations, printer: Printer, flow: Flow) -> Iterator[Arrow]:
    """By the net changes, so `S + I -> 2 I` is an arrow from S to I."""
    rate = model.by_name[flow.name].definition[0]
    steered = any(model.by_name[name].kind is Kind.INPUT for name in model.needs([flow.name]))
    kind, label = "steered" if steered else "flow", (_text(printer, rate, rate.value),)
    losses = [term for term in flow.changes if term.count < 0]
    gains = [term for term in flow.changes if term.count > 0]
    if not flow.changes:
        return
    if len(losses) <= 1 and len(gains) <= 1 and all(abs(t.count) == 1 for t in flow.changes):
        source, target = (side[0].state.name if side else None for side in (losses, gains))
        yield Arrow(source, target, kind, label)
        return
    if not losses:
        yield Arrow(None, flow.name, kind, label)
    for at, term in enumerate(losses):
        yield Arrow(term.state.name, flow.name, kind, _count(term.count) + (() if at else label))
    for term in gains:
        yield Arrow(flow.name, term.state.name, kind, _count(term.count))
    if not gains:
        yield Arrow(flow.name, None, kind)


def _count(count: float) -> tuple[str, ...]:
    return () if abs(count) == 1 else (f"×{number(abs(count), 4)}",)


def _influences(model: Declarations, name: str, own: Sequence[Assignment]) -> Iterator[Arrow]:
    used = model.needs(used for equation in own for used in names_in(equation.value))
    for variable in model.of_kind(Kind.STATE, Kind.INPUT):
        if variable.name in used:
            yield Arrow(variable.name, name, "influence")


def _merged(arrows: Sequence[Arrow]) -> tuple[Arrow, ...]:
    """One arrow for each pair of ends and kind, with a label for each flow along it."""
    found: dict[Arrow, list[str]] = {}
    for arrow in arrows:
        found.setdefault(replace(arrow, labels=()), []).extend(arrow.labels)
    return tuple(replace(arrow, labels=tuple(labels)) for arrow, labels in found.items())
