"""`delay` without chance, against closed forms and the method of steps."""

import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.special import lambertw

import episteer as es
from episteer.kernels.frame import Results

DECAY = "param lag = 1\nstate x = 1\nderiv x = -delay(x, lag)\n"
SIR = """
param beta = 0.5
state S = 0.99
state I = 0.01
state R = 0
input u = 0
flow infection: S -> I = (1 - u)*beta*S*I
flow I -> R = 0.2*I
until 80
"""


def simulate(text, **options):
    return es.simulate(es.parse(text), **options)


def decay(time, lag):
    """The solution of DECAY, a polynomial of one more degree after each lag."""
    terms = range(min(int(time / lag) + 2, 60)) if lag else range(60)
    return sum((-1) ** k * (time - (k - 1) * lag) ** k / math.factorial(k) for k in terms)


def by_steps(rates, first, lags, times):
    """The method of steps. `rates(t, x, past)` reads `past(time)`, and no lag is below lags[0]."""
    done = []

    def past(time):
        return (
            next((x(time) for end, x in done if time <= end + 1e-12), None) if time > 0 else first
        )

    ends = {0.0}
    for lag in lags:
        ends |= {round(end + k * lag, 9) for end in ends for k in range(int(times[-1] / lag) + 1)}
    ends = [*sorted(end for end in ends if end < times[-1]), times[-1]]
    for span in pairwise(ends):
        options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True, "args": (past,)}
        done.append((span[1], solve_ivp(rates, span, past(span[0]), "DOP853", **options).sol))
    return np.array([past(time) for time in times])


def test_the_published_values_are_exact_since_steps_land_on_the_breaks():
    run = simulate(DECAY, times=[2, 3, 5])
    assert_allclose(run["x"], [-1 / 2, -1 / 6, 19 / 120], rtol=1e-12)
    assert run._solution.results[0, Results.STEPS] < 12


def test_lags_differ_by_run_down_to_zero_and_leave_their_neighbours_alone():
    lags = np.array([0, 1e-13, 1e-9, 1e-5, 1e-3, 0.01, 0.05, 0.1, 0.3, 0.7, 1, 2.5, 9] * 3)
    run = simulate(DECAY, times=[0.5, 2, 5], values={"lag": lags})
    assert_allclose(run["x"], [[decay(t, lag) for t in run.time] for lag in lags], rtol=3e-8)
    assert (run["x"][:13] == run["x"][26:]).all()
    assert run._solution.results[:, Results.STEPS].max() < 200


