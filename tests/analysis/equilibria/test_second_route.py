"""Stability at multiple roots, against runs, and with the guess that it rests on."""

from dataclasses import replace

import pytest
from analysis.one_line import VITAL, analysed, model_of

import episteer as es
from episteer.analysis.dynamics.setting import setting_of
from episteer.analysis.equilibria.nudges import confirmed
from episteer.analysis.equilibria.steady_states import SteadyStates

YIELD = "param r = 0.4; param K = 1000; param H = r*K/4; state N = 600; deriv N = r*N*(1 - N/K) - H"


def equilibria(text, **values):
    return SteadyStates(setting_of(model_of(text), values)).equilibria.whole


def test_the_largest_yield_is_a_tipping_point():
    found = analysed(YIELD)
    [rest] = found.equilibria
    assert (rest.stability, rest.state["N"]) == ("marginal", pytest.approx(500, abs=1e-9))
    assert "from above only" in rest.note
    assert found.limit["N"] == pytest.approx(500, abs=1e-9)


def test_a_near_miss_is_no_equilibrium_and_a_near_hit_is_two():
    assert equilibria(YIELD, H=100 + 1e-10) == ()
    assert [rest.stability for rest in equilibria(YIELD, H=100 - 1e-6)] == ["unstable", "stable"]


def test_a_triple_root():
    [rest] = equilibria("state x = 2; deriv x = 1 - 3*x + 3*x^2 - x^3")
    assert (rest.stability, rest.state["x"]) == ("marginal", pytest.approx(1, abs=1e-9))


def test_a_rate_within_rounding_of_zero_is_marginal():
    [rest] = equilibria(
        "param b = 0.1 + 0.2; param d = 0.3; state x = 1; deriv x = b*x - d*x - x^2"
    )
    assert rest.stability == "marginal"


@pytest.mark.parametrize("text", [VITAL, "state x = 1; deriv x = x*(1 - delay(x, 1, 0.2))"])
def test_runs_refute_a_wrong_verdict(text):
    steady = SteadyStates(setting_of(model_of(text)))
    for rest in steady.equilibria.whole:
        other = {"stable": "unstable", "unstable": "stable"}[rest.stability]
        wrong = replace(rest, stability=other)
        assert confirmed(steady.setting, steady.searches[0], wrong).stability != other


def test_frozen_rates_are_said_wherever_the_numbers_go():
    found = analysed("state x = 1; param k = 1; deriv x = x*(k - x); at 50: k = 2")
    guess = "for the rates at t = 0, without the model's events"
    assert sum(guess in warning for warning in found.warnings) == 1
    assert " ".join(str(found).split()).count(guess) == 2
    assert guess in found.linear.model.title


def test_stages_stay_hidden():
    found = es.analyze(
        model_of(
            """state S = 0.99; state I = 0.01; state R = 0; stay I = 10 in 3 stages
            flow S -> I = 0.3*S*I; flow I -> R = leaving(I); flow R -> S = 0.05*R"""
        ),
        budget=0,
    )
    endemic = pytest.approx({"S": 1 / 3, "I": 2 / 9, "R": 4 / 9})
    assert (found.equilibria[1].state, found.limit) == (endemic, endemic)
