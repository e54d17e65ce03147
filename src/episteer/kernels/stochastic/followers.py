"""Finds the flows that are a share of an earlier flow, and so move the very same individuals.

In `flow I -> R = 0.7*delay(infection, 5)`, each who was infected leaves 5 later with the chance
0.7. Whatever else a flow's expression holds stays a rate, and its delays read the run's history.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial, reduce
from typing import NamedTuple

from episteer.errors import ModelError
from episteer.kernels.history.shifting import Unfolder, changes, with_computed
from episteer.kernels.lowering import delayed_variables
from episteer.kernels.rewriting import factors_of, over
from episteer.model.expressions import Call, Expr, Index, Loop, Ref, Sum, call, is_delay, names_in
from episteer.model.model import Model
from episteer.model.partials import ONE, ZERO, choose, plus, times
from episteer.model.parts import Flow, Kind
from episteer.model.substitution import substitute

# Elements of flows, each on every turn of some further loops.
Sources = list[tuple[Ref, tuple[Loop, ...]]]


class Follower(NamedTuple):
    """On each turn of `loops`, `flow` moves `share` of those whom `sources` moved `lag` ago.

    `before` is how many they moved in a unit of time before the start.
    """

    flow: Flow
    loops: tuple[Loop, ...]
    share: Expr
    sources: Sources
    lag: Expr
    before: Expr


class Finder:
    """`changing` are the stored names that can change during a run."""

    def __init__(self, model: Model, changing: Collection[str]) -> None:
        self._model, self._unfolder = model, Unfolder(model, "`")
        self._changes = partial(changes, changing=with_computed(model, changing))
        self._flows = {flow.name: flow for flow in model.flows}

    def split(self, flow: Flow) -> tuple[list[Follower], Expr]:
        """The flow's followers, and the rate that is left."""
        self._flow = flow
        self._taken = {term.state.name for term in flow.changes if term.count < 0}
        followers, rest = self._split(self._rate_of(flow), flow.loops)
        # In beta*S*delay(onset, 2), the factor is no share of anybody.
        if not all(self._is_fed(x.sources) or not self._counts(x.share) for x in followers):
            return [], flow.rate
        for follower in followers:
            if self._changes(follower.lag):
                raise ModelError(
                    "with chance, a delayed flow moves those who entered, so its lag cannot change "
                    "during a run",
                    self._model.by_name[flow.name].span,
                    "use a 'stay', whose mean may change",
                )
        return followers, rest

    def _rate_of(self, flow: Flow) -> Expr:
        first, *others = self._model.by_name[flow.name].definition
        return flow.rate if others or first.loops != flow.loops else first.value

    def _counts(self, expr: Expr) -> bool:
        used = self._model.needs(names_in(expr))
        return any(self._model.by_name[name].kind in (Kind.STATE, Kind.TOTAL) for name in used)

    def _is_fed(self, sources: Sources) -> bool:
        """Whether they deliver to a state that the present flow takes from."""
        terms = (term for ref, _ in sources for term in self._flows[ref.name].changes)
        return any(term.count > 0 and term.state.name in self._taken for term in terms)

    def _split(self, expr: Expr, loops: tuple[Loop, ...]) -> tuple[list[Follower], Expr]:
        found: list[Follower] = []
        rest = expr
        match expr:
            case Call() if is_delay(expr):
                found, rest = self._followers(expr, loops), ZERO
            case Ref() if self._is_delayed_let(expr) and (inside := self._unfolder.unfolded(expr)):
                found, rest = self._split(inside, loops)
            case Sum():
                found, rest = self._split(expr.body, (*loops, expr.loop))
                rest = rest if rest == ZERO else Sum(expr.loop, rest)
            case Call(function="add"):
                (first, a), (second, b) = (self._split(arg, loops) for arg in expr.args)
                found, rest = first + second, plus(a, b)
            case Call(function="if", args=(test, *branches)):
                (first, a), (second, b) = (self._split(arg, loops) for arg in branches)
                found = [x._replace(share=choose(test, x.share, ZERO)) for x in first]
                found += [x._replace(share=choose(test, ZERO, x.share)) for x in second]
                rest = choose(test, a, b)
            case Call(function="mul" | "div", args=(left, right)):
                other = right if expr.function == "mul" else call("div", 1, right)
                found, rest = self._split(left, loops)
                if not found and expr.function == "mul":
                    (found, rest), other = self._split(right, loops), left
                found = [x._replace(share=times(x.share, other)) for x in found]
                rest = times(rest, other)
        return found, rest if found else expr

    def _is_delayed_let(self, ref: Ref) -> bool:
        model = self._model
        used = model.needs([ref.name], through=(Kind.LET, Kind.OUTPUT))
        delayed = used & delayed_variables(model)
        return model.by_name[ref.name].kind is not Kind.FLOW and bool(delayed)

    def _followers(self, delay: Call, loops: tuple[Loop, ...]) -> list[Follower]:
        value, lag, *given = delay.args
        share: Expr = ONE
        inner, sources = value, self._sources(value, loops)
        if not sources:
            factors = [x if how == "mul" else call("div", 1, x) for how, x in factors_of(value)]
            share = reduce(times, [share, *(x for x in factors if not self._changes(x))])
            changing: list[Expr] = [ONE, *filter(self._changes, factors)]
            inner = reduce(times, changing)
            sources = self._sources(inner, loops)
        if not sources:
            return []
        if given and self._changes(given[0]):
            raise ModelError(
                "with chance, what a delayed flow was before the start must be one fixed number",
                given[0].span or delay.span,
                "write it in params and start(...), as in delay(infection, 5, start(I)/5)",
            )
        before = choose(share, call("div", given[0], share), ZERO) if given else inner
        return [Follower(self._flow, loops, share, sources, lag, before)]

    def _sources(self, expr: Expr, loops: tuple[Loop, ...]) -> Sources:
        """Empty unless `expr` is a sum of flows, each by its name or by its very expression."""
        if isinstance(expr, Ref) and expr.name in self._flows:
            return [(expr, ())]
        used = over(expr, loops).loops
        for flow in self._model.flows:
            ref = Ref(flow.name, tuple(map(Index.along, used)))
            if [x.size for x in flow.loops] == [x.size for x in used] and self._is_fed([(ref, ())]):
                turn = {
                    a.name: Index(0, ((b.name, 1),)) for a, b in zip(flow.loops, used, strict=True)
                }
                if substitute(self._rate_of(flow), turn) == expr:
                    return [(ref, ())]
        match expr:
            case Sum():
                inside = self._sources(expr.body, (*loops, expr.loop))
                return [(ref, (expr.loop, *more)) for ref, more in inside]
            case Call(function="add"):
                first, second = (self._sources(arg, loops) for arg in expr.args)
                return first + second if first and second else []
            case Ref() if definition := self._unfolder.unfolded(expr):
                return self._sources(definition, loops)
        return []
