"""SQP and its quadratic programs, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import optimize

from episteer.optimize.quadratic import solve_quadratic
from episteer.optimize.trust_region import Descent, Program


@pytest.mark.parametrize("seed", range(8))
def test_quadratic_programs_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(seed, 12))
    hessian, gradient = root.T @ root + 1e-9 * np.eye(12), rng.normal(size=12)
    # Each row has a twin that is nearly parallel.
    rows = np.repeat(rng.normal(size=(15, 12)), 2, axis=0) + 1e-7 * rng.normal(size=(30, 12))
    most, ones = np.repeat(rng.random(15), 2), np.ones(12)

    def value(x):
        return gradient @ x + x @ hessian @ x / 2

    found, prices = solve_quadratic(hessian, gradient, rows, most, -ones, ones)
    room = {"type": "ineq", "fun": lambda x: most - rows @ x}
    other = optimize.minimize(value, 0 * ones, bounds=[(-1, 1)] * 12, constraints=room, tol=1e-12)
    assert (rows @ found <= most + 1e-9).all()
    assert value(found) == pytest.approx(other.fun, rel=2e-4)
    inside = np.abs(found) < 0.9
    assert (gradient + hessian @ found + prices @ rows)[inside] == pytest.approx(0, abs=0.02)


def program(values, lowered=1, **more):
    """The first rows are the `lowered` ones. Slopes are by complex steps."""

    def slopes(point, rows):
        return np.transpose([values(x).imag[rows] for x in point + 1e-20j * np.eye(len(point))])

    count = more.pop("count")
    groups = more.pop("groups", np.arange(count))
    lowers = np.arange(count) < lowered
    return Program(values, lambda x, rows: 1e20 * slopes(x, rows), lowers, groups, **more)


@pytest.mark.parametrize("start", [[0.9, 0.6], [0.1, 0.05]], ids=["within", "outside"])
def test_a_curved_constraint(start):
    hyperbola = program(lambda x: np.array([x.sum(), 0.25 - x.prod()]), count=2)
    assert Descent().solve(hyperbola, np.array(start), 50) == pytest.approx([0.5, 0.5], abs=1e-4)


def test_the_highest_of_many_rows_gives_chebyshevs_line():
    """The line nearest to t^2 on [0, 1] is t - 1/8."""
    t = np.linspace(0, 1, 1001)

    def misses(x):
        return np.outer([1, -1], t**2 - 2 * x[0] * t + x[1]).ravel()

    descent, rows = Descent(), program(misses, 2002, count=2002, groups=np.arange(2002) // 100)
    assert descent.solve(rows, np.array([0.1, 0.9]), 30) == pytest.approx([0.5, 0.125], abs=1e-7)
    assert not descent.gave_up


def test_linear_constraints_and_a_row_that_nothing_moves():
    pace = np.array([[1.0, -1.0]]), np.array([0.25])
    rows = program(lambda x: np.array([x[1] - 2 * x[0], 0.3 + 0 * x[0]]), count=2, linear=pace)
    assert Descent().solve(rows, np.zeros(2), 20) == pytest.approx([1, 0.75], abs=1e-7)


def test_a_descent_says_when_it_stops_short():
    def banana(x):
        return np.array([100 * (4 * x[1] - 2 - (4 * x[0] - 2) ** 2) ** 2 + (3 - 4 * x[0]) ** 2])

    descent, start = Descent(), np.array([0.2, 0.75])
    descent.solve(program(banana, count=1), start, 10)
    assert descent.gave_up
    assert descent.solve(program(banana, count=1), start, 200) == pytest.approx(0.75, abs=1e-3)
    assert not descent.gave_up
    descent = Descent()
    descent.solve(program(lambda x: np.array([x[0], 1.5 - x[1]]), count=2), start, 50)
    assert descent.gave_up
