"""Verdicts on plans that were once false."""

import itertools

import pytest

import episteer as es

HARVEST = """time discrete year
until 2
input h = 0 in [0, 200]
state x = 100
next x = 2*(x - h)
keep h <= x
"""
ROCKET = """until 0.2
input F = 0 in [0, 3.5]
state h = 1
state v = 0
state m = 1
deriv h = v
deriv v = (F-310*v^2*exp(-500*(h-1)))/m-1/h^2
deriv m = -F/.5
keep m >= 0.6
"""
BUDGET = """until 100
param beta = 0.5 in [0.3, 0.7]
input u = 0 in [0, 0.5]
state S = 0.99
state I = 0.01
state C = 0
flow infection: S -> I = beta*(1 - u)*S*I
flow I -> C = 0.25*I
state spent = 0
deriv spent = u
keep spent <= 10
"""


@pytest.mark.parametrize("aftermath", [True, False])
@pytest.mark.parametrize("years", [2, 3, 4])
def test_no_limit_is_tested_on_a_level_that_no_step_uses(years, aftermath):
    def is_possible(harvests, stock=100):
        for harvest in harvests:
            if harvest > stock:
                return False
            stock = 2 * (stock - harvest)
        return True

    levels = [0, 100, 200]
    most = max(map(sum, filter(is_possible, itertools.product(levels, repeat=years))))
    settings = {"hold": 1, "levels": levels, "until": years, "aftermath": aftermath}
    plan = es.control(es.parse(HARVEST), minimize="integral(-h)", **settings)
    assert plan.feasible and plan.cost == -most
    assert plan.stress(nearby=True).ok


@pytest.mark.slow
def test_the_aftermath_is_named_when_it_alone_is_in_the_way():
    plan = es.control(es.parse(ROCKET), hold=0.02, minimize="final(-h)")
    assert not plan.feasible and "Only the aftermath" in plan.to_dict()["verdict"]
    assert es.control(es.parse(ROCKET), hold=0.02, minimize="final(-h)", aftermath=False).feasible


@pytest.mark.slow
def test_a_spent_budget_has_no_room_and_the_report_says_what_it_buys():
    findings = " ".join(es.report(es.parse(BUDGET), minimize="final(C)").findings)
    assert "has room" not in findings and "to the full" in findings
    assert "final(C) from 0.8 without action to 0.6" in findings


# Only a level within a millionth of 0.371 keeps the limit, and nothing leads a search there.
NEEDLE = """
until 4
input u = 0 in [0, 1]
state x = 0
deriv x = if(abs(u - 0.371) < 1e-6, 0, 1)
keep x <= 0.5
"""


@pytest.mark.parametrize("form", [{"hold": 2}, {"phases": 2}])
def test_a_plan_that_the_user_has_is_never_said_not_to_exist(form):
    plan = es.control(es.parse(NEEDLE), inputs={"u": 0.371}, aftermath=False, **form)
    assert plan.feasible and plan.cost <= 4 * 0.371 + 1e-9


def test_a_better_plan_of_another_form_is_pointed_out():
    own = {"u": {0: 0.371, 3.7: 0}}
    plan = es.control(es.parse(NEEDLE), inputs=own, aftermath=False, hold=2)
    assert any("your plan keeps the limits at a cost of 1.3727" in text for text in plan.warnings)
