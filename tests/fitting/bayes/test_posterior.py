import numpy as np
import pytest
from fitting.outbreaks import COUNTS, SIR, STEADY, warned
from scipy import integrate, stats

import episteer as es
from episteer.fitting.bayes.diagnostics import assess
from episteer.fitting.bayes.priors import read_priors

TAILS = [0.5, 0.025, 0.975]
FEW = {"t": [1, 2, 3], "n": [2, 0, 3]}


def ends(estimate):
    return [estimate.value, estimate.low, estimate.high]


@pytest.fixture(scope="module")
def conjugate():
    """A gamma(3, 2) prior and 5 cases in 3 days make a gamma(8, 5) posterior."""
    options = {"noise": "poisson", "priors": {"k": "gamma(3, 2)"}, "until": 5, "draws": 500}
    return es.fit(STEADY, FEW, match="new(case)=n", bayes=True, **options)


@pytest.mark.slow
def test_the_posterior_is_the_conjugate_one(conjugate):
    exact = stats.gamma(8, scale=1 / 5)
    assert ends(conjugate["k"]) == pytest.approx(exact.ppf(TAILS), rel=0.03)
    assert conjugate.bayes.convergence.converged
    assert conjugate.warnings == ()
    assert len(conjugate.draws["k"]) == 500
    assert stats.kstest(conjugate.draws["k"], exact.cdf).pvalue > 0.001


def test_the_forecast_is_the_predictive_distribution(conjugate):
    ahead = conjugate.series["n"].forecast
    assert ahead.time.tolist() == [4, 5]
    assert ahead.high == pytest.approx(stats.gamma(8, scale=1 / 5).ppf(0.975), rel=0.06)
    assert ahead.report_low.tolist() == [0, 0]
    assert ahead.report_high == pytest.approx(stats.nbinom(8, 5 / 6).ppf(0.975), abs=0.5)


def test_arviz_gets_the_chains_and_agrees(conjugate, tmp_path):
    from episteer.fitting.bayes.inference_data import import_arviz

    arviz = import_arviz()
    conjugate.save(tmp_path / "chains.nc")
    inference = arviz.from_netcdf(tmp_path / "chains.nc")
    assert float(inference.posterior["k"].mean()) == pytest.approx(8 / 5, rel=0.02)
    assert float(arviz.rhat(inference)["k"]) < 1.03
    first = inference.posterior["k"].values[0, 0]
    assert inference.log_likelihood["n"][0, 0].values == pytest.approx(
        stats.poisson.logpmf(FEW["n"], first)
    )


@pytest.mark.slow
def test_normal_noise_under_the_default_priors_gives_students_t():
    model = es.parse("param a = 1 in [-50, 50]\nstate x = a")
    x = np.random.default_rng(0).normal(3, 1, 8)
    # One chain's quantiles have a Monte Carlo error of about 0.07 standard errors.
    data = {"t": range(8), "x": x}
    fits = [es.fit(model, data, match="x=x", bayes=True, seed=seed) for seed in range(4)]
    exact = stats.t(7, x.mean(), stats.sem(x)).ppf(TAILS)
    assert np.mean([ends(fit["a"]) for fit in fits], axis=0) == pytest.approx(
        exact, abs=0.1 * stats.sem(x)
    )


@pytest.mark.slow
def test_a_ridge_is_sampled_from_end_to_end():
    model = es.parse("param a = 1 in [0.01, 9]\nparam b = 1 in [0.01, 2]\nstate x = a - b")
    x = np.random.default_rng(0).normal(0.4, 0.01, 20)
    fit = es.fit(model, {"t": range(20), "x": x}, match="x=x", bayes=True, iterations=3000)
    assert ends(fit["b"]) == pytest.approx(stats.uniform(0.01, 1.99).ppf(TAILS), abs=0.04)
    assert fit.bayes.convergence.converged
    assert warned(fit, "without the priors, a and b cannot be told apart")
    assert warned(fit, "the posterior of b is cut off by the upper bound")


@pytest.mark.slow
def test_a_short_run_warns_and_a_seed_repeats():
    one, two, other = (
        es.fit(SIR, COUNTS, match="I=ill", noise="negbin", bayes=True, iterations=20, seed=seed)
        for seed in (1, 1, 2)
    )
    assert warned(one, "has not converged after 20 iterations")
    assert one.to_dict() == two.to_dict()
    assert one["beta"] != other["beta"]


def test_the_diagnostics_see_slow_and_split_chains():
    noise = np.random.default_rng(0).normal(size=(2000, 16, 1))
    assert assess(noise, ["x"], 2000).converged
    assert not assess(noise + (np.arange(16) < 8)[:, None], ["x"], 2000).converged
    for at in range(1, len(noise)):
        noise[at] += 0.8 * noise[at - 1]
    slow = assess(noise, ["x"], 2000)
    assert slow.autocorrelation_time["x"] == pytest.approx(1.8 / 0.2, rel=0.15)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("x ~ normal(2, 1/2)", stats.norm(2, 0.5)),
        ("x ~ half-normal(2)", stats.halfnorm(scale=2)),
        ("x ~ LogNormal(log(3), 0.5)", stats.lognorm(0.5, scale=3)),
        ("x ~ exponential(5)", stats.expon(scale=0.2)),
        ("x ~ gamma(3, 2)", stats.gamma(3, scale=0.5)),
        ("x ~ beta(2, 5)", stats.beta(2, 5)),
        ("x ~ uniform(1, 3)", stats.uniform(1, 2)),
        ("x ~ loguniform(1, 30)", stats.loguniform(1, 30)),
        ("1/x ~ gamma(9, 2)", stats.invgamma(9, scale=2)),
    ],
)
def test_priors_are_the_distributions_of_their_names(text, exact):
    prior, points = read_priors(text)["x"], exact.ppf([0.01, 0.3, 0.9])
    assert np.ptp(prior.log_density(points) - exact.logpdf(points)) < 1e-9
    inside, _ = integrate.quad(exact.pdf, *prior.range(positive=False), points=points)
    assert inside == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("k", "cannot read the prior"),
        ("k ~ nomal(1, 1)", "did you mean 'normal'"),
        ("k ~ normal(1)", r"must be normal\(mean, sd\)"),
        ("k ~ normal(1, 0)", "sd must be > 0"),
        ("k ~ uniform(2, 1)", "low must be below high"),
        ("k ~ uniform(200, 300)", "lies outside the range"),
        ("j ~ normal(1, 1)", "is not estimated"),
        (["k ~ normal(1, 1)", "1/k ~ normal(1, 1)"], "two priors"),
    ],
)
def test_bad_priors_are_named(prior, message):
    with pytest.raises(es.UsageError, match=message):
        es.fit(STEADY, FEW, match="new(case)=n", bayes=True, priors=prior)
