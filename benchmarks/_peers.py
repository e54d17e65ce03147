"""Each solver as its documentation advises for many runs of one model.

Each function sets a solver up, compilation included, and returns the call that is timed. That
call gives the first `runs` runs at `times`, with shape (runs, times, states) or as a list of
(runs, times, ...) arrays.
"""

import math
import tempfile
from pathlib import Path

import numpy as np
from _timing import figure, race

import episteer as es
from episteer.model.parts import Kind

RTOL, ATOL = 1e-8, 1e-10


def episteer(problem, times, runs, rtol=RTOL, atol=ATOL, threads=1):
    values = {name: column[:runs] for name, column in problem.values.items()}
    names = [state.name for state in problem.model.of_kind(Kind.STATE)]

    def call():
        batch = es.simulate(
            problem.model, times=times, values=values, rtol=rtol, atol=atol, threads=threads
        )
        return [batch[name] for name in names]

    return call


def _python_rates(problem):
    """Plain floats are quicker than NumPy's scalars for a model without groups."""
    if problem.model.groups:
        return lambda t, y, *params: problem.rates(np, t, y, *params)
    return lambda t, y, *params: problem.rates(math, t, y.tolist(), *params)


def solve_ivp(problem, times, runs, rtol=RTOL, atol=ATOL):
    from scipy.integrate import solve_ivp

    rates, span = _python_rates(problem), (0, problem.until)
    options = {"method": "DOP853", "t_eval": times, "rtol": rtol, "atol": atol}
    params = problem.params[:runs].tolist()
    return lambda: np.array(
        [solve_ivp(rates, span, problem.start, args=each, **options).y.T for each in params]
    )


def odeint(problem, times, runs, rtol=RTOL, atol=ATOL):
    from scipy.integrate import odeint

    rates, params = _python_rates(problem), problem.params[:runs].tolist()
    options = {"rtol": rtol, "atol": atol, "tfirst": True, "mxstep": 100_000}
    return lambda: np.array(
        [odeint(rates, problem.start, times, tuple(each), **options) for each in params]
    )


def python_control(problem, times, runs, rtol=RTOL, atol=ATOL):
    import control

    rates = _python_rates(problem)
    system = control.nlsys(
        lambda t, y, u, params: rates(t, y, *params["each"]), states=len(problem.start), inputs=0
    )
    options = {"solve_ivp_method": "DOP853", "solve_ivp_kwargs": {"rtol": rtol, "atol": atol}}

    def run(each):
        return control.input_output_response(
            system, times, 0, problem.start, params={"each": each}, **options
        ).states.T

    return lambda: np.array([run(each) for each in problem.params[:runs].tolist()])


def roadrunner(problem, times, runs, rtol=RTOL, atol=ATOL):
    import roadrunner

    with tempfile.TemporaryDirectory() as folder:
        es.save(problem.model, Path(folder) / "model.xml")
        runner = roadrunner.RoadRunner(str(Path(folder) / "model.xml"))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
    runner.timeCourseSelections = runner.model.getFloatingSpeciesIds()

    def run(each):
        runner.reset()
        for name, value in zip(problem.values, each, strict=True):
            runner[name] = value
        return runner.simulate(0, problem.until, len(times))

    return lambda: np.array([run(each) for each in problem.params[:runs].tolist()])


def diffrax(problem, times, runs, rtol=RTOL, atol=ATOL):
    """The quicker of Tsit5 and Dopri8."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp

    term = diffrax.ODETerm(lambda t, y, each: jnp.asarray(problem.rates(jnp, t, y, *each)))
    controller = diffrax.PIDController(rtol=rtol, atol=atol)
    saved = diffrax.SaveAt(ts=times) if len(times) > 2 else diffrax.SaveAt(t0=True, t1=True)
    params = jnp.asarray(problem.params[:runs])

    def batched(solver):
        def run(each):
            span, start = (0.0, float(problem.until), None), jnp.asarray(problem.start)
            options = {"saveat": saved, "stepsize_controller": controller}
            return diffrax.diffeqsolve(term, solver, *span, start, each, **options).ys

        compiled = jax.jit(jax.vmap(run))
        return lambda: np.asarray(compiled(params))

    return _quickest([batched(diffrax.Tsit5()), batched(diffrax.Dopri8())])


def heyoka(problem, times, runs, rtol=RTOL, atol=None):
    """In batch mode, at the quickest batch size. It has one tolerance, which is set to `rtol`."""
    import heyoka

    count = len(problem.start)
    states = np.array(heyoka.make_vars(*(f"y{k}" for k in range(count))))
    symbols = [heyoka.par[k] for k in range(len(problem.values))]
    system = list(zip(states, problem.rates(heyoka, heyoka.time, states, *symbols), strict=True))

    def batched(size):
        start, padded = np.tile(problem.start[:, None], size), -(-runs // size) * size
        params = np.resize(problem.params[:runs], (padded, len(symbols))).T.copy()
        solver = heyoka.taylor_adaptive_batch(system, start, tol=rtol)
        grid, state, pars = np.tile(times[:, None], size), solver.state, solver.pars

        def call():
            result = np.empty((padded // size, len(times), count, size))
            for number, block in enumerate(result):
                solver.set_time(0.0)
                state[:], pars[:] = start, params[:, number * size : (number + 1) * size]
                if len(times) > 2:
                    block[:] = solver.propagate_grid(grid)[1]
                else:
                    solver.propagate_until(problem.until)
                    block[0], block[1] = start, state
            return _Blocks(result, runs)

        return call

    return _quickest([batched(size) for size in ((8, 16) if count > 20 else (4, 8, 16, 32, 64))])


class _Blocks:
    """heyoka's results as it delivers them, so that reordering them is not timed."""

    def __init__(self, blocks, runs):
        self._blocks, self._runs = blocks, runs

    def __array__(self, dtype=None, copy=None):
        return self._blocks.transpose(0, 3, 1, 2).reshape(-1, *self._blocks.shape[1:3])[
            : self._runs
        ]


def _quickest(calls):
    best, _ = race(dict(enumerate(calls)), seconds=0.3)
    return calls[min(best, key=best.get)]


def as_array(result):
    if isinstance(result, list):
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in result], axis=2)
    return np.asarray(result)


def reference(problem, times):
    """Episteer at rtol 1e-13, confirmed on a few runs by SciPy at the same tolerance."""
    tight = as_array(episteer(problem, times, None, 1e-13, 1e-16, None)())
    assert np.abs(solve_ivp(problem, times, 3, 1e-13, 1e-16)() - tight[:3]).max() < 1e-11
    return tight


def errors(result, tight):
    """Each run's largest absolute error."""
    array = as_array(result)
    return np.abs(array - tight[: len(array)]).max(axis=(1, 2))


HEADER = ["Solver", "Runs", "µs a run", "Episteer is faster by", "Median error", "Largest error"]


def compare(problem, times, entries):
    """Rows under HEADER. `entries` maps a name to a solver and a number of runs."""
    tight = reference(problem, times)
    calls = {name: solver(problem, times, runs) for name, (solver, runs) in entries.items()}
    best, results = race(calls, seconds=1.5)
    each = {name: best[name] / runs for name, (_, runs) in entries.items()}
    rows = []
    for name, (_, runs) in entries.items():
        error = errors(results[name], tight)
        speeds = figure(each[name] * 1e6), figure(each[name] / each["Episteer"])
        rows.append([name, f"{runs:,}", *speeds, f"{np.median(error):.0e}", f"{error.max():.0e}"])
    return rows
