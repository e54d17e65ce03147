"""The examples against values from closed forms, or from SciPy at rtol 1e-11."""

import numpy as np
import pytest

import episteer as es

TRIAL = {"u": {0: 0.8, 65: 0.7, 90: 0}}


def last_states(run):
    return [run[name][-1] for name in run.model.states]


@pytest.mark.parametrize(
    ("example", "time", "values", "expected", "digits"),
    [
        ("open-population", 1, {}, (8810, 1012.5, 102.5, 105), 9),
        ("open-population", 199, {}, (83.333333, 24.444444, 1133.985761, 12748.236461), 6),
        ("open-population", 199, {"c": 50}, (16.393443, 15.519126, 2245.965321, 11712.122111), 6),
        ("sird-chain", 100, {}, (0.03070335, 0.01311189, 0.86925887, 0.08692589), 8),
        ("sird-chain", 3000, {}, (0, 0, 10 / 11, 1 / 11), 12),
        ("sird-chain", 50, {"die": 0.03}, (0.15041595, 0.05576501, 0.61063003, 0.18318901), 8),
        ("sird-continuous", 50, {}, (0.15526052, 0.05753912, 0.60553874, 0.18166162), 8),
        ("sip", 10, {}, (0.67303441, 0.19228457, 0.13468102), 8),
        ("sip", 100, {}, (0.02655324, 0, 0.97344676), 8),
    ],
)
def test_states(example, time, values, expected, digits):
    run = es.simulate(es.load(example), until=time, values=values)
    assert last_states(run) == pytest.approx(expected, abs=0.6 * 10**-digits)


@pytest.mark.parametrize("example", ["open-population", "open-population-continuous"])
def test_open_population_in_the_long_run(example):
    run = es.simulate(es.load(example), times=[5000, 5001])
    assert last_states(run)[:3] == pytest.approx((83.333333, 24.444444, 694.444444), abs=1e-5)
    assert np.diff(run["D"]) == pytest.approx(20)


def test_us_population():
    run = es.simulate(es.load("us-population"), until=10)
    assert run["people"][[0, -1]] == pytest.approx((308.69215, 322.346178), abs=1e-6)
    assert (run["x[0]"][-1], run["x[99]"][-1]) == pytest.approx((4.079077, 0.042539), abs=1e-6)


def test_mass_drag():
    force = {"f": {0: 0, 0.5: 1, 1: -1.3, 1.4: 0}}
    run = es.simulate(es.load("mass-drag"), until=2.5, inputs=force)
    assert last_states(run) == pytest.approx((0.03486832, -0.05486832), abs=6e-9)


def test_mass_drag_by_euler_switches_on_the_right_steps():
    euler = es.linear([[1, 0.01], [0, 0.99]], [[0], [0.01]], dt=0.01)
    force = {euler.inputs[0]: {0.5: 1, 1: -1.3, 1.4: 0}}
    run = es.simulate(euler, until=2.5, inputs=force)
    assert last_states(run) == pytest.approx((0.03498358, -0.05498358), abs=6e-9)


def test_covid_without_control():
    run = es.simulate(es.load("covid-masks"))
    for name, value, day in [("I", 0.21193873, 25.09), ("J", 0.02250347, 18.81)]:
        assert run.peak(name).value == pytest.approx(value, abs=6e-9)
        assert run.peak(name).time == pytest.approx(day, abs=0.005)
    final = [run[name][-1] for name in "SRD"]
    assert final == pytest.approx((0.05417709, 0.80675923, 0.13902742), abs=6e-9)
    assert not run.limits[0].kept


def test_covid_under_the_trial_schedule():
    run = es.simulate(es.load("covid-masks"), inputs=TRIAL)
    humps = {
        "if(t < 65, J, 0)": (0.00969132, 42.71),
        "J": (0.00978137, 70.38),
        "if(t > 90, J, 0)": (0.00938529, 93.74),
    }
    for expression, (value, day) in humps.items():
        assert run.peak(expression).value == pytest.approx(value, abs=6e-9)
        assert run.peak(expression).time == pytest.approx(day, abs=0.005)
    assert run["D"][-1] == pytest.approx(0.13900137, abs=6e-9)
    assert run.limits[0].kept
    assert run.warnings == ()


def test_the_trial_schedule_is_fragile():
    exposed = np.array([0.045, 0.245, 0.123248, 0.170055])
    values = {"E": exposed, "S": 0.945 - exposed}
    peaks = es.simulate(es.load("covid-masks"), values=values, inputs=TRIAL).peak("J").value
    assert peaks == pytest.approx((0.01273097, 0.01102185, 0.01, 0.01), abs=2e-8)


def test_masks_on_transmission_cannot_hold_the_cap():
    run = es.simulate(es.load("covid-masks-transmission"), inputs={"u": 1})
    assert run.peak("J").value == pytest.approx(0.01274972, abs=6e-9)
