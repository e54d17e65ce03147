import math

import numpy as np
import pytest
from analysis.known_equilibria import KNOWN
from analysis.one_line import analysed, model_of

import episteer as es
from episteer.analysis.dynamics.setting import setting_of
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.quick import quick_analysis


@pytest.mark.parametrize("name", KNOWN)
def test_equilibria_and_their_stability(name):
    text, expected = KNOWN[name]
    found = SteadyStates(setting_of(model_of(text))).equilibria.whole
    assert len(found) == len(expected)
    for state, stability in expected.items():
        [match] = [e for e in found if np.allclose(list(e.state.values()), state, 1e-8, 1e-12)]
        assert (match.stability[0], match.family) == (stability, False)


def test_an_endemic_state_below_the_threshold_is_found():
    found = analysed(
        """state S = 0.5; state I = 0.3; state V = 0.2; flow S -> I = 1.2*S*I
        flow V -> I = 0.024*V*I; flow I -> S = 0.25*I; flow S -> V = 0.02*S
        flow V -> S = 0.003*V""",
        budget=120,
    )
    assert found.r0 < 1
    assert found.equilibria_complete
    assert sorted((e.kind, e.stability) for e in found.equilibria) == [
        ("disease-free", "stable"),
        ("endemic", "stable"),
        ("endemic", "unstable"),
    ]


def test_a_search_does_not_claim_to_be_complete():
    found = analysed("state a = 1; state w = 0; deriv a = w; deriv w = -sin(a) - 0.2*w", budget=120)
    assert not found.equilibria_complete
    assert found.linear.at == {"a": 0, "w": 0}


def test_rates_that_depend_on_time_have_equilibria_only_when_frozen():
    model = model_of("state x = 0; deriv x = 1 + sin(t) - x")
    assert "--at-time" in quick_analysis(model).declined["equilibria"]
    assert analysed(model, at_time=math.pi / 2).equilibria[0].state["x"] == pytest.approx(2)


def test_the_disease_free_state_serves_where_r0_is_undefined():
    found = quick_analysis(es.load("covid-masks"), {"u": 1})
    assert found.r0 is None
    assert found.linear.at["S"] == pytest.approx(1)
