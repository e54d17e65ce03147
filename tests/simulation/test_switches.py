"""Schedules, events, conditions, clamps and peaks, against closed forms."""

import numpy as np
import pytest

import episteer as es
from episteer.language.fragments import parse_measure
from episteer.simulation.measure import measure


def simulate(text, **options):
    return es.simulate(es.parse(text), **options)


def measured(text, *measures, **options):
    model = es.parse(text)
    return measure(model, [parse_measure(model, each) for each in measures], **options).values


def test_a_row_at_an_event_shows_what_comes_after_and_right_sides_see_what_came_before():
    text = "state a = 1\nstate b = 2\nat 0: b = 3\nat 2: a = b, b = a\nat 4: a = 9"
    run = simulate(text, until=4)
    assert run["a"].tolist() == [1, 1, 3, 3, 9]
    assert run["b"].tolist() == [3, 3, 1, 1, 1]


def test_an_event_at_a_decimal_time_meets_its_row():
    run = simulate("state x = 0\nat 0.3: x = 1", until=0.5, step=0.1)
    assert run["x"].tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("test", "row"), [("t >= 2", 1), ("t > 2", 0), ("t == 2", 1), ("2*t >= 4", 1)]
)
def test_a_condition_on_time_is_exact(test, row):
    run = simulate(f"state x = 0\nwhen {test}: x = x + 1", until=3)
    assert run["x"].tolist() == [0, 0, row, 1]


def test_when_fires_each_time():
    run = simulate("state x = 1\nstate n = 0\nderiv x = x\nwhen x > 2: x = 1, n = n + 1", until=10)
    cycles, rest = np.divmod(run.time, np.log(2))
    assert run["n"].tolist() == cycles.tolist()
    assert run["x"] == pytest.approx(np.exp(rest), rel=1e-7)


def test_a_condition_that_is_true_at_the_start():
    text = "state x = 1\nstate n = 0\nwhen x > 0{}: n = 1"
    assert simulate(text.format(""), until=1)["n"].tolist() == [1, 1]
    assert simulate(text.format(" after start"), until=1)["n"].tolist() == [0, 0]


def test_events_set_each_other_off():
    text = "state a = 0\nstate b = 0\nwhen a > 0: b = 5\nat 1: a = 1"
    assert simulate(text, until=2)["b"].tolist() == [0, 5, 5]


def test_several_crossings_and_peaks_inside_one_step():
    # x = (t - 5)(t - 5.01)(t - 5.02)(t - 5.04) is integrated exactly, so the steps are long.
    quartic = np.poly([5, 5.01, 5.02, 5.04])
    starts = [np.polyval(np.polyder(quartic, k), 0) for k in range(4)]
    text = "".join(f"state x{k} = {float(start)!r}\n" for k, start in enumerate(starts))
    text += "deriv x0 = x1\nderiv x1 = x2\nderiv x2 = x3\nderiv x3 = 24\nstate n = 0\n"
    run = simulate(text + "when x0 < 0: n = n + 1", until=10)
    assert run["n"][-1] == 2
    turning = np.roots(np.polyder(quartic))
    deepest = turning[np.polyval(quartic, turning).argmin()]
    assert simulate(text, until=10).peak("-x0").time == pytest.approx(deepest, abs=1e-5)


def test_the_peak_of_an_expression_that_moves_faster_than_the_states():
    peak = simulate("state x = 1\noutput y = t*sin(40*t)", until=10).peak("y")
    fine = np.linspace(9.8, 10, 2_000_001)
    assert peak.value == pytest.approx((fine * np.sin(40 * fine)).max(), rel=1e-8)


def test_measures():
    text = "state x = 0\nstate v = 1\nderiv x = v\nderiv v = -x"
    names = "peak(x)", "peak_time(x)", "low(x)", "final(x)", "integral(x^2)", "onset(x - 0.5)"
    expected = 1, np.pi / 2, -1, np.sin(6), 3 - np.sin(12) / 4, np.pi / 6
    assert measured(text, *names, until=6)[0] == pytest.approx(expected, abs=1e-7)
    assert measured(text, "onset(x - 2)", until=6)[0, 0] == np.inf


