"""A fit to a model's own values finds them again, in each kind of model that has other slopes."""

import numpy as np
import pytest

import episteer as es

EPIDEMIC = """
param beta = 0.4 in [0.2, 1]
param days = 4 in [2, 9]
state S = 1000
state I = 5
flow infection: S -> I = {}*S*I/1000
"""
RECOVERY = "flow I -> = I/days\n"


@pytest.mark.parametrize(
    ("text", "match"),
    [
        (EPIDEMIC.format("beta") + "stay I = days in 3 stages\nflow I -> = leaving(I)", "I"),
        (EPIDEMIC.format("beta") + "flow I -> = delay(infection, days, 0)", "I"),
        (EPIDEMIC.format("beta") + RECOVERY + "when I > 50 wait 3: beta = beta/2", "I"),
        (
            EPIDEMIC.format("beta*warmth")
            + RECOVERY
            + "let warmth = steps([0, 10, 40], [1, 0.7, 1])\nevery 2*days: I = I + 3",
            "sqrt(I)*S",
        ),
    ],
    ids=["stay", "delay", "wait", "series and every"],
)
def test_the_values_are_found_again(text, match):
    model, days = es.parse(f"{text}\noutput seen = {match}"), np.arange(1.0, 31.0)
    truth = {"beta": 0.55, "days": 4.65, "I": 3.0}
    seen = es.simulate(model, times=days, values={n: [x] for n, x in truth.items()})["seen"][0]
    noisy = seen * (1 + 1e-5 * np.random.default_rng(0).standard_normal(len(days)))
    free = {"beta": (0.3, 0.8), "days": (4, 6), "I": (1, 10)}
    fit = es.fit(model, {"day": days, "n": noisy}, match="seen=n", free=free)
    assert {name: fit[name].value for name in truth} == pytest.approx(truth, rel=1e-3)
