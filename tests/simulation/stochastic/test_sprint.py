"""A lone exact run takes a path of its own, and must be the same run as in a batch."""

import pytest
from numpy.testing import assert_array_equal
from simulation.stochastic.chance_tools import SIR

import episteer as es

GROUPS = """
group g = 1..20
state S[g] = 60
state I[g] = 1
flow infection[a in g]: S[a] -> I[a] = 0.001*S[a]*sum(b in g, I[b]/(1 + abs(a - b)))
flow recovery[a in g]: I[a] -> = 0.05*I[a]
until 40
"""
SWITCHES = "when I > 300: u = 0.7, R = 0.9*R\nevery 6: u = 0\nflow S -> R = 40\nclamp S\n"


@pytest.mark.parametrize("text", [SIR, SIR + SWITCHES, GROUPS], ids=["sir", "switches", "groups"])
def test_a_lone_run_is_the_first_of_a_batch(text):
    model = es.parse(text.replace("N = 200", "N = 3000").replace("I0 = 2", "I0 = 20"))
    lone, batch = (es.simulate(model, method="exact", seed=5, runs=runs) for runs in (1, 3))
    assert lone["total(infection)"][0, -1].sum() > 500
    for name in ("S", "I", "total(infection)"):
        assert_array_equal(lone[name][0], batch[name][0])
    for found, expected in zip(lone.peak("I"), batch.peak("I"), strict=True):
        assert_array_equal(found[0], expected[0])
