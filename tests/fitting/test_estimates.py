import numpy as np
import pytest
from fitting.outbreaks import COUNTS, DAYS, ILL, SIR, STEADY, log_likelihood, solve, warned
from scipy import optimize, stats

import episteer as es
from episteer.fitting.observations.noise import NOISES


def maximise(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-9}
    found = optimize.minimize(
        lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("noise", NOISES)
def test_the_best_fit_is_scipys(noise):
    def height(beta, gamma, spread=None):
        return log_likelihood(noise, ILL, solve(beta, gamma)[1], spread)

    best, highest = maximise(height, [1.2, 0.4] + [15] * (noise != "poisson"))
    fit = es.fit(SIR, COUNTS, match="I=ill", noise=noise)
    assert list(fit.values.values()) == pytest.approx(best[:2], rel=1e-5)
    assert fit.log_likelihood == pytest.approx(highest, abs=1e-6)
    assert fit.aic == pytest.approx(2 * len(best) - 2 * highest)
    assert noise == "poisson" or fit.series["ill"].spread == pytest.approx(best[2], rel=1e-3)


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


@pytest.mark.parametrize("name", NOISES)
def test_each_noise_is_the_distribution_of_its_name(name):
    noise, mean, spread = NOISES[name], np.array([0.01, 3.0, 500.0]), np.array(4.0)
    exact = {
        "normal": stats.norm(mean, 4),
        "poisson": stats.poisson(mean),
        "negbin": stats.nbinom(4, 4 / (4 + mean)),
    }[name]
    assert noise.variance(mean, spread) == pytest.approx(exact.var())
    for share in (0.025, 0.975):
        assert noise.quantile(share, mean, spread) == pytest.approx(exact.ppf(share))
    draws = noise.draw(np.tile(mean, (20_000, 1)), spread, np.random.default_rng(0))
    assert draws.var(axis=0) == pytest.approx(exact.var(), rel=0.2)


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


def test_each_series_may_have_its_own_noise():
    data = COUNTS | {"gone": np.round(1000 - solve(1.2, 0.4).sum(axis=0))}
    fit = es.fit(SIR, data, match=["I=ill", "R=gone"], noise=["negbin", "gone=poisson"])
    healthy, ill = solve(**fit.values)
    exact = log_likelihood("negbin", ILL, ill, fit.series["ill"].spread)
    exact += log_likelihood("poisson", data["gone"], 1000 - healthy - ill)
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-5)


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


GROWTH = {"day": range(12), "ill": [45, 62, 121, 198, 291, 440, 571, 830, 1287, 1975, 2744, 4515]}


@pytest.mark.parametrize("noise", NOISES)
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


def test_a_sound_fit_has_no_warning_and_repeats():
    fit = es.fit(SIR, COUNTS, match="I=ill", noise="negbin")
    assert fit.warnings == ()
    assert fit.to_dict() == es.fit(SIR, COUNTS, match="I=ill", noise="negbin", threads=1).to_dict()


def test_what_is_set_or_scheduled_is_not_estimated_by_default():
    for known in ({"values": {"gamma": 0.4}}, {"inputs": {"gamma": {0: 0.4}}}):
        fit = es.fit(SIR, {"t": DAYS, "ill": solve(1.2, 0.4)[1]}, match="I=ill", **known)
        assert fit.values == pytest.approx({"beta": 1.2})
        assert fit.r0.value == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"match": None}, "say what the data measure"),
        ({"match": "I"}, "EXPRESSION=COLUMN"),
        ({"match": "I=il"}, "did you mean 'ill'"),
        ({"match": "J=ill"}, "unknown name 'J'"),
        ({"match": ["I=ill", "R=ill"]}, "count twice"),
        ({"match": "new(I)=ill"}, "needs a flow"),
        ({"match": "log(-I)=ill"}, "no values in the ranges"),
        ({"free": "bta"}, "did you mean 'beta'"),
        ({"free": "infection"}, "is computed"),
        ({"free": "beta=2..1"}, "a number and a higher one"),
        ({"free": {"beta": 3}}, "a number and a higher one"),
        ({"free": "R"}, "has no range"),
        ({"free": []}, "nothing to estimate"),
        ({"noise": "pois"}, "did you mean 'poisson'"),
        ({"noise": {"dead": "poisson"}}, "not matched"),
        ({"start": "2020-01-01"}, "times are numbers"),
        ({"start": 99}, "from before the start"),
        ({"start": -1e9}, "the limit is 1,000,000"),
        ({"start": 18}, "too few reports"),
        ({"steps": "beta=40"}, "must fall between 0 and 18"),
        ({"steps": "I=4"}, "cannot step"),
        ({"interval": 7}, "matched with new"),
        ({"until": 5}, "does not reach the next report"),
        ({"until": 1e9}, "the limit is 20,000"),
        ({"values": {"N": [1, 2]}}, "not a batch"),
        ({"values": {"N": 0}}, "division by zero"),
        ({"priors": "beta ~ normal(1, 1)"}, "add --bayes"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(es.EpisteerError, match=message):
        es.fit(SIR, COUNTS, **{"match": "I=ill"} | options)


def test_too_many_reports_are_refused():
    with pytest.raises(es.UsageError, match="the limit is 20,000"):
        es.fit(SIR, {"t": range(20_001), "ill": [1] * 20_001}, match="I=ill")
