"""The long run of models that change later, repeat themselves, or end badly."""

import math

import numpy as np
import pytest
from analysis.one_line import analysed
from scipy.integrate import solve_ivp

import episteer as es
from episteer.analysis.long_run import confirmation, course

CAMPAIGN = """until 730; state S = 1e6; state V = 0
    flow S -> V = 0.05*exp(-((mod(t, 365) - 200)/5)^2)*S; flow V -> S = V/3650"""
PULSES = """time continuous year; until 50; param mu = 0.02; param p = 0.5; param T = 2
    state S = 0.055; state I = 0.0001; state R = 1 - S - I; state due = T; flow -> S = mu
    flow S -> I = 1800*S*I; flow I -> R = 100*I; flow S -> = mu*S; flow I -> = mu*I
    flow R -> = mu*R; when t >= due: S = (1 - p)*S, R = R + p*S, due = due + T"""
LOGISTIC = "state x = 1; param k = 1; deriv x = x*(k - x);"


def test_a_yearly_campaign_keeps_the_vaccinated_cycling():
    def rates(t, v):
        return 0.05 * math.exp(-(((t - 200) / 5) ** 2)) * (1e6 - v) - v / 3650

    options = {"max_step": 2, "rtol": 1e-10, "dense_output": True}
    low, high = (
        solve_ivp(rates, (0, 365), [start], "DOP853", **options).sol(np.linspace(0, 365, 36501))[0]
        for start in (0.0, 1.0)
    )
    year = low + (high - low) * low[-1] / (1 - high[-1] + low[-1])
    fate = analysed(CAMPAIGN).long_run.fates["V"]
    assert (fate.period, fate.low, fate.high) == pytest.approx((365, year.min(), year.max()))
    assert (fate.low, fate.high) == pytest.approx((775_363, 851_845), rel=2e-5)


@pytest.mark.slow
def test_pulses_give_the_least_period():
    fates = analysed(PULSES).long_run.fates
    assert [fates[name].period for name in "SIR"] == pytest.approx([2, 2, 2])


def test_each_state_has_its_own_least_period():
    fates = analysed(
        "state x = 0; state y = 0; deriv x = sin(t) - x; deriv y = x^2 - y"
    ).long_run.fates
    assert (fates["x"].period, fates["y"].period) == pytest.approx((2 * math.pi, math.pi))


def test_an_overharvested_stock_collapses():
    found = analysed("state N = 60; flow -> N = N*(1 - N/100); flow N -> = 25.0001")
    fate = found.long_run.fates["N"]
    assert fate.kind == "collapses"
    assert fate.zero_at == pytest.approx(1000 * (math.atan(100) + math.atan(500)), rel=1e-6)
    assert "N      collapses" in str(found)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (LOGISTIC + "when t > 70000: k = 3", 3),
        (LOGISTIC + "state D = 0; deriv D = x; when D > 1e6 wait 5000: k = 3", 3),
        (LOGISTIC + "every 10 to 9000: x = x/2", 1),
        ("time continuous year from 1950;" + LOGISTIC + "at 3000: k = 2", 2),
        ("state x = 1; deriv x = x*(1 + tanh((t - 9000)/10)/2 - x)", 1.5),
        ("state x = 0; deriv x = exp(-((t - 5000)/5)^2)", 5 * math.sqrt(math.pi)),
    ],
)
def test_a_late_change_counts(text, limit):
    assert analysed(text).limit["x"] == pytest.approx(limit)


def test_a_late_level_of_a_schedule_counts():
    assert analysed(LOGISTIC, inputs={"k": {9000: 4}}).limit["x"] == pytest.approx(4)


def test_an_event_that_no_run_reaches_withholds_the_limit():
    found = analysed(LOGISTIC + "state D = 0; deriv D = x; when D > 1e15: k = 3")
    assert found.limit is None
    assert any("the event on line 6 comes after" in warning for warning in found.warnings)


def test_a_limit_that_a_fresh_run_leaves_is_withheld(monkeypatch):
    fresh_run = confirmation._fresh_run

    def from_elsewhere(course, window, point, trace, waits):
        return fresh_run(course, window, -point, trace, waits)

    monkeypatch.setattr(confirmation, "_fresh_run", from_elsewhere)
    found = analysed("state x = 2; deriv x = x - x^3")
    assert math.isnan(found.limit["x"])
    assert any("not in a fresh run" in warning for warning in found.warnings)


def test_the_work_is_counted_in_steps(monkeypatch):
    monkeypatch.setattr(course, "_MOST_WORK", 3e4)
    found = analysed("state x = 1; state v = 0; deriv x = v; deriv v = -x - 1e-3*v^3")
    assert found.long_run.fates["x"].kind == "undetermined"
    assert any("would take too long" in warning for warning in found.warnings)


def test_a_series_is_followed_to_its_end_and_can_be_frozen(tmp_path):
    (tmp_path / "k.csv").write_text("t,k\n0,1\n5000,1\n10000,3\n")
    text = 'state x = 0.5\nlet k = series("k.csv", "k")\nderiv x = x*(k - x)\n'
    (tmp_path / "driven.epi").write_text(text)
    found = analysed(es.load(tmp_path / "driven.epi"), at_time=7500)
    assert found.limit["x"] == pytest.approx(3)
    rests = {rest.stability: rest.state["x"] for rest in found.equilibria}
    assert rests == pytest.approx({"unstable": 0, "stable": 2})
