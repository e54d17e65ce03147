"""SBML's formulas as expressions, with calls of its function definitions written out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from episteer.errors import ModelError
from episteer.formats.sbml.document import Document, describe, libsbml
from episteer.language import sugar
from episteer.model import limits
from episteer.model.expressions import Call, Expr, Number, Ref, Time, call, children
from episteer.progress import checkpoint

# The value that SBML level 3 fixes.
_AVOGADRO = 6.02214179e23
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{base}h" for name, base in _RECIPROCALS.items()}
_RELATIONS = {"LT": "lt", "LEQ": "le", "GT": "gt", "GEQ": "ge", "EQ": "eq", "NEQ": "ne"}


def _truth(x: Expr) -> Expr:
    return call("ne", x, 0)


def _folded(function: str, empty: float) -> sugar.Form:
    def build(*args: Expr) -> Expr:
        if len(args) == 1 and function in ("and", "or"):
            return _truth(args[0])
        return sugar.fold(function, args) if args else Number(empty)

    return sugar.Form(0, math.inf, build)


def _relation(function: str) -> sugar.Form:
    def build(*args: Expr) -> Expr:
        tests = [Call(function, pair) for pair in itertools.pairwise(args)]
        return sugar.fold("and", tests)

    return sugar.Form(2, math.inf, build)


def _quotient(x: Expr, y: Expr) -> Expr:
    ratio = call("div", x, y)
    return call("if", call("lt", ratio, 0), call("ceil", ratio), call("floor", ratio))


def _root(*args: Expr) -> Expr:
    degree, x = args if len(args) == 2 else (Number(2.0), args[0])
    if degree == Number(2.0):
        return call("sqrt", x)
    inverse = call("div", 1, degree)
    if isinstance(degree, Number) and degree.value % 2 == 1:
        return call("mul", sugar.FORMS["sign"].build(x), call("pow", call("abs", x), inverse))
    return call("pow", x, inverse)


def _piecewise(*args: Expr) -> Expr:
    otherwise = args[-1] if len(args) % 2 else Number(math.nan)
    tests_first = [part for pair in zip(args[1::2], args[::2], strict=False) for part in pair]
    return sugar.choose(*tests_first, otherwise)


def _unary(build: Callable[[Expr], Expr]) -> sugar.Form:
    return sugar.Form(1, 1, build)


def _inverse_pair(name: str, base: str) -> dict[str, sugar.Form]:
    return {
        f"FUNCTION_{name.upper()}": _unary(lambda x: call("div", 1, call(base, x))),
        f"FUNCTION_ARC{name.upper()}": _unary(lambda x: call(f"a{base}", call("div", 1, x))),
    }


def _constant(value: float) -> sugar.Form:
    return sugar.Form(0, 0, lambda: Number(value))


@cache
def _forms() -> dict[int, sugar.Form]:
    """The meaning of each of libsbml's kinds of node."""
    Form, ours = sugar.Form, sugar.FORMS
    forms = {
        "PLUS": _folded("add", 0.0),
        "TIMES": _folded("mul", 1.0),
        "MINUS": Form(1, 2, lambda x, y=None: sugar.negate(x) if y is None else call("sub", x, y)),
        "DIVIDE": Form(2, 2, lambda x, y: call("div", x, y)),
        "POWER": ours["pow"],
        "LOGICAL_AND": _folded("and", 1.0),
        "LOGICAL_OR": _folded("or", 0.0),
        "LOGICAL_NOT": _unary(lambda x: call("not", x)),
        "LOGICAL_XOR": Form(0, math.inf, lambda *xs: _folded("ne", 0.0).build(*map(_truth, xs))),
        "LOGICAL_IMPLIES": Form(2, 2, lambda x, y: call("or", call("not", x), y)),
        "FUNCTION_POWER": ours["pow"],
        "FUNCTION_CEILING": ours["ceil"],
        "FUNCTION_LOG": Form(1, 2, lambda *xs: sugar.logarithm(xs[-1], (Number(10.0), *xs)[-2])),
        "FUNCTION_ROOT": Form(1, 2, _root),
        "FUNCTION_PIECEWISE": Form(0, math.inf, _piecewise),
        "FUNCTION_QUOTIENT": Form(2, 2, _quotient),
        "FUNCTION_REM": Form(2, 2, lambda x, y: call("sub", x, call("mul", y, _quotient(x, y)))),
        "FUNCTION_MIN": ours["min"]._replace(least=1),
        "FUNCTION_MAX": ours["max"]._replace(least=1),
        "NAME_TIME": Form(0, 0, Time),
        "NAME_AVOGADRO": _constant(_AVOGADRO),
        "CONSTANT_E": _constant(math.e),
        "CONSTANT_PI": _constant(math.pi),
        "CONSTANT_TRUE": _constant(1.0),
        "CONSTANT_FALSE": _constant(0.0),
    }
    for name in ("abs", "floor", "exp", "ln", "factorial", *_TRIGONOMETRY):
        forms[f"FUNCTION_{name.upper()}"] = ours[name]
    forms |= {f"FUNCTION_ARC{name.upper()}": ours[f"a{name}"] for name in _TRIGONOMETRY}
    forms |= {f"RELATIONAL_{name}": _relation(function) for name, function in _RELATIONS.items()}
    for name, base in _RECIPROCALS.items():
        forms |= _inverse_pair(name, base)
    return {getattr(libsbml(), f"AST_{name}"): form for name, form in forms.items()}


