import numpy as np
import pytest
from scipy import optimize

from episteer.optimize.differential_evolution import evolve
from episteer.optimize.goal import UNCONSTRAINED, Goal
from episteer.optimize.levenberg_marquardt import levenberg_marquardt
from episteer.optimize.multistart import (
    LocalOptimum,
    best_apart,
    latin_hypercube,
    multistart,
    one_by_one,
)


def rastrigin(points, centre):
    x = 6 * (points - centre)
    return (x**2 + 10 * (1 - np.cos(2 * np.pi * x))).sum(axis=-1)


class Squares:
    def __init__(self, residuals):
        self.mean = residuals

    def jacobian(self, points):
        steps = points[:, None] + 1e-30j * np.eye(points.shape[1])
        return self.mean(steps).imag * 1e30

    def best_spreads(self, mean):
        return np.ones((len(mean), 1))

    def cost(self, mean, spreads):
        return np.nan_to_num((mean**2).sum(axis=1) / 2, nan=np.inf, posinf=np.inf)

    def slopes(self, mean, spreads):
        return mean, np.ones_like(mean)


@pytest.mark.parametrize("interior", [False, True])
def test_each_island_finds_the_global_minimum_of_its_own_case(interior):
    rng, centres = np.random.default_rng(0), np.array([[0.2, 0.7], [0.9, 0.4], [0.5, 0.1]])

    def score(points, islands):
        return rastrigin(points, centres[islands])

    last = evolve(score, UNCONSTRAINED, rng.random((3, 60, 2)), 200, rng, interior=interior)
    assert last.best(UNCONSTRAINED) == pytest.approx(centres, abs=1e-4)


def test_evolution_keeps_a_constraint_and_avoids_failures():
    def score(points, _):
        total = np.where(points[:, 0] > 0.8, np.inf, points.sum(axis=1))
        return np.column_stack([0.25 - points.prod(axis=1), total])

    rng, goal = np.random.default_rng(1), Goal((1,), np.array([0.0, 2.0]))
    best = evolve(score, goal, rng.random((1, 30, 2)), 150, rng).best(goal)
    assert best[0] == pytest.approx([0.5, 0.5], abs=1e-3)


def test_an_island_that_is_done_is_not_scored_again():
    rng, seen = np.random.default_rng(2), []

    def score(points, islands):
        seen.extend(islands)
        return points[:, :1] + islands[:, None]

    evolve(score, UNCONSTRAINED, rng.random((2, 8, 2)), 5, rng, until=lambda s: s[:, 0, 0] < 1)
    assert np.bincount(seen).tolist() == [8, 48]


def test_starts_are_spread():
    points = latin_hypercube(50, 3, np.random.default_rng(3))
    assert (np.sort((50 * points).astype(int), axis=0) == np.arange(50)[:, None]).all()
    assert np.ravel(best_apart(np.array([[0.5], [0.51], [0.9], [0.1]]), 2)).tolist() == [0.5, 0.9]


@pytest.mark.parametrize("height", [0.6, 1.3])
def test_levenberg_marquardt_agrees_with_scipy_inside_and_on_a_bound(height):
    rng, times = np.random.default_rng(4), np.linspace(0, 8, 30)
    observed = height * np.exp(-0.4 * times) + 0.01 * rng.standard_normal(30)

    def residuals(points):
        return 100 * (points[..., :1] * np.exp(-points[..., 1:] * times) - observed)

    rough, fine = (levenberg_marquardt(Squares(residuals), tol, 100) for tol in (1e-2, 1e-12))
    ends = multistart(rng.random((5, 2)), rough, fine, hopeless=10)
    peer = optimize.least_squares(residuals, [0.5, 0.5], bounds=(0, 1), xtol=1e-14, ftol=1e-14)
    assert ends[0].point == pytest.approx(peer.x, abs=1e-6)


def test_nothing_is_found_where_every_start_fails():
    method = levenberg_marquardt(Squares(lambda points: points * np.nan), 1e-3, 5)
    assert multistart(np.full((2, 2), 0.5), method, method) == []


def test_multistart_ranks_the_minima_that_slsqp_finds():
    def wells(x):
        return 100 * ((x[0] - 0.2) * (x[0] - 0.8)) ** 2 + 0.1 * (x[0] - 0.8) ** 2

    def descend(start):
        point = optimize.minimize(wells, start, method="Nelder-Mead").x
        return LocalOptimum(point, (0.0, wells(point)), None)

    ends = multistart(np.array([[0.201], [0.79]]), one_by_one(descend, "refining"))
    assert [end.point[0] for end in ends] == pytest.approx([0.8, 0.2017], abs=1e-3)