@pytest.mark.parametrize("lag", [1.5, 1.65])
def test_the_swings_grow_once_the_lag_passes_half_pi(lag):
    root = lambertw(-lag) / lag
    period = 2 * np.pi / root.imag
    x = simulate(DECAY, times=[60, 60 + 10 * period], values={"lag": lag})["x"]
    assert_allclose(x[1] / x[0], np.exp(root.real * 10 * period), rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_seeded_models_agree_with_the_method_of_steps(seed):
    random = np.random.default_rng(seed)
    a, b = sorted(random.uniform(0.7, 2.5, 2).round(2))
    k, first = random.uniform(0.3, 1.2, 4).round(3), random.uniform(0.2, 1.5, 2).round(3)
    text = f"""state x = {first[0]}\nstate y = {first[1]}\nlet hill = x/(1 + x^4)
        deriv x = 2*{k[0]}*delay(hill, {a}) - {k[1]}*x*delay(y, {b})
        deriv y = {k[2]}*delay(x*delay(y, {a}), {b}) - {k[3]}*y^2"""

    def rates(t, now, past):
        (x, y), xa, (xb, yb), yab = now, past(t - a)[0], past(t - b), past(t - a - b)[1]
        return 2 * k[0] * xa / (1 + xa**4) - k[1] * x * yb, k[2] * xb * yab - k[3] * y * y

    run = simulate(text, until=10)
    expected = by_steps(rates, first, (a, b), run.time)
    assert_allclose(np.column_stack([run["x"], run["y"]]), expected, rtol=1e-7)


def test_groups_with_a_lag_for_each_element():
    text = """group g = a, b, c
        param C[g, g] = [[1, 0.2, 0], [0.3, 0.8, 0.1], [0, 0.5, 0.6]]
        param lag[g] = [1, 1.5, 2]
        state x[g] = [0.1, 0.2, 0.3]
        let force[i in g] = sum(j in g, C[i, j]*x[j])
        let side[a] = 0
        let side[b] = x[a]
        let side[c] = x[b]
        deriv x[i in g] = (1 - x[i])*delay(force[i] + side[i], lag[i]) - 0.7*delay(force[i], 0.5)"""
    mixing, side = np.array([[1, 0.2, 0], [0.3, 0.8, 0.1], [0, 0.5, 0.6]]), np.eye(3, k=-1)

    def rates(t, x, past):
        own = [(mixing + side)[i] @ past(t - lag) for i, lag in enumerate([1, 1.5, 2])]
        return (1 - x) * own - 0.7 * mixing @ past(t - 0.5)

    expected = by_steps(rates, np.array([0.1, 0.2, 0.3]), [0.5], np.arange(9.0))
    assert_allclose(simulate(text, until=8)["x"], expected, rtol=1e-7)
    batch = simulate(text, until=8, values={"lag": [[1, 1.5, 2], [1, 1, 1]]})
    assert_allclose(batch["x"][0], expected, rtol=1e-7)


def test_jumps_of_events_and_schedules_come_back_sharply():
    text = """state x = 1\nstate y = 0\ninput u = 0\nparam k = 1
        deriv x = 0*x
        deriv y = delay(k*x + u, 0.2, 0)
        output seen = delay(k*x + u, 0.2)
        at 0: x = 2
        at 0.1: k = 3"""
    run = simulate(text, until=1, step=0.1, inputs={"u": {0.4: 10}})
    assert run["seen"].tolist() == [1, 1, 2, 6, 6, 6, 16, 16, 16, 16, 16]
    assert_allclose(run["y"][-1], 0.1 * 2 + 0.3 * 6 + 0.4 * 16, rtol=1e-13)


def test_time_and_tests_are_delayed_too():
    text = "state x = 0\nstate y = 0\nderiv x = 1\nderiv y = delay(if(x > 1, t, 0), 2)"
    run = simulate(text, start=0, times=[1, 3, 5])
    assert_allclose(run["y"], [0, 0, 4], atol=1e-9)
    assert_allclose(run["delay(t + 1, 2)"], [1, 2, 4])


def test_a_pulse_long_ago_is_not_stepped_over():
    text = "state x = 1e-9\nstate s = 1\nstate y = 0\nflow f: s -> x = 40*s*x\n"
    text += "deriv y = delay(f, 500, 0)"
    assert_allclose(simulate(text, times=[1000])["y"], 1, rtol=1e-7)


def test_lags_that_vary_with_time_state_or_schedule():
    pantograph = simulate("state x = 1\nderiv x = delay(x, t/2)", until=4)
    terms = [pantograph.time**n / math.factorial(n) / 2 ** (n * (n - 1) / 2) for n in range(20)]
    assert_allclose(pantograph["x"], sum(terms), rtol=1e-8)

    text = "param lag = 1\nstate x = 0\nstate y = 0\nderiv x = 1\nat 1: x = x + 1\n"
    swinging = simulate(text + "deriv y = delay(x, 3 + 2*sin(x))", times=[10])

    def x(time):
        return max(time, 0) + (time >= 1)

    edges = np.linspace(0, 10, 101)
    parts = [
        quad(lambda t: x(t - 3 - 2 * np.sin(x(t))), a, b, epsabs=1e-11, limit=200)[0]
        for a, b in pairwise(edges)
    ]
    assert_allclose(swinging["y"], sum(parts), rtol=1e-7)

    late = simulate(text + "deriv y = sin(9*t)\noutput z = delay(x, lag)", inputs={"lag": {50: 48}})
    assert_allclose(late["z"][[49, 50, 60]], [49, 3, 13])


def test_incidence_over_a_window_in_rows_peaks_limits_and_conditions():
    text = SIR + "output week = new(infection, 7)\nkeep new(infection, 7) <= 0.2\n"
    run = simulate(text, step=0.01)
    total = run["total(infection)"]
    week = total - np.concatenate([np.zeros(700), total[:-700]])
    assert_allclose(run["week"], week, atol=1e-9)
    assert_allclose(run["2*new(infection, 7)"], 2 * week, atol=1e-8)
    assert_allclose([run.peak("week").value, run.limits[0].worst], week.max(), rtol=1e-6)
    assert not run.warnings

    closed = simulate(text + "state day = 0\nwhen week > 0.1 wait 3: u = 1, day = t")
    crossing = np.interp(0.1, week[: week.argmax()], run.time[: week.argmax()])
    assert_allclose(closed["day"][-1], crossing + 3, rtol=1e-6)


def test_a_fixed_stay_ends_at_the_final_size():
    text = SIR.replace("0.2*I", "delay(infection, 5, 0.01/5)").replace("until 80", "until 400")
    run = simulate(text)
    # The first infected have half of the stay left, on average.
    left = run["S"][-1]
    assert_allclose(np.log(0.99 / left), 0.5 * 5 * (0.99 - left + 0.005), rtol=1e-6)
    assert not run.warnings


def test_discrete_time():
    text = (
        "time discrete day step 0.1\nparam lag = 0.1\nstate x = 1\nnext x = x + delay(x, lag, 0)\n"
    )
    run = simulate(text + "output old = delay(x, 0.3)", until=3, values={"lag": [0, 0.1, 0.7] * 7})
    for found, old, steps in zip(run["x"][-3:], run["old"][-3:], (0, 1, 7), strict=True):
        x = [1.0]
        for n in range(30):
            x.append(x[-1] + (x[n - steps] if n >= steps else 0))
        assert found.tolist() == x
        assert old.tolist() == [1, 1, 1, *x[:-3]]
    with pytest.raises(es.NumericalError, match="whole number of steps"):
        simulate(text, values={"lag": 0.15})


def test_a_stiff_run_sees_its_history():
    text = DECAY + "state fast = 1\nderiv fast = 1e7*(x - fast)\noutput old = delay(fast, 2)"
    run = simulate(text, times=[5])
    assert_allclose([run["fast"][0], run["old"][0]], [19 / 120, -1 / 6], atol=1e-6)


def test_a_run_that_slides_sees_its_history():
    text = DECAY + "state s = 1\nderiv s = 0.5 - if(s > 0, 2, 0)"
    run = simulate(text, times=[5])
    assert_allclose([run["x"][0], run["s"][0]], [19 / 120, 0], atol=1e-6)


def test_what_cannot_be_read_is_refused():
    with pytest.raises(es.NumericalError, match="lag of a delay is negative"):
        simulate("state x = 1\nderiv x = -delay(x, 2 - t)")
    run = simulate(DECAY, times=[2], values={"lag": [1, -1]})
    assert run.failed.tolist() == [False, True]
    assert "negative" in run.warnings[0]
    with pytest.raises(es.NumericalError, match="blows up"):
        simulate("state x = 1\nderiv x = x^2 + delay(x, 1)")


def test_history_is_let_go_or_refused_but_never_overwritten():
    text = "group g = 1..2000\nparam lag = 1\nstate x[g] = 0\nderiv x[i in g] = cos(30*t)\n"
    text += "output old = delay(x[1], lag)"
    assert_allclose(simulate(text, times=[40])["old"], np.sin(30 * 39) / 30, rtol=1e-6)
    with pytest.raises(es.NumericalError, match="16,777,216 numbers"):
        simulate(text, times=[400], values={"lag": 390})


def test_a_rise_from_the_errors_that_a_delayed_flow_leaves_is_warned_of():
    text = SIR.replace("0.2*I", "delay(infection, 5, 0.01/5)").replace("until 80", "until 900")
    assert "unreliable" in simulate(text + "at 400: beta = 3").warnings[0]
    assert not simulate(text + "at 400: beta = 3\nat 380: I = 0.001\nat 405: beta = 0").warnings
    assert not simulate(text + "at 30: beta = 3").warnings


def test_a_delayed_series_holds_its_value_at_the_start(tmp_path):
    (tmp_path / "w.csv").write_text("time,w\n0,0\n10,1\n20,0\n")
    path = tmp_path / "m.epi"
    path.write_text('let w = series("w.csv", "w")\nstate x = 0\nderiv x = delay(w, 3)')
    assert_allclose(es.simulate(es.load(path), times=[13])["x"], 5)
    assert_allclose(es.simulate(es.load(path), start=5, times=[8])["x"], 1.5)


def test_a_delayed_flow_warns_only_if_it_truly_overdraws():
    text = SIR.replace("0.2*I", "delay(infection, 5, before)") + "param before = 0.01/5"
    assert not simulate(text, until=400, values={"beta": np.linspace(0.1, 2, 64)}).warnings
    assert "before the start" in simulate(text, until=12, values={"before": 0.005}).warnings[0]
