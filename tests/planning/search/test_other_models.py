"""Plans for models of other kinds, against SciPy, plain loops and closed forms."""

import itertools

import numpy as np
import pytest
from planning.references import (
    ONE_IN_A_MILLION,
    WEEKLY,
    area,
    following,
    highest,
    level_at,
    sir_peak,
    weekly_peak,
)

import episteer as es

SIR = es.load("sir")
DISCRETE = es.parse(WEEKLY)
AGES = """
until 364
group age = child, adult, old
param N[age] = [12e6, 40e6, 14e6]
param C[age, age] = [[9, 6, 0.7], [1.8, 8, 1.05], [0.6, 3, 2.5]]
param severe[age] = [0.001, 0.012, 0.09]
param beds = 40000
input cut = 0 in [0, 0.7]
input doses = 0 in [0, 300000]
state S[a in age] = N[a] - I[a]
state I[age] = [500, 2000, 200]
state H[age] = 0
flow [a in age]: S[a] -> I[a] = (1 - cut)*0.036*S[a]*sum(b in age, C[a, b]*I[b]/N[b])
flow [a in age]: I[a] -> H[a] = severe[a]*I[a]/5
flow [a in age]: I[a] -> = (1 - severe[a])*I[a]/5
flow [a in age]: H[a] -> = H[a]/10
flow S[old] -> = doses*S[old]/N[old]
keep sum(H) <= beds
"""
CART = """
time continuous second
until 4
input f = 0 in [-2, 2]
state p = 0
state v = 0
deriv p = v
deriv v = -v + f
keep -0.6 <= v <= 0.6
"""


def hospital_peak(plan):
    people, severe = np.array([12e6, 40e6, 14e6]), np.array([0.001, 0.012, 0.09])
    contacts, ill = np.array([[9, 6, 0.7], [1.8, 8, 1.05], [0.6, 3, 2.5]]), [500, 2000, 200]

    def rates(_, state, cut, doses):
        s, i, h = state.reshape(3, 3)
        infection = (1 - cut) * 0.036 * s * (contacts @ (i / people))
        protected = doses * s / people * [0, 0, 1]
        return np.concatenate([-infection - protected, infection - i / 5, severe * i / 5 - h / 10])

    schedules = [plan.schedule["cut"], plan.schedule["doses"]]
    start = [*(people - ill), *ill, 0, 0, 0]
    return highest(rates, start, schedules, 364, lambda state: state[6:].sum(axis=0))


@pytest.mark.slow
def test_millions_in_age_groups_with_two_inputs():
    model = es.parse(AGES)
    both = es.control(model, hold=28, minimize="integral(cut + doses/1e6)")
    assert 39_990 <= hospital_peak(both) <= 40_000 * ONE_IN_A_MILLION
    assert area(both.schedule["doses"], 364) > 1e6
    alone = es.control(model, hold=28, move="cut", minimize="integral(cut + doses/1e6)")
    assert both.cost < alone.cost
    # In the plain sum, doses are so dear that they must neither be used nor blunt the search.
    unweighted = es.control(model, hold=28)
    assert unweighted.cost == pytest.approx(alone.cost, rel=1e-3)
    assert "give them weights" in unweighted.warnings[0]


def test_a_floor_and_a_cap_on_a_signed_state():
    """Full force up to the speed limit, and then just enough to stay there."""
    plan = es.control(es.parse(CART), phases=2, minimize="final(p)")
    switch = -np.log(0.7)
    assert np.ravel(plan.schedule["f"]) == pytest.approx([0, -2, switch, -0.6], abs=1e-4)
    assert plan.cost == pytest.approx(-(2 * switch - 0.6 + 0.6 * (4 - switch)), rel=1e-5)
    assert plan.worst >= -0.6 * ONE_IN_A_MILLION


def test_a_limit_on_the_inputs_together():
    model = es.parse(
        "until 10\ngroup g = a, b\nparam gain[g] = [1, 3]\ninput u[g] = 0 in [0, 1]\nstate x = 0\n"
        "deriv x = sum(k in g, gain[k]*u[k])\nkeep sum(u) <= 1.5"
    )
    plan = es.control(model, phases=1, minimize="final(-x)")
    assert [steps[0][1] for steps in plan.schedule.values()] == pytest.approx([0.5, 1], abs=1e-5)


def test_a_floor_on_an_input_ends_with_the_plan():
    plan = es.control(DISCRETE, hold=10, keep=["I <= 1000", "u >= 0.1"])
    assert plan.feasible
    assert min(level for _, level in plan.schedule["u"]) == pytest.approx(0.1, abs=1e-5)
    assert weekly_peak(following(plan.schedule["u"])) <= 1000 * ONE_IN_A_MILLION
    assert plan.stress(aftermath=True).ok


def test_events_that_set_states():
    model = es.parse(SIR.text + "at 28: S = 0.8*S\nat 63: I = I + 0.02")
    plan = es.control(model, hold=14, until=140)
    jumps = {28: lambda x: x * [0.8, 1], 63: lambda x: x + np.array([0, 0.02])}
    peak = sir_peak(plan.schedule["u"], 140, jumps=jumps)
    assert 0.0999 <= peak <= 0.1 * ONE_IN_A_MILLION


@pytest.mark.parametrize("form", [{"phases": 3}, {"hold": 2}, {"window": 8}], ids=str)
def test_discrete_time(form):
    plan = es.control(DISCRETE, **form)
    assert all(time == round(time) for time, _ in plan.schedule["u"])
    assert 999 <= weekly_peak(following(plan.schedule["u"])) <= 1000 * ONE_IN_A_MILLION


