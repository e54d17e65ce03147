"""`covid-masks` against the peers: batches, threads and one run."""

from functools import partial

import _peers as peers
import _problems as problems
import numpy as np
from _timing import figure, one_core, print_machine, print_table, race

import episteer as es

RUNS = 100_000
DAILY = np.arange(201.0)


def batches():
    entries = {
        "Episteer": (peers.episteer, RUNS),
        "heyoka": (peers.heyoka, RUNS),
        "Diffrax": (peers.diffrax, 4000),
        "libRoadRunner": (peers.roadrunner, 500),
        "SciPy odeint": (peers.odeint, 300),
        "SciPy solve_ivp": (peers.solve_ivp, 100),
        "python-control": (peers.python_control, 50),
    }
    rows = peers.compare(problems.covid(RUNS), DAILY[[0, -1]], entries)
    print_table("Final state, one thread", peers.HEADER, rows)
    runs = 32_000
    entries = {name: (solver, min(count, runs)) for name, (solver, count) in entries.items()}
    # Rows between steps are interpolated, and as accurate as heyoka's only at a tighter tolerance.
    entries["Episteer, rtol 1e-10"] = partial(peers.episteer, rtol=1e-10, atol=1e-12), runs
    rows = peers.compare(problems.covid(runs), DAILY, entries)
    best, _ = race({"fill": lambda: np.full((runs, len(DAILY), 6), 1.0)})
    rows.append(["Filling the memory", f"{runs:,}", figure(best["fill"] / runs * 1e6), "", "", ""])
    print_table("All states daily, one thread", peers.HEADER, rows)


def threads():
    problem, times = problems.covid(4 * RUNS), DAILY[[0, -1]]
    calls = {count: peers.episteer(problem, times, None, threads=count) for count in (1, 2)}
    best, results = race(calls, seconds=4, rounds=5)
    same = np.array_equal(results[1], results[2])
    note = f"{figure(best[1] / best[2])} times; bits {'identical' if same else 'DIFFER'}"
    return ["Two threads against one", f"{figure(best[2])} s", f"{figure(best[1])} s", note]


def one_run():
    problem = problems.covid(1)
    values = {name: float(column[0]) for name, column in problem.values.items()}
    options = {"times": DAILY, "values": values, "rtol": peers.RTOL, "atol": peers.ATOL}
    best, _ = race(
        {
            "ours": lambda: es.simulate(problem.model, **options)["J"],
            "odeint": peers.odeint(problem, DAILY, 1),
        }
    )
    times = (f"{figure(seconds * 1e6)} µs" for seconds in best.values())
    return [
        "One warm daily run, against `odeint`",
        *times,
        f"{figure(best['odeint'] / best['ours'])} times faster",
    ]


if __name__ == "__main__":
    print_machine()
    others = [threads(), one_run()]
    with one_core():
        batches()
    print_table("Threads, and one run", ["Work", "Episteer", "Against", ""], others)
