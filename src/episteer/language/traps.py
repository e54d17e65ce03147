"""Models that are well formed, but would not mean what they seem to say."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping

from episteer.errors import ModelError, Span
from episteer.language.constants import constant_value
from episteer.language.syntax.source import Source
from episteer.model.expressions import Call, Expr, Number, Ref, Time, is_delay, reads_clock, walk
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Event, Kind, Variable


def varying_names(model: Model, moved: Iterable[str] = ()) -> set[str]:
    """`moved`, the states and flows, and the lets and outputs that use them or the time."""
    varying = set(moved)
    for variable in model.order:
        computed = variable.kind in COMPUTED and _first_varying(variable, varying)
        if computed or variable.kind in (Kind.STATE, Kind.FLOW, Kind.TOTAL):
            varying.add(variable.name)
    return varying


def refuse_varying_params(model: Model, snapshots: set[str]) -> None:
    """A param is computed once, so one written in terms of a state would go stale unnoticed.

    `snapshots` names the params that `start(...)` made, which mean just that.
    """
    varying = varying_names(model)
    for variable in model.of_kind(Kind.PARAM, Kind.INPUT):
        if variable.name not in snapshots and (cause := _first_varying(variable, varying)):
            raise _stale(variable, cause)


def _first_varying(variable: Variable, varying: set[str]) -> Expr | None:
    for piece in variable.definition:
        for node in walk(piece.value):
            if reads_clock(node) or (isinstance(node, Ref) and node.name in varying):
                return node
    return None


def _stale(variable: Variable, cause: Expr) -> ModelError:
    used = cause.name if isinstance(cause, Ref) else "delay" if is_delay(cause) else "t"
    hint = f"write 'let {variable.name}' to follow it"
    if isinstance(cause, Ref) and not used.startswith(("series", "steps")):
        hint += f", or start({used}) for its value at the start"
    message = f"the {variable.kind} '{variable.name}' uses '{used}', which changes during a run"
    return ModelError(message, cause.span, hint)


def noted(source: Source) -> Iterator[str]:
    """The warnings that a fit has written above its model."""
    for line in fit_header(source.text).splitlines():
        if (warning := line.removeprefix("# Warning: ")) != line:
            yield f"{source.file} comes with a warning: {warning}"


def fit_header(text: str) -> str:
    found = re.match(r"# Fitted to .*\n(?:#.*\n)*", text)
    return found[0] if found else ""


def undated(source: Source, unit: str) -> Iterator[str]:
    """A warning if a subtraction looks like a date."""
    for date in source.undated[:1]:
        span, (year, month, day) = source.span(date), map(int, date.text[:10].split("-"))
        yield (
            f"{source.excerpt(date)} (line {span.line}, column {span.column}) is the subtraction "
            f"that gives {year - month - day}, since the model has no calendar; for a date, give "
            f"it one, as in: time continuous {unit} from {date.text}"
        )


def chained_events(events: Iterable[Event]) -> Iterator[str]:
    """A warning where the events of one line, meant as one, see what each other did."""
    seen: dict[tuple[Span, Expr, Expr | None], set[Ref]] = {}
    warned = set()
    for event in events:
        if not event.timed or event.sees_trigger_values or event.span is None:
            continue
        changed = seen.setdefault((event.span, event.trigger, event.period), set())
        targets = {piece.target for piece in event.assignments}
        read = (node for piece in event.assignments for node in walk(piece.value))
        earlier = (n for n in read if isinstance(n, Ref) and n in changed and n not in targets)
        if (ref := next(earlier, None)) is not None and event.span not in warned:
            warned.add(event.span)
            yield (
                f"line {event.span.line} makes an event for each label, and they happen one after "
                f"another, so each sees the '{ref.name}' that the one before has set. To set all "
                f"at once, write one event with the index on its left, as in: at 365: "
                f"{ref.name}[a in 1..4] = {ref.name}[a - 1], {ref.name}[0] = 0"
            )
        changed |= targets


def early_events(events: Iterable[Event], start: float) -> Iterator[str]:
    """A warning if an `at` event is over before the model's time begins."""
    for event in events:
        time = constant_value(event.trigger) if event.timed and event.period is None else None
        if time is not None and time < start and event.span is not None:
            yield f"the event on line {event.span.line} is before the start, so it never happens"
            return


def fleeting_tests(events: Iterable[Event]) -> Iterator[str]:
    """A warning for each `when mod(t, 7) <= 0`, which holds at single instants."""
    for event in events:
        for node in walk(event.trigger):
            match node:
                case Call("le", (rest, Number(0))) | Call("ge", (Number(0), rest)):
                    if _is_remainder(rest) and Time() in walk(rest) and event.span is not None:
                        yield (
                            f"the condition on line {event.span.line} holds only at single "
                            "instants, which a run passes unseen; to repeat an event, write it "
                            "like: every 7 from 0: ..."
                        )


def _is_remainder(expr: Expr) -> bool:
    match expr:
        case Call("sub", (value, Call("mul", (period, Call("floor", (Call("div", same),)))))):
            return same == (value, period)
    return False


def outside_range(variables: Mapping[str, Variable]) -> Iterator[str]:
    """A warning for each default that lies outside its own range."""
    for variable in variables.values():
        if variable.bounds is None or variable.axes:
            continue
        low, high = variable.bounds
        value = constant_value(variable.definition[0].value)
        if value is not None and not low <= value <= high:
            yield f"{variable.name} = {value:g} is outside its range [{low:g}, {high:g}]"
