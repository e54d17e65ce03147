"""A batch with a fixed delay on one thread, against the compiled delay solvers on PyPI.

Each gets the loosest tolerance at which it is as accurate as asked. Compiling is not timed.
"""

import time
import warnings
from contextlib import chdir
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from tempfile import TemporaryDirectory

import numpy as np
from _timing import figure, one_core, print_machine, print_table

import episteer as es

GAMMA, LAG, FIRST, DAYS, ROW = 0.2, 60.0, 0.01, 360, 10.0
TIMES = np.arange(0, DAYS + 1, ROW)
BETAS = np.linspace(0.3, 0.6, 256)
# Immunity lasts for a fixed time. Before the start, the share infected was as at the start.
WANING = es.parse(f"""
    param beta = 0.5
    state S = 0.8
    state I = {FIRST}
    deriv S = -beta*S*I + {GAMMA}*delay(I, {LAG})
    deriv I = beta*S*I - {GAMMA}*I
""")


def ours(rtol, betas):
    run = es.simulate(WANING, times=TIMES, values={"beta": betas}, rtol=rtol, threads=1)
    return run["I"]


def with_jitcdde():
    import symengine
    from jitcdde import jitcdde, t, y

    beta = symengine.Symbol("beta")
    rates = [-beta * y(0) * y(1) + GAMMA * y(1, t - LAG), beta * y(0) * y(1) - GAMMA * y(1)]
    solver = jitcdde(rates, control_pars=[beta], max_delay=LAG, verbose=False)
    # Its setuptools would read any pyproject.toml in the working folder.
    with TemporaryDirectory() as folder, chdir(folder):
        solver.compile_C()

    def one(rtol, value):
        solver.purge_past()
        solver.constant_past([0.8, FIRST])
        solver.set_parameters(value)
        solver.set_integration_parameters(rtol=rtol, atol=rtol * 1e-6, first_step=0.01)
        solver.adjust_diff(1e-10)
        return [FIRST, *(solver.integrate(time)[1] for time in TIMES[1:])]

    return lambda rtol, betas: np.array([one(rtol, value) for value in betas])


def with_tsdynamics():
    from tsdynamics.families import DelaySystem

    class Waning(DelaySystem):
        params = {"beta": 0.5}  # noqa: RUF012
        dim = 2

        @staticmethod
        def _equations(y, t, *, beta):
            return [-beta * y(0) * y(1) + GAMMA * y(1, t - LAG), beta * y(0) * y(1) - GAMMA * y(1)]

    def one(rtol, value):
        system = Waning(params={"beta": value})
        return system.run(DAYS, ROW, ic=[0.8, FIRST], rtol=rtol, atol=rtol * 1e-6).y[:, 1]

    return lambda rtol, betas: np.array([one(rtol, value) for value in betas])


def fastest(solve, truth, wanted):
    """The CPU time of a run in microseconds, and the error as a share of the peak."""
    for rtol in 10.0 ** -np.arange(3, 13.5, 0.5):
        error = np.abs(solve(rtol, BETAS[::32]) - truth).max() / truth.max()
        if error <= wanted:
            break
    seconds = []
    for _ in range(3):
        start = time.process_time()
        solve(rtol, BETAS)
        seconds.append(time.process_time() - start)
    return 1e6 * min(seconds) / len(BETAS), error


def main():
    print_machine()
    warnings.simplefilter("ignore")
    makers = {"jitcdde": with_jitcdde, "tsdynamics": with_tsdynamics}
    peers = {f"{name} {version(name)}": make() for name, make in makers.items() if find_spec(name)}
    truth, rows = next(iter(peers.values()))(1e-13, BETAS[::32]), []
    for wanted in (1e-4, 1e-7):
        measure = partial(fastest, truth=truth, wanted=wanted)
        found = {name: measure(solve) for name, solve in {"Episteer": ours, **peers}.items()}
        for name, (micros, error) in found.items():
            ratio = figure(micros / found["Episteer"][0])
            rows.append((f"{wanted:g}", name, f"{error:.1e}", figure(micros), ratio))
    print_table(
        f"{len(BETAS)} runs of SIRS with immunity of {LAG:g} days, over {DAYS} days, one thread",
        ["error asked", "solver", "error", "µs a run", "times Episteer's"],
        rows,
    )


if __name__ == "__main__":
    with one_core():
        main()
