"""The best known plans, each replayed by SciPy."""

import numpy as np
import pytest
from planning.references import ONE_IN_A_MILLION, TRIAL, area, masks_peak, sir_peak

import episteer as es

MASKS = es.load("covid-masks")
SIR = es.load("sir")
CAP = 0.01 * ONE_IN_A_MILLION
EXPOSED = {"vary": {"E": (0.045, 0.245)}, "balance": "S"}


@pytest.mark.parametrize(
    ("form", "most"),
    [({"phases": 3}, 65.2), ({"phases": 4}, 61.0), ({"hold": 7}, 55.3), ({"hold": 1}, 52.6)],
    ids=str,
)
def test_masks_cost_no_more_than_the_best_known(form, most):
    plan = es.control(MASKS, **form)
    steps = plan.schedule["u"]
    assert plan.feasible
    assert plan.cost == pytest.approx(area(steps, 200), rel=1e-9)
    assert plan.cost <= most
    assert plan.worst == pytest.approx(masks_peak(steps), rel=1e-8)
    assert plan.worst <= CAP
    assert len(steps) <= form.get("phases", 200)
    assert all(time % form["hold"] == 0 for time, _ in steps if "hold" in form)


@pytest.mark.parametrize(("hold", "most"), [(7, 72.3), (1, 70.4)], ids=["weekly", "daily"])
@pytest.mark.slow
def test_one_plan_for_every_start(hold, most):
    plan = es.control(MASKS, hold=hold, **EXPOSED)
    assert plan.feasible
    assert area(plan.schedule["u"], 200) <= most
    assert "a sample is not a proof" in plan.checked
    for exposed in (0.045, 0.0817, 0.1203, 0.145, 0.1931, 0.245):
        assert masks_peak(plan.schedule["u"], exposed) <= CAP
    assert plan.fragility.ok


@pytest.mark.parametrize(
    ("truth", "true_system"),
    [
        ({"E": 0.045, "S": 0.9}, {"exposed": 0.045}),
        ({"E": 0.245, "S": 0.7}, {"exposed": 0.245}),
        ({"beta1": 0.275}, {"beta1": 0.275}),
    ],
    ids=str,
)
def test_mpc_holds_the_cap_on_a_system_that_it_does_not_know(truth, true_system):
    # The margin is given, so that it cannot be tuned to the true system.
    plan = es.control(MASKS, feedback="mpc", truth=truth, margin=0.05)
    assert plan.feasible
    assert plan.worst == pytest.approx(masks_peak(plan.schedule["u"], **true_system), rel=1e-8)
    assert plan.worst <= 0.01
    assert plan.cost < 70


def test_the_safe_range_of_the_trial_schedule():
    found = es.stress(MASKS, inputs=TRIAL, **EXPOSED)
    assert found.safe_range["E"] == pytest.approx((0.123248, 0.170055), abs=6e-7)
    assert found.worst[[0, -1]] == pytest.approx([0.01273097, 0.01102185], abs=6e-9)
    assert found.worst_case == 0
    assert not found.ok


def test_masks_on_transmission_cannot_hold_the_cap():
    plan = es.control(es.load("covid-masks-transmission"), hold=14)
    assert (plan.feasible, plan.cause) == (False, "impossible")
    assert plan.lowest_cap == pytest.approx(0.01274972, rel=1e-5)
    assert masks_peak(plan.schedule["u"], on_transmission=True) <= plan.lowest_cap


def test_the_best_single_window():
    """Morris, Rossine, Plotkin and Levin 2021."""
    values = {"beta": 3 / 14, "gamma": 1 / 14, "I0": 1e-6}
    plan = es.control(SIR, window=27.6517, minimize="peak(I)", keep="none", values=values)
    _, (opening, level), (closing, _) = plan.schedule["u"]
    assert (opening, closing - opening) == pytest.approx((86.50, 27.6517), abs=0.01)
    # They give 0.6131, whose peak is higher by two in a million. SciPy finds the least at 0.6144.
    assert level == pytest.approx(0.6144, abs=3e-4)
    assert sir_peak(plan.schedule["u"], 300, *values.values()) == pytest.approx(0.150561, abs=1e-6)
    assert plan.cost == pytest.approx(0.150561, abs=1e-6)


def test_holding_at_the_cap_as_in_closed_form():
    values = {"beta": 0.5, "gamma": 0.25, "I0": 0.01}
    plan = es.control(SIR, hold=0.25, until=60, values=values, as_input={"u": (0, 0.5)})
    steps = plan.schedule["u"]
    assert 2.33806 <= area(steps, 60) <= 1.001 * 2.33806
    assert sir_peak(steps, 60, *values.values()) <= 0.1 * ONE_IN_A_MILLION
    assert np.max(steps, axis=0)[1] <= 0.5
