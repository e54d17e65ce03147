import numpy as np
import pytest
from fitting.outbreaks import (
    COUNTS,
    DAYS,
    ILL,
    SIR,
    log_likelihood,
    maximise,
    solve,
    warned,
)

import episteer as es


@pytest.mark.parametrize("noise", ["normal", "poisson", "negbin"])
def test_the_best_fit_is_scipys(noise):
    def height(beta, gamma, spread=None):
        return log_likelihood(noise, ILL, solve(beta, gamma)[1], spread)

    best, highest = maximise(height, [1.2, 0.4] + [15] * (noise != "poisson"))
    fit = es.fit(SIR, COUNTS, match="I=ill", noise=noise)
    assert list(fit.values.values()) == pytest.approx(best[:2], rel=1e-5)
    assert fit.log_likelihood == pytest.approx(highest, abs=1e-6)
    assert fit.aic == pytest.approx(2 * len(best) - 2 * highest)
    assert noise == "poisson" or fit.series["ill"].spread == pytest.approx(best[2], rel=1e-3)


def test_several_series_a_share_and_a_starting_value():
    healthy, ill = solve(1.2, 0.4, first=5)
    data = {"day": DAYS, "ill": ill, "cases": -0.3 * np.diff(healthy, prepend=995)}
    data["ill"][3] = np.nan
    match = {"I": "ill", "share*new(infection)": "cases"}
    fit = es.fit(SIR, data, match=match, free="beta,gamma,share=1/100..1,I(0)")
    truth = {"beta": 1.2, "gamma": 0.4, "share": 0.3, "I": 5}
    assert fit.values == pytest.approx(truth, rel=1e-5)
    assert fit.r0.value == pytest.approx(3, rel=1e-5)
    assert len(fit.series["ill"].time) == len(DAYS) - 1


@pytest.mark.parametrize("match", ["new(sum(case))", "sum(new(case))", "new(case[a]) + 5"])
def test_groups(match):
    model = es.parse(
        "group g = a, b\nparam k[g] = [1, 5]\nstate X[g] = 0\nflow case[i in g]: -> X[i] = k[i]"
    )
    fit = es.fit(model, {"t": [1, 2, 3], "n": [12] * 3}, match={match: "n"}, free="k[a]")
    assert fit.values == pytest.approx({"k[a]": 7})


def test_a_discrete_model():
    model = es.parse("time discrete year\nparam r = 1 in [0.5, 2]\nstate x = 10\nnext x = r*x")
    data = {"year": [2001, 2002, 2005], "x": 10 * 1.1 ** np.array([1, 2, 5])}
    assert es.fit(model, data, match="x=x", start=2000)["r"].value == pytest.approx(1.1)
    with pytest.raises(es.UsageError, match="between the model's steps"):
        es.fit(model, data, match="x=x", start=2000.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_passes_by_local_optima(seed):
    spring = es.parse(
        "param w = 1 in [0.1, 20]\nstate x = 1\nstate v = 0\nderiv x = v\nderiv v = -w^2*x"
    )
    times = np.arange(0, 12, 0.1)
    fit = es.fit(spring, {"t": times, "x": np.cos(7.3 * times)}, match="x=x", seed=seed)
    assert fit["w"].value == pytest.approx(7.3)


def test_a_range_from_zero_is_searched_over_all_magnitudes():
    model = es.parse("param k = 0.5 in [0, 1]\nstate x = 1000\nflow x -> = 1e7*k*x/(1 + 1e5*k)")
    data = {"t": DAYS, "x": 1000 * np.exp(-0.2 / 1.002 * DAYS)}
    assert es.fit(model, data, match="x=x")["k"].value == pytest.approx(2e-8, rel=1e-5)


@pytest.mark.slow
def test_among_many_optima_the_best_is_found_or_the_fit_says_that_it_may_not_be():
    model = es.parse(
        "param a = 1 in [0.5, 9]\nparam b = 2 in [0.5, 9]\nstate x = 0\n"
        "deriv x = a*cos(a*t) + b*cos(b*t)/2"
    )
    times = np.linspace(0.3, 25, 80)
    noise = np.random.default_rng(0).normal(0, 0.05, len(times))
    data = {"time": times, "x": np.sin(7.3 * times) + np.sin(3.1 * times) / 2 + noise}
    for seed in range(3):
        fit = es.fit(model, data, match="x=x", seed=seed)
        found = [fit["a"].value, fit["b"].value] == pytest.approx([7.3, 3.1], abs=0.01)
        assert found or warned(fit, "a better one than this may exist")
