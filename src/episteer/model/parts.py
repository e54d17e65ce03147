"""What a model is made of: groups, variables, flows, events and limits."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from episteer.errors import Span
from episteer.model.expressions import Expr, Index, Loop, Ref, call


class Kind(StrEnum):
    PARAM = "param"
    INPUT = "input"
    STATE = "state"
    LET = "let"
    OUTPUT = "output"
    FLOW = "flow"
    TOTAL = "total"


SETTABLE = (Kind.PARAM, Kind.INPUT, Kind.STATE)
COMPUTED = (Kind.LET, Kind.OUTPUT, Kind.FLOW)


@dataclass(frozen=True, slots=True)
class Group:
    """An index set. `first` is the first label's number when the labels count up by one."""

    name: str
    labels: tuple[str, ...]
    first: int | None = None
    description: str = ""


@dataclass(frozen=True, slots=True)
class Assignment:
    """`target = value`, on every turn of `loops`."""

    target: Ref
    value: Expr
    loops: tuple[Loop, ...] = ()
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    """`values` at rising `times`: `held` until the next, or else joined by straight lines."""

    times: np.ndarray
    values: np.ndarray
    held: bool

    @property
    def slopes(self) -> np.ndarray:
        """From each time on."""
        rises = np.diff(self.values) * (not self.held)
        return np.append(rises / np.diff(self.times), 0.0)

    def at(self, times: np.ndarray) -> np.ndarray:
        if self.held:
            return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]
        return np.interp(times, self.times, self.values)


@dataclass(frozen=True, slots=True)
class Variable:
    """A named number, or an array of them over `axes`.

    `definition` gives every element once. For a param, an input or a state it is the value at the
    start, and each name in it means that name's value at the start. A let that follows a
    `series` has a definition that says the same, only more slowly.
    """

    name: str
    kind: Kind
    definition: tuple[Assignment, ...]
    axes: tuple[Group, ...] = ()
    bounds: tuple[float, float] | None = None
    description: str = ""
    span: Span | None = field(default=None, compare=False, repr=False)
    series: Series | None = None

    @staticmethod
    def scalar(
        name: str,
        kind: Kind,
        value: Expr,
        bounds: tuple[float, float] | None = None,
        description: str = "",
    ) -> Variable:
        definition = (Assignment(Ref(name), value, span=value.span),)
        return Variable(name, kind, definition, (), bounds, description, value.span)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.labels) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def elements(self) -> tuple[str, ...]:
        """The names that results use, such as `I[child]` or `C[child,adult]`, in row order."""
        if not self.axes:
            return (self.name,)
        labels = itertools.product(*(axis.labels for axis in self.axes))
        return tuple(f"{self.name}[{','.join(label)}]" for label in labels)

    def element(self, position: tuple[int, ...]) -> str:
        """The one of `elements` that is at `position` in its groups."""
        labels = (axis.labels[at] for axis, at in zip(self.axes, position, strict=True))
        return f"{self.name}[{','.join(labels)}]"

    def over_all(self) -> tuple[tuple[Loop, ...], Ref]:
        """Loops that visit every element, and the reference to the element visited."""
        loops = tuple(Loop(f"#{axis}", 0, size) for axis, size in enumerate(self.shape))
        return loops, Ref(self.name, tuple(map(Index.along, loops)))


@dataclass(frozen=True, slots=True)
class Term:
    """One side's share of a flow: `count` individuals of a state for each unit of the flow."""

    state: Ref
    count: float = 1.0


@dataclass(frozen=True, slots=True)
class Flow:
    """Who a flow moves. Its rate is the variable of the same name, of kind FLOW.

    That variable has one axis for each of `loops`. A flow that the user left unnamed has a name
    that no user can write, such as `I->R`.
    """

    name: str
    sources: tuple[Term, ...]
    targets: tuple[Term, ...]
    loops: tuple[Loop, ...] = ()

    @property
    def named(self) -> bool:
        return self.name.isidentifier()

    @property
    def rate(self) -> Ref:
        return Ref(self.name, tuple(map(Index.along, self.loops)))

    @property
    def changes(self) -> tuple[Term, ...]:
        """The net change of each state for one unit of the flow; losses are negative."""
        net: dict[Ref, float] = {}
        for sign, side in ((-1, self.sources), (1, self.targets)):
            for term in side:
                net[term.state] = net.get(term.state, 0.0) + sign * term.count
        return tuple(Term(state, count) for state, count in net.items() if count)


