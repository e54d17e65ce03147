"""The terms that touch the infected, with a share of the susceptible made immune.

The immune still count as people. So in beta*S*I/(S + I + R) the first S shrinks, and the head
count does not.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from episteer.analysis.dynamics.totals import rewritten
from episteer.analysis.r0.rates import DISCOUNT, EXTRAS, IMMUNE
from episteer.analysis.r0.terms import Terms
from episteer.model.expressions import Call, Expr, Ref, Sum, call, children, is_delay, rewrite
from episteer.model.partials import ZERO
from episteer.model.parts import COMPUTED, Kind, Variable
from episteer.model.structure import vanishes, vanishing

_LEFT = call("sub", 1, Ref(IMMUNE))


class Immunity:
    """`counted` are the states in the head counts that the changed terms read."""

    def __init__(
        self,
        terms: Terms,
        susceptible: Collection[str],
        kept: Collection[int],
        whole: Collection[int],
    ) -> None:
        """Of the `kept` terms, those in `whole` have no state to shrink, and shrink as a whole."""
        self._model, self._susceptible = terms.model, set(susceptible)
        self._copies: dict[str, Variable | None] = {}
        self._members: dict[str, frozenset[str] | None] = {}
        self.counted: set[str] = set()
        changed = [
            replace(
                term, rate=call("mul", _LEFT, term.rate) if at in whole else self._shrunk(term.rate)
            )
            for at, term in enumerate(terms.terms)
            if at in kept
        ]
        extras = [Variable.scalar(name, Kind.PARAM, ZERO) for name in EXTRAS]
        self.terms = terms.declaring([*extras, *filter(None, self._copies.values())], changed)

    def _shrunk(self, expr: Expr) -> Expr:
        members = self._members_of(expr)
        if members is not None and not members <= self._susceptible:
            self.counted |= members if members & self._susceptible else set()
            return expr
        if isinstance(expr, Ref):
            if expr.name in self._susceptible:
                return call("mul", _LEFT, expr)
            copy = self._copy(self._model.by_name[expr.name])
            return replace(expr, name=copy.name) if copy else expr
        if isinstance(expr, Sum):
            return replace(expr, body=self._shrunk(expr.body))
        return (
            replace(expr, args=tuple(map(self._shrunk, expr.args)))
            if isinstance(expr, Call)
            else expr
        )

    def _copy(self, variable: Variable) -> Variable | None:
        if variable.kind in COMPUTED and variable.name not in self._copies:
            name, old = f"{variable.name} {IMMUNE}", variable.definition
            pieces = tuple(replace(piece, value=self._shrunk(piece.value)) for piece in old)
            renamed = tuple(replace(p, target=replace(p.target, name=name)) for p in pieces)
            copy = Variable(name, Kind.LET, renamed, variable.axes)
            self._copies[variable.name] = None if pieces == old else copy
        return self._copies.get(variable.name)

    def _members_of(self, expr: Expr) -> frozenset[str] | None:
        """The states of which `expr` is the plain sum, if it is one."""
        if isinstance(expr, Ref):
            if expr.name not in self._members:
                variable = self._model.by_name[expr.name]
                own = frozenset([expr.name]) if variable.kind is Kind.STATE else None
                pieces = [piece.value for piece in variable.definition]
                self._members[expr.name] = self._all(pieces) if variable.kind in COMPUTED else own
            return self._members[expr.name]
        adds = isinstance(expr, Sum) or (isinstance(expr, Call) and expr.function == "add")
        return self._all(children(expr)) if adds else None

    def _all(self, exprs: Collection[Expr]) -> frozenset[str] | None:
        found: frozenset[str] = frozenset()
        for members in map(self._members_of, exprs):
            if members is None:
                return None
            found |= members
        return found


def discounted(terms: Terms, infected: Collection[str]) -> Terms:
    """Delayed infections as they are, to first order, when infection grows at the rate DISCOUNT."""
    zero = vanishing(terms.model, infected)

    def rule(node: Expr) -> Expr:
        if not is_delay(node) or not vanishes(node.args[0], zero):
            return node
        return call("mul", node.args[0], call("sub", 1, call("mul", Ref(DISCOUNT), node.args[1])))

    changed = tuple(replace(term, rate=rewrite(term.rate, rule)) for term in terms.terms)
    return Terms(rewritten(terms.model, rule), changed)
