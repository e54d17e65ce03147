"""Plans made from data at a risk of 10% should break one time in ten.

Each outbreak has true values from the prior. SciPy makes its reports, and replays its plan.
Usage: python benchmarks/calibration.py [OUTBREAKS]
"""

import sys
from itertools import pairwise

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import episteer as es

PEOPLE, GAMMA, CAP, DAYS, HORIZON, RISK = 100_000, 0.2, 8000, 14, 150, 0.1
BETA, SEEDS, SHARE, SIZE = (0.35, 0.5), (10, 50), 0.3, 20
TOWN = f"""
until {HORIZON}
param beta = 0.4 in {list(BETA)}
param I0 = 20 in {list(SEEDS)}
input u = 0 in [0, 0.8]
state S = {PEOPLE} - I0
state I = I0
state R = 0
flow infection: S -> I = (1 - u)*beta*S*I/{PEOPLE}
flow I -> R = {GAMMA}*I
observe cases = negbin({SHARE}*new(infection), {SIZE})
keep I <= {CAP}
"""


def course(beta, seeds, steps, end):
    """S and I every twentieth of a day."""

    def rates(_, x, u):
        infection = (1 - u) * beta * x[0] * x[1] / PEOPLE
        return -infection, infection - GAMMA * x[1]

    rows = [np.array([[PEOPLE - seeds], [seeds]])]
    for (first, u), (last, _) in pairwise([*steps, (end, 0)]):
        times = np.linspace(first, last, round(20 * (last - first)) + 1)
        run = solve_ivp(rates, (first, last), rows[-1][:, -1], t_eval=times, args=(u,), rtol=1e-9)
        rows.append(run.y[:, 1:])
    return np.hstack(rows)


def breaks(model, seed):
    rng = np.random.default_rng(seed)
    beta, seeds = rng.uniform(*BETA), rng.uniform(*SEEDS)
    means = -SHARE * np.diff(course(beta, seeds, [(0, 0)], DAYS)[0, ::20])
    cases = rng.negative_binomial(SIZE, SIZE / (SIZE + means))
    data = {"day": np.arange(1, DAYS + 1), "cases": cases}
    plan = es.control(model, data=data, risk=RISK, seed=seed, threads=1)
    steps = [(0, 0), *plan.schedule["u"], (HORIZON, 0)]
    return course(beta, seeds, steps, 11 * HORIZON)[1].max() > CAP, plan.risk.chance


def main(count=100):
    model, found = es.parse(TOWN), []
    for seed in range(count):
        found.append(breaks(model, seed))
        if len(found) % 10 == 0 or len(found) == count:
            broken, claimed = np.sum(found, axis=0)
            low, high = stats.binomtest(int(broken), len(found)).proportion_ci(method="wilson")
            print(
                f"{broken:.0f} of {len(found)} plans broke (95%: {low:.1%} to {high:.1%}); "
                f"they claimed {claimed / len(found):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
