"""Runs with chance on one thread: the exact method against rebop, the binomial against NumPy."""

from functools import partial
from importlib.metadata import version

import numpy as np
import rebop
from _timing import figure, one_core, print_machine, print_table, race

import episteer as es

BETA, GAMMA, FIRST, DAYS = 0.3, 0.1, 100, 200
SIR = es.parse(f"""
    param N = 100000
    state S = N - {FIRST}
    state I = {FIRST}
    state R = 0
    flow S -> I = {BETA}/N*S*I
    flow I -> R = {GAMMA}*I
    until {DAYS}
""")


def ours(people, runs, **method):
    """Like its rivals, each gives R on every day of every run."""
    draws = es.simulate(SIR, values={"N": people}, runs=runs, seed=1, threads=1, **method)
    return draws["R"]


def with_rebop(people, runs):
    system = rebop.Gillespie()
    system.add_reaction(BETA / people, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    # Its `run` would wrap each run in an xarray dataset, which is no part of the method.
    core = system.gillespie
    core.set_init({"S": people - FIRST, "I": FIRST, "R": 0})
    options = {"params": {}, "sparse": None, "var_names": None}
    found = [core.run(DAYS, DAYS, seed=seed, **options) for seed in range(runs)]
    return np.array([values["R"] for _, values in found])


def with_numpy(people, runs, dt):
    random, steps = np.random.default_rng(1), round(1 / dt)
    state = np.repeat([[people - FIRST], [FIRST], [0]], runs, axis=1)
    (s, i, r), days = state, [state.copy()]
    recovery = -np.expm1(-GAMMA * dt)
    for _ in range(DAYS):
        for _ in range(steps):
            infected = random.binomial(s, -np.expm1(-BETA * dt / people * i))
            recovered = random.binomial(i, recovery)
            s -= infected
            i += infected - recovered
            r += recovered
        days.append(state.copy())
    return np.array([day[2] for day in days]).T


def compare(runs, own, rival):
    """Microseconds a run for each, their ratio, and each one's mean final size."""
    best, found = race({"own": own, "rival": rival}, seconds=1.5)
    times = (figure(1e6 * seconds / runs) for seconds in best.values())
    sizes = " / ".join(f"{each[:, -1].mean():,.0f}" for each in found.values())
    return f"{runs:,}", *times, f"{best['rival'] / best['own']:.1f}", sizes


def exact_row(people, runs):
    own = partial(ours, people, runs, method="exact")
    return f"{people:,}", *compare(runs, own, partial(with_rebop, people, runs))


def binomial_row(people, runs, dt):
    own = partial(ours, people, runs, method="binomial", dt=dt)
    return f"{people:,}", dt, *compare(runs, own, partial(with_numpy, people, runs, dt))


def main():
    print_machine()
    closing = ["times as fast", "mean final size, ours / theirs"]
    print_table(
        f"Exact SIR runs of {DAYS} days, one thread",
        ["people", "runs", "Episteer, µs a run", f"rebop {version('rebop')}", *closing],
        [
            exact_row(100_000, 128),
            exact_row(1000, 4096),
            *(exact_row(people, 1) for people in (10**6, 100_000, 1000)),
        ],
    )
    cases = [(100_000, 10_000, 1), (100_000, 2000, 0.1), (1000, 10_000, 1), (10**8, 10_000, 1)]
    print_table(
        f"Binomial SIR runs of {DAYS} days, one thread",
        ["people", "dt", "runs", "Episteer, µs a run", f"NumPy {np.__version__}", *closing],
        [binomial_row(*case) for case in cases],
    )


if __name__ == "__main__":
    with one_core():
        main()
