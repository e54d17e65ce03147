"""What must be said wherever R0 is shown (warnings), and what helps to read it (notes)."""

from __future__ import annotations

import math

import numpy as np

from episteer.analysis.dynamics.digraph import block, period
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import NotApplicable, Snapshot
from episteer.analysis.dynamics.totals import rate_nodes
from episteer.analysis.r0.disease_free import Fate, drift, is_unstable
from episteer.analysis.r0.next_generation import UNDEFINED, Generation, NextGeneration, radius
from episteer.analysis.r0.periodic import Floquet
from episteer.model.expressions import Call, Ref, Time
from episteer.model.parts import Kind
from episteer.text import abridged, date, number, percent, time_span

FAR_ABOVE = 1.05
_FEWEST_PEOPLE = 10
_YEAR = {"day": 365.0, "week": 52.0, "month": 12.0}
_FATES = {
    Fate.UNSETTLED: "the population settles nowhere",
    Fate.EMPTIED: "nobody stays susceptible in the long run",
}


class Caveats:
    """Each `of_` method adds to `warnings` and `notes`. `found` is at the disease-free `state`."""

    def __init__(
        self, system: Snapshot, generations: NextGeneration, state: np.ndarray, found: Generation
    ) -> None:
        self._system, self._generations = system, generations
        self._state, self._found = state, found
        self._start = generations.cleared(system, system.start, recovered=False)
        self.warnings = list(generations.infection.warnings)
        self.notes = list(generations.infection.notes)

    def _number_at(self, state: np.ndarray) -> float:
        try:
            return self._generations.at(self._system, state).number
        except NotApplicable:
            return math.nan

    def of_population(self, fate: Fate) -> None:
        if fate in _FATES:
            self._of_drift(fate)
        else:
            self._of_distance()
        if fate is Fate.SHARES:
            self.notes.append("The population keeps changing in size; R0 is for its final shares.")
        if fate is Fate.RESTS and is_unstable(self._system, self._generations, self._state):
            self.warnings.append(
                "Without infection the population does not stay at the disease-free state, so R0 "
                "need not be the threshold."
            )
        self._of_size()

    def _of_drift(self, fate: Fate) -> None:
        """A change that R0 does not feel is only a note."""
        state, change = self._state, drift(self._system, self._generations, self._state)
        step = 1e-3 * np.abs(state[change != 0]).sum() / (np.abs(change).sum() or 1.0)
        rise = self._number_at(np.maximum(state + step * change, 0.0)) - self._found.number
        if abs(rise) > 1e-9 * self._found.number:
            self.warnings.append(
                f"{_held(fate)}; it {'rises' if rise > 0 else 'falls'} from there."
            )
        else:
            self.notes.append(f"{_held(fate)}.")

    def _of_distance(self) -> None:
        system, generations, start = self._system, self._generations, self._start
        if np.allclose(start, self._state, rtol=1e-3, atol=0):
            return
        if not (now := self._number_at(start)) > FAR_ABOVE * self._found.number:
            return
        hosts, unit = generations.infection.susceptible, system.model.time_unit
        pace = np.abs(drift(system, generations, start)[hosts]).sum() / (system.model.dt or 1.0)
        wait = float(f"{np.abs(start - self._state)[hosts].sum() / pace:.2g}") if pace else 0.0
        years = ", so years away" * (wait > 2 * _YEAR.get(unit, math.inf))
        away = f", which is some {time_span(unit, wait)} off{years}" * bool(wait)
        self.warnings.append(
            f"R0 is for the population as it would settle without infection{away}. For the "
            f"population of the start it is {number(now, 3)}."
        )

    def _of_size(self) -> None:
        """A param that divides the contacts is the population. The states may hold far fewer."""
        system, model, people = self._system, self._system.lagged, self._state.sum()
        divisions = (n for n in rate_nodes(model) if isinstance(n, Call) and n.function == "div")
        below = {node.args[1].name for node in divisions if isinstance(node.args[1], Ref)}
        params = (name for name in below if model.by_name[name].kind is Kind.PARAM)
        sizes = {name: float(system.arrays[name].sum()) for name in params}
        larger = [name for name, size in sizes.items() if size > FAR_ABOVE * people]
        if len(larger) != 1 or people < _FEWEST_PEOPLE:
            return
        factor = sizes[larger[0]] / people
        full = self._number_at(factor * self._state)
        if self._divides(larger[0]) and math.isclose(full, factor * self._found.number):
            self.warnings.append(
                f"R0 is for a population in which {percent(1 / factor)} of {larger[0]} are "
                f"susceptible; among all susceptible it would be {number(full, 3)}."
            )

    def _divides(self, name: str) -> bool:
        """Whether R0 is in inverse proportion to a param, unlike a lifetime that divides deaths."""
        doubled = self._system.with_arrays({name: 2 * self._system.arrays[name]})
        try:
            half = self._generations.at(doubled, self._state).number
        except NotApplicable:
            return False
        return math.isclose(2 * half, self._found.number)

    def of_time(self) -> None:
        model, time = self._system.lagged, self._system.time
        if any(isinstance(node, Time) for node in rate_nodes(model)):
            moment = date(model.time_unit, time) or f"t = {time:g}"
            self.warnings.append(
                f"The rates depend on time; R0 is for those of {moment}, and need not be the "
                "threshold for a whole run."
            )
        if any(event.period is not None for event in model.events):
            self.warnings.append("R0 leaves out the model's repeated events.")

    def of_cycle(self, r0: float, cycle: Floquet) -> None:
        model = self._system.lagged
        if cycle.held:
            self.warnings.append(f"{_held(cycle.fate)}.")
        if len(cycle.rhythm.events) < len(model.events):
            self.warnings.append("R0 is for the model's cycle, without its other events.")
        if r0 < 1 < (now := self._number_at(self._start)):
            self.warnings.append(
                f"R0 is for many cycles of {time_span(model.time_unit, cycle.period)}. With the "
                f"rates and the population of the start it is {number(now, 3)}, so an outbreak can "
                "grow for a while."
            )

    def of_numbers(self, r0: float, herd: float) -> None:
        system, generations, matrix = self._system, self._generations, self._found.matrix
        frozen = matrix if r0 == self._found.number else None
        strains = []
        for strain in generations.infection.strains:
            strains.append(f"({abridged(Shown(system).among(strain), most=3, shown=2)})")
            if frozen is not None:
                own = radius(block(frozen, strain[generations.infected]))
                strains[-1] += f" with {number(own, 4)}"
        if strains:
            self.warnings.append(
                f"Several things spread by contact, and R0 is the largest of theirs: "
                f"{abridged(strains)}. An 'infected' line chooses among them."
            )
        imported = generations.gained @ generations.rates.values(system, self._state)
        if (imported > 1e-14 * system.size).any():
            self.notes.append("Some infections need no infected contact; R0 leaves those out.")
        if (
            matrix is not None
            and matrix.any()
            and period(block(matrix, matrix.any(axis=1)) > 0) == 2
        ):
            both = r0 > 1 and math.isclose(herd, 1 - 1 / r0, rel_tol=1e-6)
            share = f", so protecting one side alone takes {1 - r0**-2:.1%} of it" if both else ""
            self.notes.append(
                "Infection alternates between two sides, as with hosts and vectors. R0 counts each "
                f"passage as a generation; a round trip multiplies cases by {r0**2:.6g}{share}."
            )

    def of_effective(self, effective: float) -> None:
        if self._found.number < 1 and effective > FAR_ABOVE and not self.warnings:
            self.warnings.append(
                "R0 is for a few cases. With those of the start the effective R is above 1, so the "
                "outbreak can grow."
            )

    def of_no_effective(self, reason: NotApplicable) -> None:
        why = reason.message.removeprefix(f"{UNDEFINED}: ")
        self.notes.append(f"There is no effective R at the start: {why}.")


def _held(fate: Fate) -> str:
    return f"Without infection {_FATES[fate]}, so R0 is for the population of the start"
