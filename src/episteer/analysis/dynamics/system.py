"""A model at fixed values, as functions of its states: what every analysis works on."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi
import numpy as np

from episteer.analysis.delays.memory import memories_of, with_memories
from episteer.analysis.dynamics.casadi_form import CasadiForm, beyond_rounding, column
from episteer.analysis.dynamics.digraph import Mask
from episteer.analysis.dynamics.totals import (
    rewritten,
    totals_in,
    with_totals_as_states,
    without_delay,
)
from episteer.errors import ModelError, UsageError
from episteer.model.arrays import flatten
from episteer.model.expressions import Expr, Sum, children
from episteer.model.model import Model, require_model
from episteer.model.moving import with_moving
from episteer.model.parts import COMPUTED, SETTABLE, Kind, Variable
from episteer.model.values import require_finite, starting_values

MAX_STATES = 2_000
MAX_TERMS = 5_000_000
# A larger table enters the graphs as its numbers, so that its zeros cost nothing.
LARGEST_SYMBOLIC_TABLE = 400


class NotApplicable(UsageError):
    """The question has no answer for this model. The message says why."""


class Withheld(NotApplicable):
    """A number was found, and its second route did not confirm it."""


class Compiled:
    """A CasADi matrix that a system can evaluate at any states."""

    def __init__(self, form: CasadiForm, matrix: Any, *extras: Any) -> None:
        self._function = form.function(matrix, extras=extras)
        self._shape = matrix.shape
        self._places = tuple(np.array(part, dtype=int) for part in matrix.sparsity().get_triplet())
        self._own = threading.local()

    def _buffer(self) -> tuple[Any, Any, list[np.ndarray], np.ndarray]:
        """It skips CasADi's conversions, which cost far more than a small model does."""
        if not hasattr(self._own, "buffer"):
            buffer, evaluate = self._function.buffer()
            arguments = [np.zeros(self._function.nnz_in(at)) for at in range(self._function.n_in())]
            for position, argument in enumerate(arguments):
                buffer.set_arg(position, argument.data)
            entries = np.empty(len(self._places[0]))
            buffer.set_res(0, entries.data)
            self._own.buffer = buffer, evaluate, arguments, entries
        return self._own.buffer

    def __call__(self, system: System, states: np.ndarray, *extras: Any) -> np.ndarray:
        _, evaluate, arguments, entries = self._buffer()
        given = (states, 0.0, system.inputs, system.params, system.time, *extras)
        for argument, value in zip(arguments, given, strict=True):
            argument[:] = value
        evaluate()
        result = np.zeros(self._shape)
        result[self._places] = entries
        return result


class Graphs:
    """All that does not depend on the values. `change` is x' or, in discrete time, next x - x."""

    def __init__(self, form: CasadiForm) -> None:
        self.form = form
        self._kept: dict[Any, Any] = {}
        self.dynamics = form.dynamics
        self.switches = column(form.algebra.switches)
        self.change = self.dynamics - form.states if form.model.discrete else self.dynamics
        self.jacobian = form.by_states(self.change)
        self.change_at = Compiled(form, beyond_rounding(self.change))
        self.jacobian_at = Compiled(form, beyond_rounding(self.jacobian))
        self.switches_at = Compiled(form, self.switches)

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @cached_property
    def reads_time(self) -> bool:
        return bool(casadi.depends_on(self.change, self.form.time))

    @cached_property
    def state_switches(self) -> np.ndarray:
        return depending_rows(self.switches, self.form.states)

    @cached_property
    def unread(self) -> np.ndarray:
        read: Mask = dependence(self.switches, self.form.states).any(axis=0)
        read[casadi.sparsify(self.jacobian).sparsity().get_col()] = True
        return ~read

    @cached_property
    def linear(self) -> bool:
        """Whether the change is A x + b, where A and b may depend on anything but the states."""
        curved = casadi.depends_on(self.jacobian, self.form.states)
        return not curved and not self.state_switches.any()


