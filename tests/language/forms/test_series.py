import numpy as np
import pytest
from scipy import integrate

import episteer as es
from episteer.language.writer import write_model
from episteer.model.scalars import Expansion, Floats


@pytest.fixture
def read(tmp_path):
    def read(text, table="time,v\n0,0\n10,1\n"):
        (tmp_path / "d.csv").write_text(table)
        return es.parse(text.replace("FILE", '"d.csv", "v"'), folder=tmp_path)

    return read


@pytest.mark.parametrize(("form", "area"), [("series", 5), ("steps", 0)])
def test_the_area_under_a_column(read, form, area):
    model = read(f"state x = 0\nderiv x = {form}(FILE)")
    run = es.simulate(model, until=10)
    assert run["x"][-1] == pytest.approx(area, abs=1e-12)
    assert (run.warnings, run.schedules, model.params) == ((), {}, ())
    longer = es.simulate(model, until=12)
    assert longer["x"][-1] == pytest.approx(area + 2)
    assert longer.warnings == (
        f'{form}("d.csv", "v") ends on day 10; its last value holds after that',
    )


@pytest.mark.parametrize("form", ["series", "steps"])
@pytest.mark.parametrize("seed", range(3))
def test_every_reading_agrees_with_numpy(read, form, seed):
    random = np.random.default_rng(seed)
    times, values = 2 + np.cumsum(random.uniform(0.1, 2, 12)), random.uniform(0, 1, 12)
    rows = "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))
    model = read(
        f"param k = 1\nstate x = 1\noutput v = {form}(FILE)\nderiv x = -k*v*x/9", "t,v\n" + rows
    )

    def expected(t):
        held = values[max(0, (times <= t).sum() - 1)]
        return np.interp(t, times, values) if form == "series" else held

    area = integrate.quad(expected, 0, 30, points=times)[0]
    for each in (model, es.parse(write_model(model))):
        run = es.simulate(each, until=30, values={"k": [1, 2]})
        assert run["x"][:, -1] == pytest.approx(np.exp(-area / 9 * np.array([1, 2])))
        assert run["v"][0] == pytest.approx([*map(expected, run.time)])
        assert "begins" in run.warnings[0]
    for t in [0, *times, *random.uniform(0, 30, 9)]:
        assert Expansion(model, Floats(), lambda _: None, t).variable("v") == [
            pytest.approx(expected(t))
        ]


def test_dates_line_up_with_the_calendar(read):
    text = "time discrete week from 2020-02-24\nstate x = 0\nnext x = x + steps(FILE)"
    model = read(text, "date,v\n2020-02-17,1\n2020-03-09,10\n")
    assert es.simulate(model, until=4)["x"].tolist() == [0, 1, 2, 12, 22]


def test_a_series_can_be_delayed_and_can_drive_chance(read):
    run = es.simulate(read("state x = 0\nderiv x = delay(series(FILE), 2)"), until=12)
    assert run["x"][-1] == pytest.approx(5)
    model = read("state x = 0\nflow -> x = 20*series(FILE)")
    runs = es.simulate(model, until=10, method="exact", runs=2000, seed=1)
    assert runs.mean("x")[[5, 10]] == pytest.approx([25, 100], rel=0.02)


@pytest.mark.parametrize(
    ("line", "table", "message"),
    [
        ("let a = series(FILE)", "time,v\n0,1\n1,\n2,3\n", "gap"),
        ("let a = series(FILE)", "time,v\n0,1\n1,1\n2,1\n3,1\n5,1\n", "gap"),
        ("let a = steps(FILE)", "time,v\n0,1\n1,2\n1,3\n", "more than once"),
        ("let a = series(FILE)", "date,v\n2020-01-01,1\n2020-01-02,2\n", "no calendar"),
        ("param a = series(FILE)", "time,v\n0,1\n1,2\n", "changes during a run"),
        ('let a = series("d.csv")', "", "takes a file and a column"),
        ("let a = series([1, 1], [2, 3])", "", "must rise"),
        ("let a = series([1, 2], [3])", "", "2 times but 1 values"),
    ],
)
def test_bad_series_are_refused(read, line, table, message):
    with pytest.raises(es.ModelError, match=message) as caught:
        read(f"state x = 0\n{line}", table)
    assert caught.value.span.line == 2
    assert caught.value.hint


def test_each_label_takes_its_own_column(read):
    text = 'group g = a, b, c\nstate x[g] = 0\nderiv x[i in g] = series("d.csv", i)'
    model = read(text, "time,c,b,a\n0,3,2,1\n2,3,2,3\n")
    for each in (model, es.parse(write_model(model))):
        assert es.simulate(each, until=2)["x"][-1] == pytest.approx([4, 4, 6])
