"""Which states are infected, and which terms are new infections."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sparse

from episteer.analysis.dynamics.digraph import Mask, classes, downstream, upstream
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.system import NotApplicable, Snapshot
from episteer.analysis.r0.origins import origins_of
from episteer.analysis.r0.rates import Rates, rates_of
from episteer.analysis.r0.survey import Survey, any_of
from episteer.analysis.r0.terms import terms_of
from episteer.text import abridged

_DECLARE = "name them in a line such as 'infected E, I'"
_LINEAR = (
    "R0 has no meaning here: the model is linear, so infection does not depend on contact with the "
    "infected"
)
INFERRED = "The infected states were inferred; an 'infected' line overrides that."


@dataclass(frozen=True)
class Infection:
    """`infected`, `susceptible` and each of `strains` are masks of states.

    `new` marks the entries of `rates` that new infections make, imported ones too. `unhosted`
    lists the terms that infect although they use up no state in proportion. `owners` has, for each
    element, the infected state that it empties, or -1. `origin` is that of `origins_of`. With
    `fixed_stays`, some leave an infected state a set time after they entered.
    """

    rates: Rates
    infected: np.ndarray
    susceptible: np.ndarray
    new: np.ndarray
    unhosted: frozenset[int]
    owners: np.ndarray
    origin: np.ndarray
    strains: tuple[np.ndarray, ...]
    fixed_stays: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @cached_property
    def gains(self) -> Any:
        """The part of the change that new infections make, as a CasADi column."""
        rates: Any = self.rates
        counts = casadi.DM(sparse.csc_matrix(rates.counts(self.new)))
        return casadi.densify(casadi.mtimes(counts, rates.graph))


def infection_of(system: Snapshot) -> Infection:
    """Read the structure of infection off the model. It holds for any values of the params."""
    model, terms = system.lagged, system.lagged.memo("terms", lambda: terms_of(system.lagged))
    declared = system.mask(model.infected)
    if not declared.any() and all(term.degree < 2 for term in terms.terms):
        raise NotApplicable(_LINEAR)
    rates = rates_of(system, terms, np.ones(len(declared), dtype=bool))
    survey, nodes = Survey(system, rates), rates.nodes

    def names(chosen: Mask) -> tuple[str, ...]:
        return Shown(system).among(chosen[nodes])

    given = np.bincount(nodes, declared) > 0
    cycles = _Cycles(survey, given)
    if not given.any() and not cycles.found and survey.contact.any():
        cycles = _Cycles(survey, given, cautious=True)
    infected = cycles.infected()
    infections, new = _new_infections(survey, infected, system.discrete)
    reading = survey.swells[:, infected].any(axis=1) | (survey.slopes[:, infected] != 0).any(axis=1)
    if not (new.any(axis=1) & reading).any():
        raise NotApplicable(_without_transmission(survey, infected, names(infected)))
    hosts = survey.hosts & infections[:, None] & ~infected
    strains = () if given.any() else cycles.strains()
    states, elements, _, _ = rates.entries
    return Infection(
        rates,
        infected[nodes],
        hosts.any(axis=0)[nodes],
        new[rates.rows[elements], nodes[states]],
        frozenset(
            rates.term_of[_unhosted(survey, infected, infections, hosts)[rates.rows]].tolist()
        ),
        _owners(survey, rates, infected),
        origins_of(survey, infected, infections | cycles.driven_by(infected)),
        tuple(strain[nodes] for strain in strains),
        bool(survey.takes[survey.delayed][:, infected].any()),
        *_remarks(cycles, given, infected, names),
    )


class _Cycles:
    """The cycles by which a contact with the susceptible leads to more of those who drive it."""

    def __init__(self, survey: Survey, declared: Mask, cautious: bool = False) -> None:
        self._survey, self._declared = survey, declared
        self._contacts = survey.contact & (survey.even | survey.adds[:, declared].any(axis=1))
        self.hosts = survey.hosts[self._contacts].any(axis=0)
        self.susceptible = self._susceptible(cautious)
        hosts, adds = survey.hosts, survey.adds
        infects = self._contacts & hosts[:, self.susceptible].any(axis=1)
        inner = survey.contact & ~infects
        self._spreads = any_of(adds[infects].T, survey.drivers[infects])
        uneven = inner & ~self._contacts
        self._links = survey.links | self._spreads
        self._links |= any_of(adds[inner & ~uneven].T, hosts[inner & ~uneven])
        self._links |= any_of(adds[uneven].T, survey.drivers[uneven])
        self._links[:, self.susceptible] = False
        found = [own for own in classes(self._links) if self._spreads[np.ix_(own, own)].any()]
        exits = (survey.takes & survey.swells).any(axis=0)
        self.found = [own for own in found if exits[own].any()] or found

    def _susceptible(self, cautious: bool) -> Mask:
        """The hosts, less those that are infected already: the latent, or prey of immune cells.

        Those come from infection, and lead back to it without a further contact. So do the
        susceptible if cases are imported, but they are there without infection too.
        """
        survey, contacts = self._survey, self._contacts
        targets, drivers = (mask[contacts].any(axis=0) for mask in (survey.adds, survey.drivers))
        returns = upstream(survey.links & ~(self.hosts & ~targets & ~drivers), drivers)
        returns |= survey.links[returns].any(axis=0)
        moves = survey.links | any_of(survey.adds[contacts].T, survey.hosts[contacts])
        largest = np.zeros(len(targets), dtype=bool)
        for members in classes(moves | moves.T):
            if (self.hosts & members).any():
                largest[np.argmax(np.where(self.hosts & members, survey.start, -1.0))] = True
        sick = (targets | drivers) & ~(largest & cautious) | self._declared
        roots = self.hosts & ~self._declared & (~returns | ~survey.after)
        roots |= self.hosts & ~sick & (survey.supplied | largest)
        return self.hosts & downstream(survey.links & ~sick[:, None], roots)

    def infected(self) -> Mask:
        """With the states through which infection comes back, as latent or relapsing ones do."""
        if self._declared.any():
            seeds = self._declared
        elif self.found:
            seeds = np.any(self.found, axis=0)
        elif (self._survey.contact & ~self._survey.even).any():
            raise NotApplicable(
                "R0 needs the infected states, and no contact here moves individuals one for one",
                hint=_DECLARE,
            )
        else:
            raise NotApplicable(
                "R0 needs the infected states, and the flows do not show them", hint=_DECLARE
            )
        if not self._contacts.any():
            return seeds
        return downstream(self._links, seeds) & upstream(self._links, seeds)

    def strains(self) -> list[Mask]:
        """The separate cycles, unless they only differ in their places along groups."""
        kinds: dict[frozenset[int], Mask] = {}
        for own in self.found:
            kind = frozenset(self._survey.variables[own].tolist())
            kinds[kind] = kinds.get(kind, False) | own
        return list(kinds.values()) if len(kinds) > 1 else []

    def driven_by(self, infected: Mask) -> Mask:
        survey = self._survey
        taken = survey.hosts[:, self.susceptible].any(axis=1)
        return self._contacts & taken & survey.drivers[:, infected].any(axis=1)

    def doubtful(self, infected: Mask) -> Mask:
        """The infected states that a contact with the infected uses up, as it does the healthy."""
        survey = self._survey
        rows = self._contacts & survey.drivers[:, infected].any(axis=1)
        return survey.hosts[rows & survey.adds[:, infected].any(axis=1)].any(axis=0) & infected


def _new_infections(survey: Survey, infected: Mask, discrete: bool) -> tuple[Mask, Mask]:
    """The rows that infect by contact, and the entries of all that bring in new cases."""
    enters = survey.adds[:, infected].any(axis=1)
    driven = survey.swells[:, infected].any(axis=1)
    hosted = survey.hosts[:, ~infected].any(axis=1)
    loose = ~survey.hosts.any(axis=1)
    needs_others = survey.needs[:, ~infected].any(axis=1)
    needs_others |= survey.vanishes_without(~infected[:, None])[:, 0]
    meets = loose & survey.nonlinear & (needs_others | survey.remainder)
    infections = enters & driven & (hosted | meets)
    # With a stay of fixed length, those who leave are the new infections of some time ago.
    echoes = survey.delayed & survey.nonlinear & needs_others & driven & ~enters
    echoes &= survey.takes[:, infected].any(axis=1)
    imported = enters & ~driven & (hosted | ~(survey.slopes[:, infected] != 0).any(axis=1))
    for row in np.flatnonzero(imported).tolist():
        imported[survey.partners.get(row, [])] = True
    births = enters & driven & loose & ~survey.nonlinear & ~survey.losing
    if infections.any():
        # Born infected, as opposed to shed into a reservoir that no contact infects.
        births &= survey.adds[:, survey.adds[infections].any(axis=0)].any(axis=1)
        written = survey.in_flow & survey.moving.any()
        hosts = survey.hosts[infections].any(axis=0) & ~infected
        births &= written | survey.own & (not discrete) | _lost_to(survey, hosts, births)
    else:
        births &= survey.in_flow | survey.own & (not discrete)
    rows = infections | echoes | imported | births
    # Free virus that a cell takes up is lost to its own kind, whatever comes of it.
    spent = survey.takes & survey.needs & infected & ~survey.delayed[:, None]
    return infections, rows[:, None] & ~spent & (survey.counts != 0)


def _lost_to(survey: Survey, hosts: Mask, rows: Mask) -> Mask:
    """Which of `rows` bring exactly the births that the susceptible lack from the infected."""
    each = survey.counts.sum(axis=1)[:, None] * survey.slopes / survey.sizes
    linear = (survey.degree == 1) & ~survey.moving & ~(survey.takes & survey.swells).any(axis=1)
    linear[list(survey.partners)] = False
    found, stays = np.zeros(len(rows), dtype=bool), np.isclose(each, 1).any(axis=1) & survey.own
    for host in np.flatnonzero(hosts) if rows.any() else ():
        births = each[linear & (survey.counts[:, host] != 0)].sum(axis=0)
        lack = births[host] - births
        for brought in (each, each[rows & ~stays].sum(axis=0)):
            found |= (np.isclose(brought, lack, rtol=1e-9, atol=0) | ~survey.swells).all(axis=1)
    return found & ~stays


def _unhosted(survey: Survey, infected: Mask, infections: Mask, hosts: Mask) -> Mask:
    """Where the infected reproduce beside a true contact, immunity does not touch that."""
    contacts = hosts.any(axis=1)
    beside = survey.adds[:, survey.adds[contacts].any(axis=0) & infected].any(axis=1)
    return infections & ~(hosts & survey.swells).any(axis=1) & (contacts | ~beside)


def _owners(survey: Survey, rates: Rates, infected: Mask) -> np.ndarray:
    owned = (survey.hosts | survey.takes) & survey.swells & infected & ~survey.delayed[:, None]
    owners = np.full(len(rates.rows), -1)
    if len(infected) == len(rates.nodes) and len(owned) == len(rates.rows):
        return np.where(owned.any(axis=1), owned.argmax(axis=1), owners)
    states, elements, _, _ = rates.entries
    chosen = owned[rates.rows[elements], rates.nodes[states]]
    owners[elements[chosen]] = states[chosen]
    return owners


def _without_transmission(survey: Survey, infected: Mask, names: tuple[str, ...]) -> str:
    listed = abridged(names, "or")
    unread = survey.nonlinear & ~survey.in_flow & survey.adds[:, infected].any(axis=1)
    if (unread & survey.swells[:, infected].any(axis=1)).any():
        return f"R0 needs the new infections in {listed}; write them as a flow or as a term apart"
    return f"R0 has no meaning here: infection does not depend on {listed}"


def _remarks(
    cycles: _Cycles, declared: Mask, infected: Mask, names: Any
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings. An inference is a warning only where it had to choose."""
    if declared.any():
        added = abridged(names(infected & ~declared))
        note = f"Infection comes back through {added}, so R0 counts them as infected."
        return (note,) * bool(added), ()
    if doubtful := abridged(names(cycles.doubtful(infected))):
        return (), (
            f"The infected states were inferred to be {abridged(names(infected))}, although "
            f"{doubtful} can be infected again; an 'infected' line overrides that.",
        )
    return (INFERRED,), ()
