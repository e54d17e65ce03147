"""A model as a kernel sees it: numbered slots, and formulas with every switch made explicit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from episteer.model.expressions import Call, Expr, Index, Loop, Ref, names_in, walk
from episteer.model.parts import Assignment, Event


class Probe(NamedTuple):
    """An expression, on every turn of `loops`."""

    value: Expr
    loops: tuple[Loop, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(loop.size for loop in self.loops)

    def ref(self, name: str) -> Ref:
        """Its element in the block `name`, which has an axis for each loop."""
        return Ref(name, tuple(map(Index.along, self.loops)))

    def block(self, name: str, role: Role) -> Block:
        shape = tuple(loop.size for loop in self.loops)
        return Block(name, role, shape, (Assignment(self.ref(name), self.value, self.loops),))


class Request(NamedTuple):
    """What a kernel must deliver besides the states, and which array params differ by run.

    `totals` names running totals, and also variables with a `delay`: no row shows what either
    is, unless the kernel records it. `rows` are further expressions to record, under `row_name`.
    """

    peaks: tuple[Probe, ...] = ()
    onsets: tuple[Probe, ...] = ()
    finals: tuple[Probe, ...] = ()
    integrals: tuple[Probe, ...] = ()
    totals: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()
    scheduled: tuple[str, ...] = ()
    rows: tuple[Probe, ...] = ()

    def __hash__(self) -> int:
        """Looked up on every run, so it leaves the expression trees to the test for equality."""
        return hash((*map(len, self), self.totals, self.varying))


def row_name(number: int) -> str:
    return f"#row {number}"


class Role(Enum):
    MOVING = auto()  # advanced by the solver
    HELD = auto()  # constant during a step, with a value for each lane
    SHARED = auto()  # an array param that all runs have in common
    COMPUTED = auto()
    LATCH = auto()  # a test or a rounding, computed between steps and held during them


@dataclass
class Block:
    """A variable's place and formula. With `adds`, the pieces are summed from zero."""

    name: str
    role: Role
    shape: tuple[int, ...]
    pieces: tuple[Assignment, ...] = ()
    adds: bool = False
    offset: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def reads(self) -> set[str]:
        return set().union(*(names_in(piece.value) for piece in self.pieces))


class Traits(NamedTuple):
    """How the solver treats a moving block."""

    read: bool = False  # some rate depends on it
    counts: bool = False  # it has flows, so a negative value is worth a warning
    clamped: bool = False
    self_feeding: bool = False


class Gap(NamedTuple):
    """Positive once `latch` is out of date."""

    probe: Probe
    latch: Ref


class Timer(NamedTuple):
    """A time at which a test on `t` changes, or just after which it does."""

    probe: Probe
    just_after: bool


class Look(NamedTuple):
    """A look back by `lag` on each turn of `loops`, into the era that the latch `era` holds."""

    era: Ref
    lag: Expr
    loops: tuple[Loop, ...]
    glides: bool  # the lag changes during a step


