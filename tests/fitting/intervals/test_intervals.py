import numpy as np
import pytest
from fitting.outbreaks import (
    COUNTS,
    DAYS,
    ILL,
    SIR,
    STEADY,
    log_likelihood,
    maximise,
    solve,
    warned,
)
from scipy import stats

import episteer as es


def test_an_interval_ends_where_the_profile_has_fallen_by_the_critical_amount():
    fit = es.fit(SIR, COUNTS, match="I=ill", noise="poisson")
    held = {
        fit["beta"]: lambda end, other: (end, other),
        fit["gamma"]: lambda end, other: (other, end),
        fit.r0: lambda end, other: (end * other, other),
    }
    for estimate, params in held.items():
        for end in (estimate.low, estimate.high):
            _, highest = maximise(
                lambda x, end=end, params=params: log_likelihood(
                    "poisson", ILL, solve(*params(end, x))[1]
                ),
                [1.2 if estimate is fit["gamma"] else 0.4],
            )
            fall = 2 * (fit.log_likelihood - highest)
            assert fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_straight_line_gets_the_intervals_of_regression(seed):
    line = es.parse("param a = 1 in [-9, 9]\nparam b = 1 in [-9, 9]\nstate x = a\nderiv x = b")
    times = np.arange(5.0 + 3 * seed)
    x = np.random.default_rng(seed).normal(2 - 0.5 * times)
    exact, fit = stats.linregress(times, x), es.fit(line, {"t": times, "x": x}, match="x=x")
    reach = stats.t.ppf(0.975, len(times) - 2) * np.array([0, -1, 1])
    a, b = ((fit[name].value, fit[name].low, fit[name].high) for name in "ab")
    assert a == pytest.approx(exact.intercept + reach * exact.intercept_stderr, abs=1e-3)
    assert b == pytest.approx(exact.slope + reach * exact.stderr, abs=1e-3)
    curve = fit.series["x"].curve
    assert (curve.low[0], curve.high[0]) == pytest.approx(a[1:], abs=0.02)
    assert fit.r0 is None


GROWTH = {"day": range(12), "ill": [45, 62, 121, 198, 291, 440, 571, 830, 1287, 1975, 2744, 4515]}


@pytest.mark.parametrize("noise", ["normal", "poisson", "negbin"])
def test_early_growth_determines_only_the_difference_of_the_rates(noise):
    fit = es.fit(SIR, GROWTH, match="I=ill", noise=noise, values={"N": 1.4e9, "I": 45})
    difference = fit.combinations["beta - gamma"]
    assert difference.low < 0.4173 < difference.high < difference.low + 0.03
    assert noise != "normal" or difference.value == pytest.approx(0.4173, abs=5e-5)
    assert warned(fit, "beta and gamma cannot be told apart by these data: only beta - gamma = 0.4")
    assert warned(fit, "R0 is not determined")
    assert fit.r0.undetermined
    # R0 = 1 + (beta - gamma)/gamma, over gamma's whole range.
    assert fit.r0.low < 1 + 0.4173 / 2 and fit.r0.high > 1 + 0.4173 / 0.05


def test_a_share_and_a_rate_show_only_their_product():
    model = es.parse(STEADY.text + "\nparam share = 0.5 in [0.1, 1]")
    data = {"t": DAYS, "n": np.random.default_rng(0).poisson(8, len(DAYS))}
    fit = es.fit(model, data, match="share*new(case)=n", noise="poisson")
    assert fit.combinations["k*share"].value == pytest.approx(data["n"].mean())
    assert warned(fit, "k and share cannot be told apart")


def test_two_separate_optima_are_both_inside_the_interval():
    model = es.parse("param a = 1 in [-5, 5]\nstate x = 0\nderiv x = a^2")
    fit = es.fit(model, {"t": DAYS, "x": 4 * DAYS + np.cos(DAYS * 3)}, match="x=x")
    assert fit["a"].low < -1.99 and fit["a"].high > 1.99
    assert warned(fit, "other values fit about as well")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"free": {"beta": (0.1, 1), "gamma": None}}, "beta sits on the upper bound"),
        ({"free": "beta,gamma,share"}, "share is not determined"),
        ({"noise": "poisson"}, "times as much as Poisson"),
        ({"free": "beta", "values": {"gamma": 0.1}}, "in long runs"),
        ({"match": "I/N=ill"}, "both count people"),
        ({"match": "infection=ill"}, "match new(infection)"),
        ({"start": 3}, "2 of the reports of 'ill' came before the start"),
        ({"values": {"I": 0}, "noise": "poisson"}, "its fit only"),
    ],
)
def test_doubts_are_voiced(options, words):
    assert warned(es.fit(SIR, COUNTS, **{"match": "I=ill"} | options), words)


def test_a_sound_fit_warns_only_of_chance_and_repeats():
    fit = es.fit(SIR, COUNTS, match="I=ill", noise="negbin")
    # Its outbreak starts from two people.
    assert ["chance in the course" in text for text in fit.warnings] == [True]
    assert fit.to_dict() == es.fit(SIR, COUNTS, match="I=ill", noise="negbin", threads=1).to_dict()
