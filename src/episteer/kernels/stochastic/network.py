"""A model as a stochastic kernel sees it: a system, and the channels that move its counts."""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from episteer.kernels.enclosing import UNTIL, Encloser
from episteer.kernels.frame import Note
from episteer.kernels.stochastic.drift import lower_with_luck
from episteer.kernels.stochastic.followers import Finder, Follower
from episteer.kernels.stochastic.lines import BEFORES, LAGS, TABLES, Lines
from episteer.kernels.system import Probe, Request, total_size
from episteer.model import structure
from episteer.model.expressions import Expr, Ref, call, names_in
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.partials import ZERO
from episteer.model.parts import Assignment, Flow, Kind, Term, total_name

# What a job's arrays must hold besides the model's values and its luck.
STEP = "`step`"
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


class _Rest(Flow):
    """A flow whose own channel has only what its followers leave of its rate."""

    @property
    def rate(self) -> Ref:
        return replace(super().rate, name=f"#rest {self.name}")


class Network:
    def __init__(self, model: Model, request: Request) -> None:
        self.clamped = set(model.clamped)
        self.reset = sorted(set_by_events(model) & structure.flow_states(model))
        followers, model, idle = _without_followers(model, request)
        self.by_head = _leaving_by_head(model, idle)
        homes = {term.state.name for x in followers for term in x.flow.changes if term.count < 0}
        exits = [(flow, x) for flow in model.flows if flow.name not in idle for x in flow.changes]
        rivals = [(flow, x) for flow, x in exits if x.count < 0 and x.state.name in homes]
        shares = [Probe(follower.share, follower.loops) for follower in followers]
        hazards = [Probe(_hazard(flow, term), flow.loops) for flow, term in rivals]
        # Counts never go below zero here, and integrals are summed between events.
        wanted = request._replace(
            finals=(*request.finals, *shares, *hazards, *request.integrals),
            integrals=(),
            totals=(
                *request.totals,
                *(total_name(r.name) for x in followers for r, _ in x.sources),
            ),
        )
        self.system = system = lower_with_luck(replace(model, clamped=()), wanted, latching=False)
        added = system.finals[len(request.finals) :]
        self.shares, self.integrands = added[: len(shares)], added[len(shares) :]
        self.first_integral = system.slots
        integrals = list(map(self._add_integral, self.integrands))
        system.finals[len(request.finals) :] = integrals[len(hazards) :]
        self.lines = None
        if followers:
            firsts = accumulate((probe.size for probe in hazards), initial=self.first_integral)
            numbered = [(*rival, first) for rival, first in zip(rivals, firsts, strict=False)]
            self.lines = Lines(model, system, followers, numbered)
            self._hold_lines(self.lines)
        self.system.hold(UNTIL.name)
        self.system.share(STEP, 2)

        self._encloser = Encloser(system)
        self.channels: list[Channels] = []
        self.size = 0
        for flow in model.flows:
            self._add_channels(flow)
        triggers = [event.trigger for event in system.events if self._is_timed(event.trigger)]
        self.undecided = [Probe(self._encloser.undecided(trigger)) for trigger in triggers]
        deciding = [names_in(event.trigger) for event in system.events]
        self.driving_looks = system.looks_for({f.rate.name for f in model.flows}.union(*deciding))
        self.timed_peaks = self._followed(system.peaks)
        self.timed_onsets = self._followed(system.onsets)
        self.timed_integrands = self._followed(self.integrands)

    @property
    def timed_rates(self) -> list[Followed]:
        return [Followed(each.first, each.enclosed) for each in self.channels if each.enclosed]

    def _is_timed(self, expr: Expr) -> bool:
        # A discrete model has no time between its steps.
        return self.system.dt is None and self._encloser.is_timed(expr)

    def _hold_lines(self, lines: Lines) -> None:
        """All that `queues` keeps outside its rings."""
        self.system.share(TABLES, len(lines.numbers))
        for name in (LAGS, "#cursors"):
            self.system.hold(name, (lines.exits,))
        for name in (BEFORES, "#entered", "#waiting", "#exposure", "#hazards", "#last hazards"):
            self.system.hold(name, (lines.count,))
        self.system.hold("#next exit")
        self.system.hold("#line draws")

    def _add_integral(self, integrand: Probe) -> Probe:
        name = f"#integral {self.system.slots}"
        self.system.hold(name, tuple(loop.size for loop in integrand.loops))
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


def _without_followers(model: Model, request: Request) -> tuple[list[Follower], Model, set[str]]:
    """The followers, the model without them, and the flows of which nothing else is left."""
    if not model.delays:
        return [], model, set()
    stored = {variable.name for variable in model.of_kind(Kind.STATE, Kind.TOTAL)}
    finder = Finder(model, {*stored, *set_by_events(model), *request.scheduled})
    followers, flows, variables, idle = [], [], list(model.variables), set()
    for flow in model.flows:
        found, rest = finder.split(flow)
        if found:
            flow = _Rest(flow.name, flow.sources, flow.targets, flow.loops)
            definition = (Assignment(flow.rate, rest, flow.loops),)
            whole = model.by_name[flow.name]
            variables.append(
                replace(whole, name=flow.rate.name, kind=Kind.LET, definition=definition)
            )
            idle |= {flow.name} if rest == ZERO else set()
        followers += found
        flows.append(flow)
    return followers, replace(model, variables=tuple(variables), flows=tuple(flows)), idle


def _hazard(flow: Flow, term: Term) -> Expr:
    """Of leaving the term's state by this flow, for each individual in it."""
    each = call("div", call("mul", -term.count, flow.rate), term.state)
    return call("if", call("ge", term.state, -term.count), each, 0)


def _leaving_by_head(model: Model, idle: set[str]) -> set[str]:
    """The states whose exits all dwindle with them, unlike a fixed number of doses a day."""
    exits: dict[str, set[str]] = {}
    for flow in model.flows:
        for term in flow.changes:
            if term.count < 0 and flow.name not in idle:
                exits.setdefault(term.state.name, set()).add(flow.name)
    return {name for name, flows in exits.items() if flows <= structure.vanishing(model, [name])}
