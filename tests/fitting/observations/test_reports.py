"""What each row covers. With k cases a day, a row must expect k times its length."""

import numpy as np
import pytest
from fitting.outbreaks import STEADY, fit_cases, warned

import episteer as es


def test_weekly_reports_that_begin_late_cover_a_week_each():
    fit = fit_cases([35, 42, 49, 56], [70] * 4)
    assert fit["k"].value == pytest.approx(10)
    assert fit.series["n"].expected == pytest.approx([70] * 4)
    assert fit.warnings == ()


def test_new_is_the_flow_and_not_the_change_in_a_state():
    run = es.simulate(es.load("sir"), times=range(21, 50, 7))
    data = {"day": run.time[1:], "n": -np.diff(run["S"])}
    fit = es.fit(es.load("sir"), data, match="new(infection)=n")
    assert fit["beta"].value == pytest.approx(0.3)
    assert fit.series["n"].expected[1] == pytest.approx(0.280359, abs=1e-6)


@pytest.mark.parametrize(
    ("times", "counts", "options", "start"),
    [
        (["2020-02-05", "2020-02-12"], [70, 70], {}, "2020-01-29"),
        (["2020-02-05", "2020-02-12"], [70, 70], {"start": "2020-01-01"}, "2020-01-01"),
        (["2020-02-05", "2020-02-12"], [70, 70], {"covers": "after"}, "2020-02-05"),
        (["2020-W52", "2020-W53", "2021-W03"], [70] * 3, {}, "2020-12-21"),
        (["2020-01", "2020-02", "2020-03"], [310, 290, 310], {}, "2020-01-01"),
        ([1, 2, 3, 4], [10, None, 10, 10], {}, 0),
        ([1, 2, 5, 6], [10, 10, 30, 10], {}, 0),
        ([1, 2, 5, 6], [10] * 4, {"interval": 1}, 0),
        ([1, 2, 3, 4], [70] * 4, {"interval": 7, "start": -10}, -10),
        ([1, 2, 3, 4, 5], [500, 510, None, 530, 540], {"cumulative": "n"}, 0),
        (["2020-W01", "2020-W02", "2020-W04"], [5, 75, 215], {"cumulative": "n"}, "2020-01-06"),
    ],
)
def test_each_row_covers_its_own_interval(times, counts, options, start):
    fit = fit_cases(times, counts, **options)
    assert fit["k"].value == pytest.approx(10)
    assert fit.series["n"].expected == pytest.approx(fit.series["n"].observed)
    assert fit.to_dict()["start"] == start


def test_dates_follow_the_models_unit():
    for unit, rate in (("week", 70), ("hour", 10 / 24)):
        model = es.parse(f"time continuous {unit}\n{STEADY.text}")
        fit = fit_cases(["2020-02-05", "2020-02-12"], [70, 70], model)
        assert fit["k"].value == pytest.approx(rate)
    yearly = es.parse(f"time continuous year\n{STEADY.text}")
    assert fit_cases(["2020-01", "2020-02"], [5, 5], yearly)["k"].value == pytest.approx(60)


def test_a_downward_correction_is_reported_and_counts_nobody_twice():
    fit = fit_cases(range(6), [0, 10, 35, 30, 40, 50], cumulative="n")
    assert fit.series["n"].observed.tolist() == [10, 20, 10, 10]
    assert fit["k"].value == pytest.approx(10)
    assert warned(fit, "corrected downwards by 5 on 3")


@pytest.mark.parametrize(
    ("counts", "kept", "words"),
    [
        ([900, 900, 4000, -2200, 900], [900, 900, 1800, 900], "pooled"),
        ([900, 900, 900, -1000, 900], [900] * 4, "negative at 4, by more"),
        ([900, 900, 900, 900, -5], [900] * 4, "left out"),
        ([900, -5000, 900, -3, 900], [900] * 3, "negative at 2 and 4"),
    ],
)
def test_a_correction_is_pooled_only_if_the_reports_before_it_had_too_many(counts, kept, words):
    fit = fit_cases(range(1, 6), counts, free="k=1..5000")
    assert fit.series["n"].observed.tolist() == kept
    assert fit["k"].value == pytest.approx(900) and warned(fit, words)


