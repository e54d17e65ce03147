"""Algebraic rules that can be solved one after another, each for one id in which it is linear."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from episteer.formats.sbml.document import Document, libsbml
from episteer.language.constants import constant_value
from episteer.model.expressions import Call, Expr, Number, Ref, call, names_in

_ZERO, _ONE = Number(0.0), Number(1.0)


def unknowns(document: Document, rules: list[Any], free: Collection[str]) -> dict[str, Any]:
    """The rule that settles each id, of the `free` ones that nothing else does."""
    open_ids = [{name for name in _names(rule) if name in free} for rule in rules]
    users: dict[str, list[int]] = {}
    for at, names in enumerate(open_ids):
        for name in names:
            users.setdefault(name, []).append(at)
    ready = [at for at, names in enumerate(open_ids) if len(names) == 1]
    settled: dict[str, int] = {}
    while ready:
        at = ready.pop()
        for name in list(open_ids[at]):
            settled[name] = at
            for other in users[name]:
                open_ids[other].discard(name)
                ready += [other] * (len(open_ids[other]) == 1)
    for at in sorted(set(range(len(rules))) - set(settled.values())):
        if not open_ids[at]:
            message = "invalid SBML: all that this algebraic rule names is settled already"
            raise document.error(rules[at], message)
        feature = f"an algebraic rule with {len(open_ids[at])} unknowns"
        raise document.refusal(rules[at], feature, "write it as an assignment rule")
    return {name: rules[at] for name, at in settled.items()}


def _names(rule: Any) -> set[str]:
    found, pending, name = set(), [rule.getMath()], libsbml().AST_NAME
    while pending:
        node = pending.pop()
        if node.getType() == name:
            found.add(node.getName())
        pending += map(node.getChild, range(node.getNumChildren()))
    return found


def solved(zero: Expr, name: str) -> Expr | None:
    """The value of `name` at which `zero` is 0, or None if it is not linear in `name`."""
    parts = _linear(zero, name)
    if parts is None or constant_value(parts[0]) == 0:
        return None
    slope, rest = parts
    if constant_value(slope) == -1:
        return rest
    return _combined("div", _combined("sub", _ZERO, rest), slope)


def _linear(expr: Expr, name: str) -> tuple[Expr, Expr] | None:
    """The a and b of a*name + b."""
    if name not in names_in(expr):
        return _ZERO, expr
    if isinstance(expr, Ref):
        return _ONE, _ZERO
    assert isinstance(expr, Call)
    function, args = expr.function, expr.args
    if function == "neg":
        function, args = "sub", (_ZERO, *args)
    if function not in ("add", "sub", "mul", "div"):
        return None
    left, right = (_linear(arg, name) for arg in args)
    if left is None or right is None:
        return None
    if function == "mul" and left[0] == _ZERO:
        left, right = right, left
    if function in ("mul", "div"):
        if right[0] != _ZERO:
            return None
        right = right[1], right[1]
    return _combined(function, left[0], right[0]), _combined(function, left[1], right[1])


def _combined(function: str, x: Expr, y: Expr) -> Expr:
    """The call, without the zeros and ones that would clutter converted text."""
    if y == (_ZERO if function in ("add", "sub") else _ONE):
        return x
    if x == _ZERO and function != "sub":
        return y if function == "add" else _ZERO
    if x == _ZERO:
        if isinstance(y, Call) and y.function == "neg":
            return y.args[0]
        return Number(-y.value) if isinstance(y, Number) else call("neg", y)
    return y if (function, x) == ("mul", _ONE) else call(function, x, y)
