"""Expressions, limits and measures that a user gives beside a model, as in `--keep "J <= 0.01"`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from episteer.dates import calendar_of
from episteer.errors import ModelError, UsageError, did_you_mean
from episteer.language.costs import Addend, addends, define_totals, has_total
from episteer.language.forms.amounts import define_new
from episteer.language.forms.functions import define_functions
from episteer.language.indexing import Indexer, Scope, unbracketed
from episteer.language.keeping import is_constant, read_limits
from episteer.language.lowering import Lowering, start_name
from episteer.language.syntax.parser import parse_fragment, parse_text
from episteer.language.syntax.source import Node, Source, plain_lines
from episteer.model.checks import ExpressionChecker, refuse_rows
from episteer.model.expressions import Call, Expr
from episteer.model.model import Model
from episteer.model.parts import Limit, Measure, Reduction

T = TypeVar("T")


def parse_expression(model: Model, text: str) -> Expr:
    """One number at each time, such as `I[child]`, `sum(I)/N` or `total(infection)`."""
    return _read(model, text, "expression", _expression)


def parse_limits(model: Model, text: str) -> tuple[Limit, ...]:
    """What may follow `keep`, such as `J <= 0.01` or `[a in age]: I[a] <= 0.1*N[a]`."""
    return _read(model, text, "limit", _limits)


def parse_measure(model: Model, text: str) -> Measure:
    """One number from a whole run, such as `peak(J)`, `integral(u)` or `onset(I > 0.1)`."""
    measure = _read(model, text, "measure", _measure)
    refuse_rows(model, measure.value)
    return measure


def parse_cost(model: Model, text: str) -> tuple[Addend, ...]:
    """A weighted sum of measures, such as `integral(u^2) + 100*final(D)`."""
    found = _read(model, text, "cost", _cost)
    for _, measure in found:
        refuse_rows(model, measure.value)
    return found


def _read(model: Model, text: str, what: str, read: Callable[[Model, Lowering], T]) -> T:
    if not isinstance(text, str):
        raise UsageError(f"the {what} must be text, not {text!r:.60}")

    def make() -> T:
        source = Source(plain_lines(text).strip(), what, dated=True)
        axes = {axis.name: axis for variable in model.variables for axis in variable.axes}
        groups = axes | {group.name: group for group in model.groups}
        lines = Source("\n".join(model.functions), model.name, bool(calendar_of(model.time_unit)))
        lowering = Lowering(lines, model.by_name, Indexer(lines, groups))
        lowering.unit = model.time_unit
        define_new(lowering)
        define_functions(lowering, parse_text(lines))
        lowering.source, lowering.indexer = source, Indexer(source, groups)
        lowering.started.clear()
        lowering.forms |= dict.fromkeys(("series", "steps"), partial(_only_in_the_model, source))
        return read(model, lowering)

    return model.memo((what, text), make)


def _only_in_the_model(source: Source, node: Node, scope: Scope) -> Expr:
    message = f"'{node.parts[0].text}' works only in the model's own text"
    raise source.error(node, message, "name it there with 'let', and use that name")


def _checked(model: Model, lowering: Lowering, expr: Expr) -> Expr:
    for name, node in lowering.started.items():
        if start_name(name) not in model.by_name:
            hint = f"declare 'param {name}0 = start({name})' in the model, and use that"
            raise lowering.source.error(node, "'start' works only in the model's own text", hint)
    ExpressionChecker(model).expression(expr)
    return expr


def _element(model: Model, text: str) -> Expr | None:
    """The element that results call `text`, such as `I[65+]` or `S->I`, which need not parse."""
    if text.partition("[")[0] in model.by_name and text.count("[") <= 2:
        with suppress(UsageError):
            return model.ref(text)
    return None


def _expression(model: Model, lowering: Lowering) -> Expr:
    named = _element(model, lowering.source.text)
    if named is not None:
        return named
    node = parse_fragment(lowering.source, "until").parts[0]
    return _checked(model, lowering, lowering.lower(node, {}))


def _limits(model: Model, lowering: Lowering) -> tuple[Limit, ...]:
    limits = tuple(read_limits(lowering, parse_fragment(lowering.source, "keep")))
    for limit in limits:
        refuse_rows(model, _checked(model, lowering, limit.excess))
    return limits


def _of_element(model: Model, text: str) -> Measure | None:
    head, _, rest = text.partition("(")
    if head in tuple(Reduction) and rest.endswith(")") and (named := _element(model, rest[:-1])):
        return Measure(Reduction(head), named, text)
    return None


def _cost(model: Model, lowering: Lowering) -> tuple[Addend, ...]:
    if _of_element(model, lowering.source.text) is None:
        node = unbracketed(parse_fragment(lowering.source, "until").parts[0])
        if node.kind != "call" or node.parts[0].text == "sum":
            define_totals(lowering, Reduction)
            if not has_total(whole := lowering.lower(node, {})):
                raise _not_a_measure(lowering.source, node, "")
            found = addends(whole, partial(is_constant, lowering))
            for _, measure in found:
                _checked(model, lowering, measure.value)
            return tuple(found)
    return ((1.0, _measure(model, lowering)),)


def _measure(model: Model, lowering: Lowering) -> Measure:
    source = lowering.source
    if named := _of_element(model, source.text):
        return named
    node = unbracketed(parse_fragment(source, "until").parts[0])
    name = node.parts[0].text if node.kind == "call" else ""
    if name not in tuple(Reduction) or len(node.parts[1].parts) != 1:
        raise _not_a_measure(source, node, name)
    value = _checked(model, lowering, lowering.lower(node.parts[1].parts[0], {}))
    if name == Reduction.ONSET and isinstance(value, Call) and value.function in ("gt", "lt"):
        # A smooth difference locates the crossing better than a test that jumps from 0 to 1.
        value = Call("sub", value.args[:: 1 if value.function == "gt" else -1], value.span)
    return Measure(Reduction(name), value, source.excerpt(node))


def _not_a_measure(source: Source, node: Node, name: str) -> ModelError:
    nearest = {"max": "peak", "min": "low"}.get(name)
    hint = f"did you mean '{nearest}'?" if nearest else ""
    if name not in ("total", *Reduction):
        hint = hint or did_you_mean(name, map(str, Reduction))
    message = f"a measure is one of {', '.join(f'{kind}(x)' for kind in Reduction)}"
    return source.error(node, message, hint or f"such as final({source.excerpt(node)[:40]})")
