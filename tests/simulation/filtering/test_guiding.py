"""A guided filter must give the plain filter's likelihood, with far less noise."""

import numpy as np
import pytest
from scipy import stats

import episteer as es
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.guiding import first_guide
from episteer.simulation.filtering.series import Series
from episteer.simulation.filtering.weights import LOG_DENSITIES, SLOPES, log_mean

# The logarithm of X is the integral of a random walk, so the logarithms of reports are normal.
SMOOTH = es.parse("""
param r = 1
param sd = 0.05
state X = 1
deriv X = log(r)*X
drift r = sd
observe y = lognormal(X, 0.05)
""")
TIMES = np.delete(np.arange(1.0, 41), [7, 20, 21])
# It turns more sharply than the drift would by itself.
LOGS = 0.2 * np.maximum(TIMES - 5, 0) - 0.6 * np.maximum(TIMES - 18, 0)


def exact(sd):
    steps = np.maximum(TIMES[:, None] - np.arange(0.25, 40, 0.5), 0) * sd * 0.5**0.5
    covariance = steps @ steps.T + 0.05**2 * np.eye(len(TIMES))
    return stats.multivariate_normal.logpdf(LOGS, cov=covariance) - LOGS.sum()


def made(model, times, values, guide, /, **options):
    begin = np.append(0, times[:-1])
    lines = zip(model.observations, values, strict=True)
    series = [Series(x.column, x.noise, x.args, begin, times, y) for x, y in lines]
    return Filter(model, series, method="ode", guide=guide, **options)


def taught(model, times, reports, names=(), **given):
    guide = first_guide(model, names)
    for seed in range(3):
        filter = made(model, times, reports, guide)
        _, guide = filter.rehearse(filter.start(16, filters=32, seed=seed, **given))
    return guide


def heights(filter, count, filters, **given):
    return filter.assimilate(filter.start(count, filters=filters, seed=9, **given)).log_likelihood


@pytest.fixture(scope="module")
def guide():
    sds = np.geomspace(0.04, 0.1, 32)
    return taught(SMOOTH, TIMES, [np.exp(LOGS)], ["sd"], values={"sd": sds})


def test_eight_particles_follow_a_turn_that_a_thousand_unguided_ones_miss(guide):
    sds = np.array([0.04, 0.06, 0.15])
    found = heights(made(SMOOTH, TIMES, [np.exp(LOGS)], guide), 8, 3, values={"sd": sds})
    assert found == pytest.approx(list(map(exact, sds)), abs=0.05)
    plain = heights(made(SMOOTH, TIMES, [np.exp(LOGS)], None), 1000, 1, values={"sd": 0.04})
    assert plain < exact(0.04) - 5


def test_other_stops_and_threads_change_nothing(guide):
    options = ({"threads": 1}, {"threads": 2}, {"times": [2.1, 9.5, 50], "watch": ["X"]})
    filters = [made(SMOOTH, TIMES, [np.exp(LOGS)], guide, **each) for each in options]
    one, two, stopping = (heights(filter, 8, 4) for filter in filters)
    assert (one == two).all() and stopping == pytest.approx(exact(0.05), abs=0.05)


COUNTS = """
group place = a, b
param beta[place] = 0.3
state I[place] = 6
flow new_case[place]: -> I[place] = beta[place]*I[place]
flow gone[place]: I[place] -> = 0.3*I[place]
drift beta[place] = 0.2
observe first = poisson(new(new_case[a]))
observe second = binomial(20, I[b]/(I[b] + 30))
"""


@pytest.mark.parametrize("time", ["", "time discrete day"])
def test_even_a_guide_that_learned_from_other_reports_adds_no_bias(time):
    model, times = es.parse(time + COUNTS), np.array([2.0, 4, 6, 9, 11])
    values = [[3, 0, np.nan, 9, 12], [4, 2, 3, 0, 1]]
    wrong = taught(model, times, [[4, 2, np.nan, 7, 9], [3, 3, 3, 2, 2]])
    plain = log_mean(heights(made(model, times, values, None), 4000, 30), 0)
    for guide in (taught(model, times, values), wrong):
        assert guide.legs
        found = log_mean(heights(made(model, times, values, guide), 32, 800), 0)
        assert found == pytest.approx(plain, abs=0.08)


@pytest.mark.parametrize("noise", SLOPES)
def test_the_slopes_are_those_of_the_densities(noise):
    def density(mean):
        args = {"poisson": [mean], "binomial": [10.0, mean / 10]}.get(noise, [mean, 0.4])
        return LOG_DENSITIES[noise](*(np.full((1, 1), x) for x in (7.0, *args))).item()

    slope = (density(4 + 1e-6) - density(4 - 1e-6)) / 2e-6
    assert SLOPES[noise](7.0, 4.0, 0.4) == pytest.approx(slope, rel=1e-6)