@pytest.mark.parametrize(("cap", "b"), [(1000, 1.1), (700, 1.0), (1500, 1.3), (200, 1.1)])
def test_listed_levels_match_trying_every_plan(cap, b):
    every = np.array(list(itertools.product([0, 0.3, 0.6], repeat=8)))
    peaks = weekly_peak(lambda week, _: every[:, week // 5], b)
    plan = es.control(DISCRETE, hold=5, levels=[0, 0.3, 0.6], keep=f"I <= {cap}", values={"b": b})
    assert plan.exact
    assert plan.feasible == (peaks <= cap).any()
    if plan.feasible:
        assert plan.cost == pytest.approx(5 * every[peaks <= cap].sum(axis=1).min())
    else:
        assert plan.cause == "impossible"
        assert plan.lowest_cap == pytest.approx(peaks.min(), rel=2e-5)


@pytest.mark.slow
def test_too_many_choices_of_levels_are_only_the_best_found():
    plan = es.control(DISCRETE, hold=1, levels=np.linspace(0, 0.7, 8), minimize="final(-S)")
    assert not plan.exact
    assert "best found" in plan._repr_html_()
    assert weekly_peak(following(plan.schedule["u"])) <= 1000 * ONE_IN_A_MILLION


def test_a_param_as_an_input_costs_its_distance_from_its_value():
    plan = es.control(
        SIR, hold=20, as_input={"beta": (0.1, 0.28)}, move="beta", values={"beta": 0.28}
    )
    cuts = [(time, 1 - beta / 0.28) for time, beta in plan.schedule["beta"]]
    assert plan.objective == "integral(0.28 - beta)"
    assert plan.cost == pytest.approx(0.28 * area(cuts, 300))
    assert 0.0999 <= sir_peak(cuts, 300, beta=0.28) <= 0.1 * ONE_IN_A_MILLION


def test_head_counts_get_the_same_plan_as_fractions():
    text = SIR.text.replace("1 - I0", "6e7*(1 - I0)").replace("I = I0", "I = 6e7*I0")
    counts = es.parse(text.replace("beta*I\n", "beta*I/6e7\n").replace("<= 0.1", "<= 6e6"))
    costs = [es.control(model, hold=20).cost for model in (SIR, counts)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


def test_a_plan_may_not_just_postpone_the_wave():
    lasting = es.control(SIR, hold=10, until=40)
    assert not lasting.feasible
    assert "--no-aftermath" in lasting._repr_html_()
    brief = es.control(SIR, hold=10, until=40, aftermath=False)
    steps = brief.schedule["u"]
    assert sir_peak(steps, 40, after=0) <= 0.1 * ONE_IN_A_MILLION < sir_peak(steps, 40)
    assert brief.warnings == es.simulate(SIR, until=40, inputs=brief.schedule).warnings
    assert "but not after it" in brief.warnings[0]


def test_a_break_just_past_the_aftermath_is_told():
    model = es.parse("until 10\ninput u = 0 in [0, 2]\nstate x = 1\nderiv x = (0.1 - u)*x")
    plan = es.control(model, phases=1, keep="x <= 2")
    assert "only postpones" in plan.warnings[0]


def test_a_start_that_breaks_the_limit_is_named():
    plan = es.control(DISCRETE, hold=10, keep="S <= 9000")
    assert (plan.feasible, plan.cause, plan.lowest_cap) == (False, "start", 9990)
    assert "the start already breaks S ≤ 9000, with S = 9990" in repr(plan)


def test_no_action_where_none_is_needed():
    plan = es.control(DISCRETE, keep="I <= 5000")
    assert (plan.schedule, plan.cost) == ({"u": ((0, 0),)}, 0)


def test_each_point_of_the_trade_off_is_the_least_cost_for_its_cap():
    model = es.parse("until 1\ninput u = 0 in [0, 1]\nstate x = 0\nderiv x = (1 - u)*(t < 1)")
    curve = es.control(model, hold=0.5, keep="x <= 0.4", trade_off=4).trade_off
    assert 0.4 in curve.caps
    assert (curve.caps[0], curve.caps[-1]) == pytest.approx((0, 1), abs=0.011)
    assert curve.costs == pytest.approx(np.maximum(1 - np.array(curve.caps), 0), abs=1e-4)


def test_one_plan_for_a_table_of_cases():
    rates = [1.0, 1.1, 1.25]
    plan = es.control(DISCRETE, hold=2, scenarios={"b": rates})
    assert weekly_peak(following(plan.schedule["u"]), np.array(rates)).max() <= 1000.001
    assert plan.checked == "3 cases of b"


def test_one_finely_stepped_plan_for_several_cases():
    plan = es.control(SIR, hold=2, until=140, vary={"beta": [0.27, 0.3]})
    peaks = [sir_peak(plan.schedule["u"], 140, beta) for beta in (0.27, 0.3)]
    assert 0.0999 <= max(peaks) <= 0.1 * ONE_IN_A_MILLION


def test_a_seed_repeats_the_plan_on_any_number_of_threads():
    first, second = (es.control(DISCRETE, phases=4, seed=5, threads=n) for n in (1, 2))
    assert first.schedule == second.schedule


def test_the_users_own_plan_is_compared():
    own = [(0, 0), (5, 0.4), (30, 0)]
    compared = es.control(DISCRETE, hold=4, inputs={"u": own}).comparison
    assert list(compared) == ["no action", "your plan", "this plan"]
    assert compared["your plan"].cost == pytest.approx(10)
    expected = [weekly_peak(lambda *_: 0), weekly_peak(lambda week, _: level_at(own, week))]
    assert [x.limits[0].worst for x in compared.values()][:2] == pytest.approx(expected)