def test_measures_in_discrete_time():
    text = "time discrete day step 0.5\nstate x = 1\nnext x = -2*x"
    names = "peak(x)", "peak_time(x)", "low(x)", "final(x)", "integral(x)", "onset(x - 3)"
    assert measured(text, *names, until=1.5)[0].tolist() == [4, 1, -8, -8, 1.5, 1]


def test_a_weekly_pattern():
    run = simulate("state x = 0\nderiv x = if(mod(t, 7) < 5, 1, 0)", until=700, step=7)
    assert run["x"] == pytest.approx(5 * np.arange(101), abs=1e-8)


def test_a_guarded_root_is_followed_to_zero():
    run = simulate("state x = 1\nderiv x = if(x > 0, -2*sqrt(x), 0)", until=2, step=0.25)
    assert run["x"] == pytest.approx(np.maximum(1 - run.time, 0) ** 2, abs=1e-7)


def test_each_run_has_its_own_schedule():
    generator = np.random.default_rng(1)
    times, levels = np.sort(generator.uniform(0, 10, (37, 4))), generator.normal(size=(37, 4))
    run = simulate(
        "input u = 2\nstate x = 0\nderiv x = u", until=10, inputs={"u": es.Schedule(times, levels)}
    )
    exact = 2 * times[:, 0] + (np.diff(times, append=10) * levels).sum(axis=1)
    assert run["x"][:, -1] == pytest.approx(exact, abs=1e-12)
    assert run["u"][:, [0, -1]].tolist() == [[2, level] for level in levels[:, -1]]


def test_a_switch_of_one_schedule_leaves_what_an_event_did_to_another():
    text = "input u = 0\ninput w = 0\nstate x = 0\nderiv x = u + w\nat 1: u = 5"
    run = simulate(text, until=4, inputs={"u": {0: 1, 3: 0}, "w": {2: 0}})
    assert run["u"].tolist() == [1, 5, 5, 0, 0]
    assert run["x"][-1] == pytest.approx(11)


def test_elements_of_a_group_follow_schedules():
    text = "group g = a, b\ninput u[g] = 1\nstate x[g] = 0\nderiv x[i in g] = u[i]"
    run = simulate(text, until=2, inputs={"u[b]": {1: 3}, "u": {0: 2}})
    assert run["u"].tolist() == [[2, 1], [2, 3], [2, 3]]
    assert run["x"][-1] == pytest.approx((4, 4))


@pytest.mark.parametrize(("event", "inputs"), [("at 1: days = 4", None), ("", {"days": {1: 4}})])
def test_a_param_follows_the_one_it_is_written_in(event, inputs):
    text = f"param days = 2\nparam rate = 1/days\nstate x = 0\nderiv x = rate\n{event}"
    run = simulate(text, until=2, inputs=inputs)
    assert run["x"][-1] == pytest.approx(0.75)
    assert run["rate"].tolist() == [0.5, 0.25, 0.25]
    assert simulate(text, until=2, inputs=inputs, values={"rate": 1})["x"][-1] == pytest.approx(2)


def test_a_later_start():
    text = "state x = 0\nderiv x = t\nat 1: x = 100\nat 3: x = x + 1"
    assert simulate(text, start=2, times=[4])["x"][0] == pytest.approx(7)


def test_a_clamp_holds_and_lets_go():
    run = simulate("state x = 1\nderiv x = t - 3\nclamp x", until=5, step=0.125)
    t = run.time
    exact = np.where(t < 3, np.maximum(1 - 3 * t + t**2 / 2, 0), (t - 3) ** 2 / 2)
    assert run["x"] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_overdrawing_and_clamping_are_warned_of(time):
    text = f"time {time} day\nstate S = 1050\nstate V = 0\nflow shots: S -> V = 100\n"
    (warning,) = simulate(text, until=20).warnings
    assert all(part in warning for part in ("'S'", "'shots'", "day 10"))
    assert ("day 10.5" in warning) == (time == "continuous")
    clamped = simulate(text + "clamp S", until=20)
    assert clamped["S"].min() == 0
    assert "adds individuals" in clamped.warnings[0]


