"""When an event happens: `at`, `every` and `when`, with the words that may follow them."""

from __future__ import annotations

import math
from collections.abc import Iterator

from episteer.language.constants import constant_value
from episteer.language.declarations import description_of
from episteer.language.indexing import Scope
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node, Source
from episteer.model.expressions import Call, Expr, call
from episteer.model.functions import COMPARISONS
from episteer.model.parts import Assignment, Event

_WITH_VALUE = ("first", "last", "wait", "priority")


def read_events(
    lowering: Lowering, statement: Node, scope: Scope, pieces: tuple[Assignment, ...], start: float
) -> Iterator[Event]:
    """One event for each time that `statement` lists. The model's time begins at `start`."""
    source, keyword = lowering.source, statement.keyword
    parts = _parts(source, statement)
    moments = parts["items"].parts
    if keyword != "at" and len(moments) > 1:
        what, hint = ("condition", "join them with 'and' or 'or'")
        if keyword == "every":
            what, hint = "period", "write a line for each"
        raise source.error(moments[1], f"'{keyword}' takes one {what}", hint)
    given = {k: lowering.lower(parts[k].parts[0], scope) for k in _WITH_VALUE if k in parts}
    if "wait" in given:
        lowering.check_lag(parts["wait"].parts[0], given["wait"], "a wait")
    for moment in moments:
        trigger, period = _trigger(lowering, moment, scope, keyword), None
        if keyword == "every":
            period = trigger
            trigger = given.get("first") or (call("add", start, period) if start else period)
            _check_repeats(source, parts, period, trigger, given.get("last"))
        yield Event(
            trigger,
            pieces,
            timed=keyword != "when",
            fires_at_start="later" not in parts,
            sees_trigger_values="early" in parts,
            description=description_of(statement),
            span=source.span(statement),
            period=period,
            last=given.get("last"),
            wait=given.get("wait"),
            priority=given.get("priority"),
            persistent="fleeting" not in parts,
        )


def _parts(source: Source, statement: Node) -> dict[str, Node]:
    parts: dict[str, Node] = {}
    for part in statement.parts:
        if parts.setdefault(part.kind, part) is not part:
            raise source.error(part, f"'{part.keyword}' is given twice", "remove one of the two")
        if part.kind in ("wait", "fleeting") and statement.keyword != "when":
            hint = "add the wait to the time" if part.kind == "wait" else "remove it"
            raise source.error(part, f"'{part.keyword}' goes only with 'when'", hint)
    return parts


def _plain(expr: Expr | None, otherwise: float) -> float:
    value = None if expr is None else constant_value(expr)
    return otherwise if value is None else value


def _trigger(lowering: Lowering, node: Node, scope: Scope, keyword: str) -> Expr:
    trigger = lowering.lower(node, scope)
    if keyword != "when" and isinstance(trigger, Call) and trigger.function in COMPARISONS:
        hint = "for a condition, write 'when'"
        raise lowering.source.error(node, f"'{keyword}' takes a time", hint)
    if keyword == "every" and node.kind == "DATE":
        hint = f"write the period first, as in: every 7 from {node.text}"
        raise lowering.source.error(node, "'every' takes a period, not a date", hint)
    if keyword == "when" and node.kind in ("NUMBER", "DATE"):
        raise lowering.source.error(node, "'when' takes a condition", "for a time, write 'at'")
    return trigger


def _check_repeats(
    source: Source, parts: dict[str, Node], period: Expr, first: Expr, last: Expr | None
) -> None:
    if not 0 < (length := _plain(period, 1)) < math.inf:
        hint = "write the time between two, as in: every 7; for one time, write 'at'"
        message = f"a period must be positive and finite, not {length:g}"
        raise source.error(parts["items"], message, hint)
    if _plain(last, math.inf) < _plain(first, -math.inf):
        message = f"this is before the first time, {_plain(first, 0):g}, so the event never happens"
        raise source.error(parts["last"].parts[0], message, "write: every P from FIRST to LAST")
