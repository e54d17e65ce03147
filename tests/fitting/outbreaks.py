"""An SIR outbreak, and its likelihood by SciPy alone."""

import numpy as np
from scipy import integrate, optimize, stats

import episteer as es

SIR = es.parse("""
param N = 1000
param beta = 1 in [0.1, 5]
param gamma = 0.5 in [0.05, 2]
param share = 1
state S = N - I
state I = 2
state R = 0
flow infection: S -> I = beta*S*I/N
flow I -> R = gamma*I
""")
DAYS = np.arange(1.0, 19.0)


def solve(beta, gamma, times=DAYS, first=2.0):
    """S and I at `times`."""

    def rates(_, y):
        return -beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1]

    start = [1000 - first, first]
    return integrate.odeint(rates, start, [0, *times], tfirst=True, rtol=1e-11, atol=1e-11)[1:].T


def log_likelihood(noise, observed, mean, spread=None):
    if noise == "poisson":
        return stats.poisson.logpmf(observed, mean).sum()
    if noise == "negbin":
        return stats.nbinom.logpmf(observed, spread, spread / (spread + mean)).sum()
    return stats.norm.logpdf(observed, mean, spread).sum()


ILL = np.random.default_rng(7).negative_binomial(15, 15 / (15 + solve(1.2, 0.4)[1]))
COUNTS = {"day": DAYS, "ill": ILL}

# Exactly k cases a day.
STEADY = es.parse("param k = 3 in [0.1, 100]\nstate X = 0\nflow case: -> X = k")


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


def maximise(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-9}
    found = optimize.minimize(
        lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


def fit_cases(times, counts, model=STEADY, name="time", **options):
    data = {name: times, "n": counts}
    return es.fit(model, data, **{"match": "new(case)=n", "noise": "poisson"} | options)
