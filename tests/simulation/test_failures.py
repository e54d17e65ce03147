"""Runs that fail, stiff runs, and arguments that are refused."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episteer as es
from episteer.progress import watching

SIR = es.load("sir")
ROBERTSON = es.parse("""
param k = 0.04
state a = 1
state b = 0
state c = 0
flow a -> b = k*a
flow b -> a = 1e4*b*c
flow b -> c = 3e7*b^2
""")


def test_a_root_that_sets_in_from_rest_asks_for_an_absolute_tolerance():
    model = es.parse("state x = 0\nderiv x = if(t > 5, sqrt(t - 5), 0)")
    with pytest.raises(es.NumericalError, match="leaves 0") as caught:
        es.simulate(model, until=10)
    assert "--atol 1e-8" in caught.value.hint
    assert es.simulate(model, until=10, atol=1e-8)["x"][-1] == pytest.approx(5**1.5 / 1.5)


@pytest.mark.parametrize(
    ("text", "moment", "line"),
    [
        ("state x = 1\nderiv x = x^2", "blows up at day 1:", 2),
        ("state x = 1\nderiv x = 100*x", "blows up at day [67]", 2),
        ("state x = 2\nstate y = 0\nderiv x = -1\nlet r = sqrt(x)\nderiv y = r", "day 2:", 4),
        ("param a = 0\nparam b = 1/a\nstate x = 1\nderiv x = b", "day 0: 'b'", 2),
        ("state x = 0\nstate y = 1\n\nat 3: y = log(x)", "day 3: 'y'", 4),
        ("time discrete day\nstate x = 3\nnext x = x - x/x", "day 3:", 3),
        ("state x = 0\nwhen x < 1: x = 2\nwhen x > 1: x = 0", "without end at day 0", 2),
        (
            "input u = 1\nstate x = 0\nderiv x = u\nwhen x > 1: u = -1\nwhen x < 1: u = 1",
            "without end at day 1",
            4,
        ),
    ],
)
def test_a_failure_names_the_time_and_the_line(text, moment, line):
    with pytest.raises(es.NumericalError, match=moment) as caught:
        es.simulate(es.parse(text), until=10)
    assert caught.value.span.line == line
    assert caught.value.exit_status == 3


@pytest.mark.parametrize("text", ["deriv x = a*x^2", "time discrete day\nnext x = x + a*x^9"])
def test_a_failed_run_leaves_its_neighbours_untouched(text):
    model = es.parse("param a = 0\nstate x = 1\n" + text)
    rates = np.linspace(-0.5, 0, 40)
    clean = es.simulate(model, until=10, values={"a": rates})
    rates[[3, 17]] = 5
    mixed = es.simulate(model, until=10, values={"a": rates})
    assert np.flatnonzero(mixed.failed).tolist() == [3, 17]
    assert np.isnan(mixed["x"][mixed.failed]).all()
    assert np.isnan(mixed.peak("x").value[mixed.failed]).all()
    assert (mixed["x"][~mixed.failed] == clean["x"][~mixed.failed]).all()
    assert "in 2 of 40 runs, first in run 3" in mixed.warnings[0]


def robertson(k, times):
    def rates(_, y):
        first, back, onward = k * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return back - first, first - back - onward, onward

    return solve_ivp(rates, (0, times[-1]), (1, 0, 0), "Radau", times, rtol=1e-10, atol=1e-16).y


def test_a_stiff_run_goes_to_a_stiff_solver():
    times = np.logspace(-3, 7, 11)
    run = es.simulate(ROBERTSON, times=times)
    assert run._solution.stiff == (0,)
    assert np.array([run[name] for name in "abc"]) == pytest.approx(
        robertson(0.04, times), rel=1e-6
    )
    assert run.peak("b").value == pytest.approx(3.6487e-5, rel=1e-4)


def test_only_the_stiff_runs_of_a_batch_do():
    batch = es.simulate(ROBERTSON, times=[1e5], values={"k": [0, 0.04, 0]})
    assert batch._solution.stiff == (1,)
    assert batch["a"][:, 0] == pytest.approx((1, robertson(0.04, [1e5])[0, 0], 1), rel=1e-6)


def test_a_stiff_run_keeps_its_events_and_schedules():
    model = es.parse("""
    input u = 1
    state slow = 0
    state fast = 0
    state resets = 0
    deriv slow = u
    deriv fast = 1e9*(slow - fast)
    when fast > 2.5: slow = 0, resets = resets + 1
    """)
    run = es.simulate(model, until=9, inputs={"u": {6: 0.25}})
    assert run._solution.stiff == (0,)
    assert run["resets"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2, 2]
    assert run["fast"][-1] == pytest.approx(1.75, abs=1e-6)


def test_a_long_run_that_is_not_stiff_stays_in_the_kernel():
    model = es.parse("state x = 0\nstate v = 1\nderiv x = v\nderiv v = -x")
    run = es.simulate(model, times=[2e5])
    assert run._solution.stiff == ()
    assert run["x"][0] == pytest.approx(np.sin(2e5), abs=1e-3)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_batch_can_be_stopped(threads):
    calls = []

    def guard():
        calls.append(None)
        if len(calls) > 2:
            raise KeyboardInterrupt

    model = es.parse("param w = 1\nstate x = 0\nstate v = 1\nderiv x = v\nderiv v = -w*x")
    with watching(guard=guard), pytest.raises(KeyboardInterrupt):
        es.simulate(model, times=[5e4], values={"w": np.ones(100_000)}, threads=threads)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [2, 1]}, "must not decrease"),
        ({"times": [-1, 1]}, "before the start"),
        ({"times": []}, "at least one"),
        ({"times": [5], "until": 3}, "past the horizon"),
        ({"times": range(10**12)}, "the limit is"),
        ({"until": float("nan")}, "finite"),
        ({"step": 0}, "positive"),
        ({"step": 1e-12}, "the limit is"),
        ({"rtol": 0}, "rtol must be"),
        ({"atol": -1}, "atol must be"),
        ({"threads": 0}, "threads must be"),
        ({"values": {"beta": "high"}}, "must be a number"),
        ({"values": {"beta": None}}, "finite"),
        ({"values": {"beta": [[1, 2]]}}, "shape"),
        ({"values": {"beta": [1, 2], "gamma": [1, 2, 3]}}, "same number"),
        ({"values": {"force": 1}}, "computed"),
        ({"values": {"beta": np.ones(10**6)}, "step": 0.01}, "the limit is"),
        ({"inputs": {"S": {0: 1}}}, "cannot follow a schedule"),
        ({"inputs": {"u": {}}}, "needs a level"),
        ({"inputs": {"u": [0.1, 0.2]}}, "pairs"),
        ({"inputs": {"u": np.sin}}, "is a function"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(es.UsageError, match=cause):
        es.simulate(SIR, **options)


def test_a_discrete_model_has_no_values_between_its_steps():
    with pytest.raises(es.UsageError, match=r"no value at time 2\.5"):
        es.simulate(es.load("sird-chain"), times=[1, 2.5])


def test_doubtful_settings_are_warned_of():
    assert "outside its range" in es.simulate(SIR, inputs={"u": {5: 70}}, until=6).warnings[0]
    model = es.parse("state x = 0\nderiv x = 1\noutput y = x/x\nwhen x == 0.5: x = 0")
    equality, undefined = es.simulate(model).warnings
    assert "with ==" in equality
    assert "'y' (line 3)" in undefined


def test_errors_can_be_pickled():
    with pytest.raises(es.ModelError) as caught:
        es.parse("state x = y")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
