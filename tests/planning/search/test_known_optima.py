"""Plans whose least cost is known, in models that are hard on a local search."""

import numpy as np
import pytest

import episteer as es
from episteer.errors import UsageError

SMALL_STEPS = """
until 140
input u = 0 in [0, 0.6]
state S = 0.999
state I = 0.001
flow S -> I = (1 - u)*0.3*S*I
flow I -> = 0.1*I
keep I <= 0.12
state before = 0
group k = 0..9
at [j in k]: 14*j + 7: before = u
keep -0.15 <= u - before <= 0.15
"""
# In each, x would gain 10, and may gain 4. What u takes off costs as much.
TANK = "until 10\ninput u = 0 in [0, 1]\nstate x = 0\nkeep x <= 4\n"
DELAYED = TANK + "deriv x = 1 - delay(u, 2, 0)"
REPEATED = TANK + "deriv x = -u\nevery 1 from 0.5: x = x + 1"
LATE = TANK.replace("until 10", "time continuous year from 1950\nuntil 1960") + "deriv x = 1 - u"


def test_a_stock_that_grows_without_end_after_the_horizon():
    text = "until 10\ninput c = 1 in [0.01, 100]\nstate k = 10\nderiv k = 0.5*k - c\nkeep k >= 0"
    plan = es.control(es.parse(text), hold=1, minimize="integral(-exp(-0.33*t)*log(c))")
    # At the default, k lasts only from 2 up. Each year's share of the rest is as its weight.
    weights, prices = (-np.diff(np.exp(-rate * np.arange(11))) / rate for rate in (0.33, 0.5))
    best = (10 - 2 * np.exp(-5)) * weights / weights.sum() / prices
    assert plan.feasible
    assert plan.cost == pytest.approx(-weights @ np.log(best), rel=5e-5)


def test_a_limit_on_the_change_of_an_input():
    plan = es.control(es.parse(SMALL_STEPS), hold=14)
    assert plan.feasible
    assert plan.cost == pytest.approx(23.6015, rel=1e-4)


def test_a_cap_far_below_the_free_outbreak():
    text = """
    until 500
    input u = 0 in [0, 1]
    state S = 1 - I
    state I = 1e-5
    state H = 0
    flow S -> I = 0.36*(1 - 0.88*u)*S*I
    flow I -> = 0.1*I
    deriv H = 0.01*I - 0.05*H
    keep H <= 0.0005
    """
    plan = es.control(es.parse(text), hold=7, aftermath=False)
    assert plan.feasible
    assert plan.cost == pytest.approx(376.472, rel=1e-3)


def test_many_levels_with_a_limit_on_their_sum():
    text = """
    until 3
    group g = 0..23
    input v[g] = 0 in [0, 1]
    state x[g] = 0
    deriv x[a in g] = (a + 1)*v[a] - x[a]
    keep sum(v) <= 2.5
    """
    plan = es.control(es.parse(text), hold=1, minimize="final(-sum(x))")
    assert plan.feasible
    assert plan.cost == pytest.approx(-(24 + 23 + 22 / 2) * (1 - np.exp(-3)), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "form"),
    [
        (DELAYED, {"hold": 2}),
        (DELAYED, {"window": 7}),
        (LATE, {"hold": 2}),
        (LATE, {"hold": 0.125}),
        (LATE, {"feedback": "mpc", "hold": 2, "margin": 0}),
    ],
    ids=["delay", "delay and a window", "late", "late and fine", "late and replanned"],
)
def test_delays_and_a_late_start(text, form):
    plan = es.control(es.parse(text), aftermath=False, **form)
    assert plan.feasible
    assert plan.cost == pytest.approx(6, rel=1e-4)


def test_replanning_keeps_the_phase_of_a_repeated_event():
    plan = es.control(es.parse(REPEATED), aftermath=False, feedback="mpc", hold=2.5, margin=0)
    assert plan.feasible
    assert plan.cost == pytest.approx(6, rel=1e-4)


def test_replanning_refuses_a_model_with_a_past():
    with pytest.raises(UsageError, match="delay"):
        es.control(es.parse(DELAYED), feedback="mpc")
