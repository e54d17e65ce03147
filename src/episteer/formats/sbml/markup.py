"""Expressions as MathML, in which tests and numbers are different types."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from episteer.model.functions import COMPARISONS

_TAGS = {"add": "plus", "sub": "minus", "mul": "times", "div": "divide", "pow": "power"}
_TAGS |= {"neg": "minus", "le": "leq", "ge": "geq", "ne": "neq", "ceil": "ceiling"}
_TAGS |= {"sqrt": "root", "log": "ln", "log10": "log"}
_TAGS |= {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_LOGIC = ("and", "or", "not")
_MOST_IN_A_ROW = 200


class Markup(NamedTuple):
    xml: str
    is_test: bool = False

    @property
    def number(self) -> str:
        return _piecewise("<cn>1</cn>", self.xml, "<cn>0</cn>") if self.is_test else self.xml

    @property
    def test(self) -> str:
        return self.xml if self.is_test else _apply("neq", [self.xml, "<cn>0</cn>"])


def _symbol(name: str) -> str:
    return f'<csymbol definitionURL="http://www.sbml.org/sbml/symbols/{name}">{name}</csymbol>'


TIME = Markup(_symbol("time"))


def identifier(name: str) -> Markup:
    return Markup(f"<ci>{name}</ci>")


def as_math(xml: str) -> str:
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{xml}</math>'


def _apply(tag: str, args: Sequence[str]) -> str:
    return f"<apply><{tag}/>{''.join(args)}</apply>"


def _piecewise(value: str, test: str, otherwise: str) -> str:
    return f"<piecewise><piece>{value}{test}</piece><otherwise>{otherwise}</otherwise></piecewise>"


class MathML:
    """The algebra in which `Expansion` writes a formula as markup.

    `at_start` gives a name for a formula's first value, if a delay's history needs one.
    """

    def __init__(self, at_start: Callable[[Markup], Markup] | None = None) -> None:
        self._at_start = at_start

    def _delay(self, value: Markup, lag: Markup, before: Markup | None = None) -> Markup:
        delayed = Markup(f"<apply>{_symbol('delay')}{value.number}{lag.number}</apply>")
        before = before or (self._at_start(value) if self._at_start else None)
        if before is None:
            return delayed
        return self.call("if", [self.call("lt", [TIME, lag]), before, delayed])

    def number(self, value: float) -> Markup:
        if math.isnan(value):
            return Markup("<notanumber/>")
        if math.isinf(value):
            return Markup("<infinity/>" if value > 0 else _apply("minus", ["<infinity/>"]))
        return Markup("<pi/>" if value == math.pi else f"<cn>{value!r}</cn>")

    def call(self, function: str, args: list[Markup]) -> Markup:
        if function == "delay":
            return self._delay(*args)
        if function == "if":
            return Markup(_piecewise(args[1].number, args[0].test, args[2].number))
        operands = [arg.test if function in _LOGIC else arg.number for arg in args]
        is_test = function in _LOGIC or function in COMPARISONS
        return Markup(_apply(_TAGS.get(function, function), operands), is_test)

    def sum(self, terms: list[Markup]) -> Markup:
        if len(terms) > _MOST_IN_A_ROW:
            middle = len(terms) // 2
            return self.call("add", [self.sum(terms[:middle]), self.sum(terms[middle:])])
        if len(terms) == 1:
            return Markup(terms[0].number)
        return self.call("add", terms) if terms else self.number(0.0)