@dataclass
class System:
    """`blocks` is in an order in which they can be computed.

    Moving blocks come first among a lane's slots, then held blocks that events set, then room
    for `rows`, the other held blocks and latches. The first `carried` slots are what a row of
    results holds.
    """

    dt: float | None
    blocks: dict[str, Block] = field(default_factory=dict)
    traits: dict[str, Traits] = field(default_factory=dict)
    # For each moving block that changes, the block with its derivative or its next value.
    rates: dict[str, str] = field(default_factory=dict)
    # For each clamped block, positive while the clamp makes up for what flows take.
    shortfalls: dict[str, Probe] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    timers: list[Timer] = field(default_factory=list)
    peaks: list[Probe] = field(default_factory=list)
    onsets: list[Probe] = field(default_factory=list)
    finals: list[Probe] = field(default_factory=list)
    # Watched expressions that a polynomial through the step does not give exactly.
    curved: set[Probe] = field(default_factory=set)
    forced: bool = False  # something depends on t other than through a switch
    stepwise: bool = False  # the slots change only by jumps
    # What `delay` needs. There are `looks` if it is used at all, and `lags` are as written.
    looks: list[Look] = field(default_factory=list)
    lags: dict[Probe, None] = field(default_factory=dict)
    keeps_all: bool = False  # a lag may grow, so no history can be let go
    # The first column of each remembered block, among those that move smoothly or only jump.
    smooth: dict[str, int] = field(default_factory=dict)
    held: dict[str, int] = field(default_factory=dict)
    drained: list[str] = field(default_factory=list)  # states that a delayed flow can empty
    rows: dict[str, Probe] = field(default_factory=dict)
    moving: int = 0
    carried: int = 0
    slots: int = 0
    work: int = 0  # roughly, the operations in one evaluation of the rates
    # The kernel's function that empties and fills all lanes at once, if runs can be paused.
    pausing: str = ""

    @cached_property
    def stored(self) -> list[Block]:
        """The blocks whose starting values come from the model."""
        blocks = self.with_role(Role.MOVING, Role.HELD, Role.SHARED)
        return [block for block in blocks if not block.name.startswith("#")]

    @cached_property
    def probe_sizes(self) -> tuple[int, int, int]:
        """How many peaks, onsets and final values there are."""
        return total_size(self.peaks), total_size(self.onsets), total_size(self.finals)

    @cached_property
    def places(self) -> dict[str, tuple[int, tuple[int, ...]]]:
        """The first slot and the shape of all that a row holds."""
        blocks = self.with_role(Role.MOVING, Role.HELD)
        places = {b.name: (b.offset, b.shape) for b in blocks if b.offset < self.carried}
        first = self.carried - total_size(self.rows.values())
        for name, probe in self.rows.items():
            places[name] = first, tuple(loop.size for loop in probe.loops)
            first += probe.size
        return places

    def hold(self, name: str, shape: tuple[int, ...] = ()) -> None:
        """Add slots after all others."""
        block = self.blocks[name] = Block(name, Role.HELD, shape, offset=self.slots)
        self.slots += block.size

    def share(self, name: str, size: int) -> None:
        offset = len(self.with_role(Role.SHARED))
        self.blocks[name] = Block(name, Role.SHARED, (size,), offset=offset)

    def columns(self, remembered: Iterable[str]) -> int:
        return sum(self.blocks[name].size for name in remembered)

    def looks_for(self, names: Iterable[str]) -> list[Look]:
        used = self.needs(names, through_latches=True)
        return [look for look in self.looks if look.era.name in used]

    @cached_property
    def has_corners(self) -> bool:
        """Whether the rates use min, max or abs, where an error estimate can be far too low."""
        blocks = (self.blocks[name] for name in self.needs(self.rates.values()))
        pieces = (
            piece for block in blocks if block.role is Role.COMPUTED for piece in block.pieces
        )
        nodes = (node for piece in pieces for node in walk(piece.value))
        return any(isinstance(x, Call) and x.function in ("min", "max", "abs") for x in nodes)

    def with_role(self, *roles: Role) -> list[Block]:
        return [block for block in self.blocks.values() if block.role in roles]

    def needs(self, names: Iterable[str], through_latches: bool = False) -> set[str]:
        found = set(names)
        pending = list(found)
        while pending:
            block = self.blocks[pending.pop()]
            if block.role is Role.COMPUTED or (through_latches and block.role is Role.LATCH):
                fresh = block.reads - found
                found |= fresh
                pending.extend(fresh)
        return found

    def stretches(self, *names: str) -> Iterator[tuple[int, int, Traits]]:
        """Ranges of moving slots within which the traits called `names` are the same."""
        start, current = 0, None
        for block in self.with_role(Role.MOVING):
            traits = Traits(**{name: getattr(self.traits[block.name], name) for name in names})
            if current is not None and traits != current:
                yield start, block.offset, current
                start = block.offset
            current = traits
        if current is not None:
            yield start, self.moving, current


def total_size(probes: Iterable[Probe]) -> int:
    return sum(probe.size for probe in probes)