def test_a_running_total_is_known_by_its_name_and_a_rolling_sum_by_its_rows():
    data = {"t": range(1, 7), "Total": [1, 3, 8, 20, 45, 99]}
    assert warned(es.fit(STEADY, data, match="new(case)=Total"), "give --cumulative")
    weekly = es.parse(f"{STEADY.text}\nobserve n = poisson(new(case)) over 7")
    assert warned(es.fit(weekly, {"t": [7, 8, 9], "n": [70] * 3}), "rolling sum")
    assert not es.fit(weekly, {"t": [7, 14, 28], "n": [70] * 3}).warnings


@pytest.mark.parametrize(
    ("name", "times", "counts", "words"),
    [
        ("t", [1, 2, 5, 6], [10] * 4, "unevenly spaced"),
        ("t", range(1, 11), [1, 9, 30, 60, 80, 90, 95, 97, 98, 98], "give --cumulative"),
        ("t", range(1, 21), [10] * 19 + [60], "is 60 at 20, where the fit expects 12.5"),
        ("t", range(1, 11), [90] * 5 + [0, 180] + [90] * 3, "is 0 at 6, among large counts"),
        ("week", [1, 2, 3], [10] * 3, "'week' was read as days"),
        ("t", [1990, 1991, 1992], [10] * 3, "give --start 1990"),
    ],
)
def test_likely_slips_are_flagged(name, times, counts, words):
    assert warned(fit_cases(times, counts, name=name), words)


def test_counts_must_be_counts_and_rises_need_new():
    with pytest.raises(es.DataError, match=r"is 2\.5 at 2"):
        fit_cases([1, 2], [3, 2.5])
    with pytest.raises(es.UsageError, match="match it with new"):
        fit_cases([1, 2, 3], [1, 2, 3], match="X=n", cumulative="n")


@pytest.mark.parametrize(
    ("text", "is_rate"),
    [("case", True), ("0.5*case", True), ("seen", True), ("total(case)", False), ("X", False)],
)
def test_a_rate_that_is_matched_without_new_is_flagged(text, is_rate):
    model = es.parse(f"{STEADY.text}\noutput seen = 0.5*case")
    fit = fit_cases([7, 14, 21, 28], [35] * 4, model, match=f"{text}=n")
    assert warned(fit, f"match new({text})") == is_rate


def test_a_match_that_is_back_to_front_is_turned_round_in_the_hint():
    with pytest.raises(es.DataError, match=r'match "new\(case\)=n"'):
        fit_cases([1, 2, 3], [3] * 3, match="n=new(case)")
    with pytest.raises(es.DataError, match=r'match "new\(case\)=n"'):
        es.fit(STEADY, es.read_data({"day": [1, 2], "n": [3, 3]}), match={"n": "new(case)"})
    with pytest.raises(es.DataError, match=r"no column 'm'; (it has|did you)"):
        fit_cases([1, 2, 3], [3] * 3, match="new(case)=m")


def test_weekly_counts_in_a_daily_file_have_their_own_interval():
    days = np.arange(1, 29)
    counts = np.where(days % 7, np.nan, 70)
    fit = fit_cases(days, counts)
    assert fit["k"].value == pytest.approx(10) and warned(fit, "one row of every 7")
    assert fit_cases(days - 7, counts, covers="after")["k"].value == pytest.approx(10)
    assert fit_cases(days, counts, gaps="lost")["k"].value == pytest.approx(70)


def test_a_weekend_is_carried_to_monday_only_when_the_user_says_so(tmp_path):
    days, counts = np.arange(1, 29), np.tile([10, 10, 10, 10, np.nan, np.nan, 30], 4)
    carried, guessed = fit_cases(days, counts, gaps="carry"), fit_cases(days, counts)
    assert carried["k"].value == pytest.approx(10) and not carried.warnings
    assert guessed["k"].value == pytest.approx(14) and warned(guessed, "--gaps carry")
    guessed.save(tmp_path / "fitted.epi")
    assert "--gaps carry" in (tmp_path / "fitted.epi").read_text()
