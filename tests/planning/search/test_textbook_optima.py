"""Textbook problems of optimal control, against their closed forms or published optima."""

import numpy as np
import pytest

import episteer as es

CART = "input a = 0 in [-{0}, {0}]\nstate x = 0\nstate v = {1}\nderiv x = v\nderiv v = a\n"
SWARMS = 10 + 10 * np.log(0.8)


def brock_mirman(capital=0.05, years=30):
    total, weight = 0.0, 0.4 * 0.95
    for year in range(years):
        saved = weight * (1 - weight ** (years - 1 - year)) / (1 - weight ** (years - year))
        total += 0.95**year * np.log((1 - saved) * capital**0.4)
        capital = saved * capital**0.4
    return total


PROBLEMS = {
    "bang-bang, with an end condition": (
        "until 2\nkeep final(v) <= 0\n" + CART.format(1, 0),
        {"hold": 0.1, "maximize": "final(x)"},
        1.0,
    ),
    "Bryson and Denham, with narrow bands at the end": (
        "until 1\nkeep x <= 1/9, -1e-5 <= final(x) <= 1e-5, -1.0001 <= final(v) <= -0.9999\n"
        + CART.format(20, 1),
        {"hold": 0.02, "minimize": "integral(a^2/2)", "aftermath": False},
        4.0,
    ),
    "a fishery's singular arc": (
        "until 20\ninput e = 0 in [0, 1]\nstate x = 0.2\nderiv x = x*(1 - x) - e*x\n"
        "keep final(x) >= 0.5",
        {"hold": 1, "maximize": "integral(e*x)"},
        (20 - np.log(4)) / 4,
    ),
    "workers, then queens": (
        "until 10\ninput u = 0 in [0, 1]\nstate w = 1\nstate q = 0\n"
        "deriv w = (0.5*u - 0.1)*w\nderiv q = (1 - u)*w",
        {"hold": 0.04, "maximize": "final(q)"},
        2 * np.exp(0.4 * SWARMS),
    ),
    "saving in discrete time": (
        "time discrete year\nuntil 30\ninput s = 0.5 in [0, 0.99]\nstate k = 0.05\n"
        "next k = s*k^0.4",
        {"hold": 1, "maximize": "integral(0.95^t*log((1 - s)*k^0.4))"},
        brock_mirman(),
    ),
    "a stiff regulator": (
        "until 1\ninput u = 0 in [-3, 3]\nstate x = 1\nstate z = 0\nderiv x = z\n"
        "deriv z = 1e5*(u - z)",
        {"hold": 0.05, "minimize": "integral(x^2 + u^2)"},
        np.tanh(1),
    ),
    "two inputs with endless slopes at 0, on one budget": (
        "until 10\ninput a = 0 in [0, 5]\ninput b = 0 in [0, 5]\nstate x = 0\n"
        "deriv x = sqrt(a) + 2*sqrt(b) - 0.2*x\nkeep integral(a + b) <= 4",
        {"hold": 0.5, "maximize": "final(x)"},
        np.sqrt(50 * (1 - np.exp(-4))),
    ),
    "an endless slope at the top of the range, in the worse of two cases": (
        "until 8\nparam k = 1\ninput a = 3 in [0, 3]\nstate x = 0\n"
        "deriv x = k*sqrt(3 - a)*exp(-t)\nkeep integral(3 - a) <= 1",
        {"hold": 0.1, "maximize": "final(x)", "scenarios": {"k": [1, 2]}},
        np.sqrt(0.5),
    ),
    "Luus's reactor, with a second optimum at 0.244": (
        "until 0.78\ninput u = 0 in [0, 5]\nstate x = 0.09\nstate y = 0.09\n"
        "let r = (y + 0.5)*exp(25*x/(x + 2))\n"
        "deriv x = r - (2 + u)*(x + 0.25)\nderiv y = 0.5 - y - r",
        {"hold": 0.06, "minimize": "integral(x^2 + y^2 + 0.1*u^2)"},
        0.13558,
    ),
}


@pytest.mark.parametrize(("text", "asked", "best"), PROBLEMS.values(), ids=PROBLEMS)
def test_within_a_thousandth(text, asked, best):
    plan = es.control(es.parse(text), **asked)
    assert plan.feasible
    assert plan.cost == pytest.approx(best, rel=1e-3)
    assert not [text for text in plan.warnings if "not after it" not in text]
