"""A run is taken again at tighter tolerances, and a disagreement is a warning."""

import pickle
import re

import numpy as np
import pytest

import episteer as es

RESERVOIR = es.parse("""
input k = 0
state L = 1
state I = 0
flow L -> = L
flow L -> I = k*L
flow -> I = 2*I
at 40: k = 1
""")
EXACT = (1 - np.exp(-80)) / 4


def cure_in(warning):
    rtol, atol = re.search(r"use rtol (\S+) and atol (\S+)", warning).groups()
    return {"rtol": float(rtol), "atol": float(atol)}


def test_an_amplified_error_is_named_with_the_right_value_and_a_cure():
    (warning,) = es.simulate(RESERVOIR, until=60).warnings
    assert "'I'" in warning
    assert "but 0.25 at tighter tolerances" in warning
    cured = es.simulate(RESERVOIR, until=60, **cure_in(warning))
    assert cured["I"][-1] == pytest.approx(EXACT, rel=1e-6)
    assert cured.warnings == ()


def test_also_in_a_batch_too_large_to_take_again():
    runs = es.simulate(RESERVOIR, times=[60], values={"L": np.linspace(1, 2, 20_000)})
    assert "in run 0, and perhaps in others: 'I'" in runs.warnings[0]


@pytest.mark.parametrize("speed", [0.3, 1, 30])
def test_a_tiny_state_beside_a_large_one_is_right_or_warned_of(speed):
    model = es.parse(f"""
    state N = 1e9
    state x = 0
    deriv N = -N/100
    deriv x = 1e-21*N*cos({speed}*t)*{speed}
    """)
    run = es.simulate(model, until=50)
    if run.warnings:
        run = es.simulate(model, until=50, **cure_in(run.warnings[0]))
    rate = 1j * speed - 0.01
    exact = 1e-12 * speed * (np.expm1(rate * run.time) / rate).real
    assert run["x"] == pytest.approx(exact, abs=2e-16)


def test_chaos_is_warned_of_once_it_shows():
    text = "state x = 1\nstate y = 1\nstate z = 1\n"
    model = es.parse(text + "deriv x = 10*(y - x)\nderiv y = x*(28 - z) - y\nderiv z = x*y - 8/3*z")
    assert es.simulate(model, until=10).warnings == ()
    assert "chaos" in es.simulate(model, until=60).warnings[0]


def test_a_state_that_is_mere_round_off_is_no_cause():
    text = (
        "state a = 1\nstate b = 3\nstate d = 0\nderiv a = -a/7\nderiv b = -b/7\nderiv d = 3*a - b"
    )
    assert es.simulate(es.parse(text)).warnings == ()


def test_nor_is_a_state_that_has_long_died_away():
    model = es.parse("state a = 1\nstate b = 0\nflow a -> b = a\nflow b -> = 2*b")
    assert es.simulate(model, times=[100]).warnings == ()


def test_nor_is_a_row_at_the_very_time_of_an_event():
    model = es.parse("state x = 1\nderiv x = -log(2)*x\nwhen x < 0.25: x = 1")
    assert es.simulate(model, until=21).warnings == ()


def test_a_run_is_confirmed_after_pickling():
    run = pickle.loads(pickle.dumps(es.simulate(RESERVOIR, until=60)))
    assert "tighter tolerances" in run.warnings[0]
