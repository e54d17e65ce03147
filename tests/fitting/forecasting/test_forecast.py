"""Forecasts and their scores, against closed forms."""

import csv

import numpy as np
import pytest
from fitting.outbreaks import STEADY
from scipy import stats

import episteer as es
from episteer.fitting.forecasting.scoring import LEVELS, baseline, weighted_interval_score

COUNTS = np.random.default_rng(3).poisson(70, 14)
WEEKS = np.datetime64("2024-01-06") + 7 * np.arange(14)
OPTIONS = {"match": "new(case)=n", "noise": "poisson"}


def forecast(counts, **options):
    return es.forecast(STEADY, {"date": WEEKS[: len(counts)], "n": counts}, **OPTIONS, **options)


def test_the_score_is_the_weighted_sum_of_interval_scores():
    rng = np.random.default_rng(0)
    quantiles, observed = np.sort(rng.normal(size=(23, 50)), axis=0), 2 * rng.normal(size=50)
    total = abs(observed - quantiles[11]) / 2
    for at, alpha in enumerate(2 * np.array(LEVELS[:11])):
        low, high = quantiles[at], quantiles[-1 - at]
        outside = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * outside)
    assert weighted_interval_score(quantiles, observed) == pytest.approx(total / 11.5)


def test_the_baseline_repeats_last_week_and_widens():
    past = np.tile([10.0, 20, 30, 40, 50, 5, 5], 4) + np.random.default_rng(1).random(28)
    quantiles = baseline(past, 14, 7, np.random.default_rng(0))
    assert quantiles[11] == pytest.approx(np.tile(past[-7:], 2), abs=1e-3)
    assert np.ptp(quantiles[:, 7]) > 1.3 * np.ptp(quantiles[:, 0])


def test_quantiles_are_those_of_the_predictive_distribution():
    # A flat prior and Poisson counts give a gamma posterior, and negative binomial reports.
    found = forecast(COUNTS[:2], ahead=2)["n"]
    exact = stats.nbinom.ppf(LEVELS, COUNTS[:2].sum() + 1, 2 / 3)
    assert found.time.tolist() == WEEKS[2:4].astype("datetime64[s]").tolist()
    assert np.abs(found.table - exact[:, None]).max() <= 2


def test_a_backtest_never_looks_ahead(tmp_path):
    calm = forecast(COUNTS, ahead=2, backtest="2024-03-02", location="DE")
    surge = forecast(np.append(COUNTS[:10], 5 * COUNTS[10:]), ahead=2, backtest="2024-03-02")
    for at in (0, 1):
        assert (calm.backtest["n"][at].table == surge.backtest["n"][at].table).all()
    assert (calm.backtest["n"][0].table == forecast(COUNTS[:9], ahead=2)["n"].table).all()
    assert calm.scores["n"].count == 9 and calm.scores["n"].coverage_95 > 0.85
    assert "has earned trust" in calm._repr_html_()
    assert "has earned trust" not in surge._repr_html_()
    calm.save(tmp_path / "hub.csv")
    with open(tmp_path / "hub.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6 * 2 * 23
    assert [*rows[0].values()][:7] == [
        "2024-03-02",
        "n",
        "1",
        "2024-03-09",
        "DE",
        "quantile",
        "0.01",
    ]
    assert len(es.plot(calm).axes[0].collections) == 3 * 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"backtest": "2024-04-06"}, "0 forecasts"),
        ({"backtest": "2023-04-06"}, "before the first row"),
        ({"ahead": 1001}, "1,000 rows ahead"),
        ({"ahead": 0}, "ahead"),
        ({"until": 9}, "no keyword 'until'"),
        ({"scheduler": "x"}, "serves a backtest"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(es.UsageError, match=cause):
        forecast(COUNTS, **options)


@pytest.mark.parametrize(
    ("step", "words"), [(7, "last week"), (1, "last week"), (365, "the report before")]
)
def test_the_baseline_is_named_for_the_spacing(step, words):
    data = {"day": step * np.arange(1, 19), "n": [70] * 18}
    found = es.forecast(STEADY, data, **OPTIONS, ahead=1, backtest=17 * step)
    assert f"same as {words}" in found._repr_html_()


def test_a_finished_fit_serves_with_its_own_keywords():
    fresh = forecast(COUNTS, backtest=WEEKS[-2], seed=3)
    again = es.forecast(STEADY, fresh.fit, backtest=WEEKS[-2])
    assert again.fit is fresh.fit and again.to_dict() == fresh.to_dict()
    with pytest.raises(es.UsageError, match="too late for 'seed'"):
        es.forecast(STEADY, fresh.fit, seed=1)
    with pytest.raises(es.UsageError, match="another model"):
        es.forecast(es.load("sir"), fresh.fit)
