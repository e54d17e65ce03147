import math

import numpy as np
import pytest
from analysis.one_line import analysed, model_of
from scipy.special import lambertw

import episteer as es
from episteer.analysis.dynamics.setting import setting_of
from episteer.analysis.equilibria.steady_states import SteadyStates


def equilibria(text):
    return SteadyStates(setting_of(model_of(text))).equilibria.whole


@pytest.mark.parametrize(
    ("own", "past", "lag"), [(0, -1, 1.55), (0, -1, 1.6), (-2, 1, 3), (-1, -9, 4), (-40, 39, 2)]
)
def test_the_rightmost_root_is_lamberts(own, past, lag):
    [rest] = equilibria(f"state x = 1; deriv x = {own}*x + {past}*delay(x, {lag})")
    root = own + lambertw(past * lag * math.exp(-own * lag)) / lag
    assert rest.eigenvalues[0] == pytest.approx(root, rel=1e-8)
    assert rest.stability == ("unstable" if root.real > 0 else "stable")


def test_a_lag_in_steps_gives_a_polynomial():
    [rest] = equilibria("time discrete; state x = 1; next x = x - 0.5*delay(x, 3)")
    assert np.poly(rest.eigenvalues) == pytest.approx([1, -1, 0, 0, 0.5], abs=1e-12)
    assert rest.stability == "unstable"


def test_a_flow_that_reads_its_own_last_week():
    found = analysed(
        """state S = 0.99; state I = 0.01; flow I -> S = 0.1*I
        flow infection: S -> I = 0.3*S*I*exp(-5*new(infection, 7))"""
    )
    rest = found.equilibria[1]
    (s, i), root = rest.state.values(), rest.eigenvalues[0]
    assert 0.3 * s * math.exp(-3.5 * i) == pytest.approx(0.1)
    damping = 1 + 0.5 * i * (1 - np.exp(-7 * root)) / root
    assert root + 0.1 == pytest.approx(0.1 * (1 - i / s) / damping)
    assert (rest.stability, found.limit) == ("stable", pytest.approx(dict(rest.state), rel=1e-5))


def test_those_within_a_fixed_stay_count_towards_the_total():
    found = equilibria(
        """state S = 0.99; state I = 0.01; state R = 0; flow S -> I = 0.3*S*I
        flow recovery: I -> R = 0.1*I; flow R -> S = delay(recovery, 10, 0)"""
    )
    assert found[1].state == pytest.approx(dict.fromkeys("SIR", 1 / 3))


def test_what_needs_a_finite_state_is_declined_by_name():
    text = "state x = 1; input u = 0; deriv x = u - delay(x, 1)"
    found = analysed(text)
    assert found.linear is None
    assert "delay" in found.declined["linear"]
    for asked in ({"transfer": "u:x"}, {"to_discrete": 0.1, "method": "euler"}):
        with pytest.raises(es.UsageError, match="delay"):
            analysed(text, **asked)
