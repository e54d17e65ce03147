"""Fits with chance, against models whose likelihood is known exactly."""

import pickle

import numpy as np
import pytest
from fitting.outbreaks import fit_cases, warned
from scipy import optimize, stats

import episteer as es
from episteer.fitting.forecasting.scoring import LEVELS
from episteer.fitting.stochastic.metamodel import Metamodel
from episteer.fitting.stochastic.present import particles_now

LEVEL = es.parse("""
param x = 1 in [0.1, 10]
param sd = 0.2 in [0.02, 1]
state X = 0
deriv X = x
drift x = sd
observe y = lognormal(x, 0.2)
""")
TIMES = np.arange(1.0, 21.0)
_rng = np.random.default_rng(5)
LOGS = 0.5 + _rng.normal(0, 0.2, 20).cumsum() + _rng.normal(0, 0.2, 20)
WALK = {"time": TIMES, "y": np.exp(LOGS)}

DECAY = es.parse("""
param k = 0.2 in [0.02, 1]
state X = 40
flow X -> = k*X
observe n = poisson(X)
""")
LEFT = {"time": TIMES[:8], "n": [37, 22, 25, 14, 15, 6, 9, 3]}


def kalman(x, sd):
    """The log-likelihood of WALK, and the mean and variance of log(x) at its end."""
    mean, variance, height = np.log(x), 0.0, -LOGS.sum()
    for seen in LOGS:
        variance += sd**2
        height += stats.norm.logpdf(seen, mean, np.sqrt(variance + 0.04))
        gain = variance / (variance + 0.04)
        mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
    return height, mean, variance


def forward(k):
    counts = np.arange(41)
    chances, moves = 1.0 * (counts == 40), stats.binom.pmf(counts, counts[:, None], np.exp(-k))
    for seen in LEFT["n"]:
        chances = chances @ moves * stats.poisson.pmf(seen, counts)
    return np.log(chances.sum())


def test_an_evaluation_and_its_forecast_agree_with_a_kalman_filter():
    found = es.forecast(LEVEL, WALK, free="none", ahead=3)
    fit, (height, mean, variance) = found.fit, kalman(1, 0.2)
    assert 0 < fit.log_likelihood_se < 0.15
    assert fit.log_likelihood == pytest.approx(height, abs=4 * fit.log_likelihood_se)
    assert np.log(fit.states["x"].quantiles[0.975][-1]) == pytest.approx(
        mean + 1.96 * variance**0.5, abs=0.03
    )
    spreads = np.sqrt(variance + 0.04 + 0.04 * np.arange(1, 4))
    exact = stats.norm.ppf(np.array(LEVELS)[:, None], mean, spreads)
    assert np.log(found["y"].table) == pytest.approx(exact, abs=0.07)


def test_estimates_and_profiles_agree_with_a_kalman_filter():
    fit = es.fit(LEVEL, WALK)
    best = optimize.minimize(lambda p: -kalman(*np.exp(p))[0], [0, -1.5])
    assert kalman(fit["x"].value, fit["sd"].value)[0] > -best.fun - 0.15
    for at, name in enumerate(("x", "sd")):
        for end in (fit[name].low, fit[name].high):
            profile = optimize.minimize_scalar(
                lambda other, at=at, end=end: -kalman(*np.insert([np.exp(other)], at, end))[0],
                bounds=(-4, 3),
            )
            assert 1.3 < profile.fun - best.fun < 2.9
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()


def test_the_posterior_agrees_with_a_forward_filter():
    grid = np.linspace(0.02, 1, 200)
    shares = np.exp([forward(k) for k in grid]).cumsum()
    exact = np.interp([0.025, 0.5, 0.975], shares / shares[-1], grid + 0.0025)
    fit = es.fit(DECAY, LEFT, method="exact", bayes=True)
    assert fit.bayes.convergence.converged
    assert [fit["k"].low, fit["k"].value, fit["k"].high] == pytest.approx(exact, rel=0.08)
    assert fit.log_likelihood == pytest.approx(forward(fit["k"].value), abs=0.15)


def test_separate_modes_are_weighed():
    # The data fix (a - 2)², and the prior's density is 1/a: a = 1 weighs three times a = 3.
    model = es.parse(
        DECAY.text.replace("k = 0.2 in [0.02, 1]", "a = 3 in [0.2, 3.8]\nparam k = (a - 2)^2/4")
    )
    fit = es.fit(model, LEFT, method="exact", bayes=True, priors="a ~ loguniform(0.2, 3.8)")
    grid = np.linspace(0.2, 3.8, 180)
    density = np.exp([forward((a - 2) ** 2 / 4) for a in grid]) / grid
    assert (fit.draws["a"] < 2).mean() == pytest.approx(density[:90].sum() / density.sum(), abs=0.1)
    assert warned(fit, "separate modes, and the intervals span them")


