"""Larger and more awkward work: groups, regions, a Leslie matrix, forcing, uneven batches."""

import os
import time
from functools import partial

import _peers as peers
import _problems as problems
import numpy as np
from _timing import figure, one_core, print_table, race
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import episteer as es

TOLERANCES = {"rtol": peers.RTOL, "atol": peers.ATOL}


def against_peers(title, problem, entries):
    rows = peers.compare(problem, np.array([0.0, problem.until]), entries)
    print_table(title, peers.HEADER, rows)


def regions(count):
    mixing, seeds = problems.mixing_matrix(count), 1e-3 * (np.arange(count) % 10 == 0)
    model = es.parse(f"""
    group region = 1..{count}
    param M[region, region] = 0
    state I[region] = 0
    state S[r in region] = 1 - I[r]
    state R[region] = 0
    flow [r in region]: S[r] -> I[r] = 0.03*S[r]*sum(s in region, M[r, s]*I[s])
    flow [r in region]: I[r] -> R[r] = 0.1*I[r]
    """)
    times, values = np.arange(201.0), {"M": mixing, "I": seeds}

    def rates(t, y):
        S, I, _ = y.reshape(3, count)
        infection, recovery = 0.03 * S * (mixing @ I), 0.1 * I
        return np.concatenate([-infection, infection - recovery, recovery])

    def ours(**tolerances):
        return es.simulate(model, times=times, values=values, **tolerances)["I"]

    def theirs(**tolerances):
        start = np.concatenate([1 - seeds, seeds, 0 * seeds])
        solution = solve_ivp(rates, (0, 200), start, "DOP853", times, **tolerances)
        return solution.y[count : 2 * count].T

    start = time.perf_counter()
    es.simulate(model, times=[0], values=values)
    compiling = time.perf_counter() - start
    tight = theirs(rtol=1e-13, atol=1e-16)
    best, results = race(
        {"ours": lambda: ours(**TOLERANCES), "theirs": lambda: theirs(**TOLERANCES)}, 2
    )
    errors = (f"{np.abs(result - tight).max():.0e}" for result in results.values())
    times_taken = (figure(seconds * 1e3) for seconds in (compiling, *best.values()))
    return [f"{count:,}", *times_taken, figure(best["theirs"] / best["ours"]), " / ".join(errors)]


def leslie(runs=10_000, years=100):
    model = es.load("us-population")
    first = es.simulate(model, times=[0])
    matrix = np.diag(1 - first["deaths"][0, :-1], -1)
    matrix[0] = first["births"][0]
    starts = first["x"] * np.random.default_rng(0).uniform(0.5, 1.5, (runs, 100))

    def products(yearly):
        rows = np.empty((years + 1 if yearly else 2, runs, 100))
        rows[0] = starts
        for year in range(years):
            now, then = (year, year + 1) if yearly else (year % 2, 1 - year % 2)
            np.matmul(rows[now], matrix.T, out=rows[then])
        return rows[then]

    def ours(yearly):
        times = range(years + 1) if yearly else [years]
        return es.simulate(model, times=times, values={"x": starts}, threads=1)["x"][:, -1]

    for yearly in (False, True):
        best, results = race(
            {call: lambda call=call, y=yearly: call(y) for call in (ours, products)}
        )
        assert np.allclose(results[ours], results[products], rtol=1e-12, atol=0)
        times = (figure(seconds * 1e3) for seconds in best.values())
        yield ["Every year" if yearly else "Last year", *times, figure(best[products] / best[ours])]


def awkward(runs=32_000):
    problem, generator = problems.covid(runs), np.random.default_rng(2)
    slow = np.arange(runs) % 100 == 0
    rates = np.where(slow, 100.0, 0.15)
    schedule = es.Schedule(
        np.sort(generator.uniform(0, 200, (runs, 3))), generator.random((runs, 3))
    )

    def batch(order=slice(None), inputs=None, **values):
        values = {name: column[order] for name, column in (problem.values | values).items()}
        options = {"times": [200], "inputs": inputs, "threads": 1, **TOLERANCES}
        return lambda: es.simulate(problem.model, values=values, **options)

    best, _ = race(
        {
            "All alike": batch(),
            "Each with its own three-phase schedule": batch(inputs={"u": schedule}),
            "One in 100 needs 100 times the steps, scattered": batch(q=rates),
            "The same runs, with the slow ones side by side": batch(np.argsort(slow), q=rates),
        }
    )
    return [[name, figure(seconds / runs * 1e6)] for name, seconds in best.items()]


if __name__ == "__main__":
    os.environ["EPISTEER_CACHE"] = ""
    with one_core(), threadpool_limits(1):
        header = ["Regions", "Compile, ms", "Episteer, ms", "NumPy with solve_ivp, ms", "Faster by"]
        print_table(
            "One run with a dense mixing matrix", [*header, "Errors"], map(regions, (100, 1000))
        )
        header = ["Rows kept", "Episteer, ms", "NumPy's matrix products, ms", "Faster by"]
        print_table("`us-population`, 10,000 runs of 100 years", header, leslie())
        print_table("Awkward batches of `covid-masks`", ["Runs", "µs a run"], awkward())
        entries = {
            "Episteer": (peers.episteer, 1000),
            "heyoka": (peers.heyoka, 1000),
            "Diffrax": (peers.diffrax, 1000),
            "libRoadRunner": (peers.roadrunner, 20),
            "SciPy odeint": (peers.odeint, 20),
            "SciPy solve_ivp": (peers.solve_ivp, 20),
            "python-control": (peers.python_control, 20),
        }
        against_peers("18 age groups, 6 states each", problems.ages(1000), entries)
        entries["heyoka, tol 1e-10"] = partial(peers.heyoka, rtol=1e-10), 1000
        against_peers("Seasonal forcing, with exp and a power", problems.seasonal(1000), entries)
