from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import episteer as es
from episteer.fitting.likelihood.filtered import for_filter
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.smoothing import run_filter

HERE = Path(__file__).parent
GROWTH = """
param r = 0.1 in [0.01, 1]
param s = 1 in [0.001, 1000]
state x = 20
flow birth: -> x = r*x
"""
SERO = """
time continuous year
param lam = 0.03 in [0.001, 1]
state P = 0
deriv P = lam*(1-P)
observe pos = binomial(n, P)
"""
ARRIVALS = "param rate = 5 in [0.1, 1000]\nstate C = 0\nflow arrivals: -> C = rate\n"
DAYS = np.arange(1.0, 21)
TESTED = (300 + 100 * np.sin(DAYS)).astype(int)


def size(r):
    return 20 * np.exp(r * DAYS)


def born(r):
    return size(r) * -np.expm1(-r)


def negbin(mean, k):
    return stats.nbinom(k, k / (k + mean))


class Thinned:
    """A binomial whose n need not be whole."""

    def __init__(self, n, p):
        self.n, self.p = n, p

    def rvs(self, random_state):
        return random_state.binomial(np.round(self.n).astype(int), self.p)

    def logpmf(self, k):
        return stats.beta(k + 1, self.n - k + 1).logpdf(self.p) - np.log(self.n + 1)


LINES = {
    "normal(x, s)": (5, lambda r, s: stats.norm(size(r), s)),
    "normal(x, s*x + 100/n)": (0.1, lambda r, s: stats.norm(size(r), s * size(r) + 100 / TESTED)),
    "lognormal(x, s)": (0.2, lambda r, s: stats.lognorm(s, scale=size(r))),
    "poisson(s*n*new(birth))": (0.01, lambda r, s: stats.poisson(s * TESTED * born(r))),
    "negbin(new(birth), s)": (3, lambda r, s: negbin(born(r), s)),
    "negbin(x, s*new(birth))": (1, lambda r, s: negbin(size(r), s * born(r))),
    "binomial(n, x/(x + s))": (80, lambda r, s: stats.binom(TESTED, size(r) / (size(r) + s))),
    "binomial(x, s)": (0.4, lambda r, s: Thinned(size(r), s)),
}


def log_likelihood(law, observed):
    return (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(observed).sum()


def example(line):
    truth, law = LINES[line]
    observed = law(0.15, truth).rvs(random_state=np.random.default_rng(1))
    return es.parse(f"{GROWTH}observe y = {line}"), {"day": DAYS, "y": observed, "n": TESTED}


@pytest.mark.parametrize("line", LINES)
def test_the_maximum_is_scipys(line):
    (truth, law), (model, data) = LINES[line], example(line)
    fit = es.fit(model, data, until=22)
    exact = optimize.minimize(
        lambda logs: -log_likelihood(law(*np.exp(logs)), data["y"]),
        np.log([0.15, truth]),
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-9},
    )
    assert fit.log_likelihood == pytest.approx(-exact.fun, abs=1e-5)
    assert [fit["r"].value, fit["s"].value] == pytest.approx(np.exp(exact.x), rel=1e-3)
    assert fit.aic == pytest.approx(4 + 2 * exact.fun, abs=1e-4)
    assert not [text for text in fit.warnings if "settle" in text]
    ahead = fit.series["y"].forecast
    assert (ahead.report_low < ahead.low).all() and (ahead.high < ahead.report_high).all()


@pytest.mark.parametrize(
    ("line", "match"),
    [("normal(x, s)", "x"), ("lognormal(x, s)", "x"), ("negbin(new(birth), s)", "new(birth)")],
)
def test_a_line_and_a_match_agree(line, match):
    model, data = example(line)
    declared = es.fit(model, data)
    matched = es.fit(model, data, match={match: "y"}, noise=line.partition("(")[0])
    assert list(matched.estimates) == ["r"]
    assert "observe lines were not used" in matched.warnings[0]
    for end in ("value", "low", "high"):
        assert getattr(declared["r"], end) == pytest.approx(getattr(matched["r"], end), rel=1e-4)
    assert declared.series["y"].spread == pytest.approx(matched.series["y"].spread, rel=1e-3)


@pytest.mark.parametrize("match", [None, "new(birth)=y"])
def test_with_nothing_free_both_routes_give_scipys_likelihood(match):
    model, data = example("negbin(new(birth), s)")
    values = {"r": 0.15, "s": 3}
    fit = es.fit(model, data, free="none", values=values, match=match, noise=match and "negbin")
    spread = fit.series["y"].spread
    exact = log_likelihood(negbin(born(0.15), spread), data["y"])
    assert not fit.estimates and fit.log_likelihood == pytest.approx(exact, abs=1e-5)
    whole, series, unknowns = for_filter(fit.setup.likelihood)
    values |= {unknown.name: spread for unknown in unknowns}
    filtered = run_filter(Filter(whole, series, method="ode"), 4, values=values, smooth=False)
    assert filtered.log_likelihood == pytest.approx(exact, abs=1e-3)


def test_a_serosurvey():
    lam = es.fit(es.parse(SERO), HERE / "serosurvey.csv")["lam"]
    assert [lam.value, lam.low, lam.high] == pytest.approx([0.0361325, 0.034439, 0.037885], 2e-5)


