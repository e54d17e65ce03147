"""The rewriting of a model so that it starts where its runs have got to."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any

from episteer.fitting.continuation.clock import Shift
from episteer.fitting.continuation.history import Histories, Use
from episteer.fitting.continuation.unbroken import Carried, Unbroken, as_let, holding
from episteer.fitting.continuation.waits import pending_firings
from episteer.language.printing import started_by
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Sum,
    call,
    children,
    is_call,
    is_delay,
    names_in,
)
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.openings import opened_by, opening_let, opening_of
from episteer.model.parts import (
    COMPUTED,
    Assignment,
    Event,
    Kind,
    Limit,
    Measure,
    Reduction,
    Variable,
    counted_name,
    stages_name,
    total_name,
)
from episteer.model.stays import with_stages
from episteer.model.values import starting_values
from episteer.simulation.measure import measure

Loops = tuple[Loop, ...]
Rule = Callable[[Expr, Loops], Expr]
_OF_THE_PAST = re.compile(r"\b(t|start|delay|new|\d{4}-\d\d-\d\d)\b")


def counted_flows(model: Model) -> list[str]:
    """The flows whose totals are carried over: those that a user can name, or the model reads."""
    texts = (*model.expressions(), *(arg for seen in model.observations for arg in seen.args))
    used = set().union(*map(names_in, texts))
    whole = model.as_written.by_name
    return [
        flow.name
        for flow in model.flows
        if total_name(flow.name) in used
        or (flow.named and whole[flow.name].axes == model.by_name[flow.name].axes)
    ]


def staged_states(model: Model) -> list[str]:
    return [name for name in model.stays if stages_name(name) in with_stages(model).by_name]


def reads_inputs(model: Model, event: Event) -> bool:
    used = model.needs(names_in(event.trigger), (*COMPUTED, Kind.PARAM))
    return not event.timed and any(model.by_name[name].kind is Kind.INPUT for name in used)


class Continuation:
    """`model` from the end of `unbroken` on, whose own model may have further past events.

    `parts` goes on from the first run, and `carried` has what the others need instead.
    """

    def __init__(self, model: Model, unbroken: Unbroken) -> None:
        self._model, self._written, self._unbroken = model, model.as_written, unbroken
        self.carried = Carried(unbroken.model.as_written)
        self._shift = Shift(model, unbroken)
        self._meanings: dict[str, Callable[[Ref], Expr]] = {}
        self._opening: list[Assignment] = []
        self._carry_values()
        lets = [*self._totals(), *self._stages()]
        self._carry_starts()
        uses = self._uses()
        looks_back = uses and unbroken.end > model.start
        self._histories = Histories(unbroken, self.carried, uses) if looks_back else None
        parts = self._mapped(self._rewritten)
        parts["limits"] = tuple(map(self._limit, self._written.limits, parts["limits"]))
        parts["events"] = self._events(parts["events"])
        parts["variables"] = (*self._variables(parts["variables"]), *self.carried.params, *lets)
        self.parts = Declarations(**parts | self._settings())

    def _carry_values(self) -> None:
        unbroken, ruled = self._unbroken, set_by_events(self._model)
        for variable in self._model.of_kind(Kind.PARAM, Kind.STATE):
            name = variable.name
            if variable.kind is Kind.STATE or name in unbroken.moved | self._shift.dates:
                shift = unbroken.end * (name in self._shift.dates)
                self.carried.values[name] = unbroken.at_end(name) - shift
        for variable in self._model.of_kind(Kind.INPUT):
            if variable.name in ruled:
                self._restore(variable)

    def _restore(self, variable: Variable) -> None:
        """An input keeps its default, so the level that the model's events gave it is set at 0."""
        name, levels = variable.name, self._unbroken.at_end(variable.name)
        defaults = starting_values(self._model).arrays[name][..., 0]
        plain = not self._model.reads[name]
        if plain and (levels == defaults).all():
            return
        param = self.carried.param(f"{name} now", levels, variable.axes, f"where {name} stands")
        for element, default in zip(variable.elements, defaults.ravel(), strict=True):
            target = self._model.ref(element)
            level: Expr = replace(target, name=param.name)
            # A level that the user gives for time 0 is the later word.
            level = call("if", call("eq", target, default), level, target) if plain else level
            self._opening.append(Assignment(target, level))

    def _totals(self) -> Iterator[Variable]:
        for name in counted_flows(self._model):
            flow, amounts = self._written.by_name[name], self._unbroken.at_end(total_name(name))
            note = f"the total of {name} so far"
            yield opening_let(flow, self.carried.param(f"{name} so far", amounts, flow.axes, note))

            def since_start(total: Ref, name: str = name) -> Expr:
                counted, earlier = (
                    replace(total, name=counted_name(name)),
                    opening_of(self._model, name),
                )
                return call("sub", counted, replace(total, name=earlier)) if earlier else counted

            self._meanings[total_name(name)] = since_start

    def _stages(self) -> Iterator[Variable]:
        for name in staged_states(self._model):
            state, held = self._written.by_name[name], self._unbroken.at_end(stages_name(name))
            axes = (*state.axes, self.carried.group(f"{name} stage", held.shape[-1], 1))
            note = f"how {name} is spread over its stages"
            yield opening_let(state, self.carried.param(f"{name} stages", held.clip(0), axes, note))

    def _carry_starts(self) -> None:
        for variable in self._written.of_kind(Kind.PARAM):
            if (name := started_by(self._written, variable.name)) is not None:
                values = self._unbroken.read(self._unbroken.run, variable.name, 0)
                note = f"{name} at the first start"
                param = self.carried.param(f"{name} at start", values, variable.axes, note)
                self._meanings[variable.name] = partial(replace, name=param.name)

    def _uses(self) -> list[Use]:
        uses: list[Use] = []

        def noted(expr: Expr, loops: Loops) -> Expr:
            uses.extend(_delays(expr, loops))
            return expr

        self._mapped(noted)
        return uses

    def _mapped(self, rule: Rule) -> dict[str, Any]:
        """The model's parts, with `rule` applied to each expression that is still needed."""
        written = self._written

        def pieces(own: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
            return tuple(replace(piece, value=rule(piece.value, piece.loops)) for piece in own)

        def each(part: Any, *names: str) -> Any:
            given = {name: getattr(part, name) for name in names}
            return replace(part, **{n: rule(x, ()) for n, x in given.items() if x is not None})

        def variable(old: Variable) -> Variable:
            if opened_by(written, old.name) or started_by(written, old.name) or old.series:
                return old
            if old.name in self.carried.values:
                return holding(old, self.carried.values[old.name][0])
            return replace(old, definition=pieces(old.definition))

        timing = ("trigger", "period", "last", "wait", "priority")
        return {field.name: getattr(written, field.name) for field in fields(Declarations)} | {
            "variables": tuple(map(variable, written.variables)),
            "equations": pieces(written.equations),
            "events": [
                replace(each(event, *timing), assignments=pieces(event.assignments))
                for event in written.events
            ],
            "limits": [each(limit, "value", "bound") for limit in written.limits],
            "drifts": tuple(replace(d, sd=rule(d.sd, d.loops)) for d in written.drifts),
            "observations": tuple(
                replace(each(seen, "over"), args=tuple(rule(arg, ()) for arg in seen.args))
                for seen in written.observations
            ),
        }

    def _rewritten(self, expr: Expr, loops: Loops) -> Expr:
        if isinstance(expr, Ref) and expr.name in self._meanings:
            return self._meanings[expr.name](expr)
        if isinstance(expr, Sum):
            return replace(expr, body=self._rewritten(expr.body, (*loops, expr.loop)))
        if not isinstance(expr, Call) or is_call(expr, "new"):
            return self._shift.node(expr)
        args = tuple([self._rewritten(arg, loops) for arg in expr.args])
        if is_delay(expr) and self._histories is not None:
            value, lag, *given = args
            args = (value, lag, self._histories.before(expr, loops, lag, next(iter(given), None)))
        return self._shift.node(replace(expr, args=args))

    def _limit(self, old: Limit, limit: Limit) -> Limit:
        """Of a budget, what has been spent is gone."""
        if old.reduction is not Reduction.INTEGRAL:
            return limit
        unbroken = self._unbroken
        model, spending = unbroken.watching([as_let("#spent", old.value)]), Ref("#spent")
        measures = [Measure(Reduction.INTEGRAL, spending)]
        spent = measure(model, measures, until=unbroken.end, **unbroken.settings()).values[:, 0]
        param = self.carried.param("spent", spent, (), f"{old.label} so far")
        return replace(limit, bound=call("sub", limit.bound, Ref(param.name)))

    def _events(self, shifted: list[Event]) -> tuple[Event, ...]:
        unbroken = self._unbroken
        events: list[Event] = []
        for old, event in zip(self._written.events, shifted, strict=True):
            if old.timed:
                events += filter(None, [self._shift.timed(event)])
                continue
            # A condition that is true now has had its turn.
            event = replace(event, fires_at_start=False)
            if reads_inputs(self._model, old):
                event = replace(event, trigger=self._as_it_was(old.trigger, event.trigger))
            events.append(event)
            for firing in pending_firings(unbroken, self.carried, old) if old.wait else ():
                events += firing.events(event)
        opening = [Event(Number(0.0), tuple(self._opening), timed=True)] * bool(self._opening)
        return (*opening, *self._later_steps(), *events)

    def _as_it_was(self, old: Expr, trigger: Expr) -> Expr:
        """The condition keeps its old value until the inputs have their levels for time 0."""
        unbroken = self._unbroken
        held = unbroken.read(unbroken.to_end(unbroken.watching([as_let("#held", old)])), "#held")
        note = "whether a condition held at the last report; -1 from then on"
        was = Ref(self.carried.param("held", (held != 0) * 1.0, (), note).name)
        self._opening.append(Assignment(was, Number(-1.0)))
        return call("if", call("ge", was, 0), was, trigger)

    def _later_steps(self) -> Iterator[Event]:
        unbroken = self._unbroken
        for name, schedule in unbroken.schedules.items():
            for time, level in zip(schedule.times.tolist(), schedule.levels.tolist(), strict=True):
                if time > unbroken.end + unbroken.slack:
                    step = (Assignment(self._model.ref(name), Number(level)),)
                    yield Event(self._shift.since(Number(time)), step, timed=True)

    def _variables(self, variables: tuple[Variable, ...]) -> Iterator[Variable]:
        end, written = self._unbroken.end, self._written
        for variable in variables:
            name, bounds = variable.name, variable.bounds
            if variable.series is not None:
                yield replace(
                    variable, series=replace(variable.series, times=variable.series.times - end)
                )
            elif bounds and name in self._shift.dates:
                yield replace(variable, bounds=(bounds[0] - end, bounds[1] - end))
            elif bounds and variable.kind is Kind.STATE:
                values = self.carried.values[name]
                inside = bounds[0] <= values.min() and values.max() <= bounds[1]
                yield variable if inside else replace(variable, bounds=None)
            elif not (opened_by(written, name) or started_by(written, name)):
                yield variable

    def _settings(self) -> dict[str, Any]:
        written = self._written
        # Their calls are written out already. The lines serve only expressions given later.
        outdated = any(map(_OF_THE_PAST.search, written.functions))
        return {
            "start": 0.0,
            "until": None if written.until is None else written.until - written.start,
            "time_unit": self._shift.unit,
            "functions": () if outdated else written.functions,
        }


def _delays(expr: Expr, loops: Loops) -> Iterator[Use]:
    if is_delay(expr):
        yield expr, loops
    for child in children(expr):
        yield from _delays(child, (*loops, expr.loop) if isinstance(expr, Sum) else loops)