@dataclass(frozen=True, slots=True)
class Event:
    """Assignments made together: at the time `trigger` if `timed`, else when it turns true.

    A condition that is true at the start fires there if `fires_at_start`. Events that fall due
    together happen in order, each seeing what the earlier ones did, except that one with
    `sees_trigger_values` computes its right sides before any of them happens.

    A timed event with a `period` happens again after each period, up to and including `last`.
    An event with a `wait` falls due that long after its condition turns true. The wait is
    computed at that moment, and so are the right sides if it `sees_trigger_values`. Unless it is
    `persistent`, it is dropped if the condition turns false before it happens. Of events that are
    due together, the one of the highest `priority` happens first.
    """

    trigger: Expr
    assignments: tuple[Assignment, ...]
    timed: bool = False
    fires_at_start: bool = True
    sees_trigger_values: bool = False
    description: str = ""
    span: Span | None = field(default=None, compare=False, repr=False)
    period: Expr | None = None
    last: Expr | None = None
    wait: Expr | None = None
    priority: Expr | None = None
    persistent: bool = True

    @property
    def timing(self) -> tuple[Expr, ...]:
        """All that decides when it happens."""
        parts = (self.trigger, self.period, self.last, self.wait, self.priority)
        return tuple(part for part in parts if part is not None)


@dataclass(frozen=True, slots=True)
class Limit:
    """`value <= bound` if `upper`, else `value >= bound`. `label` is the text of `value`.

    The bound depends on params only.
    """

    label: str
    value: Expr
    bound: Expr
    upper: bool = True
    description: str = ""
    span: Span | None = field(default=None, compare=False, repr=False)

    @property
    def excess(self) -> Expr:
        """How far the limit is broken: positive when it is."""
        sides = (self.value, self.bound) if self.upper else (self.bound, self.value)
        return call("sub", *sides)

    @property
    def reduction(self) -> Reduction:
        """What gives the number that must keep the bound."""
        return Reduction.PEAK if self.upper else Reduction.LOW

    @property
    def at_horizon(self) -> bool:
        return isinstance(self, HorizonLimit)


@dataclass(frozen=True, slots=True)
class Drift:
    """log(`target`) is a random walk with `sd` for each √unit of time, on every turn of `loops`."""

    target: Ref
    sd: Expr
    loops: tuple[Loop, ...] = ()
    span: Span | None = field(default=None, compare=False, repr=False)


NOISES = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sdlog"),
    "poisson": ("mean",),
    "negbin": ("mean", "size"),
    "binomial": ("n", "p"),
}


@dataclass(frozen=True, slots=True)
class Observation:
    """A data file's `column` is drawn from one of `NOISES`.

    In `args`, `new(...)` is over the report's own interval, or else `over`, and each name in
    `columns` is another column of the file.
    """

    column: str
    noise: str
    args: tuple[Expr, ...]
    over: Expr | None = None
    columns: tuple[str, ...] = ()
    description: str = ""
    span: Span | None = field(default=None, compare=False, repr=False)


class Reduction(StrEnum):
    PEAK = "peak"
    LOW = "low"
    FINAL = "final"
    INTEGRAL = "integral"
    PEAK_TIME = "peak_time"
    ONSET = "onset"


@dataclass(frozen=True, slots=True)
class Measure:
    """One number from a whole run. ONSET is the first time at which `value` is above zero."""

    reduction: Reduction
    value: Expr
    label: str = field(default="", compare=False)


@dataclass(frozen=True, slots=True)
class HorizonLimit(Limit):
    """A limit on the final value or the integral of `value`, which `label` names in full."""

    taken: Reduction = Reduction.FINAL

    @property
    def reduction(self) -> Reduction:
        return self.taken


def total_name(flow: str) -> str:
    return f"total({flow})"


def leaving_name(state: str) -> str:
    return f"leaving({state})"


def stages_name(state: str) -> str:
    return f"stages({state})"


def counted_name(flow: str) -> str:
    """The let that adds the flow's total to the amount that it counts from."""
    return f"counted({flow})"


def spread_name(state: str) -> str:
    """The let with the weights by which a starting value is spread over the stages."""
    return f"spread({state})"


def unspread_name(state: str) -> str:
    """The param that holds such a starting value, once the stages are written out."""
    return f"start(all stages of {state})"
