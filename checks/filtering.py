"""The particle filter on measles in Consett, against the likelihood of King and Ionides's model.

Usage: python checks/filtering.py OUTSIDE_FOLDER
Reads outbreaks/consett-measles-1948.csv.
"""

import sys
from pathlib import Path

import numpy as np
from _verdicts import close, tally

import episteer as es
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.series import Series
from episteer.simulation.filtering.smoothing import run_filter

MEASLES = es.parse("""
    time continuous week
    state S = 23277
    state I = 1
    flow infection: S -> I = 3.629251*S*I/38000
    flow recovery: I -> = 2*I
    observe cases = negbin(0.0556942*new(recovery), 10)
""")


def consett(path):
    weeks, cases = np.loadtxt(path, delimiter=",", skiprows=1).T
    series = Series("cases", "negbin", MEASLES.observations[0].args, weeks - 1, weeks, cases)
    found = run_filter(Filter(MEASLES, [series], dt=1 / 7), 10_000, seed=1, smooth=False)
    yield close("Consett: log-likelihood", found.log_likelihood[0], -104.3, 0.15)
    yield close("Consett: its standard error", found.log_likelihood_se[0], 0, 0.075)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    sys.exit(tally([consett(Path(sys.argv[1], "outbreaks", "consett-measles-1948.csv"))]))
