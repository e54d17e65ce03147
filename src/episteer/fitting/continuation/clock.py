"""The clock of a model whose time 0 is the time `end` of another."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from episteer.dates import Calendar, calendar_of
from episteer.fitting.continuation.unbroken import Unbroken
from episteer.kernels.discrete import step_ratio
from episteer.language.constants import constant_value
from episteer.language.forms.sizes import Sizes
from episteer.language.syntax.parser import parse_text
from episteer.language.syntax.source import Source
from episteer.model.expressions import Call, Expr, Number, Ref, Time, call
from episteer.model.functions import COMPARISONS
from episteer.model.model import Model
from episteer.model.parts import Event

# A repeat this share of its period after the end is at the end.
_ROUND_OFF = 1e-12


class Shift:
    def __init__(self, model: Model, unbroken: Unbroken) -> None:
        self._model, self._unbroken, self._end = model, unbroken, unbroken.end

    @property
    def unit(self) -> str:
        calendar = calendar_of(self._model.time_unit)
        return (
            Calendar(calendar, calendar.date_of(self._end)[()])
            if calendar
            else self._model.time_unit
        )

    @cached_property
    def dates(self) -> set[str]:
        """The params that are written as dates. They keep their dates, so their numbers change."""
        if calendar_of(self._model.time_unit) is None:
            return set()
        source = Source(self._model.text, self._model.name)
        params = Sizes(source, parse_text(source)).params
        return {name for name, node in params.items() if node.kind == "DATE"} - self._unbroken.moved

    @cached_property
    def _now(self) -> Expr:
        """The old time."""
        dt, start = self._model.dt, self._model.start
        if dt is None or (dt * 2**20).is_integer():
            return call("add", Time(), self._end)
        # Counted in whole steps, it has the very round-off that decides tests such as t >= 0.3.
        numerator, denominator = step_ratio(dt)
        steps = call("floor", call("add", call("div", Time(), dt), 0.5))
        steps = call("add", steps, round((self._end - start) / dt))
        since = call("div", call("mul", steps, numerator), denominator)
        return call("add", start, since) if start else since

    def node(self, node: Expr) -> Expr:
        """For a node whose children have been shifted."""
        if isinstance(node, Time):
            return self._now
        if isinstance(node, Ref) and node.name in self.dates:
            return call("add", node, self._end)
        # The solver lands exactly on the time of a test only if `t` stands alone in it.
        on_time = isinstance(node, Call) and call("add", Time(), self._end) in node.args
        if on_time and isinstance(node, Call) and node.function in COMPARISONS:
            return replace(node, args=tuple(map(self.since, node.args)))
        return node

    def since(self, time: Expr) -> Expr:
        """An old time on the new clock."""
        match time:
            case Call("add", (new, Number(self._end))):
                return new
        return _folded(call("sub", time, self._end))

    def timed(self, event: Event) -> Event | None:
        """What is left of an `at` or `every` event after the end, if anything may be."""
        first, ahead = self.since(event.trigger), self._unbroken.slack
        if event.period is None:
            never = -max(self._model.dt or 0.0, 1.0)
            first = _folded(call("if", call("gt", first, ahead), first, never))
            return None if first == Number(never) else replace(event, trigger=first)
        periods = call(
            "div", call("sub", ahead, first) if ahead else call("neg", first), event.period
        )
        done = call("max", call("floor", call("add", periods, 1 + _ROUND_OFF)), 0)
        first = _folded(call("add", first, call("mul", done, event.period)))
        last = None if event.last is None else self.since(event.last)
        if isinstance(first, Number) and isinstance(last, Number) and last.value < first.value:
            return None
        return replace(event, trigger=first, last=last)


def _folded(expr: Expr) -> Expr:
    value = constant_value(expr)
    return expr if value is None else Number(float(f"{round(value, 13):.14g}"))
