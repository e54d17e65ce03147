"""Numbers, tables and summaries in words."""

import json
import random

import numpy as np
import pytest

import episteer as es
from episteer import text
from episteer.views.words import runs as summary


@pytest.mark.parametrize(
    ("value", "digits", "written"),
    [
        (0.02250347, 3, "0.0225"),
        (-0.0, 6, "0"),
        (999.96, 4, "1000"),
        (4515.2, 3, "4515"),
        (18939.66, 6, "18,939.7"),
        (1.4e9, 4, "1,400,000,000"),
        (3e20, 4, "3e+20"),
        (float("inf"), 4, "inf"),
        (float("nan"), 4, "-"),
    ],
)
def test_numbers(value, digits, written):
    assert text.number(value, digits) == written


def test_a_number_keeps_the_digits_that_were_asked_for():
    chooser = random.Random(0)
    for _ in range(2000):
        value, digits = (
            chooser.uniform(-1, 1) * 10 ** chooser.uniform(-9, 18),
            chooser.randint(1, 9),
        )
        read = float(text.number(value, digits).replace(",", ""))
        assert read == pytest.approx(value, rel=0.51 * 10.0 ** (1 - digits), abs=0)


def test_columns_line_up_also_with_wide_letters():
    lines = text.table(("name", "n"), [("感染者", 1), ("é", 22.5)], indent=0).splitlines()
    assert lines == ["name       n", "感染者     1", "é       22.5"]


def test_times_read_naturally():
    assert [text.moment(unit, 2.5) for unit in ("day", "year", "second", "h")] == [
        "on day 2.5",
        "in year 2.5",
        "at 2.5 seconds",
        "at time 2.5",
    ]
    assert text.period("second", 0, 2.5) == "0 to 2.5 seconds"


def sentences(model, **settings):
    run = es.simulate(es.parse(model), **settings)
    return [verdict.sentence for verdict in summary.verdicts(run, onsets=True)]


def test_verdicts_say_when_a_limit_breaks_and_the_broken_come_first():
    model = "until 3\nstate x = 1\nderiv x = -x\nkeep x <= 2\nkeep x >= 0.5\nkeep x <= 0.9"
    assert sentences(model) == [
        "The limit x ≥ 0.5 is broken on day 0.693: x falls to 0.04979 on day 3.",
        "The limit x ≤ 0.9 is broken from the start: x peaks at 1 on day 0.",
        "The limit x ≤ 2 holds: x peaks at 1 on day 0.",
    ]


def test_a_limit_that_is_barely_broken_does_not_round_to_kept():
    assert "peaks at 1.00002 " in sentences("state x = 1.00002\nkeep x <= 1")[0]


def test_a_run_with_chance_breaks_its_limit_at_its_own_time():
    model = es.parse("until 9\nstate X = 0\nflow -> X = 1\nkeep X <= 2.5")
    run = es.simulate(model, method="exact", seed=2, step=0.001)
    said = summary.verdicts(run, onsets=True)[0].sentence.partition("on day ")[2].partition(":")[0]
    assert float(said) == pytest.approx(run.time[run["X"] > 2.5][0], rel=5e-3)


def test_a_large_group_is_summed_and_the_summary_says_so():
    run = es.simulate(es.load("us-population"), until=10)
    rows, remark = summary.rows(run)
    assert (rows[0].name, rows[0].final) == ("sum(x)", pytest.approx(322.346178))
    assert remark.startswith("100 of the 101")


def test_long_json_is_the_same_as_in_one_piece():
    answer = {'a"β': {1: list(range(12_001)), "empty": {}}, "rows": [{"x": 0.1}] * 5001}
    assert text.to_json(answer) == json.dumps(answer)
    gaps = {"list": [1.0] * 6000 + [float("nan")], "array": np.array([np.inf, 2])}
    assert json.loads(text.to_json(gaps)) == {"list": [1.0] * 6000 + [None], "array": [None, 2]}
