"""Plans at a stated risk, replayed with NumPy and SciPy."""

import json

import numpy as np
import pytest
from scipy import stats

import episteer as es
from episteer.cli.main import run
from episteer.planning.risk.evolution import Evolution
from episteer.planning.risk.futures import Risk
from episteer.views.words.risk import as_known

VILLAGE = """
until 100
input u = 0 in [0, 0.8]
state S = 990
state I = 10
state R = 0
flow infection: S -> I = 0.5*(1 - u)*S*I/1000
flow I -> R = 0.25*I
keep I <= 100
"""


def peaks(steps, runs, seed):
    """Of the village, by Gillespie's direct method."""
    rng, (times, levels) = np.random.default_rng(seed), np.array([*steps, (100, 0)]).T
    S, I, t = np.full(runs, 990), np.full(runs, 10), np.zeros(runs)
    peak, edges = I.copy(), np.append(times[1:], np.inf)
    while (live := np.flatnonzero(I)).size:
        at = np.searchsorted(times, t[live], "right") - 1
        infection = 0.5 * (1 - levels[at]) * S[live] * I[live] / 1000
        total = infection + 0.25 * I[live]
        then = t[live] + rng.exponential(1 / total)
        happens, infects = then < edges[at], rng.random(live.size) * total < infection
        t[live] = np.minimum(then, edges[at])
        S[live] -= happens & infects
        I[live] += happens * np.where(infects, 1, -1)
        peak = np.maximum(peak, I)
    return peak


@pytest.mark.slow
def test_the_village_keeps_its_limit_at_the_stated_risk():
    plan = es.control(es.parse(VILLAGE), method="exact", risk=0.05)
    chance = (peaks(plan.schedule["u"], 10_000, 1) > 100).mean()
    assert plan.feasible
    assert plan.cost <= 16.5
    assert 0.03 < chance <= 0.06
    risk = plan.to_dict()["risk"]
    assert risk["low"] < risk["chance"] < risk["high"]
    assert risk["chance"] == pytest.approx(chance, abs=0.01)
    times, levels = np.array([*plan.schedule["u"], (100, 0)]).T
    assert plan.cost == pytest.approx(np.diff(times) @ levels[:-1])
    assert (times % 1 == 0).all()


def test_a_plan_without_chance_says_how_often_chance_breaks_it():
    plan = es.control(es.parse(VILLAGE))
    (warning,) = plan.warnings
    said = int(warning.partition("%")[0].split()[-1]) / 100
    assert said == pytest.approx((peaks(plan.schedule["u"], 2000, 2) > 100).mean(), abs=0.06)


def test_what_a_plan_changes_is_told_for_a_model_with_a_stay():
    staged = VILLAGE.replace(
        "flow I -> R = 0.25*I", "stay I = 4 in 2 stages\nflow I -> R = leaving(I)"
    )
    model = es.parse(staged + "infected I\n")
    plan = es.control(
        model, method="binomial", dt=0.25, risk=0.3, phases=1, until=40, aftermath=False
    )
    runs = es.simulate(model, method="binomial", dt=0.25, runs=1000, seed=1, until=40)
    idle = plan.prospects["no action"].totals["newly infected"][-1]
    assert idle == pytest.approx(990 - np.median(runs["S"][:, -1]), rel=0.02)
    assert f"the total newly infected from {idle:.0f} to" in " ".join(plan._view("text").split())


def test_out_of_reach_gives_the_least_risk_and_its_plan(tmp_path, capsys):
    (tmp_path / "m.epi").write_text(VILLAGE.replace("[0, 0.8]", "[0, 0.25]"))
    flags = ["--method", "exact", "--risk", "0.1", "--phases", "1", "--json"]
    assert run(["control", str(tmp_path / "m.epi"), *flags]) == 1
    answer = json.loads(capsys.readouterr().out)
    least = (peaks([(0, 0.25)], 3000, 3) > 100).mean()
    assert answer["risk"]["chance"] == pytest.approx(least, abs=0.04)
    assert "least risk" in answer["verdict"]


