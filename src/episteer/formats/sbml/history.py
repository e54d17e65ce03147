"""What SBML's formulas mean at the start, and before it, where a `delay` may look."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from episteer.errors import ModelError
from episteer.language.lowering import start_name
from episteer.language.reader import snapshot
from episteer.language.traps import varying_names
from episteer.model import limits
from episteer.model.expressions import Call, Expr, Number, Ref, Time, call, is_delay, rewrite, walk
from episteer.model.model import Model
from episteer.model.parts import Assignment, Event, Kind


class Past:
    """`moved` has the names that events set, and `rates` the id behind each let for a rateOf."""

    def __init__(self, model: Model, moved: Iterable[str], rates: Mapping[str, str]) -> None:
        self._rates = rates
        self._model = model
        self._changing = varying_names(model, moved)
        self._started: dict[str, None] = {}
        self._budget = limits.MAX_NODES
        self._timed: set[str] = set()
        for variable in model.order if model.delays else ():
            if variable.name in rates or self._has_time(variable.definition[0].value):
                self._timed.add(variable.name)

    def applied(self, events: tuple[Event, ...]) -> Model:
        """The model with `events`, each delay given its history and each param its first value."""
        model = self._model
        variables = [
            replace(v, definition=_changed(v.definition, self._first))
            if v.kind is Kind.PARAM and not isinstance(v.definition[0].value, Number)
            else v
            for v in model.variables
        ]
        equations = model.equations
        if self._timed or any(self._has_time(delay.args[0]) for delay in model.delays):
            variables = [
                replace(v, definition=_changed(v.definition, self._ever)) for v in variables
            ]
            equations = _changed(equations, self._ever)
            events = tuple(map(self._event, events))
        variables += [snapshot(model.by_name[name]) for name in self._started]
        if (tuple(variables), equations, events) == (
            model.variables,
            model.equations,
            model.events,
        ):
            return model
        return replace(model, variables=tuple(variables), equations=equations, events=events)

    def _has_time(self, expr: Expr) -> bool:
        return any(
            isinstance(node, Time) or (isinstance(node, Ref) and node.name in self._timed)
            for node in walk(expr)
        )

    def _first(self, expr: Expr) -> Expr:
        return replace(self._at(expr, Number(0.0), inline=False), span=expr.span)

    def _ever(self, expr: Expr) -> Expr:
        def with_history(node: Expr) -> Expr:
            if not is_delay(node) or not self._has_time(node.args[0]):
                return node
            value, lag = node.args
            before = self._at(value, call("sub", Time(), lag), inline=True)
            return replace(node, args=(value, lag, before))

        return rewrite(expr, with_history)

    def _event(self, event: Event) -> Event:
        return replace(
            event,
            trigger=self._ever(event.trigger),
            wait=event.wait and self._ever(event.wait),
            priority=event.priority and self._ever(event.priority),
            assignments=_changed(event.assignments, self._ever),
        )

    def _at(self, expr: Expr, time: Expr, inline: bool, depth: int = 0) -> Expr:
        """`expr` at a `time` up to the start. Till then, rules and initial assignments all hold."""
        self._budget -= 1
        if self._budget < 0 or depth > 2 * limits.MAX_DEPTH:
            raise ModelError("written out, the history of a delay is too large", expr.span)
        if isinstance(expr, Time):
            return time
        if isinstance(expr, Ref) and inline and expr.name in self._rates:
            if self._rates[expr.name] in self._timed:
                what = (
                    f"the delayed rateOf '{self._rates[expr.name]}', whose start follows the time,"
                )
                raise ModelError(f"{what} is not supported", self._model.by_name[expr.name].span)
            return call("if", call("lt", time, 0), 0, self._at(expr, time, False, depth))
        if isinstance(expr, Ref) and inline and expr.name in self._timed:
            definition = self._model.by_name[expr.name].definition[0].value
            return self._at(definition, time, inline, depth + 1)
        if isinstance(expr, Ref) and expr.name in self._changing:
            self._started[expr.name] = None
            return Ref(start_name(expr.name))
        if is_delay(expr):
            earlier = call("sub", time, self._at(expr.args[1], time, inline, depth + 1))
            return self._at(expr.args[0], earlier, True, depth + 1)
        if isinstance(expr, Call):
            args = tuple(self._at(arg, time, inline, depth + 1) for arg in expr.args)
            return Call(expr.function, args, expr.span)
        return expr


def _changed(
    pieces: tuple[Assignment, ...], change: Callable[[Expr], Expr]
) -> tuple[Assignment, ...]:
    return tuple(replace(piece, value=change(piece.value)) for piece in pieces)
