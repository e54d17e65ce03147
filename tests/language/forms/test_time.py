"""Calendars, first times, repeated events, and amounts over time."""

import datetime
import pickle

import numpy as np
import pandas
import pytest

import episteer as es
from episteer.language.writer import write_model

DATED = """
time continuous day from 2020-02-24
until 2020-03-05
input u = 0
state x = 0
deriv x = u + (t >= 2020-03-04)
at 2020-3-1: x = x + 100
"""
DECAY = "state A = 100\nstate B = 0\nflow f: A -> B = 0.2*A\n"


def test_dates_serve_wherever_a_time_does():
    model = es.parse(DATED)
    for each in (model, es.parse(write_model(model)), pickle.loads(pickle.dumps(model))):
        run = es.simulate(each, inputs={"u": {"2020-03-02": 1, datetime.date(2020, 3, 3): 0}})
        assert run["x"] == pytest.approx([0] * 6 + [100, 100, 101, 101, 102])
        assert run.to_dict()["date"][5:7] == ["2020-02-29", "2020-03-01"]
    assert list(run.to_columns())[:3] == ["time", "date", "x"]
    assert run.to_pandas().loc["2020-03-01", "x"] == 100
    assert run.to_xarray()["date"][-1] == np.datetime64("2020-03-05")
    assert run["t < 2020-02-26"].sum() == 2


@pytest.mark.parametrize(
    "times",
    [
        ["2020-02-29", "2020-03-01"],
        pandas.date_range("2020-02-29", periods=2),
        np.array(["2020-02-29", "2020-03-01"], "datetime64[ns]"),
    ],
)
def test_dates_from_python(times):
    run = es.simulate(
        es.parse(DATED), times=times, until="2020-04-01", inputs={"u": [(times[0], 2)]}
    )
    assert run.time.tolist() == [5, 6]
    assert run["x"] == pytest.approx([0, 102])


def test_without_a_calendar_a_date_is_a_subtraction():
    model = es.parse("state x = 0\nat 2020-03-10: x = 1")
    assert es.simulate(model, times=[2006, 2007])["x"].tolist() == [0, 1]
    assert "(line 2, column 4) is the subtraction that gives 2007" in model.warnings[0]
    assert es.parse("state x = 2020 - 03 - 10").warnings == ()
    with pytest.raises(es.UsageError, match="no calendar"):
        es.simulate(model, until="2020-03-10")


def test_time_can_begin_at_a_year():
    model = es.parse(
        "time discrete year from 1950\nuntil 1955\nparam r = 1\nstate x = t\nnext x = x + r\n"
        "every 2: x = x + 10"
    )
    for each in (model, es.parse(write_model(model))):
        run = es.simulate(each)
        assert run.time.tolist() == list(range(1950, 1956))
        assert (run["x"] - run.time).tolist() == [0, 0, 10, 10, 20, 20]
    assert es.simulate(model, inputs={"r": 0})["x"][-1] == 1970
    assert es.simulate(model, until=2).time.tolist() == [1950, 1951, 1952]
    with pytest.raises(es.UsageError, match="before the start"):
        es.simulate(model, until=1940)


def test_new_counts_from_row_to_row():
    model = es.parse(DECAY + "output cases = new(f)\noutput week = new(f, 7)")
    for each in (model, es.parse(write_model(model))):
        for times in ([0, 1, 2, 3], [2, 3, 10, 11.5]):
            run = es.simulate(each, times=times, values={"A": [100, 200]})
            gone = np.outer([100, 200], 1 - np.exp(-0.2 * run.time))
            earlier = np.outer([100, 200], 1 - np.exp(-0.2 * np.maximum(run.time - 7, 0)))
            assert run["cases"] == pytest.approx(np.diff(gone, prepend=0))
            assert run["week"] == pytest.approx(gone - earlier)
            assert run.peaks["cases"].value == pytest.approx(run["cases"].max(axis=1))
    assert "new(f, 7)" in write_model(model)


def test_new_with_groups_and_chance():
    text = "group g = a, b\nstate A[g] = 50\nflow f[i in g]: A[i] -> = 0.2*A[i]\n"
    model = es.parse(text + "output cases = sum(new(f))\noutput each[i in g] = new(f[i])")
    runs = es.simulate(model, until=6, step=2, method="exact", runs=20, seed=1)
    assert (runs["each"][:, 1:] == -np.diff(runs["A"], axis=1)).all()
    assert (runs["cases"] == runs["each"].sum(axis=2)).all()
    assert (runs.peak("cases").value == runs["cases"].max(axis=1)).all()
    assert runs.to_dict()["warnings"] == []


def test_a_trigger_on_a_window_waits():
    model = es.parse(DECAY + "state at = 0\nwhen new(f, 7) > 50 wait 3: at = t")
    assert es.simulate(model, until=20)["at"][-1] == pytest.approx(np.log(2) / 0.2 + 3)


