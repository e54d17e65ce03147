"""Posteriors with separate modes."""

import numpy as np
import pytest
from fitting.outbreaks import warned
from scipy import stats

import episteer as es

FLIP_FLOP = """param sigma = 0.5 in [0.02, 2]
param gamma = 0.1 in [0.02, 2]
param share = 0.2 in [0.01, 1]
state E = 5000
state I = 40
flow E -> I = sigma*E
flow I -> = gamma*I
"""
ILL = [12, 173, 202, 188, 162, 136, 112, 92, 76, 62, 51, 42, 34, 28, 23, 19]


@pytest.mark.slow
def test_priors_can_favour_another_mode_than_the_likelihood_does():
    priors = {"sigma": "lognormal(-0.693147, 0.4)", "gamma": "lognormal(-2.302585, 0.4)"}
    data, match = {"day": np.arange(0, 32, 2), "ill": ILL}, "share*I=ill"
    fit = es.fit(es.parse(FLIP_FLOP), data, match=match, noise="poisson", bayes=True, priors=priors)
    sigma = fit["sigma"]
    assert [sigma.value, sigma.low, sigma.high] == pytest.approx([0.484, 0.328, 0.661], rel=0.03)


@pytest.mark.slow
def test_modes_are_weighed_as_quadrature_weighs_them():
    model = es.parse("param a = 1 in [-4, 4]\nstate X = 0\nflow case: -> X = 100*a^2")
    counts = [410, 391, 395, 404]
    data, options = {"day": [1, 2, 3, 4], "n": counts}, {"match": "new(case)=n", "noise": "poisson"}
    fit = es.fit(model, data, bayes=True, priors={"a": "normal(1, 2)"}, draws=20_000, **options)
    grid = np.linspace(-4, 4, 8000)
    mass = stats.poisson.pmf(np.c_[counts], 100 * grid**2).prod(axis=0) * stats.norm.pdf(grid, 1, 2)
    assert (fit.draws["a"] < 0).mean() == pytest.approx(mass[grid < 0].sum() / mass.sum(), abs=0.02)
    assert warned(fit, "separate modes, and the intervals span them")
