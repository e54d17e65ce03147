import math

import numpy as np
import pytest
from analysis.one_line import LOGISTIC_MAP, PREDATORS, SIR, VECTORS, VITAL, analysed, model_of
from scipy.optimize import brentq

import episteer as es
from episteer.analysis.glance import glance
from episteer.analysis.inquiry import Inquiry
from episteer.analysis.setting import setting_of

MU = 1 / 25550
S, ROOT = 6e7 * (0.1 + MU) / 0.5, math.sqrt(72)
I = MU * (6e7 - S) / (0.1 + MU)

KNOWN = {
    "births and deaths in millions": (VITAL, {(6e7, 0, 0): "u", (S, I, 6e7 - S - I): "s"}),
    "vectors": (VECTORS, {(1000, 0, 5000, 0): "u", (2000 / 11, 9000 / 11, 2750, 2250): "s"}),
    "a conserved total": (
        "state S = 99; state I = 1; flow S -> I = 0.004*S*I; flow I -> S = 0.1*I",
        {(100, 0): "u", (25, 75): "s"},
    ),
    "at the threshold": (
        "state S = 0.99; state I = 0.01; flow S -> I = 0.1*S*I; flow I -> S = 0.1*I",
        {(1, 0): "m"},
    ),
    "predator and prey": (PREDATORS, {(0, 0): "u", (4, 2.75): "m"}),
    "logistic map": (LOGISTIC_MAP, {(0,): "u", (1 - 1 / 2.8,): "s"}),
    "period doubling": (LOGISTIC_MAP.replace("2.8", "3"), {(0,): "u", (2 / 3,): "m"}),
    "a far cap": ("state x = 10; deriv x = 0.01*x*(1 - x/8e9)", {(0,): "u", (8e9,): "s"}),
    "an Allee effect": (
        "state x = 19; flow -> x = 0.1*x*(x/20 - 1)*(1 - x/1000)",
        {(0,): "s", (20,): "u", (1000,): "s"},
    ),
    "competition": (
        "state a = 1; state b = 2; deriv a = a*(3 - a - 2*b); deriv b = b*(2 - a - b)",
        {(0, 0): "u", (0, 2): "s", (1, 1): "u", (3, 0): "s"},
    ),
    "Lorenz": (
        """state x = 1; state y = 1; state z = 1; deriv x = 10*(y - x); deriv y = x*(28 - z) - y
        deriv z = x*y - 8/3*z""",
        {(0, 0, 0): "u", (ROOT, ROOT, 27): "u", (-ROOT, -ROOT, 27): "u"},
    ),
    "no friction": ("state x = 1; state v = 0; deriv x = v; deriv v = -4*x", {(0, 0): "m"}),
    "a clamp": ("state x = 80; flow -> x = x*(1 - x/100); flow x -> = 30; clamp x", {(0,): "s"}),
    "a steady drift": (
        "time discrete; state x = 0; state y = 0; next x = -x - 2*y - 1; next y = 1 - x",
        {},
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_equilibria_and_their_stability(name):
    text, expected = KNOWN[name]
    found = Inquiry(setting_of(model_of(text))).equilibria.whole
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
    assert "--at-time" in glance(model).declined["equilibria"]
    assert analysed(model, at_time=math.pi / 2).equilibria[0].state["x"] == pytest.approx(2)


def test_the_disease_free_state_serves_where_r0_is_undefined():
    found = glance(es.load("covid-masks"), {"u": 1})
    assert found.r0 is None
    assert found.linear.at["S"] == pytest.approx(1)


def fates(text, **options):
    return analysed(text, **options).long_run.fates


LIMITS = {
    "a cap far above the start": ("state x = 10; deriv x = 0.01*x*(1 - x/8e9)", 8e9),
    "a straight line that levels off": ("state x = 0; deriv x = 1 - x^2/1e10", 1e5),
    "an inflow that fades": ("state x = 0; deriv x = exp(-t/50000)", 5e4),
    "as slow as a power": ("state x = 1; deriv x = -x^3", 0),
    "swings that fade slowly": (PREDATORS.replace("1.1*x", "1.1*x - 1e-4*x^2"), 4),
    "on the edge of a cycle": (LOGISTIC_MAP.replace("2.8", "3"), 2 / 3),
    "a clamp": (KNOWN["a clamp"][0], 0),
    "a late event": ("state x = 1; param k = 1; deriv x = k - x^2; at 5000: k = 9", 3),
    "a late event, linear": ("state x = 1; param k = 1; deriv x = k - x; at 5000: k = 9", 9),
    "growth": ("state x = 1; deriv x = 1/x", math.inf),
    "a blow-up": ("state x = 1; deriv x = x^2", math.inf),
    "a small limit beside large states": (
        """time discrete; state x = 1e6; state y = 2e6; state z = 2e6; next x = -0.2*y
        next y = 0.1*y + 0.2*z; next z = 1 - 0.1*x - 0.2*y""",
        -0.2 * 0.2 / 0.936,
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_limits(name):
    text, expected = LIMITS[name]
    assert fates(text)["x"].value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("r0", "seed"), [(3, 1e-3), (1.02, 1e-9)])
def test_the_final_size_of_an_epidemic(r0, seed):
    final = brentq(lambda s: s - (1 - seed) * math.exp(r0 * (s - 1)), 0, 1 / r0, xtol=1e-15)
    found = analysed("sir", values={"beta": r0 / 10, "I0": seed})
    assert found.limit == pytest.approx({"S": final, "I": 0, "R": 1 - final}, rel=1e-6)


def test_the_limit_depends_neither_on_the_horizon_nor_on_the_unit_of_time():
    assert analysed("sir", until=1e-9).limit["S"] == pytest.approx(0.0594478, abs=1e-7)
    slow = analysed("sir", values={"beta": 3e-13, "gamma": 1e-13})
    assert slow.limit["S"] == pytest.approx(0.0594478, abs=1e-7)


def test_an_epidemic_that_sinks_out_of_sight_comes_back():
    assert analysed(VITAL).limit["I"] == pytest.approx(I, rel=1e-8)


def test_a_slow_drift_is_not_taken_for_the_limit():
    found = analysed(SIR + "flow S -> I = 0.3*S*I; flow R -> S = 1e-12*R")
    assert found.limit is None or not found.limit["S"] < 0.3


def test_cycles():
    cycle = fates("state x = 0.001; state v = 0; deriv x = v; deriv v = 5*(1 - x^2)*v - x")["x"]
    assert cycle.kind == "cycles"
    assert (cycle.period, cycle.high) == pytest.approx((11.61223, 2.02151), rel=1e-5)
    assert fates(LOGISTIC_MAP, values={"r": 3.5})["x"].period == 4
    chaos = fates(LOGISTIC_MAP, values={"r": 3.9})["x"]
    assert (chaos.kind, chaos.period) == ("cycles", None)
    assert fates(KNOWN["no friction"][0])["x"].period == pytest.approx(math.pi)


def test_a_state_settles_beside_one_that_explodes():
    found = fates("state x = 1; state y = 1; deriv x = 0.01*x + 1/(1 + y^2); deriv y = -y^3 - y")
    assert found["x"].factor == pytest.approx(math.exp(0.01))
    assert found["y"].value == 0


def test_resonance_swings_ever_wider():
    found = fates(
        """state a = 1; state b = 0; state x = 0; state v = 0; deriv a = b; deriv b = -a
        deriv x = v; deriv v = a - x"""
    )
    assert (found["a"].kind, found["x"].kind) == ("cycles", "swings")


def test_a_limit_below_zero_is_pointed_out():
    assert "S below zero" in str(analysed("state S = 9; state V = 0; flow S -> V = 1"))
