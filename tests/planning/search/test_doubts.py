"""A search that may have stopped short says so."""

import pytest

import episteer as es
from episteer.planning import tuning
from episteer.planning.search import ipopt
from episteer.planning.search.doubts import GAVE_UP, NO_OPTIMUM

# With the cost integral(x^2 + u^2), the least is tanh(3).
STEERED = es.parse("until 3\ninput u = 0 in [-2, 2]\nstate x = 1\nderiv x = u")
SQUARES = "integral(x^2 + u^2)"


def test_a_descent_that_runs_out_of_steps(monkeypatch):
    # So it goes for a model that is dear to run.
    monkeypatch.setattr(tuning, "DESCENT_BUDGET", 0.0)
    monkeypatch.setattr(tuning, "FEW_ITERATIONS", 2)
    plan = es.control(STEERED, hold=0.25, minimize=SQUARES)
    assert plan.feasible
    assert plan.warnings == (GAVE_UP,)


def test_when_ipopt_gives_up_a_plan_with_longer_steps_stands_in(monkeypatch):
    monkeypatch.setitem(ipopt._OPTIONS, "max_iter", 0)
    plan = es.control(STEERED, hold=0.012, minimize=SQUARES)
    assert plan.cost == pytest.approx(0.995055, rel=1e-4)
    assert plan.warnings == (GAVE_UP,)


def test_a_cost_without_slopes_is_found_out_by_a_nudge():
    """The best plan follows the ramp, but the stairs of the cost are flat wherever one stands."""
    model = es.parse(
        "time discrete day\nuntil 24\ninput u = 0 in [0, 1]\nstate x = 0\n"
        "next x = x + floor(500*abs(u - t/24))"
    )
    plan = es.control(model, hold=1, minimize="final(x)")
    assert plan.cost > 0
    assert plan.warnings == (NO_OPTIMUM,)
