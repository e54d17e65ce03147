"""Models whose equilibria are known in closed form."""

import math

from analysis.one_line import LOGISTIC_MAP, PREDATORS, VECTORS, VITAL

MU = 1 / 25550
S, ROOT = 6e7 * (0.1 + MU) / 0.5, math.sqrt(72)
I = MU * (6e7 - S) / (0.1 + MU)

KNOWN = {
    "births and deaths in millions": (VITAL, {(6e7, 0, 0): "u", (S, I, 6e7 - S - I): "s"}),
    "vectors": (VECTORS, {(1000, 0, 5000, 0): "u", (2000 / 11, 9000 / 11, 2750, 2250): "s"}),
    "a conserved total": (
        "state S = 99; state I = 1; flow S -> I = 0.004*S*I; flow I -> S = 0.1*I",
        {(100, 0): "u", (25, 75): "s"},
    ),
    "at the threshold": (
        "state S = 0.99; state I = 0.01; flow S -> I = 0.1*S*I; flow I -> S = 0.1*I",
        {(1, 0): "m"},
    ),
    "predator and prey": (PREDATORS, {(0, 0): "u", (4, 2.75): "m"}),
    "logistic map": (LOGISTIC_MAP, {(0,): "u", (1 - 1 / 2.8,): "s"}),
    "period doubling": (LOGISTIC_MAP.replace("2.8", "3"), {(0,): "u", (2 / 3,): "m"}),
    "a far cap": ("state x = 10; deriv x = 0.01*x*(1 - x/8e9)", {(0,): "u", (8e9,): "s"}),
    "an Allee effect": (
        "state x = 19; flow -> x = 0.1*x*(x/20 - 1)*(1 - x/1000)",
        {(0,): "s", (20,): "u", (1000,): "s"},
    ),
    "competition": (
        "state a = 1; state b = 2; deriv a = a*(3 - a - 2*b); deriv b = b*(2 - a - b)",
        {(0, 0): "u", (0, 2): "s", (1, 1): "u", (3, 0): "s"},
    ),
    "Lorenz": (
        """state x = 1; state y = 1; state z = 1; deriv x = 10*(y - x); deriv y = x*(28 - z) - y
        deriv z = x*y - 8/3*z""",
        {(0, 0, 0): "u", (ROOT, ROOT, 27): "u", (-ROOT, -ROOT, 27): "u"},
    ),
    "no friction": ("state x = 1; state v = 0; deriv x = v; deriv v = -4*x", {(0, 0): "m"}),
    "a clamp": ("state x = 80; flow -> x = x*(1 - x/100); flow x -> = 30; clamp x", {(0,): "s"}),
    "a steady drift": (
        "time discrete; state x = 0; state y = 0; next x = -x - 2*y - 1; next y = 1 - x",
        {},
    ),
}
