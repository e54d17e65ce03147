import math

import control
import numpy as np
import pytest
from analysis.one_line import LOGISTIC_MAP, PREDATORS, VITAL, analysed, model_of
from numpy.testing import assert_allclose
from scipy import signal
from scipy.optimize import brentq

import episteer as es
from episteer.formats.matrix import read_matrix_model


@pytest.mark.parametrize("until", [20, 5000])
def test_the_runs_part_when_the_closed_forms_do(until):
    found = analysed("state x = 0.01; deriv x = x*(1 - x)", at={"x": 0}, until=until)
    assert found.comparison.parts_at == pytest.approx(math.log(11), rel=2e-3)
    run = es.simulate(found.linear.model, times=[2])
    assert run["x"][0] == pytest.approx(0.01 * math.exp(2))


def test_the_linear_model_keeps_the_constant_terms_away_from_an_equilibrium():
    found = analysed("state x = 2; input u = 3; deriv x = u - x^2; output y = x*u", at={"x": 1})
    assert not found.linear.is_equilibrium
    assert "no equilibrium" in found.linear.notes[0]
    run = es.simulate(found.linear.model, times=[9], values={"u": 5})
    assert (run["x"][0], run["y"][0]) == pytest.approx((3, 11))


def test_the_default_point_is_one_where_the_populations_live():
    assert analysed(PREDATORS).linear.at == pytest.approx({"x": 4, "y": 2.75})
    path = analysed(LOGISTIC_MAP, vary={"r": [2, 2.5, 3.4]}).pole_path
    assert_allclose(path.poles[:, 0], [0, -0.5, -1.4], atol=1e-12)
    assert path.crossings == pytest.approx([3])


def test_poles_follow_a_state_of_the_point():
    path = analysed("sir", at={"S": 1}, vary={"S": (0, 1)}).pole_path
    assert path.crossings == pytest.approx([1 / 3])


def test_the_gain_at_the_endemic_state_is_how_far_that_state_moves():
    found = analysed(VITAL, at="endemic", transfer="beta:S")
    assert found.transfer.gain == pytest.approx(-6e7 * (0.1 + 1 / 25550) / 0.5**2)
    assert len(found.transfer.poles) == 2


def test_a_long_chain_has_no_false_zeros():
    model = model_of(
        """group k = 1..40; input u = 0; state x[k] = 0; flow -> x[1] = u; flow x[40] -> = 0.3*x[40]
        flow [j in 1..39]: x[j] -> x[j + 1] = 0.3*x[j]"""
    )
    found = analysed(model, transfer="u:x[40]")
    assert_allclose(found.transfer.numerator, [0.3**39])
    assert_allclose(found.transfer.poles, np.full(40, -0.3))
    assert found.linear.controllable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"s": 1}}, "did you mean 'S'"),
        ({"at": "endemic"}, "no endemic equilibrium"),
        ({"at": "disease free"}, "did you mean 'disease-free'"),
        ({"at": 3}, "must map states"),
        ({"transfer": "u"}, "FROM:TO"),
        ({"transfer": "I:R"}, r"write I\(0\)"),
        ({"transfer": "beta(0):R"}, "not a state"),
        ({"transfer": "I0:I"}, "no rate depends on 'I0'"),
        ({"vary": "I0"}, "no range"),
        ({"vary": {"u": (0, 1), "beta": (0, 1)}}, "one name at a time"),
        ({"values": {"beta": [0.1, 0.2]}}, "not a batch"),
        ({"to_discrete": 1}, "not linear"),
        ({"to_discrete": -1, "method": "euler"}, "must be positive"),
        ({"to_continuous": True}, "already in continuous time"),
        ({"method": "euler"}, "goes with a conversion"),
        ({"budget": -1}, "budget"),
    ],
)
def test_a_wrong_question_is_refused(options, message):
    with pytest.raises(es.UsageError, match=message):
        analysed("sir", **options)


@pytest.mark.parametrize(("entry", "reason"), [(-0.5, "negative"), (0, "eigenvalue is 0")])
def test_a_matrix_without_a_real_logarithm_is_refused(entry, reason):
    with pytest.raises(es.UsageError, match=reason):
        es.to_continuous(es.linear([[0.9, 0], [1, entry]], dt=1))


@pytest.mark.parametrize("method", ["zoh", "euler"])
def test_a_step_need_not_divide_the_horizon(method):
    stepped = es.discretize(es.load("mass-drag"), 0.3, method=method)
    assert es.simulate(stepped).time[-1] == pytest.approx(2.7)