class Snapshot:
    """A model at fixed values and a fixed time, of any size.

    `source` is the model as the user gave it. `lagged` has its stages, and the totals that it
    reads, as states. `model` may have further states, the memories that stand for its delays.
    """

    if TYPE_CHECKING:
        source: Model
        lagged: Model
        arrays: Mapping[str, np.ndarray]
        start: np.ndarray
        time: float

    @property
    def model(self) -> Model:
        return self.lagged

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    @property
    def discrete(self) -> bool:
        return self.model.discrete

    @cached_property
    def size(self) -> float:
        """A typical size of the states."""
        return float(np.abs(self.start).max(initial=0.0)) or 1.0

    @cached_property
    def clamped(self) -> np.ndarray:
        return self.mask(self.model.clamped)

    @cached_property
    def counted(self) -> np.ndarray:
        """The states that count individuals, so that a negative value has no meaning."""
        sides = (term for flow in self.model.flows for term in (*flow.sources, *flow.targets))
        moved = self.mask({term.state.name for term in sides})
        return (moved & (self.start >= 0)) | self.clamped

    def mask(self, variables: Iterable[str]) -> np.ndarray:
        """Which states are elements of `variables`."""
        wanted, states = set(variables), self.model.of_kind(Kind.STATE)
        chosen = np.array([v.name in wanted for v in states], dtype=bool)
        return np.repeat(chosen, [v.size for v in states])

    def named(self, numbers: Iterable[float]) -> dict[str, float]:
        return {name: float(x) + 0.0 for name, x in zip(self.states, numbers, strict=True)}

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Any:
        """With other values for some params or inputs. No other follows them."""
        return replace(self, arrays={**self.arrays, **arrays})  # type: ignore[type-var]

    def arrays_at(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """`arrays` with other states, which may have a column for each of several cases."""
        return {**self.arrays, **by_name(self.model.of_kind(Kind.STATE), states)}


def by_name(variables: Sequence[Variable], numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of `numbers` as an array for each variable, with a last axis of cases."""
    parts = np.split(numbers, np.cumsum([variable.size for variable in variables]))
    return {v.name: x.reshape(*v.shape, -1) for v, x in zip(variables, parts, strict=False)}


@dataclass(frozen=True, eq=False)
class LargeSystem(Snapshot):
    """It has no graphs: `sparse` gives its derivatives."""

    source: Model
    lagged: Model
    arrays: Mapping[str, np.ndarray]
    start: np.ndarray
    time: float


@dataclass(frozen=True, eq=False)
class System(Snapshot):
    source: Model
    lagged: Model
    values: Mapping[str, Any]
    graphs: Graphs
    arrays: Mapping[str, np.ndarray]
    start: np.ndarray
    inputs: np.ndarray
    params: np.ndarray
    time: float = 0.0

    @property
    def model(self) -> Model:
        return self.graphs.form.model

    @cached_property
    def instant(self) -> System:
        """The system in which every lag is 0. It has no memories among its states."""
        if not memories_of(self.model):
            return self
        model = self.lagged.memo("instant", lambda: rewritten(self.lagged, without_delay))
        start = flatten(model, self.arrays_at(self.start), Kind.STATE)[:, 0]
        return replace(self, graphs=_graphs(model, self.arrays), start=start)

    def from_instant(self, numbers: np.ndarray) -> np.ndarray:
        """Numbers for the states of `instant`, in the places of this one's. A memory gets 0."""
        if self.instant is self:
            return numbers
        found = np.zeros(len(self.start), dtype=numbers.dtype)
        found[self.mask(self.lagged.by_name)] = numbers[self.instant.mask(self.model.by_name)]
        return found

    @cached_property
    def sinks(self) -> Mask:
        """The states that nothing reads, such as the dead. They can grow while the others rest."""
        if self.graphs.linear:
            return ~self.jacobian(self.start).any(axis=0)
        return self.graphs.unread

    def change(self, states: np.ndarray) -> np.ndarray:
        if self.discrete:
            # Next x - x would round away what a very large sink gains.
            states = np.where(self.sinks, 0.0, states)
        return self.graphs.change_at(self, states)[:, 0]

    def jacobian(self, states: np.ndarray) -> np.ndarray:
        return self.graphs.jacobian_at(self, states)

    def on_switch(self, states: np.ndarray) -> bool:
        """Whether an `if`, `min`, `max` or the like changes branch exactly at `states`."""
        moving = self.graphs.state_switches
        return bool(moving.any() and (self.graphs.switches_at(self, states)[moving] == 0).any())

    def just_inside(self, states: np.ndarray) -> np.ndarray:
        """`states`, moved off a switch towards larger values, where derivatives are one-sided."""
        if not self.on_switch(states):
            return states
        return states + 1e-12 * np.abs(states) + 1e-100

    def arrays_at(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """With the inputs and params as they are now, which `replace` and `cases` may have set."""
        arrays = super().arrays_at(states)
        for kind, numbers in ((Kind.INPUT, self.inputs), (Kind.PARAM, self.params)):
            known = self.graphs.form.constants
            arrays |= by_name([v for v in self.model.of_kind(kind) if v.name not in known], numbers)
        return arrays

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> System:
        return self.cases({**self.arrays_at(self.start), **arrays}, np.array([self.time]))[0]

    def cases(self, arrays: Mapping[str, np.ndarray], times: np.ndarray) -> list[System]:
        """A system for each case of `arrays`, which starts at that case's states."""
        vectors = (self.graphs.form.vector(arrays, kind) for kind in SETTABLE)
        columns = (np.broadcast_to(vector, (len(vector), len(times))).T for vector in vectors)
        return [
            replace(self, params=params, inputs=inputs, start=states, time=float(time))
            for params, inputs, states, time in zip(*columns, times, strict=True)
        ]

    def with_random_inputs(self, random: np.random.Generator) -> System:
        ranges = input_ranges(self.model, self.inputs)
        return replace(self, inputs=random.uniform(ranges[:, 0], ranges[:, 1]))


def system_of(
    model: Model,
    values: Mapping[str, Any] | None = None,
    time: float | None = None,
    totals: Iterable[str] = (),
) -> System:
    """The model at `values`, with t frozen at `time`, and with `totals` as further states."""
    values, totals = _one_set(model, values), frozenset(totals)
    lagged = _prepared(model, values, totals)
    lagged.memo("tractable", lambda: _require_tractable(lagged))
    prepared = _prepared(model, values, totals, memories=True) if lagged.delays else lagged
    arrays = _finite_start(prepared, values)
    if prepared is not lagged:
        arrays = {**_finite_start(lagged, values), **arrays}
    graphs = _graphs(prepared, arrays)
    states, inputs, params = (graphs.form.vector(arrays, kind)[:, 0] for kind in SETTABLE[::-1])
    time = model.start if time is None else float(time)
    return System(model, lagged, values, graphs, arrays, states, inputs, params, time)


def large_system_of(
    model: Model, values: Mapping[str, Any] | None = None, time: float | None = None
) -> LargeSystem:
    values = _one_set(model, values)
    lagged = _prepared(model, values, frozenset())
    arrays = _finite_start(lagged, values)
    start = flatten(lagged, arrays, Kind.STATE)[:, 0]
    return LargeSystem(model, lagged, arrays, start, model.start if time is None else float(time))


def _one_set(model: Model, values: Mapping[str, Any] | None) -> dict[str, Any]:
    require_model(model)
    if starting_values(model, values).runs is not None:
        raise UsageError("an analysis takes one value for each name, not a batch")
    return dict(values or {})


def _finite_start(model: Model, values: Mapping[str, Any]) -> Mapping[str, np.ndarray]:
    start = starting_values(model, values)
    require_finite(model, start, {v.name for v in model.of_kind(*SETTABLE)})
    return start.arrays


def _prepared(
    model: Model, values: Iterable[str], totals: frozenset[str], memories: bool = False
) -> Model:
    key = (frozenset(values), totals, memories)
    return model.memo(("prepared", *key), lambda: _prepare(model, *key))


def _prepare(
    model: Model, overridden: frozenset[str], totals: frozenset[str], memories: bool
) -> Model:
    moving = with_moving(
        model, [v.name for v in model.of_kind(Kind.INPUT)], _params(model, overridden)
    )
    moving = with_memories(moving) if memories else moving
    rates = [piece.value for piece in moving.equations] + [flow.rate for flow in moving.flows]
    wanted = totals | totals_in(moving, rates)
    return moving.memo(("totals as states", wanted), lambda: with_totals_as_states(moving, wanted))


def _params(model: Model, names: Iterable[str]) -> list[str]:
    """Those of `names` that are params written in terms of others."""
    variables = {name: model.locate(name)[0] for name in sorted(names)}
    return [name for name, v in variables.items() if v.kind is Kind.PARAM and model.reads[v.name]]


def _graphs(model: Model, arrays: Mapping[str, np.ndarray]) -> Graphs:
    large = (v.name for v in model.of_kind(Kind.PARAM) if v.size > LARGEST_SYMBOLIC_TABLE)
    tables = {name: arrays[name] for name in large}
    key = ("graphs", *(hash(table.tobytes()) for table in tables.values()))
    return model.memo(key, lambda: Graphs(CasadiForm(model, tables)))


def _require_tractable(model: Model) -> None:
    computed = [piece for v in model.of_kind(*COMPUTED) for piece in v.definition]
    terms = sum(
        math.prod(loop.size for loop in piece.loops) * _count_terms(piece.value)
        for piece in (*computed, *model.equations)
    )
    states = sum(variable.size for variable in model.of_kind(Kind.STATE))
    if not states:
        raise Intractable("the model has no states, so there is nothing to analyse")
    for count, most, what in ((states, MAX_STATES, "states"), (terms, MAX_TERMS, "terms")):
        if count > most:
            raise TooLarge(f"the model has {count:,} {what}; analysis takes at most {most:,}")


class Intractable(ModelError):
    """The model can be simulated, but its size rules out an analysis."""


class TooLarge(Intractable):
    """Dense matrices are out of reach. R0 and growth do without them."""


def _count_terms(expr: Expr) -> int:
    inner = sum(map(_count_terms, children(expr))) or 1
    return inner * expr.loop.size if isinstance(expr, Sum) else inner


def input_ranges(model: Model, levels: np.ndarray) -> np.ndarray:
    """A finite (low, high) for each input: its declared range, or one around its level."""
    reach = np.abs(levels) + 1.0
    ranges = np.stack([np.minimum(levels, 0.0), levels + reach], axis=1)
    inputs = model.of_kind(Kind.INPUT)
    for row, bounds in enumerate(v.bounds for v in inputs for _ in range(v.size)):
        if bounds is not None:
            ranges[row] = np.where(np.isfinite(bounds), bounds, ranges[row])
    return ranges


def depending_rows(results: Any, symbols: Any) -> Mask:
    """Which entries of the column `results` read one of `symbols`."""
    return dependence(results, symbols).any(axis=1)


def dependence(results: Any, symbols: Any) -> np.ndarray:
    """Whether each of `results` reads each of `symbols`, through a condition or otherwise."""
    found = np.zeros((results.numel(), symbols.numel()), dtype=bool)
    if found.size:
        rows, columns = casadi.jacobian_sparsity(results, symbols).get_triplet()
        found[rows, columns] = True
    return found
