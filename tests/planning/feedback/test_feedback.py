import numpy as np
import pytest
from planning.references import ONE_IN_A_MILLION, WEEKLY, following, sir_peak, weekly_peak

import episteer as es

DISCRETE = es.parse(WEEKLY)
SIR = es.load("sir")


def by_hand(rule):
    active, switched = False, -np.inf

    def level(week, infected):
        nonlocal active, switched
        wanted = infected > rule.off if active else infected >= rule.on
        if wanted != active and week >= switched + rule.dwell:
            active, switched = wanted, week
        return rule.levels["u"] * active

    return level


def test_a_threshold_rule_does_what_its_lines_say():
    plan = es.control(SIR, feedback="threshold", dwell=10, levels=[0.8], until=200)
    steps = plan.schedule["u"]
    assert len(steps) > 3
    assert np.diff([time for time, _ in steps[1:]]).min() >= 10 - 1e-9
    assert sir_peak(steps, 200) <= 0.1 * ONE_IN_A_MILLION
    pasted = es.simulate(es.parse(SIR.text + "\n".join(plan.rule)), until=200)
    assert pasted["I"] == pytest.approx(plan.run["I"], rel=1e-6)
    assert not pasted.warnings


def test_stress_runs_the_rule_and_not_the_schedule_that_it_applied(tmp_path):
    es.control(DISCRETE, feedback="threshold", dwell=3).save(tmp_path / "rule.json")
    stored = es.load_plan(tmp_path / "rule.json")
    found = es.stress(DISCRETE, stored, vary={"b": [0.9, 1.1, 1.4]}, aftermath=True)
    assert found.worst == pytest.approx(
        [weekly_peak(by_hand(stored.feedback), b) for b in (0.9, 1.1, 1.4)]
    )


def test_a_rule_for_a_floor_acts_on_low_values():
    stock = "time discrete year\nuntil 20\ninput u = 0 in [0, 50]\nstate x = 100\n"
    model = es.parse(stock + "next x = x + u - 10*(t < 20)\nkeep x >= 40")
    plan = es.control(model, feedback="threshold")
    assert not plan.feedback.rising
    assert plan.run["x"].min() >= 40
    assert 140 <= plan.cost <= 150


def test_mpc_acts_only_on_what_it_has_seen():
    def applied(b):
        plan = es.control(DISCRETE, feedback="mpc", hold=4, delay=12, margin=0.1, truth={"b": b})
        return [following(plan.schedule["u"])(week, None) for week in range(0, 40, 4)]

    mild, harsh = applied(1.0), applied(1.2)
    assert mild[:4] == harsh[:4]
    assert mild[4:] != harsh[4:]


def test_mpc_does_the_least_harm_and_says_so():
    plan = es.control(DISCRETE, feedback="mpc", hold=4, values={"I": 900}, truth={"b": 3}, margin=0)
    assert not plan.feasible
    assert any("least harm" in warning for warning in plan.warnings)
    assert following(plan.schedule["u"])(4, None) == 0.7


def test_mpc_does_not_repeat_an_event_at_the_time_of_replanning():
    """x needs 1 taken away after its one jump; a second jump would call for 3."""
    model = es.parse(
        "time discrete day\nuntil 8\ninput u = 0 in [0, 2]\nstate x = 0\n"
        "next x = x - u + (t == 5)\nat 2: x = x + 2\nkeep x <= 2"
    )
    assert es.control(model, feedback="mpc", hold=2, margin=0).cost == pytest.approx(1, abs=1e-4)


def test_stress_of_mpc_replans_in_each_case():
    plan = es.control(DISCRETE, feedback="mpc", hold=4, truth={"b": 1.2})
    assert weekly_peak(following(plan.schedule["u"]), 1.2) == pytest.approx(plan.worst)
    assert plan.feasible
    found = plan.stress(vary={"b": [1.0, 1.2]}, aftermath=True)
    assert found.worst[1] == pytest.approx(plan.worst)


def test_a_rule_on_a_grid_looks_only_then(tmp_path):
    plan = es.control(DISCRETE, feedback="threshold", grid=2, dwell=3)
    plan.save(tmp_path / "rule.json")
    rule = es.load_plan(tmp_path / "rule.json").feedback
    assert (rule.grid, rule.dwell) == (2, 4)

    def every_other_week(b):
        look, held = by_hand(rule), [0.0]

        def level(week, infected):
            held[0] = held[0] if week % 2 else look(week, infected)
            return held[0]

        return weekly_peak(level, b)

    found = plan.stress(vary={"b": [0.9, 1.4]}, aftermath=True)
    assert found.worst == pytest.approx([every_other_week(0.9), every_other_week(1.4)])
    assert plan.feasible
    assert all(time % 2 == 0 for time, _ in plan.schedule["u"])
    pasted = es.simulate(es.parse(DISCRETE.text + "\n".join(plan.rule)))
    assert pasted["I"] == pytest.approx(plan.run["I"])


def test_mpc_moves_in_plain_and_small_steps(tmp_path):
    asked = {"round": 0.05, "max_change": 0.2, "truth": {"b": 1.05}}
    plan = es.control(DISCRETE, feedback="mpc", hold=2, **asked)
    levels = np.array([0, *(level for _, level in plan.schedule["u"]), 0])
    assert np.abs(np.diff(levels)).max() <= 0.2 + 1e-12
    assert levels * 20 == pytest.approx(np.rint(levels * 20), abs=1e-12)
    assert plan.feasible
    assert weekly_peak(following(plan.schedule["u"]), 1.05) == pytest.approx(plan.worst)
    plan.save(tmp_path / "rule.json")
    found = es.stress(
        DISCRETE, es.load_plan(tmp_path / "rule.json"), vary={"b": [1.05]}, aftermath=True
    )
    assert found.worst[0] == pytest.approx(plan.worst)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_mpc_remembers_what_it_has_spent(time):
    """The squares add up to 2.5, so the most that 10 days can give is 5, by an even 0.5."""
    gain = "deriv x = k*u" if time == "continuous" else "next x = x + k*u"
    model = es.parse(
        f"time {time} day\nuntil 10\nparam k = 1\ninput u = 0 in [0, 2]\nstate x = 0\n{gain}"
    )
    asked = {"keep": "integral(u^2) <= 2.5", "maximize": "final(x)", "truth": {"k": 2}}
    plan = es.control(model, feedback="mpc", hold=2, **asked)
    assert plan.feasible
    assert plan.cost == pytest.approx(10, rel=1e-3)
