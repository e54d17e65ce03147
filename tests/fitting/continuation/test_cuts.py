"""A run that is cut and continued equals the unbroken one."""

import numpy as np
import pytest

import episteer as es
from episteer.fitting.continuation.ending import continued
from episteer.fitting.continuation.unbroken import Unbroken
from episteer.model.values import starting_values
from episteer.simulation.schedules import read_schedules

BASE = """
group age = young, old
param beta = 0.5
param lag = 3
param day = 8
param push = 1
param half = push/2
input u = 0 in [0, 1]
state I[age] = [20, 5]
state S[a in age] = 500 - I[a]
state R = 0
state x = 1
flow infection[a in age]: S[a] -> I[a] = (1 - u)*beta*half*S[a]*sum(I)/1000
flow death[a in age]: I[a] -> = 0.01*I[a]
flow -> x = 0.1*half
flow x -> = 0.1*x
"""
RECOVERY = [
    "flow [a in age]: I[a] -> R = I[a]/8",
    "stay I[age] = 5 + lag in 3 stages\nflow [a in age]: I[a] -> R = leaving(I[a])",
]
FORMS = [
    "flow -> R = 1 + sin(t/3) + (t >= day) + (4 <= t < 13)",
    "at 5, day, 2*day: x = x + 1",
    "every 4 from 2 to 22: x = 1.1*x\nevery lag: R = R + 2",
    "flow -> R = series([0, 6, 11, 30], [0, 2, 1, 3]) + steps([0, 7, 15], [1, 0, 2])",
    "output cases = sum(total(infection))\nflow -> x = total(death[old])/100",
    "param N = start(S[old]) + start(push)\nflow -> R = 10*S[old]/N + start(x)",
    "when sum(I) > 27: push = 0.9*push\nwhen x > 0: R = R + 5",
    "when sum(I) > 26: u = 0.2\nwhen u > 0.1: x = x + 3",
    "when sin(t) > beta wait lag + 5: x = x + 1",
    "when sin(t/2) > 0 wait 2*lag - 1 while true: R = R + 7",
    "when cos(t) < 0 wait 9 using trigger values: x = x + 1, S[a in age] = S[a] + t",
    "flow [a in age]: -> S[a] = 0.3*delay(infection[a], lag, 0)",
    "flow -> R = delay(x, 12) + sum(k in 1..3, delay(push*x, k, t)/k)",
    "output weekly = sum(new(infection, 7))\noutput seen = delay(weekly, 2)",
    "flow -> R = delay(x, 2 + 4*(t > 9))",
]
CASES = {
    "beta": np.array([0.5, 0.7, 0.4]),
    "lag": np.array([3.0, 4, 6]),
    "day": np.array([8.0, 5, 11]),
}


def compare(model, end, cases=CASES, inputs=None, step=0.5):
    unbroken = Unbroken(model, {}, cases, read_schedules(model, inputs), end)
    rest = continued(model, unbroken)
    times = np.arange(0, 25, step) + (0 if model.discrete else 0.0123)
    whole = es.simulate(model, times=end + times, values=cases, inputs=inputs)
    again = rest.model
    parts = es.simulate(again, times=times, values=rest.cases | rest.levels)
    first = starting_values(again, {name: x[0] for name, x in rest.cases.items()}).arrays
    for name, default in starting_values(again).arrays.items():
        assert default == pytest.approx(first[name], rel=1e-15), name
    totals = [f"total({flow.name})" for flow in model.flows if flow.named]
    assert again.states == model.states
    for name in (*model.states, *model.outputs, *model.inputs, *totals):
        assert parts[name] == pytest.approx(whole[name], rel=1e-6, abs=1e-6), name
    assert rest.gap < 1e-6
    assert len(rest.warnings) == len(rest.levels)
    return rest


@pytest.mark.parametrize("seed", range(6))
def test_random_models_cut_at_random_times(seed):
    # Each three seeds use every form once, in continuous time and then in discrete time.
    random, discrete = np.random.default_rng(seed), seed // 3 % 2
    forms = [FORMS[at] for at in np.random.default_rng(seed // 3).permutation(len(FORMS))]
    time = f"time {'discrete' if discrete else 'continuous'} day\nuntil 25"
    model = es.parse("\n".join([time, BASE, RECOVERY[seed % 2], *forms[seed % 3 :: 3]]))
    end = float(random.integers(2, 16)) if discrete or seed % 2 else random.uniform(2, 16)
    inputs = {"beta": {4: 0.6, 18: 0.3}} if seed % 3 else None
    compare(model, end, inputs=inputs, step=1 if discrete else 0.5)


def test_a_continued_model_can_be_continued():
    model = es.parse("\n".join(["until 25", BASE, RECOVERY[1], FORMS[4], FORMS[11]]))
    first = continued(model, Unbroken(model, {}, CASES, {}, 6.0))
    twice = es.parse(first.model.text + "output lately = new(death[old], 4)")
    compare(twice, 2.0, first.cases)


def test_steps_that_are_no_binary_fraction_keep_their_round_off():
    text = "time discrete day step 0.1\nuntil 25\nparam k = 1\nstate x = 0"
    text += "\nnext x = x + k*floor(t/0.3)"
    model = es.parse(text + "\nevery 0.7: x = x/2\nat 1.4, 2.1: x = x + 1")
    compare(model, 1.4, {"k": np.array([1.0, 2.0])}, step=0.1)


def test_the_calendar_moves_and_dates_stay():
    model = es.parse("""time continuous day from 2020-03-01
        until 25
        param k = 1
        param closing = 2020-03-21
        state x = 0
        deriv x = k*(t < closing)
        at closing: x = 2*x""")
    rest = compare(model, 10.0, {"k": np.array([1.0, 2.0])}).model
    assert "from 2020-03-11" in rest.text
    later = es.simulate(rest, times=["2020-04-01"], values={"closing": "2020-03-26"})
    assert later["x"] == pytest.approx([50])


def test_a_first_time_is_shifted_to_zero():
    model = es.parse(
        "time continuous year from 1950\nuntil 1975\nparam k = 1\nstate x = 0\nderiv x = k*t"
    )
    assert compare(model, 1960.0, {"k": np.array([1.0, 2.0])}).model.until == 25


def test_a_lag_beyond_the_past_that_was_kept_fails():
    model = es.parse("until 25\nparam lag = 2\nstate x = 1\nderiv x = -0.1*delay(x, lag)")
    rest = compare(model, 10.0, {"lag": np.array([2.0, 3.0])}).model
    with pytest.raises(es.NumericalError):
        es.simulate(rest, values={"lag": 5})


def test_an_input_that_is_released_sets_off_a_condition():
    model = es.parse("param k = 1\ninput u = 0\nstate x = 0\nwhen u < 0.1 after start: x = x + k")
    rest = compare(model, 10.0, {"k": np.array([1.0, 2.0])}, {"u": {5: 0.7}}).model
    assert es.simulate(rest, times=[1])["x"] == [1]
