"""What each term does: whom it uses up, whom it adds to, and who drives it.

A row is a term and a node is a state, or in a large model all the elements of one. The masks have
shape (rows, nodes). They come from typical states, with params that hide nothing by being 0 or 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from episteer.analysis.dynamics.digraph import Mask, downstream
from episteer.analysis.dynamics.rhythm import rhythm_of
from episteer.analysis.r0.rates import Rates
from episteer.analysis.r0.terms import params_in
from episteer.model.parts import Kind

_NEGLIGIBLE = 1e-11
_EQUAL = 1e-9
# Shares that add up to 1 do so only roughly once the params have been nudged.
_ROUGHLY = 0.08
_OTHER_TIMES = 24


class Survey:
    def __init__(self, system: Any, rates: Rates) -> None:
        self._rates, random = rates, np.random.default_rng(0)
        self._point, other = (_typical_states(system, random) for _ in range(2))
        self._system = self._in_season(rates.generic(system))
        self.start = np.bincount(rates.nodes, np.abs(system.start))
        self.sizes = np.bincount(rates.nodes, self._point)
        lengths = [variable.size for variable in system.model.of_kind(Kind.STATE)]
        firsts = np.unique(rates.nodes, return_index=True)[1]
        self.variables = np.repeat(np.arange(len(lengths)), lengths)[firsts]
        first = np.unique(rates.rows, return_index=True)[1]
        self.terms = [rates.terms.terms[at] for at in rates.term_of[first]]
        self.in_flow, self.remainder, self.delayed, self.own = (
            np.array([getattr(term, flag) for term in self.terms], dtype=bool)
            for flag in ("in_flow", "remainder", "delayed", "own")
        )
        self.degree = np.array([term.degree for term in self.terms])
        self.nonlinear = self.degree > 1
        self.rates, elsewhere = self._at(self._point, other).T
        self.fingerprint = elsewhere / self.rates
        self.slopes = np.nan_to_num(rates.elasticities(self._system, self._point))
        states, elements, counts, _ = rates.entries
        self.counts = np.zeros(self.slopes.shape)
        np.add.at(self.counts, (rates.rows[elements], rates.nodes[states]), counts)
        self.counts /= np.bincount(rates.rows)[:, None]
        self.needs = self.vanishes_without(np.eye(len(self.start), dtype=bool))
        self._read_signs()
        self._pair()
        self._find_hosts()

    def _at(self, *points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._rates.row_rates(self._system, np.column_stack(points)))

    def _in_season(self, system: Any) -> Any:
        """If some rates are 0 for a season, the survey is made at another time of the cycle."""

        def alive(case: Any) -> int:
            return int(np.count_nonzero(self._rates.row_rates(case, self._point[:, None])))

        if alive(system) == self._rates.rows[-1] + 1:
            return system
        if (rhythm := rhythm_of(system.lagged, system.arrays)) is None:
            return system
        times = system.time + rhythm.period * np.arange(_OTHER_TIMES) / _OTHER_TIMES
        return max((replace(system, time=time) for time in times), key=alive)

    def vanishes_without(self, nodes: np.ndarray) -> Mask:
        """Which rates are 0 without the nodes of each column of the mask."""
        points = np.where(nodes[self._rates.nodes], 0.0, self._point[:, None])
        return (self._rates.row_rates(self._system, points) == 0) & (self.rates != 0)[:, None]

    def _read_signs(self) -> None:
        amounts = self.counts * self.rates[:, None]
        growth = self.slopes * np.sign(self.rates)[:, None]
        least = _NEGLIGIBLE * np.abs(self.rates)[:, None]
        self.adds, self.takes = amounts > 0, amounts < 0
        self.swells = (growth > least) | self.needs
        self.gaining, self.losing = self.adds.any(axis=1), self.takes.any(axis=1)
        self.moving = self.gaining & self.losing & ~self.delayed
        self._amounts = np.abs(amounts)

    def _alike(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The sets of `rows` whose rates are multiples of each other."""
        rows = rows[np.argsort(self.fingerprint[rows], kind="stable")]
        breaks = np.flatnonzero(np.diff(self.fingerprint[rows]) > _NEGLIGIBLE) + 1
        return (group for group in np.split(rows, breaks) if len(group) > 1)

    def _pair(self) -> None:
        """Match what an equation gains with what another loses.

        A gain is `even` if one arrives for each that leaves, unlike a predator's, and `sole` if no
        counter gains it too. `partners` lists the losses that equal a gain.
        """
        self.paired = np.zeros(self.adds.shape, dtype=bool)
        self.even, self.sole = (np.ones(len(self.rates), dtype=bool) for _ in range(2))
        self.partners: dict[int, np.ndarray] = {}
        sizes, read = self._amounts.sum(axis=1), self.swells.any(axis=0)
        loose = (self.gaining != self.losing) & (self.degree > 0)
        for group in self._alike(np.flatnonzero(loose)):
            gains = group[self.gaining[group]]
            losses = group[(self.takes[group] & self.swells[group]).any(axis=1)]
            total = sizes[gains].sum()
            sums = (total, sizes[gains[(self.adds[gains] & read).any(axis=1)]].sum())
            for gain in gains if len(losses) else ():
                equal = losses[np.abs(sizes[losses] - sizes[gain]) <= _EQUAL * sizes[gain]]
                if len(equal):
                    self.partners[gain] = equal
                elif not self.nonlinear[gain]:
                    continue
                else:
                    gaps = np.abs(np.array([sizes[gain], *sums])[:, None] / sizes[losses] - 1)
                    equal = losses[(gaps <= _ROUGHLY).any(axis=0)]
                    self.even[gain] = len(equal) > 0 or self.delayed[gain]
                matched = equal if len(equal) else losses
                self.paired[gain] = self.takes[matched].any(axis=0)
                self.sole[gain] = total <= (1 + _ROUGHLY) * sizes[matched].sum()

    def _find_hosts(self) -> None:
        """`hosts` are used up by a term. It is a `contact` if others, the `drivers`, raise it."""
        drains = (self.counts.T @ self.slopes < 0) | any_of(self.takes.T, self.swells)
        np.fill_diagonal(drains, False)
        drained = self.swells & any_of(self.swells, drains.T) & self.nonlinear[:, None]
        drained &= ~self.adds
        # Births read all who are there, but go on without any one kind of them.
        loose = self.gaining & ~self.moving & ~self.paired.any(axis=1) & drained.any(axis=1)
        if len(rows := np.flatnonzero(loose & ~(drained & self.needs).any(axis=1))):
            kinds, kind = np.unique(drained[rows], axis=0, return_inverse=True)
            drained[rows] &= self.vanishes_without(kinds.T)[rows, kind.ravel()][:, None]
        used = np.where(self.paired.any(axis=1, keepdims=True), self.paired & ~self.adds, drained)
        used = np.where(self.moving[:, None], self.takes, used) & self.gaining[:, None]
        meets = used.any(axis=1) & ((self.swells & ~used).any(axis=1) | (used.sum(axis=1) > 1))
        sources = np.where(used.any(axis=1, keepdims=True), used, self.swells)
        self.links = any_of(self.adds[~meets].T, sources[~meets])
        self.after = downstream(self.links, self.adds[meets].any(axis=0))
        self.constant = self.adds[(self.degree == 0) & ~self.losing].any(axis=0)
        # In discrete time a state's own term is those who stay.
        self.stays = self.own & self._system.discrete
        born = ~meets & ~self.moving & ~self.stays
        self.supplied = self.constant | (self.adds & (self.slopes != 0))[born].any(axis=0)
        # Free virus is used up along with the cell that it enters, but is no host.
        kept = used & (self.supplied | ~self.after)
        self.hosts = np.where(kept.any(axis=1)[:, None], kept, used)
        tied = np.flatnonzero(meets & ~(self.swells & ~self.hosts).any(axis=1))
        largest = np.argmax(np.where(self.hosts[tied], self.start, -1.0), axis=1)
        self.hosts[tied] = np.arange(len(self.start)) == largest[:, None]
        self.contact = meets
        self.drivers = self._drivers()

    def _drivers(self) -> Mask:
        """In c*S*I, where c is a state too, c scales the contact but is no source of infection."""
        raising = self.swells & ~self.hosts & self.contact[:, None]
        needed = raising & self.needs & self.after & ~self.constant
        alone = needed[needed.sum(axis=1) == 1].any(axis=0)
        drivers = raising
        for narrower in (raising & ~self.needs, needed, needed & alone):
            drivers = np.where(narrower.any(axis=1)[:, None], narrower, drivers)
        return drivers

    @cached_property
    def moves(self) -> Mask:
        """`[i, j]` says that individuals move from j to i, otherwise than by a contact.

        Equations do not say who moves. Take it that they do where the gain has a param in common
        with a loss, unlike shedding, and no more arrive than leave.
        """
        known = ~self.contact & self.hosts.any(axis=1)
        lagged = self.delayed & self.gaining & self.losing
        moves = any_of(self.adds[known].T, self.hosts[known])
        moves |= any_of(self.adds[lagged].T, self.takes[lagged])
        linear, effects = self.degree == 1, self.counts.sum(axis=1)[:, None] * self.slopes
        leaving = -np.where(self.takes & self.swells, effects, 0.0)[linear].sum(axis=0)
        loose = linear & self.gaining & ~self.losing & ~known & ~(self.in_flow & self.moving.any())
        arriving = np.where(self.swells & ~self.adds & loose[:, None], effects, 0.0)
        for row, node in zip(*np.nonzero(arriving), strict=True):
            losses = np.flatnonzero(self.takes[:, node] & linear).tolist()
            own, theirs = self._params(row), frozenset().union(*map(self._params, losses))
            if (own and not own & theirs) or arriving[row, node] > leaving[node] * (1 + _ROUGHLY):
                arriving[row, node] = 0.0
        arriving[self.adds[:, self.hosts[self.contact].any(axis=0) & self.supplied].any(axis=1)] = 0
        fits = arriving.sum(axis=0) <= leaving * (1 + _ROUGHLY)
        return moves | any_of(self.adds.T, (arriving > 0) & fits)

    def _params(self, row: int) -> frozenset[str]:
        term, terms = self.terms[row], self._rates.terms
        return terms.model.memo(("params", id(term)), lambda: params_in(terms, term))


def any_of(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two true-or-false matrices."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def _typical_states(system: Any, random: np.random.Generator) -> np.ndarray:
    """Near the start, and small elsewhere, so that a factor like 1 - I stays positive."""
    sizes = np.abs(system.start)
    small = min(sizes[sizes > 0].min(initial=1.0), 1.0) / len(sizes)
    small = max(small, min(1e-6 * system.size, 0.1 / len(sizes)))
    return np.where(sizes > small, sizes, 0.1 * small) * random.uniform(0.5, 0.8, len(sizes))
