"""Weighted sums of what a whole run comes to, such as `integral(u^2) + 100*final(D)`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

from episteer.errors import ModelError
from episteer.language.constants import constant_value
from episteer.language.indexing import Scope
from episteer.language.lowering import Lowering
from episteer.language.sugar import negate
from episteer.language.syntax.source import Node
from episteer.model.expressions import Call, Expr, Sum, add_all, call, walk
from episteer.model.parts import Measure, Reduction

LINEAR = (Reduction.INTEGRAL, Reduction.FINAL)
# A sign and a measure. Only an extreme needs the sign, since the others take in any weight.
Addend = tuple[float, Measure]


def define_totals(lowering: Lowering, reductions: Iterable[Reduction]) -> None:
    """Let them be read as functions, unless the model has its own. `addends` takes them out."""
    for reduction in reductions:
        lowering.forms.setdefault(reduction, partial(_total, lowering))


def _total(lowering: Lowering, node: Node, scope: Scope) -> Expr:
    name, args = node.parts[0].text, node.parts[1].parts
    if len(args) != 1:
        hint = "it goes from the start to the horizon" * (name == Reduction.INTEGRAL)
        raise lowering.source.error(node, f"'{name}' takes 1 value, not {len(args)}", hint)
    if has_total(value := lowering.lower(args[0], scope)):
        raise lowering.source.error(node, f"'{name}' cannot take what a whole run comes to")
    return call(name, value)


def is_total(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.function in tuple(Reduction)


def has_total(expr: Expr) -> bool:
    return any(map(is_total, walk(expr)))


def addends(expr: Expr, is_constant: Callable[[Expr], bool]) -> list[Addend]:
    """Each extreme, and then at most one integral and one final value."""
    found = list(_addends(expr, is_constant))
    joined = [each for each in found if each[1].reduction not in LINEAR]
    for reduction in LINEAR:
        if values := [x.value for _, x in found if x.reduction is reduction]:
            joined.append((1.0, Measure(reduction, add_all(values))))
    return joined


def _addends(expr: Expr, is_constant: Callable[[Expr], bool]) -> Iterator[Addend]:
    if not has_total(expr):
        if not is_constant(expr):
            hint = "put it inside, as in final(S/N) or integral(u*S)"
            raise ModelError("this changes in time, but the rest is one number", expr.span, hint)
        yield 1.0, Measure(Reduction.FINAL, expr)
    elif isinstance(expr, Sum):
        for sign, each in _addends(expr.body, is_constant):
            if each.reduction not in LINEAR:
                raise ModelError("a sum over a group cannot hold peaks", expr.span, "list them")
            yield sign, replace(each, value=replace(expr, body=each.value))
    else:
        assert isinstance(expr, Call)
        yield from _of_call(expr, is_constant)


def _of_call(expr: Call, is_constant: Callable[[Expr], bool]) -> Iterator[Addend]:
    function, args = expr.function, expr.args
    if function == "mul" and has_total(args[1]):
        args = args[::-1]
    if is_total(expr):
        yield 1.0, Measure(Reduction(function), args[0])
    elif function in ("add", "sub", "neg"):
        for at, arg in enumerate(args):
            minus = function != "add" and at == len(args) - 1
            yield from (negated(x) if minus else x for x in _addends(arg, is_constant))
    elif function in ("mul", "div") and not has_total(args[1]) and is_constant(args[1]):
        yield from (_weighed(x, function, args[1]) for x in _addends(args[0], is_constant))
    else:
        hint = "weights must be constant; put anything else inside, as in final(S/N)"
        raise ModelError("what a run comes to can only be added up with weights", expr.span, hint)


def negated(addend: Addend) -> Addend:
    sign, each = addend
    if each.reduction in LINEAR:
        return sign, replace(each, value=negate(each.value))
    return -sign, each


def _weighed(addend: Addend, function: str, weight: Expr) -> Addend:
    sign, each = addend
    if each.reduction not in LINEAR:
        if (number := constant_value(weight)) is None:
            hint = f"put a param inside, as in {each.reduction}(w*I)"
            raise ModelError("the weight of an extreme must be a plain number", weight.span, hint)
        sign, weight = (-sign, negate(weight)) if number < 0 else (sign, weight)
    return sign, replace(each, value=call(function, each.value, weight))
