import pytest

import episteer as es
from episteer.analysis.r0.reproduction import r0

PULSED = """
param beta = 0.3
state S = 990
state I = 10
flow infection: S -> I = beta*S*I/1000
flow I -> S = 0.1*I
every 7: I = 0.9*I
"""


def test_observe_and_drift_lines_leave_r0_over_a_cycle_as_it_is():
    observed = PULSED + "drift beta = 0.1\nobserve cases = poisson(new(infection))"
    assert r0(es.parse(observed)) == pytest.approx(r0(es.parse(PULSED)))
