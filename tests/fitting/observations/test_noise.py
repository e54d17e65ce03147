import numpy as np
import pytest
from fitting.outbreaks import (
    COUNTS,
    ILL,
    SIR,
    log_likelihood,
    solve,
)
from scipy import stats

import episteer as es
from episteer.fitting.observations.noise import NOISES


@pytest.mark.parametrize("name", NOISES)
def test_each_noise_is_the_distribution_of_its_name(name):
    noise, mean, spread = NOISES[name], np.array([0.01, 3.0, 500.0]), np.array(4.0)
    spread = np.array({"lognormal": 0.4, "binomial": 600.0}.get(name, spread))
    exact = {
        "normal": stats.norm(mean, 4),
        "lognormal": stats.lognorm(0.4, scale=mean),
        "binomial": stats.binom(600, mean / 600),
        "poisson": stats.poisson(mean),
        "negbin": stats.nbinom(4, 4 / (4 + mean)),
    }[name]
    assert noise.variance(mean, spread) == pytest.approx(exact.var())
    for share in (0.025, 0.975):
        assert noise.quantile(share, mean, spread) == pytest.approx(exact.ppf(share))
    draws = noise.draw(np.tile(mean, (20_000, 1)), spread, np.random.default_rng(0))
    assert draws.var(axis=0) == pytest.approx(exact.var(), rel=0.2)


@pytest.mark.parametrize("name", NOISES)
def test_slopes_are_those_of_the_density(name):
    noise, observed = NOISES[name], np.array([1.0, 7.0, 20.0])
    mean, spread, step = np.array([[2.5, 6.0, 14.0]]), np.array([[30.0, 25.0, 22.5]]), 1e-5

    def slope(by_mean, by_spread):
        ends = (
            noise.log_density(observed, mean + k * by_mean, spread + k * by_spread) for k in (-1, 1)
        )
        return np.subtract(*ends) / (2 * step)

    assert noise.slopes(observed, mean, spread)[0] == pytest.approx(slope(step, 0), abs=1e-7)
    assert noise.spread_slopes(observed, mean, spread)[0] == pytest.approx(slope(0, step), abs=1e-7)


def test_the_best_size_is_as_likely_as_any_on_a_fine_grid():
    rng, sizes = np.random.default_rng(0), np.geomspace(1e-2, 1e7, 400)[:, None]
    for size in np.geomspace(0.2, 3000, 60):
        mean = rng.lognormal(rng.uniform(0, 7), 1, (1, 30))
        observed = rng.negative_binomial(size, size / (size + mean[0]))
        tried = np.vstack([NOISES["negbin"].best_spread(observed, mean), sizes])
        best, *others = stats.nbinom.logpmf(observed, tried, tried / (tried + mean)).sum(axis=1)
        assert best > max(others) - 1e-4


def test_each_series_may_have_its_own_noise():
    data = COUNTS | {"gone": np.round(1000 - solve(1.2, 0.4).sum(axis=0))}
    fit = es.fit(SIR, data, match=["I=ill", "R=gone"], noise=["negbin", "gone=poisson"])
    healthy, ill = solve(**fit.values)
    exact = log_likelihood("negbin", ILL, ill, fit.series["ill"].spread)
    exact += log_likelihood("poisson", data["gone"], 1000 - healthy - ill)
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-5)
