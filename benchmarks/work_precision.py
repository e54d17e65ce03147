"""Time against error on `covid-masks`, over a range of tolerances. Redraws the manual's plot."""

from pathlib import Path

import _peers as peers
import _problems as problems
import numpy as np
from _timing import figure, one_core, print_table, race
from matplotlib.figure import Figure

SOLVERS = {
    "Episteer": (peers.episteer, 32_000, "#0072B2", "o"),
    "heyoka": (peers.heyoka, 32_000, "#D55E00", "s"),
    "Diffrax": (peers.diffrax, 1000, "#009E73", "^"),
    "libRoadRunner": (peers.roadrunner, 200, "#CC79A7", "v"),
    "SciPy odeint": (peers.odeint, 100, "#E69F00", "D"),
    "SciPy solve_ivp": (peers.solve_ivp, 30, "#555555", "P"),
}
RTOLS = (1e-4, 1e-6, 1e-8, 1e-10)
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "work-precision.png"


def measure():
    problem, times = problems.covid(32_000), np.array([0.0, 200.0])
    tight = peers.reference(problem, times)
    calls = {
        (name, rtol): solver(problem, times, runs, rtol, rtol / 100)
        for name, (solver, runs, *_) in SOLVERS.items()
        for rtol in RTOLS
    }
    best, results = race(calls, seconds=0.6)
    return {
        key: (peers.errors(results[key], tight).max(), best[key] / SOLVERS[key[0]][1] * 1e6)
        for key in calls
    }


def draw(points):
    picture = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = picture.subplots()
    for name, (_, _, colour, marker) in SOLVERS.items():
        errors, costs = zip(*(points[name, rtol] for rtol in RTOLS), strict=True)
        axes.loglog(errors, costs, color=colour, marker=marker, label=name)
    axes.set(xlabel="largest error in the final state", ylabel="µs a run, one thread")
    axes.set_title("covid-masks at rtol from 1e-4 to 1e-10 (lower left is better)", loc="left")
    axes.grid(color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)
    picture.legend(loc="outside right center", frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    picture.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    with one_core():
        points = measure()
    draw(points)
    rows = [
        [name, *(f"{figure(points[name, r][1])} ({points[name, r][0]:.0e})" for r in RTOLS)]
        for name in SOLVERS
    ]
    header = ["Solver", *(f"rtol {rtol:.0e}" for rtol in RTOLS)]
    print_table("Work and precision: µs a run (largest error)", header, rows)
