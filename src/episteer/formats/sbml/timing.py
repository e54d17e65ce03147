"""When a model's events happen, and what its delays read, as SBML must be told."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from episteer.errors import ModelError
from episteer.formats.sbml.ordering import Footprint, queue_jumper
from episteer.language.constants import constant_value
from episteer.model.expressions import Expr, Number, Ref, Time, call, names_in, walk
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Assignment, Event, Kind, Variable

# Repeats are counted to within rounding, and a tie in priority is settled by as little.
_SLACK = 1e-9
_DECIMALS = 1e9


def with_conditions(model: Model) -> Model:
    """The model with a condition for each event, and a priority where the order matters."""
    if not model.events:
        return model
    counters: list[Variable] = []
    events = []
    for number, (event, rank) in enumerate(zip(model.events, _ranks(model), strict=True), 1):
        if event.period is not None:
            name = f"repeats of event {number}"
            event = _repeated(model, replace(event, priority=rank), name, counters)
        elif event.timed:
            condition: Expr = call("ge", Time(), event.trigger)
            time = constant_value(event.trigger)
            if time is None or time < model.start:
                # An event that was due before the start never happens.
                condition = call("and", condition, call("ge", event.trigger, model.start))
            event = replace(event, trigger=condition, timed=False, fires_at_start=True)
        events.append(replace(event, priority=rank))
    return replace(model, variables=(*model.variables, *counters), events=tuple(events))


def _repeated(model: Model, event: Event, name: str, counters: list[Variable]) -> Event:
    """The event counts its repeats, which moves its condition on by a period each time."""
    first, period, count = event.trigger, event.period, Ref(name)
    assert period is not None
    times = (first, period, event.last or first)
    if moved := model.needs(set().union(*map(names_in, times))) & set_by_events(model):
        message = f"SBML cannot hold an 'every' whose times follow '{min(moved)}', which changes"
        raise ModelError(message, event.span)

    def periods_to(time: Expr, rounding: str, slack: float) -> Expr:
        periods = call(rounding, call("add", call("div", call("sub", time, first), period), slack))
        return periods if (value := constant_value(periods)) is None else Number(value + 0.0)

    missed: Expr = call("max", periods_to(Number(model.start), "ceil", -_SLACK), 0)
    counters.append(Variable.scalar(name, Kind.PARAM, missed))
    due = call("add", first, call("mul", count, period))
    if event.priority is not None and (constant_value(period) or 1) > 1e6 / _DECIMALS:
        # Its order against others matters, so 3 times 0.1 must be the same time as 0.3.
        due = call("div", call("floor", call("add", call("mul", due, _DECIMALS), 0.5)), _DECIMALS)
    condition = call("ge", Time(), due)
    if event.last is not None:
        condition = call(
            "and", condition, call("le", count, periods_to(event.last, "floor", _SLACK))
        )
    changes = (*event.assignments, Assignment(count, call("add", count, 1)))
    return Event(
        condition,
        changes,
        sees_trigger_values=event.sees_trigger_values,
        description=event.description,
        span=event.span,
    )


def _one_at_a_time(model: Model) -> bool:
    """Whether the engine looks at all conditions again after each event, as SBML does."""
    return any(event.priority is not None or not event.persistent for event in model.events)


def _ranks(model: Model) -> list[Expr | None]:
    """Priorities with no tie, since SBML would settle one by lot and not by the file's order."""
    given = [event.priority or Number(0.0) for event in model.events]
    values = [constant_value(priority) for priority in given]
    ranks: dict[int, Expr]
    if None in values:
        ranks = {at: call("sub", p, at * _SLACK) if at else p for at, p in enumerate(given)}
    else:
        order = sorted(range(len(given)), key=lambda at: -(values[at] or 0))
        ranks = {at: Number(float(len(order) - place)) for place, at in enumerate(order)}
    prints = [Footprint.of(model, event) for event in model.events]
    matters = Footprint.clashes if _one_at_a_time(model) else Footprint.interferes
    ranked = [any(matters(own, other) for other in prints) for own in prints]
    return [ranks[at] if needed else None for at, needed in enumerate(ranked)]


def reordered(model: Model) -> Iterator[str]:
    if _one_at_a_time(model):
        return
    at = queue_jumper([Footprint.of(model, event) for event in model.events])
    if at is not None:
        span = model.events[at].span
        yield (
            f"if the event{f' on line {span.line}' if span else ''} is set off by another while "
            "a third is due, SBML takes it before the third, and Episteer after"
        )


def delays_read_time(model: Model) -> bool:
    """If so, SBML would compute their history from negative times, where ours is constant."""
    values = [delay.args[0] for delay in model.delays]
    used = model.needs(set().union(*map(names_in, values)), through=tuple(Kind))
    values += [piece.value for name in used for piece in model.by_name[name].definition]
    return any(isinstance(node, Time) for value in values for node in walk(value))
