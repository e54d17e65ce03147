"""Conditions at the horizon, budgets, mixed costs and the rules of a plan, replayed by SciPy."""

import itertools

import numpy as np
import pytest
from planning.references import ONE_IN_A_MILLION, area, masks_peak, sir_peak
from scipy.integrate import solve_ivp

import episteer as es
from episteer.language.writer import write_model

CART = "until 2\ninput u = 0 in [0, 1]\nstate x = 0\nderiv x = u\n"
SIR = """until 140
input u = 0 in [0, 0.6]
state S = 0.999
state I = 0.001
state R = 0
flow S -> I = (1 - u)*0.3*S*I
flow I -> R = 0.1*I
keep I <= 0.12
"""


def final_susceptible(steps, end=140):
    def rates(_, y, u):
        return [-(1 - u) * 0.3 * y[0] * y[1], (1 - u) * 0.3 * y[0] * y[1] - 0.1 * y[1]]

    state = [0.999, 0.001]
    for (first, u), (last, _) in itertools.pairwise([*steps, (end, 0)]):
        state = solve_ivp(rates, (first, last), state, args=[u], rtol=1e-11, atol=1e-14).y[:, -1]
    return state[0]


def test_runs_judge_final_values_and_budgets():
    model = es.parse(CART + "keep final(x) >= 0.9, 2*integral(u) <= 1.5, integral(x) <= 2")
    for each in (model, es.parse(write_model(model))):
        run = es.simulate(each, inputs={"u": 0.5})
        assert [x.worst for x in run.limits] == pytest.approx([1, 2, 1])
        assert [x.kept for x in run.limits] == [True, False, True]
        assert not run.warnings
    test = es.stress(model, inputs={"u": 0.25}, vary={"x": [0, 0.5, 0.9]}, aftermath=True)
    assert test.kept.tolist() == [False, True, False]


def test_runs_with_chance_judge_them_at_the_horizon():
    model = es.parse("until 2\nstate X = 0\nflow -> X = 1\nkeep final(X) >= 1, integral(X) <= 30")
    kept = 1 - np.exp(-2)
    test = es.stress(model, method="exact", runs=2000, aftermath=True)
    assert test.share_kept == pytest.approx(kept, abs=0.03)
    draws = es.simulate(model, method="exact", runs=2000, seed=1)
    assert [x.chance for x in draws.limits] == pytest.approx([1 - kept, 0], abs=0.03)


@pytest.mark.parametrize("hold", [0.5, 0.025])
@pytest.mark.parametrize(
    ("asked", "best"),
    [
        ({"keep": "final(x) >= 1", "minimize": "integral(u^2)"}, 0.5),
        ({"keep": "integral(u^2) <= 0.5", "maximize": "final(x)"}, 1.0),
        ({"minimize": "integral(u^2) + (1 - final(x))/2"}, 0.375),
        ({"minimize": "2*peak(u^2) - final(x)"}, -0.5),
        ({"maximize": "peak(x) - integral(u^2)"}, 0.5),
    ],
)
def test_closed_forms(asked, best, hold):
    plan = es.control(es.parse(CART), hold=hold, **asked)
    assert plan.feasible
    assert plan.cost == pytest.approx(best, rel=1e-4)
    assert not plan.warnings


def test_a_condition_at_the_horizon_and_a_budget():
    plan = es.control(es.parse(SIR), keep="integral(u) <= 10", maximize="final(S)")
    steps = plan.schedule["u"]
    assert area(steps, 140) == pytest.approx(10, rel=1e-5)
    assert plan.cost == pytest.approx(final_susceptible(steps), rel=1e-7)
    back = es.control(es.parse(SIR), keep=f"final(S) >= {plan.cost}")
    assert back.cost == pytest.approx(10, rel=1e-3)
    assert back.limits[0].time == 140


@pytest.mark.parametrize(("hold", "change"), [(14, 0.15), (2, 0.03)])
def test_the_largest_change(hold, change):
    plan = es.control(es.parse(SIR), hold=hold, max_change=change)
    steps = plan.schedule["u"]
    assert np.abs(np.diff([0, *np.transpose(steps)[1], 0])).max() <= change + 1e-12
    assert sir_peak(steps, 140) <= 0.12 * ONE_IN_A_MILLION
    assert hold != 14 or area(steps, 140) == pytest.approx(23.6015, abs=1e-3)


def test_whole_days_cost_little():
    steps = es.control(es.load("covid-masks"), grid=1).schedule["u"]
    assert all(time == round(time) for time, _ in steps)
    assert area(steps, 200) <= 65.6
    assert masks_peak(steps) <= 0.01 * ONE_IN_A_MILLION


@pytest.mark.parametrize("form", [{"phases": 4}, {"hold": 7}, {"hold": 21}, {"window": 70}])
def test_every_form_obeys_every_rule(form):
    plan = es.control(es.parse(SIR), **form, dwell=14, max_change=0.5, grid=7, round=0.02)
    times, levels = np.transpose(plan.schedule["u"])
    assert not (times % 7).any()
    assert np.diff(times)[int(levels[0] == 0) :].min() >= 14
    assert np.abs(np.diff([0, *levels, 0])).max() <= 0.5 + 1e-12
    assert levels.tolist() == [round(0.02 * round(x / 0.02), 2) for x in levels]
    assert plan.feasible
    assert sir_peak(plan.schedule["u"], 140) <= 0.12 * ONE_IN_A_MILLION


def test_a_plan_may_begin_sooner_than_its_dwell():
    gain = "integral(u*(t - 0.2))"
    plan = es.control(es.parse(CART), maximize=gain, dwell=0.9, phases=2)
    assert plan.cost == pytest.approx(1.8**2 / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"minimize": "final(S)", "maximize": "final(S)"}, "not both"),
        ({"minimize": "final(S)*final(I)"}, "added up with weights"),
        ({"minimize": "final(S) + I"}, "changes in time"),
        ({"keep": "final(S) + integral(u) <= 1"}, "not both"),
        ({"keep": "final(integral(u)) <= 1"}, "cannot take"),
        ({"hold": 7, "grid": 2}, "no multiple of the grid"),
        ({"window": 7, "dwell": 14}, "shorter than the dwell"),
        ({"round": 1}, "cannot move"),
        ({"round": 0.1, "max_change": 0.05}, "no other level"),
        ({"max_change": 0}, "above 0"),
        ({"feedback": "mpc", "hold": 7, "grid": 2}, "no multiple of the grid"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(es.EpisteerError, match=message):
        es.control(es.parse(SIR), **asked)