class Formulas:
    """`rate_of(id, element)` gives the meaning of SBML's rateOf, and `is_zero` tells a lag of 0."""

    def __init__(
        self,
        document: Document,
        rate_of: Callable[[str, Any], Expr],
        is_zero: Callable[[Expr], bool],
    ) -> None:
        self._is_zero = is_zero
        self._document = document
        self._rate_of = rate_of
        self._hidden: Mapping[str, Expr] = {}
        self._sbml = libsbml()
        self._functions = {f.getId(): f for f in document.model.getListOfFunctionDefinitions()}
        self._budget = 2 * limits.MAX_NODES  # Each operation is counted when read, and when walked.

    def read(self, element: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        """The formula of `element`. `local` has the names that hide the model's own."""
        span, self._hidden = self._document.span(element), local or {}
        try:
            expr = self._convert(element.getMath(), element, local or {}, (), 0)
        except ModelError as error:
            raise ModelError(error.message, error.span or span, error.hint) from None
        return replace(self._measured(expr, element), span=span)

    def _measured(self, expr: Expr, element: Any) -> Expr:
        """Arguments are shared, not copied, so the true size and depth show only in a walk."""
        pending = [(expr, 0)]
        while pending:
            part, depth = pending.pop()
            self._spend(element, depth)
            pending.extend((child, depth + 1) for child in children(part))
        return expr

    def _spend(self, element: Any, depth: int) -> None:
        if not self._budget % 256:
            checkpoint()
        if depth > limits.MAX_DEPTH:
            raise self._document.error(element, f"more than {limits.MAX_DEPTH} levels of nesting")
        self._budget -= 1
        if self._budget < 0:
            message = f"written out, the formulas have more than {limits.MAX_NODES:,} operations"
            raise self._document.error(element, message)

    def _convert(
        self, node: Any, element: Any, local: Mapping[str, Expr], calls: tuple[str, ...], depth: int
    ) -> Expr:
        sbml, kind = self._sbml, node.getType()
        self._spend(element, depth)
        if node.isNumber():
            return Number(_number(node))
        if kind == sbml.AST_NAME:
            name = node.getName()
            if name in self._hidden and name not in local:
                message = f"the function '{calls[-1]}' uses '{name}', which is not its argument"
                raise self._document.error(element, f"invalid SBML: {message}")
            return local.get(name) or Ref(name)
        operands, signs = self._operands(node)
        args = [self._convert(child, element, local, calls, depth + 1) for child in operands]
        if "sub" in signs:
            return sugar.chain(args, signs, "add")
        if kind == sbml.AST_FUNCTION and self._stands_for_rate(node.getName()):
            kind = sbml.AST_FUNCTION_RATE_OF
        if kind == sbml.AST_FUNCTION:
            body, bound = self._definition(node.getName(), args, element, calls)
            return self._convert(body, element, bound, (*calls, node.getName()), depth + 1)
        if kind == sbml.AST_FUNCTION_DELAY and len(args) == 2:
            at_once = self._is_zero(self._measured(args[1], element))
            return args[0] if at_once else call("delay", *args)
        if kind == sbml.AST_FUNCTION_RATE_OF and len(args) == 1 and isinstance(args[0], Ref):
            return self._rate_of(args[0].name, element)
        form = _forms().get(kind)
        if form is None or not form.least <= len(args) <= form.most:
            name = node.getName() or node.getOperatorName()
            raise self._document.refusal(element, f"'{name}' with {len(args)} arguments")
        return form.build(*args)

    def _stands_for_rate(self, name: str) -> bool:
        """Before SBML had rateOf, tools wrote it as a function with this annotation."""
        function = self._functions.get(name)
        return function is not None and "wiki/Derivative" in function.getAnnotationString()

    def _operands(self, node: Any) -> tuple[list[Any], list[str]]:
        """The children of `node`, with a chain of sums or of products as one flat list.

        The second list tells, for a sum, whether each later operand is added or subtracted.
        """
        sbml = self._sbml
        sums = {sbml.AST_PLUS: "add", sbml.AST_MINUS: "sub"}
        family = sums if node.getType() in sums else {sbml.AST_TIMES: "mul"}
        later: list[Any] = []
        signs: list[str] = []
        while node.getType() in family and node.getNumChildren() == 2:
            later.append(node.getChild(1))
            signs.append(family[node.getType()])
            node = node.getChild(0)
        if later:
            return [node, *reversed(later)], signs[::-1]
        return [node.getChild(at) for at in range(node.getNumChildren())], []

    def _definition(
        self, name: str, args: Sequence[Expr], element: Any, calls: tuple[str, ...]
    ) -> tuple[Any, dict[str, Expr]]:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            message = f"{describe(element)} calls '{name}', which is not defined"
            raise self._document.error(element, message)
        if name in calls:
            raise self._document.error(function, f"the function '{name}' calls itself")
        if "annotations/distribution" in function.getAnnotationString():
            raise self._document.refusal(function, "a random draw")
        names = [function.getArgument(at).getName() for at in range(function.getNumArguments())]
        if len(set(names)) < len(names):
            raise self._document.error(function, f"the function '{name}' names an argument twice")
        if len(names) != len(args):
            message = f"the function '{name}' takes {len(names)} values, not {len(args)}"
            raise self._document.error(element, message)
        return function.getBody(), dict(zip(names, args, strict=True))


def _number(node: Any) -> float:
    if node.getType() == libsbml().AST_REAL_E and math.isfinite(node.getMantissa()):
        # Multiplying by a power of ten, as libsbml does, can be off in the last digit.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        return float(f"{digits}e{int(exponent or 0) + node.getExponent()}")
    return float(node.getValue())
