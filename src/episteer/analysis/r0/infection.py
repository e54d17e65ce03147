"""Which states are infected, which terms are new infections, and who was susceptible before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi
import numpy as np

from episteer.analysis.dynamics.casadi_form import column
from episteer.analysis.dynamics.digraph import Mask, classes, downstream, upstream
from episteer.analysis.dynamics.system import (
    Compiled,
    NotApplicable,
    System,
    dependence,
    depending_rows,
)
from episteer.analysis.r0.terms import Term, terms_of
from episteer.progress import checkpoint
from episteer.results import chosen
from episteer.text import abridged

_NEGLIGIBLE = 1e-11
_DECLARE = "name them in a line such as 'infected E, I'"


@dataclass(frozen=True)
class Infection:
    """`gains` is the part of the change that new infections make.

    `susceptible[i, s]` says that state i is infected out of s. `transfers[i, j]` says that people
    move from j to i in another way than by a new infection.
    """

    infected: np.ndarray
    gains: casadi.SX
    susceptible: np.ndarray
    transfers: np.ndarray
    notes: tuple[str, ...]


class _Survey:
    """How each term behaves at typical states, with params that hide nothing by being 0 or 1."""

    def __init__(self, system: System, terms: list[Term]) -> None:
        form, random = system.graphs.form, np.random.default_rng(0)
        rates = column(term.rate for term in terms)
        rates_at, slopes_at = Compiled(form, rates), Compiled(form, form.by_states(rates))
        self._rates = lambda states: rates_at(system, states)[:, 0]
        self.point, other = (_typical_states(system, random) for _ in range(2))
        self.rates, self.slopes = self._rates(self.point), slopes_at(system, self.point)
        self.counts = np.zeros(self.slopes.shape)
        for row, term in zip(self.counts, terms, strict=True):
            row[list(term.counts)] = list(term.counts.values())
        self.gains, self.losses = self.counts > 0, self.counts < 0
        self.sourced: Mask = self.losses.any(axis=1)
        self.in_flow = np.array([term.in_flow for term in terms], dtype=bool)
        self.remainder = np.array([term.remainder for term in terms], dtype=bool)
        self.raises = self.slopes * self.point > _NEGLIGIBLE * np.abs(self.rates)[:, None]
        bend = np.abs(self.slopes - slopes_at(system, other))
        self.nonlinear = (bend > _NEGLIGIBLE * np.abs(self.slopes)).any(axis=1)
        with np.errstate(all="ignore"):
            self.fingerprint = self._rates(other) / self.rates
        alone = np.eye(len(self.point), dtype=bool)
        self.needs = np.column_stack([self.vanishes_without(state) for state in alone])
        self.converts = self._converted(system.jacobian(self.point))

    def vanishes_without(self, states: np.ndarray) -> np.ndarray:
        checkpoint()
        return (self._rates(np.where(states, 0.0, self.point)) == 0) & (self.rates != 0)

    def _converted(self, derivatives: np.ndarray) -> np.ndarray:
        """For each term, the states that it uses up: its sources, or those that contact drains."""
        drains = derivatives < 0
        np.fill_diagonal(drains, False)
        drained = self.raises & _any_of(self.raises, drains.T) & self.nonlinear[:, None]
        return np.where(self.sourced[:, None], self.losses, drained & ~self.gains)

    def links(self, infected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Who adds to whom, and which terms are contacts. What a contact uses up has no link."""
        infectious = self.raises & ~self.converts
        progress = self.converts[:, infected].any(axis=1)
        contact = self.converts.any(axis=1) & infectious.any(axis=1) & ~progress
        # In c*S*I, where c is a state too, c scales the contact but is no source of infection.
        infectious &= ~self.needs | infected | (infectious.sum(axis=1) == 1)[:, None]
        ordinary = np.where((progress | self.sourced)[:, None], self.converts, self.raises)
        return _any_of(self.gains.T, np.where(contact[:, None], infectious, ordinary)), contact


