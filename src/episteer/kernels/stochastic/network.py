"""A model as a stochastic kernel sees it: a system, and the channels that move its counts."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from episteer.errors import UsageError
from episteer.kernels.enclosing import UNTIL, Encloser
from episteer.kernels.frame import Note
from episteer.kernels.lowering import lower
from episteer.kernels.stochastic import streams
from episteer.kernels.system import Block, Probe, Request, Role, total_size
from episteer.model import structure
from episteer.model.expressions import Expr, Ref
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Flow, Term, total_name

# What a job's arrays must hold besides the model's values. No model can spell these names.
KEYS, STREAM, STEP = "`keys`", "`stream`", "`step`"
# The notes of these kernels, in the columns that the deterministic ones use for theirs.
SHORT, SET_BELOW_ZERO, COARSE = Note.OVERDRAWN, Note.CLAMPED, Note.REGREW


class Enclosed(NamedTuple):
    """A probe, and its bounds over a window of time."""

    probe: Probe
    low: Probe
    high: Probe


class Followed(NamedTuple):
    """A probe that depends on `t`, and the first of its places in an array of results."""

    first: int
    enclosed: Enclosed


class Channels(NamedTuple):
    """One flow. Each turn of its loops is a channel, numbered on from `first`."""

    flow: Flow
    first: int
    takes: tuple[Term, ...]
    changes: tuple[Term, ...]
    enclosed: Enclosed | None  # if the rate depends on t


class Network:
    def __init__(self, model: Model, request: Request) -> None:
        self.clamped = set(model.clamped)
        self.reset = sorted(set_by_events(model) & structure.flow_states(model))
        self.by_head = _leaving_by_head(model)
        # Counts never go below zero here, and integrals are summed between events.
        wanted = request._replace(finals=(*request.finals, *request.integrals), integrals=())
        self.system = system = lower(replace(model, clamped=()), wanted, latching=False)
        if system.looks:
            raise UsageError("runs with chance cannot follow a delay")
        self.integrands = system.finals[len(request.finals) :]
        self.first_integral = system.slots
        system.finals[len(request.finals) :] = map(self._add_integral, self.integrands)
        self._hold(UNTIL.name)
        self._hold(STREAM)
        for name, size in ((KEYS, 2 * streams.ROUNDS), (STEP, 2)):
            offset = len(system.with_role(Role.SHARED))
            system.blocks[name] = Block(name, Role.SHARED, (size,), offset=offset)

        self._encloser = Encloser(system)
        self.channels: list[Channels] = []
        self.size = 0
        for flow in model.flows:
            self._add_channels(flow)
        triggers = [event.trigger for event in system.events if self._is_timed(event.trigger)]
        self.undecided = [Probe(self._encloser.undecided(trigger)) for trigger in triggers]
        self.timed_peaks = self._followed(system.peaks)
        self.timed_onsets = self._followed(system.onsets)
        self.timed_integrands = self._followed(self.integrands)

    @property
    def timed_rates(self) -> list[Followed]:
        return [Followed(each.first, each.enclosed) for each in self.channels if each.enclosed]

    def _is_timed(self, expr: Expr) -> bool:
        # A discrete model has no time between its steps.
        return self.system.dt is None and self._encloser.is_timed(expr)

    def _hold(self, name: str, shape: tuple[int, ...] = ()) -> None:
        block = self.system.blocks[name] = Block(name, Role.HELD, shape, offset=self.system.slots)
        self.system.slots += block.size

    def _add_integral(self, integrand: Probe) -> Probe:
        name = f"#integral {self.system.slots}"
        self._hold(name, tuple(loop.size for loop in integrand.loops))
        return Probe(integrand.ref(name), integrand.loops)

    def _add_channels(self, flow: Flow) -> None:
        rate, changes = Probe(flow.rate, flow.loops), flow.changes
        takes = tuple(Term(term.state, -term.count) for term in changes if term.count < 0)
        if total_name(flow.name) in self.system.blocks:
            changes += (Term(Ref(total_name(flow.name), flow.rate.indices)),)
        enclosed = self._enclosed(rate) if self._is_timed(flow.rate) else None
        self.channels.append(Channels(flow, self.size, takes, changes, enclosed))
        self.size += rate.size

    def _enclosed(self, probe: Probe) -> Enclosed:
        return Enclosed(probe, *(Probe(end, probe.loops) for end in self._encloser.bounds(*probe)))

    def _followed(self, probes: list[Probe]) -> list[Followed]:
        return [
            Followed(total_size(probes[:number]), self._enclosed(probe))
            for number, probe in enumerate(probes)
            if self._is_timed(probe.value)
        ]


def _leaving_by_head(model: Model) -> set[str]:
    """The states whose exits all dwindle with them, unlike a fixed number of doses a day."""
    exits: dict[str, set[str]] = {}
    for flow in model.flows:
        for term in flow.changes:
            if term.count < 0:
                exits.setdefault(term.state.name, set()).add(flow.name)
    return {name for name, flows in exits.items() if flows <= structure.vanishing(model, [name])}
