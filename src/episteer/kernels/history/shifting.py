"""Rewrites each `delay` into readings of a run's history.

A delay is pushed down to the values that a run stores: delay(beta*S*I, 5) becomes beta times the
past S times the past I. So the history holds only slots, a delayed test is located like any other,
and a delay within a delay is one longer lag.

History is cut into eras by its breaks, where a value or one of its first derivatives jumps. Each
lag has a latch with the era that it looks into, so what it sees is smooth during a step.
"""

from __future__ import annotations

from collections.abc import Collection, Set
from dataclasses import replace
from typing import NamedTuple

from episteer.kernels.rewriting import Rewriter, over
from episteer.kernels.system import Block, Look, Probe, Role, System
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Loop,
    Number,
    Ref,
    Sum,
    Time,
    call,
    is_delay,
    names_in,
    reads_clock,
    rewrite,
    walk,
)
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Assignment
from episteer.model.substitution import combine, substitute

# A time this share of t and the lag before a break counts as at it.
SLACK = 2.0**-48


class _Moment(NamedTuple):
    """`lag` before the present, on each turn of `loops`."""

    lag: Expr
    loops: tuple[Loop, ...]
    era: Ref


class Shifter:
    """Adds blocks to `system`. `changing` are the stored names that can change during a run."""

    def __init__(
        self, model: Model, system: System, rewriter: Rewriter, changing: Collection[str]
    ) -> None:
        self._model, self._system, self._rewriter = model, system, rewriter
        self._changing, self._unfolder = with_computed(model, changing), Unfolder(model)
        self._moments: dict[Probe, _Moment] = {}
        self._blocks: dict[tuple[str, _Moment], str] = {}
        self._elements: dict[tuple[Probe, _Moment], Expr] = {}

    def delay(self, expr: Call, loops: tuple[Loop, ...], outer: _Moment | None = None) -> Expr:
        """The delay `expr` at the moment `outer`, or at present."""
        value, lag, *before = expr.args
        own = self._computed(self._at(lag, loops, outer), loops)
        self._system.lags[over(own, loops)] = None
        self._system.keeps_all |= changes(lag, self._changing)
        total = own if outer is None else self._computed(call("add", outer.lag, own), loops)
        moment = self._moment(over(total, loops))
        past = self._at(value, loops, moment)
        if not before:
            return past
        early = call("and", call("eq", moment.era, 0), call("ne", own, 0))
        return call("if", early, self._at(before[0], loops, outer), past)

    def _computed(self, expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        return self._rewriter.named(self._rewriter.expression(expr, loops), loops)

    def _moment(self, probe: Probe) -> _Moment:
        if probe in self._moments:
            return self._moments[probe]
        (lag, loops), rewriter = probe, self._rewriter
        era = rewriter.named(call("era", Time(), lag), loops, Role.LATCH)
        assert isinstance(era, Ref)
        motion = rewriter.motion(lag)
        glides = motion.time if self._system.stepwise else motion.degree > 0
        self._system.looks.append(Look(era, lag, loops, glides))
        if glides and not self._system.stepwise:
            then = call("sub", Time(), lag)
            slack = call("mul", 2 * SLACK, call("add", call("abs", Time()), lag))
            short = call("sub", call("era start", era), call("add", then, slack))
            rewriter.watch(era, call("sub", then, call("era end", era)), loops)
            rewriter.watch(era, call("if", era, short, -1), loops)
        return self._moments.setdefault(probe, _Moment(lag, loops, era))

    def _at(self, expr: Expr, loops: tuple[Loop, ...], moment: _Moment | None) -> Expr:
        if moment is None:
            return expr
        match expr:
            case Sum():
                return replace(expr, body=self._at(expr.body, (*loops, expr.loop), moment))
            case Call() if is_delay(expr):
                return self.delay(expr, loops, moment)
            case Call():
                return replace(expr, args=tuple([self._at(a, loops, moment) for a in expr.args]))
            case Time():
                start = self._rewriter.named(call("era start", moment.era), loops, Role.LATCH)
                return _unless_instant(moment, expr, call("if", moment.era, _then(moment), start))
            case Ref() if expr.name not in self._changing:
                return expr
            case Ref() if self._model.by_name[expr.name].kind in COMPUTED:
                return self._recomputed(expr, loops, moment)
            case Ref():
                return _unless_instant(moment, expr, self._remembered(expr, loops, moment))
        return expr

    def _remembered(self, ref: Ref, loops: tuple[Loop, ...], moment: _Moment) -> Expr:
        system, rewriter = self._system, self._rewriter
        smooth = not system.stepwise and rewriter.motion(ref).degree > 0
        columns = system.smooth if smooth else system.held
        first = columns.setdefault(ref.name, system.columns(columns))
        column = call("add", first, call("position", ref)) if ref.indices else Number(float(first))
        if not smooth:
            return rewriter.named(call("held", moment.era, column), loops, Role.LATCH)
        piece = rewriter.named(call("piece", moment.era, Time(), moment.lag), loops)
        past = call("past", piece, _then(moment), column)
        return rewriter.named(
            call("max", past, 0) if ref.name in self._model.clamped else past, loops
        )

    def _recomputed(self, ref: Ref, loops: tuple[Loop, ...], moment: _Moment) -> Expr:
        variable = self._model.by_name[ref.name]
        key = over(ref, loops), moment
        # With a lag for each element, the whole group at each lag would be far too much.
        if moment.loops and key not in self._elements and (value := self._unfolder.unfolded(ref)):
            self._elements[key] = self._computed(self._at(value, loops, moment), loops)
        if key in self._elements:
            return self._elements[key]
        leading = tuple(map(Index.along, moment.loops))
        if (ref.name, moment) not in self._blocks:
            name = self._blocks[ref.name, moment] = f"#earlier {len(self._blocks)}"
            pieces = []
            for piece in map(self._unfolder.renamed, variable.definition):
                inner = (*moment.loops, *piece.loops)
                value = self._rewriter.expression(self._at(piece.value, inner, moment), inner)
                pieces.append(Assignment(Ref(name, leading + piece.target.indices), value, inner))
            shape = (*(loop.size for loop in moment.loops), *variable.shape)
            self._rewriter.add(Block(name, Role.COMPUTED, shape, tuple(pieces)))
        return Ref(self._blocks[ref.name, moment], leading + ref.indices)


class Unfolder:
    """Puts definitions in the place of names. Their loops get `mark` and a number."""

    def __init__(self, model: Model, mark: str = "'") -> None:
        self._model, self._mark, self._renamings = model, mark, 0

    def unfolded(self, ref: Ref) -> Expr | None:
        """None unless it is computed, by one formula for all its elements."""
        variable = self._model.by_name[ref.name]
        if variable.kind not in COMPUTED or not _is_plain(variable.definition, ref):
            return None
        piece = self.renamed(variable.definition[0])
        pairs = zip(piece.target.indices, ref.indices, strict=True)
        return substitute(
            piece.value, {a.terms[0][0]: combine(b, Index(-a.offset)) for a, b in pairs}
        )

    def renamed(self, piece: Assignment) -> Assignment:
        """With loops whose names are in use nowhere else."""
        self._renamings += 1
        sums = [node.loop for node in walk(piece.value) if isinstance(node, Sum)]
        names = {
            loop.name: f"{loop.name}{self._mark}{self._renamings}" for loop in (*piece.loops, *sums)
        }
        turn = {old: Index(0, ((new, 1),)) for old, new in names.items()}

        def renamed(loop: Loop) -> Loop:
            return replace(loop, name=names[loop.name])

        target, value = substitute(piece.target, turn), substitute(piece.value, turn)
        assert isinstance(target, Ref)
        value = rewrite(
            value, lambda x: replace(x, loop=renamed(x.loop)) if isinstance(x, Sum) else x
        )
        return Assignment(target, value, tuple(map(renamed, piece.loops)))


def changes(expr: Expr, changing: Set[str]) -> bool:
    return any(map(reads_clock, walk(expr))) or not changing.isdisjoint(names_in(expr))


def with_computed(model: Model, changing: Collection[str]) -> set[str]:
    """Those stored names, and the computed ones that change with them or with time."""
    found = set(changing)
    for variable in model.order:
        if variable.kind in COMPUTED and any(changes(p.value, found) for p in variable.definition):
            found.add(variable.name)
    return found


def _then(moment: _Moment) -> Expr:
    return call("sub", Time(), moment.lag)


def _unless_instant(moment: _Moment, present: Expr, past: Expr) -> Expr:
    """With a lag of 0, the value is not in the history yet."""
    if isinstance(moment.lag, Number):
        return past if moment.lag.value else present
    return call("if", call("eq", moment.lag, 0), present, past)


def _is_plain(definition: tuple[Assignment, ...], ref: Ref) -> bool:
    """Whether there is one piece, with a loop for each axis, and no index is looked up."""
    piece, indices = definition[0], definition[0].target.indices
    along = sorted(index.terms for index in indices) == sorted(((x.name, 1),) for x in piece.loops)
    direct = all(index.lookup is None for index in ref.indices)
    return len(definition) == 1 and along and direct
