"""The examples against values from closed forms and from SciPy."""

import math

import numpy as np
import pytest
from analysis.one_line import analysed
from numpy.testing import assert_allclose

import episteer as es

PUSH = {"f": {0: 0, 0.5: 1, 1: -1.3, 1.4: 0}}


@pytest.mark.parametrize("name", ["open-population", "open-population-continuous"])
def test_the_living_rest_while_the_dead_grow(name):
    found = analysed(name)
    living = {"S": 83.333333, "I": 24.444444, "R": 694.444444}
    assert found.equilibria == ()
    assert found.equilibria_complete
    assert found.partial_equilibria[0].state == pytest.approx(living, abs=1e-6)
    assert found.limit == pytest.approx({**living, "D": math.inf}, abs=1e-6)
    assert found.long_run.fates["D"].slope == pytest.approx(20)
    assert found.to_dict()["limit"]["D"] is None


@pytest.mark.parametrize(
    ("name", "values", "until", "expected"),
    [
        ("open-population", {}, 1, [8810, 1012.5, 102.5, 105]),
        ("open-population", {}, 199, [83.333333, 24.444444, 1133.985761, 12748.236461]),
        ("open-population", {"c": 50}, 199, [16.393443, 15.519126, 2245.965321, 11712.122111]),
        ("sird-chain", {}, 100, [0.03070335, 0.01311189, 0.86925887, 0.08692589]),
        ("sird-chain", {"die": 0.03}, 50, [0.15041595, 0.05576501, 0.61063003, 0.18318901]),
        ("sird-continuous", {}, 50, [0.15526052, 0.05753912, 0.60553874, 0.18166162]),
        ("sird-chain", {}, 1e12, [0, 0, 10 / 11, 1 / 11]),
    ],
)
def test_projections_in_closed_form(name, values, until, expected):
    ahead = analysed(name, values=values, until=until).long_run.projection
    assert_allclose([ahead[state] for state in "SIRD"], expected, rtol=5e-8, atol=5e-9)


def test_a_chain_is_absorbed():
    found = analysed("sird-chain")
    assert found.limit == pytest.approx({"S": 0, "I": 0, "R": 10 / 11, "D": 1 / 11})
    chain = found.long_run.absorption
    assert chain.shares["S"] == pytest.approx({"R": 10 / 11, "D": 1 / 11})
    assert chain.times == pytest.approx({"S": 400 / 11, "I": 180 / 11})
    assert found.r0 is None
    assert "R0 has no meaning" in str(found)


def test_the_continuous_chain_is_eulers_view_of_the_discrete_one():
    smooth = analysed("sird-continuous").linear
    assert_allclose(smooth.eigenvalues, [0, 0, -0.03516685, -0.18483315], atol=5e-9)
    chain = analysed("sird-chain", values={"die": 0.03}, to_continuous=True, method="euler")
    assert_allclose(chain.linear.A - np.eye(4), smooth.A, atol=1e-15)
    assert_allclose(chain.conversion.A, smooth.A, atol=1e-15)
    assert chain.conversion.largest_gap > 1e-3
    assert analysed("sird-chain", to_continuous=True).conversion.largest_gap < 1e-9


def test_us_population():
    found = analysed("us-population", until=10)
    assert found.growth.factor == pytest.approx(0.99805597, abs=5e-9)
    assert found.growth.net_reproduction == pytest.approx(0.945534, abs=5e-7)
    ahead = [found.long_run.projection[name] for name in ("people", "x[0]", "x[99]")]
    assert_allclose(ahead, [322.346178, 4.079077, 0.042539], rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("zoh", [0.03486832, -0.05486832]), ("euler", [0.03498358, -0.05498358])],
)
def test_mass_with_drag_in_steps(method, expected):
    stepped = es.discretize(es.load("mass-drag"), 0.01, method=method)
    run = es.simulate(stepped, times=[2.5], inputs=PUSH)
    assert_allclose([run["p"][0], run["v"][0]], expected, rtol=0, atol=5e-9)


def test_mass_with_drag_as_a_transfer_function():
    found = analysed("mass-drag", transfer="f:p")
    assert_allclose(found.transfer.numerator, [1])
    assert_allclose(found.transfer.denominator, [1, 1, 0], atol=1e-15)
    assert found.transfer.gain == math.inf
    assert found.long_run.absorption is None


def test_sip():
    found = analysed("sip")
    assert [total.expression for total in found.conserved] == ["S + I + P"]
    assert found.r0 == pytest.approx(1.5)
    assert found.limit == pytest.approx({"S": 0, "I": 0, "P": 1})


@pytest.mark.parametrize(
    ("u", "pole"), [(0, 0.07564052), (0.15, 0.07132805), (0.5, 0.05731222), (0.85, 0.02988274)]
)
def test_covid_masks(u, pole):
    found = analysed("covid-masks", values={"u": u}, at={"S": 1})
    assert found.r0 == pytest.approx(2.82530120, abs=5e-9)
    [family] = found.equilibria
    assert (family.family, family.free, family.dimension) == (True, ("S", "R", "D"), 2)
    onset = (1 - u) * 0.2
    block = [[-onset, 0.25, 0.025], [0.8 * onset, -1 / 14, 0], [0.2 * onset, 0, -1 / 21 - 0.15]]
    assert_allclose(found.linear.A[1:4, 1:4], block)
    assert found.linear.eigenvalues[0] == pytest.approx(pole, abs=5e-9)
    assert set(found.linear.modes[0].states) == {"E", "I"}
    assert not found.linear.B.any()
    assert "cannot be steered" in found.linear.notes[0]
    assert 0 < found.comparison.parts_at < 20


def test_masks_slow_the_growing_pole_but_never_stop_it():
    path = analysed("covid-masks", vary={"u": [0, 0.15, 0.5, 0.85]}).pole_path
    assert_allclose(path.poles[:, 0], [0.07564052, 0.07132805, 0.05731222, 0.02988274], atol=5e-9)
    assert path.crossings == ()


@pytest.mark.parametrize("budget", [0, 120])
def test_covid_masks_from_a_starting_value(budget):
    options = {"values": {"u": 0.5}, "at": {"S": 1}, "transfer": "J(0):J", "budget": budget}
    found = analysed("covid-masks", **options)
    assert_allclose(found.transfer.numerator, [1, 0.17142857, -0.01285714], atol=5e-9)
    assert_allclose(found.transfer.denominator, [1, 0.36904762, 0.02052041, -0.00257653], atol=5e-9)
    assert found.transfer.exact == found.equilibria_complete == bool(budget)


def test_the_discrete_rule_decides_stability_in_discrete_time():
    [rest] = analysed("time discrete; state x = 0; next x = 0.5*x + 1").equilibria
    assert (rest.state["x"], rest.stability) == (pytest.approx(2), "stable")
