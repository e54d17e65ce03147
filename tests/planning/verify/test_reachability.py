"""A claim that no plan exists must never be wrong."""

import numpy as np
import pytest

import episteer as es
from episteer.planning.problem import formulation
from episteer.planning.verify.infeasibility import loosened
from episteer.planning.verify.reachability import least_peak

TERMS = ["x*y", "u*x", "u*y", "y/(1 + x^2)", "abs(x - y)", "min(x, u)", "tanh(y)", "sin(t)", "u^2"]


def problem_of(text):
    return formulation.with_controls(
        formulation.fixed_problem(es.parse(text), None, None, {}, None, False, 1)
    )


@pytest.mark.parametrize("seed", range(8))
def test_no_schedule_peaks_below_the_bound(seed):
    rng = np.random.default_rng(seed)
    first, second = (
        " + ".join(f"{rng.uniform(-0.5, 0.5):.2f}*{term}" for term in rng.choice(TERMS, 3))
        for _ in "xy"
    )
    opening, word = ("time discrete step\nuntil 4", "next") if seed % 2 else ("until 1", "deriv")
    problem = problem_of(
        f"{opening}\ninput u = 0 in [-1, 1]\nstate x = 0.3\nstate y = 0.6\n"
        f"{word} x = 1 + {first}\n{word} y = {second}\nkeep x <= 0"
    )
    levels = np.clip(rng.uniform(-3, 3, (200, 4)), -1, 1)
    inputs = {"u": es.Schedule(np.arange(4) * problem.end / 4, levels)}
    peaks = es.simulate(problem.model, inputs=inputs).peak("x").value
    assert 0.3 < least_peak(problem, problem.limits[0].value, problem.end) <= peaks.min() + 1e-7


def test_the_bound_is_reached_where_more_is_always_better():
    problem = problem_of("until 2\ninput u = 0 in [0, 0.4]\nstate x = 1\nderiv x = (1 - u)*x")
    assert least_peak(problem, problem.model.ref("x"), 2) == pytest.approx(np.exp(1.2))


def test_nothing_is_claimed_of_a_model_with_events():
    problem = problem_of("input u = 0 in [0, 1]\nstate x = 1\nderiv x = 2 - u\nat 1: x = 0")
    assert least_peak(problem, problem.model.ref("x"), 5) == -np.inf


def test_a_cap_is_rounded_to_the_side_that_holds():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=500) * 10.0 ** rng.integers(-9, 9, 500):
        assert loosened(value, False) <= value <= loosened(value, True)
        assert loosened(value, True) - loosened(value, False) <= 1.01e-5 * abs(value)
