"""No method steps over a pulse, however narrow."""

import math
import random

import numpy as np
import pytest
from scipy.special import beta, i0e

import episteer as es
from episteer.kernels.frame import Results
from episteer.kernels.methods import taylor

# Each shape, as a function of u = (t - centre)/width, and its area in u.
SHAPES = {
    "exp(-u^2)": math.sqrt(math.pi),
    "exp(-u^20)": 2 * math.gamma(1.05),
    "2^(-u*u)": math.sqrt(math.pi / math.log(2)),
    "1/(1 + u^8)": math.pi / 4 / math.sin(math.pi / 8),
    "(1 + u^2)^-40": beta(0.5, 39.5),
    "1/cosh(u)^2": 2,
    "tanh(u) - tanh(u - 3)": 6,
    "1/(1 + exp(-u))/(1 + exp(u - 2))": 2 / (1 - math.exp(-2)),
    "exp(-u - exp(-max(u, -30)))*if(u > -30, 1, 0)": 1,
    "max(0, 1 - u^2)": 4 / 3,
    "if(t > centre and t < centre + width, (4*u*(1 - u))^16, 0)": 4**16 * beta(17, 17),
}


@pytest.fixture(params=["series", "stages"])
def method(request, monkeypatch):
    if request.param == "stages":
        monkeypatch.setattr(taylor, "recurrences_for", lambda _: None)
    return request.param


def seeded_pulses(seed, count=24):
    chance = random.Random(seed)
    places = [50.0, *(chance.uniform(20, 80) for _ in range(count - 1))]
    widths = [10 ** chance.uniform(-5, -1) for _ in places]
    return {"centre": np.array(places), "width": np.array(widths)}


def steps(run):
    return run._solution.results[:, Results.STEPS]


def test_births_in_a_yearly_pulse(method):
    model = es.parse("""
    time continuous year
    state N = 1000
    flow -> N = 4.034*exp(-130*cos(pi*t)^2)*N
    flow N -> = 0.2*N
    """)
    found = es.simulate(model, until=128)["N"][-1]
    assert found == pytest.approx(1000 * math.exp(128 * (4.034 * i0e(65) - 0.2)), rel=1e-7)
    assert round(found, 2) == 1000.06


@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_pulse_on_a_steady_flow(shape, method):
    model = es.parse(f"""
    param centre = 50
    param width = 1
    state x = 1
    let u = (t - centre)/width
    deriv x = 0.01 + 0.001*({shape})/width
    """)
    batch = es.simulate(model, times=[100], values=seeded_pulses(shape))
    # On a sharp flank, DOP853's error estimate is now and then too small by chance.
    within = 2e-7 if method == "series" else 1e-5
    assert batch["x"][:, 0] == pytest.approx(2 + 0.001 * SHAPES[shape], abs=within)
    assert steps(batch).max() < 1500


@pytest.mark.parametrize("power", [16, 400, 10**6])
@pytest.mark.parametrize("written", ["{}", "n"])
def test_a_high_power_of_a_wave(power, written, method):
    text = f"param n = {power}\nstate x = 0\nderiv x = sin(pi*t)^{written.format(power)}"
    found = es.simulate(es.parse(text), times=[32])["x"][0]
    assert found == pytest.approx(32 * beta(0.5, (power + 1) / 2) / math.pi, rel=1e-6)


@pytest.mark.parametrize("clock", ["1", "1 + 0*c"], ids=["clock", "state"])
def test_a_pulse_along_a_state(clock, method):
    model = es.parse(f"""
    group g = 0..2
    param centre = 50
    param width = 1
    state c = 0
    state x[g] = 1
    deriv c = {clock}
    deriv x[a in g] = sum(b in g, exp(-((c - centre - a - b)/width)^2))/width
    """)
    batch = es.simulate(model, times=[100], values=seeded_pulses(1))
    assert batch["x"] == pytest.approx(1 + 3 * math.sqrt(math.pi), rel=1e-6)


def test_a_pulse_where_a_state_turns():
    swing = "state a = 1\nstate b = 0\nderiv a = -b\nderiv b = a\n"
    model = es.parse(swing + "state y = 0\nderiv y = exp(1e6*(b - 1))")
    found = es.simulate(model, times=[100], rtol=1e-12)["y"][0]
    assert found == pytest.approx(16 * 2 * math.pi * i0e(1e6), rel=1e-4)


def test_a_pulse_in_a_condition_or_a_peak():
    text = "state x = 0\nstate n = 0\nderiv x = 0\nlet p = exp(-((t - 37.3)/1e-4)^2)\n"
    assert es.simulate(es.parse(text + "when p > 0.5: n = n + 1"))["n"][-1] == 1
    peak = es.simulate(es.parse(text)).peak("p")
    assert (peak.value, peak.time) == pytest.approx((1, 37.3))


def test_a_pulse_in_a_stiff_run():
    model = es.parse("""
    state x = 0
    state area = 0
    deriv x = 1e7*(1 + exp(-((t - 61.7)/1e-3)^2)/1e-3 - x)
    deriv area = x
    """)
    found = es.simulate(model, times=[100])["area"][0]
    assert found == pytest.approx(100 + math.sqrt(math.pi), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("t", 5000),
        ("exp(0.2*cos(2*pi*t/100))", 100 * i0e(0.2) * math.exp(0.2)),
        ("1/(1 + exp(-(t - 50)/10))", 50),
        ("tanh(1e6*(t - x) + 20)", 100),
    ],
)
def test_gentle_forcing_takes_few_steps(rate, area, method):
    run = es.simulate(es.parse(f"state x = 0\nderiv x = {rate}"), times=[100])
    assert run["x"][0] == pytest.approx(area, rel=1e-8)
    assert steps(run)[0] < 60