def test_eulers_method_keeps_flows_totals_and_params():
    run = es.simulate(es.discretize(es.load("sir"), 0.5, method="euler"), values={"beta": 0.4})
    assert run["I"][1] == pytest.approx(0.001 + 0.5 * (0.4 * 0.999 - 0.1) * 0.001)
    assert_allclose(run["cases"], 0.999 - run["S"], atol=1e-12)


def test_exchange_keeps_names_and_takes_transfer_functions():
    system = es.to_control(es.load("covid-masks"), at="disease-free")
    assert (system.state_labels, system.input_labels) == (list("SEIJRD"), ["u"])
    assert es.from_system(system).states == tuple("SEIJRD")
    with pytest.raises(es.UsageError, match="needs a point"):
        es.to_control(es.load("sir"))
    for peer in (control.tf([2], [1, 3, 2]), signal.TransferFunction([2], [1, 3, 2])):
        model = es.from_system(peer)
        found = analysed(model, transfer=(model.inputs[0], model.outputs[0])).transfer
        assert_allclose(es.to_scipy(found).den, [1, 3, 2])
        assert es.to_control(found).dcgain() == pytest.approx(1)


def growth_of(matrix, dt=1):
    return analysed(es.linear(matrix, dt=dt, start=1)).growth


def test_a_periodic_matrix_has_its_positive_root():
    growth = growth_of([[0, 0, 48], [0.5, 0, 0], [0, 1 / 3, 0]])
    assert (growth.factor, growth.period, growth.generation_time) == pytest.approx((2, 3, 3))
    assert_allclose(growth.stable_structure, np.array([24, 6, 1]) / 31)


def test_a_reducible_matrix():
    growth = growth_of([[0.5, 2, 0], [0.5, 0, 0], [0, 0.5, 0.9]])
    assert growth.factor == pytest.approx(brentq(lambda x: x * x - 0.5 * x - 1, 1, 2))
    assert growth.reproductive_value[2] == 0
    tied = growth_of([[1.1, 0], [0, 1.1]])
    assert (tied.factor, tied.stable_structure) == (pytest.approx(1.1), None)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_births_are_told_from_survival_by_the_flows(time):
    growth = analysed(
        f"""time {time}; state J = 10; state A = 5; flow -> J = 2*A; flow J -> A = 0.3*J
        flow J -> = 0.5*J; flow A -> = 0.2*A"""
    ).growth
    rate = brentq(lambda r: (r + 0.8) * (r + 0.2) - 0.6, 0, 1)
    assert growth.factor == pytest.approx(1 + rate if time == "discrete" else math.exp(rate))
    assert growth.net_reproduction == pytest.approx(0.3 / 0.8 * 2 / 0.2)


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("0,4\n0.5,0.25\n", ("x[0]", "x[1]")),
        ("to,young,old\nyoung,0,4\nold,0.5,0.25\n", ("young", "old")),
        ("to,old,young\nyoung,4,0\nold,0.25,0.5\n", ("young", "old")),
        ("young,old\n0,4\n0.5,0.25\n", ("young", "old")),
        (";0-4;5+\r\n0-4;0;4\r\n5+;0,5;0,25\r\n", ("x[0-4]", "x[5+]")),
    ],
)
def test_matrix_files(text, states, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    model = read_matrix_model(tmp_path / "m.csv", "discrete")
    es.save(model, tmp_path / "again.csv")
    for each in (model, read_matrix_model(tmp_path / "again.csv", "discrete")):
        assert each.states == states
        assert_allclose(es.to_scipy(each).A, [[0, 4], [0.5, 0.25]])


def test_a_matrix_file_that_is_doubtful_or_wrong(tmp_path):
    path = tmp_path / "m.csv"
    path.write_text("0.9,0.1\n0.5,0.5\n")
    assert "may be transposed" in read_matrix_model(path, "discrete").warnings[0]
    with pytest.raises(es.UsageError, match="--time"):
        read_matrix_model(path, None)
    path.write_text("0.9,0.1,1\n0.5,0.5,1\n")
    with pytest.raises(es.DataError, match="square"):
        read_matrix_model(path, "discrete")


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_very_far_horizon_loses_no_digits(time):
    ahead = analysed(
        f"""time {time}; state a = 1; state b = 0; state trips = 0; flow a -> b = 0.3*a
        flow b -> a = 0.1*b; flow -> trips = 0.1*b""",
        until=1e17,
    ).long_run.projection
    assert ahead == pytest.approx({"a": 0.25, "b": 0.75, "trips": 7.5e15}, rel=1e-9)
