"""What a model expects a report to say: an expression, in which `new(flow)` may stand."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from episteer.errors import ModelError, UsageError
from episteer.language.fragments import parse_expression
from episteer.language.writer import write_expression
from episteer.model.expressions import (
    Call,
    Expr,
    Number,
    Ref,
    Sum,
    add_all,
    call,
    is_call,
    is_delay,
    loops_in,
    names_in,
    rewrite,
    turns,
)
from episteer.model.functions import FUNCTIONS
from episteer.model.model import Model
from episteer.model.parts import Flow, Kind, Observation, Variable, total_name
from episteer.model.substitution import on_turn, written_out
from episteer.tables.selection import as_list

_NEW = re.compile(r"(?<![\w`])new\s*\(")
_SUM_OF_NEW = re.compile(r"\bsum\(\s*new\(([^(),]+)\)\s*\)")
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_MOST_TERMS = 200


@dataclass(frozen=True)
class Match:
    """`formula` reads outputs that were added to the model; those in `rises` over an interval.

    `reads_rate` says whether a flow stands outside `new(...)`. A match that comes from an `observe`
    `line` may also read the file's other columns, and has a formula for its noise's `spread`.
    """

    text: str
    column: str
    formula: Expr
    rises: frozenset[str]
    reads_rate: bool
    spread: Expr | None = None
    line: Observation | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.line.columns if self.line else ()


def evaluate(formula: Expr, read: Callable[[str], np.ndarray]) -> Any:
    if isinstance(formula, Call):
        return FUNCTIONS[formula.function].apply(*(evaluate(arg, read) for arg in formula.args))
    if isinstance(formula, Ref):
        return read(formula.name)
    assert isinstance(formula, Number)
    return formula.value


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
    return observer.extended(), matches


def with_observations(model: Model, columns: Sequence[str]) -> tuple[Model, list[Match]]:
    """The same for the model's `observe` lines, whose columns the file spells as `columns`."""
    observer = _Observer(model)
    matches = list(map(observer.observation, model.observations, columns))
    return observer.extended(), matches


class _Observer:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables: list[Variable] = []
        self.flows: list[Flow] = []

    def extended(self) -> Model:
        return replace(
            self.model,
            variables=(*self.model.variables, *self.variables),
            flows=(*self.model.flows, *self.flows),
            limits=(),
            observations=(),
            text="",
            warnings=(),
        )

    def observation(self, line: Observation, column: str) -> Match:
        model, args = self.model, line.args
        if line.noise == "binomial":
            args = (call("mul", *args), args[0])
        text, rises = write_expression(model, args[0]), dict[str, Ref]()
        plain = (self._unrolled(self._opened(arg), line.columns) for arg in args)
        whole = [rewrite(arg, partial(self._as_rise, rises)) for arg in plain]
        by_row = rises | {name: Ref(name) for name in line.columns}
        formula, *spread = (self._split(arg, by_row, text) for arg in whole)
        if not any(names_in(arg).difference(line.columns) for arg in args):
            problem = f"what '{line.column}' is expected to be does not depend on the model"
            raise ModelError(problem, line.span, "check the spelling of the names in it")
        used = model.needs(names_in(whole[0]) - by_row.keys())
        reads_rate = any(model.by_name[name].kind is Kind.FLOW for name in used)
        risen = frozenset(ref.name for ref in rises.values())
        return Match(text, column, formula, risen, reads_rate, next(iter(spread), None), line)

    def _unrolled(self, expr: Expr, columns: Sequence[str]) -> Expr:
        """`expr` with the sums written out that the engine cannot do: it knows nothing of rows."""
        if is_call(expr, "new") or not (
            self.model.first_by_row(expr) or names_in(expr).intersection(columns)
        ):
            return expr
        if isinstance(expr, Sum) and expr.loop.size <= _MOST_TERMS:
            terms = (on_turn(expr.body, turn) for turn in turns([expr.loop]))
            return add_all([self._unrolled(term, columns) for term in terms])
        if isinstance(expr, Sum) or is_delay(expr):
            where = f"a sum of over {_MOST_TERMS} terms" if isinstance(expr, Sum) else "a delay"
            raise ModelError(f"a column or new(...) cannot stand inside {where}", expr.span)
        if isinstance(expr, Call):
            return replace(expr, args=tuple(self._unrolled(arg, columns) for arg in expr.args))
        return expr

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
        """Leave to the engine each part that has none of `rises` in it."""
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
