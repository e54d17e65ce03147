"""How rates answer to the past, as when people take care after a week of many cases.

A delay that carries infection, without which a term would be 0, drops out of the effective R. Any
other keeps its true value, which only a run can give.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.sparse import Evaluation
from episteer.analysis.dynamics.system import Snapshot
from episteer.analysis.dynamics.totals import rewritten, without_delay
from episteer.analysis.r0.terms import Terms
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Ref,
    Sum,
    is_delay,
    names_in,
    rewrite,
    walk,
)
from episteer.model.model import Model
from episteer.model.partials import ZERO
from episteer.model.parts import COMPUTED, Assignment, Group, Kind, Variable


class Reactions:
    """The rates of `terms` with their true reactions. `found` says whether there are any."""

    def __init__(self, system: Snapshot, terms: Terms) -> None:
        self._system, self._terms = system, terms
        own = (node for term in terms.terms for node in walk(term.rate) if is_delay(node))
        used = terms.model.needs(set().union(*(names_in(term.rate) for term in terms.terms)))
        lets = (v for v in terms.model.of_kind(*COMPUTED) if v.name in used)
        inner = (
            n for v in lets for piece in v.definition for n in walk(piece.value) if is_delay(n)
        )
        delays = list(dict.fromkeys([*inner, *own]))
        alive = self._rates_without(None) != 0
        self._carrying = [d for d in delays if (alive & (self._rates_without(d) == 0)).any()]
        self.found = len(self._carrying) < len(delays)

    def _rates_without(self, delay: Expr | None) -> np.ndarray:
        def zeroed(node: Expr) -> Expr:
            return ZERO if node == delay else node

        model = rewritten(rewritten(self._terms.model, zeroed), without_delay)
        rates = [
            (rewrite(rewrite(t.rate, zeroed), without_delay), t.loops) for t in self._terms.terms
        ]
        system = self._system
        states = np.abs(system.start) + 1e-3 * system.size * np.linspace(0.5, 1, len(system.start))
        return Evaluation(model, system.arrays_at(states), system.time).values(rates)

    def _model(self) -> tuple[Model, list[str]]:
        """The model itself with a further `let` for each term, and their names."""
        lagged, source = self._system.lagged, self._terms.model
        computed = {v.name: v for v in source.of_kind(*COMPUTED) if v.series is None}

        def copied(expr: Expr) -> Expr:
            if expr in self._carrying:
                return copied(without_delay(expr))
            if isinstance(expr, Ref) and expr.name in computed:
                return replace(expr, name=f"{expr.name} now")
            if isinstance(expr, Sum):
                return replace(expr, body=copied(expr.body))
            return (
                replace(expr, args=tuple(map(copied, expr.args)))
                if isinstance(expr, Call)
                else expr
            )

        added = [v for v in source.of_kind(Kind.PARAM) if v.name not in lagged.by_name]
        for v in computed.values():
            pieces = (Assignment(copied(p.target), copied(p.value), p.loops) for p in v.definition)  # type: ignore[arg-type]
            added.append(Variable(f"{v.name} now", Kind.LET, tuple(pieces), v.axes))
        names = [f"term#{at}" for at in range(len(self._terms.terms))]
        for name, term in zip(names, self._terms.terms, strict=True):
            target = Ref(name, tuple(map(Index.along, term.loops)))
            axes = tuple(Group(x.name, tuple(map(str, range(x.size)))) for x in term.loops)
            piece = Assignment(target, copied(term.rate), term.loops)
            added.append(Variable(name, Kind.LET, (piece,), axes))
        return replace(lagged, variables=(*lagged.variables, *added), text=""), names

    def at_start(self, system: Snapshot) -> np.ndarray:
        model, names = self._terms.model.memo("reactions", self._model)
        arrays = ArrayEvaluator(model, system.arrays_at(system.start), system.time, at_start=True)
        return np.concatenate([arrays.variable(name).ravel() for name in names])

    def along(self, setting: Setting, times: np.ndarray) -> np.ndarray:
        """With a row for each of `times`."""
        model, names = self._terms.model.memo("reactions", self._model)
        run = replace(setting, model=model).run(times)
        return np.concatenate([run[name].reshape(len(times), -1) for name in names], axis=1)
