import math

import pytest
from analysis.known_equilibria import KNOWN, I
from analysis.one_line import LOGISTIC_MAP, PREDATORS, SIR, VITAL, analysed
from scipy.optimize import brentq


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
