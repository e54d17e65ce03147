"""The dynamics as a list of terms, so that equations can be read as flows are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from episteer.model import parts
from episteer.model.expressions import (
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Sum,
    add_all,
    call,
    names_in,
    walk,
)
from episteer.model.model import Model
from episteer.model.partials import ONE, ZERO, negative
from episteer.model.parts import COMPUTED, SETTABLE, Kind, Variable

_MOST_PARTS = 64


@dataclass(frozen=True)
class Term:
    """On each turn of `loops`, `rate` times each of `changes` is added to the change of a state.

    `degree` is 0 if no state enters the rate, 1 for a multiple of states, and 2 beyond that. A
    `remainder` has a factor like N - I - R, which counts people who have no state of their own.
    An equation's term is `own` if it reads the very element that it changes.
    """

    rate: Expr
    loops: tuple[Loop, ...]
    changes: tuple[parts.Term, ...]
    in_flow: bool
    degree: int = 1
    remainder: bool = False
    delayed: bool = False
    own: bool = False


@dataclass(frozen=True)
class Terms:
    """`model` declares all that the terms read, and has no dynamics of its own."""

    model: Model
    terms: tuple[Term, ...]

    def declaring(self, variables: Iterable[Variable], terms: Sequence[Term]) -> Terms:
        model = replace(self.model, variables=(*self.model.variables, *variables))
        return Terms(model, tuple(terms))


@dataclass(frozen=True)
class _Part:
    """A `bare` part is a state or a plain sum of states. `rest` marks the parts of N - I - R.

    `factors` are those that can make it 0. A `damped` part has others that read states, such as
    exp(-I) or a divisor.
    """

    value: Expr
    degree: int = 0
    bare: bool = False
    rest: bool = False
    remainder: bool = False
    delayed: bool = False
    factors: frozenset[object] = frozenset()
    damped: bool = False
    negated: bool = False


_Parts = tuple[_Part, ...]


class _Splitting:
    """Writes an expression as the parts that add up to it. A `let` becomes one for each part."""

    def __init__(self, model: Model) -> None:
        self.added: list[Variable] = []
        self._parts: dict[str, _Parts] = {}
        for variable in model.order:
            self._parts[variable.name] = self._declare(variable)

    def _declare(self, variable: Variable) -> _Parts:
        name = Ref(variable.name)
        if variable.kind not in COMPUTED:
            moves = variable.kind is Kind.STATE
            return (_Part(name, int(moves), bare=moves, factors=frozenset([name] * moves)),)
        pieces = variable.definition
        found = [(at, part) for at, piece in enumerate(pieces) for part in self.of(piece.value)]
        every = tuple(part for _, part in found)
        constant = not any(part.degree for part in every)
        if len(found) == len(pieces) or len(found) > _MOST_PARTS or constant or _bare(every):
            return (replace(_whole(every), value=name),)
        named = []
        for number, (own, part) in enumerate(found):
            label = f"{variable.name}#{number}"
            definition = tuple(
                replace(
                    piece,
                    target=replace(piece.target, name=label),
                    value=part.value if at == own else ZERO,
                )
                for at, piece in enumerate(pieces)
            )
            self.added.append(Variable(label, Kind.LET, definition, variable.axes))
            named.append(replace(part, value=Ref(label)))
        return tuple(named)

    def of(self, expr: Expr) -> _Parts:
        if isinstance(expr, Ref):
            return tuple(
                replace(part, value=replace(cast(Ref, part.value), indices=expr.indices))
                for part in self._parts[expr.name]
            )
        if isinstance(expr, Sum):
            inner = self.of(expr.body)
            return tuple(replace(part, value=Sum(expr.loop, part.value)) for part in inner)
        if not isinstance(expr, Call):
            return (_Part(expr, negated=isinstance(expr, Number) and expr.value < 0),)
        args = [self.of(arg) for arg in expr.args]
        if not any(part.degree for arg in args for part in arg):
            return (_Part(expr, negated=expr.function == "neg"),)
        found = _split(expr, args)
        if 1 < len(found) <= _MOST_PARTS:
            return found
        whole = _whole(found or [_Part(expr, 2), *(part for arg in args for part in arg)])
        if expr.function == "exp" or (expr.function == "pow" and not _whole(args[0]).degree):
            whole = replace(whole, factors=frozenset(), damped=True)
        return (replace(whole, value=expr),)


def _split(expr: Call, args: list[_Parts]) -> _Parts:
    """No parts, for a function that cannot be split."""
    match expr.function:
        case "add":
            return (*args[0], *args[1])
        case "neg":
            return _negated(args[0])
        case "sub" if _is_escape(args[0][-1], args[1]):
            return (*args[0][:-1], _whole([args[0][-1], *_negated(args[1])]))
        case "sub":
            rest = _is_rest(expr.args[0], *args)
            return tuple(replace(part, rest=rest) for part in (*args[0], *_negated(args[1])))
        case "div":
            below = _whole(args[1])
            below = _Part(
                expr.args[1],
                2 * bool(below.degree),
                delayed=below.delayed,
                damped=bool(below.degree),
            )
            return tuple(_combined("div", part, below) for part in args[0])
        case "mul":
            both = all(any(part.degree for part in arg) for arg in args)
            left, right = (_factor(*pair, both) for pair in zip(expr.args, args, strict=True))
            return tuple(_combined("mul", a, b) for a in left for b in right)
        case "if":
            return _branches(expr.args[0], args[1], args[2])
        case "max" if ZERO in expr.args and len(args[0]) + len(args[1]) > 2:
            at = 1 - expr.args.index(ZERO)
            return _branches(call("ge", expr.args[at], 0), args[at], ())
        case "delay":
            return tuple(
                replace(p, value=call("delay", p.value, expr.args[1]), bare=False, delayed=True)
                for p in args[0]
            )
    return ()


def _is_escape(whole: _Part, right: _Parts) -> bool:
    """Whether a difference is like S - S*exp(-I): its parts cancel where a state is 0."""
    plain = not whole.damped and not whole.negated
    return plain and len(right) == 1 and right[0].damped and right[0].factors == whole.factors


def _is_rest(whole: Expr, left: _Parts, right: _Parts) -> bool:
    """Whether a difference is what is left of a whole: N - I and 1 - x/K are, r - a*y is not."""
    if not all(part.degree for part in right):
        return False
    if whole == ONE or all(part.rest for part in left):
        return True
    return len(left) == 1 and (left[0].bare or not left[0].degree) and _bare(right)


def _bare(found: Iterable[_Part]) -> bool:
    return all(part.bare for part in found)


def _negated(found: _Parts) -> _Parts:
    return tuple(
        replace(part, value=negative(part.value), bare=False, negated=not part.negated)
        for part in found
    )


def _branches(test: Expr, taken: _Parts, other: _Parts) -> _Parts:
    sides: list[tuple[_Part, tuple[Expr, Expr]]] = [(part, (part.value, ZERO)) for part in taken]
    sides += [(part, (ZERO, part.value)) for part in other]
    return tuple(
        replace(part, value=call("if", test, *values), bare=False)
        for part, values in sides
        if part.value != ZERO
    )


def _factor(expr: Expr, found: _Parts, by_states: bool) -> _Parts:
    """A bracket such as (beta*S - gamma) is multiplied out; (S + V) and (N - I) are not."""
    remainder = by_states and len(found) > 1 and all(part.rest for part in found)
    if not (remainder or _bare(found)):
        return found
    whole = _whole(found)
    return (replace(whole, value=expr, remainder=remainder or whole.remainder),)


def _combined(function: str, first: _Part, second: _Part) -> _Part:
    return _Part(
        call(function, first.value, second.value),
        min(2, first.degree + second.degree),
        rest=first.rest or second.rest,
        remainder=first.remainder or second.remainder,
        delayed=first.delayed or second.delayed,
        factors=first.factors | second.factors,
        damped=first.damped or second.damped,
        negated=first.negated != second.negated,
    )


def _whole(found: Sequence[_Part]) -> _Part:
    if len(found) == 1:
        return found[0]
    rest, value = all(part.rest for part in found), add_all([part.value for part in found])
    return _Part(
        value,
        max(part.degree for part in found),
        bare=_bare(found),
        remainder=rest or any(part.remainder for part in found),
        delayed=any(part.delayed for part in found),
        factors=frozenset([object()] * any(part.degree for part in found)),
    )


def terms_of(model: Model) -> Terms:
    """Terms that add up to the derivative or, in discrete time, to next x - x."""
    split, terms = _Splitting(model), []
    for flow in model.flows:
        terms += [_term(part, flow.loops, flow.changes, True) for part in split.of(flow.rate)]
    for equation in model.equations:
        target, changes = equation.target, (parts.Term(equation.target),)
        left = (_Part(negative(target), 1),) * model.discrete
        for part in (*split.of(equation.value), *left):
            own = target in walk(part.value)
            terms.append(replace(_term(part, equation.loops, changes, False), own=own))
    variables = {v.name: v for v in (*model.by_name.values(), *split.added)}
    read = [term.rate for term in terms] + [expr for e in model.events for expr in e.timing]
    read += [piece.value for event in model.events for piece in event.assignments]
    used = {v.name for v in model.of_kind(*SETTABLE)}.union(*map(names_in, read))
    pending = list(used)
    while pending:
        variable = variables[pending.pop()]
        fresh = set().union(*(names_in(piece.value) for piece in variable.definition))
        fresh |= {variable.name[len("total(") : -1]} if variable.kind is Kind.TOTAL else set()
        pending += fresh - used
        used |= fresh
    still = replace(
        model,
        variables=tuple(v for v in (*model.variables, *split.added) if v.name in used),
        flows=(),
        equations=(),
        events=(),
        limits=(),
        text="",
    )
    return Terms(still, tuple(term for term in terms if term.rate != Number(0.0)))


def _term(
    part: _Part, loops: tuple[Loop, ...], changes: tuple[parts.Term, ...], in_flow: bool
) -> Term:
    return Term(part.value, loops, changes, in_flow, part.degree, part.remainder, part.delayed)


def params_in(terms: Terms, term: Term) -> frozenset[str]:
    """The params that a term reads, directly or through others."""
    model = terms.model
    used = model.needs(names_in(term.rate), through=(*COMPUTED, Kind.PARAM))
    return frozenset(name for name in used if model.by_name[name].kind is Kind.PARAM)
