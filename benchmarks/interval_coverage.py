"""How often the 95% intervals of `fit` hold the truth, over seeded simulated outbreaks.

Usage: python benchmarks/interval_coverage.py [OUTBREAKS]

Each outbreak has true values of its own. Its curves come from SciPy and its noise from NumPy, so
the study shares nothing with the fit but the equations. It fails if a share is further from 95%
than chance explains.
"""

import sys
from collections import defaultdict

import numpy as np
from _timing import print_table
from scipy import integrate, stats

import episteer as es

SIR = es.parse("""
param N = 1000
param beta = 1 in [0.01, 5]
param gamma = 0.25 in [0.02, 2]
param I0 = 5 in [0.1, 1000]
param share = 1 in [0.01, 1]
state S = N - I0
state I = I0
state R = 0
flow infection: S -> I = beta*S*I/N
flow I -> R = gamma*I
""")
# The chance that a sound method fails in any one row.
FALSE_ALARM = 1e-3


def solve(days, beta, gamma=0.25, N=1000, I0=5, beta_1=None, step=np.inf, share=1):
    """Those ill on each of `days`, and the reported cases since the day before it."""

    def rates(y, t):
        infection = (beta if t < step else beta_1) * y[0] * y[1] / N
        return -infection, infection - gamma * y[1]

    healthy, ill = integrate.odeint(rates, [N - I0, I0], [0, *days], rtol=1e-10, atol=1e-10).T
    return ill[1:], -share * np.diff(healthy)


def overdispersed(rng, mean, size):
    return rng.negative_binomial(size, size / (size + mean))


def school(rng, noise, **options):
    truth, days = {"beta": rng.uniform(1.2, 2), "gamma": rng.uniform(0.3, 0.6)}, np.arange(1, 15)
    ill, _ = solve(days, **truth)
    draws = {
        "normal": rng.normal(ill, 15),
        "poisson": rng.poisson(ill),
        "negbin": overdispersed(rng, ill, 10),
    }
    data = {"day": days, "ill": draws[noise]}
    return truth, es.fit(SIR, data, match="I=ill", free=truth.keys(), noise=noise, **options)


def weekly(rng):
    truth = {"beta": rng.uniform(0.33, 0.45), "I0": rng.uniform(5, 50)}
    truth["share"], days = rng.uniform(0.05, 0.5), np.arange(7, 141, 7)
    data = {"day": days, "cases": overdispersed(rng, solve(days, N=1e5, **truth)[1], 10)}
    options = {"free": truth.keys(), "noise": "negbin", "values": {"N": 1e5}}
    return truth, es.fit(SIR, data, match="share*new(infection)=cases", **options)


def lockdown(rng):
    truth = {"beta": rng.uniform(0.4, 0.55), "gamma": rng.uniform(0.2, 0.3)}
    truth["beta_1"], days = rng.uniform(0.1, 0.2), np.arange(1, 51)
    ill, cases = solve(days, N=1e6, step=25, **truth)
    data = {"day": days, "ill": rng.poisson(0.05 * ill), "cases": overdispersed(rng, cases, 20)}
    return truth, es.fit(
        SIR,
        data,
        match=["0.05*I=ill", "new(infection)=cases"],
        noise=["ill=poisson", "cases=negbin"],
        free="beta,gamma",
        steps="beta=25",
        values={"N": 1e6},
    )


def by_chance(rng):
    """An outbreak that is itself random, which `fit` does not allow for."""
    truth, days = {"beta": rng.uniform(1.2, 2), "gamma": rng.uniform(0.3, 0.6)}, np.arange(1, 15)
    run = es.simulate(SIR, times=days, values=truth, method="exact", seed=rng.integers(2**31))
    data = {"day": days, "ill": overdispersed(rng, np.maximum(run["I"], 1e-9), 10)}
    return truth, es.fit(SIR, data, match="I=ill", free=truth.keys(), noise="negbin")


# For each: how to draw and fit an outbreak, its share of the outbreaks, and whether 95% is due.
STUDIES = {
    "14 days of prevalence, normal": (lambda rng: school(rng, "normal"), 1, True),
    "14 days of prevalence, Poisson": (lambda rng: school(rng, "poisson"), 1, True),
    "14 days of prevalence, negative binomial": (lambda rng: school(rng, "negbin"), 1, True),
    "20 weeks of cases, a share and a seed": (weekly, 1, True),
    "50 days, two series and a step": (lockdown, 1, True),
    "14 days, negative binomial, Bayesian": (
        lambda rng: school(rng, "negbin", bayes=True),
        0.2,
        True,
    ),
    "14 days of a stochastic outbreak": (by_chance, 1, False),
}


def covered(study, number, count):
    hits = defaultdict(int)
    for outbreak in range(count):
        truth, fit = study(np.random.default_rng([number, outbreak]))
        found = {name: (fit[name], value) for name, value in truth.items()}
        found["R0"] = fit.r0, truth["beta"] / truth.get("gamma", 0.25)
        for name, (estimate, value) in found.items():
            hits[name] += estimate.low <= value <= estimate.high
    return hits


def main(outbreaks=100):
    rows, sound = [], True
    for number, (title, (study, share, due)) in enumerate(STUDIES.items()):
        count = max(1, round(share * outbreaks))
        hits = covered(study, number, count)
        shares = ", ".join(f"{name} {hit / count:.1%}" for name, hit in hits.items())
        rows.append((title, count, shares))
        least = min(stats.binomtest(hit, count, 0.95).pvalue for hit in hits.values())
        sound &= not due or least > FALSE_ALARM / len(hits)
    print_table("Intervals that hold the truth", ("Data", "Outbreaks", "Covered"), rows)
    return not sound


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:2]))))
