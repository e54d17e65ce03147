"""The statements that say something of the whole model: `title`, `time` and `until`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from episteer.dates import Calendar
from episteer.errors import UsageError, did_you_mean
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node

_KINDS_OF_TIME = ("continuous", "discrete")


def read_settings(lowering: Lowering, statements: Sequence[Node]) -> dict[str, Any]:
    """The fields of `Model` that `statements` set."""
    source = lowering.source
    seen: dict[str, Node] = {}
    fields: dict[str, Any] = {}
    for statement in statements:
        keyword = statement.keyword
        first = seen.setdefault(keyword, statement)
        if first is not statement:
            hint = f"it is first given on line {source.span(first).line}"
            raise source.error(statement.signs[0], f"'{keyword}' is given twice", hint)
        if keyword == "title":
            fields["title"] = statement.parts[0].text
        elif keyword == "time":
            fields |= _time(lowering, *(part for part in statement.parts if part.kind != "first"))
            if (origin := statement.part("first")) is not None:
                fields |= _origin(lowering, origin.parts[0], fields["time_unit"])
            lowering.unit = fields.get("time_unit", lowering.unit)
    if "until" in seen:
        fields["until"] = _horizon(lowering, seen["until"].parts[0], fields.get("start", 0.0))
    return fields


def _origin(lowering: Lowering, node: Node, unit: str) -> dict[str, Any]:
    if node.kind == "DATE":
        try:
            return {"time_unit": Calendar(unit, node.text)}
        except UsageError as error:
            raise lowering.source.error(node, error.message, error.hint) from None
    if node.kind != "NUMBER" and [part.kind for part in node.parts] != ["NUMBER"]:
        hint = "write it like: from 2020-02-24, or: from 1950"
        raise lowering.source.error(node, "time runs from a whole date or a plain number", hint)
    return {"start": lowering.number(node, "the first time")}


def _horizon(lowering: Lowering, node: Node, start: float) -> float:
    if node.kind == "DATE" and lowering.time_of(node) <= 0:
        hint = "write a date after the one in the 'time' line"
        raise lowering.source.error(node, "the horizon must be after the start", hint)
    if not start:
        return _duration(lowering, node, "the horizon")
    end = lowering.number(node, "the horizon")
    if not start < end < math.inf:
        hint = f"'until' is a time, not a length: for {end:g} units, write {start + end:g}"
        message = f"the horizon must be finite and after the start, {start:g}"
        raise lowering.source.error(node, message, hint if 0 < end < math.inf else "")
    return end


def _duration(lowering: Lowering, node: Node, what: str) -> float:
    value = lowering.number(node, what)
    if not 0 < value < math.inf:
        raise lowering.source.error(node, f"{what} must be positive and finite, not {value:g}")
    return value


def _time(
    lowering: Lowering, kind: Node, unit: Node | None = None, step: Node | None = None
) -> dict[str, Any]:
    if kind.text not in _KINDS_OF_TIME:
        hint = did_you_mean(kind.text, _KINDS_OF_TIME) or f"write: time continuous {kind.text}"
        raise lowering.source.error(kind, "time is 'continuous' or 'discrete'", hint)
    fields: dict[str, Any] = {"time_unit": unit.text} if unit else {}
    if kind.text == "discrete":
        fields["dt"] = _duration(lowering, step, "the length of a step") if step else 1.0
    elif step:
        hint = "write 'time discrete', or set the step of the report with --step"
        raise lowering.source.error(step, "continuous time has no step", hint)
    return fields
