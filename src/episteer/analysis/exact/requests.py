"""What an analysis asks of the symbolic worker, and what it makes of the answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.casadi_form import jacobian
from episteer.analysis.dynamics.system import NotApplicable
from episteer.analysis.equilibria.search import Search
from episteer.analysis.equilibria.stability import Equilibria, Equilibrium
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.exact.messages import Branch, Rest, Tape
from episteer.analysis.exact.process import Failure, Job
from episteer.analysis.exact.tapes import rest_of, slots_of, tape_of
from episteer.analysis.linear.transfer import MOST_EXACT_STATES, Channel
from episteer.analysis.r0.next_generation import next_generation

MOST_SYMBOLIC_STATES = 30
_MOST_CERTIFIED_STATES = 12
EXACT_TRANSFER = "exact transfer"
FORMULAS = ("equations", "jacobian", "r0", "linear", "transfer", "equilibria")


class Requests:
    """The jobs for one analysis, the quickest first. `refused` has those that cannot be asked."""

    def __init__(self, steady: SteadyStates, channel: Channel | None, symbolic: bool) -> None:
        self._steady, self._system, self._channel = steady, steady.system, channel
        self._letter = "z" if steady.system.discrete else "s"
        self.jobs: dict[str, Job] = {}
        self.refused: dict[str, Failure] = {}
        if channel is not None and len(channel.numbers) <= MOST_EXACT_STATES + 1:
            self._add(EXACT_TRANSFER, self._exact_transfer)
        if symbolic and memories_of(steady.system.model):
            self.refused, symbolic = (
                dict.fromkeys(FORMULAS, Failure("the model has a delay")),
                False,
            )
        makers = (self._equations, self._jacobian, self._r0, self._linear, self._transfer)
        for part, make in zip(FORMULAS, makers, strict=False) if symbolic else ():
            self._add(part, make, for_formulas=True)
        found = steady.equilibria
        if found and not found.complete and len(self._system.start) <= _MOST_CERTIFIED_STATES:
            for number, search in enumerate(steady.searches):
                self._add(
                    _certificate(number),
                    lambda search=search: self._rest("jobs:rest_branches", search),
                )
        if found and symbolic:
            search = steady.searches[bool(found.partial)]
            self._add("equilibria", lambda: self._rest("formulas:equilibria", search), True)

    def _add(self, part: str, make: Callable[..., Job | None], for_formulas: bool = False) -> None:
        try:
            if for_formulas and len(self._system.start) > MOST_SYMBOLIC_STATES:
                raise NotApplicable(
                    f"formulas are for models of up to {MOST_SYMBOLIC_STATES} states"
                )
            if (job := make()) is not None:
                self.jobs[part] = job
        except NotApplicable as reason:
            self.refused[part] = Failure(str(reason))

    def _tape(self, matrix: Any) -> Tape:
        return tape_of(self._system, matrix)

    @cached_property
    def _slopes(self) -> tuple[Tape, Tape]:
        form, dynamics = self._system.graphs.form, self._system.graphs.dynamics
        return self._tape(jacobian(dynamics, form.states)), self._tape(
            jacobian(dynamics, form.inputs)
        )

    def _equations(self) -> Job | None:
        system = self._system
        if system.graphs.switches.numel():
            return None
        args = (slots_of(system, system.start), self._tape(system.graphs.dynamics), system.discrete)
        return Job("formulas:equations", args)

    def _jacobian(self) -> Job | None:
        if self._system.graphs.linear and not self._system.model.inputs:
            return None
        return Job(
            "formulas:jacobians", (slots_of(self._system, self._steady.point), *self._slopes)
        )

    def _free_of_disease(self, point: np.ndarray) -> Rest | None:
        """The equations that make `point` a formula, if it is the disease-free state."""
        steady, system = self._steady, self._system
        free = steady.disease_free
        if steady.infected is None or free is None or not np.array_equal(point, free):
            return None
        change = system.graphs.change - next_generation(system).infection.gains
        moving = ~steady.infected & ~system.sinks
        return rest_of(system, change, moving, steady.searches[0].totals, point)

    def _r0(self) -> Job | None:
        steady, system = self._steady, self._system
        if steady.reproduction is None or steady.reproduction.period or steady.disease_free is None:
            return None
        generations, point = next_generation(system), steady.disease_free
        own = np.flatnonzero(generations.infected).tolist()
        new = jacobian(generations.infection.gains, system.graphs.form.states)[own, own]
        tapes = (self._tape(new), self._tape(system.graphs.jacobian[own, own]))
        args = (
            slots_of(system, point),
            self._free_of_disease(point),
            *tapes,
            steady.reproduction.r0,
        )
        return Job("formulas:reproduction", args)

    def _linear(self) -> Job:
        point = self._steady.point
        args = (slots_of(self._system, point), self._free_of_disease(point), *self._slopes)
        return Job("formulas:linear_form", (*args, self._letter))

    def _exact_transfer(self) -> Job | None:
        channel = self._channel
        if channel is None:
            return None
        return Job(
            "jobs:transfer",
            (
                slots_of(channel.system, channel.point),
                tape_of(channel.system, channel.graph),
                channel.shifted,
            ),
        )

    def _transfer(self) -> Job | None:
        channel = self._channel
        if channel is None:
            return None
        slots = slots_of(channel.system, channel.point)
        same = slots.names == slots_of(self._system, self._steady.point).names
        rest = self._free_of_disease(channel.point) if same else None
        tape = tape_of(channel.system, channel.graph)
        return Job("formulas:transfer", (slots, rest, tape, channel.shifted, self._letter))

    def _rest(self, function: str, search: Search) -> Job:
        system = self._system
        if system.graphs.state_switches.any() or overdrawn(system).any():
            raise NotApplicable("the rates have branches, or a clamp can act")
        # The search holds sinks at their start, and nothing reads them.
        rest = rest_of(system, system.graphs.change, search.moving, search.totals, system.start)
        return Job(function, (slots_of(system, system.start), rest))


def _certificate(number: int) -> str:
    return f"certificate {number}"


def certified(steady: SteadyStates, answers: Mapping[str, Any]) -> Equilibria | None:
    """The equilibria with any that the search missed, marked complete if they cover every case."""
    found = steady.equilibria
    if found is None or found.complete:
        return found
    cases = [answers.get(_certificate(number)) for number in range(len(steady.searches))]
    if any(not isinstance(case, list) for case in cases):
        return found
    branches = [branch for case in cases for branch in case or () if _is_meaningful(steady, branch)]
    missed = [branch for branch in branches if not _is_listed(steady, branch, found)]
    if missed:
        start = steady.system.start
        hints = [np.array([b.fixed.get(at, x) for at, x in enumerate(start)]) for b in missed]
        found = steady.attempt("equilibria", lambda: steady.search(hints)) or found
    return replace(found, complete=all(_is_listed(steady, branch, found) for branch in branches))


def _is_meaningful(steady: SteadyStates, branch: Branch) -> bool:
    counted = steady.system.counted | (steady.infected is not None)
    return not any(value < 0 and counted[state] for state, value in branch.fixed.items())


def _is_listed(steady: SteadyStates, branch: Branch, found: Equilibria) -> bool:
    lists = zip(steady.searches, (found.whole, found.partial), strict=False)
    return any(_covers(e, search.moving, branch) for search, listed in lists for e in listed)


def _covers(equilibrium: Equilibrium, moving: np.ndarray, branch: Branch) -> bool:
    """Whether the branch has the equilibrium's value wherever that has a single one."""
    single = [at for at in branch.solved if moving[at] and not equilibrium.varying[at]]
    theirs = [branch.fixed.get(at, np.nan) for at in single]
    ours = equilibrium.point[single]
    return branch.dimension <= equilibrium.dimension and np.allclose(theirs, ours, 1e-6, 0.0)
