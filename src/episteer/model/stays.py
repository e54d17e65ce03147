"""A stay in stages, written out as plain states and flows.

The state `I` becomes the sum of `stages(I)`, which has one more axis.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from episteer.errors import ModelError
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Loop,
    LoopValue,
    Number,
    Ref,
    Sum,
    call,
    names_in,
    replaced,
    rewrite,
)
from episteer.model.labels import make_group
from episteer.model.model import Model
from episteer.model.parts import (
    COMPUTED,
    Assignment,
    Event,
    Flow,
    Kind,
    Term,
    Variable,
    leaving_name,
    spread_name,
    stages_name,
    total_name,
    unspread_name,
)
from episteer.model.substitution import written_out

# For each function, the sets of its values which, scaled together, scale it.
_LINEAR_IN: dict[str, list[tuple[int, ...]]] = {
    "mul": [(0,), (1,)],
    "div": [(0,)],
    "neg": [(0,)],
    "if": [(1, 2)],
}
_LINEAR_IN |= {"add": [(0, 1)], "sub": [(0, 1)]}
_BY_STAGE = " by stage"


def with_stages(model: Model) -> Model:
    """The same model, with no stay left in it."""
    if not model.stays:
        return model
    first = next(iter(model.stays))
    return model.memo("stages", lambda: with_stages(_Stager(model, first).model()))


def without_stages(model: Model, message: str) -> str:
    """`message` about a run, in the names that the model's text has."""
    for name in model.stays:
        hidden = re.escape(stages_name(name))
        message = re.sub(rf"'{hidden}\[(?:([^']*),)?\d+\]'", partial(_element, name), message)
        message = message.replace(stages_name(name), name).replace(f"{_BY_STAGE}'", "'")
    return message


def _element(name: str, labels: re.Match[str]) -> str:
    return f"'{name}[{labels[1]}]'" if labels[1] else f"'{name}'"


def stage_count(leaving: Variable) -> float:
    """The n of `in n stages`."""
    count = _arguments(leaving.definition[0])[2]
    assert isinstance(count, Number)
    return count.value


def mean_of(piece: Assignment) -> Expr:
    """The mean stay, from a piece of the definition of `leaving`."""
    return _arguments(piece)[1]


def _arguments(piece: Assignment) -> tuple[Expr, ...]:
    assert isinstance(piece.value, Call)
    return piece.value.args


def stage_speeds(count: float, discrete: bool) -> tuple[float, float]:
    """The rates of leaving each earlier stage, and the last, if the whole stay has a mean of 1.

    They give it the variance 1/count. Of the two ways to do so, a short last stage is closer to
    the gamma distribution, but in discrete time it would soon be shorter than a step.
    """
    whole = math.ceil(count)
    if whole == count:
        return count, count
    spread = math.sqrt((whole - 1) * (whole / count - 1))
    last = (1 + spread if discrete else 1 - spread) / whole
    return (whole - 1) / (1 - last), 1 / last


def completes(model: Declarations, flow: Flow, state: str) -> bool:
    """Whether `flow` moves those who complete their stay in `state`."""
    from_it = any(term.state.name == state for term in flow.sources)
    return from_it and leaving_name(state) in model.needs([flow.name])


