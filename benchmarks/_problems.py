"""The benchmark problems: as Episteer models, and as the equations that the peers are given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import episteer as es


@dataclass
class Problem:
    """`rates(library, t, y, *params)` works on floats, JAX arrays and heyoka's expressions."""

    model: es.Model
    rates: Callable
    start: np.ndarray
    values: dict[str, np.ndarray]
    until: float

    @property
    def params(self):
        return np.array(list(self.values.values())).T


def _uniform(runs, **ranges):
    generator = np.random.default_rng(0)
    return {name: generator.uniform(*ends, runs) for name, ends in ranges.items()}


def covid(runs):
    def rates(library, t, y, beta1, gamma):
        S, E, I, J, _, _ = y
        infection, onset = S * (beta1 * I + 0.025 * J), gamma * E
        mild, serious, deaths = I * (1 / 14), J * (1 / 21), 0.15 * J
        changes = 0.8 * onset - mild, 0.2 * onset - serious - deaths, mild + serious, deaths
        return [-infection, infection - onset, *changes]

    values = _uniform(runs, beta1=(0.15, 0.45), gamma=(0.1, 0.35))
    start = np.array([0.8, 0.145, 0.05, 0.005, 0, 0])
    return Problem(es.load("covid-masks"), rates, start, values, 200)


def seasonal(runs):
    """Three years of SIRS with a seasonal rate, a power and an exponential."""
    model = es.parse("""
    param beta = 0.3
    param swing = 0.2
    state S = 0.6
    state I = 0.01
    state R = 0.39
    flow S -> I = beta*exp(swing*cos(2*pi/365*t))*S*I^0.97
    flow I -> R = 0.15*I
    flow R -> S = 0.005*R
    """)

    def rates(library, t, y, beta, swing):
        S, I, R = y
        infection = beta * library.exp(swing * library.cos(2 * np.pi / 365 * t)) * S * I**0.97
        return [0.005 * R - infection, infection - 0.15 * I, 0.15 * I - 0.005 * R]

    values = _uniform(runs, beta=(0.25, 0.35), swing=(0.05, 0.2))
    return Problem(model, rates, np.array([0.6, 0.01, 0.39]), values, 1095)


def mixing_matrix(size):
    """Made-up contacts that fall with distance; each row adds up to 10 a day."""
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (size, size)) / (1 + distance)
    return 10 * weights / weights.sum(axis=1, keepdims=True)


def ages(runs, groups=18):
    contacts = mixing_matrix(groups)
    model = es.parse(f"""
    group age = 1..{groups}
    param q = 0.03
    param gamma = 0.2
    param C[age, age] = {contacts.tolist()}
    state S[age] = 0.999
    state E[age] = 0
    state I[age] = 0.001
    state H[age] = 0
    state R[age] = 0
    state D[age] = 0
    flow [a in age]: S[a] -> E[a] = q*S[a]*sum(b in age, C[a, b]*I[b])
    flow [a in age]: E[a] -> I[a] = gamma*E[a]
    flow [a in age]: I[a] -> R[a] = 0.13*I[a]
    flow [a in age]: I[a] -> H[a] = 0.01*I[a]
    flow [a in age]: H[a] -> R[a] = 0.08*H[a]
    flow [a in age]: H[a] -> D[a] = 0.02*H[a]
    """)

    def rates(library, t, y, q, gamma):
        S, E, I, H, _, _ = y.reshape(6, groups)
        if library.__name__ == "heyoka":
            met = np.array([library.sum(list(row * I)) for row in contacts])
        else:
            met = contacts @ I
        infection, onset = S * met * q, E * gamma
        changes = onset - 0.14 * I, 0.01 * I - 0.1 * H, 0.13 * I + 0.08 * H, 0.02 * H
        join = getattr(library, "concatenate", np.concatenate)
        return join([-infection, infection - onset, *changes])

    start = np.repeat([0.999, 0, 0.001, 0, 0, 0], groups)
    return Problem(model, rates, start, _uniform(runs, q=(0.02, 0.04), gamma=(0.1, 0.35)), 200)
