"""A model written out element by element, in any arithmetic: floats, SymPy or CasADi."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from episteer.errors import ModelError
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    LoopValue,
    Number,
    Ref,
    Sum,
    Time,
    names_in,
    turns,
)
from episteer.model.functions import FUNCTIONS
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.progress import checkpoint

T = TypeVar("T")


class Algebra(Protocol[T]):
    def number(self, value: float) -> T: ...

    def call(self, function: str, args: list[T]) -> T: ...

    def sum(self, terms: list[T]) -> T: ...


class Floats:
    """Plain arithmetic: slow, and simple enough to check the kernels against."""

    def number(self, value: float) -> float:
        return value

    def call(self, function: str, args: list[float]) -> float:
        with np.errstate(all="ignore"):
            return float(FUNCTIONS[function].apply(*map(np.float64, args)))

    def sum(self, terms: list[float]) -> float:
        return sum(terms, 0.0)


class Expansion(Generic[T]):
    """`given(variable)` lists a variable's elements in row order, or is None to use its definition.

    Give at least the states, since their definitions are their starting values.
    """

    def __init__(
        self, model: Model, algebra: Algebra[T], given: Callable[[Variable], Any], time: T
    ) -> None:
        self._model = model
        self._algebra = algebra
        self._given = given
        self._time = time
        self._known: dict[str, list[T]] = {}

    def variable(self, name: str) -> list[T]:
        self._require({name})
        return self._known[name]

    def expression(self, expr: Expr, bound: Mapping[str, int] | None = None) -> T:
        self._require(names_in(expr))
        return self._evaluate(expr, bound or {})

    def flows(self) -> Iterator[tuple[str, T, dict[int, float]]]:
        """Each element of each flow: its name, its rate, and its net counts by state number."""
        for flow in self._model.flows:
            names, rates = self._model.by_name[flow.name].elements, self.variable(flow.name)
            changes = flow.changes
            for name, rate, bound in zip(names, rates, turns(flow.loops), strict=True):
                counts: dict[int, float] = {}
                for term in changes:
                    state = self.state_number(term.state, bound)
                    counts[state] = counts.get(state, 0.0) + term.count
                yield name, rate, {state: count for state, count in counts.items() if count}

    def dynamics(self) -> list[T]:
        """For each of `model.states`, its derivative or its next value, before any clamp."""
        algebra = self._algebra
        states = [x for v in self._model.of_kind(Kind.STATE) for x in self.variable(v.name)]
        terms = [[state] if self._model.discrete else [] for state in states]
        for _, rate, counts in self.flows():
            for state, count in counts.items():
                scaled = rate if count == 1 else algebra.call("mul", [algebra.number(count), rate])
                terms[state].append(scaled)
        for equation in self._model.equations:
            self._require(names_in(equation.value))
            for bound in turns(equation.loops):
                state = self.state_number(equation.target, bound)
                terms[state] = [self._evaluate(equation.value, bound)]
        return [algebra.sum(parts) if parts else algebra.number(0.0) for parts in terms]

    def state_number(self, state: Ref, bound: Mapping[str, int]) -> int:
        """The position in `model.states`."""
        offsets = self._model.memo("state offsets", lambda: _state_offsets(self._model))
        return offsets[state.name] + self._position(state, bound)

    def _position(self, ref: Ref, bound: Mapping[str, int]) -> int:
        flat = 0
        for index, axis in zip(ref.indices, self._model.by_name[ref.name].axes, strict=True):
            flat = flat * len(axis.labels) + index.at(bound)
        return flat

    def _require(self, names: set[str]) -> None:
        missing = names - self._known.keys()
        if not missing:
            return
        undefined = []
        for variable in reversed(self._model.order):
            if variable.name in missing:
                elements = self._given(variable)
                if elements is None:
                    undefined.append(variable)
                    missing |= self._model.reads[variable.name] - self._known.keys()
                else:
                    self._known[variable.name] = list(elements)
        for variable in reversed(undefined):
            defined: list[Any] = [None] * variable.size
            for piece in variable.definition:
                for bound in turns(piece.loops):
                    checkpoint()
                    value = self._evaluate(piece.value, bound)
                    defined[self._position(piece.target, bound)] = value
            self._known[variable.name] = defined

    def _evaluate(self, expr: Expr, bound: Mapping[str, int]) -> T:
        match expr:
            case Ref():
                return self._known[expr.name][self._position(expr, bound)]
            case Call(function="new" | "leaving"):
                what = "reported rows" if expr.function == "new" else "the stages of its stay"
                message = f"'{expr.function}' needs {what}, and there are none here"
                raise ModelError(message, expr.span)
            case Call():
                args = [self._evaluate(arg, bound) for arg in expr.args]
                return self._algebra.call(expr.function, args)
            case Number():
                return self._algebra.number(expr.value)
            case Time():
                return self._time
            case Data():
                position = tuple(index.at(bound) for index in expr.indices)
                return self._algebra.number(float(expr.values[position]))
            case LoopValue():
                return self._algebra.number(float(bound[expr.name]))
            case Sum():
                inner = ({**bound, **turn} for turn in turns([expr.loop]))
                return self._algebra.sum([self._evaluate(expr.body, turn) for turn in inner])


def _state_offsets(model: Model) -> dict[str, int]:
    offsets, offset = {}, 0
    for variable in model.of_kind(Kind.STATE):
        offsets[variable.name] = offset
        offset += variable.size
    return offsets
