"""One pass of the particle filter on measles in Consett, against pypomp and vectorised NumPy.

The counts are in the folder that EPISTEER_OUTSIDE names. Without it, they are made up by the same
model. Times are of the processor, on one
core, and compiling is not timed. All resample systematically at every report.
"""

import os
import time
import tracemalloc
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from _timing import figure, one_core, print_machine, print_table
from scipy.special import gammaln, xlogy

import episteer as es
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.series import Series

BETA, GAMMA, SHARE, SIZE, PEOPLE, SUSCEPTIBLE, STEPS = (
    3.629251,
    2.0,
    0.0556942,
    10.0,
    38000,
    23277,
    7,
)
WEEKS, ROUNDS = 42, 5
MEASLES = f"""
    time continuous week
    state S = {SUSCEPTIBLE}
    state I = 1
    flow infection: S -> I = {BETA}*S*I/{PEOPLE}
    flow recovery: I -> = {GAMMA}*I
    observe cases = negbin({SHARE}*new(recovery), {SIZE})
"""


def made_up(text, weeks):
    """The first outbreak that lasts."""
    model, options = es.parse(text), {"method": "binomial", "dt": 1 / STEPS, "seed": 1}
    counts = es.simulate(model, times=range(weeks + 1), runs=100, **options)["cases"][:, 1:]
    return counts[(counts.sum(axis=1) > 300).argmax()]


def ours(cases, text=MEASLES):
    model, weeks = es.parse(text), np.arange(len(cases))
    series = Series("cases", "negbin", model.observations[0].args, weeks, weeks + 1, cases)
    built = Filter(model, [series], dt=1 / STEPS, threads=1)
    return lambda count, seed: built.assimilate(built.start(count, seed=seed)).log_likelihood[0]


def with_numpy(cases, count, seed):
    rng, total, recovering = np.random.default_rng(seed), 0.0, -np.expm1(-GAMMA / STEPS)
    s, i, grid = np.full(count, SUSCEPTIBLE), np.full(count, 1), np.arange(count)
    for y in cases:
        recovered = 0
        for _ in range(STEPS):
            infected = rng.binomial(s, -np.expm1(i * (-BETA / PEOPLE / STEPS)))
            left = rng.binomial(i, recovering)
            s, i, recovered = s - infected, i + infected - left, recovered + left
        odds = recovered * (SHARE / SIZE)
        logs = xlogy(y, odds) - (y + SIZE) * np.log1p(odds)
        reach = np.cumsum(np.exp(logs - logs.max()))
        total += logs.max() + np.log(reach[-1] / count)
        total += gammaln(y + SIZE) - gammaln(SIZE) - gammaln(y + 1)
        parents = np.searchsorted(reach, (grid + rng.random()) * (reach[-1] / count))
        s, i = s[parents], i[parents]
    return total


def with_pypomp(cases):
    """In single precision, and with its own approximate sampler, as its models are written."""
    import jax
    import jax.numpy as jnp
    import pandas
    import pypomp
    from pypomp.random import fast_binomial

    def rinit(theta_, key, covars, t0):
        return {"S": float(SUSCEPTIBLE), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        s, i = X_["S"], X_["I"]
        chances = -jnp.expm1(-dt * jnp.array([theta_["beta"] * i / PEOPLE, GAMMA]))
        infected, left = fast_binomial(key, jnp.array([s, i]), chances)
        return {"S": s - infected, "I": i + infected - left, "H": X_["H"] + left}

    def dmeas(Y_, X_, theta_, covars, t):
        y, odds, special = Y_["cases"], X_["H"] * (SHARE / SIZE), jax.scipy.special
        ways = special.gammaln(y + SIZE) - special.gammaln(SIZE) - special.gammaln(y + 1)
        return ways + special.xlogy(y, odds) - (y + SIZE) * jnp.log1p(odds)

    data = pandas.DataFrame({"cases": cases}, index=np.arange(1.0, len(cases) + 1))
    theta, parts = pypomp.PompParameters({"beta": BETA}), (0.0, rinit, rproc)
    model = pypomp.Pomp(
        data, theta, ["S", "I", "H"], *parts, dmeas=dmeas, nstep=STEPS, accumvars=["H"]
    )
    struct, values = model.to_struct(), theta.to_jax_array(model.canonical_param_names)

    def call(count, seed):
        keys = jax.random.key(seed).reshape(1, 1)
        return float(pypomp.functional.pfilter(struct, values, count, keys)["logLik"].item())

    return call


def timed(calls, rounds=ROUNDS):
    """The least time of each in ms, and its mean result. They take turns, after one to warm up."""
    times, results = ({name: [] for name in calls} for _ in range(2))
    for seed in range(rounds + 1):
        for name, call in calls.items():
            began = time.process_time()
            results[name].append(call(seed))
            times[name].append(1e3 * (time.process_time() - began))
    return {name: (min(times[name][1:]), np.mean(results[name])) for name in calls}


def against_peers(cases):
    filters = {"Episteer": ours(cases), "NumPy": partial(with_numpy, cases)}
    if find_spec("pypomp"):
        filters[f"pypomp {version('pypomp')}"] = with_pypomp(cases)
    rows = []
    for count in (1000, 5000, 20_000):
        found = timed({name: partial(call, count) for name, call in filters.items()})
        own, *others = (ms for ms, _ in found.values())
        means = " / ".join(f"{mean:.1f}" for _, mean in found.values())
        rows.append([f"{count:,}", *map(figure, (own, *others, min(others) / own)), means])
    header = ["particles", *(f"{name}, ms" for name in filters), "times as fast", "log-likelihood"]
    print_table(f"One pass through {len(cases)} weeks", header, rows)


def growth():
    """With births and imports, so that later weeks have as much to do as early ones."""
    text, rows = MEASLES + "flow -> S = 400\nflow -> I = 1\n", []
    cases = made_up(text, 10 * WEEKS)
    for count, weeks in ((5000, WEEKS), (50_000, WEEKS), (5000, 10 * WEEKS)):
        run = ours(cases[:weeks], text)
        run(1, 0)
        call = partial(run, count)
        tracemalloc.start()
        call(0)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        ms, _ = timed({"": call}, 1)[""]
        rows.append([f"{count:,}", weeks, *map(figure, (ms, 1e6 * ms / count / weeks, peak))])
    header = ["particles", "reports", "ms", "ns a particle and report", "peak MB"]
    print_table("Ten times the particles, or the reports", header, rows)


def main(outside=None):
    print_machine()
    with one_core():
        if outside:
            path = Path(outside, "outbreaks", "consett-measles-1948.csv")
            against_peers(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1])
        else:
            against_peers(made_up(MEASLES, WEEKS))
        growth()


if __name__ == "__main__":
    main(os.environ.get("EPISTEER_OUTSIDE"))
