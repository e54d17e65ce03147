"""How often the 95% interval of a fit with chance holds beta, in outbreaks that chance drove.

Usage: python checks/outbreaks.py

Each outbreak has a beta of its own, and is drawn here event by event, so that the study shares
nothing with the fit but the model. Those that die out early count too.
"""

import sys

import numpy as np
from _verdicts import close, tally

import episteer as es

OUTBREAKS, PEOPLE, FIRST, GAMMA, SHARE = 200, 300, 5, 0.25, 0.5
DAYS = np.arange(3.0, 43.0, 3.0)
SIR = es.parse(f"""
param beta = 1 in [0.05, 3]
state S = {PEOPLE - FIRST}
state I = {FIRST}
flow infection: S -> I = beta*S*I/{PEOPLE}
flow I -> = {GAMMA}*I
observe cases = poisson({SHARE}*new(infection))
""")


def reports(beta, rng):
    time, healthy, ill, infections = 0.0, PEOPLE - FIRST, FIRST, []
    while ill:
        infecting = beta * healthy / PEOPLE
        time += rng.exponential(1 / (ill * (infecting + GAMMA)))
        if rng.random() < infecting / (infecting + GAMMA):
            healthy, ill = healthy - 1, ill + 1
            infections.append(time)
        else:
            ill -= 1
    return rng.poisson(SHARE * np.histogram(infections, [0, *DAYS])[0])


def main():
    rng, below, above, warned = np.random.default_rng(1), 0, 0, 0
    for seed in range(OUTBREAKS):
        beta = rng.uniform(0.45, 0.75)
        data = {"day": DAYS, "cases": reports(beta, rng)}
        fit = es.fit(SIR, data, method="exact", seed=seed, threads=1)
        below, above = below + (beta < fit["beta"].low), above + (beta > fit["beta"].high)
        warned += bool(fit.warnings)
    print(f"of {OUTBREAKS}, beta was below {below} and above {above}; {warned} fits had warnings")
    held = 100 * (OUTBREAKS - below - above) / OUTBREAKS
    return tally([[close("intervals that hold beta, in %", held, 94, 4)]])


if __name__ == "__main__":
    sys.exit(main())
