"""Events that repeat, wait or have a priority, in every kind of kernel."""

import numpy as np
import pytest

import episteer as es

# Nothing moves by chance here, so that every method must give the same numbers.
IDLE = "state idle = 0\nflow idle -> = idle\n"
KINDS = {
    "ode": ("", {}),
    "discrete": ("time discrete day step 0.5\n", {}),
    "exact": ("", {"method": "exact", "seed": 1}),
    "binomial": ("", {"method": "binomial", "dt": 0.5, "seed": 1}),
}


@pytest.fixture(params=KINDS)
def run(request):
    header, method = KINDS[request.param]
    return lambda text, **options: es.simulate(es.parse(header + IDLE + text), **method, **options)


def test_every_counts_from_its_first_time_to_its_last(run):
    text = "param p = 2\nstate n = 0\nstate m = 0\nevery p: n = n + 1\n"
    text += "every 3 from -3 to 6: m = m + 1\n"
    periods = np.array([0.25, 1, 2, 2.5, 7, 40] * 4)
    found = run(text, until=12, values={"p": periods})
    np.testing.assert_array_equal(found["n"], found.time // periods[:, None])
    assert (found["m"] == np.minimum(found.time // 3 + 1, 3)).all()


def test_the_times_of_every_do_not_drift():
    model = es.parse("state n = 0\nstate last = 0\nevery 0.1 to 2999.9: n = n + 1, last = t")
    found = es.simulate(model, until=3000, step=0.1)
    np.testing.assert_array_equal(found["n"][:-1], np.arange(30000))
    np.testing.assert_array_equal(found["last"][:-1], found.time[:-1])


def test_every_keeps_its_times_in_a_run_that_starts_later():
    model = es.parse("state n = 0\nevery 5 from 1: n = n + 1")
    assert es.simulate(model, start=6, times=[6, 10, 11])["n"].tolist() == [1, 1, 2]


def test_pulses_follow_their_closed_form():
    model = es.parse("state x = 1\nderiv x = -0.3*x\nevery 2 from 0.5: x = 1.5*x\nuntil 20")
    found = es.simulate(model)
    expected = np.exp(-0.3 * found.time) * 1.5 ** ((found.time + 1.5) // 2)
    np.testing.assert_allclose(found["x"], expected, rtol=1e-8)


BLINK = "state on = 0\nstate k = 0\nstate seen = 0\nevery 1: on = 1 - on, k = k + 1\n"


@pytest.mark.parametrize(
    ("words", "seen"), [("", [6, 7, 8, 9]), ("using trigger values", [1, 3, 5, 7])]
)
def test_several_firings_wait_at_once(run, words, seen):
    """They are triggered at 1, 3, 5 and 7, and happen at 6.5, 7.5, 8.5 and 9.5."""
    text = f"when on > 0 and k < 8 wait 6 - k/2 {words}: seen = k"
    assert run(BLINK + text, times=[6, 7, 8, 9, 10])["seen"].tolist() == [0, *seen]


def test_a_later_firing_can_overtake_earlier_ones(run):
    text = "when on > 0 and k < 8 wait if(k == 5, 1, 10) using trigger values: seen = k"
    assert run(BLINK + text, times=[5, 6, 11, 13, 17])["seen"].tolist() == [0, 5, 1, 3, 7]


def test_a_wait_that_does_not_persist_is_dropped(run):
    text = "param w = 1\nwhen on > 0 wait w while true: seen = seen + 1"
    found = run(BLINK + text, times=[10], values={"w": [0, 0.5, 1.5]})
    assert found["seen"][:, 0].tolist() == [5, 5, 0]


def test_a_wait_counts_from_the_located_crossing():
    model = es.parse(
        "param w = 1\nstate x = 1\nstate at_ = 0\nderiv x = x\nwhen x > 2 wait w: at_ = t"
    )
    waits = np.linspace(0, 3, 40)
    found = es.simulate(model, times=[5], values={"w": waits})
    np.testing.assert_allclose(found["at_"][:, 0], np.log(2) + waits, rtol=1e-8)


def test_priorities_are_computed_again_after_each_event(run):
    text = """state x = 0
        at 1 priority 1: x = 10*x + 1
        at 1 priority 5: x = 10*x + 2
        at 1 priority if(x > 0, 9, 0): x = 10*x + 3
        when x == 23 priority 2: x = 10*x + 4
        when x == 23 while true priority 0: x = 10*x + 5"""
    assert run(text, times=[0, 1])["x"].tolist() == [0, 2341]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param p = 0\nevery p: n = 1", "period"),
        ("param p = 1e-9\nevery p: n = 1", "1,000,000 repeats"),
        ("param w = -1\nwhen n == 0 wait w: n = 1", "wait is negative"),
        ("every 0.001: n = 1 - n\nwhen n > 0 wait 900: n = 0", "firings of one event"),
    ],
)
@pytest.mark.parametrize("method", ["ode", "exact"])
def test_impossible_times_are_refused_by_name(text, message, method):
    with pytest.raises(es.NumericalError, match=message):
        es.simulate(es.parse(IDLE + "state n = 0\n" + text), until=100, method=method)