class _Stager:
    def __init__(self, model: Model, name: str) -> None:
        self._model, self._name = model, name
        self._state, self._leaving = model.by_name[name], model.stays[name]
        self._size = math.ceil(stage_count(self._leaving))
        self._stages = make_group("stage", [str(at + 1) for at in range(self._size)])
        self._loop = Loop(f"#stage of {name}", 0, self._size)
        self._copies = itertools.count()
        self._variables = {variable.name: variable for variable in model.variables}

    def model(self) -> Model:
        model = self._model
        if self._size == 1:
            self._define_leaving(lambda element: element)
            return replace(model, variables=tuple(self._variables.values()), text="", originals={})
        self._define_leaving(lambda element: self._at(element, Index(self._size - 1)))
        flows = [*map(self._flow, model.flows), self._advance()]
        loops, element = self._state.over_all()
        whole = Assignment(element, Sum(self._loop, self._at(element)), loops)
        total = replace(self._state, kind=Kind.LET, definition=(whole,), bounds=None)
        self._variables[self._name] = self._hidden_state()
        return replace(
            model,
            variables=(*self._variables.values(), total),
            flows=tuple(flows),
            events=tuple(map(self._event, model.events)),
            clamped=self._renamed(model.clamped),
            infected=self._renamed(model.infected),
            text="",
            originals={},
        )

    def _renamed(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(stages_name(name) if name == self._name else name for name in names)

    def _at(self, element: Ref, stage: Index | None = None) -> Ref:
        stage = stage or Index.along(self._loop)
        return Ref(stages_name(self._name), (*element.indices, stage), element.span)

    def _hidden_state(self) -> Variable:
        state, later = self._state, replace(self._loop, start=1)
        loops, element = state.over_all()
        if spread_name(state.name) in self._variables:
            pieces = [Assignment(self._at(element), self._spread(element), (*loops, self._loop))]
        else:
            pieces = [replace(p, target=self._at(p.target, Index())) for p in state.definition]
            pieces.append(Assignment(self._at(element), Number(0.0), (*loops, later)))
        axes = (*state.axes, self._stages)
        return replace(state, name=stages_name(state.name), definition=tuple(pieces), axes=axes)

    def _spread(self, element: Ref) -> Expr:
        """One stage's part of the starting value. Without any weight, the first has all."""
        state, name = self._state, unspread_name(self._name)
        pieces = tuple(replace(p, target=Ref(name, p.target.indices)) for p in state.definition)
        self._variables[name] = Variable(name, Kind.PARAM, pieces, state.axes, span=state.span)
        other = replace(self._loop, name=f"#other stage of {self._name}")
        own, each = (
            Ref(spread_name(self._name), (*element.indices, Index.along(loop)))
            for loop in (self._loop, other)
        )
        total, first = Sum(other, each), call("eq", LoopValue(self._loop.name), 0)
        share = call("if", call("gt", total, 0), call("div", own, total), first)
        return call("mul", Ref(name, element.indices), share)

    def _rate(self, piece: Assignment, stage: Ref, last: bool) -> Expr:
        speed = stage_speeds(stage_count(self._leaving), self._model.discrete)[last]
        return call("mul", call("div", speed * (self._model.dt or 1.0), mean_of(piece)), stage)

    def _define_leaving(self, last_stage: Callable[[Ref], Ref]) -> None:
        pieces = (
            replace(p, value=self._rate(p, last_stage(Ref(self._name, p.target.indices)), True))
            for p in self._leaving.definition
        )
        self._variables[self._leaving.name] = replace(self._leaving, definition=tuple(pieces))

    def _advance(self) -> Flow:
        """From each stage to the next."""
        name, earlier = (
            f"next stage of {self._name}",
            replace(self._loop, stop=self._size - 1),
        )
        stage = Index.along(earlier)
        pieces = tuple(
            Assignment(
                Ref(name, (*p.target.indices, stage)),
                self._rate(p, self._at(p.target), last=False),
                (*p.loops, earlier),
            )
            for p in self._leaving.definition
        )
        axes = (*self._state.axes, make_group("stage", self._stages.labels[:-1]))
        self._variables[name] = Variable(name, Kind.FLOW, pieces, axes, span=self._leaving.span)
        loops, element = self._state.over_all()
        ends = (self._at(element, replace(stage, offset=step)) for step in (0, 1))
        source, target = ((Term(end),) for end in ends)
        return Flow(name, source, target, (*loops, earlier))

    def _moved(self, terms: Sequence[Term], stage: Index | None) -> tuple[Term, ...]:
        return tuple(
            replace(t, state=self._at(t.state, stage)) if t.state.name == self._name else t
            for t in terms
        )

    def _flow(self, flow: Flow) -> Flow:
        taken = [t for t in flow.changes if t.state.name == self._name and t.count < 0]
        if completes(self._model, flow, self._name):
            last = self._moved(flow.sources, Index(self._size - 1))
            return replace(flow, sources=last, targets=self._moved(flow.targets, Index()))
        if not taken:
            sources, targets = (self._moved(side, Index()) for side in (flow.sources, flow.targets))
            return Flow(flow.name, sources, targets, flow.loops)
        if len(taken) > 1:
            raise ModelError(
                f"this flow takes from several elements of '{self._name}', which has stages",
                self._variables[flow.name].span,
                "write a flow for each",
            )
        return self._from_every_stage(flow, taken[0].state)

    def _from_every_stage(self, flow: Flow, source: Ref) -> Flow:
        """One who moves to another element of the same state keeps their stage."""
        rate, name = self._variables[flow.name], flow.name + _BY_STAGE
        loops = (*flow.loops, self._loop)
        staged = Flow(name, self._moved(flow.sources, None), self._moved(flow.targets, None), loops)
        part = Assignment(staged.rate, self._part(flow.rate, source), loops)
        axes = (*rate.axes, self._stages)
        self._variables[name] = replace(rate, name=name, definition=(part,), axes=axes)
        self._variables[flow.name] = replace(rate, kind=Kind.LET)
        total = Ref(total_name(flow.name), flow.rate.indices)
        summed = Sum(self._loop, Ref(total_name(name), staged.rate.indices))
        pieces = (Assignment(total, summed, flow.loops),)
        self._variables[total.name] = Variable(total.name, Kind.LET, pieces, rate.axes)
        return staged

    def _part(self, rate: Expr, source: Ref) -> Expr:
        """What `rate` takes from one stage."""
        model, stage = self._model, self._at(source)

        def opened(node: Expr) -> Expr:
            follows = isinstance(node, Ref) and model.by_name[node.name].kind in COMPUTED
            if follows and self._name in model.needs(names_in(node)):
                assert isinstance(node, Ref)
                inside = written_out(
                    model.by_name[node.name], node, f"{self._name} {next(self._copies)}"
                )
                return node if inside is None else rewrite(inside, opened)
            return node

        whole = rewrite(rate, opened)
        if (exact := _scaled(whole, source, stage)) is not None:
            return exact

        def given(amount: Expr) -> Expr:
            return replaced(whole, {source: amount})

        # Shares of nobody are undefined, but R0 needs the slope there.
        later = call("gt", LoopValue(self._loop.name), 0)
        empty = call("sub", given(stage), call("if", later, given(Number(0.0)), 0))
        return call(
            "if", call("gt", source, 0), call("mul", rate, call("div", stage, source)), empty
        )

    def _event(self, event: Event) -> Event:
        """Those who are added begin the stay, and those who are taken come from every stage."""
        pieces = []
        for piece in event.assignments:
            if piece.target.name != self._name:
                pieces.append(piece)
                continue
            before, after, stage = piece.target, piece.value, self._at(piece.target)
            fewer = call("and", call("lt", after, before), call("gt", before, 0))
            added = call(
                "if", call("eq", LoopValue(self._loop.name), 0), call("sub", after, before), 0
            )
            value = call(
                "if",
                fewer,
                call("mul", stage, call("div", after, before)),
                call("add", stage, added),
            )
            pieces.append(Assignment(stage, value, (*piece.loops, self._loop), piece.span))
        return replace(event, assignments=tuple(pieces))


def _scaled(expr: Expr, whole: Ref, part: Ref) -> Expr | None:
    """`expr` times `part`/`whole` with no division, if `whole` is a factor of it."""
    if expr == whole:
        return part
    if expr == Number(0.0):
        return expr
    if isinstance(expr, Sum):
        body = _scaled(expr.body, whole, part)
        return body and replace(expr, body=body)
    if not isinstance(expr, Call):
        return None
    for places in _LINEAR_IN.get(expr.function, ()):
        args = [_scaled(a, whole, part) if at in places else a for at, a in enumerate(expr.args)]
        if None not in args:
            return replace(expr, args=tuple(filter(None, args)))
    return None
