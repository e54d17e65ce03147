"""Each delay that the rates read, as a hidden state that trails its value.

A memory z of a value v follows z' = (v - z)/T, where T is the mean delay. The model then rests
at the same points as with the true delay, and keeps the same totals. Its modes are different:
`characteristic` has the true ones.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from episteer.errors import ModelError
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Loop,
    Number,
    Ref,
    Sum,
    call,
    is_delay,
    loops_in,
    names_in,
)
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Assignment, Group, Kind, Variable

_POINT, _WINDOW = "delay#", "window#"


class Memory(NamedTuple):
    """The names of a hidden state, its value and its lag. A `window` is the mean over the lag."""

    state: str
    value: str
    lag: str
    window: bool


def _memory(state: str) -> Memory:
    return Memory(state, f"value of {state}", f"lag of {state}", state.startswith(_WINDOW))


def memories_of(model: Model) -> list[Memory]:
    states = (variable.name for variable in model.of_kind(Kind.STATE))
    return [_memory(name) for name in states if name.startswith((_POINT, _WINDOW))]


def as_window(expr: Expr) -> tuple[Ref, Expr] | None:
    """The flow and the length, if `expr` is the amount of a flow over a last stretch of time."""
    match expr:
        case Call("sub", (Ref(name) as total, Call("delay", (same, length, Number(0.0))))):
            if same == total and name.startswith("total("):
                return replace(total, name=name[len("total(") : -1]), length
    return None


def with_memories(model: Model) -> Model:
    """The model with its memories as further states. Delays that no rate reads are left alone."""

    def made() -> Model:
        try:
            return _Rewriting(model, instant=True).model()
        except ModelError:  # A value that reads its own past cannot have a lag of 0.
            return _Rewriting(model, instant=False).model()

    return model.memo("with memories", made) if model.delays else model


class _Rewriting:
    """If `instant`, a delay with a lag of 0 reads as its value."""

    def __init__(self, model: Model, instant: bool) -> None:
        self._model, self._instant = model, instant
        self._known: dict[object, Expr] = {}
        self._variables: list[Variable] = []
        self._equations: list[Assignment] = []

    def model(self) -> Model:
        model = self._model
        read = {flow.name for flow in model.flows}.union(
            *(names_in(piece.value) for piece in model.equations)
        )
        needed = model.needs(read)
        variables = [
            replace(v, definition=self._pieces(v.definition))
            if v.kind in COMPUTED and v.name in needed
            else v
            for v in model.variables
        ]
        equations = self._pieces(model.equations)
        if not self._variables:
            return model
        return replace(
            model,
            variables=(*variables, *self._variables),
            equations=(*equations, *self._equations),
            text="",
        )

    def _pieces(self, pieces: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        return tuple(replace(p, value=self._rewritten(p.value, p.loops)) for p in pieces)

    def _rewritten(self, expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        if (window := as_window(expr)) is not None:
            flow, length = window[0], self._rewritten(window[1], loops)
            mean = self._remembered(_WINDOW, (flow, length, Number(0.0)), loops)
            return call("mul", call("div", length, self._model.dt or 1.0), mean)
        if isinstance(expr, Sum):
            return replace(expr, body=self._rewritten(expr.body, (*loops, expr.loop)))
        if not isinstance(expr, Call):
            return expr
        args = tuple(self._rewritten(arg, loops) for arg in expr.args)
        return self._remembered(_POINT, args, loops) if is_delay(expr) else replace(expr, args=args)

    def _remembered(self, kind: str, args: tuple[Expr, ...], loops: tuple[Loop, ...]) -> Expr:
        used = set().union(*map(loops_in, args))
        loops = tuple({loop.name: loop for loop in loops if loop.name in used}.values())
        if (key := (kind, args, loops)) not in self._known:
            self._known[key] = self._declare(_memory(f"{kind}{len(self._known) + 1}"), args, loops)
        return self._known[key]

    def _declare(self, memory: Memory, args: tuple[Expr, ...], loops: tuple[Loop, ...]) -> Expr:
        axes = tuple(Group(loop.name, tuple(map(str, range(loop.size)))) for loop in loops)
        state, value, lag = (Ref(name, tuple(map(Index.along, loops))) for name in memory[:3])
        definitions = (
            (value, Kind.LET, args[0]),
            (lag, Kind.LET, args[1]),
            (state, Kind.STATE, args[2] if len(args) > 2 else value),
        )
        self._variables += [
            Variable(target.name, kind, (Assignment(target, given, loops),), axes)
            for target, kind, given in definitions
        ]
        dt, lags = self._model.dt, call("gt", lag, 0)
        mean = call("div", call("add", lag, dt or 0), 2) if memory.window else lag
        change = call("div", call("sub", value, state), call("if", lags, mean, dt or 1))
        rate = call("add", state, call("mul", dt, change)) if dt else change
        self._equations.append(Assignment(state, rate, loops))
        return call("if", lags, state, value) if self._instant and not memory.window else state
