"""Models and statistical checks that the tests of runs with chance share."""

import numpy as np
from scipy import stats

import episteer as es

SIR = """
param N = 200
param beta = 0.5
param gamma = 0.2
param I0 = 2
input u = 0 in [0, 1]
state S = N - I0
state I = I0
state R = 0
flow infection: S -> I = (1 - u)*beta*S*I/N
flow recovery: I -> R = gamma*I
infected I
keep I <= 50
until 40
"""
# The seeds are fixed, but a sound change to a sampler should seldom trip a test.
UNLIKELY = 1e-4


def sir(extra=""):
    return es.parse(SIR + extra)


def last(text, name, until, runs=20_000, seed=1, method="exact", **options):
    """Each run's value of `name` at the end."""
    model = es.parse(text) if isinstance(text, str) else text
    draws = es.simulate(model, times=[until], method=method, runs=runs, seed=seed, **options)
    return draws[name][:, -1]


def assert_follows(counts, law):
    """Pearson's test against a SciPy distribution, or against the chances of 0, 1, 2 and so on."""
    assert (counts == np.rint(counts)).all()
    if isinstance(law, np.ndarray):
        law = stats.rv_discrete(values=(np.arange(len(law)), law.clip(0) / law.clip(0).sum()))
    levels = np.array([0.002, 0.01, *np.linspace(0.04, 0.96, 24), 0.99, 0.998])
    edges = np.unique(law.ppf(levels))
    edges = edges[law.sf(edges) * len(counts) > 5]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(counts)
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > UNLIKELY


def assert_mean(values, expected):
    error = np.std(values, axis=0) / np.sqrt(len(values))
    assert (np.abs(np.mean(values, axis=0) - expected) <= 4 * error + 1e-9).all()