@pytest.mark.slow
def test_replanning_on_reports_beats_a_fixed_plan_when_the_model_is_wrong(monkeypatch):
    monkeypatch.setattr("episteer.planning.risk.doubt._OUTBREAKS", 50)
    model = es.parse(
        VILLAGE.replace("0.5*", "beta*") + "param beta = 0.5\nobserve seen = poisson(I)\n"
    )
    asked = {"feedback": "mpc", "observe": True, "method": "exact", "risk": 0.2, "hold": 5}
    plan = es.control(model, **asked, truth={"I": 25, "S": 975}, until=60)
    assert plan.risk.runs == 50
    assert plan.risk.chance < plan.prospects["a fixed plan"].risk.chance


def test_replanning_on_reports_keeps_a_budget_and_the_rules_for_levels(monkeypatch):
    monkeypatch.setattr("episteer.planning.risk.doubt._OUTBREAKS", 20)
    model = es.parse(VILLAGE + "observe seen = poisson(I)\n")
    asked = {"feedback": "mpc", "observe": True, "method": "binomial", "dt": 1, "risk": 0.3}
    rules = {"keep": ["I <= 140", "integral(u) <= 12"], "round": 0.1, "max_change": 0.2}
    plan = es.control(model, **asked, **rules, hold=5, until=50, aftermath=False)
    levels = np.array([0, *(level for _, level in plan.schedule["u"])])
    assert 0 < np.abs(np.diff(levels)).max() <= 0.2 + 1e-12
    assert levels * 10 == pytest.approx(np.rint(levels * 10))
    assert plan.prospects["this plan"].worst[-1, 1] <= 12 + 1e-9


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"risk": 0.05}, "nothing is left to chance"),
        ({"method": "exact", "risk": 5}, "between 0 and 1"),
        ({"method": "exact", "risk": 1e-6}, "too small"),
        ({"method": "exact", "trade_off": 3}, "does not go with"),
        ({"method": "exact", "feedback": "threshold"}, "not tuned to a risk"),
        ({"method": "exact", "observe": True}, "is for feedback"),
        ({"method": "exact", "observe": True, "feedback": "mpc"}, "no observe line"),
        ({"method": "exact", "keep": "none", "minimize": "peak(I)"}, "there is no limit"),
        ({"free": "beta"}, "is for a fit"),
        ({"rsk": 0.1}, "no keyword"),
    ],
)
def test_what_cannot_go_together_is_refused(asked, message):
    with pytest.raises(es.UsageError, match=message):
        es.control(es.parse(VILLAGE), **asked)


@pytest.mark.parametrize("broken", [0, 3, 50])
def test_the_interval_is_wilsons(broken):
    risk = Risk.of(np.arange(50) < broken)
    expected = stats.binomtest(broken, 50).proportion_ci(method="wilson")
    assert (risk.low, risk.high) == pytest.approx(tuple(expected), abs=1e-6)


def test_runs_that_share_their_values_count_as_fewer():
    rng = np.random.default_rng(0)
    risks = [Risk.of((rng.random(200) < 0.1).repeat(50), related=True) for _ in range(400)]
    assert np.mean([x.low < 0.1 < x.high for x in risks]) == pytest.approx(0.95, abs=0.035)


def test_the_evolution_finds_the_floor_of_a_slanted_valley():
    evolution = Evolution(np.full(3, 0.9), 0.1, np.random.default_rng(0))
    for _ in range(80):
        x, y, z = evolution.ask().T
        evolution.tell(np.argsort(100 * (x - y) ** 2 + (x + y - 0.6) ** 2 + (z - 0.5) ** 2))
    assert evolution.mean == pytest.approx([0.3, 0.3, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("band", "shown"),
    [
        ((19.5, 21.7, 24.3), ["20", "22", "24"]),
        ((0, 12, 34), ["0", "12", "34"]),
        ((882, 1283, 1840), ["880", "1300", "1800"]),
        ((0.00912, 0.00934, 0.00951), ["0.0091", "0.0093", "0.0095"]),
    ],
)
def test_a_range_has_the_digits_that_its_width_leaves(band, shown):
    assert as_known(band) == shown