def test_every_gives_each_weekly_dose():
    text = "until 30\nstate x = 0\nstate n = 0\nflow x -> = 0.5*x\n{}: x = x + 1, n = n + 1"
    run = es.simulate(es.parse(text.format("every 7 from 0")))
    assert (run["n"][-1], run["x"][-1]) == (5, pytest.approx(0.379334, abs=1e-6))
    for test in ("mod(t, 7) <= 0", "mod(t, 7) == 0", "0 >= mod(t - 1, 7)"):
        (warning,) = es.simulate(es.parse(text.format(f"when {test}"))).warnings
        assert "every" in warning
        assert "<=" not in warning
    assert es.simulate(es.parse(text.format("when mod(t, 7) < 1"))).warnings == ()


def test_events_of_one_line_that_see_each_other_are_warned_of():
    text = "until 400\ngroup age = 0..4\nstate S[a in age] = if(a == 0, 100, 0)\n"
    chained = es.simulate(es.parse(text + "at [a in 1..4]: 365: S[a] = S[a - 1]\nat 365: S[0] = 0"))
    assert chained["sum(S)"][-1] == 400
    (warning,) = chained.warnings
    run = es.simulate(es.parse(text + warning.partition("as in: ")[2]))
    assert (run["S"][-1].tolist(), run.warnings) == ([0, 100, 0, 0, 0], ())


@pytest.mark.parametrize(
    ("line", "column", "message"),
    [
        ("every 0: A = 1", 7, "period must be positive"),
        ("every 7 from 9 to 8: A = 1", 19, "never happens"),
        ("every 7 days: A = 1", 9, "unexpected 'days'"),
        ("at 3 wait 2: A = 1", 6, "only with 'when'"),
        ("when A < 1 wait -2: A = 1", 17, "not negative"),
        ("let y = delay(A, -1)", 18, "not negative"),
        ("let y = new(A)", 13, "takes a flow"),
        ("when new(f) > 1: A = 0", 6, "only an output"),
        ("keep new(f) <= 1", 6, "only an output"),
        ("output y = delay(new(f), 1)", 18, "only an output"),
        ("output y = new(f)/new(f, 7)", 19, "cannot share a line"),
        ("param y = delay(1, 2, 0)", 11, "changes during a run"),
        ("time continuous day from 2020-02-30", 26, "not a date"),
        ("time continuous day from 24/02/2020", 26, "cannot be written this way"),
        ("time continuous day from 2020-02", 26, "whole date"),
        ("time continuous tick from 2020-02-24", 27, "cannot be counted"),
        ("time continuous from 2020-02-24", 22, "unexpected"),
        ("until 100\ntime discrete year from 1950", 7, "after the start"),
        ("at 2020/03/10: A = 1\ntime continuous day from 2020-02-24", 4, "cannot be written"),
    ],
)
def test_bad_times_are_refused(line, column, message):
    with pytest.raises(es.ModelError, match=message) as caught:
        es.parse(DECAY + line)
    assert (caught.value.span.line, caught.value.span.column) == (4, column)
    assert caught.value.hint


def test_every_new_word_is_still_a_name():
    words = "stay stages stage function every from to wait while priority"
    words += " delay series steps new leaving"
    lines = [f"param {word} = {at}" for at, word in enumerate(words.split(), 1)]
    lines += ["state x = " + " + ".join(words.split()), "every stay from from to to: x = x + wait"]
    model = es.parse("\n".join(lines))
    for each in (model, es.parse(write_model(model))):
        assert es.simulate(each, until=9)["x"][-1] == 120 + 2 * 8


def test_a_param_can_be_a_date_and_an_event_too_early():
    model = es.parse(DATED + "param day = 2020-03-02\nat day: x = -5\nat 2019-01-01: x = 1")
    run = es.simulate(model, values={"day": "2020-02-26"})
    assert run["x"][:3].tolist() == [0, 0, -5]
    assert run.warnings == ("the event on line 10 is before the start, so it never happens",)


@pytest.mark.parametrize("match", ["cases", "new(f, 2)"])
def test_a_fit_matches_amounts(match):
    model = es.parse("param k = 1\n" + DECAY.replace("0.2", "k") + "output cases = new(f)")
    times = np.arange(2.0, 20, 2)
    data = {"time": times, "seen": 100 * (np.exp(-0.2 * (times - 2)) - np.exp(-0.2 * times))}
    fit = es.fit(model, data, match={match: "seen"}, free={"k": (0.01, 2)}, start=0)
    assert fit.values["k"] == pytest.approx(0.2, rel=1e-5)


def test_times_far_before_the_first_count_from_it():
    run = es.simulate(es.load("us-population"), times=[0, 10])
    assert run.time.tolist() == [2010, 2020]
    assert run["people"] == pytest.approx([308.69215, 322.346178])
