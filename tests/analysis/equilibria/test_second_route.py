"""Stability at multiple roots, against runs, and with the guess that it rests on."""

from dataclasses import replace

import pytest
from analysis.one_line import VITAL, analysed, model_of

import episteer as es
from episteer.analysis.dynamics.setting import Setting, setting_of
from episteer.analysis.equilibria.nudges import confirmed
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.errors import NumericalError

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


OUTBREAK = """state S = 990; state I = 10; state R = 0; param b = 0.0003
flow infection: S -> I = b*S*I; flow I -> R = 0.1*I"""


@pytest.mark.parametrize(
    ("rule", "warned"),
    [
        ("when I > 50: b = 0.0001", False),
        ("when new(infection, 7) > 50: b = 0.0001; when I < 5 after start: b = 0.0003", False),
        ("when I < 5: b = 0.0001", True),
        ("when I > 5: b = 0.0001", True),
        ("when I > 0: b = 0.0001", True),
        ("when total(infection) > 0: b = 0.0001", True),
        ("when t > 50 and I < 500: b = 0.0001", True),
        ("when delay(S, 5, 0) > 1: b = 0.0001", True),
        ("flow idle: S -> S = 0.1*S; when total(idle) > 1000: b = 0.0001", True),
    ],
)
def test_only_events_that_act_at_an_equilibrium_bring_a_warning(rule, warned):
    steady = SteadyStates(setting_of(model_of(f"{OUTBREAK}; {rule}")), quick=True, confirm=False)
    assert any("without the model's events" in text for text in steady.caveats()) == warned
    assert "without the model's events" in steady.frozen


def test_a_seasonal_linear_form_names_its_moment_and_warns_if_asked_for():
    text, guess = "state x = 1; deriv x = x*(2 + sin(t) - x)", "for the rates at t = 0"
    plain, asked = analysed(text), analysed(text, at="start")
    assert plain.warnings == ()
    assert guess in " ".join(str(plain).split())
    assert guess in " ".join(plain.to_dict()["linear"]["notes"])
    assert any(guess in warning for warning in asked.warnings)


def test_a_verdict_that_no_run_could_check_says_so(monkeypatch):
    def fail(*_, **__):
        raise NumericalError("the run failed")

    monkeypatch.setattr(Setting, "run", fail)
    rests = SteadyStates(setting_of(model_of(VITAL))).equilibria.whole
    assert [rest.stability for rest in rests] == ["unstable", "stable"]
    assert all("linear form alone" in rest.note for rest in rests)


@pytest.mark.parametrize("mu", [0.0137, 0.011])
def test_flows_that_cancel_but_for_rounding_make_no_drift(mu):
    vital = f"param mu = {mu}; state S = 987.3; flow S -> = 0.3*mu*S; flow S -> = 0.7*mu*S"
    alone = analysed(f"{vital}; flow -> S = mu*S")
    assert alone.limit == pytest.approx({"S": 987.3})
    assert [rest.state for rest in alone.equilibria] == [alone.limit]
    ill = "state I = 13.1; flow S -> I = 0.3*S*I/(S + I); flow I -> S = 0.1*I; flow I -> = mu*I"
    found = analysed(f"{vital}; flow -> S = mu*(S + I); {ill}")
    assert found.warnings == ()
    assert [rest.state["S"] for rest in found.equilibria] == pytest.approx(
        [1000.4, 1000.4 * (0.1 + mu) / 0.3]
    )
