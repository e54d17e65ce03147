"""Exponential growth, whose fit and plan have closed forms, and a table of it as people save it."""

import math

import numpy as np
from scipy import stats

MODEL = """title Growth
time continuous day from 2025-03-01
until 30
param r = 0.05 in [0.01, 0.3]  "growth rate"
input u = 0 in [0, 0.3]
state X = 100
deriv X = (r - u)*X
keep X <= 500
"""
DAYS = np.arange(1, 9)
LEVELS = (100 * np.exp(0.1 * DAYS + np.random.default_rng(3).normal(0, 0.05, 8))).round(2)
# The days could be months, and there are two regions.
TABLE = "Made-up levels\n\nDatum;Region;Stand\n" + "".join(
    f"{day + 1:02}/03/2025;{region};{share * level:.2f}\n".replace(".", ",")
    for day, level in zip(DAYS, LEVELS, strict=True)
    for region, share in (("Nord", 3), ("Süd", 1))
)

_LOGS = np.log(LEVELS / 100)
RATE = DAYS @ _LOGS / (DAYS @ DAYS)
_ERROR = math.sqrt(np.sum((_LOGS - RATE * DAYS) ** 2) / (len(DAYS) - 1) / (DAYS @ DAYS))


def rate_at(quantile):
    """Of a straight line through the logarithms."""
    return RATE + stats.t.ppf(quantile, len(DAYS) - 1) * _ERROR


def level_for(rate):
    """The constant u, from the last report on, that ends on the limit."""
    return (30 * rate - math.log(5)) / (30 - DAYS[-1])