def test_noise_widens_a_metamodels_interval_enough():
    rng, held = np.random.default_rng(0), 0
    for _ in range(100):
        seen, points = 0.5 + 0.02 * rng.normal(), 0.5 + 0.06 * rng.normal(size=(40, 1))
        heights = -0.5 * ((points[:, 0] - seen) / 0.02) ** 2 + rng.normal(0, 1.5, 40)
        metamodel = Metamodel(points, heights)
        low, high = (metamodel.farthest(np.array([sign])).point[0] for sign in (-1, 1))
        held += low < 0.5 < high
    assert held >= 88


SIR = es.parse("""
param beta = 0.5 in [0.1, 2]
state S = 295
state I = 5
flow infection: S -> I = beta*S*I/300
flow I -> = 0.25*I
observe cases = poisson(0.5*new(infection))
""")
CASES = {"day": 3 * TIMES[:10], "cases": [3, 2, 8, 13, 24, 27, 19, 12, 9, 3]}


def test_the_effective_r_is_that_of_the_filtered_state():
    fit = es.fit(SIR, CASES, method="exact", free="none", particles=200)
    now = {level: row[-1] for level, row in fit.effective_r.quantiles.items()}
    left = fit.states["S"].quantiles
    assert now == pytest.approx({x: 2 * left[x][-1] / 300 for x in now}, rel=0.12)
    assert fit.effective_r.quantiles[0.5][0] == pytest.approx(2 * 295 / 300)
    assert "effective R" in fit._repr_html_()
    assert es.simulate(fit.model_at_end, until=1)["S"][0] == pytest.approx(left[0.5][-1], rel=0.1)


def test_a_forecast_from_fixed_equations_has_the_effective_r_of_its_run():
    found = es.forecast(SIR, CASES)
    beta, bands = found.fit["beta"], found.effective_r.quantiles
    assert [bands[x][0] for x in (0.025, 0.975)] == pytest.approx(
        4 * 295 / 300 * np.array([beta.low, beta.high]), rel=0.03
    )
    left = es.simulate(found.fit.model, times=[0, 30])["S"][-1]
    assert bands[0.5][-1] == pytest.approx(4 * beta.value * left / 300, rel=0.02)


def test_fixed_equations_say_when_chance_matters():
    assert warned(es.fit(SIR, CASES), "chance in the course of the outbreak matters")
    large = es.parse(SIR.text.replace("295", "29995").replace("300", "30000"))
    cases = np.diff(es.simulate(large, times=3 * np.arange(16))["S"]) / -2
    assert warned(es.fit(large, {"day": 3 * TIMES[:15], "cases": cases.round()}), "--method exact")
    assert not warned(fit_cases(TIMES, np.tile([4, 7], 10)), "chance")


def test_particles_of_fixed_equations_carry_the_doubt():
    fit = es.fit(DECAY, LEFT)
    _, particles, _ = particles_now(fit, 2000, 1, watch=["k", "X"])
    assert particles["X"] == pytest.approx(40 * np.exp(-8 * particles["k"]), rel=1e-5)
    ends = np.quantile(particles["k"], [0.025, 0.975])
    assert ends == pytest.approx([fit["k"].low, fit["k"].high], rel=0.04)


def test_a_collapse_names_its_report():
    fit = es.fit(DECAY, LEFT | {"n": [37, 22, 25, 14, 15, 90, 9, 3]}, method="exact", free="none")
    assert warned(fit, "collapsed at the report of 'n' for")


def test_a_series_that_lags_is_filled_in_and_forecast_beside_the_others():
    model = es.parse(LEVEL.text + "observe z = lognormal(x, 0.3)")
    late = np.where(TIMES <= 3, 1.0, np.nan)
    fit = es.fit(model, WALK | {"z": late}, free="none", particles=200, until=21)
    filled, coming = fit.series["z"].forecast, es.forecast(model, fit, ahead=2)["z"]
    assert filled.time.tolist() == list(range(4, 22))
    assert (coming.origin, coming.time.tolist()) == (20, [21, 22])
    medians = np.log([filled.expected[-2], coming.quantiles[0.5][0]])
    assert medians == pytest.approx(kalman(1, 0.2)[1], abs=0.06)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 100}, "for a fit with chance"),
        ({"method": "exact", "particles": 10**7}, "the limit is 100,000"),
        ({"method": "exact", "values": {"X": 0.4}}, "count individuals"),
        ({"method": "exact", "free": "none", "bayes": True}, "nothing"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(es.EpisteerError, match=words):
        es.fit(DECAY, LEFT, **options)
