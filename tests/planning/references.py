"""Models written out by hand, and a replay by SciPy that shares nothing with the engine."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

MASKS_START = (0.8, 0.145, 0.05, 0.005)
TRIAL = {"u": {0: 0.8, 65: 0.7, 90: 0}}
ONE_IN_A_MILLION = 1 + 1e-6


def level_at(steps, time):
    return [level for start, level in steps if start <= time][-1]


def area(steps, end):
    times, levels = np.transpose(steps)
    return float(np.diff(np.append(times, end)) @ levels)


def highest(rates, start, schedules, end, watch, *, after=3, rest=0.0, jumps=None):
    """The peak of `watch(state)`, with the inputs at `rest` for `after` horizons past `end`."""
    jumps = jumps or {}
    times = {0, end, (1 + after) * end, *jumps} | {t for steps in schedules for t, _ in steps}
    state, peak = np.array(start, dtype=float), -np.inf
    for first, last in itertools.pairwise(sorted(times)):
        state = jumps[first](state) if first in jumps else state
        levels = [level_at(steps, first) if first < end else rest for steps in schedules]
        tight = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-30, "dense_output": True}
        tight["first_step"] = (last - first) / 1000
        solved = solve_ivp(rates, (first, last), state, args=levels, **tight)
        state, peak = solved.y[:, -1], max(peak, _peak_of(solved, watch))
    return peak


def _peak_of(solved, watch):
    grid = np.linspace(solved.t[:-1], solved.t[1:], 8, endpoint=False).T.ravel()
    grid = np.append(grid, solved.t[-1])
    values = watch(solved.sol(grid))
    top = values.argmax()
    around = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    closer = minimize_scalar(lambda t: -watch(solved.sol(t)), bounds=around, method="bounded")
    return max(values[top], -closer.fun)


def masks_peak(steps, exposed=0.145, beta1=0.25, on_transmission=False, after=3):
    def rates(_, state, u):
        s, e, i, j = state
        infection = s * (beta1 * i + 0.025 * j) * (1 - u * on_transmission)
        onset = 0.2 * e * (1 - u * (not on_transmission))
        return [
            -infection,
            infection - onset,
            0.8 * onset - i / 14,
            0.2 * onset - j * (1 / 21 + 0.15),
        ]

    start = (0.945 - exposed, exposed, *MASKS_START[2:])
    return highest(rates, start, [steps], 200, lambda state: state[3], after=after)


def sir_peak(steps, end, beta=0.3, gamma=0.1, infected=0.001, **more):
    def rates(_, state, u):
        infection = (1 - u) * beta * state[0] * state[1]
        return [-infection, infection - gamma * state[1]]

    return highest(rates, [1 - infected, infected], [steps], end, lambda state: state[1], **more)


WEEKLY = """
time discrete week
until 40
param b = 1.1
input u = 0 in [0, 0.7]
state S = 9990
state I = 10
flow S -> I = S*(1 - exp(-(1 - u)*b*I/10000))
flow I -> = 0.45*I
keep I <= 1000
"""


def weekly_peak(level, b=1.1):
    """`level(week, infected)` may be an array, for many plans at once."""
    s, i, peak = 9990.0, 10.0, 10.0
    for week in range(440):
        u = level(week, i) if week < 40 else 0.0
        new = s * (1 - np.exp(-(1 - u) * b * i / 10000))
        s, i = s - new, 0.55 * i + new
        peak = np.maximum(peak, i)
    return peak


def following(steps):
    return lambda week, _: level_at(steps, week)
