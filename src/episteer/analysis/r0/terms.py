"""The dynamics as a list of terms, so that equations can be read as flows are."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from episteer.analysis.dynamics.casadi_form import CasadiAlgebra, CasadiForm
from episteer.analysis.dynamics.long_sums import is_long_sum
from episteer.model.expressions import Call, Expr, Sum, turns
from episteer.model.parts import Flow, Kind, Variable
from episteer.model.scalars import Expansion

_MOST_PARTS = 64


@dataclass(frozen=True)
class Term:
    """Adds `rate` times each of `counts` to the change of the states that it numbers.

    A `remainder` has a factor like N - I - R, which counts people who have no state of their own.
    """

    rate: Any
    counts: dict[int, float]
    in_flow: bool
    remainder: bool = False


@dataclass(frozen=True)
class _Part:
    """`degree` is 0 for what no state enters, 1 for a multiple of states, and 2 beyond that."""

    value: Any
    degree: int = 0
    negative: bool = False
    remainder: bool = False


_Parts = tuple[_Part, ...]


class _Splitting:
    """Keeps a value as the parts that add up to it."""

    def __init__(self) -> None:
        self._plain = CasadiAlgebra()

    def number(self, value: float) -> _Parts:
        return (_Part(float(value), negative=value < 0),)

    def call(self, function: str, args: list[_Parts]) -> _Parts:
        if not any(part.degree for arg in args for part in arg):
            value = self._plain.call(function, [self._whole(arg).value for arg in args])
            return (_Part(value, negative=function == "neg"),)
        if function == "add":
            return self._bounded((*args[0], *args[1]))
        if function == "sub":
            return self._bounded((*args[0], *self.call("neg", args[1:])))
        if function == "neg":
            return tuple(self._combined("mul", self.number(-1.0)[0], part) for part in args[0])
        if function == "div":
            divisor = replace(self._whole(args[1]), negative=False, remainder=False)
            divisor = replace(divisor, degree=2 * bool(divisor.degree))
            return tuple(self._combined("div", part, divisor) for part in args[0])
        if function == "mul":
            if all(any(part.degree for part in arg) for arg in args):
                args = [self._factor(arg) for arg in args]
            return self._bounded(
                tuple(self._combined("mul", a, b) for a in args[0] for b in args[1])
            )
        if function == "if":
            return self._branches(self._whole(args[0]).value, *args[1:])
        if function == "max" and self.number(0.0) in (arg for arg in args if _is_number(arg)):
            inner = args[1] if _is_number(args[0]) else args[0]
            if len(inner) > 1:
                return self._branches(self._whole(inner).value >= 0, inner, ())
        wholes = [self._whole(arg) for arg in args]
        value = self._plain.call(function, [whole.value for whole in wholes])
        return (_Part(value, 2, remainder=any(whole.remainder for whole in wholes)),)

    def sum(self, terms: list[_Parts]) -> _Parts:
        if len({len(term) for term in terms}) > 1:
            return (self._whole(tuple(part for term in terms for part in term)),)
        return tuple(self._whole(alike) for alike in zip(*terms, strict=True))

    def _branches(self, test: Any, taken: _Parts, other: _Parts) -> _Parts:
        choose = self._plain.call
        return (
            *(replace(part, value=choose("if", [test, part.value, 0.0])) for part in taken),
            *(replace(part, value=choose("if", [test, 0.0, part.value])) for part in other),
        )

    def _factor(self, parts: _Parts) -> _Parts:
        """A bracket such as (beta*S - gamma) is multiplied out; (S + V) and (N - I) are not."""
        whole = self._whole(parts)
        mixed = any(not part.degree for part in parts) and not _is_remainder(parts)
        return parts if mixed else (whole,)

    def _combined(self, function: str, first: _Part, second: _Part) -> _Part:
        return _Part(
            self._plain.call(function, [first.value, second.value]),
            min(2, first.degree + second.degree),
            first.negative != second.negative,
            first.remainder or second.remainder,
        )

    def _bounded(self, parts: _Parts) -> _Parts:
        return parts if len(parts) <= _MOST_PARTS else (self._whole(parts),)

    def _whole(self, parts: _Parts) -> _Part:
        if len(parts) == 1:
            return parts[0]
        return _Part(
            self._plain.sum([part.value for part in parts]),
            max(part.degree for part in parts),
            all(part.negative for part in parts),
            _is_remainder(parts) or any(part.remainder for part in parts),
        )


def _is_number(parts: _Parts) -> bool:
    return len(parts) == 1 and isinstance(parts[0].value, float)


def _is_remainder(parts: _Parts) -> bool:
    """Whether the parts are a constant less something of the states."""
    varying = [part for part in parts if part.degree]
    constant = any(not part.degree and not part.negative for part in parts)
    return constant and bool(varying) and all(part.negative for part in varying)


class _SplitExpansion(Expansion[_Parts]):
    def __init__(self, form: CasadiForm) -> None:
        self._form = form
        super().__init__(form.model, _Splitting(), self._elements, (_Part(form.time),))

    def _elements(self, variable: Variable) -> list[_Parts] | None:
        elements = self._form.elements(variable)
        degree = int(variable.kind is Kind.STATE)
        return None if elements is None else [(_Part(value, degree),) for value in elements]

    def _evaluate(self, expr: Expr, bound: Mapping[str, int]) -> _Parts:
        """The terms of a long sum all have the form of the first."""
        if isinstance(expr, Sum) and is_long_sum(expr):
            first = self._evaluate(expr.body, {**bound, expr.loop.name: expr.loop.start})
            if len(first) == 1:
                return (replace(first[0], value=self._form.expansion.expression(expr, bound)),)
        return super()._evaluate(expr, bound)


def terms_of(form: CasadiForm) -> list[Term]:
    """Terms that add up to the derivative or, in discrete time, to next x - x."""
    model, split = form.model, _SplitExpansion(form)
    whole = form.expansion.flows()
    terms = [term for flow in model.flows for term in _flow_terms(form, flow, whole, split)]
    for equation in model.equations:
        for bound in turns(equation.loops):
            state = split.state_number(equation.target, bound)
            parts = split.expression(equation.value, bound)
            terms += [Term(part.value, {state: 1.0}, False, part.remainder) for part in parts]
            if model.discrete:
                terms.append(Term(-form.states[state], {state: 1.0}, False))
    return terms


def _flow_terms(
    form: CasadiForm, flow: Flow, whole: Iterator[Any], split: Expansion[_Parts]
) -> Iterator[Term]:
    variable = form.model.by_name[flow.name]
    rates = (piece.value for piece in variable.definition)
    net = any(isinstance(rate, Call) and rate.function == "sub" for rate in rates)
    for element in range(variable.size):
        _, rate, counts = next(whole)
        if not flow.sources:
            parts = split.variable(flow.name)[element]
            yield from (Term(part.value, counts, True, part.remainder) for part in parts)
            continue
        # A net flow, such as S -> I = beta*S*I - gamma*I, hides one that runs backwards.
        for part in split.variable(flow.name)[element] if net else ():
            if part.negative and part.degree == 1:
                yield Term(-part.value, {state: -count for state, count in counts.items()}, True)
                rate = rate - part.value
        yield Term(rate, counts, True)