def _any_of(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two true-or-false matrices."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def _typical_states(system: System, random: np.random.Generator) -> np.ndarray:
    """Near the start, and small elsewhere, so that a factor like 1 - I stays positive."""
    sizes = np.abs(system.start)
    small = min(sizes[sizes > 0].min(initial=1.0), 1.0) / len(sizes)
    small = max(small, min(1e-6 * system.size, 0.1 / len(sizes)))
    return np.where(sizes > small, sizes, 0.1 * small) * random.uniform(0.5, 0.8, len(sizes))


def _generic(system: System) -> System:
    """Nudge every param and input off its value, unless a condition reads it."""
    form, random = system.graphs.form, np.random.default_rng(1)
    moved = []
    for symbols, numbers in ((form.inputs, system.inputs), (form.params, system.params)):
        tested = dependence(system.graphs.switches, symbols).any(axis=0)
        nudged = np.where(numbers == 0, 1e-3, numbers) * random.uniform(0.97, 0.99, len(numbers))
        moved.append(np.where(tested, numbers, nudged))
    return replace(system, inputs=moved[0], params=moved[1])


def infection_of(system: System) -> Infection:
    """Read the structure of infection off the model. It holds for any values of the params."""
    graphs = system.graphs
    branches = graphs.switches_at(system, system.start) > 0
    return graphs.kept(("infection", branches.tobytes()), lambda: _read(_generic(system)))


def _read(system: System) -> Infection:
    form = system.graphs.form
    declared = system.mask(system.model.infected)
    if system.graphs.linear and not declared.any():
        raise NotApplicable(
            "R0 has no meaning here: the model is linear, so infection does not depend on contact "
            "with the infected"
        )
    terms = system.graphs.kept("terms", lambda: terms_of(form))
    survey = _Survey(system, terms)
    infected = _with_routes(survey, declared if declared.any() else _infer(system, survey))
    new = _new_infections(system, survey, infected)
    reads = depending_rows(column(t.rate for t in terms), form.states[np.flatnonzero(infected)])
    if not (new & reads).any():
        raise NotApplicable(_without_transmission(system, survey, infected, new))
    if not declared.any() and _is_predation(survey, infected, new & reads):
        raise NotApplicable(
            "R0 needs the infected states, and no contact here moves individuals one for one",
            hint=_DECLARE,
        )
    rates = column(term.rate for term, wanted in zip(terms, new, strict=True) if wanted)
    gains = casadi.densify(casadi.mtimes(casadi.sparsify(casadi.DM(survey.counts[new].T)), rates))
    used_up = survey.converts & ~infected & (new & reads)[:, None]
    susceptible = _any_of(survey.gains.T, used_up) & infected[:, None]
    transfers = _transfers(survey, new, susceptible.any(axis=0))
    return Infection(infected, gains, susceptible, transfers, _notes(system, declared, infected))


def _infer(system: System, survey: _Survey) -> np.ndarray:
    """The states on a cycle that passes through a contact."""
    links, contact = survey.links(np.zeros(len(system.start), dtype=bool))
    cycles = []
    for members in classes(links):
        inside = survey.gains[:, members].any(axis=1) & survey.raises[:, members].any(axis=1)
        if (contact & inside & ~survey.converts[:, members].any(axis=1)).any():
            cycles.append(members)
    exits = (survey.counts * survey.slopes)[~contact].sum(axis=0) < 0
    cycles = [members for members in cycles if exits[members].any()] or cycles
    if not cycles:
        raise NotApplicable(
            "R0 needs the infected states, and the flows do not show them", hint=_DECLARE
        )
    variables = [
        {name.partition("[")[0] for name in chosen(system.states, members)} for members in cycles
    ]
    if any(found != variables[0] for found in variables):
        options = abridged(dict.fromkeys(f"({', '.join(sorted(v))})" for v in variables), "or")
        raise NotApplicable(f"R0 needs the infected states, which may be {options}", hint=_DECLARE)
    return np.any(cycles, axis=0)


def _with_routes(survey: _Survey, infected: np.ndarray) -> np.ndarray:
    """Add the states through which the infected come back, as latent or relapsing ones do."""
    while True:
        links, contact = survey.links(infected)
        links[:, survey.converts[contact].any(axis=0) & ~infected] = False
        between = downstream(links, infected) & upstream(links, infected)
        if not contact.any() or (between == infected).all():
            return infected
        infected = between


def _new_infections(system: System, survey: _Survey, infected: np.ndarray) -> np.ndarray:
    enters = survey.gains[:, infected].any(axis=1)
    driven = survey.raises[:, infected].any(axis=1)
    unsourced = enters & ~survey.sourced
    needs_others = survey.needs[:, ~infected].any(axis=1) | survey.vanishes_without(~infected)
    contact = unsourced & driven & survey.nonlinear & (needs_others | survey.remainder)
    contact &= ~_mirrors_a_loss(survey, infected)
    imported = unsourced & ~(survey.slopes[:, infected] != 0).any(axis=1)
    new = (enters & survey.sourced & ~survey.losses[:, infected].any(axis=1)) | contact
    births = unsourced & driven & ~survey.nonlinear
    if (new & driven).any():
        # Born infected, as opposed to shed into a reservoir that no contact infects.
        infected_by_contact = survey.gains[new & driven].any(axis=0)
        births &= survey.in_flow & survey.gains[:, infected_by_contact].any(axis=1)
    else:
        own = (survey.gains & survey.raises).any(axis=1) & (not system.discrete)
        births &= survey.in_flow | own
    return new | imported | births


def _mirrors_a_loss(survey: _Survey, infected: np.ndarray) -> np.ndarray:
    """Terms that are a multiple of what an infected state loses: a move, and no new infection."""
    lost = (survey.counts[:, infected] * survey.rates[:, None] < 0).any(axis=1) & survey.nonlinear
    lost &= ~survey.raises[:, infected].any(axis=1) | survey.sourced
    gaps = np.abs(survey.fingerprint[:, None] - survey.fingerprint[lost])
    return (gaps < _NEGLIGIBLE).any(axis=1)


def _is_predation(survey: _Survey, infected: np.ndarray, new: np.ndarray) -> bool:
    """Whether each contact adds more or fewer than it takes, as when predators eat prey."""
    amounts = survey.counts * survey.rates[:, None]
    for term in np.flatnonzero(new):
        alike = np.abs(survey.fingerprint - survey.fingerprint[term]) < _NEGLIGIBLE
        gained, others = amounts[alike][:, infected].sum(), amounts[alike][:, ~infected]
        lost = -others[others < 0].sum()
        moved = survey.counts[term].sum() == 0
        # Shares that add up to 1 do so only roughly once the params have been nudged.
        if moved or not lost or abs(gained - lost) <= 0.08 * lost:
            return False
    return True


def _transfers(survey: _Survey, new: np.ndarray, susceptible: np.ndarray) -> np.ndarray:
    moves = _any_of(survey.gains.T, survey.losses & ~new[:, None])
    # Equations do not say who moves. Take it that people do where no more arrive than leave.
    loose = ~new & ~survey.nonlinear & ((survey.counts != 0).sum(axis=1) == 1)
    rates = survey.counts[loose].T @ survey.slopes[loose]
    rates[susceptible] = 0.0
    leaving = -rates.diagonal()
    arriving = np.clip(rates, 0.0, None)
    np.fill_diagonal(arriving, 0.0)
    balanced = arriving.sum(axis=0) <= leaving * (1 + _NEGLIGIBLE)
    written_out = survey.gains[loose & ~survey.in_flow].any(axis=0) | ~moves.any()
    return moves | ((arriving > 0) & balanced & written_out[:, None])


def _without_transmission(
    system: System, survey: _Survey, infected: np.ndarray, new: np.ndarray
) -> str:
    names = abridged(chosen(system.states, infected), "or")
    unread = ~new & survey.nonlinear & ~survey.in_flow & survey.gains[:, infected].any(axis=1)
    if (unread & survey.raises[:, infected].any(axis=1)).any():
        return f"R0 needs the new infections in {names}; write them as a flow or as a term apart"
    return f"R0 has no meaning here: infection does not depend on {names}"


def _notes(system: System, declared: np.ndarray, infected: np.ndarray) -> tuple[str, ...]:
    if not declared.any():
        return ("The infected states were inferred; an 'infected' line overrides that.",)
    added = abridged(chosen(system.states, infected & ~declared))
    return (f"Infection comes back through {added}, so R0 counts them as infected.",) * bool(added)