def test_replicates():
    model = es.parse(
        "param r = 0.3 in [0.01, 2]\nparam K = 300 in [10, 5000]\nstate x = 10\n"
        "deriv x = r*x*(1-x/K)"
    )
    fit = es.fit(model, HERE / "replicates.csv", match="x=count", noise="poisson")
    assert (round(fit["r"].value, 4), round(fit["K"].value)) == (0.4106, 489)
    assert "--replicates" in fit.warnings[0]
    assert len(fit.curves()["expected"]) == len(fit.series["count"].time)


def test_labelled_rows_are_replicates_only_if_the_user_says_so():
    model = es.parse(f"{ARRIVALS}observe cases = poisson(new(arrivals))")
    table = {"day": [4, 2, 2, 4, 6], "site": list("aabba"), "cases": [18, 22, 19, 21, 20]}
    with pytest.raises(es.DataError, match=r"differ in 'site'.*--replicates"):
        es.fit(model, table)
    fit = es.fit(model, es.read_data(table, replicates=True), until=8)
    assert fit["rate"].value == pytest.approx(10)
    assert fit.series["cases"].forecast.expected == pytest.approx([20])


@pytest.mark.parametrize(("gaps", "third"), [(None, 70), ("carry", 140)])
def test_each_series_has_its_own_interval(gaps, third):
    lines = "observe weekly = poisson(new(arrivals)) over 7\nobserve daily = poisson(new(arrivals))"
    weekly = [{7: 70, 14: 70, 28: third}.get(day) for day in range(1, 29)]
    data = {"day": range(1, 29), "weekly": weekly, "daily": [10] * 28}
    fit = es.fit(es.parse(ARRIVALS + lines), data, gaps=gaps, until=35)
    assert fit["rate"].value == pytest.approx(10) and not fit.warnings
    assert fit.series["weekly"].forecast.expected == pytest.approx([70])


def test_a_sum_may_weigh_each_groups_new_cases():
    model = es.parse(
        "group g = a, b\nparam rate = 5 in [0.1, 100]\nparam seen[g] = [0.5, 0.25]\n"
        "state C[g] = 0\nflow in_[k in g]: -> C[k] = rate\n"
        "observe y = poisson(sum(k in g, n*seen[k]*new(in_[k])))"
    )
    fit = es.fit(model, {"day": [1, 2, 3], "y": [6, 12, 18], "n": [1, 2, 3]})
    assert fit["rate"].value == pytest.approx(8)


def test_a_forecast_reads_future_columns_or_says_what_it_assumed():
    data = {"age": [10, 20, 30, 40], "pos": [26, 45, 59, None], "n": [100, 100, 100, 1000]}
    ahead = es.forecast(es.parse(SERO), data, ahead=2, free="none")
    exact = stats.binom(1000, -np.expm1(-0.03 * np.array([40, 50])))
    for level in (0.025, 0.5, 0.975):
        assert ahead.forecast["pos"].quantiles[level] == pytest.approx(exact.ppf(level), abs=2)
    assert any("no 'n' for 50" in text and "stay at 1000" in text for text in ahead.warnings)


@pytest.mark.parametrize(
    ("line", "change", "message"),
    [
        ("pos = binomial(n, P)", {"pos": [5, 120]}, "at most n.*120 at 2, where 'n' is 100"),
        ("pos = binomial(n, P)", {"n": [100, None]}, "at 2, where 'n' is empty"),
        ("pos = binomial(n, P)", {"n": [100, 99.5]}, "whole number"),
        ("pos = binomial(tsted, P)", {"tested": [9, 9]}, "did you mean 'tested'"),
        ("pos = poisson(lamm*n)", {}, "did you mean 'lam'"),
        ("poss = binomial(n, P)", {}, "did you mean 'pos'"),
        ("pos = poisson(n)", {}, "does not depend on the model"),
        ("pos = lognormal(P, 1)", {"pos": [0, 1]}, "positive numbers.*0 at 1"),
        ("pos = normal(P, n)", {"n": [1, 0]}, "sd of the noise must be positive"),
        ("pos = binomial(n, 2 + P)", {}, "cannot be 5 at the model's time 1"),
    ],
)
def test_what_cannot_be_is_named(line, change, message):
    model = es.parse(SERO.replace("pos = binomial(n, P)", line))
    with pytest.raises(es.EpisteerError, match=message):
        es.fit(model, {"age": [1, 2], "pos": [5, 7], "n": [100, 100]} | change, time="age")


def test_the_posterior_of_a_noises_size_is_that_of_a_grid():
    pytest.importorskip("emcee")
    model, data = example("lognormal(x, s)")
    fit = es.fit(model, data, free="s=0.05..1", values={"r": 0.15}, bayes=True, until=21)
    grid = np.linspace(0.05, 1, 2000)
    density = np.exp(stats.lognorm(grid[:, None], scale=size(0.15)).logpdf(data["y"]).sum(axis=1))
    exact = np.interp([0.025, 0.5, 0.975], density.cumsum() / density.sum(), grid)
    assert [fit["s"].low, fit["s"].value, fit["s"].high] == pytest.approx(exact, rel=0.05)
    ahead = fit.series["y"].forecast
    assert np.log(ahead.report_high / ahead.expected) == pytest.approx(2.1 * exact[1], rel=0.1)
