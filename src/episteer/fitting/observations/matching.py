"""What a model expects a report to say: an expression, in which `new(flow)` may stand."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.language.fragments import parse_expression
from episteer.model.expressions import (
    Call,
    Expr,
    Number,
    Ref,
    Sum,
    call,
    is_call,
    loops_in,
    names_in,
    rewrite,
)
from episteer.model.functions import FUNCTIONS
from episteer.model.model import Model
from episteer.model.parts import Flow, Kind, Variable, total_name
from episteer.model.substitution import written_out
from episteer.tables.selection import as_list

_NEW = re.compile(r"(?<![\w`])new\s*\(")
_SUM_OF_NEW = re.compile(r"\bsum\(\s*new\(([^(),]+)\)\s*\)")
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
Reader = Callable[[str], np.ndarray]


@dataclass(frozen=True)
class Match:
    """`formula` reads outputs that were added to the model; those in `rises` over an interval.

    `reads_rate` says whether a flow stands outside `new(...)`.
    """

    text: str
    column: str
    formula: Expr
    rises: frozenset[str]
    reads_rate: bool

    def expected(self, now: Reader, rise: Reader) -> np.ndarray:
        def evaluate(node: Expr) -> Any:
            if isinstance(node, Call):
                return FUNCTIONS[node.function].apply(*map(evaluate, node.args))
            if isinstance(node, Ref):
                return rise(node.name) if node.name in self.rises else now(node.name)
            assert isinstance(node, Number)
            return node.value

        return evaluate(self.formula)


def read_pairs(match: Any) -> list[tuple[str, str]]:
    """Expression and column, from `{"I": "in_bed"}` or from texts such as `"I=in_bed"`."""
    if isinstance(match, Mapping):
        return [(text, str(one)) for text, columns in match.items() for one in as_list(columns)]
    pairs = []
    for text in as_list(match):
        parts = _EQUALS.split(text, maxsplit=1) if isinstance(text, str) else []
        if len(parts) != 2 or not all(part.strip() for part in parts):
            hint = 'write it as I=in_bed or "new(infection)=cases"'
            raise UsageError(f"a match is EXPRESSION=COLUMN, not {text!r:.60}", hint=hint)
        pairs.append((parts[0].strip(), parts[1].strip()))
    return pairs


def with_matches(model: Model, pairs: list[tuple[str, str]]) -> tuple[Model, list[Match]]:
    """The model with the outputs that the matches read, and the matches."""
    observer = _Observer(model)
    matches = [observer.match(text, column) for text, column in pairs]
    variables, flows = (*model.variables, *observer.variables), (*model.flows, *observer.flows)
    return replace(
        model, variables=variables, flows=flows, limits=(), text="", warnings=()
    ), matches


class _Observer:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables: list[Variable] = []
        self.flows: list[Flow] = []

    def match(self, text: str, column: str) -> Match:
        if not isinstance(text, str):
            raise UsageError(f"the expression to match must be text, not {text!r:.60}")
        rises: dict[str, Ref] = {}
        outer, done, plain = "", 0, _SUM_OF_NEW.sub(r"new(sum(\1))", text)
        for start, inside, stop in _calls_of_new(plain):
            name = f"new {len(rises) + 1}"
            rises[name] = self._add(Kind.OUTPUT, self._running_count(inside))
            outer, done = f"{outer}{plain[done:start]}`{name}`", stop
        stand_ins = (Variable.scalar(name, Kind.PARAM, Number(0.0)) for name in rises)
        scope = replace(self.model, variables=(*self.model.variables, *stand_ins))
        whole = parse_expression(scope, outer + plain[done:])
        kinds = {scope.by_name[name].kind for name in scope.needs(names_in(whole))}
        whole = rewrite(self._opened(whole), partial(self._as_rise, rises))
        risen = frozenset(ref.name for ref in rises.values())
        return Match(text, column, self._split(whole, rises, text), risen, Kind.FLOW in kinds)

    def _opened(self, expr: Expr) -> Expr:
        """`expr` with the `new(...)` of the model's own outputs in plain view, outside of sums."""

        def rule(node: Expr) -> Expr:
            if isinstance(node, Sum) and is_call(node.body, "new"):
                return call("new", replace(node, body=node.body.args[0]))
            if not isinstance(node, Ref) or node.name not in self.model.by_row:
                return node
            if (inside := written_out(self.model.by_name[node.name], node, node.name)) is None:
                hint = "write the match out, as in new(sum(infection))"
                raise UsageError(f"'{node.name}' cannot be matched as it stands", hint=hint)
            return self._opened(inside)

        return rewrite(expr, rule)

    def _as_rise(self, rises: dict[str, Ref], node: Expr) -> Expr:
        if not is_call(node, "new"):
            return node
        if loops_in(node):
            hint = "put the sum inside it, as in new(sum(infection))"
            raise UsageError("in a match, new(...) cannot stand inside a sum", hint=hint)
        name = f"new {len(rises) + 1}"
        rises[name] = self._add(Kind.OUTPUT, node.args[0])
        return Ref(name)

    def _add(self, kind: Kind, value: Expr) -> Ref:
        name = f"matched #{len(self.variables)}"
        self.variables.append(Variable.scalar(name, kind, value))
        return Ref(name)

    def _split(self, node: Expr, rises: Mapping[str, Ref], text: str) -> Expr:
        """Leave to the engine each part that has no `new` in it."""
        if rises and isinstance(node, Number):
            return node
        if names_in(node).isdisjoint(rises):
            return self._add(Kind.OUTPUT, node)
        if isinstance(node, Ref):
            return rises[node.name]
        if not isinstance(node, Call):
            hint = "put the sum inside it, as in new(sum(infection))"
            raise UsageError(f"in '{text}', new(...) cannot stand inside a sum", hint=hint)
        return Call(node.function, tuple(self._split(arg, rises, text) for arg in node.args))

    def _running_count(self, text: str) -> Expr:
        """What `new(text)` is the rise of."""
        model, inside = self.model, parse_expression(self.model, text)
        if any(model.by_name[name].kind is Kind.FLOW for name in names_in(inside)):
            if isinstance(inside, Ref):
                return Ref(total_name(inside.name), inside.indices)
            rate = self._add(Kind.FLOW, inside)
            self.flows.append(Flow(rate.name, (), ()))
            return Ref(total_name(rate.name))
        core = inside
        while isinstance(core, Sum):
            core = core.body
        if isinstance(core, Ref) and _only_gains(model, core.name):
            return inside
        named = ", ".join(flow.name for flow in model.flows if flow.named)
        raise UsageError(
            f"new({text}) needs a flow, a total, or a state that nobody leaves",
            hint=f"the flows are {named}" if named else "name one, as in 'flow infection: S -> I'",
        )


def _only_gains(model: Model, name: str) -> bool:
    if model.by_name[name].kind is not Kind.STATE:
        return any(model.by_name[used].kind is Kind.TOTAL for used in model.needs([name]))
    changes = (term for flow in model.flows for term in flow.changes)
    return not any(term.state.name == name and term.count < 0 for term in changes)


def _calls_of_new(text: str) -> Iterator[tuple[int, str, int]]:
    """Where each `new(...)` starts, what is inside it, and where it stops."""
    stop = 0
    while found := _NEW.search(text, stop):
        depth, stop, windowed = 1, found.end(), False
        while depth and stop < len(text):
            depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(text[stop], 0)
            windowed |= depth == 1 and text[stop] == ","
            stop += 1
        if depth:
            raise UsageError(f"in '{text}', the bracket of new( is not closed")
        if not windowed:
            yield found.start(), text[found.end() : stop - 1].strip(), stop
