"""A fit with 95% profile intervals, against the same search with SciPy over `solve_ivp`.

The data are the boarding-school counts in the folder that EPISTEER_OUTSIDE names, or else
simulated counts of the same shape. Both sides search the same ranges on a logarithmic scale by
differential evolution, polish, and profile beta, gamma and R0 under Poisson noise.
"""

import os
import time
from pathlib import Path

import numpy as np
from _timing import figure, one_core, print_machine, print_table, race
from scipy import integrate, optimize, special, stats

import episteer as es

MODEL = """
param beta = 1 in [0.1, 5]
param gamma = 0.3 in [0.05, 2]
state S = 762
state I = 1
state R = 0
flow S -> I = beta*S*I/763
flow I -> R = gamma*I
"""
DAYS = np.arange(1.0, 15.0)
GUESS, RANGES = np.log([1, 0.3]), np.log([[0.1, 5], [0.05, 2]])
FALL = stats.chi2.ppf(0.95, 1) / 2
# For each quantity: the logarithms of beta and gamma, from its own and that of one free param.
HELD = {
    "beta": lambda held, free: (held, free),
    "gamma": lambda held, free: (free, held),
    "R0": lambda held, free: (held + free, free),
}


def in_bed(beta, gamma, rtol=1e-9):
    def rates(_, y):
        infection = beta * y[0] * y[1] / 763
        return -infection, infection - gamma * y[1]

    return integrate.solve_ivp(
        rates, (0, DAYS[-1]), [762, 1], "DOP853", DAYS, rtol=rtol, atol=rtol
    ).y[1]


def counts():
    if outside := os.environ.get("EPISTEER_OUTSIDE"):
        path = Path(outside, "outbreaks", "boarding-school-1978.csv")
        return es.read_data(path)["in_bed"], "the boarding-school counts"
    simulated = np.random.default_rng(0).poisson(in_bed(1.7, 0.48))
    return simulated, "simulated counts, as EPISTEER_OUTSIDE is not set"


def with_episteer(model, observed):
    fit = es.fit(model, {"day": DAYS, "n": observed}, match="I=n", noise="poisson", threads=1)
    return [(each.value, each.low, each.high) for each in (fit["beta"], fit["gamma"], fit.r0)]


def with_scipy(observed, search):
    def cost(logs, rtol=1e-9):
        mean = np.maximum(in_bed(*np.exp(logs), rtol), 1e-10)
        return -(observed * np.log(mean) - mean - special.gammaln(observed + 1)).sum()

    start = GUESS
    if search:
        # The population and rough tolerance of `fit`; it stops a little sooner than `fit` does.
        options = {"popsize": 24, "maxiter": 24, "tol": 0, "atol": 1, "polish": False, "seed": 0}
        start = optimize.differential_evolution(cost, RANGES, (1e-6,), **options).x
    best = optimize.minimize(cost, start, method="L-BFGS-B", bounds=RANGES)
    beta, gamma = best.x
    centres = {"beta": (beta, gamma), "gamma": (gamma, beta), "R0": (beta - gamma, gamma)}

    def interval(name):
        centre, free = centres[name]

        def excess(held):
            found = optimize.minimize_scalar(
                lambda x: cost(HELD[name](held, x)),
                bounds=(free - 0.2, free + 0.2),
                options={"xatol": 1e-4},
            )
            return np.sqrt(max(found.fun - best.fun, 0)) - np.sqrt(FALL)

        ends = (optimize.brentq(excess, centre, centre + way, xtol=1e-5) for way in (-0.1, 0.1))
        return np.exp([centre, *ends])

    return [interval(name) for name in HELD]


def main():
    observed, source = counts()
    print_machine()
    model = es.parse(MODEL)
    with one_core():
        began = time.perf_counter()
        with_episteer(model, observed)
        first = time.perf_counter() - began
        contestants = {
            "Episteer": lambda: with_episteer(model, observed),
            "SciPy, the same search": lambda: with_scipy(observed, search=True),
            "SciPy, from the guess with no search": lambda: with_scipy(observed, search=False),
        }
        seconds, found = race(contestants, seconds=2)
    ours, rows = np.array(found["Episteer"]), []
    for name, taken in seconds.items():
        gap = np.abs(np.array(found[name]) / ours - 1).max()
        assert gap < 1e-4, f"{name} found {found[name]}, not {ours}"
        shown = "{:.5f} ({:.5f} to {:.5f})".format(*found[name][0])
        rows.append((name, figure(1000 * taken), figure(taken / seconds["Episteer"]), shown))
    print_table(f"Fit with intervals, on {source}", ("", "ms", "times", "beta"), rows)
    print(f"\nEpisteer's first fit, with imports and compiling, took {figure(1000 * first)} ms.")


if __name__ == "__main__":
    main()
