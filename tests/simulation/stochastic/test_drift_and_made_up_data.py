"""`drift` and `observe` in runs with chance."""

import numpy as np
import pytest
from scipy import stats

import episteer as es
from episteer.kernels.stochastic.noises import draw_noise

DRIFTING = """
    group g = a, b
    param sd[g] = [0.1, 0.3]
    param rate[g] = 2
    param both = sum(rate)
    drift rate[k in g] = sd[k]
    state X = 0
    flow f: -> X = both
"""


@pytest.mark.parametrize(
    ("head", "method", "dt"),
    [
        ("", "exact", None),
        ("", "exact", 0.5),
        ("", "binomial", 0.05),
        ("time discrete", "binomial", None),
    ],
)
def test_the_logarithm_is_a_random_walk_that_the_flows_follow(head, method, dt):
    model = es.parse(head + DRIFTING)
    draws = es.simulate(model, times=[0, 1, 5], method=method, dt=dt, runs=4000, seed=1)
    steps = np.diff(np.log(draws["rate"]), axis=1) / np.outer([1, 2], [0.1, 0.3])
    assert np.cov(steps.reshape(-1, 4).T) == pytest.approx(np.eye(4), abs=0.08)
    assert stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    growth = np.array([0.1, 0.3]) ** 2 / 2
    mean = 2 * (np.expm1(5 * growth) / (np.expm1(growth) if head else growth)).sum()
    assert draws["X"][:, -1].mean() == pytest.approx(mean, rel=0.02)
    assert draws["both"] == pytest.approx(draws["rate"].sum(axis=-1))


def test_a_plain_run_stays_put_and_a_schedule_moves_the_walk():
    model = es.parse(DRIFTING)
    assert es.simulate(model, until=5)["X"][-1] == pytest.approx(20)
    options = {"until": 6, "method": "exact", "seed": 3}
    free, moved = (
        es.simulate(model, inputs=x, **options)["rate"] for x in (None, {"rate": {3: 7}})
    )
    assert moved[3:] == pytest.approx(7 * free[3:] / free[3])


@pytest.mark.parametrize(
    ("noise", "args", "known"),
    [
        ("normal", (3, 2), stats.norm(3, 2)),
        ("lognormal", (3, 0.5), stats.lognorm(0.5, scale=3)),
        ("poisson", (40,), stats.poisson(40)),
        ("negbin", (6, 0.3), stats.nbinom(0.3, 0.3 / 6.3)),
        ("negbin", (1e4, 1), stats.nbinom(1, 1 / 10_001)),
        ("negbin", (300, 25), stats.nbinom(25, 25 / 325)),
        ("negbin", (6, np.inf), stats.poisson(6)),
        ("binomial", (30, 0.7), stats.binom(30, 0.7)),
    ],
)
def test_each_noise_has_its_distribution(noise, args, known):
    arrays = [np.array([float(x)]) for x in args]
    draws = draw_noise(noise, arrays, 1, 2, np.arange(50_001), np.array([7]))
    points = known.ppf([0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999])
    shares, due = (draws[:, None] <= points).mean(axis=0), known.cdf(points)
    assert (abs(shares - due) <= 4 * np.sqrt(due * (1 - due) / len(draws))).all()


OBSERVED = es.parse("""
    time continuous day from 2020-01-01
    state I = 200
    flow ending: I -> = 0.1*I
    output ended = new(ending)
    observe ended = binomial(ended, 1)
    observe weekly = binomial(new(ending), 1) over 7
    observe ill = poisson(I)
    observe positive = binomial(tested, 0.5)
    infected I
""")


def test_made_up_data_are_of_the_run_itself():
    run = es.simulate(OBSERVED, until=16, method="exact", seed=1)
    reports, ill = run.reports, run["I"]
    assert reports["ended"] == pytest.approx([np.nan, *-np.diff(ill)], nan_ok=True)
    assert np.flatnonzero(~np.isnan(run["weekly"])).tolist() == [7, 14]
    assert run["weekly"][[7, 14]].tolist() == (-np.diff(ill[::7])).tolist()
    assert list(run.to_dict()["reports"]) == ["ended", "weekly", "ill"]
    assert list(run.to_columns())[-4:] == ["ended in the model", "ended", "weekly", "ill"]
    assert any("no 'positive' is made up" in text and "'tested'" in text for text in run.warnings)
    other = es.simulate(OBSERVED, times=[0, 10], method="exact", seed=1)
    assert other["weekly"][1] == ill[3] - ill[10]
    assert other["ill"].tolist() == run["ill"][[0, 10]].tolist()


def test_an_ensemble_has_made_up_data_and_speaks_in_dates():
    draws = es.simulate(OBSERVED, until=16, method="binomial", runs=500, seed=1)
    residuals = (draws["ill"] - draws["I"]) / np.sqrt(draws["I"])
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.04)
    first = es.simulate(OBSERVED, until=16, method="binomial", seed=1)
    assert np.array_equal(draws.reports["ill"][0], first["ill"])
    with pytest.raises(es.UsageError, match="needs the data column 'tested'"):
        draws["positive"]
    assert "By 17 January 2020, I has died out" in draws._repr_html_()
