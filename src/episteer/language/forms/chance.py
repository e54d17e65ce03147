"""`drift` and `observe`: the chance in a model's params, and in the reports of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from episteer.errors import ModelError, did_you_mean
from episteer.language.constants import constant_value
from episteer.language.declarations import description_of
from episteer.language.forms.amounts import define_new
from episteer.language.indexing import unbracketed
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node
from episteer.model.parts import NOISES, Assignment, Drift, Flow, Kind, Observation, total_name


def as_drift(lowering: Lowering, piece: Assignment) -> Drift:
    target, sd = lowering.variables[piece.target.name], constant_value(piece.value)
    if target.kind is not Kind.PARAM:
        message = f"'{target.name}' is declared with '{target.kind}', so it cannot drift"
        raise ModelError(message, piece.span, "name a param, such as a rate")
    if sd is not None and not 0 <= sd < math.inf:
        hint = "write the sd of its logarithm after one unit of time, such as 0.02"
        raise ModelError(
            "the sd of a drift must be finite and not negative", piece.value.span, hint
        )
    return Drift(piece.target, piece.value, piece.loops, piece.span)


def read_observations(
    lowering: Lowering, statements: Sequence[Node], flows: Sequence[Flow]
) -> Iterator[Observation]:
    states = {name for name, v in lowering.variables.items() if v.kind is Kind.STATE}
    left = {term.state.name for flow in flows for term in flow.changes if term.count < 0}
    define_new(lowering, (states - left) | {total_name(flow.name) for flow in flows})
    for statement in statements:
        yield _observation(lowering, statement)
    define_new(lowering)


def _observation(lowering: Lowering, statement: Node) -> Observation:
    source, column, drawn = lowering.source, statement.parts[0], unbracketed(statement.parts[1])
    noise = drawn.parts[0].text if drawn.kind == "call" else ""
    forms = {name: f"{name}({', '.join(args)})" for name, args in NOISES.items()}
    if noise not in NOISES:
        hint = did_you_mean(noise, NOISES) or f"write one of {', '.join(forms.values())}"
        raise source.error(drawn, "an observation is drawn from a distribution", hint)
    given, wanted = drawn.parts[1].parts, len(NOISES[noise])
    if len(given) != wanted:
        message = f"'{noise}' takes {wanted} value{'s' * (wanted > 1)}, not {len(given)}"
        raise source.error(drawn, message, f"write {forms[noise]}")
    lowering.columns = {}
    args = tuple([lowering.lower(arg, {}) for arg in given])
    columns, lowering.columns = tuple(lowering.columns), None
    over = None
    if (window := statement.part("over")) is not None:
        over = lowering.lower(window.parts[0], {})
        length = constant_value(over)
        if window.parts[0].kind == "DATE" or (length is not None and not 0 < length < math.inf):
            hint = "write the time that each report covers, as in: over 7"
            raise source.error(window.parts[0], "this must be a positive length of time", hint)
    note, span = description_of(statement), source.span(statement)
    return Observation(column.text, noise, args, over, columns, note, span)
