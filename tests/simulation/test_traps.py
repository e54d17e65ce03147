"""Cases in which a solver is easily, and silently, wrong."""

import numpy as np
import pytest

import episteer as es

SIR = es.load("sir")
ENDEMIC = es.parse("""
until 12000
param mu = 1/25550
param N = 100
state S = 99
state I = 1
state R = 0
flow -> S = mu*N
flow S -> I = 0.5*S*I/N
flow I -> R = 0.1*I
flow S -> = mu*S
flow I -> = mu*I
flow R -> = mu*R
""")


def test_a_short_intervention_is_not_stepped_over():
    run = es.simulate(SIR, times=[30], inputs={"u": {20: 1, 22: 0}})
    assert run["I"][0] == pytest.approx(0.140369, abs=6e-7)


@pytest.mark.parametrize(
    "cut",
    [
        "if(t >= 20 and t < 22, 1, 0)",
        "(abs(t - 21) < 1)",
        "(floor(t/2) == 10)",
        "(t^2 - 42*t < -440)",
    ],
)
def test_nor_is_one_written_as_a_condition_on_time(cut):
    model = es.parse(SIR.text.replace("(1 - u)", f"(1 - {cut})"))
    assert es.simulate(model, times=[30])["I"][0] == pytest.approx(0.140369, abs=6e-7)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [("max(0, 1 - 100*abs(t - 700))", 0.01), ("exp(-(t - 700)^2)", np.sqrt(np.pi))],
)
def test_a_pulse_is_seen_by_a_model_at_rest(pulse, area):
    run = es.simulate(es.parse(f"state x = 0\nderiv x = {pulse}"), times=[1000])
    assert run["x"][0] == pytest.approx(area, rel=1e-7)


def test_the_peak_is_not_the_largest_reported_row():
    run = es.simulate(SIR, step=7)
    assert run["I"].max() == pytest.approx(0.285142, abs=6e-7)
    assert run.peak("I").value == pytest.approx(0.300796, abs=6e-7)
    assert run.peak("I").time == pytest.approx(38.3553, abs=6e-5)


def test_new_infections_in_a_week():
    run = es.simulate(SIR, times=[28, 35])
    assert np.diff(run["total(infection)"])[0] == pytest.approx(0.280359, abs=6e-7)


@pytest.mark.parametrize(
    "setting", [{"inputs": {"u": {0: 0.7, 100: 0}}}, {"inputs": {"u": 0.7}}, {"values": {"u": 0.7}}]
)
def test_a_postponed_wave_is_warned_of(setting):
    (warning,) = es.simulate(SIR, until=100, **setting).warnings
    assert "0.296424" in warning


def test_a_second_wave_from_1e_111():
    run = es.simulate(ENDEMIC)
    assert 1e-112 < run["I"].min() < 1e-110
    wave = run.peak("if(t > 1000, I, 0)")
    assert wave.value == pytest.approx(4.52467, abs=6e-6)
    assert wave.time == pytest.approx(11529, abs=0.6)
    assert run.warnings == ()


@pytest.mark.parametrize("atol", [1e-6, 1e-8, 1e-9, 1e-10, 1e-12, 1e-14])
def test_with_a_given_tolerance_that_wave_is_warned_of_or_fails(atol):
    (warning,) = es.simulate(ENDEMIC, values={"N": [100]}, atol=atol).warnings
    assert "'I' fell below the absolute tolerance" in warning
    assert "leave atol out" in warning


def test_a_flow_that_stops_when_its_source_is_empty():
    model = es.parse("state S = 1000\nstate V = 0\nflow shots: S -> V = if(S > 0, 100, 0)")
    run = es.simulate(model, until=30)
    assert run["S"] == pytest.approx(np.maximum(1000 - 100 * run.time, 0), abs=1e-8)
    assert (run["S"][11:] == 0).all()
    assert run["V"][10:] == pytest.approx(1000, abs=1e-8)
    assert (run["shots"][11:] == 0).all()
    assert run.warnings == ()


def test_a_starting_value_follows_its_param():
    assert es.simulate(SIR, times=[0], values={"I0": 0.2})["S"][0] == 0.8


def test_a_misspelt_name_is_refused():
    with pytest.raises(es.UsageError, match="did you mean 'gamma'"):
        es.simulate(SIR, values={"gama": 0.2})


def test_a_discrete_model_is_not_read_as_continuous():
    model = es.parse("time discrete day\nstate x = 0\nnext x = 0.5*x + 1")
    assert es.simulate(model, until=80)["x"][[1, 2, -1]].tolist() == [1, 1.5, 2]


def test_a_contact_matrix_is_not_transposed():
    model = es.parse("""
    group age = young, old
    param N[age] = [1000, 3000]
    param C[age, age] = [[8, 6], [2, 4]]
    state I[age] = [10, 0]
    state S[a in age] = N[a] - I[a]
    let force[a in age] = 0.05*sum(b in age, C[a, b]*I[b]/N[b])
    flow [a in age]: S[a] -> I[a] = force[a]*S[a]
    """)
    run = es.simulate(model, times=[0, 1e-6])
    assert run["force"][0] == pytest.approx((0.004, 0.001))
    assert np.diff(run["I"], axis=0)[0] / 1e-6 == pytest.approx((3.96, 3.0), rel=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1.4e9])
def test_default_tolerances_follow_the_scale(size):
    model = es.parse("""
    param N = 1
    state S = N*(1 - 1e-9)
    state I = N*1e-9
    flow S -> I = S*I/N
    """)
    run = es.simulate(model, until=40, values={"N": size})
    exact = size / (1 + (1e9 - 1) * np.exp(-run.time))
    assert run["I"] == pytest.approx(exact, rel=1e-7, abs=0)


@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_also_from_rest(size):
    model = es.parse("param a = 1\nstate x = 0\nderiv x = a - x")
    run = es.simulate(model, until=20, values={"a": size})
    assert run["x"] == pytest.approx(size * -np.expm1(-run.time), rel=1e-7, abs=0)


@pytest.mark.parametrize("until", [3e4, 1e6, 2.6e7])
@pytest.mark.parametrize("atol", [None, 1e-10])
def test_an_epidemic_that_is_long_over_stays_over(until, atol):
    run = es.simulate(SIR, until=until, step=until / 2600, atol=atol)
    assert run.peak("I").value == pytest.approx(0.300796, abs=6e-7)
    assert np.abs(run["I"][run.time > 1000]).max() < 1e-7
    assert run.warnings == ()


def test_a_tiny_fast_state_is_not_amplified_between_steps():
    model = es.parse("state big = 1\nstate x = 1e-200\nderiv x = -50*x")
    assert np.abs(es.simulate(model, until=1e4, atol=1e-9)["x"]).max() < 1e-6


def test_a_wave_from_below_the_smallest_number_is_never_silent():
    model = es.parse("state I = 1\nderiv I = (t - 40)*I")
    (warning,) = es.simulate(model, values={"I": [1]}, until=80).warnings
    assert "'I' fell below the absolute tolerance" in warning
