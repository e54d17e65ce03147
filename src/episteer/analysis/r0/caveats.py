"""What must be said wherever R0 is shown (warnings), and what helps to read it (notes)."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from episteer.analysis.dynamics.digraph import block, period
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import NotApplicable, Snapshot
from episteer.analysis.r0.disease_free import Fate, drift, is_unstable
from episteer.analysis.r0.next_generation import Generation, NextGeneration, radius
from episteer.model.expressions import Call, Ref, Time, names_in, walk
from episteer.model.parts import COMPUTED, Kind
from episteer.text import abridged, number, percent, time_span

FAR_ABOVE = 1.05
_FEWEST_PEOPLE = 10
_YEAR = {"day": 365.0, "week": 52.0, "month": 12.0, "year": 1.0}
FATES = {
    Fate.UNSETTLED: "Without infection the population settles nowhere, so R0 is for the population "
    "of the start",
    Fate.EMPTIED: "Without infection nobody stays susceptible in the long run, so R0 is for the "
    "population of the start",
}


class Caveats:
    def __init__(
        self, system: Snapshot, generations: NextGeneration, state: np.ndarray, found: Generation
    ) -> None:
        self._system, self._generations, self._state, self._found = (
            system,
            generations,
            state,
            found,
        )
        terms = generations.immunity.terms
        self._model, rates = terms.model, [term.rate for term in terms.terms]
        used = (
            self._model.by_name[n] for n in self._model.needs(set().union(*map(names_in, rates)))
        )
        rates += [piece.value for v in used if v.kind in COMPUTED for piece in v.definition]
        self._nodes = [node for rate in rates for node in walk(rate)]

    def _number_at(self, state: np.ndarray) -> float:
        try:
            return self._generations.at(self._system, state).number
        except NotApplicable:
            return math.nan

    def of_population(self, fate: Fate) -> tuple[list[str], list[str]]:
        """Notes and warnings on the disease-free state. One that R0 does not feel is a note."""
        system, generations, state = self._system, self._generations, self._state
        if fate is Fate.SHARES:
            note = "The population keeps changing in size; R0 is for the shares that it tends to."
            return [note], list(self._far_off())
        if fate is Fate.RESTS:
            cycling = (
                "Without infection the population does not stay at the disease-free state, so R0 "
                "need not be the threshold."
            )
            return [], [*self._far_off(), *[cycling] * is_unstable(system, generations, state)]
        change = drift(system, generations, state)
        moving = change != 0
        step = 1e-3 * np.abs(state[moving]).sum() / np.abs(change).sum() if moving.any() else 0.0
        rise = self._number_at(np.maximum(state + step * change, 0.0)) / self._found.number - 1
        if not abs(rise) > 1e-9:
            return [f"{FATES[fate]}."], []
        return [], [f"{FATES[fate]}; it {'rises' if rise > 0 else 'falls'} from there."]

    def _far_off(self) -> Iterator[str]:
        system, generations = self._system, self._generations
        start = generations.cleared(system, system.start, recovered=False)
        if np.allclose(start, self._state, rtol=1e-3, atol=0):
            return
        now = self._number_at(start)
        if not now > FAR_ABOVE * self._found.number:
            return
        hosts = generations.infection.susceptible
        pace = np.abs(drift(system, generations, start)[hosts]).sum() / (system.model.dt or 1.0)
        wait = float(f"{np.abs(start - self._state)[hosts].sum() / pace:.2g}") if pace else 0.0
        unit = system.model.time_unit
        years = ", so years away" * (wait > 2 * _YEAR.get(unit, math.inf) and unit != "year")
        away = f", which is some {time_span(unit, wait)} off{years}" * bool(wait)
        yield (
            f"R0 is for the population as it would settle without infection{away}. For the "
            f"population of the start it is {number(now, 3)}."
        )

    def of_size(self, r0: float) -> Iterator[str]:
        """A param that divides the contacts is the population. The states may hold far fewer."""
        system, model, people = self._system, self._model, self._state.sum()
        divisions = (n for n in self._nodes if isinstance(n, Call) and n.function == "div")
        below = {n.args[1].name for n in divisions if isinstance(n.args[1], Ref)}
        every = (name for name in below if model.by_name[name].kind is Kind.PARAM)
        sizes = {name: float(system.arrays[name].sum()) for name in every if name in system.arrays}
        larger = [name for name, size in sizes.items() if size > FAR_ABOVE * people]
        if len(larger) != 1 or people < _FEWEST_PEOPLE:
            return
        factor = sizes[larger[0]] / people
        full = self._number_at(factor * self._state) / self._found.number
        if math.isclose(full, factor, rel_tol=1e-6):
            yield (
                f"R0 is for a population in which {percent(1 / factor)} of {larger[0]} are "
                f"susceptible; among all susceptible it would be {number(r0 * factor, 3)}."
            )

    def of_time(self) -> Iterator[str]:
        if any(isinstance(node, Time) for node in self._nodes):
            yield (
                f"The rates depend on time; R0 is for those of t = {self._system.time:g}, and need "
                "not be the threshold for a whole run."
            )

    def of_cycle(self, r0: float, period: float, others: bool) -> Iterator[str]:
        """A single outbreak can be over before the cycle has had its say."""
        system, generations = self._system, self._generations
        if others:
            yield "R0 is for the seasons and repeated events, without the model's other events."
        now = self._number_at(generations.cleared(system, system.start, recovered=False))
        if r0 < 1 < now:
            cycle = time_span(system.model.time_unit, period)
            yield (
                f"R0 is for many cycles of {cycle}. With the rates and the population of the start "
                f"it is {number(now, 3)}, so an outbreak can grow for a while."
            )

    def of_strains(self) -> Iterator[str]:
        generations, matrix = self._generations, self._found.matrix
        listed = []
        for strain in generations.infection.strains:
            own = (
                ""
                if matrix is None
                else f" with {number(radius(block(matrix, strain[generations.infected])), 4)}"
            )
            listed.append(f"({abridged(Shown(self._system).among(strain), most=3, shown=2)}){own}")
        if listed:
            yield (
                f"Several things spread by contact, and R0 is the largest of theirs: "
                f"{abridged(listed)}. An 'infected' line chooses among them."
            )

    def notes(self, r0: float, herd: float) -> Iterator[str]:
        generations, matrix = self._generations, self._found.matrix
        if (
            generations.gained @ generations.rates.values(self._system, self._state)
            > 1e-14 * self._system.size
        ).any():
            yield "Some infections need no infected contact; R0 leaves those out."
        if matrix is None or not r0 > 0:
            return
        if period(block(matrix, matrix.any(axis=1)) > 0) == 2:
            both = math.isclose(herd, 1 - 1 / r0, rel_tol=1e-6)
            share = f", so protecting one side alone takes {1 - 1 / r0**2:.1%} of it" * both
            yield (
                "Infection alternates between two sides, as with hosts and vectors. R0 counts each "
                f"passage as a generation; a round trip multiplies cases by {r0**2:.6g}{share}."
            )
