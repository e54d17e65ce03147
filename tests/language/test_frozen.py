"""Files written for a release. They must open, and mean the same, in every later one."""

from pathlib import Path

import numpy as np
import pytest

import episteer as es
from episteer.language.syntax import mistakes

FROZEN = Path(__file__).with_name("frozen")


def test_the_continuous_file_gives_its_closed_forms():
    run = es.simulate(es.load(FROZEN / "continuous.epi"))
    t = run.time
    assert t.tolist() == list(range(11))
    left = 8 * np.exp(-t / 2)
    expected = {
        "A": left,
        "B": 10 - left,
        "gone": 8 - left,
        "single": 20 - t,
        "pairs": t / 2,
        "tank": np.maximum(3 - t, 0),
        "x": np.maximum(t - 8, 0) / 2,
        "clock[2]": 2 + 4 * t,
        "clock[3]": 3 - t,
        "N[child]": 6 - t / 4,
        "N[65+]": 24 - 3 * t / 4,
        "moved[child]": t / 8,
        "moved[adult]": 5 * t / 8,
        "left": 1.5 * t,
        "marks": [0, 1, 2, 2, 12, 32, 62, 62, 124, 124, 124],
        "seen": t >= 9,
        "everyone": 208,
        "summaries": 2 + 6 + 1 + 9,
        "below[3]": 6,
        "logic": 1,
        "functions": (1 + 2 + 1 + 3 + 2 + 2) + (1 + 2 + 3 + 3 - 1 + 1 + 6) + (0.5 + 1 + 1 + 8),
    }
    for name, values in expected.items():
        assert run[name] == pytest.approx(values + 0 * t, abs=1e-6), name


def test_the_continuous_file_keeps_its_remarks():
    model = es.load(FROZEN / "continuous.epi")
    assert (model.title, model.time_unit) == ("Everything at once: 100% of it", "week")
    assert (model.inputs, model.infected, model.clamped) == (("u",), ("A", "B"), ("tank",))
    assert {"people[Oak Hill]", "C[65+,child]", "odd name"} < set(model.params)
    rate = model.by_name["β"]
    assert (rate.bounds, rate.description) == ((0, np.inf), 'a "quoted" rate')
    assert [(limit.label, limit.upper) for limit in model.limits[:3]] == [
        ("A", True),
        ("moved[child]", False),
        ("moved[child]", True),
    ]
    assert model.warnings == ()


def test_the_discrete_file():
    model = es.load(FROZEN / "discrete.epi")
    run = es.simulate(model)
    assert (model.title, model.time_unit) == ("Steps # and halves", "half day")
    assert run.time.tolist() == [0, 0.5, 1, 1.5, 2]
    assert run["A"].tolist() == [16, 8, 8, 4, 2]
    assert run["x"][:3].tolist() == [[4, 2, 1], [3, 2, 1], [3, 1.5, 1]]


def test_the_dated_file_gives_its_closed_forms():
    run = es.simulate(es.load(FROZEN / "dated.epi"))
    t = run.time
    assert (run.to_dict()["date"][-1], run.warnings) == ("2020-03-05", ())

    def left(ago):
        half = np.maximum(t - ago, 0) / 2
        return 100 * (1 + half) * np.exp(-half)

    expected = {
        "I": left(0),
        "area": t**2 / 2 + np.maximum(t - 5, 0),
        "marks": [0, 1, 1, 2, 2, 3, 3, 8, 8, 108, 108],
        "daily": left(1) - left(0),
        "lately": left(2) - left(0),
        "late": np.where(t < 3, -1, t - 3),
        "linked": 210,
    }
    for name, values in expected.items():
        assert run[name] == pytest.approx(values + 0 * t, abs=1e-6), name


def test_the_file_that_counts_years():
    run = es.simulate(es.load(FROZEN / "years.epi"))
    assert run["x - t"].tolist() == (run.time - 1950).tolist() == [0, 1, 2, 3]


def test_the_file_with_drifts_and_observations():
    model = es.load(FROZEN / "observed.epi")
    assert [(drift.target.name, len(drift.loops)) for drift in model.drifts] == [
        ("beta", 0),
        ("k", 1),
    ]
    assert [
        (x.column, x.noise, x.over and x.over.value, x.columns) for x in model.observations
    ] == [
        ("cases", "negbin", 7, ()),
        ("I", "normal", None, ()),
        ("tests, positive", "binomial", None, ("tests done",)),
    ]
    assert es.simulate(model, until=5)["E"][-1] == pytest.approx(100 * np.exp(-1.5))


def test_the_files_use_every_statement():
    lines = [line for path in FROZEN.glob("*.epi") for line in path.read_text("utf-8").split("\n")]
    assert set(mistakes.FORMS) <= {line.partition(" ")[0] for line in lines}
