"""Where the infected and the recovered came from, so that they can be put back."""

from __future__ import annotations

import numpy as np

from episteer.analysis.dynamics.digraph import Mask, downstream
from episteer.analysis.r0.survey import Survey, any_of
from episteer.model.model import Model
from episteer.model.parts import Kind


def origins_of(survey: Survey, infected: Mask, infections: Mask) -> np.ndarray:
    """For each node, the nearest susceptible one that its people came from, or -1.

    `infections` are the rows that infect. Of equally near nodes it is the most susceptible.
    """
    hosts = survey.hosts & infections[:, None] & ~infected
    targets = survey.adds & (infected | survey.sole[:, None])
    caught = any_of(targets.T, hosts)
    # A predator that eats the infected is not one of the recovered.
    inner = survey.contact & ~infections & survey.even & ~(survey.adds & survey.drivers).any(axis=1)
    moves = survey.moves | any_of(targets[inner].T, survey.hosts[inner])
    risk = np.divide(
        np.abs(survey.rates) @ hosts, survey.sizes, np.zeros(len(infected)), where=survey.sizes > 0
    )
    first = hosts.any(axis=0)
    for host in _only_after_infection(survey, first, moves, caught, infected):
        others = first & (np.arange(len(first)) != host)
        milder = (risk > risk[host] * 1.1) | (survey.start[host] == 0)
        if downstream(moves | caught, others & milder & _alike(survey, host))[host]:
            first[host] = False
    origin = np.where(first, np.arange(len(first)), -1)
    ranks = np.argsort(np.lexsort((survey.start, risk))) + 1
    steps, fresh = caught, first
    while fresh.any():
        ahead = steps[:, fresh].any(axis=1) & (origin < 0)
        sources = origin[fresh]
        origin[ahead] = sources[np.argmax(steps[np.ix_(ahead, fresh)] * ranks[sources], axis=1)]
        steps, fresh = moves | caught, ahead
    return np.where(first, -1, origin)


def _only_after_infection(
    survey: Survey, hosts: Mask, moves: Mask, caught: Mask, infected: Mask
) -> np.ndarray:
    """The hosts that nobody reaches without infection, such as the partly immune."""
    healthy = moves & ~infected[:, None]
    np.fill_diagonal(healthy, False)
    births = ~survey.losing & ~survey.stays & ~survey.swells[:, infected].any(axis=1)
    born = survey.adds[births].any(axis=0)
    fed = downstream(healthy, healthy[:, hosts].any(axis=1) | born)
    return np.flatnonzero(hosts & ~fed & downstream(moves, caught.any(axis=1)))


def _alike(survey: Survey, node: int) -> Mask:
    """All nodes but the other elements of this one's variable, which are its peers."""
    return (survey.variables != survey.variables[node]) | (survey.start[node] == 0)


def returned(model: Model, origin: np.ndarray, states: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """What each state gains when `moved` go back. A node is a state, or else a whole variable."""
    if len(origin) == len(states):
        return np.bincount(origin[origin >= 0], moved[origin >= 0], len(states))
    variables = model.of_kind(Kind.STATE)
    cuts = np.cumsum([variable.size for variable in variables])[:-1]
    gains = np.zeros(len(states))
    present, leaving, gained = (np.split(vector, cuts) for vector in (states, moved, gains))
    for node in np.flatnonzero(origin >= 0):
        source, home = variables[node], variables[origin[node]]
        # Along the groups that the two share people stay put, and along others they spread.
        own, theirs = (
            [(a.name, v.axes[:at].count(a)) for at, a in enumerate(v.axes)] for v in (source, home)
        )
        labels = {axis: at for at, axis in enumerate(dict.fromkeys([*own, *theirs]))}
        here, there = ([labels[axis] for axis in axes] for axes in (own, theirs))
        shared = [axis for axis in there if axis in here]
        weights = present[origin[node]].reshape(home.shape) + 1e-300
        people = np.einsum(leaving[node].reshape(source.shape), here, shared)
        shares = weights / weights.sum(
            axis=tuple(at for at, axis in enumerate(there) if axis not in here), keepdims=True
        )
        gained[origin[node]] += np.einsum(people, shared, shares, there, there).ravel()
    return gains
