"""Plans from data under every kind of rule, where the true risk is known in closed form."""

import json

import numpy as np
import pytest
from scipy import stats

import episteer as es
from episteer.cli.main import run
from episteer.planning.verify.replay import replay_plan

# The rate is all that is in doubt, and its posterior is normal.
GROWTH = """
time continuous day from 2024-01-01
until 30
param r = 0.1 in [-0.1, 0.4]
input u = 0 in [0, 0.3]
state x = 0
deriv x = r - u
observe level = normal(x, 0.3)
keep x <= 2
"""
MODEL, DAYS = es.parse(GROWTH), np.arange(1, 7)
LEVEL = np.array([0.2, 0.1, 0.5, 0.3, 0.6, 0.55])
DATA = {"date": [f"2024-01-{day + 1:02}" for day in DAYS], "level": LEVEL}
RATE = stats.norm(DAYS @ LEVEL / (DAYS @ DAYS), 0.3 / np.sqrt(DAYS @ DAYS))
# What must be taken away by day 30, in nine futures of ten.
NEEDED = 30 * RATE.ppf(0.9) - 2


@pytest.fixture(scope="module")
def fit():
    return es.fit(MODEL, DATA)


def planned(data, **asked):
    plan = es.control(MODEL, data=data, risk=0.1, aftermath=False, **asked)
    times, levels = np.array(plan.schedule["u"]).T
    return plan, np.append(times, 30), levels


def true_risk(times, levels):
    """x is straight between the changes, so it is highest at one of them."""
    taken = np.cumsum(np.diff(times) * levels)
    return RATE.sf(((2 + taken) / times[1:]).min())


@pytest.mark.parametrize(
    "rules",
    [
        {"grid": 4, "round": 0.02},
        {"dwell": 9},
        {"hold": 2, "max_change": 0.025},
        {"window": 12, "round": 0.001},
    ],
    ids=lambda rules: "-".join(rules),
)
def test_the_rules_of_a_plan_hold_at_a_risk(fit, rules):
    plan, times, levels = planned(fit, **rules)
    assert true_risk(times, levels) == pytest.approx(plan.risk.chance, abs=0.015)
    assert plan.risk.chance <= 0.1
    assert plan.cost == pytest.approx(np.diff(times) @ levels)
    assert plan.cost <= 1.05 * NEEDED
    assert ((times - 6) % rules.get("grid", rules.get("hold", 1)) == 0).all()
    steps = levels / rules.get("round", 1e-6)
    assert steps == pytest.approx(np.rint(steps))
    assert np.abs(np.diff([0, *levels])).max() <= rules.get("max_change", 1) + 1e-12
    assert np.diff(times)[int(levels[0] == 0) :].min() >= rules.get("dwell", 0)


def test_a_mixed_cost_and_a_condition_at_the_end(fit):
    """The mean cost is 24*(u^2 - 0.1*u) and a constant, so the condition decides."""
    asked = {"keep": "final(x) <= 2", "minimize": "integral(u^2) + 0.1*final(x)", "phases": 1}
    plan, _, (u,) = planned(fit, **asked)
    assert u == pytest.approx(NEEDED / 24, rel=0.04)
    assert plan.cost == pytest.approx(24 * u**2 + 0.1 * (30 * RATE.mean() - 24 * u), abs=0.005)


def test_the_most_is_made_of_a_budget(fit):
    asked = {"keep": ["x <= 2", "integral(u) <= 3"], "maximize": "-final(x)", "phases": 1}
    plan, _, (u,) = planned(fit, **asked)
    assert 0.122 <= u <= 3 / 24
    assert plan.cost == pytest.approx(24 * u - 30 * RATE.mean(), abs=0.05)
    assert "best plan found" in plan.to_dict()["verdict"]


def test_a_change_counts_from_the_measures_in_force():
    past = es.fit(MODEL, DATA, inputs={"u": {5: 0.2}})
    _, _, levels = planned(past, inputs={"u": {5: 0.2}}, hold=6, max_change=0.05)
    assert np.abs(np.diff([0.2, *levels])).max() <= 0.05 + 1e-12
    with pytest.raises(es.UsageError, match=r"is at 0\.2 now"):
        es.control(MODEL, data=past, phases=1, max_change=0.05)


@pytest.mark.parametrize("drift", ["", "drift r = 0.01"])
@pytest.mark.slow
def test_the_one_run_goes_on_from_the_last_report(drift):
    model, inputs = es.parse(GROWTH.replace("-0.1", "0.01") + drift), {"u": {0: 0.05}}
    asked = {"risk": 0.25, "phases": 1, "aftermath": False, "until": "2024-01-21"}
    plan = es.control(model, data=DATA, inputs=inputs, keep="x <= 1.5", **asked)
    ((_, u),) = plan.schedule["u"]
    assert plan.run["x"][-1] == pytest.approx(20 * RATE.mean() - 14 * (u - 0.05), abs=0.25)
    one = plan._one_run
    assert replay_plan(one).costs(one)[0] == pytest.approx(14 * u)


def test_the_report_tells_its_story_in_order(fit):
    page = es.report(MODEL, data=fit, risk=0.1, phases=1, aftermath=False)
    assert page.to_dict()["plan"]["dates"]["u"] == ["2024-01-07"]
    said = " ".join(page.findings)
    order = ["The model puts", "expect the report", "cheapest plan", "assumption", "new plan"]
    assert sorted(order, key=said.index) == order
    day = int(said.partition("pass its limit around ")[2].partition(" January 2024")[0])
    assert day - 1 == pytest.approx(2 / RATE.mean(), abs=1)
    assert "What happens after that does not count" in said


def test_a_rebound_alone_is_named_and_gives_status_1(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(GROWTH)
    rows = [("date", "level"), *zip(*DATA.values(), strict=True)]
    (tmp_path / "d.csv").write_text("".join(f"{date},{level}\n" for date, level in rows))
    assert run(["report", "m.epi", "--data", "d.csv", "--phases", "1", "--json"]) == 1
    answer = json.loads(capsys.readouterr().out)
    assert answer["plan"]["risk"]["chance"] == pytest.approx(RATE.sf(9.2 / 330), abs=0.01)
    assert "Only the aftermath stands in the way" in " ".join(answer["findings"])
    assert (tmp_path / "m-report.html").exists()


def test_data_with_nothing_to_plan_give_a_forecast():
    page = es.report(es.parse(GROWTH.replace("keep x <= 2", "")), data=DATA)
    assert page.plan is None
    assert page.forecast["level"].quantiles[0.5][-1] == pytest.approx(10 * RATE.mean(), abs=0.05)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"window": 7, "dwell": 14}, "shorter than the dwell"),
        ({"phases": 2, "hold": 7}, "not both"),
        ({"round": 1}, "cannot move"),
        ({"minimize": "peak(y)"}, "y"),
        ({"risk": 0.001}, "too small"),
        ({"risk": 0.1, "keep": "none"}, "no limit"),
        ({"backtest": "2025-01-01"}, "0 forecasts"),
        ({"risk": 0.1, "plan": False}, "left out"),
    ],
)
def test_a_contradiction_is_refused_before_the_fit(asked, message, monkeypatch):
    monkeypatch.setattr("episteer.planning.risk.doubt.fit_of", None)
    with pytest.raises(es.EpisteerError, match=message):
        es.report(MODEL, data=DATA, **asked)
