import json
import pickle

import numpy as np
import pytest

import episteer as es

MODEL = es.parse("""
title <b>decay</b>
group age = child, "65+"
param k[age] = [1, 2]
param scale = 3
state x[age] = 1
flow loss[a in age]: x[a] -> = k[a]*x[a]
output left = scale*sum(a in age, x[a])
""")
TIMES = np.array([0, 0.5, 1])
EXACT = np.exp(-np.outer(TIMES, [1, 2]))


def test_any_name_element_or_expression():
    run = es.simulate(MODEL, times=TIMES)
    assert run["x"] == pytest.approx(EXACT)
    assert run["x[65+]"] == pytest.approx(EXACT[:, 1])
    assert run["left"] == pytest.approx(3 * EXACT.sum(axis=1))
    assert run["total(loss)"] == pytest.approx(1 - EXACT)
    assert run["t + 2*x[child]"] == pytest.approx(TIMES + 2 * EXACT[:, 0])
    assert run["k"].tolist() == [[1, 2]] * 3
    with pytest.raises(es.UsageError, match="did you mean 'left'"):
        run["lefts"]


@pytest.mark.parametrize(
    "values",
    [{"k": [[1, 2], [3, 2], [5, 2]]}, {"k[child]": [1, 3, 5]}, {"k": 2, "k[child]": [1, 3, 5]}],
)
def test_a_batch_over_a_grouped_param(values):
    batch = es.simulate(MODEL, times=TIMES, values=values)
    assert batch["x"].shape == (3, 3, 2)
    assert batch["x[child]"] == pytest.approx(np.exp(-np.outer([1, 3, 5], TIMES)))
    assert batch["loss"][:, 0].tolist() == [[1, 2], [3, 2], [5, 2]]
    assert batch.peak("loss").value.tolist() == [[1, 2], [3, 2], [5, 2]]


def test_a_run_is_immutable_and_can_be_pickled():
    rates = np.array([1.0, 2.0])
    run = es.simulate(MODEL, times=TIMES, values={"k": rates})
    rates[:] = 0
    copy = pickle.loads(pickle.dumps(run))
    assert copy.to_dict() == json.loads(json.dumps(run.to_dict(), allow_nan=False))
    assert copy["k"][0].tolist() == [1, 2]
    for array in (run.time, run["x"], copy["x"], run["left"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_frames():
    batch = es.simulate(MODEL, times=TIMES, values={"scale": [1, 2]})
    assert batch.to_pandas().loc[(1, 0.5), "left"] == pytest.approx(2 * EXACT[1].sum())
    chosen = batch.to_xarray()["x"].sel(run=0, time=1, age="65+")
    assert float(chosen) == pytest.approx(EXACT[2, 1])
    assert list(es.simulate(MODEL).to_pandas()) == ["x[child]", "x[65+]", "left"]


def test_a_title_stays_text_in_a_notebook():
    assert "&lt;b&gt;decay" in es.simulate(MODEL)._repr_html_()


def test_the_horizon_is_always_a_row():
    assert es.simulate(MODEL, until=2.5).time.tolist() == [0, 1, 2, 2.5]
    assert es.simulate(MODEL, until=0)["left"].tolist() == [6]
    assert es.simulate(MODEL, times=[0, 0, 1, 1])["x[child]"] == pytest.approx(
        EXACT[[0, 0, 2, 2], 0]
    )


def test_labels_with_commas_can_be_named():
    model = es.parse('group g = "[0,5)", "5+"\nstate x[g, g] = [[1, 2], [3, 4]]')
    run = es.simulate(model, times=[0], values={model.states[1]: 7})
    assert [run[name][0] for name in model.states] == [1, 7, 3, 4]


def test_labelled_values_are_matched_by_their_labels():
    pandas = pytest.importorskip("pandas")
    model = es.parse("group g = a, b\nparam C[g, g] = 0\nstate x[g] = 0")
    series = pandas.Series({"b": 2, "a": 1})
    frame = pandas.DataFrame([[4, 3], [2, 1]], index=["b", "a"], columns=["b", "a"])
    for x, C in ((series, frame), (series.to_xarray(), frame.stack().to_xarray())):
        run = es.simulate(model, times=[0], values={"x": x, "C": C})
        assert (run["x"][0].tolist(), run["C"][0].tolist()) == ([1, 2], [[1, 2], [3, 4]])
    batch = es.simulate(model, times=[0], values={"x": frame})
    assert batch["x"][:, 0].tolist() == [[3, 4], [1, 2]]
    assert es.simulate(model, values={"x": pandas.Series([5, 6])})["x"][0].tolist() == [5, 6]
    with pytest.raises(es.UsageError, match="labelled b, c, but the group 'g' has a, b"):
        es.simulate(model, values={"x": pandas.Series({"b": 2, "c": 1})})


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_an_event_that_overdraws_a_count_for_a_moment(time):
    model = es.parse(f"time {time} day\nstate S = 0\nflow -> S = 10\nat 5: S = S - 50.001")
    (warning,) = es.simulate(model).warnings
    assert "'S' goes below zero" in warning
    assert "day 5, overdrawn by the event (line 4)" in warning