def test_sliding_along_a_switch():
    # S empties on day 1, then passes on what arrives, until more arrives than can leave.
    text = "state S = 90\nstate V = 0\nflow -> S = 20*t\nflow S -> V = if(S > 0, 100, 0)"
    run = simulate(text, until=8, step=0.5)
    t = run.time
    exact = np.select([t < 1, t < 5], [90 - 100 * t + 10 * t**2, 0], 10 * (t - 5) ** 2)
    assert run["S"] == pytest.approx(exact, abs=1e-5)
    assert run["V"] == pytest.approx(90 + 10 * t**2 - exact, abs=1e-5)
    assert "from day 1," in run.warnings[0]


def test_sliding_in_several_groups():
    text = """
    group g = a, b, c
    param births[g] = [10, 10, 30]
    state S[g] = [90, 90, 140]
    state V[g] = 0
    flow [i in g]: -> S[i] = births[i]
    flow [i in g]: S[i] -> V[i] = if(S[i] > 0, 100, 0)
    """
    run = simulate(text, until=10)
    assert run["S"][-1] == pytest.approx(0, abs=1e-6)
    assert run["V"][-1] == pytest.approx((190, 190, 440), abs=1e-6)


def test_holding_infections_at_a_threshold():
    text = "state S = 0.99\nstate I = 0.01\nflow I -> = 0.25*I\nstate cost = 0\n"
    text += "let u = if(I > 0.1, 0.5, 0)\nflow S -> I = (1 - u)*0.5*S*I\nderiv cost = u"
    run = simulate(text, until=200)
    assert run.peak("I").value == pytest.approx(0.1, abs=1e-7)
    assert run["cost"][-1] == pytest.approx(2.33806, abs=1e-5)


def test_events_and_schedules_in_discrete_time():
    text = "time discrete day\ninput u = 1\nstate x = 0\nnext x = x + u\nwhen x >= 3: x = 0\n"
    run = simulate(text + "at 4.5: x = -10", until=7, inputs={"u": {6: 2}})
    assert run["x"].tolist() == [0, 1, 2, 0, 1, -10, -9, -7]


@pytest.mark.parametrize("days", [7, 1000, 36500])
def test_a_daily_window_over_any_horizon(days):
    model = es.parse("state x = 0\nderiv x = if(sin(2*pi*t) > 0.9, 1, 0)")
    run = es.simulate(model, times=[days])
    assert run["x"][0] == pytest.approx(days * (0.5 - np.arcsin(0.9) / np.pi), rel=1e-9)
    assert run.warnings == ()


def test_the_peak_of_many_swings():
    run = es.simulate(es.parse("state x = 0"), times=[36500])
    assert run.peak("sin(2*pi*t)*t*(36500 - t)").value == pytest.approx(18250**2, rel=1e-9)


def test_swings_too_quick_to_follow_are_warned_of():
    run = es.simulate(es.parse("state x = 0"), times=[1e8])
    assert run.warnings == ()
    run.peak("sin(2*pi*t)")
    assert "too quickly to be followed" in run.warnings[0]


@pytest.mark.parametrize(
    ("pulse", "area"),
    [("exp(-((c - 200.3)/2)^2)", 2 * np.pi**0.5), ("max(0, 1 - abs(c - 200.3))", 1)],
)
def test_a_pulse_along_a_clock_state(pulse, area):
    model = es.parse(f"state c = 0\nstate x = 0\nderiv c = 1\nderiv x = {pulse}")
    assert es.simulate(model, times=[365])["x"][0] == pytest.approx(area, rel=1e-8)


def test_a_clamped_state_that_drains_by_its_root():
    run = es.simulate(es.parse("state x = 1\nflow x -> = sqrt(x)\nclamp x"), until=3)
    assert run["x"] == pytest.approx([1, 0.25, 0, 0], abs=1e-9)
